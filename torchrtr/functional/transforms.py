"""A solve under `torch.func.grad`, `vjp` and `jacrev`.

A solve uses plain autograd, which the transforms forbid. So it runs inside an autograd function,
below them, on copies of its arguments; the backward pass replays the graph that it left there.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..manifolds._formulas.branching import is_transformed, is_under_a_transform
from .implicit import FirstOrderOnly
from .problem import REVERSE_MODE_ONLY, Converted, map_tensors

Solve = Callable[[Any, Any, Any], Any]
"""(cost, start, args) ↦ a `Minimum` or `Minima`."""


def below_the_transforms(solve: Solve, cost: Any, start: Any, args: Any) -> Any:
    def checked_cost(*inputs: Any) -> Any:
        with Converted(_require_plain):
            return cost(*inputs)

    run = _Run(partial(solve, checked_cost), (start, args))
    outputs = _Solve.apply(run, *_tensors_in((start, args)))
    point, loss = _with_tensors((run.found.point, run.found.loss), outputs)
    return replace(run.found, point=point, loss=loss)


def _require_plain(tensor: Tensor) -> Tensor:
    """Down here, torch would take a tensor of the outer transform for a constant."""
    if is_transformed(tensor) and not is_under_a_transform():
        raise RuntimeError(  # An operator would swallow a TypeError.
            "Under torch.func, a cost cannot close over a tensor of the transformed function. Pass "
            "that tensor to the cost through `args`."
        )
    return tensor


class _Run:
    def __init__(self, solve: Callable[[Any, Any], Any], arguments: Any) -> None:
        self._solve, self._arguments = solve, arguments

    def solve(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        self._leaves = [
            each.detach().requires_grad_(each.is_floating_point() or each.is_complex())
            for each in tensors
        ]
        with torch.enable_grad():
            self.found = self._solve(*_with_tensors(self._arguments, self._leaves))
        self._outputs = _tensors_in((self.found.point, self.found.loss))
        return tuple(each.detach() for each in self._outputs)

    def pull_back(self, upstream: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        pairs = [
            pair for pair in zip(self._outputs, upstream, strict=True) if pair[0].requires_grad
        ]
        gradients = {id(leaf): torch.zeros_like(leaf) for leaf in self._leaves}
        if pairs:
            leaves = [leaf for leaf in self._leaves if leaf.requires_grad]
            outputs, seeds = zip(*pairs, strict=True)
            found = torch.autograd.grad(
                outputs, leaves, seeds, retain_graph=True, materialize_grads=True
            )
            gradients.update(zip(map(id, leaves), found, strict=True))
        return tuple(gradients.values())


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(run: _Run, *tensors: Tensor) -> tuple[Tensor, ...]:
        return run.solve(tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.run, *tensors = inputs
        context.save_for_backward(*tensors)

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = _PullBack.apply(context.run, len(upstream), *upstream, *context.saved_tensors)
        pairs = zip(gradients, context.needs_input_grad[1:], strict=True)
        return None, *(gradient if is_needed else None for gradient, is_needed in pairs)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise TypeError("A solve cannot be mapped with torch.func.vmap. Use minimize_batch.")

    @staticmethod
    def jvp(*_: Any) -> Any:
        raise TypeError(REVERSE_MODE_ONLY)


class _PullBack(FirstOrderOnly):
    """Takes `count` upstream gradients, then the solve's tensors, on which its result depends."""

    @staticmethod
    def forward(run: _Run, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return run.pull_back(tensors[:count])

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[tuple[Tensor, ...], int]:
        pairs = list(zip(inputs, in_dims, strict=True))
        rows = [
            _PullBack.apply(
                *(each if axis is None else each.select(axis, k) for each, axis in pairs)
            )
            for k in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), 0


def _tensors_in(tree: Any) -> list[Tensor]:
    tensors: list[Tensor] = []
    map_tensors(tensors.append, tree)
    return tensors


def _with_tensors(tree: Any, tensors: Any) -> Any:
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)
