"""Limited-memory BFGS."""

from collections.abc import Callable
from typing import Any

from torch.optim.optimizer import ParamsT

from ..._support.options import check_integer
from ...objective import Derivatives
from ...objective.data_parallel import DataParallel
from ...solvers.state import DirectionState
from ...solvers.steps.directions import LimitedMemoryBFGS
from ..base import Group
from .armijo import LineSearchOptimizer


class RiemannianLBFGS(LineSearchOptimizer):
    """A quasi-Newton method: nearly second-order speed from gradients alone.

    Args:
        params: constrained and plain parameters, or groups of them.
        history_size: how many pairs of a step and its change in gradient are kept.
        eps_g, c1, tau, max_step, gradient, process_group, shard_weight: as in `RiemannianArmijo`.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> round(RiemannianLBFGS([x]).minimize(lambda: x[0]).loss, 10)
    -1.0
    """

    _state_type = DirectionState
    _solver_state: DirectionState

    def __init__(
        self,
        params: ParamsT,
        eps_g: float | None = None,
        history_size: int = 10,
        *,
        c1: float = 1e-4,
        tau: float = 0.5,
        max_step: float | None = None,
        gradient: Callable[..., Any] | None = None,
        process_group: Any = None,
        shard_weight: float = 1.0,
    ) -> None:
        options = {"eps_g": eps_g, "history_size": history_size, "c1": c1, "tau": tau}
        derivatives, ranks = Derivatives(gradient), DataParallel(process_group, shard_weight)
        super().__init__(
            params, options | {"max_step": max_step}, derivatives=derivatives, ranks=ranks
        )

    def _solver(self) -> LimitedMemoryBFGS:
        return LimitedMemoryBFGS(
            self._solver_state, self._line_search, self._options["history_size"]
        )

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_integer("history_size", group["history_size"])
