"""The pieces in which SGD and Adam update parameters, so that each rule is written once."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..parameter import FLAT, geometry_of

State = dict[str, Any]


class Block:
    """A parameter as a point `x`, with its Euclidean gradient and its optimizer state."""

    def __init__(self, parameter: Tensor, gradient: Tensor, state: State) -> None:
        self.parameter, self.state = parameter, state
        self.geometry = geometry_of(parameter)
        self.manifold = self.geometry.manifold
        self.x = self.geometry.as_point(parameter.detach())
        self.euclidean_gradient = self.geometry.as_point(gradient)

    def has(self, name: str) -> bool:
        return self.state.get(name) is not None

    def load(self, name: str, like: Tensor) -> Tensor:
        """This block's part of a state tensor; zeros at first."""
        if not self.has(name):
            return torch.zeros_like(like)
        value = self.state[name]
        if value.shape != like.shape:  # From torch's optimizer, which keeps it entry by entry.
            value = self.geometry.as_point(value).sum_to_size(like.shape)
        return value

    def store(self, name: str, value: Tensor) -> None:
        self.state[name] = value

    def write(self, point: Tensor) -> None:
        self.parameter.copy_(self.geometry.as_stored(point, self.parameter))

    def retract(self, step: Tensor) -> Tensor:
        """The point after a step, which is first cut to the retraction's radius."""
        retraction, x = self.geometry.retraction, self.x
        if retraction.radius < torch.inf or retraction.local_radius:
            # A built-in retraction moves each copy alone, so each may use the whole radius.
            squares = self.manifold._squared_lengths(x, step)
            limit: Any = retraction.radius
            if retraction.local_radius:
                limit = retraction.local_radius(x).clamp(max=limit)
                limit = limit.view(squares.shape) if self.geometry.is_built_in else limit.min()
            lengths = (squares if self.geometry.is_built_in else squares.sum()).sqrt()
            step = step * (limit / lengths).clamp(max=1)
        return retraction(x, step)


class _Rows(Block):
    """The rows that a sparse gradient touches. The others, and their state, stay as they are."""

    def __init__(self, parameter: Tensor, gradient: Tensor, state: State) -> None:
        gradient = gradient.coalesce()
        super().__init__(parameter, gradient.values(), state)
        self._rows = gradient.indices()[0]
        self.x = self.geometry.as_point(parameter.detach()[self._rows])

    def load(self, name: str, like: Tensor) -> Tensor:
        return self._whole(name, like)[self._rows]

    def store(self, name: str, value: Tensor) -> None:
        self._whole(name, value)[self._rows] = value

    def write(self, point: Tensor) -> None:
        self.parameter[self._rows] = point.to(self.parameter.dtype)

    def _whole(self, name: str, like: Tensor) -> Tensor:
        if not self.has(name):
            self.state[name] = like.new_zeros(len(self.parameter), *like.shape[1:])
        elif self.state[name].is_sparse:  # As torch.optim.SGD stores it.
            self.state[name] = self.state[name].to_dense()
        return self.state[name]


def is_plain(parameter: Tensor) -> bool:
    """Whether torch's own optimizer has the right update for this parameter."""
    assert parameter.grad is not None
    return geometry_of(parameter) is FLAT and not parameter.grad.is_sparse


def blocks_of(parameters: list[Tensor], state: dict[Tensor, State]) -> Iterator[Block]:
    for parameter in parameters:
        gradient = parameter.grad
        assert gradient is not None
        if gradient.is_sparse and gradient.sparse_dim() == 1 and _has_free_rows(parameter):
            if gradient._nnz():
                yield _Rows(parameter, gradient, state[parameter])
        else:
            yield Block(parameter, gradient.to_dense(), state[parameter])


def _has_free_rows(parameter: Tensor) -> bool:
    """Whether a row can move without the others; on the Stiefel manifold it cannot."""
    geometry = geometry_of(parameter)
    axes = geometry.manifold._factor_axes(parameter)
    return geometry.row_axis is None and all(axis % parameter.ndim for axis in axes)
