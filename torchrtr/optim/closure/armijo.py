"""Gradient descent with a backtracking line search (paper, Algorithms 1 and 2)."""

from collections.abc import Callable
from typing import Any

from torch.optim.optimizer import ParamsT

from ..._support.options import check_number
from ...objective import Derivatives
from ...objective.data_parallel import DataParallel
from ...solvers.steps.line_search import GradientDescent, LineSearch
from ..base import Group
from .base import ClosureOptimizer


class LineSearchOptimizer(ClosureOptimizer):
    """A closure optimizer with the options c1, tau and max_step."""

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("c1", group["c1"], 0, 1)
        check_number("tau", group["tau"], 0, 1)
        check_number("max_step", group["max_step"], ends="(]", optional=True)

    @property
    def _line_search(self) -> LineSearch:
        return LineSearch(self._options["c1"], self._options["tau"], self._options["max_step"])


class RiemannianArmijo(LineSearchOptimizer):
    """Riemannian gradient descent that finds its own step size.

    Args:
        params: constrained and plain parameters, or groups of them.
        lr: t̄, the first step size that each line search tries.
        c1: the share of the slope's promise that a step must yield.
        tau: τ, the factor by which a step that fails is shortened.
        eps_g: stop when ‖grad‖ ≤ eps_g. None goes on until the cost's noise hides any gain.
        max_step: ϱ, the longest step.
        gradient: `gradient(x)` gives the Euclidean gradient in place of autograd.
        process_group: minimize the mean of these ranks' costs.
        shard_weight: this rank's weight in that mean, such as its number of samples.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> result = RiemannianArmijo([x], eps_g=1e-8).minimize(lambda: x[0])
    >>> result.status, round(result.loss, 10)
    ('first_order', -1.0)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        c1: float = 1e-4,
        tau: float = 0.5,
        eps_g: float | None = None,
        max_step: float | None = None,
        *,
        gradient: Callable[..., Any] | None = None,
        process_group: Any = None,
        shard_weight: float = 1.0,
    ) -> None:
        check_number("lr", lr)
        super().__init__(
            params,
            {"lr": lr, "c1": c1, "tau": tau, "eps_g": eps_g, "max_step": max_step},
            derivatives=Derivatives(gradient),
            ranks=DataParallel(process_group, shard_weight),
        )

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("lr", group["lr"], ends="[)")  # A scheduler may reach zero.

    def _solver(self) -> GradientDescent:
        return GradientDescent(self._solver_state, self._line_search, float(self._options["lr"]))
