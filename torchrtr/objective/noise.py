"""The noise of the cost: what the dtype implies, and what is measured.

Noise is measured rather than assumed, after Moré and Wild, "Estimating computational noise". They
difference the cost alone. Here the gradient is at hand, so Simpson's rule on the slopes predicts
f(x + tu) − f(x − tu) to O(t⁵), and how its error grows with t tells what the error is:

    no growth      noise
    like t         a gradient that is not the cost's
    like t⁵        the rule's own error

The slope's change between the two ends grows like t on a smooth cost, and not at all at a kink.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.elementwise import Real
from .._support.precision import epsilon
from ..linalg.norms import norm, read
from .point import Point

ROUNDINGS = 4
"""The relative error of a computed cost, and of a converged point, in multiples of ε."""

VANISHED = torch.finfo(torch.float64).eps ** 1.5
"""An entry counts as zero below this share of its largest value, and a cost below the square.

Rounding errors are relative, so a cost that tends to 0 at the origin never reaches a noise floor.
ε^1.5 is far below what a minimizer anywhere else could resolve.
"""

GROWTH = 4.0
"""The factor between the lengths that a survey or a search tries. The constants below need it."""

# From one length to the next, t² grows 16-fold and t 4-fold. These ranges allow for scatter.
_QUADRATIC, _LINEAR = (11.0, 23.0), (2.5, 6.5)
# Five lengths can show a constant error; 4^56 ≈ 10³³ spans the digits of float64 twice.
_FEWEST_LENGTHS, _MOST_LENGTHS = 5, 56
# A change of this many times the noise is beyond doubt.
_CLEARLY = 8
# Two lengths find the same slope if they agree to this share.
_SAME_SLOPE = 0.2
# A kink counts as at the point if the cost changes by less than this times the noise up to it.
_NEARBY = 1e4


def rounding_noise(point: Point, *, at_most: bool = False) -> float:
    """4ε (|f| + Σ |nᵢ xᵢ|), for the normal part n of the Euclidean gradient.

    The second term is there because a stored point lies a rounding off the manifold. With `at_most`
    it is bounded by ‖∇f‖ ‖x‖, which takes no pass over the point.
    """
    normal = point.euclidean_grad_norm * point.norm if at_most else point.sensitivities[1]
    return expected_noise(point.loss, point.loss_dtype, normal, point.space.epsilon) + point.tiny


def expected_noise(
    loss: Real, dtype: torch.dtype, normal_sensitivity: Real, epsilon: float
) -> Real:
    return _error(torch.finfo(dtype).eps) * abs(loss) + _error(epsilon) * normal_sensitivity


def _error(epsilon: float) -> float:
    """Half precision computes in single, and rounds only its results."""
    return epsilon * (ROUNDINGS if epsilon <= torch.finfo(torch.float32).eps else 1 / 2)


def comparison_noise(point: Point, trial: Point) -> float:
    """4ε Σ |∇fᵢ xᵢ| over the entries in which the points differ: the effect of rounding them."""
    terms = (point.flat_gradient * point.flat_values).abs()
    moved = terms.masked_fill(trial.flat_values == point.flat_values, 0)
    return _error(point.space.epsilon) * moved.sum().item()


def rounding_step(point: Point, generator: torch.Generator) -> Tensor:
    """A random tangent vector, of the size by which storing or retracting a point moves it."""
    space, tangent = point.space, point.tangent
    signs = [space.split(space.noise(generator).sign(), point.values) for _ in range(2)]
    position = space.split(tangent.coordinates(point.values), point.values)
    stored, retracted = [], []
    for k, (x, parameter) in enumerate(zip(point.values, space.parameters, strict=True)):
        scale = 0 if space.flats[k] else space.geometries[k].manifold.rounding_scale(position[k])
        stored.append(epsilon(parameter) * x.abs() * signs[0][k])
        retracted.append(epsilon(parameter) * scale * signs[1][k])
    return tangent.project(tangent.coordinates(stored) + space.flatten(retracted))


@dataclass(frozen=True)
class Survey:
    """What the cost and its gradient show along a line through a point.

    Attributes:
        has_kink: whether the slope jumps at the point.
        hidden_decrease: if the cost has a slope that the gradient lacks, what that could gain.
        lowest: the lowest point that was met, if it is below the start.
    """

    noise: float
    has_kink: bool = False
    hidden_decrease: float = 0.0
    lowest: Point | None = None


class _Span(NamedTuple):
    """The cost between x − tu and x + tu."""

    length: float
    change: float  # |f₊ − f| + |f₋ − f|
    second_difference: float  # f₊ − 2f + f₋
    rise: float  # f₊ − f₋ from the slopes, by Simpson's rule.
    turn: float  # The second difference from the slopes: t² ⟨u, Hu⟩ on a smooth cost.
    error: float  # f₊ − f₋, less `rise`.
    rounding: float  # The error that the dtype explains.

    @property
    def signal(self) -> float:
        return abs(self.rise) + abs(self.turn)

    @property
    def even_error(self) -> float:
        """The error in the second difference. It shows noise that cancels in f₊ − f₋."""
        return abs(self.second_difference - self.turn)


class Glance(NamedTuple):
    """What one pair of points on both sides shows.

    Attributes:
        is_smooth: the slopes predict both costs, so there is no kink and no missing slope.
        rises: both costs are higher, as the curvature predicts.
        is_quiet: the prediction's error shows no more noise than the dtype implies.
    """

    is_smooth: bool = False
    rises: bool = False
    is_quiet: bool = False


def glance(point: Point, ahead: Point, behind: Point) -> Glance:
    """At a clear minimum this settles with two points what a `survey` needs twenty for."""
    span, floor = _span(point, ahead, behind, 1.0), rounding_noise(point)
    # A slope that the gradient lacks could gain error²/(8 · turn).
    error = max(abs(span.error) - span.rounding, 0.0)
    is_smooth = (
        span.turn > _CLEARLY * span.rounding
        and span.even_error < _SAME_SLOPE * span.turn
        and error * (error / span.turn) <= 8 * floor
    )
    return Glance(is_smooth, is_smooth and abs(span.rise) < span.turn / 2, abs(span.error) < floor)


def survey(
    point: Point, step: Tensor, share: float = 1.0, largest_noise: float = math.inf
) -> Survey:
    """Measure the noise along `step`, at lengths that grow fourfold.

    `share` · `step` should change the cost by about `rounding_noise`; the survey starts just below
    it. A cost that ignores a change of `largest_noise`, and follows its slopes at no length, does
    not respond to the parameters.
    """
    floor, spans, lowest = rounding_noise(point), list[_Span](), point
    if not 0 < (length := norm(step)) < math.inf:
        return Survey(floor)
    unit = point.off_the_walls(step) / length
    t = max(min(share, 1.0) * length / GROWTH, point.shortest_step(unit), point.tiny**0.5)
    longest = min(point.step_limit, max(point.size, GROWTH**_FEWEST_LENGTHS * t))
    while t <= longest and len(spans) < _MOST_LENGTHS:
        ahead = point.neighbour(t * unit)
        if not (ahead and (behind := point.neighbour(-t * unit))):
            break
        spans.append(_span(point, ahead, behind, t))
        lowest = min(lowest, ahead, behind, key=lambda each: each.loss)
        if spans[-1].change and _is_past_the_quadratic_range(spans):
            spans.pop()
            break
        noise = _noise(spans, floor)
        if _is_conclusive(spans, noise) or _has_kink(spans, noise):
            break
        # Take larger strides while the cost does not change at all.
        room = math.sqrt(floor / spans[-1].signal) / GROWTH if spans[-1].signal else 0.0
        t *= GROWTH if spans[-1].change else max(GROWTH**2, min(room, GROWTH**4))
    ignored = max((span.signal for span in spans if not span.change), default=0.0)
    responds = any(abs(span.error) + span.even_error < span.signal / 2 for span in spans)
    if ignored > max(largest_noise, _CLEARLY * floor) and not responds:
        return Survey(floor, hidden_decrease=math.inf)
    noise = _noise(spans, floor)
    return Survey(
        noise,
        _has_kink(spans, noise),
        0.0 if _errors_have_stopped(spans) else _hidden_decrease(spans, noise),
        None if lowest is point else lowest,
    )


def simpson_rise(here: Tensor, ahead: Tensor, behind: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """f(x + a) − f(x + b), from the Euclidean gradients at x and at those two points.

    It integrates along the parabola through the three points as they are stored, so that neither
    their rounding nor the manifold's curvature enters.
    """
    return (ahead * (3 * a + b) + 4 * here * (a - b) - behind * (a + 3 * b)).sum(-1) / 6


def _span(point: Point, ahead: Point, behind: Point, length: float) -> _Span:
    x, gradient = point.flat_values.double(), point.flat_gradient.double()
    a, b = ahead.flat_values.double() - x, behind.flat_values.double() - x
    ends = ahead.flat_gradient.double(), behind.flat_gradient.double()
    simpson = simpson_rise(gradient, *ends, a, b)
    chord = point.tangent.coordinates(
        [y - z for y, z in zip(ahead.values, behind.values, strict=True)]
    )
    turn = (ahead.gradient - behind.gradient).double().dot(chord.double()) / 4
    moved = x.abs().masked_fill((a == 0) & (b == 0), 0)
    sensitivity = (ends[0].abs() + ends[1].abs()).dot(moved)
    predicted, turned, terms = read(simpson, turn, sensitivity)
    up, down = ahead.loss - point.loss, behind.loss - point.loss
    rounding = rounding_noise(ahead) + rounding_noise(behind) + _error(point.epsilon) * terms
    return _Span(
        length, abs(up) + abs(down), up + down, predicted, turned, up - down - predicted, rounding
    )


def _plateau(errors: Sequence[float], signal: float) -> float:
    """The largest error that stays level over two more lengths, and is well below `signal`."""
    highest = list(itertools.accumulate(errors, max))
    pairs = zip(highest, highest[2:], strict=False)
    return max(
        (later for level, later in pairs if later <= _LINEAR[0] * level <= signal / _CLEARLY),
        default=0.0,
    )


def _noise(spans: Sequence[_Span], floor: float) -> float:
    signal = min(spans[-1].signal, spans[-1].change) if spans else 0.0
    plateau = max(
        _plateau([abs(span.error) for span in spans], signal),
        _plateau([span.even_error for span in spans], signal),
    )
    # A bounded term such as tanh also gives errors that level off. It is no noise if a shorter
    # length was predicted accurately, so that length's signal caps the estimate.
    resolved = (
        span.signal / _CLEARLY
        for span in spans
        if _CLEARLY * max(floor, abs(span.error), span.even_error) < span.signal
    )
    levels = [
        min(plateau, next(resolved, math.inf)),
        # Where the cost is nearly zero, its noise grows from the first length on.
        *(min(abs(span.error), span.rounding) for span in spans[:2]),
        # A change that the slopes show and the cost does not is below its resolution.
        *(span.signal for span in itertools.takewhile(lambda span: not span.change, spans)),
    ]
    return floor + 2 * max(levels)


def _errors_have_stopped(spans: Sequence[_Span]) -> bool:
    level = _LINEAR[0] * max((abs(span.error) for span in spans[:-2]), default=0.0)
    stopped = all(abs(span.error) <= max(level, span.rounding) for span in spans[-2:])
    return stopped and (not spans or _CLEARLY * level <= spans[-1].signal)


def _is_conclusive(spans: Sequence[_Span], noise: float) -> bool:
    if len(spans) < _FEWEST_LENGTHS or not _errors_have_stopped(spans):
        return False
    earlier = max(span.even_error for span in spans[:-2])
    blur = noise + spans[-3].rounding
    return spans[-3].signal > _CLEARLY * blur and spans[-1].signal > _CLEARLY**2 * earlier


def _growths(spans: Sequence[_Span]) -> list[float]:
    """The ratios of successive `turn`s: 16 on a smooth cost, and 4 at a kink."""
    pairs = itertools.pairwise(spans)
    return [
        b.turn / a.turn if a.turn and b.length == GROWTH * a.length else math.nan for a, b in pairs
    ]


def _twice_within(growths: Sequence[float], bounds: tuple[float, float]) -> bool:
    within = [bounds[0] < growth < bounds[1] for growth in growths]
    return any(first and second for first, second in itertools.pairwise(within))


def _is_past_the_quadratic_range(spans: Sequence[_Span]) -> bool:
    """Whether quadratic growth has turned linear, as for √(1 + t²) at large t. That is no kink."""
    growths = _growths(spans)
    return _twice_within(growths[:-1], _QUADRATIC) and growths[-1] < _LINEAR[1]


def _has_kink(spans: Sequence[_Span], noise: float) -> bool:
    growths = _growths(spans)
    for k, span in enumerate(spans):
        blur = noise + span.rounding
        if abs(span.turn) > _CLEARLY * blur and span.turn * span.second_difference > 0:
            # A concave kink (turn < 0) offers descent at any distance, if the cost is level up to
            # it.
            is_here = k == 0 or span.turn <= _NEARBY * blur
            jumps = _twice_within(growths[k : k + 2], _LINEAR)
            return is_here and jumps and not _twice_within(growths[:k], _QUADRATIC)
    return False


def _hidden_decrease(spans: Sequence[_Span], noise: float) -> float:
    """s²/2c: the decrease from a slope s that the gradient lacks, at the curvature c.

    The error must equal s · t at every length where that exceeds the noise. A few long ones are not
    enough, since there the error of Simpson's rule can grow like t too.
    """
    clear = itertools.dropwhile(
        lambda span: not span.change or abs(span.error) <= _CLEARLY * (span.rounding + noise), spans
    )
    run = list(itertools.islice(clear, 1))
    for span in clear:
        if not abs(span.error / span.length / (run[-1].error / run[-1].length) - 1) < _SAME_SLOPE:
            break
        run.append(span)
    if len(run) < _FEWEST_LENGTHS - 1:
        return 0.0
    slope, first = run[-1].error / run[-1].length, spans.index(run[0])
    for span in spans[max(first - _FEWEST_LENGTHS, 0) : first]:
        missing = abs(slope) * span.length
        if span.change and abs(span.error) + span.rounding + noise < missing / 2:
            return 0.0
    error, bend = run[-1].error, abs(run[-1].second_difference)
    return error / 8 * (error / bend) if bend else math.inf
