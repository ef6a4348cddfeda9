"""The pieces in which SGD and Adam update parameters, so that each rule is written once.

Small parameters of one shape are stacked, which saves calls. On the CPU a large one is cut into
runs of rows, whose temporaries stay in the cache.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..manifolds.retraction import RetractionError
from ..manifolds.tangent_space import TangentSpace
from ..parameter import FLAT, geometry_of

State = dict[str, Any]

_CPU_BLOCK_ENTRIES = 2**19
_OTHER_BLOCK_ENTRIES = 2**26


class Block:
    """A parameter as a point `x`, with its Euclidean gradient and its optimizer state.

    `load` gives a tensor that the caller may change in place, and must then `store`.
    """

    def __init__(self, parameter: Tensor, values: Tensor, gradient: Tensor, state: State) -> None:
        self.parameter, self.state = parameter, state
        self.geometry = geometry_of(parameter)
        self.manifold = self.geometry.manifold
        self.x = self.geometry.as_point(values)
        self.euclidean_gradient = self.geometry.as_point(gradient)
        self.states: Sequence[State] = [state]
        self._stored = _stored_names(state)

    @cached_property
    def tangent(self) -> TangentSpace:
        return self.manifold.tangent_space_at(self.x)

    def has(self, name: str) -> bool:
        """Whether the state held this tensor before the step."""
        return name in self._stored

    def load(self, name: str, like: Tensor) -> Tensor:
        """This block's part of a state tensor; zeros at first."""
        return self._fitted(self.state[name], like) if self.has(name) else torch.zeros_like(like)

    def store(self, name: str, value: Tensor) -> None:
        self.state[name] = value

    def write(self, point: Tensor) -> None:
        self.parameter.copy_(self.geometry.as_stored(point, self.parameter))

    def retract(self, direction: Tensor, factor: Tensor | float) -> Tensor:
        """The point after the step factor · direction, cut to the retraction's radius."""
        retraction, x = self.geometry.retraction, self.x
        declared = self.geometry.capabilities
        limit: Any = min(retraction.radius, declared.longest_fixed_step)
        if limit < torch.inf or retraction.local_radius:
            # Where each copy moves alone, each may use the whole radius.
            squares = self.tangent.squared_lengths(direction) * factor**2
            if retraction.local_radius:
                limit = retraction.local_radius(x).clamp(max=limit)
                limit = limit.view(squares.shape) if declared.copywise else limit.min()
            lengths = (squares if declared.copywise else squares.sum()).sqrt()
            factor = factor * (limit / lengths).clamp(max=1)
        moved = retraction(x, factor * direction)
        if declared.longest_fixed_step < torch.inf and not moved.isfinite().all():
            raise RetractionError(
                f"A step on {self.manifold} gave NaN or inf, so that parameter was not changed. "
                "Lower lr, and check that nothing has moved it off its manifold."
            )
        return moved

    def _fitted(self, value: Tensor, like: Tensor) -> Tensor:
        """torch's optimizers keep their state entry by entry, in the parameter's shape."""
        if value.shape == like.shape and value.dtype == like.dtype:
            return value
        if value.shape == self.parameter.shape:
            value = self.geometry.as_point(value).sum_to_size(like.shape)
        if value.is_complex() and not like.is_complex():
            value = value.abs()
        return value.to(like)


class _Rows(Block):
    """Some rows of a parameter. The others, and their state, stay as they are."""

    def __init__(
        self, parameter: Tensor, rows: Tensor | slice, gradient: Tensor, state: State
    ) -> None:
        super().__init__(parameter, parameter.detach()[rows], gradient, state)
        self._rows = rows

    def load(self, name: str, like: Tensor) -> Tensor:
        return self._whole(name, like)[self._rows]

    def store(self, name: str, value: Tensor) -> None:
        whole = self._whole(name, value)
        if value._base is not whole:  # Otherwise it was changed in place.
            whole[self._rows] = value

    def write(self, point: Tensor) -> None:
        self.parameter[self._rows] = point.to(self.parameter.dtype)

    def _whole(self, name: str, like: Tensor) -> Tensor:
        shape = len(self.parameter), *like.shape[1:]
        if self.state.get(name) is None:
            self.state[name] = like.new_zeros(shape)
        else:  # torch.optim.SGD's can be sparse.
            self.state[name] = self._fitted(self.state[name].to_dense(), like[:1].expand(shape))
        return self.state[name]


class _Stack(Block):
    """Parameters of one shape, as copies of their manifold."""

    def __init__(self, members: list[tuple[Tensor, Tensor, State]]) -> None:
        parameters, gradients, states = zip(*members, strict=True)
        super().__init__(parameters[0], torch.stack(parameters), torch.stack(gradients), states[0])
        self._parameters, self.states = parameters, states

    def load(self, name: str, like: Tensor) -> Tensor:
        if not self.has(name):
            return torch.zeros_like(like)
        parts = [state[name] for state in self.states]
        if parts[0].shape != like.shape[1:] or parts[0].dtype != like.dtype:
            parts = [self._fitted(part, like[0]) for part in parts]
        return torch.stack(parts)

    def store(self, name: str, value: Tensor) -> None:
        for state, part in zip(self.states, value.unbind(), strict=True):
            state[name] = part

    def write(self, point: Tensor) -> None:
        torch._foreach_copy_(self._parameters, point.unbind())


def split(
    parameters: list[Tensor], state: dict[Tensor, State], *, keep_plain: bool
) -> tuple[list[Tensor], list[Block]]:
    """Of the parameters that have a gradient: those that torch's own rule serves, and the rest.

    Without `keep_plain`, all go into blocks.
    """
    plain, blocks = [], list[Block]()
    alike: dict[tuple[object, ...], list[tuple[Tensor, Tensor, State]]] = defaultdict(list)
    for parameter in parameters:
        if (gradient := parameter.grad) is None:
            continue
        geometry, own = geometry_of(parameter), state[parameter]
        if gradient.is_sparse:
            blocks += _sparse_pieces(parameter, gradient, own)
        elif geometry is FLAT and keep_plain:
            plain.append(parameter)
            _fit_plain_state(parameter, own)
        elif geometry.stack_key and 0 < parameter.numel() <= _block_entries(parameter) // 8:
            history = len(own), float(own.get("step", 0))
            key = geometry.stack_key, parameter.shape, parameter.dtype, parameter.device, history
            alike[key].append((parameter, gradient, own))
        else:
            blocks += _pieces(parameter, gradient, own)

    for members in alike.values():
        count = _block_entries(members[0][0]) // members[0][0].numel()
        for first in range(0, len(members), count):
            some = members[first : first + count]
            blocks += [_Stack(some)] if len(some) > 1 else _pieces(*some[0])
    return plain, blocks


def _fit_plain_state(parameter: Tensor, state: State) -> None:
    """After `unconstrain`, the state can be a manifold's. Then it starts again."""
    tensors = [value for name, value in state.items() if name != "step" and value is not None]
    if any(value.shape != parameter.shape or value.dtype != parameter.dtype for value in tensors):
        state.clear()


def _sparse_pieces(parameter: Tensor, gradient: Tensor, state: State) -> list[Block]:
    if gradient.sparse_dim() != 1 or not _has_free_rows(parameter):
        return _pieces(parameter, gradient.to_dense(), state)
    gradient = gradient.coalesce()
    return (
        [_Rows(parameter, gradient.indices()[0], gradient.values(), state)]
        if gradient._nnz()
        else []
    )


def _pieces(parameter: Tensor, gradient: Tensor, state: State) -> list[Block]:
    count = parameter.numel() // _block_entries(parameter)
    if count < 2 or not (
        geometry_of(parameter).capabilities.copywise and _has_free_rows(parameter)
    ):
        return [Block(parameter, parameter.detach(), gradient, state)]
    length = -(-len(parameter) // count)
    runs = [slice(first, first + length) for first in range(0, len(parameter), length)]
    return [_Rows(parameter, rows, gradient[rows], state) for rows in runs]


def _block_entries(parameter: Tensor) -> int:
    return _CPU_BLOCK_ENTRIES if parameter.is_cpu else _OTHER_BLOCK_ENTRIES


def _stored_names(state: State) -> frozenset[str]:
    return frozenset(name for name, value in state.items() if value is not None)


def _has_free_rows(parameter: Tensor) -> bool:
    """Whether a row can move without the others; on the Stiefel manifold it cannot."""
    geometry = geometry_of(parameter)
    axes = geometry.manifold.factor_axes(parameter)
    return geometry.row_axis is None and all(axis % parameter.ndim for axis in axes)
