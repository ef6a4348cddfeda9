"""Which node each term depends on through each input, and how."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.random import private_generator
from ..backward import run_backward
from ..sum_of_squares import Input
from .nodes import Nodes, as_blocks, as_rows, as_stack, from_rows


class Slot(NamedTuple):
    """One input's dependence on one parameter. An input given whole has one row for all terms.

    Attributes:
        nodes: for each row of the input, the parameter's node that it comes from.
        vectors: the row's derivatives along that node's basis.
        is_flat: whether those are the identity.
    """

    input: Input
    parameter: int
    nodes: Tensor
    vectors: Tensor
    is_flat: bool = False

    @property
    def is_whole(self) -> bool:
        return self.input.rows is None

    @property
    def dimension(self) -> int:
        return self.vectors.shape[1]

    def directions(self) -> Tensor:
        """`vectors`, as a stack of tensors like the input."""
        tensor = self.input.tensor
        shape = tensor.shape if self.is_whole else (len(self.nodes), *tensor.shape[1:])
        return from_rows(self.vectors.transpose(0, 1), tensor, (self.dimension, *shape))

    def in_basis(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """Gradients for the input, as the rows of a block for each of its rows."""
        if gradients[0] is None:
            return self.vectors.new_zeros(len(self.nodes), len(gradients), self.dimension)
        blocks = torch.stack([as_rows(each, len(self.nodes)) for each in gradients], 1)  # type: ignore[arg-type]
        return blocks if self.is_flat else blocks @ self.vectors.mT


def parameters_behind(tensor: Tensor, parameters: Sequence[Tensor]) -> list[int]:
    """The places of those on which the tensor depends."""
    if places := [k for k, parameter in enumerate(parameters) if parameter is tensor]:
        return places
    ones = torch.ones_like(tensor)
    found = run_backward([tensor], [ones], parameters, retain_graph=True, create_graph=False)
    return [k for k, gradient in enumerate(found) if gradient is not None]


def slot_for(given: Input, place: int, parameter: Tensor, nodes: Nodes) -> Slot | None:
    """None if a row of the input depends on several nodes."""
    index = torch.zeros(1, dtype=torch.long, device="cpu")
    rows = 1 if given.rows is None else len(given.tensor)
    if given.rows is not None:
        index = given.rows.cpu()
    if given.tensor is parameter and nodes.number == rows:
        if nodes.is_flat:
            return Slot(given, place, index, nodes.vectors[:1].expand(len(index), -1, -1), True)
        return Slot(given, place, index, nodes.vectors.index_select(0, index))
    # It was made from the parameter, such as by a slice, or by `cat` with a fixed first pose.
    push = _Pushforward(given.tensor, parameter, rows)
    if (sources := _sources(push, nodes)) is None:
        return None
    return Slot(given, place, sources[index], push(nodes.vectors)[index])


class _Pushforward:
    """A tensor's derivative along a parameter. It is the derivative of a backward pass's result."""

    def __init__(self, tensor: Tensor, parameter: Tensor, rows: int) -> None:
        self._parameter, self._rows = parameter, rows
        self._seed = torch.zeros_like(tensor, requires_grad=True)
        (self._pulled,) = run_backward(
            [tensor], [self._seed], [parameter], retain_graph=True, create_graph=True
        )

    def __call__(self, blocks: Tensor) -> Tensor:
        pulled, seed = self._pulled, self._seed
        images = [
            torch.autograd.grad(pulled, seed, u, retain_graph=True, materialize_grads=True)[0]
            if pulled is not None and pulled.requires_grad
            else torch.zeros_like(seed)  # As through `round` or `sign`.
            for u in as_stack(blocks, self._parameter)
        ]
        return as_blocks(torch.stack(images), self._rows)


def _sources(push: _Pushforward, nodes: Nodes) -> Tensor | None:
    """Move each node at random, then by its number times that. A row's ratio names its node."""
    weights = torch.empty_like(nodes.vectors[..., :1]).normal_(
        generator=private_generator(torch.device("cpu"), "sources")
    )
    u = (weights * nodes.vectors).sum(1)
    numbers = torch.arange(nodes.number, device="cpu")[:, None]
    plain, numbered = push(torch.stack([u, numbers * u], 1)).unbind(1)
    ratios = ((plain * numbered).sum(1) / plain.square().sum(1)).nan_to_num(0)
    sources = ratios.round().clamp(0, nodes.number - 1)
    misfit = (numbered - sources[:, None] * plain).norm(dim=1)
    return sources.long() if (misfit <= plain.norm(dim=1) / 4).all() else None
