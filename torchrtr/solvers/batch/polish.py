"""Solutions made fit for a derivative, which needs the Hessian at the stationary point itself.

A solve ends when the cost shows no more gain. A part of the point that weighs little in the cost
can then be far from stationary, and the Hessian there far from the one that is wanted.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.batched import dot, norms
from ...objective.batch import BatchPoint, chosen
from ...objective.premises import MARGIN
from ...objective.space import Values
from .faces import identify
from .models import MOST_LANCZOS_STEPS, BatchModel

MOST_DISTORTION = 0.01
"""A Hessian that is uncertain by more than this share gives no derivative."""

# Newton's method doubles the digits in each round, so at a regular minimum these are enough.
_MOST_ROUNDS = 6
# A move by this many roundings of each entry survives the rounding of the point.
_NUDGE = 8
# Rounding excuses no larger share. At x⁴, a Newton step takes over half of the curvature.
_MOST_EXCUSED = 0.2


class Polished(NamedTuple):
    """The new points, and the problems that have no derivative. Those keep their points.

    Attributes:
        is_degenerate: the Hessian does not settle as the point does.
        is_biased: the same, and the cause is a curved boundary.
        is_saddle: it has a negative eigenvalue.
        vanished: as in `BatchPoint`.
    """

    values: Values
    is_degenerate: Tensor
    is_biased: Tensor
    is_saddle: Tensor
    vanished: Tensor | None


def polish(
    start: BatchPoint,
    model_at: Callable[[BatchPoint], BatchModel],
    *,
    may_step: bool,
    is_certified: bool,
) -> Polished:
    """Newton steps, if `may_step`, until they leave the Hessian as it is.

    Autograd loses the curvature of |r|² where r is exactly 0. Such a point is nudged off that spot.
    """
    values, vanished = [x.clone() for x in start.values], None
    if any(start.space.interiors):
        values, vanished = identify(start, model_at, may_step=may_step)
    is_open = torch.ones_like(start.loss, dtype=torch.bool)
    is_degenerate, is_biased, is_saddle, was_nudged = (~is_open for _ in range(4))
    for round_ in range(_MOST_ROUNDS):
        rows = is_open.nonzero()[:, 0]
        point = start
        if round_ or vanished is not None:
            point = BatchPoint(start.objective, start.rows[rows], [x[rows] for x in values], 2)
            point.vanished = None if vanished is None else vanished[rows]
        if not (model := model_at(point)).dimension:
            break
        moved, jumps = _nudged(point, model)
        was_nudged[rows] |= jumps
        steps, distorts = torch.zeros_like(jumps), torch.zeros_like(jumps)
        if may_step:
            stepped, steps, distorts = _newton_step(point, model, ~was_nudged[rows])
            moved = chosen(steps, stepped, moved)
        if round_ or not is_certified:
            is_saddle[rows] = model.curvatures(None, MOST_LANCZOS_STEPS).is_negative
        is_degenerate[rows], is_open[rows] = jumps | distorts, jumps | steps
        if is_degenerate[rows].any():
            is_biased[rows] = shows_a_boundary(model, model.sample())
        if not is_open.any():
            break
        for stored, x in zip(values, chosen(jumps | steps, moved, point.values), strict=True):
            stored[rows] = x
    return Polished(
        chosen(is_degenerate | is_saddle, start.values, values),
        is_degenerate & ~is_biased,
        is_degenerate & is_biased,
        is_saddle & ~is_degenerate,
        vanished,
    )


def shows_a_boundary(model: BatchModel, direction: Tensor, size: Tensor | float = 1.0) -> Tensor:
    """Whether the gradient that a curved boundary leaves distorts a product of this size."""
    return model.scaled_norm(model.point.bias(direction)) > MOST_DISTORTION * size


def _nudged(point: BatchPoint, model: BatchModel) -> tuple[Values, Tensor]:
    """Points some roundings away, and whether the Hessian jumps on the way there."""
    own = _own_sizes(point)
    largest = own.amax(1, keepdim=True)
    sizes = own.where(own > 0, largest.where(largest > 0, 1))
    # Always upwards, so that a second nudge does not undo the first.
    step = own.where(own > 0, point.epsilon * sizes) * (1 + model.noise(own).abs())
    step, u = map(point.tangent.project, (step, sizes * model.noise(own).sign()))
    nearby = point.moved(_NUDGE * point.epsilon * step, order=2)
    here, there = (
        sizes * point.space.flatten(each.euclidean_product(point.tangent.vectors(u)))
        for each in (point, nearby)
    )
    jumps = norms(there - here) > MOST_DISTORTION * norms(there)
    return nearby.values, jumps & nearby.loss.isfinite()


def _own_sizes(point: BatchPoint) -> Tensor:
    """What each coordinate's rounding is relative to. On a flat face, that is the entry itself."""
    return point.position.where(point.space.interior_entries, point.tangent.magnitudes())


def _newton_step(
    point: BatchPoint, model: BatchModel, asked: Tensor
) -> tuple[Values, Tensor, Tensor]:
    """Where the step leads; whether it is worth taking; whether it changes the Hessian much."""
    gradient, space = point.gradient, point.space
    tolerance = _NUDGE * point.epsilon / model.relative_gradient  # Down to the point's rounding.
    newton = model.solve(gradient, tolerance.clamp(point.epsilon**0.5, 0.5))
    is_short = newton.vector.abs() <= _NUDGE * point.epsilon * _own_sizes(point)
    asked = asked & newton.is_complete & ~is_short.all(1)
    if not asked.any():
        return point.values, asked, asked
    step = -newton.vector.where(asked[:, None], 0)
    trial = point.moved(step, order=2)
    if point.space.has_walls:  # Compare on the same face. A flat one keeps its coordinates, too.
        triples = zip(point.values, trial.values, point.space.interiors, strict=True)
        trial.tangent = point.tangent_at([x if is_flat else y for x, y, is_flat in triples])
    change = point.tangent.project(trial.hessian(trial.tangent.project(step))) - point.hessian(step)
    share = model.scaled_norm(change) / model.scaled_norm(gradient)
    is_harmless = trial.loss <= point.loss + MARGIN * point.noise
    matters = share > point.epsilon**0.5
    matters |= ((step.abs() > point.epsilon**0.5 * point.position) & space.interior_entries).any(1)
    # What is left of the gradient blurs the gap between flat directions and soft ones.
    matters |= (model.leakage > MOST_DISTORTION) & (model.relative_gradient > model.resolution)
    for piece, place in zip(
        *(each.split(point.space.sizes, dim=1) for each in (step, point.position)), strict=True
    ):  # A parameter of little weight in the cost would not show in that overall share.
        matters |= norms(piece) > point.epsilon**0.5 * norms(place)
    # Only the curvature along the step counts. A step along a soft direction also turns the stiff
    # ones a little, which shows in the whole product but changes no eigenvalue.
    bend, rounding = dot(gradient, newton.vector), model.blur * dot(model.stiffness, step * step)
    allowed = MOST_DISTORTION * bend + rounding.minimum(_MOST_EXCUSED * bend)
    return (
        trial.values,
        asked & is_harmless & matters,
        asked & ~(dot(change, step).abs() <= allowed),
    )
