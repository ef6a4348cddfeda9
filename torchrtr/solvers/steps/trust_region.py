"""The Riemannian trust-region method with second-order steps (paper, Algorithm 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..._elementwise import Real, lesser, where
from ...linalg import Operator
from ...linalg.truncated_cg import SHRINK, Path, truncated_cg
from ...objective import Point
from ...objective.point import Improver
from ..iterate import STEP_TOO_SMALL, Iterate, Lead, Move, Stall
from ..result import StepDetails
from ..state import TrustRegionState
from .second_order import ModelSolver, Plan


def next_radius(radius: Real, rho: Real, on_boundary: bool | Tensor, max_radius: float) -> Real:
    """Algorithm 3's rule for Δ."""
    kept = where((rho > 3 / 4) & on_boundary, lesser(2 * radius, max_radius), radius)
    return where(rho < 1 / 4, radius / SHRINK, kept)


class InnerBudget(Protocol):
    """How many Hessian products a subproblem may take."""

    def limit(self, dimension: int) -> int: ...

    def learn(self, products: int, rho: float) -> None:
        """Told how a step turned out."""


@dataclass(frozen=True)
class FixedBudget:
    """None is twice the dimension."""

    max_inner: int | None = None

    def limit(self, dimension: int) -> int:
        return self.max_inner or max(2 * dimension, 1)

    def learn(self, products: int, rho: float) -> None:
        pass


@dataclass(frozen=True, kw_only=True)
class TrustRegionOptions:
    """Δ₀, Δ̄ and ρ′, and the subproblem's solver: "tcg" or "cauchy"."""

    radius: float | None = None
    max_radius: float | None = None
    rho_prime: float = 0.1
    subproblem: str = "tcg"


class TrustRegion(ModelSolver):
    """Algorithm 3's steps. Its tests of ‖grad‖ and λmin are the stopping rule's.

    Args:
        budget: for truncated CG.
        preconditioner: gives a stand-in for the inverse Hessian at a point. Without one, and with
            the default budget, an ill-conditioned problem is scaled by its own Hessian.
        improve: is applied to each trial point, before it is judged.
    """

    state: TrustRegionState

    def __init__(
        self,
        state: TrustRegionState,
        options: TrustRegionOptions,
        *,
        budget: InnerBudget,
        preconditioner: Callable[[Point], Operator] | None = None,
        improve: Improver | None = None,
    ) -> None:
        is_default = options.subproblem == "tcg" and budget == FixedBudget() and not preconditioner
        super().__init__(may_scale=is_default, improve=improve)
        self.state, self._options = state, options
        self._budget, self._preconditioner = budget, preconditioner

    def step(self, iterate: Iterate) -> Move | Stall:
        plan, counts = self._plan_for(iterate), iterate.point.objective.counts
        before = counts.hessian
        if not plan.paths:
            radius = self._radius(iterate.point)
            scaled = self._is_scaled(iterate)
            plan.paths = (self._scaled_paths if scaled else self._plain_paths)(iterate, radius)
        return self._attempt(plan, self._options.subproblem, counts.hessian - before)

    def follow(self, iterate: Iterate, lead: Lead) -> Move | Stall:
        """The eigenstep. Once the radius is below a step that is known to work, that is taken."""
        if lead.point and (lead.direction is None or self._radius(iterate.point) < lead.length):
            self.state.radius = max(self._radius(iterate.point), lead.length)
            return super().follow(iterate, lead)
        plan = self._plan_for(iterate)
        plan.paths = plan.paths or [self._ray(iterate.point, lead)]
        outcome = self._attempt(plan, "eigenstep", 0)
        return super().follow(iterate, lead) if isinstance(outcome, Stall) else outcome

    def restart(self) -> None:
        self.state.radius = None

    def longest_step(self, point: Point) -> float:
        # The theorems ask only that Δ̄ be finite. This one leaves the dtype room for its square.
        return min(self._options.max_radius or 1 / point.tiny**0.45, point.step_limit)

    def _attempt(self, plan: Plan, kind: str, products: int) -> Move | Stall:
        point = plan.iterate.point
        step = plan.step(radius := self._radius(point))
        if self._is_futile(plan.iterate, step):
            return STEP_TOO_SMALL
        accepted, gain = self._try(plan, step, self._options.rho_prime)
        self.state.radius = next_radius(
            radius, gain.ratio, step.on_boundary, self.longest_step(point)
        )
        self._budget.learn(products, gain.ratio)
        details = StepDetails(
            kind=kind,
            accepted=accepted is not None,
            step_norm=step.length,
            radius=radius,
            rho=gain.ratio,
            inner_iterations=products,
        )
        return Move(accepted, gain.above_noise, details)

    def _plain_paths(self, iterate: Iterate, radius: float) -> list[Path]:
        """Truncated CG, whose first iterate is the Cauchy step."""
        point, is_cauchy = iterate.point, self._options.subproblem == "cauchy"
        path = truncated_cg(
            iterate.step_hessian.rough,
            point.tangent.project,
            point.gradient,
            point.grad_norm,
            radius,
            tolerance=self._inner_tolerance(iterate),
            max_products=1 if is_cauchy else self._budget.limit(point.tangent.dimension),
            preconditioner=self._preconditioner(point) if self._preconditioner else None,
            first_image=None if self._preconditioner else iterate.first_image(),
        )
        self._note_products(path.products)
        # In exact arithmetic half of the default budget would do.
        self.state.scaled = self._may_scale and not path.complete
        # A preconditioned path misses the Cauchy step, which the theorem needs.
        return [path, self._cauchy_path(iterate, radius)] if self._preconditioner else [path]

    def _radius(self, point: Point) -> float:
        radius = self.state.radius or self._options.radius or point.size / 2
        return min(float(radius), self.longest_step(point))
