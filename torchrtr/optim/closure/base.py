"""Optimizers that evaluate the closure themselves, at more than one point in a step."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..._support.callers import calling_modules
from ..._support.modes import outside_the_compiler
from ...objective import Closure, Objective
from ...objective.closure import check_closure
from ..base import Group, RiemannianOptimizer
from ..state_dicts import HEADER, StateDict, pack

# What schedulers and trainers write into a group for their own use.
_BOOKKEEPING = {"params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"}
# torch.save is slow on bytes, and fails beyond a few GB. So large vectors stay tensors if they can.
_MOST_PACKED = 2**24
_FOR_TRAINERS = (
    "A trainer that gives no closure, such as Hugging Face's, needs RiemannianSGD, RiemannianAdam "
    "or riemannian(optimizer)."
)


class _NoLearningRateError(ValueError, KeyError):
    """Also a KeyError, for code that only asks whether there is a learning rate."""

    def __str__(self) -> str:
        return (
            "This optimizer has no learning rate: it finds its own step lengths by calling a "
            f"closure. Leave out the scheduler, and call step(closure). {_FOR_TRAINERS}"
        )


class _Group(dict[str, Any]):
    """A parameter group that says why it has no "lr". Schedulers read that without asking."""

    def __missing__(self, key: str) -> NoReturn:
        raise _NoLearningRateError(key) if key == "lr" else KeyError(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class ClosureOptimizer(RiemannianOptimizer):
    """All parameters move together, as one point of a product manifold."""

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Make one iteration, and return the loss from before it.

        The closure may differ from call to call: no cost or gradient is carried over. At a point
        that meets the tolerances, the parameters stay where they are.
        """
        return self._step(closure)

    @outside_the_compiler
    def _step(self, closure: Closure | None, hessian_closure: Closure | None = None) -> Tensor:
        self._refuse_grad_scaler()
        if closure is None and self._is_asked_for_state():
            self._fill_state()
            return torch.zeros(())
        try:
            check_closure(closure, f"{type(self).__name__}.step")
        except TypeError as error:
            raise TypeError(f"{error} {_FOR_TRAINERS}") from None
        assert closure is not None
        with self._running(self._bind(closure), hessian_closure, claims=False) as run:
            start = run.iterate.point
            run.step()
        return torch.tensor(start.loss, dtype=start.loss_dtype, device=start.space.device)

    def _bind(self, closure: Closure) -> Objective:
        self._check_groups()  # A scheduler may have changed them.
        self._fill_state()
        return super()._bind(closure)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if "lr" not in self.defaults:
            self.param_groups[-1] = _Group(self.param_groups[-1])
        self._fill_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "lr" not in self.defaults:
            self.param_groups[:] = map(_Group, self.param_groups)

    def _forget_the_cost(self) -> None:
        """Drop what was learned of the last closure, such as a radius that a stall wore down."""
        kept = self._solver_state
        self._solver_state = self._state_type(iteration=kept.iteration, fell_back=kept.fell_back)

    def _fill_state(self) -> None:
        """torch's distributed checkpoints require a tensor in each parameter's state."""
        for parameter in self._parameters:
            if "placeholder" not in self.state[parameter]:
                self.state[parameter]["placeholder"] = parameter.new_zeros(1)

    def _is_asked_for_state(self) -> bool:
        """Whether this is a distributed checkpoint's step on zero gradients."""
        gradients = [parameter.grad for parameter in self._parameters if parameter.requires_grad]
        return not self.state and all(each is not None and not each.any() for each in gradients)

    def _add_header(self, state_dict: StateDict) -> None:
        """Distributed checkpoints keep only states and groups, so repeat the header in a group."""
        super()._add_header(state_dict)
        header = state_dict[HEADER]
        size = sum(each.nbytes for each in tree_leaves(header) if isinstance(each, Tensor))
        if size < _MOST_PACKED or "torch.distributed.checkpoint.state_dict" in calling_modules():
            state_dict["param_groups"][0][HEADER] = pack(header)
            state_dict[HEADER] = {
                k: v for k, v in header.items() if not isinstance(v, Tensor | list)
            }

    def _check_groups(self) -> None:
        super()._check_groups()
        self._check_shared(*(name for name in self.defaults if name in self._options))
        unknown = {name for group in self.param_groups for name in group}
        if unknown := unknown - self.defaults.keys() - _BOOKKEEPING:
            if "lr" in unknown and "initial_lr" in self._options:  # A scheduler has set it.
                raise _NoLearningRateError("lr")
            raise ValueError(
                f"{type(self).__name__} cannot honour {', '.join(sorted(unknown))} in a parameter "
                "group. Remove it; weight decay belongs in the loss that the closure returns."
            )

    def _refuse_grad_scaler(self) -> None:
        # A scaler would announce itself to `_step_supports_amp_scaling`, but Lightning takes
        # that for a fused optimizer, and refuses to clip.
        if torch.amp.GradScaler.__module__ in calling_modules():
            raise RuntimeError(
                f"{type(self).__name__} cannot be used with a GradScaler: it evaluates the closure "
                "itself. Use bfloat16 autocast, which needs no scaler, or RiemannianSGD or "
                "RiemannianAdam."
            )
