"""Cutting a parameter into nodes, the rows that are separate points, with a basis for each.

Blocks are float64 tensors on the CPU, with the nodes or the terms along their first axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.random import private_generator
from ...manifolds.base import real_entries
from ..point import Point

MOST_ENTRIES = 512
"""Of one node. Its blocks take a backward pass for each, which Krylov methods undercut beyond."""


def as_rows(tensor: Tensor, *leading: int) -> Tensor:
    """Its real entries, in a last axis after these."""
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return real.detach().reshape(*leading, -1).to("cpu", torch.float64)


def from_rows(rows: Tensor, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The inverse of `as_rows`, with the dtype and device of `like`."""
    entries = torch.complex(rows[..., ::2], rows[..., 1::2]) if like.is_complex() else rows
    return entries.to(like).reshape(shape)


class Nodes(NamedTuple):
    """One parameter's nodes.

    Attributes:
        basis: for each node, orthonormal rows that span its tangent space, in coordinates. An entry
            that is held on the wall of a `Box` has a row of zeros.
        vectors: the same as tangent vectors.
        is_flat: whether both are the identity.
    """

    basis: Tensor
    vectors: Tensor
    is_flat: bool

    @property
    def number(self) -> int:
        return self.basis.shape[0]

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    def reduce(self, coordinates: Tensor) -> Tensor:
        """A parameter's part of a flat vector, in the bases."""
        rows = as_rows(coordinates, self.number)
        return rows if self.is_flat else (self.basis * rows[:, None]).sum(2)

    def expand(self, reduced: Tensor, x: Tensor) -> Tensor:
        """The inverse of `reduce`."""
        rows = reduced.view(self.number, -1)
        return from_rows(
            rows if self.is_flat else (self.basis * rows[..., None]).sum(1), x, x.shape
        )


def as_stack(blocks: Tensor, x: Tensor) -> Tensor:
    """The k-th rows of all nodes' blocks form the k-th tensor of the stack."""
    return from_rows(blocks.transpose(0, 1), x, (blocks.shape[1], *x.shape))


def as_blocks(stack: Tensor, number: int) -> Tensor:
    """The inverse of `as_stack`."""
    return as_rows(stack, len(stack), number).transpose(0, 1)


def cut(point: Point, index: int, indexed: Sequence[Tensor]) -> Nodes | None:
    """Into rows if the terms pick rows, and otherwise not at all; or the other way if need be.

    `indexed` are the tensors made from the parameter whose rows they pick. If all are the parameter
    in another shape, such as `x.view(-1, 3)`, the rows are those of that shape.
    """
    x, geometry = point.values[index], point.space.geometries[index]
    if geometry.is_reshaped or x.dtype != point.space.parameters[index].dtype:
        return None
    numbers = [1, len(x)] if x.ndim else [1]
    if len(lengths := {len(each) for each in indexed}) == 1 and all(
        each.numel() == x.numel() for each in indexed
    ):
        numbers += lengths
    for number in dict.fromkeys(reversed(numbers) if indexed else numbers):
        if nodes := _cut_into(point, index, number):
            return nodes
    return None


def _cut_into(point: Point, index: int, number: int) -> Nodes | None:
    x, tangent = point.values[index], point.tangent
    entries = real_entries(x) // number
    dimension, rest = divmod(point.space.geometries[index].manifold.tangent_dimension(x), number)
    if point.space.boxes[index]:  # Held entries keep their places, so that the pattern stays.
        dimension, rest = entries, 0
    if rest or not dimension or entries > MOST_ENTRIES:
        return None
    units = torch.eye(entries, dtype=torch.float64, device="cpu").expand(number, -1, -1)
    if point.space.flats[index]:
        return Nodes(units, units, is_flat=True)
    factor = tangent.factors[index]
    projectors = as_blocks(tangent.on_stacks(index, factor.project, as_stack(units, x)), number)
    basis = projectors if point.space.boxes[index] else _basis_of(projectors, dimension)
    vectors = tangent.on_stacks(index, factor.vector, as_stack(basis, x))
    nodes = Nodes(basis, as_blocks(vectors, number).contiguous(), is_flat=False)

    # If the manifold couples the rows, these bases do not span its tangent space.
    u = factor.project(torch.empty_like(x).normal_(generator=private_generator(x.device, "rows")))
    error = (nodes.expand(nodes.reduce(u), x) - u).abs().max()
    return nodes if error <= math.sqrt(point.epsilon) else None


def _basis_of(projectors: Tensor, rank: int) -> Tensor:
    """Cholesky's method with pivots. A projector's factor is orthonormal, and mixes no units."""
    nodes, rows = torch.arange(len(projectors), device="cpu"), []
    for _ in range(rank):
        pivots, places = projectors.diagonal(dim1=1, dim2=2).max(1)
        rows.append(row := projectors[nodes, places] / pivots.sqrt()[:, None])
        if len(rows) < rank:
            projectors = torch.addcmul(projectors, row[:, :, None], row[:, None], value=-1)
    return torch.stack(rows, 1)
