"""The Riemannian trust-region method with second-order steps (paper, Algorithm 3)."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..._support.elementwise import Real, lesser, where
from ...linalg.truncated_cg import SHRINK, Path
from ...objective import Point
from ...objective.point import Improver
from ..iterate import STEP_TOO_SMALL, Eigenstep, Iterate, Probe, Stall
from ..result import StepDetails
from ..state import TrustRegionState
from .second_order import GOOD_GAIN, ModelSolver, Plan, Preconditioner
from .solver import Move


def next_radius(radius: Real, rho: Real, on_boundary: bool | Tensor, max_radius: float) -> Real:
    """Algorithm 3's rule for Δ."""
    kept = where((rho > GOOD_GAIN) & on_boundary, lesser(2 * radius, max_radius), radius)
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


class TrustRegion(ModelSolver[Path]):
    """Algorithm 3's steps. Its tests of ‖grad‖ and λmin are the stopping rule's."""

    state: TrustRegionState

    def __init__(
        self,
        state: TrustRegionState,
        options: TrustRegionOptions,
        *,
        budget: InnerBudget,
        may_scale: bool = False,
        preconditioner: Preconditioner | None = None,
        improve: Improver | None = None,
    ) -> None:
        super().__init__(may_scale=may_scale, preconditioner=preconditioner, improve=improve)
        self.state, self._options, self._budget = state, options, budget

    def step(self, iterate: Iterate) -> Move | Stall:
        counts = iterate.point.objective.counts
        before = counts.hessian
        plan = self._plan_for(iterate, lambda: self._path(iterate))
        self._note_products(products := counts.hessian - before)
        return self._attempt(plan, self._options.subproblem, products)

    def follow(self, iterate: Iterate, eigenstep: Eigenstep) -> Move | Stall:
        """Lemma 11. Once the radius is below a step that is known to work, that is taken."""
        probe = eigenstep.probe
        if probe and self._radius(iterate.point) < probe.length:
            return self.jump(iterate, probe)
        plan = self._plan_for(iterate, lambda: self._ray(iterate.point, eigenstep))
        outcome = self._attempt(plan, "eigenstep", 0)
        return self.jump(iterate, probe) if probe and isinstance(outcome, Stall) else outcome

    def jump(self, iterate: Iterate, probe: Probe) -> Move:
        self.state.radius = max(self._radius(iterate.point), probe.length)
        return super().jump(iterate, probe)

    def restart(self) -> None:
        self.state.radius = None

    def longest_step(self, point: Point) -> float:
        # The theorems ask only that Δ̄ be finite.
        return min(self._options.max_radius or point.largest_length, point.step_limit)

    def _attempt(self, plan: Plan[Path], kind: str, products: int) -> Move | Stall:
        point = plan.iterate.point
        step = plan.steps.step(radius := self._radius(point))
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

    def _path(self, iterate: Iterate) -> Path:
        point, is_cauchy = iterate.point, self._options.subproblem == "cauchy"
        max_products = 1 if is_cauchy else self._budget.limit(point.tangent.dimension)
        model, subproblem = self._subproblem(iterate, max_products)
        path = model.path(self._radius(point), subproblem)
        # In exact arithmetic half of the default budget would do.
        self.state.scaled = self.is_scaled or (self.may_scale and not path.complete)
        return path

    def _radius(self, point: Point) -> float:
        radius = self.state.radius or self._options.radius or point.size / 2
        return min(float(radius), self.longest_step(point))
