"""Adaptive regularization with cubics, which the paper's conclusion proposes for manifolds."""

import math
import sys
from dataclasses import dataclass

from ...linalg.cubic import cubic_step
from ...linalg.lanczos import Lanczos
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...linalg.truncated_cg import ModelStep
from ..iterate import STEP_TOO_SMALL, Iterate, Lead, Move, Stall
from ..result import StepDetails
from ..state import CubicState
from .second_order import ModelSolver, Plan

DEFAULT_MAX_INNER = 1000

_ACCEPT_ABOVE, _RELAX_ABOVE = 0.1, 0.9
_TIGHTEN, _RELAX = 4.0, 0.2
# Keeps the subproblem's logarithms and quotients finite.
_LEAST_SIGMA = sys.float_info.min**0.9


def next_sigma(sigma: float, rho: float, length: float, promise: float) -> float:
    if rho > _ACCEPT_ABOVE:
        return max(_RELAX * sigma, _LEAST_SIGMA) if rho > _RELAX_ABOVE else sigma
    # At least so large that the penalty shortens this step.
    return max(_TIGHTEN * sigma, promise / length / length / length)


@dataclass(frozen=True, kw_only=True)
class CubicOptions:
    sigma: float | None = None
    max_inner: int = DEFAULT_MAX_INNER


class Cubic(ModelSolver):
    """Minimizes the quadratic model plus σ‖η‖³/3."""

    state: CubicState

    def __init__(self, state: CubicState, options: CubicOptions) -> None:
        super().__init__(may_scale=options.max_inner >= DEFAULT_MAX_INNER)
        self.state, self._options = state, options
        self._lanczos: Lanczos | None = None

    def step(self, iterate: Iterate) -> Move | Stall:
        point, counts = iterate.point, iterate.point.objective.counts
        before, last_plan, plan = counts.hessian, self._plan, self._plan_for(iterate)
        length = min(point.size / 4, point.step_limit)
        sigma = self.state.sigma or self._options.sigma or point.grad_norm / length / length
        sigma = max(float(sigma), _LEAST_SIGMA)
        if plan is not last_plan:
            self._lanczos = None
            if self._is_scaled(iterate):
                plan.paths = self._scaled_paths(iterate, self._reach(iterate, sigma))
        solve = self._along_paths if plan.paths else self._in_krylov_space
        while (step := solve(plan, sigma)).length > point.step_limit:
            sigma *= _TIGHTEN
        return self._attempt(plan, step, sigma, "cubic", counts.hessian - before)

    def follow(self, iterate: Iterate, lead: Lead) -> Move | Stall:
        """Along negative curvature, as far as the model without its gradient falls."""
        point = iterate.point
        if lead.direction is None:
            return super().follow(iterate, lead)
        # Fast convergence to a saddle leaves σ so small that a step would be huge.
        longest = min(max(point.size / 4, lead.length), point.step_limit)
        sigma = max(self.state.sigma or self._options.sigma or 0.0, -lead.curvature / longest)
        if (length := -lead.curvature / sigma) < lead.length:
            self.state.sigma = -lead.curvature / lead.length
            return super().follow(iterate, lead)
        step = _penalized(self._ray(point, lead).step(length), sigma)
        outcome = self._attempt(self._plan_for(iterate), step, sigma, "eigenstep", 0)
        return super().follow(iterate, lead) if isinstance(outcome, Stall) else outcome

    def restart(self) -> None:
        self.state.sigma = None

    def _attempt(
        self, plan: Plan, step: ModelStep, sigma: float, kind: str, products: int
    ) -> Move | Stall:
        if sigma == math.inf or self._is_futile(plan.iterate, step):
            return STEP_TOO_SMALL
        accepted, gain = self._try(plan, step, _ACCEPT_ABOVE)
        self.state.sigma = min(
            next_sigma(sigma, gain.ratio, step.length, step.decrease), 1 / _LEAST_SIGMA
        )
        details = StepDetails(
            kind=kind,
            accepted=accepted is not None,
            step_norm=step.length,
            sigma=sigma,
            rho=gain.ratio,
            inner_iterations=products,
        )
        return Move(accepted, gain.above_noise, details)

    def _in_krylov_space(self, plan: Plan, sigma: float) -> ModelStep:
        iterate = plan.iterate
        point, dimension = iterate.point, iterate.point.tangent.dimension
        small = dimension <= EXACT_UP_TO
        if self._lanczos is None:
            self._lanczos = Lanczos(
                iterate.step_hessian, point.tangent.project, point.gradient, orthogonal=small
            )
        limit = min(self._options.max_inner, max(dimension if small else 2 * dimension, 1))
        tolerance = self._inner_tolerance(iterate)
        step = cubic_step(
            self._lanczos, point.grad_norm, sigma, tolerance=tolerance, max_products=limit
        )
        self._note_products(len(self._lanczos))
        return step

    def _along_paths(self, plan: Plan, sigma: float) -> ModelStep:
        """The longest step whose penalty takes back at most a third of its decrease."""
        step = plan.step(self._reach(plan.iterate, sigma))
        while sigma * step.length * step.length * step.length > step.decrease > 0:
            step = plan.step(step.length / 2)
        return _penalized(step, sigma)

    @staticmethod
    def _reach(iterate: Iterate, sigma: float) -> float:
        """Beyond this length the penalty outweighs the slope."""
        reach = 2 * math.sqrt(iterate.point.grad_norm) / math.sqrt(sigma)
        return min(reach, iterate.point.step_limit, 1 / iterate.point.tiny**0.45)


def _penalized(step: ModelStep, sigma: float) -> ModelStep:
    penalty = sigma * step.length * step.length * step.length / 3
    return ModelStep(step.vector, step.length, step.decrease - penalty, step.on_boundary)
