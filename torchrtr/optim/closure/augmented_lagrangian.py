"""Equalities and inequalities on top of the manifolds."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._support.modes import outside_the_compiler
from ..._support.options import check_callable, check_integer, check_number
from ...objective import Closure
from ...objective.closure import check_closure
from ...solvers.constrained.problem import ConstrainedProblem
from ...solvers.constrained.rounds import InnerMethod, Rounds, RunOptions
from ...solvers.result import ConstrainedResult as ConstrainedResult  # Pickles look for it here.
from ...solvers.result import Record, Result
from ...solvers.state import ModelState
from .base import ClosureOptimizer


class AugmentedLagrangian:
    """Minimize subject to `equality()` = 0 and `inequality()` ≤ 0, on the parameters' manifolds.

    Each round runs the optimizer on a penalized cost from where the last one ended, and updates
    the multipliers (Liu and Boumal, 2020).

    Args:
        optimizer: a closure optimizer, such as `RTR` or `RiemannianLBFGS`.
        equality, inequality: closures that return tensors of any shape.
        tol: the largest error in a constraint. Default: relative to the size of its terms.

    The default `tol` for a constraint c is about 1e-9 · ‖∇c ∘ x‖ in float64, where ∘ is the
    entrywise product, and 4e-6 times that norm in float32. It is tighter where a multiplier is so
    large that this error would show in the cost. An inequality whose value is -inf always holds. To
    search for a feasible point, give a constant cost.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> result = AugmentedLagrangian(RTR([x]), inequality=lambda: -x).minimize(lambda: x[0] - x[1])
    >>> round(result.loss, 6), round(result.inequality_multipliers[0].item(), 6)
    (-1.0, 1.0)
    """

    def __init__(
        self,
        optimizer: ClosureOptimizer,
        equality: Closure | None = None,
        inequality: Closure | None = None,
        tol: float | None = None,
    ) -> None:
        if not isinstance(optimizer, ClosureOptimizer):
            raise TypeError(
                "AugmentedLagrangian needs a closure optimizer, such as RTR or RiemannianLBFGS, "
                f"not {type(optimizer).__name__}."
            )
        if optimizer._derivatives.gradient or callable(optimizer._derivatives.hessian):
            raise ValueError(
                "The optimizer's own `gradient` or `hessian` would leave out the penalty. Make one "
                "without them, so that autograd gives the derivatives."
            )
        check_callable("equality", equality)
        check_callable("inequality", inequality)
        check_number("tol", tol, optional=True)
        self.optimizer, self.tol = optimizer, tol
        self.equality, self.inequality = equality, inequality
        self._last_multipliers: Tensor | None = None

    @outside_the_compiler
    def minimize(
        self,
        closure: Closure,
        *,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callable[[Record], Any] | None = None,
        progress: bool = False,
    ) -> ConstrainedResult:
        """Iterate until the KKT conditions hold. Another call starts from the last multipliers.

        The arguments are those of the optimizer's `minimize`, with limits for all rounds together.
        The default of `max_iter` is ten times the optimizer's.
        """
        check_closure(closure, "minimize")
        check_integer("max_iter", max_iter, 0, optional=True)
        check_number("max_time", max_time, ends="[]", optional=True)
        check_callable("callback", callback)
        optimizer = self.optimizer
        device = optimizer._bind(closure).space.device  # It puts the parameters on their manifolds.
        problem = ConstrainedProblem(
            optimizer._parameters, device, optimizer._ranks, closure, self.equality, self.inequality
        )
        inner = InnerMethod(
            self._solve_afresh, optimizer._default_max_iter, optimizer._tolerances()
        )
        rounds = Rounds(problem.with_a_graph(), inner, self.tol, self._last_multipliers)
        budget = 10 * inner.max_iter if max_iter is None else max_iter
        verdict = rounds.run(RunOptions(budget, max_time, callback, progress))
        self._last_multipliers = None if verdict.status == "stalled" else rounds.multipliers.values
        return rounds.result(verdict)

    def _solve_afresh(self, closure: Closure, **limits: Any) -> Result:
        self.optimizer._forget_the_cost()
        # A penalty is stiff by design. It drives unscaled steps straight at its own minimum, which
        # can press a variable against the edge of the cost's domain and jam the others there.
        if isinstance(state := self.optimizer._solver_state, ModelState):
            state.scaled = True
        return self.optimizer.minimize(closure, **limits)
