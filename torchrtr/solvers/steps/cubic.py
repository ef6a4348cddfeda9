"""Adaptive regularization with cubics, which the paper's conclusion proposes for manifolds."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

from ...linalg.truncated_cg import ModelStep
from ..iterate import STEP_TOO_SMALL, Eigenstep, Iterate, Stall
from ..result import StepDetails
from ..state import CubicState
from .second_order import ModelSolver, Plan
from .solver import Move

Steps = Callable[[float], ModelStep]
"""Gives the step for a weight σ."""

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


class Cubic(ModelSolver[Steps]):
    """Minimizes the quadratic model plus σ‖η‖³/3."""

    state: CubicState

    def __init__(self, state: CubicState, options: CubicOptions) -> None:
        super().__init__(may_scale=options.max_inner >= DEFAULT_MAX_INNER)
        self.state, self._options = state, options

    def step(self, iterate: Iterate) -> Move | Stall:
        point, counts = iterate.point, iterate.point.objective.counts
        length = min(point.size / 4, point.step_limit)
        sigma = self.state.sigma or self._options.sigma or point.grad_norm / length / length
        sigma = max(float(sigma), _LEAST_SIGMA)

        def solve() -> Steps:
            model, subproblem = self._subproblem(iterate, self._options.max_inner)
            return model.cubic_steps(sigma, subproblem)

        before = counts.hessian
        plan = self._plan_for(iterate, solve)
        while (step := plan.steps(sigma)).length > point.step_limit:
            sigma *= _TIGHTEN
        self._note_products(products := counts.hessian - before)
        return self._attempt(plan, step, sigma, "cubic", products)

    def follow(self, iterate: Iterate, eigenstep: Eigenstep) -> Move | Stall:
        """Along negative curvature, as far as the model without its gradient falls."""
        point, (_, curvature, probe) = iterate.point, eigenstep
        # Fast convergence to a saddle leaves σ so small that a step would be huge.
        longest = min(max(point.size / 4, probe.length if probe else 0.0), point.step_limit)
        sigma = max(self.state.sigma or self._options.sigma or 0.0, -curvature / longest)
        if probe and -curvature / sigma < probe.length:
            self.state.sigma = -curvature / probe.length
            return self.jump(iterate, probe)
        ray = self._ray(point, eigenstep)
        plan = self._plan_for(iterate, lambda: lambda s: ray.step(-curvature / s).penalized(s))
        outcome = self._attempt(plan, plan.steps(sigma), sigma, "eigenstep", 0)
        return self.jump(iterate, probe) if probe and isinstance(outcome, Stall) else outcome

    def restart(self) -> None:
        self.state.sigma = None

    def _attempt(
        self, plan: Plan[Steps], step: ModelStep, sigma: float, kind: str, products: int
    ) -> Move | Stall:
        if sigma == math.inf or self._is_futile(plan.iterate, step):
            return STEP_TOO_SMALL
        accepted, gain = self._try(plan, step, _ACCEPT_ABOVE)
        # On a line, a step that σ did not shorten is no reason to relax it further.
        is_idle = self.is_noisy and accepted is not None and not step.on_boundary
        if not is_idle:
            sigma_next = next_sigma(sigma, gain.ratio, step.length, step.decrease)
            self.state.sigma = min(sigma_next, 1 / _LEAST_SIGMA)
        details = StepDetails(
            kind=kind,
            accepted=accepted is not None,
            step_norm=step.length,
            sigma=sigma,
            rho=gain.ratio,
            inner_iterations=products,
        )
        return Move(accepted, gain.above_noise, details)
