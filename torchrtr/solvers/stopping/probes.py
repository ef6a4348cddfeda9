"""Where to look for a lower point, when the model alone cannot rule one out."""

import math

import torch
from torch import Tensor

from ...linalg.dense import diagonalize
from ...linalg.norms import norm
from ...manifolds._formulas.smooth import real_product
from ...objective import Point
from ...objective.noise import GROWTH, ROUNDINGS, rounding_noise
from ..iterate import Probe
from ..models.choice import fits_a_dense_model
from ..models.model import Softest
from .corners import Corner, along_a_bend, loose_walls, search_the_cone
from .evidence import Evidence
from .searches import MOST_TRIALS, WIDEST_RANGE, by_costs, by_slopes, is_clearly_lower, is_lower
from .thresholds import BEYOND_DOUBT, CLEARLY_NEGATIVE, FAR, MISJUDGED


def off_a_ridge(evidence: Evidence) -> Probe | None:
    """At a kink that is a maximum, the survey has met lower points."""
    point, lowest = evidence.point, evidence.survey.lowest
    if lowest is None or not is_clearly_lower(point, lowest, evidence.survey.noise):
        return None
    length = norm(point.displacement(lowest))
    return Probe(lowest.with_second_order() if point.second_order else lowest, length)


def onto_the_walls(evidence: Evidence) -> Probe | None:
    """The Newton step, if it ends on a new wall of a `Box` and the cost does not rise."""
    point, step = evidence.point, evidence.newton.step
    if not (point.room and point.room.is_reached_by(step) and norm(step) <= evidence.longest):
        return None
    trial = point.retract(step)
    if trial is None or trial.loss > point.loss + evidence.noise or not trial.is_finite:
        return None
    # Without a gain, only a growing number of entries on walls is sure to end.
    is_progress = _on_walls(trial) > _on_walls(point) or is_lower(point, trial, evidence.noise)
    return Probe(trial, norm(step)) if is_progress else None


def _on_walls(point: Point) -> int:
    assert point.space.bounds is not None
    return int(point.space.bounds.inward(point.flat_values).count_nonzero())


def along_newton(evidence: Evidence) -> Probe | None:
    return _backtrack(evidence) or _where_unresolved(evidence) or _below_the_noise(evidence)


def _backtrack(evidence: Evidence) -> Probe | None:
    """Shorten the Newton step until the cost falls by more than the noise, if it ever does.

    An entry whose share of the step is lost to rounding spoils the step for the entries coupled to
    it. So it is held fixed, and the Newton equations are solved again.
    """
    point, newton, noise = evidence.point, evidence.newton, evidence.noise
    if newton.decrement <= noise:
        return None
    # Where rounding the point explains the decrement, a cost near 0 may be nothing but noise.
    gains = is_clearly_lower if evidence.is_settled else is_lower
    frozen, share = torch.zeros_like(newton.step, dtype=torch.bool), 1.0
    for _ in range(MOST_TRIALS):
        if not (0 < (length := norm(newton.step)) < math.inf and newton.decrement > noise):
            break
        share = min(share, evidence.longest / length)
        step = share * newton.step
        if 2 * share * newton.decrement <= noise:
            break
        if (trial := point.retract(step)) and gains(point, trial, noise):
            return Probe(trial, share * length)
        if (stuck := point.stuck_entries(step, ROUNDINGS) & (step != 0)).any():
            frozen |= stuck
            newton, share = evidence.model.newton_without(frozen, noise), 1.0
        elif point.is_negligible(step, share * length):
            break
        else:
            share /= GROWTH
    return None


def _where_unresolved(evidence: Evidence) -> Probe | None:
    """Along directions whose slope and curvature may both be rounding errors."""
    point, found = evidence.point, []
    for step in evidence.newton.unresolved:
        if not 0 < (length := norm(step)) < math.inf:
            continue
        slope = abs(point.gradient.dot(step / length).item())
        if slope * length > evidence.noise:
            # Such a direction comes of cancellation, so the cost is noisier than its dtype implies.
            noise = max(evidence.noise, evidence.survey.noise)
            line = step / length, noise / slope, min(MISJUDGED * length, evidence.longest)
            correction = evidence.newton.correction
            found.append(by_costs(point, *line, noise, is_surveyed=True, correction=correction))
    return min(filter(None, found), key=lambda probe: probe.point.loss, default=None)


def _below_the_noise(evidence: Evidence) -> Probe | None:
    """A noisy cost does not excuse a decrease that a clean gradient plainly shows."""
    point, newton = evidence.point, evidence.newton
    if not (newton.decrement > rounding_noise(point) and evidence.slopes_show_a_gain):
        return None
    length = norm(newton.step)
    longest = min(length, evidence.longest)
    unit, least = newton.step / length, newton.decrement / GROWTH
    return by_slopes(point, unit, longest / GROWTH, longest, least, evidence.noise)


def across_a_plateau(evidence: Evidence) -> Probe | None:
    """Beyond the Newton step, in the entries that it changes by over 1% for no gain.

    The model is blind on a plateau: on the tail of a bell curve, or for a probability that
    should grow from near 0.
    """
    point, step = evidence.point, evidence.newton.step
    has_boundary = [each.capabilities.has_boundary for each in point.space.geometries]
    if not any(has_boundary) and norm(step) <= FAR:
        return None
    bounded = point.space.entries_of(has_boundary)
    far = step.abs() > FAR * torch.where(bounded, point.position, point.position.clamp_min(1))
    for part, reach in ((far & bounded, WIDEST_RANGE), (far & ~bounded, MISJUDGED**2)):
        direction = point.tangent.project(step * part)
        if 0 < (length := norm(direction)) < math.inf:
            longest = min(length * reach, evidence.longest)
            if probe := by_costs(point, direction / length, length, longest, evidence.noise):
                return probe
    return None


def along_curvature(evidence: Evidence, softest: Softest) -> Probe | None:
    """Along negative curvature: by the costs, and if it is beyond rounding also by the slopes."""
    point, unit, curvature = evidence.point, softest.direction(), softest.curvature
    is_clear = softest.scaled_value < -(point.epsilon**CLEARLY_NEGATIVE)
    if _has_own_eps_g(evidence):
        is_clear = is_clear and curvature < -2 * evidence.trace_of_a_symmetry

    def lengths(least: float) -> tuple[float, float]:
        shortest = 2 * math.sqrt(least) / math.sqrt(-curvature)  # It promises 2 · least.
        longest = min(max(GROWTH * point.size, GROWTH**3 * shortest), evidence.longest)
        return min(shortest, longest), longest

    least = evidence.noise if is_clear else _least_decrease(evidence)
    shortest, longest = lengths(least)
    # On a shorter step than this, rounding the stiff entries costs more than the curvature gains.
    softness = max(-softest.scaled_value, point.epsilon)
    rounded = ROUNDINGS * point.epsilon * point.extent(unit) / math.sqrt(softness)
    for start in [shortest, rounded] if shortest < rounded < longest else [shortest]:
        if probe := by_costs(point, unit, start, longest, least, greedy=False):
            return probe
    if not is_clear:
        return None
    # Just inside a ring of minima the curvature is negative too. But all that the tangent to the
    # ring can gain is the way back to it, which is the decrement.
    unseen = min(evidence.noise, evidence.rounding_cost + point.epsilon * evidence.noise)
    least = BEYOND_DOUBT * (evidence.newton.decrement + unseen)
    rise = evidence.noise + BEYOND_DOUBT * evidence.rounding_cost
    return by_slopes(point, unit, *lengths(least), least, rise)


def out_of_a_corner(evidence: Evidence) -> Corner:
    """Along negative curvature that the walls of a `Box` leave open."""
    point, eps_h = evidence.point, evidence.tolerances.eps_h

    def search(unit: Tensor, curvature: float) -> Probe | None:
        probe = along_a_bend(point, unit, curvature, evidence.noise, evidence.longest)
        if probe or evidence.rounding_cost <= evidence.noise:
            return probe
        # Rounding may have turned the shortest step into a rise.
        return along_a_bend(point, unit, curvature, evidence.rounding_cost, evidence.longest)

    if fits_a_dense_model(point):
        spectrum = diagonalize(evidence.model.operator)
        return search_the_cone(spectrum, loose_walls(point, spectrum), eps_h, search)
    softest = evidence.softest()  # The retraction cuts off what is not feasible.
    probe = search(softest.direction(), softest.curvature) if softest.curvature < 0 else None
    return Corner(probe, is_decided=probe is not None)


def where_flat(evidence: Evidence, softest: Softest) -> Probe | None:
    """For descent of a higher order, as x³ has at 0: along a flat direction, and a random one."""
    point, directions = evidence.point, [] if softest.flat is None else [softest.flat]
    if not (_has_own_eps_g(evidence) or evidence.glance.rises):
        directions.append(evidence.model.sample())
    if point.room and directions and point.loose_sides.any():
        directions.append(point.off_the_walls(directions[0]))
    for direction in directions:
        length, least = norm(direction), _least_decrease(evidence)
        shortest = min(length * math.sqrt(least), point.epsilon**0.5 * point.size)
        reach = length * math.sqrt(max(abs(point.loss), evidence.descent))
        longest = min(max(GROWTH * point.size, reach), evidence.longest)
        if probe := by_costs(point, direction / length, shortest, longest, least, is_flat=True):
            return probe
    return None


def _has_own_eps_g(evidence: Evidence) -> bool:
    """Whether the user has declined the decrease that the remaining gradient offers."""
    eps_g = evidence.tolerances.eps_g
    return eps_g is not None and eps_g < math.inf and evidence.point.grad_norm > 0


def _least_decrease(evidence: Evidence) -> float:
    return evidence.noise + (4 * evidence.newton.decrement if _has_own_eps_g(evidence) else 0.0)


def inward(point: Point, gain: float) -> Probe | None:
    """Away from a boundary, where the metric hides a slope, for the noise and this much more."""
    space = point.space
    for k, (x, gradient) in enumerate(zip(point.values, point.euclidean_gradient, strict=True)):
        manifold = space.geometries[k].manifold
        if not point.used[k] or (direction := manifold.way_inside(x, gradient)) is None:
            continue
        direction, slope = _where_it_gains(direction, gradient, manifold.factor_axes(x))
        least = rounding_noise(point) + gain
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
            return Probe(best, min(norm(point.displacement(best)), point.size), "inward")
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
