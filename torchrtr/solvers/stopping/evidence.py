"""The evidence about a point that may be a solution. Each piece is gathered when first needed."""

import math
from functools import cached_property

import torch

from ..._random import private_generator
from ...linalg.norms import norm
from ...linalg.operator import SmallestEigenvalue
from ...manifolds.smooth import real_product
from ...objective.noise import (
    VANISHED,
    Survey,
    rounding_noise,
    rounding_step,
    survey,
)
from ...objective.objective import FINITE_DIFFERENCE
from ..iterate import Iterate, Lead, Solver, Tolerances
from ..models.model import CheckedModel, Newton, Softest
from .probes import WIDEST_RANGE, backtrack, explore, is_clearly_lower

# A point within this many roundings of a minimizer counts as one. At a degenerate minimum, such as
# that of x⁴, no step gets closer.
NEAREST = 16
# An entry that the Newton step changes by this share is not near its own optimum.
_FAR = 0.01
# Random roundings to average over. A single one could miss the stiff directions.
_ROUNDING_SAMPLES = 2
# The factor by which rounding may have inflated the curvature of an unresolved direction.
_MISJUDGED = 16
# An effect is beyond doubt at this many times the noise.
_BEYOND_DOUBT = 100


class Examination:
    """What the stopping rule asks about one iterate.

    Args:
        uses_model: whether the Hessian may be used at all.
    """

    def __init__(
        self, iterate: Iterate, solver: Solver, tolerances: Tolerances, *, uses_model: bool
    ) -> None:
        self.iterate, self.point, self._state = iterate, iterate.point, solver.state
        self._uses_model, self._tolerances = uses_model, tolerances
        self._max_products = 0 if tolerances.eps_h == math.inf else tolerances.max_lanczos
        self._longest = solver.longest_step(self.point)
        self._drop = solver.state.drop_to(self.point.loss)
        # New random vectors at each iteration: the point must not depend on those in use.
        self._seeds = tolerances.seed, solver.state.iteration
        self._generator = private_generator(self.point.space.device, "examination", *self._seeds)

    @property
    def has_doubts(self) -> bool:
        """Whether the Hessian gives a reason to look at the cost again."""
        differences = self._uses_model and self.point.objective.hessian_source == FINITE_DIFFERENCE
        return self.is_unreconciled or differences

    @property
    def is_unreconciled(self) -> bool:
        return self._uses_model and not self._checked.is_reconciled

    @property
    def survey(self) -> Survey:
        iterate = self.iterate
        iterate.survey = iterate.survey or self._survey()
        return iterate.survey

    def _survey(self) -> Survey:
        """Measure the noise along a random u with |⟨u, Hu⟩| near the cost's rounding error."""
        point, judge = self.point, self.iterate.judge
        if judge.survey and judge.is_contradicted:
            return judge.survey
        floor, position = rounding_noise(point), point.position
        if self._uses_model:
            # The scaling gives a variable without curvature a huge step, which would mask the
            # others.
            limit = point.epsilon**0.5 * position.clamp_min(1)
            step = (math.sqrt(floor) * self._checked.model.sample()).clamp(-limit, limit)
        else:
            step = position.masked_fill(position == 0, 1) * point.epsilon
            step = step * point.space.noise(self._generator)
        step = point.tangent.project(step)
        slope = abs(point.gradient.double().dot(step.double()).item())
        found = survey(point, step, floor / max(slope, floor))
        judge.noise = max(judge.noise, found.noise)
        return found

    @property
    def lacks_a_slope(self) -> bool:
        harmless = _BEYOND_DOUBT * self.survey.noise + self.point.epsilon**2 * self._drop
        return self.survey.hidden_decrease > harmless

    @cached_property
    def newton(self) -> Newton:
        if self.point.grad_norm == 0:
            return Newton(self.point.gradient, 0.0)
        return self._checked.model.newton(self.survey.noise)

    @cached_property
    def noise(self) -> float:
        """A decrease of no more than this does not count."""
        noise, vanished = self.survey.noise, VANISHED * VANISHED * self._drop
        if noise < vanished and abs(self.point.loss) < vanished and self._is_short(VANISHED):
            return vanished
        return noise

    @cached_property
    def rounding_cost(self) -> float:
        """|⟨δ, Hδ⟩|/2 for a δ of `NEAREST` roundings: the rise from storing a minimizer."""
        steps = [
            NEAREST * rounding_step(self.point, self._generator) for _ in range(_ROUNDING_SAMPLES)
        ]
        hessian = self._checked.model.hessian
        return max(abs(step.double().dot(hessian(step).double()).item()) for step in steps) / 2

    @cached_property
    def clearance_cost(self) -> float:
        """2 ‖∇f‖ ‖c‖, for the gap c that a retraction keeps to the boundary."""
        point, total = self.point, 0.0
        for k, (x, gradient) in enumerate(zip(point.values, point.euclidean_gradient, strict=True)):
            clearance = point.space.geometries[k].manifold.clearance(x)
            if clearance is None or not clearance.any():
                continue
            vectors = [clearance if y is x else torch.zeros_like(y) for y in point.values]
            bend = real_product(clearance, self.iterate.hessian.euclidean(vectors)[k]).sum().item()
            rise = (clearance.norm() * gradient.norm()).item()
            # Not for a concave cost such as log x, which gains more than its slope predicts.
            total += 2 * rise if bend > -_FAR * rise else 0.0
        return total

    @cached_property
    def could_polish(self) -> bool:
        """Whether the Newton step gains more than the noise of the cost without its constant."""
        decrement, epsilon = self.newton.decrement, self.point.epsilon
        is_gain = decrement > epsilon * self._drop and decrement > self._own_noise
        return is_gain and not self._is_short(epsilon)

    @property
    def is_blind_to_newton(self) -> bool:
        """Whether the whole Newton step changes no bit of the cost."""
        newton, point = self.newton, self.point
        if not (newton.is_complete and norm(newton.step) <= self._longest):
            return False
        trial = point.retract(newton.step, second_order=False)
        return trial is not None and trial.loss == point.loss

    def lowest(self, eps_h: float) -> SmallestEigenvalue:
        """λmin, as far as needed to compare it with an explicit tolerance."""
        tolerance = max(1e-6, 100 * self.point.epsilon)
        lowest = self._checked.confirmed(
            lambda model: model.lowest(tolerance, self._max_products, -eps_h),
            lambda found: found.vector,
        )
        is_established = lowest.lower_bound >= -eps_h
        self._report(lowest.value, eps_h, lowest.failure_probability if is_established else None)
        return lowest

    def softest(self, least_eps_h: float, least_margin: float = 0.0) -> Softest:
        softest = self._checked.confirmed(
            lambda model: model.softest(self._max_products, least_eps_h, least_margin),
            lambda found: found.direction(),
        )
        self._report(softest.lambda_min, softest.eps_h, softest.failure_probability)
        return softest

    def matters(self, softest: Softest) -> bool:
        """Whether |λ| ℓ² is well above the noise, for the point's size ℓ along the direction."""
        length = max(1.0, self.point.extent(softest.direction()))
        own_noise = max(self._own_noise, self.point.epsilon * max(self._drop, self.noise))
        # A cost that has rounded to zero shows no noise, but its terms still have theirs.
        noise = min(self.noise, own_noise) if self.point.loss else own_noise
        return -softest.curvature * length * length > _BEYOND_DOUBT * noise

    def lead_off_a_ridge(self) -> Lead | None:
        lowest = self.survey.lowest
        if lowest is None or not is_clearly_lower(self.point, lowest, self.survey.noise):
            return None
        return Lead(
            point=lowest.with_second_order() if self.point.second_order else lowest,
            length=norm(self.point.displacement(lowest)),
        )

    def lead_by_newton(self) -> Lead | None:
        lead = backtrack(self._checked.model, self.point, self.newton, self.noise, self._longest)
        return lead or self._lead_where_unresolved()

    def lead_across_a_plateau(self) -> Lead | None:
        """Search beyond the Newton step, in the entries that it changes by over 1% for no gain.

        The model is blind on a plateau: on the tail of a bell curve, or for a probability that
        should grow from near 0.
        """
        point, step = self.point, self.newton.step
        bounded = point.space.entries_of(
            [g.capabilities.has_boundary for g in point.space.geometries]
        )
        far = step.abs() > _FAR * torch.where(bounded, point.position, point.position.clamp_min(1))
        for part, reach in ((far & bounded, math.inf), (far & ~bounded, _MISJUDGED**2)):
            direction = point.tangent.project(step * part)
            if 0 < (length := norm(direction)) < math.inf:
                longest = min(length * min(reach, WIDEST_RANGE), self._longest)
                if lead := explore(point, direction / length, length, longest, self.noise):
                    return lead
        return None

    def _lead_where_unresolved(self) -> Lead | None:
        point = self.point
        for step in self.newton.unresolved:
            if not 0 < (length := norm(step)) < math.inf:
                continue
            slope = abs(point.gradient.dot(step / length).item())
            longest = min(_MISJUDGED * length, self._longest)
            if slope * length > self.noise and (
                lead := explore(point, step / length, self.noise / slope, longest, self.noise)
            ):
                return lead
        return None

    def lead_by_curvature(self, softest: Softest, *, beyond_newton: bool) -> Lead | None:
        """With `beyond_newton`, only a larger decrease than the gradient offers counts."""
        unit, least = softest.direction(), self._least_decrease(beyond_newton)
        shortest = 2 * math.sqrt(least) / math.sqrt(-softest.curvature)
        longest = min(max(4 * self.point.size, 64 * shortest), self._longest)
        if lead := explore(self.point, unit, min(shortest, longest), longest, least, greedy=False):
            return Lead(unit, softest.curvature, lead.point, lead.length)
        return None

    def lead_by_flatness(self, softest: Softest, *, beyond_newton: bool) -> Lead | None:
        """Search along a flat direction and a random one, for descent as in x³ at 0."""
        point = self.point
        directions = [] if softest.flat is None else [softest.flat]
        if not beyond_newton:
            directions.append(self._checked.model.sample())
        for direction in directions:
            length, least = norm(direction), self._least_decrease(beyond_newton)
            shortest = min(length * math.sqrt(least), point.epsilon**0.5 * point.size)
            longest = max(4 * point.size, length * math.sqrt(max(abs(point.loss), self._drop)))
            if lead := explore(
                point, direction / length, shortest, min(longest, self._longest), least
            ):
                return lead
        return None

    @cached_property
    def _checked(self) -> CheckedModel:
        if self.iterate.model is None:
            hessian, budget = self.iterate.hessian, self._max_products
            self.iterate.model = CheckedModel(
                hessian, *self._seeds, max_products=budget, exact=self._tolerances.has_a_default
            )
        return self.iterate.model

    @property
    def _own_noise(self) -> float:
        """ε · Σ Hᵢᵢ xᵢ²: the noise that xᵀHx would have, whatever constant the cost adds."""
        return self.rounding_cost / self.point.epsilon / (NEAREST * NEAREST)

    def _is_short(self, share: float) -> bool:
        """Whether the Newton step moves no entry by more than this share of its largest value."""
        point, largest = self.point, self._state.largest_entries
        if largest is None or largest.shape != point.flat_values.shape:
            return False
        change = point.space.flatten(point.tangent.vectors(self.newton.step)).abs()
        return bool((change <= share * largest + point.epsilon * point.flat_values.abs()).all())

    def _least_decrease(self, beyond_newton: bool) -> float:
        return self.noise + (4 * self.newton.decrement if beyond_newton else 0.0)

    def _report(self, lambda_min: float, eps_h: float, failure_probability: float | None) -> None:
        iterate = self.iterate
        iterate.lambda_min, iterate.eps_h = lambda_min, eps_h
        iterate.failure_probability = failure_probability
