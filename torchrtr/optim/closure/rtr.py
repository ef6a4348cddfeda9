"""Riemannian trust regions as a torch optimizer."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._support.options import check_callable, check_choice, check_integer, check_number
from ...linalg import Operator
from ...objective import Derivatives, Point
from ...objective.data_parallel import DataParallel
from ...solvers.state import TrustRegionState
from ...solvers.steps.trust_region import FixedBudget, TrustRegion, TrustRegionOptions
from ..base import Group
from .second_order import SecondOrderOptimizer


class RTR(SecondOrderOptimizer):
    """Riemannian trust regions: converges from any start, and does not stop at a saddle.

    Args:
        params: constrained and plain parameters, or groups of them.
        eps_g: ε_g, the largest gradient norm at a solution.
        eps_h: ε_H; at a solution λmin ≥ -eps_h. For both, None goes on until no step
            lowers the cost by more than its noise, and `math.inf` switches the test off.
        radius: Δ₀. Default: half the point's norm, or 0.5 if that is more.
        max_radius: Δ̄. Default: as much as the dtype allows. The retractions' radius caps it.
        rho_prime: ρ′; a step is accepted if it yields more than this share of the model's promise.
        subproblem: "tcg" for truncated conjugate gradients, or "cauchy" for the Cauchy step.
        hessian: "autograd", "finite_difference", or `hessian(x, u)`, the Euclidean Hessian
            product. `x` and `u` are tensors, or lists of them if there are several parameters.
        preconditioner: `preconditioner(x, u)`, positive definite and near the inverse Hessian.
        gradient: `gradient(x)` gives the Euclidean gradient in place of autograd. Without a
            function for `hessian`, products then come from finite differences.
        max_inner: the most Hessian products in one subproblem. Default: twice the dimension.
            With this, a preconditioner or the Cauchy step, subproblems are never scaled for you.
        max_lanczos: the most Hessian products in one test of λmin.
        seed: for Lanczos' start vectors. The global generator is never used.
        process_group: minimize the mean of these ranks' costs.
        shard_weight: this rank's weight in that mean, such as its number of samples.

    >>> x = ManifoldParameter(torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64), Sphere())
    >>> result = RTR([x]).minimize(lambda: x**2 @ x.new_tensor([1.0, 2.0, 3.0]))  # From a saddle.
    >>> result.status, round(result.loss, 6), round(result.lambda_min, 6)
    ('second_order', 1.0, 2.0)
    """

    _state_type = TrustRegionState
    _solver_state: TrustRegionState

    def __init__(
        self,
        params: ParamsT,
        eps_g: float | None = None,
        eps_h: float | None = None,
        radius: float | None = None,
        max_radius: float | None = None,
        rho_prime: float = 0.1,
        subproblem: str = "tcg",
        hessian: str | Callable[..., Any] = "autograd",
        preconditioner: Callable[..., Any] | None = None,
        *,
        gradient: Callable[..., Any] | None = None,
        max_inner: int | None = None,
        max_lanczos: int = 20_000,
        seed: int = 0,
        process_group: Any = None,
        shard_weight: float = 1.0,
    ) -> None:
        check_callable("preconditioner", preconditioner)
        if preconditioner and subproblem == "cauchy":
            raise ValueError('The Cauchy step takes no preconditioner. Use subproblem="tcg".')
        self._preconditioner = preconditioner
        options = {
            "eps_g": eps_g,
            "eps_h": eps_h,
            "radius": radius,
            "max_radius": max_radius,
            "rho_prime": rho_prime,
            "subproblem": subproblem,
            "max_inner": max_inner,
            "max_lanczos": max_lanczos,
            "seed": seed,
        }
        derivatives, ranks = (
            Derivatives(gradient, hessian),
            DataParallel(process_group, shard_weight),
        )
        super().__init__(params, options, derivatives=derivatives, ranks=ranks)

    def _solver(self) -> TrustRegion:
        names = (field.name for field in dataclasses.fields(TrustRegionOptions))
        is_chosen = self._options["max_inner"] or self._options["subproblem"] == "cauchy"
        return TrustRegion(
            self._solver_state,
            TrustRegionOptions(**{name: self._options[name] for name in names}),
            budget=FixedBudget(self._options["max_inner"]),
            may_scale=not (is_chosen or self._preconditioner),
            preconditioner=self._preconditioner_at if self._preconditioner else None,
        )

    def _preconditioner_at(self, point: Point) -> Operator:
        function = self._preconditioner
        assert function is not None

        def apply(u: Tensor) -> Tensor:
            tangent = point.tangent
            image = point.objective.call_user(
                "preconditioner", function, point.values, tangent.vectors(u)
            )
            return tangent.project(tangent.coordinates(image))

        return apply

    def _functions(self) -> dict[str, Any]:
        return {**super()._functions(), "_preconditioner": self._preconditioner}

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("radius", group["radius"], optional=True)
        check_number("max_radius", group["max_radius"], ends="(]", optional=True)
        check_number("rho_prime", group["rho_prime"], 0, 1 / 4)
        check_choice("subproblem", group["subproblem"], ("tcg", "cauchy"))
        check_integer("max_inner", group["max_inner"], optional=True)
        if (group["radius"] or 0) > (group["max_radius"] or math.inf):
            raise ValueError(
                f"radius ({group['radius']}) must not exceed max_radius ({group['max_radius']})."
            )
