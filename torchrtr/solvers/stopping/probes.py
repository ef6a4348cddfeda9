"""Searches along a line for a lower cost. Where the model is in doubt, the cost decides."""

import math

import torch
from torch import Tensor

from ...linalg.norms import norm
from ...manifolds.smooth import real_product
from ...objective import Point
from ...objective.noise import ROUNDINGS, comparison_noise, survey
from ..iterate import Lead
from ..models.model import Newton, NewtonModel

# The ratio of successive trial lengths. A decrease that it skips is within a small factor of the
# noise.
GROWTH = 4.0
# 4^40 ≈ 10²⁴ spans the digits of float64 one and a half times.
_MOST_TRIALS = 40

WIDEST_RANGE = GROWTH ** (_MOST_TRIALS - 1)
"""The ratio of the longest step of a search to its shortest."""


def backtrack(
    model: NewtonModel, point: Point, newton: Newton, noise: float, longest: float
) -> Lead | None:
    """Shorten the Newton step until the cost falls by more than `noise`, if it ever does.

    An entry whose share of the step is lost to rounding spoils the step for the entries coupled to
    it. So it is held fixed, and the Newton equations are solved again.
    """
    frozen, share = torch.zeros_like(newton.step, dtype=torch.bool), 1.0
    for _ in range(_MOST_TRIALS):
        if not (0 < (length := norm(newton.step)) < math.inf and newton.decrement > noise):
            break
        share = min(share, longest / length)
        step = share * newton.step
        if 2 * share * newton.decrement <= noise:
            break
        if (trial := point.retract(step)) and _is_lower(point, trial, noise):
            return Lead(point=trial, length=share * length)
        if (stuck := point.stuck_entries(step, ROUNDINGS) & (step != 0)).any():
            frozen |= stuck
            newton, share = model.newton_without(frozen, noise), 1.0
        elif point.is_negligible(step, share * length):
            break
        else:
            share /= GROWTH
    return None


def explore(
    point: Point,
    unit: Tensor,
    shortest: float,
    longest: float,
    noise: float,
    *,
    greedy: bool = True,
) -> Lead | None:
    """Lengthen a step, both ways, until the cost changes by more than `noise`.

    It never passes a rise, so it stays in the point's own valley. If `greedy`, it goes on for as
    long as the cost falls.
    """
    shortest = max(shortest, point.shortest_step(unit), longest / WIDEST_RANGE)
    downhill = -unit if point.gradient.dot(unit) > 0 else unit
    for direction in (downhill, -downhill):
        best, t = None, min(shortest, longest)
        for _ in range(_MOST_TRIALS):
            trial = point.retract(t * direction)
            if trial is None or trial.loss > (best[0].loss if best else point.loss + noise):
                break
            if _is_lower(point, trial, noise):
                best = trial, t
            if t >= longest or (best and not greedy):
                break
            t = min(GROWTH * t, longest)
        if best and is_clearly_lower(point, best[0], noise):
            return Lead(point=best[0], length=best[1])
    return None


def search_inside(point: Point, least: float) -> Lead | None:
    """Look for a decrease of more than `least` away from a boundary, where the metric hides it."""
    space = point.space
    for k, (x, gradient) in enumerate(zip(point.values, point.euclidean_gradient, strict=True)):
        manifold = space.geometries[k].manifold
        if not point.used[k] or (direction := manifold.way_inside(x, gradient)) is None:
            continue
        direction, slope = _where_it_gains(direction, gradient, manifold.factor_axes(x))
        if not slope > GROWTH * least:
            continue
        best, t = point, max(GROWTH * least / slope, 1 / WIDEST_RANGE)
        while t < GROWTH:
            values = list(point.values)
            try:
                values[k] = manifold.project(x + min(t, 1.0) * direction)
            except ValueError:
                break
            trial = point.trial(space.rounded(values))
            if trial is None or trial.loss > best.loss + least:
                break
            best, t = (trial if trial.loss < best.loss else best), GROWTH * t
        if best is not point and is_clearly_lower(point, best, least):
            # The step is no retraction, so its length only serves to restart the radius.
            return Lead(
                point=best, length=min(norm(point.displacement(best)), point.size), kind="inward"
            )
    return None


def _where_it_gains(
    direction: Tensor, gradient: Tensor, axes: tuple[int, ...]
) -> tuple[Tensor, float]:
    """Weight each copy's part of the direction by its descent. Returns that, and its slope.

    Copies that are at their optimum stay, since moving them would only raise the cost.
    """
    gains = -real_product(direction, gradient)
    gains = (gains.sum(axes, keepdim=True) if axes else gains).relu()
    shares = (gains / gains.max()).nan_to_num(0)
    return shares * direction, (shares * gains).sum().item()


def is_clearly_lower(point: Point, trial: Point, noise: float) -> bool:
    """Far along a flat direction the cost can be much noisier, so its noise is measured there."""
    if not _is_lower(point, trial, noise):
        return False
    back = trial.tangent.project(trial.displacement(point))
    return point.loss - trial.loss > survey(trial, back, share=0.0).noise


def _is_lower(point: Point, trial: Point, noise: float) -> bool:
    fall = point.loss - trial.loss
    return fall > noise and fall > noise + comparison_noise(point, trial) and trial.is_finite
