"""Differentiating a loss, and reading its graph."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, _engine_run_backward
from torch.overrides import has_torch_function

from .._support.modes import Switch
from .replay import Replay

Gradients = Sequence[Tensor | None]
Variable = Tensor | GradientEdge


class BackwardPass:
    """The context for differentiating one call, in which checkpointed layers run as they did then.

    Attributes:
        switches: those under which some of the call's functions ran.
        stream: if the call's graphs were freed batch by batch, gives ∇²f[u] from another call.
        has_custom_backward, has_reentrant_checkpoint: whether one of those graphs had such a node.
    """

    def __init__(self, replay: Replay) -> None:
        self._replay, self.switches = replay, set[Switch]()
        self.stream: Callable[[Sequence[Tensor]], Gradients] | None = None
        self.has_custom_backward = self.has_reentrant_checkpoint = False

    def note_graph(self, loss: Tensor) -> None:
        """For one that is about to be freed."""
        if has_custom_backward(loss):
            self.has_custom_backward = True
            self.has_reentrant_checkpoint |= has_reentrant_checkpoint(loss)

    def __call__(self) -> AbstractContextManager[Any]:
        if not self.switches:
            return self._replay.statistics_kept()
        stack = ExitStack()
        for switch in self.switches:
            stack.enter_context(switch())
        stack.enter_context(self._replay.statistics_kept())
        return stack


def as_loss(loss: Any) -> Tensor:
    """The loss as a tensor without axes, or an error that says what it is instead."""
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The closure returned {type(loss).__name__}. It must return the loss as a real "
            "scalar tensor."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar, but has shape {tuple(loss.shape)}. "
            "Reduce it with .sum() or .mean()."
        )
    if not loss.is_floating_point():
        raise ValueError(
            f"The loss must be a real floating-point scalar, but its dtype is {loss.dtype}. "
            "Of a complex value, return .real or .abs()."
        )
    return loss.reshape(()) if loss.ndim else loss


def check_attached(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise ValueError(
            "The loss is detached from the parameters, so it has no gradient. Compute it from them "
            "with torch operations, without .item(), .detach(), .data or torch.no_grad()."
        )


def differentiate(
    loss: Tensor,
    parameters: Sequence[Tensor],
    *,
    create_graph: bool = False,
    retain_graph: bool = False,
) -> Gradients:
    """The loss's gradients; None for a parameter that it does not use."""
    if not parameters:
        return []
    check_attached(loss)
    retain_graph = retain_graph or create_graph
    one = torch.ones_like(loss)
    return run_backward(
        [loss], [one], parameters, retain_graph=retain_graph, create_graph=create_graph
    )


def run_backward(
    outputs: Sequence[Tensor],
    directions: Sequence[Tensor],
    parameters: Sequence[Any],
    *,
    retain_graph: bool,
    create_graph: bool,
) -> Gradients:
    """`torch.autograd.grad` without its checks, which take as long as a small backward pass."""
    if has_torch_function((*outputs, *parameters)):
        return torch.autograd.grad(
            outputs, parameters, directions, retain_graph, create_graph, allow_unused=True
        )
    return _engine_run_backward(
        tuple(outputs),
        tuple(directions),
        retain_graph,
        create_graph,
        tuple(parameters),
        True,
        accumulate_grad=False,
    )


def has_reentrant_checkpoint(loss: Tensor) -> bool:
    """Whether the graph hides part of itself. `autograd.grad` skips that part without an error."""
    return any("CheckpointFunction" in node.name() for node in _nodes(loss))


def has_custom_backward(loss: Tensor) -> bool:
    """Whether the graph has a node that is not torch's own, and so may drop curvature."""
    nodes = _nodes(loss)
    return any(isinstance(node, BackwardCFunction) or "CppNode" in node.name() for node in nodes)


def _nodes(loss: Tensor) -> Iterator[Any]:
    pending, seen = [loss.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            yield node
            seen.add(node)
            pending += [following for following, _ in node.next_functions]


@contextmanager
def gradients_kept(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Set `.grad` aside, so that a closure in torch's style cannot change it."""
    gradients = [parameter.grad for parameter in parameters]
    try:
        for parameter in parameters:
            parameter.grad = None
        yield
    finally:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
