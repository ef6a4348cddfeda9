"""Tests of what a verdict assumes: that autograd sees every parameter, and invariance."""

import math

from torch import Tensor

from .._support.random import generator_on, private_generator
from ..linalg.norms import normalized
from .noise import rounding_noise, survey
from .point import Point

# Two evaluations of one function stay within this many times the noise that is expected.
MARGIN = 16
# A share of the point's size that is sure to show in a cost which depends on it.
_NUDGE = 0.01

MISSING_SLOPE = (
    "The cost changes in a way that its gradient does not show, or ignores a slope, so nothing is "
    "certified. Compute the whole forward pass inside the closure. Look for "
    "checkpoint(use_reentrant=True), .detach(), .data, no_grad, a wrong backward or an Embedding's "
    "padding row on the way from the parameters to the loss, and for a point where the cost is "
    "not smooth."
)


def broken_premise(point: Point) -> str | None:
    """Why no claim can be made at this point. An ordinary closure is not called for this."""
    if _uses_the_unused(point) or hides_parameters(point):
        return MISSING_SLOPE
    return _lacks_invariance(point)


def hides_parameters(point: Point) -> bool:
    """Whether a reentrant checkpoint keeps part of the gradient from autograd.

    That part can vanish at the point itself, so it is looked for a little way off.
    """
    if not (point.has_reentrant_checkpoint and (nearby := _nudged(point, point.used))):
        return False
    if _uses_the_unused(point):
        return True
    direction = nearby.tangent.sample(private_generator(point.space.device, "checkpoint"))
    found = survey(nearby, point.epsilon ** (2 / 3) * direction)
    return found.hidden_decrease > MARGIN * found.noise


def _uses_the_unused(point: Point) -> bool:
    """Whether the cost depends on parameters to which autograd found no path."""
    trial = None if all(point.used) else _nudged(point, [not used for used in point.used])
    return trial is not None and abs(trial.loss - point.loss) > MARGIN * rounding_noise(point)


def _nudged(point: Point, moving: list[bool]) -> Point | None:
    step = point.tangent.sample(private_generator(point.space.device, "nudge"))
    if not step.any():
        return None
    length = min(_NUDGE * point.size, point.smallest_radius)
    return point.retract(length * normalized(step), second_order=False, moving=moving)


def _lacks_invariance(point: Point) -> str | None:
    """On a quotient, the cost must be the same for all tensors that stand for one point."""
    space = point.space
    generator = private_generator(space.device, "invariance")
    for k, (geometry, x) in enumerate(zip(space.geometries, point.values, strict=True)):
        if not point.used[k]:
            continue
        twin = geometry.manifold.equivalent_point(x, generator_on(x.device, generator))
        if twin is None:
            continue
        loss = _loss_with(point, k, twin)
        if not _is_rounding(point, k, abs(loss - point.loss)):
            return (
                f"The cost is not invariant on {geometry.manifold}: it changes from "
                f"{point.loss:.6g} to {loss:.6g} {geometry.manifold.invariance}"
            )
    return None


def _is_rounding(point: Point, index: int, difference: float) -> bool:
    """Whether rounding one parameter anew can change the cost by this much."""
    if difference <= MARGIN * rounding_noise(point):
        return True
    # The terms of a cost may be far larger than their sum. A change of √ε in the parameter moves
    # the cost by at least ε times their size.
    x, manifold = point.values[index], point.space.geometries[index].manifold
    generator = private_generator(x.device, "nudge")
    nudges = x.new_empty(2, *x.shape).normal_(generator=generator) * x.abs().max()
    nearby = [
        manifold.retract(x, point.epsilon**0.5 * manifold.project_tangent(x, u)) for u in nudges
    ]
    changes = [abs(_loss_with(point, index, y) - point.loss) for y in nearby]
    return difference <= MARGIN * max(changes)


def _loss_with(point: Point, index: int, value: Tensor) -> float:
    values = point.space.rounded([*point.values[:index], value, *point.values[index + 1 :]])
    trial = point.trial(values, second_order=False)
    return trial.loss if trial else math.nan
