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
# Where blocks of a matrix come apart, a direction fades in. It counts once it is half there.
_HALF = 0.5


class Spectra(NamedTuple):
    """For each problem, directions dₖ with ⟨dⱼ, H dₖ⟩ = valuesₖ δⱼₖ.

    The basis of a problem with fewer dimensions than the others is padded with zero vectors. Those
    have the value 1, and add nothing to any sum over the directions.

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
            is_padding = ~self.basis[others].any(2)
            lengths = norms(self.basis[others]).masked_fill(is_padding, 1)[..., None]
            basis, matrix = self.basis[others] / lengths, self.matrix[others] / lengths / lengths.mT
            root = torch.linalg.cholesky_ex(basis @ basis.mT + is_padding.diag_embed()).L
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
    *,
    has_faces: bool = False,
) -> Spectra:
    """`hessian` and `term` may leave parts outside the range of `project`.

    With `has_faces`, that range has its own dimension in each problem.
    """
    basis, coordinates, spans = _coordinate_basis(project, like, dimension, has_faces)
    matrix, terms = (
        basis @ torch.stack([apply(vector) for vector in basis.unbind(1)], dim=2)
        for apply in (hessian, term)
    )
    is_used = basis.any(2)
    if has_faces:
        matrix = matrix + (~is_used).diag_embed()
    sizes = matrix.abs() + terms.abs() + (matrix - matrix.mT).abs() / (ENTRY_ERROR * accuracy)
    is_valid = spans & sizes.sum((1, 2)).isfinite()
    if not is_valid.all():
        matrix[~is_valid] = sizes[~is_valid] = torch.eye(
            basis.shape[1], dtype=like.dtype, device=like.device
        )
        basis = basis.nan_to_num(0, 0, 0)
    scales = ruiz_scales(sizes.maximum(sizes.mT), torch.finfo(like.dtype).tiny ** 0.5)[..., None]
    matrix, basis = scales * (matrix + matrix.mT) / 2 * scales.mT, scales * basis
    values, rotation = eigh(matrix)
    resolution = ENTRY_ERROR * accuracy * values.abs().amax(1).clamp_min(1)
    stiffness = torch.zeros_like(like).scatter_add_(1, coordinates, is_used / scales[..., 0] ** 2)
    return Spectra(values, rotation.mT @ basis, resolution, stiffness, is_valid, basis, matrix)


def _coordinate_basis(
    project: Operator, like: Tensor, dimension: int, has_faces: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Projections of the coordinate vectors that pivoted Cholesky picks, and their numbers.

    Also whether they span the projector's range.
    """
    count, size = like.shape
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    if dimension == size:
        numbers = torch.arange(size, device=like.device).expand(count, -1)
        basis = identity.expand(count, -1, -1)
        if has_faces:
            basis = basis * project(torch.ones_like(like))[:, None]
        return basis, numbers, like.new_ones(count, dtype=torch.bool)
    projector = torch.stack(
        [project(unit.expand(count, -1).contiguous()) for unit in identity], dim=1
    )
    rows, chosen, used = torch.arange(count, device=like.device), [], []
    most = size if has_faces else dimension
    remaining, factor = (
        projector.diagonal(dim1=1, dim2=2).clone(),
        like.new_zeros(count, most, size),
    )
    for k in range(most):
        is_left = ~(remaining.sum(1) < _HALF)
        if has_faces and k and not is_left.any():
            break
        pivot, index = remaining.max(1)
        column = projector[rows, index] - (factor[rows, :k, index][:, None] @ factor[:, :k])[:, 0]
        factor[:, k] = (column / pivot.sqrt()[:, None]).where(is_left[:, None], 0)
        remaining -= factor[:, k].square()
        chosen.append(index)
        used.append(is_left)
    coordinates = torch.stack(chosen, dim=1)
    basis = projector[rows[:, None], coordinates] * torch.stack(used, dim=1)[..., None]
    return basis, coordinates, remaining.sum(1) < (_HALF if has_faces else _LEFT_OVER)
