"""Adaptive regularization with cubics, which the paper's conclusion proposes for manifolds."""

from collections.abc import Callable
from typing import Any

from torch.optim.optimizer import ParamsT

from .._options import check_integer, check_number
from ..linalg.cubic import cubic_step
from ..linalg.lanczos import Lanczos
from ..linalg.smallest_eigenvalue import EXACT_UP_TO
from ..linalg.truncated_cg import ModelStep
from ..objective import Derivatives
from ..objective.data_parallel import DataParallel
from ..solvers.iterate import STEP_TOO_SMALL, Iterate, Move
from .base import Group
from .second_order import SecondOrderOptimizer

_ACCEPT_ABOVE, _RELAX_ABOVE = 0.1, 0.9
_TIGHTEN, _RELAX = 4.0, 0.2


class ARC(SecondOrderOptimizer):
    """Cubic regularization: a penalty σ‖η‖³/3 in place of a trust region. It stops as `RTR` does.

    Args:
        params: constrained and plain parameters, or groups of them.
        sigma: the first σ. Default: for a first step of about a quarter of the point's norm.
        max_inner: the most Hessian products in one subproblem.
        eps_g, eps_h, hessian, gradient, max_lanczos, seed: as in `RTR`.
        process_group, shard_weight: as in `RTR`.

    >>> x = ManifoldParameter(torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64), Sphere())
    >>> result = ARC([x]).minimize(lambda: x**2 @ x.new_tensor([1.0, 2.0, 3.0]))  # From a saddle.
    >>> result.status, round(result.loss, 6)
    ('second_order', 1.0)
    """

    def __init__(
        self,
        params: ParamsT,
        eps_g: float | None = None,
        eps_h: float | None = None,
        *,
        sigma: float | None = None,
        hessian: str | Callable[..., Any] = "autograd",
        gradient: Callable[..., Any] | None = None,
        max_inner: int = 1000,
        max_lanczos: int = 20_000,
        seed: int = 0,
        process_group: Any = None,
        shard_weight: float = 1.0,
    ) -> None:
        options = {"eps_g": eps_g, "eps_h": eps_h, "sigma": sigma, "max_inner": max_inner}
        options |= {"max_lanczos": max_lanczos, "seed": seed}
        derivatives, ranks = (
            Derivatives(gradient, hessian),
            DataParallel(process_group, shard_weight),
        )
        super().__init__(params, options, derivatives=derivatives, ranks=ranks)

    def _advance(self, iterate: Iterate) -> Move | None:
        point, counts = iterate.point, iterate.point.objective.counts
        solve = self._eigenstep if iterate.lowest else self._cubic_step
        sigma, products = self._sigma(iterate), counts.hessian
        while (step := solve(iterate, sigma)).length > point.step_limit:
            sigma *= _TIGHTEN
        products = counts.hessian - products
        if point.is_negligible(step.vector, step.length) or not step.decrease > 0:
            iterate.stalls.append(STEP_TOO_SMALL)
            self._progress.pop("sigma", None)
            return None

        trial, rho, above_noise = self._try(iterate, step, _ACCEPT_ABOVE)

        if rho > _RELAX_ABOVE:
            self._progress["sigma"] = max(_RELAX * sigma, 1e-100)
        elif rho > _ACCEPT_ABOVE:
            self._progress["sigma"] = sigma
        else:  # At least so large that the penalty shortens this step.
            self._progress["sigma"] = max(_TIGHTEN * sigma, step.decrease / step.length**3)

        accepted = rho > _ACCEPT_ABOVE
        details: Group = {"kind": "eigenstep" if iterate.lowest else "cubic", "accepted": accepted}
        details |= {
            "sigma": sigma,
            "rho": rho,
            "step_norm": step.length,
            "inner_iterations": products,
        }
        return Move(trial if accepted else None, above_noise, details)

    def _cubic_step(self, iterate: Iterate, sigma: float) -> ModelStep:
        point, dimension = iterate.point, iterate.point.tangent.dimension
        small = dimension <= EXACT_UP_TO
        if iterate.plan is None:
            start = point.gradient / point.grad_norm
            iterate.plan = Lanczos(
                iterate.model_hessian, point.tangent.project, start, orthogonal=small
            )
        limit = min(self._options["max_inner"], max(dimension if small else 2 * dimension, 1))
        tolerance = self._inner_tolerance(iterate)
        return cubic_step(
            iterate.plan, point.grad_norm, sigma, tolerance=tolerance, max_products=limit
        )

    def _eigenstep(self, iterate: Iterate, sigma: float) -> ModelStep:
        """Along the eigenvector of λmin, as far as the model without its gradient falls."""
        assert iterate.lowest is not None
        length = -iterate.lowest.value / sigma
        step = self._ray(iterate).step(length)
        return ModelStep(
            step.vector, length, step.decrease - sigma * length**3 / 3, on_boundary=False
        )

    def _sigma(self, iterate: Iterate) -> float:
        point, lowest = iterate.point, iterate.lowest
        if lowest and iterate.plan is not lowest:
            iterate.plan = lowest
            if iterate.stalls:  # Rounding has driven σ up.
                self._progress.pop("sigma", None)
        sigma = self._progress.get("sigma") or self._options["sigma"]
        length = min(point.size / 4, point.step_limit)
        if lowest:  # Fast convergence to a saddle leaves σ so small that a step would be huge.
            return max(sigma or 0.0, -lowest.value / length)
        return float(sigma or point.grad_norm / length**2)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("sigma", group["sigma"], optional=True)
        check_integer("max_inner", group["max_inner"])
