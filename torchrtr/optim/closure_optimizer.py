"""Optimizers that evaluate the closure themselves, at more than one point in a step."""

from typing import Any

import torch
from torch import Tensor

from .._modes import outside_the_compiler
from ..objective import Closure, Objective
from ..objective.closure import check_closure
from .base import RiemannianOptimizer

# What schedulers and trainers write into a group for their own use.
_BOOKKEEPING = {"params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"}


class ClosureOptimizer(RiemannianOptimizer):
    """All parameters move together, as one point of a product manifold."""

    # Makes a GradScaler announce itself, by attributes that it sets before calling `step`.
    _step_supports_amp_scaling = True

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Make one iteration, and return the loss from before it.

        The closure may differ from call to call: no cost or gradient is carried over. At a point
        that meets the tolerances, the parameters stay where they are.
        """
        return self._step(closure)

    @outside_the_compiler
    def _step(self, closure: Closure | None, hessian_closure: Closure | None = None) -> Tensor:
        self._refuse_grad_scaler()
        check_closure(closure, f"{type(self).__name__}.step")
        assert closure is not None
        with self._running(self._bind(closure), hessian_closure) as run:
            start = run.iterate.point
            run.step()
        return torch.tensor(start.loss, dtype=start.loss_dtype, device=start.space.device)

    def _bind(self, closure: Closure) -> Objective:
        self._check_groups()  # A scheduler may have changed them.
        return super()._bind(closure)

    def _check_groups(self) -> None:
        super()._check_groups()
        self._check_shared(*(name for name in self.defaults if name in self._options))
        unknown = {name for group in self.param_groups for name in group}
        if unknown := unknown - self.defaults.keys() - _BOOKKEEPING:
            raise ValueError(
                f"{type(self).__name__} cannot honour {', '.join(sorted(unknown))} in a parameter "
                "group. Remove it; weight decay belongs in the loss that the closure returns."
            )

    def _refuse_grad_scaler(self) -> None:
        attributes: dict[str, Any] = vars(self)
        if "found_inf" in attributes:
            del attributes["found_inf"], attributes["grad_scale"]
            raise RuntimeError(
                f"{type(self).__name__} cannot be used with a GradScaler: it evaluates the closure "
                "itself. Use bfloat16 autocast, which needs no scaler, or RiemannianSGD or "
                "RiemannianAdam."
            )
