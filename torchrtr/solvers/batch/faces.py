"""The active set of `Positive`, `Simplex` and `DoublyStochastic`, whose entries never reach 0.

In a `Box`, an entry is active if it is on a wall and the gradient presses it there. Here the
primal-dual Newton step p tells the same: p/x tends to -1 for an active entry and to 0 for a free
one, in any units (El-Bakry, Tapia and Zhang, "A study of indicators for identifying zero variables
in interior-point methods", 1994). Once they are known, the active entries are held as in a box.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...objective.batch import BatchPoint, chosen
from ...objective.premises import MARGIN
from ...objective.space import Values
from .models import BatchModel

# An entry that the step still changes by this share of itself is not told apart from 0.
_ACTIVE = 0.5
# The indicators are clear once no entry moves by this share.
_SETTLED = 0.1
# A round takes an entry of a softmax from r to r − log(1 + r) above its logit, so these cover 20.
_MOST_ROUNDS = 12


def identify(
    start: BatchPoint, model_at: Callable[[BatchPoint], BatchModel], *, may_step: bool
) -> tuple[Values, Tensor]:
    """The points after primal-dual steps, if `may_step`, and their active entries."""
    values, point = [x.clone() for x in start.values], start
    rows = torch.arange(len(start.rows), device=start.rows.device)
    is_active = torch.zeros_like(start.gradient, dtype=torch.bool)
    for _ in range(_MOST_ROUNDS):
        newton = model_at(point.with_barrier()).solve(point.gradient, _tolerance(point))
        shares = (newton.vector / point.position).where(start.space.interior_entries, 0)
        is_active[rows] = (shares.abs() > _ACTIVE) | _has_underflowed(point)
        # An entry stays once its multiplier's share of the cost is far below the noise.
        worth = (point.gradient * point.position).abs()
        is_spent = is_active[rows] & (shares > 0) & (worth <= point.epsilon * point.noise[:, None])
        is_open = newton.is_complete & ((shares.abs() > _SETTLED) & ~is_spent).any(1)
        if not (may_step and is_open.any()):
            break
        step = -newton.vector.where(is_open[:, None] & ~is_spent, 0)
        trial = point.moved(step, order=2, straight=True)
        change = point.displacement(trial) / point.position
        is_open &= (change.abs() > _SETTLED).logical_and(start.space.interior_entries).any(1)
        is_open &= trial.loss <= point.loss + MARGIN * point.noise
        if not is_open.any():
            break
        for stored, x in zip(values, chosen(is_open, trial.values, point.values), strict=True):
            stored[rows] = x
        point, rows = trial.among(is_open, order=2), rows[is_open]
    return values, is_active


def lower_or_on_the_face(
    point: BatchPoint, step: Tensor, trial: BatchPoint, model_at: Callable[[BatchPoint], BatchModel]
) -> BatchPoint:
    """The end of the primal-dual `step`, or of the Newton step on its face if that is lower.

    An entry whose optimum is 0 without a multiplier only halves in a primal-dual step.
    """
    shares = (-step / point.position).where(point.space.interior_entries, 0)
    is_active = (shares > 1 - _SETTLED) | _has_underflowed(point)
    if not ((shares > _SETTLED) & ~is_active).any():
        return trial
    face = point.on_face(point.held, is_active)
    along = -model_at(face).solve(face.gradient, _tolerance(point)).vector
    other = point.moved(step.where(is_active, along * step.any(1, keepdim=True)), 0, straight=True)
    is_lower = other.loss < trial.loss
    other.values = chosen(is_lower, other.values, trial.values)
    other.loss = other.loss.where(is_lower, trial.loss)
    return other


def _has_underflowed(point: BatchPoint) -> Tensor:
    """Entries whose squares the dtype hardly holds, so that no model sees them."""
    is_tiny = [x.abs() < torch.finfo(x.dtype).tiny ** 0.45 for x in point.values]
    pairs = zip(is_tiny, point.values, strict=True)
    flat = point.space.flatten([each.to(x.dtype) for each, x in pairs])
    return (flat != 0) & point.space.interior_entries


def _tolerance(point: BatchPoint) -> Tensor:
    return torch.full_like(point.loss, point.epsilon**0.5)
