"""How far a mini-batch's model can be trusted, as the next batch tells.

A step η fits its own batch, noise included. At the new point, that batch's slope along η is s, and
the next batch's is s′. The share of the step's first slope that was only noise is then about

    (s′ − s) / |⟨g, η⟩|.

It is 0 for a fixed cost, negative for one that drifts, and near 1 for small batches. As in
subsampled Newton methods (Bollapragada, Byrd and Nocedal, 2019), a model is solved only until its
residual is at that noise. Where even one iteration of CG gets there, a batch is trusted with just
the step's length, and the direction is a mean over the last few batches.
"""

from ...linalg.norms import normalized
from ...objective import Point
from ...objective.noise import rounding_noise
from ..models.plain import Line
from ..state import ModelState

NOISY_ABOVE = 1 / 16
"""The share at which the noise's norm is a quarter of the gradient's: the loosest forcing term."""

# The weight of the past in the running means. Old gradients go stale within a few steps. The share
# changes slowly, and a single estimate of it errs by about its own size.
_DIRECTION_MEMORY, _SHARE_MEMORY = 0.75, 0.95
# Some step is needed, to learn whether the noise has fallen.
_LEAST_TRUST = 1 / 16


def look_back(state: ModelState, point: Point) -> float:
    """Judge the last step by this batch. Returns the share of noise in its gradient."""
    last_loss, step = state.last_loss, state.last_step
    if last_loss is None or abs(point.loss - last_loss) <= rounding_noise(point, at_most=True):
        state.mean_direction = None
        return 0.0  # It is the same cost.
    if step is not None and step.shape == point.gradient.shape and state.last_slope is not None:
        seen = point.gradient.dot(step.to(point.gradient)).item() - state.last_slope
        seen = min(max(seen, -1.0), 1.0)  # One odd batch must not outweigh the others.
        earlier = seen if state.noise_share is None else state.noise_share
        state.noise_share = _SHARE_MEMORY * earlier + (1 - _SHARE_MEMORY) * seen
    if point.grad_norm > 0:
        mean, unit = state.mean_direction, normalized(point.gradient)
        if mean is not None and mean.shape == unit.shape:
            unit.add_(point.tangent.project(mean.to(unit)), alpha=_DIRECTION_MEMORY)
        state.mean_direction = unit
    return max(state.noise_share or 0.0, 0.0)


def line(state: ModelState) -> Line | None:
    """The mean direction. Its trust is the share of signal in a mean over that many batches."""
    if state.mean_direction is None or state.noise_share is None:
        return None
    signal = (1 - state.noise_share) / (1 - _DIRECTION_MEMORY)
    return Line(state.mean_direction, max(signal / (signal + state.noise_share), _LEAST_TRUST))


def note_step(state: ModelState, start: Point, end: Point) -> None:
    """Keep the step and the slope at its end, both in units of the slope at its start."""
    state.last_loss, state.last_step, state.last_slope = end.loss, None, None
    if end is start:
        return
    step = start.displacement(end)
    if (descent := -start.gradient.dot(step).item()) > rounding_noise(start, at_most=True):
        # By the trapezoid rule, which needs no gradient at the end.
        state.last_slope = 1 - 2 * (start.loss - end.loss) / descent
        state.last_step = step / descent
