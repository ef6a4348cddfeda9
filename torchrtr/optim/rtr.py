"""The Riemannian trust-region method with second-order steps (paper, Algorithm 3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._options import check_callable, check_choice, check_integer, check_number
from ..linalg import Operator
from ..linalg.truncated_cg import SHRINK, ModelPath, truncated_cg
from ..objective import Derivatives, Point
from ..objective.data_parallel import DataParallel
from ..solvers.iterate import STEP_TOO_SMALL, Iterate, Move
from .base import Group
from .second_order import SecondOrderOptimizer

# The theorems ask only that Δ̄ be finite; a small one would hold back a long journey.
_DEFAULT_MAX_RADIUS = 1e12


@dataclass
class _Plan:
    """The model's paths from one point, for use after a rejection."""

    kind: str
    paths: list[ModelPath]
    unreported_products: int


class RTR(SecondOrderOptimizer):
    """Riemannian trust regions: converges from any start, and does not stop at a saddle.

    Args:
        params: constrained and plain parameters, or groups of them.
        eps_g: ε_g, the largest gradient norm at a solution.
        eps_h: ε_H; at a solution λmin ≥ -eps_h. For both, None picks what the dtype and the
            cost's scale allow, and `math.inf` switches the test off.
        radius: Δ₀. Default: half the point's norm, or 0.5 if that is more.
        max_radius: Δ̄. Default: 1e12. The retractions' radius caps it.
        rho_prime: ρ′; a step is accepted if it yields more than this share of the model's promise.
        subproblem: "tcg" for truncated conjugate gradients, or "cauchy" for the Cauchy step.
        hessian: "autograd", "finite_difference", or `hessian(x, u)`, the Euclidean Hessian
            product. `x` and `u` are tensors, or lists of them if there are several parameters.
        preconditioner: `preconditioner(x, u)`, positive definite and near the inverse Hessian.
        gradient: `gradient(x)` gives the Euclidean gradient in place of autograd. Without a
            function for `hessian`, products then come from finite differences.
        max_inner: the most Hessian products in one subproblem. Default: twice the dimension.
        max_lanczos: the most Hessian products in one test of λmin.
        seed: for Lanczos' start vectors. The global generator is never used.
        process_group: minimize the mean of these ranks' costs.
        shard_weight: this rank's weight in that mean, such as its number of samples.

    >>> x = ManifoldParameter(torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64), Sphere())
    >>> result = RTR([x]).minimize(lambda: x**2 @ x.new_tensor([1.0, 2.0, 3.0]))  # From a saddle.
    >>> result.status, round(result.loss, 6), round(result.lambda_min, 6)
    ('second_order', 1.0, 2.0)
    """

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

    def _advance(self, iterate: Iterate) -> Move | None:
        """The body of Algorithm 3. `_judge` has made its tests of ‖grad‖ and λmin."""
        point = iterate.point
        plan = self._eigenstep(iterate) if iterate.lowest else self._first_order(iterate)
        radius = self._radius(point)
        step = max((path.step(radius) for path in plan.paths), key=lambda step: step.decrease)
        if point.is_negligible(step.vector, step.length) or not step.decrease > 0:
            iterate.stalls.append(STEP_TOO_SMALL)
            self._progress.pop("radius", None)  # Whatever comes next starts afresh.
            return None

        trial, rho, above_noise = self._try(iterate, step, self._options["rho_prime"])

        if rho < 1 / 4:
            self._progress["radius"] = radius / SHRINK
        elif rho > 3 / 4 and step.on_boundary:
            self._progress["radius"] = min(2 * radius, self._max_radius(point))
        else:
            self._progress["radius"] = radius

        accepted = rho > self._options["rho_prime"]
        products, plan.unreported_products = plan.unreported_products, 0
        details = {"kind": plan.kind, "accepted": accepted, "radius": radius, "rho": rho}
        details |= {"step_norm": step.length, "inner_iterations": products}
        return Move(trial if accepted else None, above_noise, details)

    def _first_order(self, iterate: Iterate) -> _Plan:
        """Truncated CG, whose first iterate is the Cauchy step."""
        if iterate.plan is None:
            point, kind = iterate.point, self._options["subproblem"]
            solve = partial(
                truncated_cg,
                iterate.model_hessian.unprojected,
                point.tangent.project,
                point.gradient,
                point.grad_norm,
                self._radius(point),
                tolerance=self._inner_tolerance(iterate),
            )
            limit = 1 if kind == "cauchy" else self._options["max_inner"]
            limit = limit or max(2 * point.tangent.dimension, 1)
            paths = [solve(max_products=limit, preconditioner=self._preconditioner_at(point))]
            if self._preconditioner:  # Its path misses the Cauchy step, which the theorem needs.
                paths.append(solve(max_products=1))
            iterate.plan = _Plan(kind, paths, sum(path.products for path in paths))
        return iterate.plan

    def _eigenstep(self, iterate: Iterate) -> _Plan:
        if iterate.plan is None or iterate.plan.kind != "eigenstep":
            if iterate.stalls:  # Rounding has worn the radius down.
                self._progress.pop("radius", None)
            iterate.plan = _Plan("eigenstep", [self._ray(iterate)], 0)
        return iterate.plan

    def _radius(self, point: Point) -> float:
        radius = self._progress.get("radius") or self._options["radius"] or point.size / 2
        return min(float(radius), self._max_radius(point))

    def _max_radius(self, point: Point) -> float:
        return min(float(self._options["max_radius"] or _DEFAULT_MAX_RADIUS), point.step_limit)

    def _preconditioner_at(self, point: Point) -> Operator | None:
        if (function := self._preconditioner) is None:
            return None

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
