"""The ends of the Hessian's spectrum along a run: each estimate starts from the last one."""

import enum
import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..linalg import NonFiniteProductError
from ..linalg.smallest_eigenvalue import EXACT_UP_TO
from ..objective import Point
from ..objective.hessian import Hessian
from ..objective.objective import FINITE_DIFFERENCE, Counts
from ..objective.spectrum import QUADRATURE_STEPS, Density, Estimate, Request, estimate_spectrum


class Effort(enum.IntEnum):
    NONE = 0
    FOLLOWING = 1
    """At each iterate of a second-order method, for a share of that method's own work."""
    LIGHT = 2
    ACCURATE = 3


# A value's error is about its residual squared over the gap, so this is enough for a plot.
_PLOTTABLE = 0.05
# Up to this dimension the whole matrix costs little more than one step.
_ALWAYS_EXACT = 16
# The products that it takes to find clear negative curvature without a good start.
_FRESH_LOOK = 12
# With one product Lanczos would only return its start.
_FEWEST = 2
_LIGHT = Request(0.02, 30, basis=8, fewest_steps=6, exact_up_to=_ALWAYS_EXACT, margin=1)
_ACCURATE = Request(1e-4, 300, exact_up_to=EXACT_UP_TO)
_FOLLOWING = Request(
    0.002,
    96,
    fewest_steps=_FRESH_LOOK,
    exact_up_to=_ALWAYS_EXACT,
    margin=1,
    both=False,
    measures=False,
)
# The curve's products, for each product's worth of the solver's own work.
_SHARE = 0.3
# A new point, with its gradient and retraction, takes about as long as so many products.
_POINT_WORK = 4


class Reading(NamedTuple):
    """A point of the curve, or the reason for a gap in it; and what it has cost."""

    scalars: dict[str, float]
    gap: str | None = None
    density: Density | None = None
    dimension: int = 0
    products: int = 0
    seconds: float = 0.0


class Curve:
    """Between two points it keeps one vector."""

    def __init__(self) -> None:
        self._start: Tensor | None = None
        self._points, self._lowest = 0, math.inf
        self._is_trusted = self._fell_back = False
        self._credit = float(_FRESH_LOOK)
        self._last_seen: tuple[Counts | None, int] = None, 0

    def earn(self, counts: Counts) -> None:
        """Take a share of the solver's work since the last call."""
        work, (last_counts, last_work) = counts.hessian + _POINT_WORK * counts.cost, self._last_seen
        self._credit += _SHARE * (work - (last_work if last_counts is counts else 0))
        self._last_seen = counts, work

    def read(self, point: Point, effort: Effort, probes: int) -> Reading:
        """A gap in a curve is no reason to end the training, so it does not raise for one."""
        if gap := _obstacle(point):
            return Reading({}, gap)
        counts = point.objective.counts
        before = counts.hessian
        try:
            found = self._estimate(point, effort, probes)
            reading = _as_reading(found, effort)._replace(dimension=point.tangent.dimension)
        except NonFiniteProductError as error:
            reading = Reading({}, str(error))
        products = counts.hessian - before
        self._credit -= products if effort is Effort.FOLLOWING else 0
        return reading._replace(products=products)

    def _estimate(self, point: Point, effort: Effort, probes: int) -> Estimate:
        objective, like = point.objective, point.gradient
        source = objective.hessian_source
        if self._fell_back:
            objective.hessian_source = FINITE_DIFFERENCE
        start = self._start
        if start is not None:  # Layers may have been unfrozen or moved since.
            start = start.to(like) if start.shape == like.shape else None
        hessian, request = Hessian(point), self._request(effort, probes, point.tangent.dimension)
        found = estimate_spectrum(hessian, request, start)
        if request.max_products < _FRESH_LOOK and self._lowest < 0 <= found.values[0]:
            # Negative curvature may only have turned to another direction, so look harder.
            request = replace(request, max_products=_FRESH_LOOK)
            found = estimate_spectrum(hessian, request, found.vectors[0])
        self._points += 1
        self._fell_back = objective.hessian_source != source
        self._is_trusted = found.fault is None
        self._lowest = found.values[0]
        # With very few products, all of them should go to λmin.
        self._start = found.vectors[0]
        if effort is not Effort.FOLLOWING:
            self._start = self._start + found.vectors[1]
        return found

    def _request(self, effort: Effort, probes: int, dimension: int) -> Request:
        request = _ACCURATE if effort is Effort.ACCURATE else _LIGHT
        if effort is Effort.FOLLOWING and self._is_trusted:
            budget = dimension + 2 if dimension <= _ALWAYS_EXACT else int(self._credit)
            budget = max(_FEWEST, min(budget, _FOLLOWING.max_products))
            request = replace(_FOLLOWING, max_products=budget)
        for_probes = QUADRATURE_STEPS * probes
        return replace(
            request,
            max_products=max(request.max_products, for_probes) + for_probes,
            probes=probes,
            seed=self._points,
            checks=not self._is_trusted,
        )


def _obstacle(point: Point) -> str | None:
    if not point.tangent.dimension:
        return "No parameter can move, so the Hessian has no eigenvalues."
    if not (math.isfinite(point.loss) and point.is_finite):
        return "The closure's loss or its gradient is not finite. Check its data, or lower lr."
    if not any(point.used):
        return "The closure's loss depends on none of the optimizer's parameters."
    return None


def _as_reading(found: Estimate, effort: Effort) -> Reading:
    if found.fault:
        return Reading({}, found.fault)
    residual = max(found.residuals)
    if effort is not Effort.FOLLOWING and residual > _PLOTTABLE * found.norm + found.rounding:
        gap = "Lanczos did not converge within its budget. Give lambda_min_every a number for more."
        return Reading({}, gap if effort is Effort.LIGHT else "Lanczos did not converge.")
    lowest, highest = found.values
    scalars = {"lambda_min": lowest, "lambda_max": highest, "lambda_residual": residual}
    if found.density:
        scalars["hessian_trace"] = found.density.trace
    return Reading(scalars, density=found.density)
