"""The pieces in which steps along `.grad` see the parameters, so that each rule is written once."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._support.precision import working_dtype
from ..._support.sharding import (
    copies_of,
    from_local_rows,
    from_whole,
    is_sharded,
    local_part,
    whole,
)
from ...manifolds.own_metric import tangent_space
from ...manifolds.tangent_space import TangentSpace
from ...parameter import FLAT, geometry_of

State = dict[str, Any]
Field = Callable[[Tensor], Tensor]
"""Gives a tensor of each parameter's shape, such as its gradient."""

FLOAT32_COPY = "float32_copy"
"""In the state of a half-precision parameter: its values before they were rounded."""

TENSOR_NAMES = "momentum_buffer", "exp_avg", "exp_avg_sq", "max_exp_avg_sq", FLOAT32_COPY
"""Our entries of a parameter's state, beside "step". Any others belong to someone else."""


def stored_names(state: State) -> tuple[str, ...]:
    return tuple(name for name in TENSOR_NAMES if state.get(name) is not None)


def _gradient_of(parameter: Any) -> Tensor:
    return parameter.grad.to_dense() if parameter.grad.is_sparse else parameter.grad


class Block:
    """A parameter as a point `x`, with its Euclidean gradient and its optimizer state.

    `store` and `move_to` change nothing until `commit`.

    Attributes:
        steps: how many steps the state has counted.
        share: the weight of this rank's sums, in a sum over all ranks of a sharded parameter.
    """

    share = 1.0

    def __init__(self, parameter: Tensor, state: State, steps: float) -> None:
        self.parameter, self.state, self.steps = parameter, state, steps
        self.parameters: Sequence[Tensor] = [parameter]
        self.states: Sequence[State] = [state]
        self.geometry = geometry_of(parameter)
        self.manifold = self.geometry.manifold
        self.is_rounded = self.geometry is not FLAT and (
            working_dtype(parameter.dtype) != parameter.dtype
        )
        self._stored = stored_names(state)
        self._new_state: dict[str, Tensor] = {}
        self._new_point: Tensor | None = None

    @cached_property
    def _held(self) -> Tensor:
        return self.take(Tensor.detach)

    @cached_property
    def x(self) -> Tensor:
        x = self._held
        if not (self.is_rounded and self.has(FLOAT32_COPY)):
            return x
        # Where the copy no longer rounds to the parameter, someone else has written to that.
        copy = self.load(FLOAT32_COPY, x)
        return torch.where(self.geometry.rounded(copy, self.parameter.dtype) == x, copy, x)

    @cached_property
    def euclidean_gradient(self) -> Tensor:
        return self.take(_gradient_of)

    @cached_property
    def tangent(self) -> TangentSpace:
        return tangent_space(self.manifold, self.x)

    def release(self) -> None:
        """Free what was computed or gathered."""
        for name in ("_held", "x", "euclidean_gradient", "tangent"):
            vars(self).pop(name, None)

    def take(self, field: Field) -> Tensor:
        """This block's part of a field, in the shape and dtype of `x`."""
        return self.geometry.as_point(field(self.parameter))

    def put(self, field: Field, value: Tensor) -> None:
        """The inverse of `take`. It writes at once."""
        target = field(self.parameter)
        target.copy_(self.geometry.as_stored(value, target))

    def sums(self, entries: Tensor) -> Tensor:
        """The sum for each of `parameters`."""
        return entries.sum()[None]

    def has(self, name: str) -> bool:
        """Whether the state held this tensor before the step."""
        return name in self._stored

    def load(self, name: str, like: Tensor) -> Tensor:
        """This block's part of a state tensor, which is only to be read; zeros at first."""
        return self._read(name, like) if self.has(name) else torch.zeros_like(like)

    def store(self, name: str, value: Tensor) -> None:
        self._new_state[name] = value

    def move_to(self, point: Tensor, rests: Tensor | bool) -> None:
        """Where it `rests`, the parameter keeps its bits."""
        if self.is_rounded:  # Most steps are shorter than the spacing of half precision.
            self.store(FLOAT32_COPY, point)
            point = self.geometry.rounded(point, self.parameter.dtype)
            if rests is not False:
                held = self._held.to(point.dtype)
                point = held if rests is True else torch.where(rests, held, point)
        self._new_point = point

    def pending(self) -> list[Tensor]:
        """All that `commit` would write."""
        assert self._new_point is not None
        return [self._new_point.to(self.parameter.dtype), *self._new_state.values()]

    def commit(self) -> None:
        assert self._new_point is not None
        for name, value in self._new_state.items():
            self._write(name, value)
        self._write_point(self._new_point)
        self._new_state, self._new_point = {}, None

    def _read(self, name: str, like: Tensor) -> Tensor:
        return self._fitted(self.state[name], like)

    def _write(self, name: str, value: Tensor) -> None:
        self.state[name] = value

    def _write_point(self, point: Tensor) -> None:
        self.put(Tensor.detach, point)

    def _fitted(self, value: Tensor, like: Tensor) -> Tensor:
        """torch's optimizers keep their state entry by entry, in the parameter's shape."""
        if value.shape == like.shape and value.dtype == like.dtype:
            return value
        if value.shape[1:] == self.parameter.shape[1:]:
            value = self.geometry.as_point(value).sum_to_size(like.shape)
        if value.is_complex() and not like.is_complex():
            value = value.abs()
        return value.to(like)


class Rows(Block):
    """Some rows of a parameter. The others, and their state, stay as they are."""

    def __init__(
        self, parameter: Tensor, state: State, steps: float, rows: Tensor | slice, gradient: Tensor
    ) -> None:
        super().__init__(parameter, state, steps)
        self._rows, self._gradient = rows, gradient

    @cached_property
    def euclidean_gradient(self) -> Tensor:
        return self.geometry.as_point(self._gradient)

    def take(self, field: Field) -> Tensor:
        return self.geometry.as_point(field(self.parameter)[self._rows])

    def put(self, field: Field, value: Tensor) -> None:
        target = field(self.parameter)
        target[self._rows] = value.to(target.dtype)

    def _read(self, name: str, like: Tensor) -> Tensor:
        return self._all_rows(name, like)[self._rows]

    def _write(self, name: str, value: Tensor) -> None:
        self._all_rows(name, value)[self._rows] = value

    def _all_rows(self, name: str, like: Tensor) -> Tensor:
        shape = len(self.parameter), *like.shape[1:]
        if self.state.get(name) is None:
            self.state[name] = like.new_zeros(shape)
        else:  # torch.optim.SGD's can be sparse.
            self.state[name] = self._fitted(self.state[name].to_dense(), like[:1].expand(shape))
        return self.state[name]


class Stack(Block):
    """Parameters of one shape, as copies of their manifold."""

    def __init__(self, parameters: Sequence[Tensor], states: Sequence[State], steps: float) -> None:
        super().__init__(parameters[0], states[0], steps)
        self.parameters, self.states = parameters, states

    def take(self, field: Field) -> Tensor:
        return torch.stack([self.geometry.as_point(field(each)) for each in self.parameters])

    def put(self, field: Field, value: Tensor) -> None:
        targets = list(map(field, self.parameters))
        torch._foreach_copy_(targets, list(map(self.geometry.as_stored, value.unbind(), targets)))

    def sums(self, entries: Tensor) -> Tensor:
        return entries.flatten(1).sum(1)

    def _read(self, name: str, like: Tensor) -> Tensor:
        parts = [state[name] for state in self.states]
        if parts[0].shape != like.shape[1:] or parts[0].dtype != like.dtype:
            parts = [self._fitted(part, like[0]) for part in parts]
        return torch.stack(parts)

    def _write(self, name: str, value: Tensor) -> None:
        for state, part in zip(self.states, value.unbind(), strict=True):
            state[name] = part


class Shard(Block):
    """This rank's rows of a sharded parameter whose rows move alone. Its state is sharded alike."""

    def __init__(self, parameter: Tensor, state: State, steps: float) -> None:
        super().__init__(parameter, state, steps)
        self.share = 1 / copies_of(parameter)

    def take(self, field: Field) -> Tensor:
        return self.geometry.as_point(local_part(field(self.parameter)))

    def put(self, field: Field, value: Tensor) -> None:
        target = local_part(field(self.parameter))
        target.copy_(self.geometry.as_stored(value, target))

    def _read(self, name: str, like: Tensor) -> Tensor:
        value = self.state[name]  # It is whole if it was loaded from a run without sharding.
        value = value if is_sharded(value) else from_whole(value, self.parameter)
        return self._fitted(local_part(value), like)

    def _write(self, name: str, value: Tensor) -> None:
        self.state[name] = from_local_rows(value, self.parameter)


class Gathered(Block):
    """A sharded parameter whose rows move together. Each rank steps it, and keeps its part."""

    def __init__(self, parameter: Any, state: State, steps: float) -> None:
        super().__init__(parameter, state, steps)
        self.share = 1 / parameter.device_mesh.size()

    def take(self, field: Field) -> Tensor:
        return self.geometry.as_point(whole(field(self.parameter)))

    def put(self, field: Field, value: Tensor) -> None:
        target = field(self.parameter)
        target.copy_(from_whole(self.geometry.as_stored(value, target), target))

    def store(self, name: str, value: Tensor) -> None:
        super().store(name, from_whole(value, self.parameter))

    def move_to(self, point: Tensor, rests: Tensor | bool) -> None:
        super().move_to(point, rests)
        assert self._new_point is not None
        stored = self.geometry.as_stored(self._new_point, self.parameter)
        self._new_point = from_whole(stored, self.parameter)

    def _read(self, name: str, like: Tensor) -> Tensor:
        return self._fitted(whole(self.state[name]), like)

    def _write_point(self, point: Tensor) -> None:
        self.parameter.copy_(point)
