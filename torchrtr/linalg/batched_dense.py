"""The equilibrated matrices of many small operators at once, as `dense` has them for one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.factorizations import eigh, eigvalsh
from . import Operator
from .batched import norms
from .dense import ENTRY_ERROR, ruiz_scales

# A projector's trace counts its directions. What a whole basis leaves of it is only rounding.
_LEFT_OVER = 0.01


class Spectra(NamedTuple):
    """For each problem, directions dₖ with ⟨dⱼ, H dₖ⟩ = valuesₖ δⱼₖ.

    Attributes:
        resolution: a value below this may be only rounding error.
        stiffness: for each coordinate, about Hᵢᵢ; zero for those that follow from the others.
        is_valid: the matrix is finite and its basis whole. If not, the other fields are stand-ins.
    """

    values: Tensor
    directions: Tensor
    resolution: Tensor
    stiffness: Tensor
    is_valid: Tensor
    basis: Tensor
    matrix: Tensor

    def along(self, vectors: Tensor) -> Tensor:
        """⟨dₖ, vector⟩ for each k."""
        return (self.directions @ vectors[..., None])[..., 0]

    def combine(self, weights: Tensor) -> Tensor:
        return (weights[:, None] @ self.directions)[:, 0]

    def lambda_min(self) -> Tensor:
        """In the problems' own units. Where it is positive, it keeps its digits in any units."""
        half = (
            self.directions
            / self.values.abs().clamp_min(self.resolution[:, None] ** 2).sqrt()[..., None]
        )
        lowest = 1 / eigvalsh(half @ half.mT)[:, -1]
        if (others := self.values[:, 0] <= 0).any():
            lengths = norms(self.basis[others])[..., None]
            basis, matrix = self.basis[others] / lengths, self.matrix[others] / lengths / lengths.mT
            root = torch.linalg.cholesky_ex(basis @ basis.mT).L
            half = torch.linalg.solve_triangular(root, matrix, upper=False)
            whole = torch.linalg.solve_triangular(root, half.mT, upper=False)
            lowest[others] = eigvalsh(whole.nan_to_num(0, 0, 0))[:, 0]
        return lowest


def diagonalize(
    hessian: Operator,
    term: Operator,
    project: Operator,
    like: Tensor,
    dimension: int,
    accuracy: float,
) -> Spectra:
    """`hessian` and `term` may leave parts outside the range of `project`."""
    basis, coordinates, spans = _coordinate_basis(project, like, dimension)
    matrix, terms = (
        basis @ torch.stack([apply(vector) for vector in basis.unbind(1)], dim=2)
        for apply in (hessian, term)
    )
    sizes = matrix.abs() + terms.abs() + (matrix - matrix.mT).abs() / (ENTRY_ERROR * accuracy)
    is_valid = spans & sizes.sum((1, 2)).isfinite()
    if not is_valid.all():
        matrix[~is_valid] = sizes[~is_valid] = torch.eye(
            dimension, dtype=like.dtype, device=like.device
        )
        basis = basis.nan_to_num(0, 0, 0)
    scales = ruiz_scales(sizes.maximum(sizes.mT), torch.finfo(like.dtype).tiny ** 0.5)[..., None]
    matrix, basis = scales * (matrix + matrix.mT) / 2 * scales.mT, scales * basis
    values, rotation = eigh(matrix)
    resolution = ENTRY_ERROR * accuracy * values.abs().amax(1).clamp_min(1)
    stiffness = torch.zeros_like(like).scatter_(1, coordinates, scales[..., 0] ** -2)
    return Spectra(values, rotation.mT @ basis, resolution, stiffness, is_valid, basis, matrix)


def _coordinate_basis(
    project: Operator, like: Tensor, dimension: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Projections of the coordinate vectors that pivoted Cholesky picks, and their numbers.

    Also whether they span the projector's range, which near a boundary can gain a direction.
    """
    count, size = like.shape
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    if dimension == size:
        numbers = torch.arange(size, device=like.device).expand(count, -1)
        return identity.expand(count, -1, -1), numbers, like.new_ones(count, dtype=torch.bool)
    projector = torch.stack(
        [project(unit.expand(count, -1).contiguous()) for unit in identity], dim=1
    )
    rows, chosen = torch.arange(count, device=like.device), []
    remaining, factor = (
        projector.diagonal(dim1=1, dim2=2).clone(),
        like.new_zeros(count, dimension, size),
    )
    for k in range(dimension):
        pivot, index = remaining.max(1)
        column = projector[rows, index] - (factor[rows, :k, index][:, None] @ factor[:, :k])[:, 0]
        factor[:, k] = column / pivot.sqrt()[:, None]
        remaining -= factor[:, k].square()
        chosen.append(index)
    coordinates = torch.stack(chosen, dim=1)
    return projector[rows[:, None], coordinates], coordinates, remaining.sum(1) < _LEFT_OVER
