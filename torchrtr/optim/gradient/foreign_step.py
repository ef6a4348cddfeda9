"""One step of an optimizer that knows nothing of manifolds, turned into a retraction.

It works in the coordinates of the tangent space, where the metric is the dot product: it sees the
point and the Riemannian gradient in them, and its update is read in them. So rescaling the gradient
entry by entry still gives a descent direction. Under the Euclidean metric they change nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._support.precision import working_dtype
from ..._support.sharding import local_part
from ...parameter import geometry_of, is_constrained
from ..base import parameters_of
from .blocks import Block, State
from .feasibility import supervised
from .fused import fused_retractions
from .many import copies_of_all
from .partition import partition
from .state_checks import require_memory
from .steps import Step, take_steps


class _Buffers(dict[Tensor, Tensor]):
    """A tensor for each parameter, of its shape and working dtype, made when it is first used."""

    def __missing__(self, parameter: Tensor) -> Tensor:
        self[parameter] = torch.empty_like(parameter, dtype=working_dtype(parameter.dtype))
        return self[parameter]


class ForeignStep:
    """Call `prepare`, then the optimizer's own step while `handed_over`, then `retract`."""

    def __init__(
        self, optimizer: Optimizer, float32_copies: dict[Tensor, State], *, is_early: bool
    ) -> None:
        """`is_early` is for the steps in which the optimizer's state is inspected."""
        self._optimizer, self._is_early = optimizer, is_early
        self._float32_copies = float32_copies
        self._has_own_metric: list[Tensor] = []
        parameters = dict.fromkeys(parameters_of(optimizer.param_groups))
        self.moving = [p for p in parameters if p.grad is not None]
        self._constrained = [p for p in self.moving if is_constrained(p)]
        require_memory(self._constrained, optimizer.state)
        require_memory(float32_copies, float32_copies)
        self.blocks = partition(self._constrained, float32_copies, dense=True)
        self._gradients, self._positions = _Buffers(), _Buffers()
        self._fixed_norm: set[Tensor] = set()
        self._starts: dict[Tensor, Tensor] = {}
        self._seen: dict[Tensor, Tensor] = {}
        self._updates: dict[Tensor, Tensor] = {}

    def prepare(self) -> None:
        decays = any(group.get("weight_decay") for group in self._optimizer.param_groups)
        for block in self.blocks:
            tangent = block.tangent
            gradient = tangent.project(tangent.pull_back(block.euclidean_gradient))
            block.put(self._gradients.__getitem__, gradient)
            if (position := tangent.position()) is not block.x or block.is_rounded:
                block.put(self._positions.__getitem__, position)
            if position is not block.x:
                self._has_own_metric += block.parameters
            if decays and block.geometry.has_fixed_norm(block.x):
                self._fixed_norm.update(block.parameters)
            block.release()
        if self.blocks:
            self._starts = copies_of_all(self.moving)

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            for parameter, start in self._starts.items():
                parameter.detach().copy_(start)
            raise

    @contextmanager
    def handed_over(self) -> Iterator[None]:
        """Afterwards the constrained parameters are as they were, and their updates are noted."""
        with ExitStack() as stack, supervised():
            for parameter in self._constrained:
                self._seen[parameter] = self._show(parameter, stack)
            self._regroup(stack)
            yield
            self._refuse_remembered_positions()
        for parameter, seen in self._seen.items():
            self._updates[parameter] = seen.detach() - self._position(parameter)
            parameter.detach().copy_(self._starts[parameter])
        self._seen.clear()
        self._gradients.clear()

    def stand_in_closure(self, loss: Any) -> Callable[[], Any]:
        """The real closure has been called, at the only point where its gradient is right."""

        def closure() -> Any:
            pairs = [(seen, self._position(parameter)) for parameter, seen in self._seen.items()]
            moved = [(local_part(seen) != local_part(start)).any() for seen, start in pairs]
            if moved and torch.stack([flag.to(moved[0].device) for flag in moved]).any():
                raise TypeError(
                    f"{type(self._optimizer).__name__} evaluates the loss at points of its own, "
                    "which are off the manifold, so riemannian cannot serve it. No parameter was "
                    "changed. Use an optimizer that needs only one gradient in a step."
                )
            return loss

        return closure

    def retract(self, meshes: Sequence[Any], *, rests: bool) -> None:
        def step_of(block: Block) -> Step:
            tangent, update = block.tangent, block.take(self._updates.__getitem__)
            is_zero, axes = update == 0, block.manifold.factor_axes(block.x)
            is_zero = is_zero.all(axes, keepdim=True) if axes else is_zero
            return Step(tangent.vector(tangent.project(update)), 1.0, rests=rests or is_zero)

        fused, blocks = [] if rests else fused_retractions(self._updates), self.blocks
        if taken := {parameter for each in fused for parameter in each.parameters}:
            rest = [parameter for parameter in self._constrained if parameter not in taken]
            blocks = partition(rest, self._float32_copies, dense=True)
        take_steps(((block, step_of) for block in blocks), meshes=meshes, is_checked=not rests)
        for each in fused:
            each.commit()

    def _refuse_remembered_positions(self) -> None:
        """Coordinates change from point to point, so a stored position would lead astray."""
        if not self._is_early or type(self._optimizer).__module__.startswith("torch.optim"):
            return
        for parameter in self._has_own_metric:
            seen = self._seen[parameter]
            for optimizer in self._with_inner_optimizers():
                stored = optimizer.state.get(seen, {}).values()
                if any(
                    _is_copy(each, position) and not _is_copy(each, self._gradients[parameter])
                    for each in stored
                    for position in (seen, self._position(parameter))
                ):
                    raise TypeError(
                        f"{type(self._optimizer).__name__} keeps its own copy of the weights, "
                        f"which cannot follow the metric of {geometry_of(parameter).manifold}. No "
                        "parameter was changed. Use one that keeps only moments, such as AdamW."
                    )

    def _position(self, parameter: Tensor) -> Tensor:
        return self._positions.get(parameter, self._starts[parameter])

    def _show(self, parameter: Tensor, stack: ExitStack) -> Tensor:
        """The tensor that the optimizer is to move, with the gradient that it is to follow."""
        own, gradient = parameter.grad, self._gradients[parameter]
        assert own is not None
        seen, position = parameter, self._position(parameter)
        if position.dtype != parameter.dtype:  # In half precision, the update would be lost.
            seen = torch.nn.Parameter(position.clone())
            for optimizer in self._with_inner_optimizers():
                stack.enter_context(_state_lent(optimizer, parameter, seen))
        elif parameter in self._positions:
            parameter.detach().copy_(position)
        seen.grad = gradient.to_sparse(own.sparse_dim()) if own.is_sparse else gradient
        stack.callback(setattr, parameter, "grad", own)
        return seen

    def _regroup(self, stack: ExitStack) -> None:
        """Put stand-ins into the groups, and parameters of a fixed norm into ones without decay.

        Decay that is added to the gradient would come back with a tangent part.
        """
        groups = self._optimizer.param_groups
        for group in groups[:]:
            members = group["params"]
            seen = [self._seen.get(parameter, parameter) for parameter in members]
            is_fixed = [parameter in self._fixed_norm for parameter in members]
            if (
                group.get("weight_decay")
                and not _decays_apart(self._with_inner_optimizers(), group)
                and any(is_fixed)
            ):
                if all(is_fixed):
                    stack.callback(group.__setitem__, "weight_decay", group["weight_decay"])
                    group["weight_decay"] = 0.0
                else:
                    fixed = [each for each, flag in zip(seen, is_fixed, strict=True) if flag]
                    seen = [each for each, flag in zip(seen, is_fixed, strict=True) if not flag]
                    groups.append({**group, "params": fixed, "weight_decay": 0.0})
                    stack.callback(groups.pop)
            stack.callback(group.__setitem__, "params", members)
            group["params"] = seen

    def _with_inner_optimizers(self) -> list[Optimizer]:
        """Such as Lookahead's base optimizer, which may have a state of its own."""
        inner = [each for each in vars(self._optimizer).values() if isinstance(each, Optimizer)]
        return list({id(each.state): each for each in (self._optimizer, *inner)}.values())


def _is_copy(stored: Any, original: Tensor) -> bool:
    if not isinstance(stored, Tensor) or stored.shape != original.shape:
        return False
    return bool(original.any()) and bool((stored == original).all())


def _decays_apart(optimizers: list[Optimizer], group: dict[str, Any]) -> bool:
    """Whether weight decay is decoupled, so that it has no tangent part at a fixed norm."""
    is_adamw = any(isinstance(each, torch.optim.AdamW) for each in optimizers)
    return group.get("decoupled_weight_decay", is_adamw)


@contextmanager
def _state_lent(optimizer: Optimizer, parameter: Tensor, stand_in: Tensor) -> Iterator[None]:
    state = optimizer.state
    state[stand_in] = {
        name: value.to(stand_in.dtype)
        if getattr(value, "dtype", None) == parameter.dtype
        else value
        for name, value in state.get(parameter, {}).items()
    }
    try:
        yield
    finally:
        state[parameter] = state.pop(stand_in)
