"""What is known of a candidate. Each piece is measured when it is first needed, and once."""

import copy
import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ..._support.random import private_generator
from ...linalg.operator import SmallestEigenvalue
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...manifolds._formulas.smooth import real_product
from ...objective.hessian import Hessian
from ...objective.noise import (
    ROUNDINGS,
    VANISHED,
    Glance,
    Survey,
    glance,
    rounding_noise,
    rounding_step,
    survey,
)
from ...objective.objective import FINITE_DIFFERENCE
from ..iterate import Iterate
from ..models.checked import Checked, checked_model, holds_along
from ..models.choice import for_a_verdict
from ..models.model import Model, Newton, Softest
from ..steps.solver import Solver
from .corners import firmly_held
from .thresholds import BEYOND_DOUBT, CLEARLY_NEGATIVE, FAR, Tolerances

# Random roundings to average over. A single one could miss the stiff directions.
_ROUNDING_SAMPLES = 2

_Eigenpair = TypeVar("_Eigenpair")


class Evidence:
    """Measurements at one iterate, which change neither it nor the method.

    Attributes:
        is_small: whether ‖grad‖ ≤ eps_g. If not, the method has stalled or a probe has led here.
        descent: how far the cost has come down.
        longest: the longest step that may be tried.
        known_survey: None until one is needed.
    """

    def __init__(
        self,
        iterate: Iterate,
        solver: Solver,
        tolerances: Tolerances,
        eps_g: float,
        *,
        claims: bool,
    ) -> None:
        self.iterate, self.point, self.tolerances = iterate, iterate.point, tolerances
        self.is_small = self.point.grad_norm <= eps_g
        self.descent = solver.state.drop_to(self.point.loss)
        self.longest = solver.longest_step(self.point)
        self.known_survey = iterate.survey
        self._solver, self._claims = solver, claims
        self._checked = iterate.model
        # New random vectors at each iteration: the point must not depend on those in use.
        self._seeds = tolerances.seed, solver.state.iteration

    def on_face(self, held: Tensor) -> "Evidence":
        """With the curvature of another face of a `Box`. The cost's noise carries over."""
        if self.point.held is None or torch.equal(held, self.point.held):
            return self
        noise, twin = self.noise, copy.copy(self)
        twin.point, twin._hessian = self.point.on_face(held), self._hessian.on_face(held)
        twin.noise, twin._checked = noise, None
        return twin

    @property
    def firmly_held(self) -> Tensor:
        noise = self.noise + self.point.epsilon**2 * self.descent
        eps_g = self.tolerances.eps_g or 0.0
        return firmly_held(self._hessian, noise, eps_g if eps_g < math.inf else 0.0, *self._seeds)

    @cached_property
    def _hessian(self) -> Hessian:
        return self.iterate.hessian

    @property
    def checked(self) -> Checked:
        if self._checked is None:
            self._checked = self._new_model()
        return self._checked

    @property
    def model(self) -> Model:
        return self.checked.model

    @property
    def is_reconciled(self) -> bool:
        return not self._uses_model or self.checked.is_reconciled

    @cached_property
    def glance(self) -> Glance:
        """From the two points at which the Hessian was checked, so it takes no further ones."""
        secant = self.checked.secant if self._uses_model else None
        return glance(self.point, secant.ahead, secant.behind) if secant else Glance()

    @property
    def is_in_doubt(self) -> bool:
        """Whether a claim needs a `survey` of the cost."""
        if not (self._claims and self.point.tangent.dimension):
            return False
        if self.iterate.stall or not self.is_reconciled:
            return True
        if self.tolerances.has_a_default:
            return not self.glance.is_smooth
        return self._uses_model and self.point.objective.hessian_source == FINITE_DIFFERENCE

    @property
    def survey(self) -> Survey:
        self.known_survey = self.known_survey or self._survey()
        return self.known_survey

    def _survey(self) -> Survey:
        """Along a random u with |⟨u, Hu⟩| near the cost's rounding error."""
        point, judge = self.point, self.iterate.judge
        if judge.survey and judge.is_contradicted:
            return judge.survey
        floor, position = rounding_noise(point), point.position
        if self._uses_model:
            # The scaling gives a variable without curvature a huge step, which would mask the rest.
            limit = point.epsilon**0.5 * position.clamp_min(1)
            step = (math.sqrt(floor) * self.model.sample()).clamp(-limit, limit)
        else:
            step = position.masked_fill(position == 0, 1) * point.epsilon
            step = step * point.space.noise(self._generator)
        step = point.tangent.project(step)
        slope = abs(point.gradient.double().dot(step.double()).item())
        return survey(point, step, floor / max(slope, floor), judge.largest_noise)

    @property
    def lacks_a_slope(self) -> bool:
        harmless = BEYOND_DOUBT * self.survey.noise + self.point.epsilon**2 * self.descent
        return self.survey.hidden_decrease > harmless

    @property
    def newton(self) -> Newton:
        return self._newton_and_noise[0]

    @cached_property
    def noise(self) -> float:
        """ν: a decrease of no more than this does not count."""
        noise = self._newton_and_noise[1] if self.tolerances.eps_g is None else self._first_noise
        vanished = VANISHED * VANISHED * self.descent
        if noise < vanished and abs(self.point.loss) < vanished and self._is_short(VANISHED):
            return vanished
        return noise

    @property
    def is_settled(self) -> bool:
        return self._is_within(self.newton, self.noise)

    @property
    def has_run_out_of_range(self) -> bool:
        """Whether the cost still falls steeply where the square of it or of the point overflows.

        Searches fail there for want of numbers, so that they find nothing establishes nothing.
        """
        point, huge = self.point, self.point.tiny**-0.5
        if point.loss >= 0 or max(-point.loss, point.norm) < huge or point.clearances:
            return False
        slope = point.sensitivities[0]
        if slope <= FAR * max(-point.loss, self.descent):
            return False
        # A minimum near 0 of a cost with huge terms has a slope too, from rounding the point.
        return slope > BEYOND_DOUBT * self.rounding_cost / point.epsilon

    @property
    def slopes_show_a_gain(self) -> bool:
        """Whether the decrement exceeds the noise that the cost would have without its constant.

        That noise is ε times the descent, or ε · Σ Hᵢᵢ xᵢ², as for xᵀHx.
        """
        decrement, epsilon = self.newton.decrement, self.point.epsilon
        return (
            decrement > epsilon * self.descent
            and decrement > self.rounding_cost / epsilon / (ROUNDINGS * ROUNDINGS)
            and not self._is_short(epsilon)
        )

    @cached_property
    def rounding_cost(self) -> float:
        """|⟨δ, Hδ⟩|/2 for a δ of `ROUNDINGS` roundings: the rise from storing a minimizer."""
        steps = [
            ROUNDINGS * rounding_step(self.point, self._generator) for _ in range(_ROUNDING_SAMPLES)
        ]
        hessian = self.model.hessian
        return max(abs(step.double().dot(hessian(step).double()).item()) for step in steps) / 2

    @cached_property
    def _clearance_cost(self) -> float:
        """2 ‖∇f‖ ‖c‖, for the gap c that a retraction keeps to the boundary."""
        point, total = self.point, 0.0
        for k, clearance in point.clearances.items():
            x, gradient = point.values[k], point.euclidean_gradient[k]
            vectors = [clearance if y is x else torch.zeros_like(y) for y in point.values]
            bend = real_product(clearance, self.iterate.hessian.euclidean(vectors)[k]).sum().item()
            rise = (clearance.norm() * gradient.norm()).item()
            # Not for a concave cost such as log x, which gains more than its slope predicts.
            total += 2 * rise if bend > -FAR * rise else 0.0
        return total

    def lowest(self, eps_h: float) -> SmallestEigenvalue:
        """λmin, as far as needed to compare it with an explicit tolerance."""
        tolerance = max(1e-6, 100 * self.point.epsilon)
        return self._confirmed(lambda: self.model.lowest(tolerance, -eps_h), lambda e: e.vector)

    def softest(self, least_margin: float = 0.0) -> Softest:
        return self._confirmed(
            lambda: self.model.softest(self.trace_of_a_symmetry, least_margin),
            lambda found: found.direction(),
        )

    @property
    def has_clear_saddle(self) -> bool:
        """Whether some curvature is below rounding, and below -eps_h if that was given."""
        if eps_h := self.tolerances.eps_h:
            return self.lowest(eps_h).value < -eps_h
        return self.softest().scaled_value < -(self.point.epsilon**CLEARLY_NEGATIVE)

    def is_contradictory(self, softest: Softest) -> bool:
        """Whether it is finite differences that show a plain saddle, where the costs show none."""
        return (
            self.point.objective.hessian_source == FINITE_DIFFERENCE
            and softest.scaled_value < -(self.point.epsilon**CLEARLY_NEGATIVE)
            and softest.curvature < -2 * self.trace_of_a_symmetry
        )

    @property
    def trace_of_a_symmetry(self) -> float:
        """Along a symmetry of the cost, a gradient g leaves an eigenvalue of about ‖g‖/‖x‖."""
        return 0.0 if self.tolerances.eps_g == math.inf else self.point.grad_norm / self.point.size

    def _new_model(self) -> Checked:
        _, eps_h, max_products, _ = self.tolerances
        if eps_h is None and not self._claims:  # The next step looks again, from a new start.
            max_products = min(max_products, EXACT_UP_TO)
        allowed = for_a_verdict(
            0 if eps_h == math.inf else max_products,
            is_free_of_units=self.tolerances.has_a_default,
            most_products=self._solver.state.most_products,
        )
        return checked_model(self._hessian, allowed, *self._seeds)

    def _confirmed(
        self, find: Callable[[], _Eigenpair], vector: Callable[[_Eigenpair], Tensor]
    ) -> _Eigenpair:
        found = find()
        if holds_along(self.model, lambda: vector(found)):
            return found
        self._checked = self._new_model()
        return find()

    @property
    def _uses_model(self) -> bool:
        """A second-order method that is told to stop at a zero gradient needs no product."""
        eps_g, eps_h, *_ = self.tolerances
        is_exact = self.point.grad_norm == 0 and self._solver.second_order
        return eps_h != math.inf or (eps_g is None and not is_exact)

    @property
    def _first_noise(self) -> float:
        return self.survey.noise if self.is_in_doubt else self.iterate.judge.noise

    @cached_property
    def _newton_and_noise(self) -> tuple[Newton, float]:
        """The noise is measured only if the least that the dtype implies does not settle it."""
        noise = self._first_noise
        if self.point.grad_norm == 0:
            return Newton(self.point.gradient, 0.0), noise
        newton = self.model.newton(noise)
        may_be_noisier = self._claims and not self.glance.is_quiet
        if may_be_noisier and not self._is_within(newton, noise) and self.survey.noise > 2 * noise:
            return self.model.newton(self.survey.noise), self.survey.noise
        return newton, noise

    def _is_within(self, newton: Newton, noise: float) -> bool:
        """Whether the decrement is within the noise, plus |⟨g, δ⟩| + |⟨δ, Hδ⟩|/2 for rounding."""
        excess = newton.decrement - noise
        if not newton.is_complete or excess <= 0:
            return newton.is_complete
        first_order = ROUNDINGS * self.point.space.epsilon * self.point.sensitivities[0]
        return excess <= first_order + self.rounding_cost + self._clearance_cost

    def _is_short(self, share: float) -> bool:
        """Whether the Newton step moves no entry by more than this share of its largest value."""
        point, largest = self.point, self._solver.state.largest_entries
        if largest is None or largest.shape != point.flat_values.shape:
            return False
        change = point.space.flatten(point.tangent.vectors(self.newton.step)).abs()
        return bool((change <= share * largest + point.epsilon * point.flat_values.abs()).all())

    @cached_property
    def _generator(self) -> torch.Generator:
        return private_generator(self.point.space.device, "examination", *self._seeds)
