"""What trust regions and cubic regularization share: subproblems, their scaling, and trials."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..._support.elementwise import Real, greater, lesser, where
from ...linalg import Operator
from ...linalg.norms import norm
from ...linalg.truncated_cg import ModelPath, ModelStep
from ...objective import Point
from ...objective.point import Improver
from ..iterate import Eigenstep, Iterate
from ..models.choice import (
    PLAIN,
    Allowed,
    choose_model,
    for_a_step,
    has_mixed_units,
    structured_model,
)
from ..models.model import Model, Subproblem
from ..state import ModelState
from . import sampling
from .judge import Gain
from .solver import Solver

Steps = TypeVar("Steps")
Preconditioner = Callable[[Point], Operator]

# A subproblem that takes this many products repays a look at the scaling, which takes six.
_COSTLY = 200
# A step aims at this share of eps_g, since the model's gradient is not quite the next one.
_SHARE_OF_EPS_G = 0.8
# Once a step gains less than this share of the cost, the residuals will not vanish, and so
# Gauss-Newton steps would converge only linearly.
_NEAR = 0.01
# A step that gains this share of its promise lets the radius grow, and needs no correction.
GOOD_GAIN = 3 / 4
# Each correction is at most half the last one, so further ones would change little.
_MOST_CORRECTIONS = 3


def small_enough(eps_g: Real, euclidean_grad_norm: Real, epsilon: float) -> Real:
    """max(0.8 eps_g, ε ‖∇f‖): a smaller gradient is not needed, or is only rounding error."""
    return greater(_SHARE_OF_EPS_G * eps_g, epsilon * euclidean_grad_norm)


def inner_tolerance(grad_norm: Real, largest_grad_norm: Real, enough: Real, epsilon: float) -> Real:
    """The forcing term of the inexact Newton step: min(1/4, √(‖g‖ / the largest ‖g‖ so far)).

    That gives superlinear convergence. It never asks for a gradient below `enough`, or for more
    than rounding allows.
    """
    enough, forcing = enough / grad_norm, lesser((grad_norm / largest_grad_norm) ** 0.5, 0.25)
    # Close to the goal, a few more products are cheaper than starting another solve.
    return lesser(greater(where(forcing < 30 * enough, enough, forcing), 10 * epsilon), 0.5)


@dataclass
class Plan(Generic[Steps]):
    """One solved subproblem, for use after a rejection.

    Attributes:
        last_step: its length, its promise and what it gained.
    """

    iterate: Iterate
    eigenstep: Eigenstep | None
    steps: Steps
    last_step: tuple[float, float, Gain] | None = None


class ModelSolver(Solver, Generic[Steps]):
    """A method that minimizes a second-order model.

    Args:
        may_scale: whether an ill-conditioned problem may be scaled by its own Hessian.
        preconditioner: gives a stand-in for the inverse Hessian at a point.
        improve: is applied to each trial point, before it is judged.
    """

    second_order = True
    patience = 8
    state: ModelState

    def __init__(
        self,
        *,
        may_scale: bool,
        preconditioner: Preconditioner | None = None,
        improve: Improver | None = None,
    ) -> None:
        self.may_scale, self._preconditioner, self._improve = may_scale, preconditioner, improve
        self._plan: Plan[Steps] | None = None

    @property
    def is_scaled(self) -> bool:
        return self.may_scale and self.state.scaled

    def scale(self) -> None:
        self.state.scaled, self._plan = True, None

    def begin_batch(self, point: Point) -> None:
        share = sampling.look_back(self.state, point)
        # Whoever has chosen how subproblems are solved has turned off both automatic choices.
        self.is_noisy = self.may_scale and share > sampling.NOISY_ABOVE
        self.may_scale = self.may_scale and not self.is_noisy

    def end_batch(self, start: Point, end: Point) -> None:
        sampling.note_step(self.state, start, end)

    def _plan_for(self, iterate: Iterate, solve: Callable[[], Steps]) -> Plan[Steps]:
        plan = self._plan
        if plan is None or plan.iterate is not iterate or plan.eigenstep is not iterate.eigenstep:
            plan = self._plan = Plan(iterate, iterate.eigenstep, solve())
        return plan

    def _subproblem(self, iterate: Iterate, max_products: int) -> tuple[Model, Subproblem]:
        """A model from the stopping rule is solved down to the noise, which it was built for."""
        point, state, noise = iterate.point, self.state, iterate.judge.measured_noise
        # A sum's own model is better still, since it can correct its steps.
        if iterate.model and not structured_model(point, iterate.hessian, self._allowed(point)):
            return iterate.model.model, Subproblem(0.0, max_products, noise)
        if self.may_scale and not state.scaled and state.iteration >= state.next_scaling_check:
            state.next_scaling_check = 2 * state.iteration
            state.scaled = has_mixed_units(iterate.step_hessian, state.iteration)
        model = choose_model(
            point,
            iterate.step_hessian,
            self._allowed(point),
            state.iteration,
            preconditioner=self._preconditioner(point) if self._preconditioner else None,
            line=sampling.line(state) if self.is_noisy else None,
        )
        state.largest_grad_norm = max(state.largest_grad_norm, point.grad_norm)
        enough = small_enough(iterate.eps_g, point.euclidean_grad_norm, point.epsilon)
        tolerance = inner_tolerance(point.grad_norm, state.largest_grad_norm, enough, point.epsilon)
        return model, Subproblem(tolerance, max_products, noise)

    def _allowed(self, point: Point) -> Allowed:
        if not self.may_scale:
            return PLAIN
        decrease = self.state.last_decrease
        return for_a_step(
            is_scaled=self.is_scaled,
            most_products=self.state.most_products,
            is_far=decrease is None or decrease > _NEAR * abs(point.loss),
        )

    def _note_products(self, products: int) -> None:
        self.state.most_products = max(self.state.most_products, products)
        if products > _COSTLY:
            self.state.next_scaling_check = min(self.state.next_scaling_check, self.state.iteration)

    @staticmethod
    def _ray(point: Point, eigenstep: Eigenstep) -> ModelPath:
        """The model along negative curvature, with the sign that does not climb."""
        slope = point.gradient.dot(eigenstep.direction).item()
        return ModelPath.ray(eigenstep.direction, slope, eigenstep.curvature)

    @staticmethod
    def _is_futile(iterate: Iterate, step: ModelStep) -> bool:
        return iterate.judge.is_hopeless(step.decrease) or iterate.point.is_negligible(
            step.vector, step.length
        )

    def _try(
        self, plan: Plan[Steps], step: ModelStep, accept_above: float
    ) -> tuple[Point | None, Gain]:
        """The new point if the step is accepted, and what it gained."""
        if plan.last_step and plan.last_step[:2] == (step.length, step.decrease):
            return None, plan.last_step[2]  # A smaller region still holds the same step.
        iterate = plan.iterate
        trial = self._trial(iterate, step)
        enough = math.nextafter(accept_above, math.inf)
        gain = iterate.judge.gain(
            trial,
            step.vector,
            step.decrease,
            enough=enough,
            linear=False,
            is_last_use=self.is_noisy,
        )
        is_clear_gain = gain.above_noise and gain.ratio > 1 / 2
        self.state.was_held_back = self.state.scaled and step.on_boundary and is_clear_gain
        plan.last_step = step.length, step.decrease, gain
        if gain.ratio > accept_above:
            self._plan = None  # It holds the old point's graph.
            self.state.last_decrease = step.decrease
            return trial, gain
        return None, gain

    def _trial(self, iterate: Iterate, step: ModelStep) -> Point | None:
        """The step's end. If that gains too little, second-order corrections try to do better.

        They take it back to the floor of a curved valley, at one cost each and no derivative.
        """
        point, tried, change = iterate.point, step.vector, step.length
        trial = point.retract(tried, improve=self._improve)
        if not (trial and step.correct):
            return trial
        for _ in range(_MOST_CORRECTIONS):
            if not iterate.judge.exceeds_noise(GOOD_GAIN * step.decrease - point.loss + trial.loss):
                break
            vector = step.correct(tried, [each.residuals for each in trial.sums])
            longest, change = change / 2, norm(vector - tried)
            if not (0 < change <= longest and norm(vector) <= self.longest_step(point)):
                break
            corrected = point.retract(vector, improve=self._improve)
            if not (corrected and corrected.loss < trial.loss):
                break
            trial, tried = corrected, vector
        return trial
