"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import Any

from torch.optim.optimizer import ParamsT

from ...objective import Derivatives
from ...objective.data_parallel import DataParallel
from ...solvers.state import DirectionState
from ...solvers.steps.directions import ConjugateGradients
from .armijo import LineSearchOptimizer


class RiemannianCG(LineSearchOptimizer):
    """Conjugate gradients after Hestenes and Stiefel, with the memory of two vectors.

    Args:
        params: constrained and plain parameters, or groups of them.
        eps_g, c1, tau, max_step, gradient, process_group, shard_weight: as in `RiemannianArmijo`.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> round(RiemannianCG([x]).minimize(lambda: x[0]).loss, 10)
    -1.0
    """

    _state_type = DirectionState
    _solver_state: DirectionState

    def __init__(
        self,
        params: ParamsT,
        eps_g: float | None = None,
        *,
        c1: float = 1e-4,
        tau: float = 0.5,
        max_step: float | None = None,
        gradient: Callable[..., Any] | None = None,
        process_group: Any = None,
        shard_weight: float = 1.0,
    ) -> None:
        options = {"eps_g": eps_g, "c1": c1, "tau": tau, "max_step": max_step}
        derivatives, ranks = Derivatives(gradient), DataParallel(process_group, shard_weight)
        super().__init__(params, options, derivatives=derivatives, ranks=ranks)

    def _solver(self) -> ConjugateGradients:
        return ConjugateGradients(self._solver_state, self._line_search)
