"""Adaptive cubic regularization as a torch optimizer."""

from collections.abc import Callable
from typing import Any

from torch.optim.optimizer import ParamsT

from ..._support.options import check_integer, check_number
from ...objective import Derivatives
from ...objective.data_parallel import DataParallel
from ...solvers.state import CubicState
from ...solvers.steps.cubic import DEFAULT_MAX_INNER, Cubic, CubicOptions
from ..base import Group
from .second_order import SecondOrderOptimizer


class ARC(SecondOrderOptimizer):
    """Cubic regularization: a penalty σ‖η‖³/3 in place of a trust region. It stops as `RTR` does.

    Args:
        params: constrained and plain parameters, or groups of them.
        sigma: the first σ. Default: for a first step of about a quarter of the point's norm.
        max_inner: the most Hessian products in one subproblem. With fewer than the default,
            subproblems are never scaled for you.
        eps_g, eps_h, hessian, gradient, max_lanczos, seed: as in `RTR`.
        process_group, shard_weight: as in `RTR`.

    >>> x = ManifoldParameter(torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64), Sphere())
    >>> result = ARC([x]).minimize(lambda: x**2 @ x.new_tensor([1.0, 2.0, 3.0]))  # From a saddle.
    >>> result.status, round(result.loss, 6)
    ('second_order', 1.0)
    """

    _state_type = CubicState
    _solver_state: CubicState

    def __init__(
        self,
        params: ParamsT,
        eps_g: float | None = None,
        eps_h: float | None = None,
        *,
        sigma: float | None = None,
        hessian: str | Callable[..., Any] = "autograd",
        gradient: Callable[..., Any] | None = None,
        max_inner: int = DEFAULT_MAX_INNER,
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

    def _solver(self) -> Cubic:
        options = CubicOptions(sigma=self._options["sigma"], max_inner=self._options["max_inner"])
        return Cubic(self._solver_state, options)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("sigma", group["sigma"], optional=True)
        check_integer("max_inner", group["max_inner"])
