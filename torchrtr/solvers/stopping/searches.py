"""Searches along a line, with lengths that grow fourfold. They never pass a rise of the cost."""

from collections.abc import Callable, Iterator

from torch import Tensor

from ...objective import Point
from ...objective.noise import GROWTH, comparison_noise, survey
from ..iterate import Probe

MOST_TRIALS = 40
"""4^40 ≈ 10²⁴ spans the digits of float64 one and a half times."""

WIDEST_RANGE = GROWTH ** (MOST_TRIALS - 1)
"""The ratio of the longest step of a search to its shortest."""


def by_costs(
    point: Point,
    unit: Tensor,
    shortest: float,
    longest: float,
    noise: float,
    *,
    greedy: bool = True,
    is_surveyed: bool = False,
    is_flat: bool = False,
    correction: Callable[[Tensor], Tensor] | None = None,
) -> Probe | None:
    """A point that is lower by more than `noise`. If `greedy`, go on while the cost falls.

    A `correction` takes each trial point back to the floor of a valley that bends away. A
    direction that `is_flat` is crossed in long strides for as long as the cost stays level.
    """
    for trials in _both_ways(point, unit, shortest, longest, noise if is_flat else None):
        best = None
        for straight in trials:
            trial = _corrected(straight, correction) if correction else straight
            if trial.point.loss > (best.point.loss if best else point.loss + noise):
                break
            if is_lower(point, trial.point, noise, is_surveyed=is_surveyed):
                best = trial
                if not greedy:
                    break
        if best and is_clearly_lower(point, best.point, noise, is_surveyed=is_surveyed):
            return best
    return None


def by_slopes(
    point: Point, unit: Tensor, shortest: float, longest: float, least: float, rise: float
) -> Probe | None:
    """A point that is lower by more than `least`, by the trapezoid rule on the slopes.

    Its cost may read higher by up to `rise`.
    """
    for trials in _both_ways(point, unit, shortest, longest):
        best, most = None, 0.0
        for trial in trials:
            if trial.point.loss > point.loss + rise or not trial.point.is_finite:
                break
            step = point.tangent.project(point.displacement(trial.point))
            gain = -(point.gradient + trial.point.gradient).double().dot(step.double()).item() / 2
            if gain > most:
                best, most = trial, gain
            elif most > least:
                break
        if most > least:
            return best
    return None


def _both_ways(
    point: Point, unit: Tensor, shortest: float, longest: float, level: float | None = None
) -> list[Iterator[Probe]]:
    """The trial points downhill, and those uphill. Each is evaluated only when it is reached."""
    shortest = max(shortest, point.shortest_step(unit), point.tiny**0.5)
    # Over a wider range the lengths grow faster, so that none is left out at either end.
    growth = max(GROWTH, longest ** (1 / (MOST_TRIALS - 2)) / shortest ** (1 / (MOST_TRIALS - 2)))
    downhill = -unit if point.gradient.dot(unit) > 0 else unit

    def trials(direction: Tensor) -> Iterator[Probe]:
        t = min(shortest, longest)
        if level is not None:
            t = _end_of_the_level(point, direction, t, longest, level)
        for _ in range(MOST_TRIALS):
            if (trial := point.retract(t * direction)) is not None:
                yield Probe(trial, t)
            if trial is None or t == longest:
                return
            t = min(growth * t, longest)

    return [trials(downhill), trials(-downhill)]


def _end_of_the_level(point: Point, unit: Tensor, t: float, longest: float, noise: float) -> float:
    """The length to go on from, after strides of ε^(-1/6).

    A dip of third order that fits within one stride is under √ε of the cost deep.
    """
    stride, start = max(GROWTH, point.epsilon ** (-1 / 6)), t
    while (t := stride * t) <= longest:
        trial = point.retract(t * unit)
        if not (trial and abs(trial.loss - point.loss) <= noise):
            break
        start = min(GROWTH * t, longest)
    return start


def _corrected(trial: Probe, correction: Callable[[Tensor], Tensor]) -> Probe:
    start = trial.point
    moved = start.is_finite and start.retract(start.tangent.project(correction(start.gradient)))
    return trial._replace(point=moved) if moved and moved.loss < start.loss else trial


def is_clearly_lower(
    point: Point, trial: Point, noise: float, *, is_surveyed: bool = False
) -> bool:
    """Far along a flat direction the cost can be much noisier, so its noise is measured there."""
    if not is_lower(point, trial, noise, is_surveyed=is_surveyed):
        return False
    back = trial.tangent.project(trial.displacement(point))
    return point.loss - trial.loss > survey(trial, back, share=0.0).noise


def is_lower(point: Point, trial: Point, noise: float, *, is_surveyed: bool = False) -> bool:
    """A noise that was not surveyed gets the worst effect of rounding the point added to it."""
    excess = point.loss - trial.loss - noise
    is_beyond_noise = excess > 0 and (is_surveyed or excess > comparison_noise(point, trial))
    return is_beyond_noise and trial.is_finite
