"""The whole matrix of a small operator (paper, proof of the eigenstep lemma), in any units.

A plain eigendecomposition blurs all eigenvalues by ε times the largest. So the matrix is formed
along the coordinates and equilibrated first, which takes the units out. By Sylvester's law of
inertia, that changes no sign of an eigenvalue.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.random import private_generator
from . import NonFiniteProductError, Operator
from .norms import normalized
from .operator import SmallestEigenvalue, SymmetricOperator

# Each round halves the logarithm of the imbalance, so these cover the range of float64.
_EQUILIBRATION_ROUNDS = 12
# Equilibration ends once each row's largest entry is within a factor e of 1.
_BALANCED = 1.0
# The relative error of an entry of the matrix, in multiples of the products' accuracy.
ENTRY_ERROR = 4
# Eigenvalues below this many times the resolution have too few digits, and are measured again.
_REMEASURE_BELOW = 100


@dataclass(frozen=True)
class Spectrum:
    """Directions dₖ, the rows of a float64 matrix, with ⟨dⱼ, H dₖ⟩ = valuesₖ δⱼₖ.

    They are orthonormal in the equilibrated coordinates, where H has entries up to 1.

    Attributes:
        norm: the largest size of a value, or 1 if that is more.
    """

    values: Tensor
    directions: Tensor
    norm: float
    operator: SymmetricOperator
    dtype: torch.dtype
    _basis: Tensor
    _rotation: Tensor  # directions = _rotation @ _basis

    @property
    def resolution(self) -> float:
        """A value below this may be only rounding error."""
        return ENTRY_ERROR * self.operator.accuracy * self.norm

    def combine(self, weights: Tensor) -> Tensor:
        """Σ weightsₖ dₖ, as one of the operator's vectors."""
        return self.operator.project((weights @ self.directions).to(self.dtype))

    def lowest(self, margin: float = 0.0) -> SmallestEigenvalue:
        """λmin in the original units, with each value lowered by `margin`.

        For the matrix M and the Gram matrix G of a basis, it solves My = λGy. The largest
        eigenvalue of (M + σG)⁻¹G is accurate in any units, if the shift σ is of the order of λmin.
        """
        unit, values = self.directions.abs().max().item(), self.values - margin
        if (values > 0).all():
            shift, half = 0.0, self.directions / unit / values.sqrt()[:, None]
        else:
            shift, half = self._shifted_to_definite(values, unit)
        gram = half @ half.T
        value = (1 / torch.linalg.eigvalsh(gram)[-1].item() - shift) / unit / unit

        def vector() -> Tensor:
            weights = torch.linalg.eigh(gram).eigenvectors[:, -1]
            return self.operator.project(normalized(weights @ half).to(self.dtype))

        return SmallestEigenvalue(value, value, 0.0, vector)

    def _shifted_to_definite(self, values: Tensor, unit: float) -> tuple[float, Tensor]:
        """σ, and L⁻¹B for the basis B and M + σG = LLᵀ. Only in that basis is G well scaled."""
        inverse, basis = torch.linalg.inv(self._rotation), self._basis / unit
        matrix, gram = inverse * values @ inverse.T, basis @ basis.T
        lengths = (self.directions / unit).square().sum(1).clamp_min(torch.finfo(values.dtype).tiny)
        quotients = (-values).clamp_min(torch.finfo(values.dtype).eps) / lengths
        shift = 2 * quotients[values <= 0].max().item()
        while (factor := torch.linalg.cholesky_ex(matrix + shift * gram)).info:
            if not math.isfinite(shift := 4 * shift):
                raise NonFiniteProductError
        return shift, torch.linalg.solve_triangular(factor.L, basis, upper=False)


def diagonalize(operator: SymmetricOperator) -> Spectrum:
    """It takes a product for each dimension, and another for each nearly flat direction."""
    rows = operator.row_wise
    vectors = _coordinate_basis(operator, rows.project)
    basis = vectors.double()
    matrix = basis @ _images(rows.apply, vectors).T
    # The true matrix is symmetric, so the asymmetry shows how large the rounded terms were.
    sizes = matrix.abs() + (matrix - matrix.T).abs() / (ENTRY_ERROR * operator.accuracy)
    if rows.term:
        sizes += (basis @ rows.term(vectors).double().T).abs()
    scales = ruiz_scales(sizes.maximum(sizes.T), torch.finfo(vectors.dtype).tiny)[:, None]
    matrix = scales * matrix * scales.T
    values, rotation = torch.linalg.eigh((matrix + matrix.T) / 2)
    basis, rotation = scales * basis, rotation.T.contiguous()
    magnitudes = values.abs()
    smallest, largest = torch.stack(magnitudes.aminmax()).tolist()
    norm = max(1.0, largest)

    # In products along the weak directions themselves, the stiff ones no longer cancel.
    limit = _REMEASURE_BELOW * ENTRY_ERROR * operator.accuracy * norm
    if smallest < limit and largest:
        weak = magnitudes < limit
        soft = rotation[weak] @ basis
        lengths = soft.abs().amax(1, keepdim=True).clamp_min(torch.finfo(soft.dtype).tiny)
        rounded = (soft / lengths).to(vectors)
        images = lengths * _images(rows.apply, rounded)
        # Rounding has added a little of the stiff directions. The Schur complement takes it out.
        coupling = images @ (rotation[~weak] @ basis).T
        leak = coupling / values[~weak]
        schur = images @ (lengths * rounded).T - leak @ coupling.T
        values[weak], mixing = torch.linalg.eigh((schur + schur.T) / 2)
        rotation[weak] = mixing.T @ (rotation[weak] - leak @ rotation[~weak])
    return Spectrum(values, rotation @ basis, norm, operator, vectors.dtype, basis, rotation)


def _coordinate_basis(operator: SymmetricOperator, project: Operator) -> Tensor:
    """Projections of coordinate vectors, as rows. Unlike a random basis, they mix no units."""
    like, dimension = operator.probe(), operator.dimension
    units = torch.eye(dimension, len(like), dtype=like.dtype, device=like.device)
    if dimension == len(like):
        return units
    # On a basis of the subspace, pivoting picks coordinates that are far from dependent.
    spanning = project(torch.empty_like(units).normal_(generator=private_generator(like.device)))
    coordinates = list(range(len(like)))
    for row, pivot in enumerate(torch.linalg.lu_factor_ex(spanning.T).pivots.tolist()):
        coordinates[row], coordinates[pivot - 1] = coordinates[pivot - 1], coordinates[row]
    chosen = torch.tensor(sorted(coordinates[:dimension]), device=like.device)
    return project(units.zero_().scatter_(1, chosen[:, None], 1))


def _images(apply: Operator, vectors: Tensor) -> Tensor:
    images = apply(vectors).double()
    if not math.isfinite(images.abs().max()):
        raise NonFiniteProductError
    return images


def ruiz_scales(sizes: Tensor, tiny: float) -> Tensor:
    """Ruiz's scaling s, for which the largest sᵢ · sizesᵢⱼ · sⱼ in each row is near 1."""
    empty = sizes.amax(-1) < tiny
    scales = torch.ones_like(sizes[..., 0])
    for _ in range(_EQUILIBRATION_ROUNDS):
        largest = ((sizes * scales[..., None, :]).amax(-1) * scales).masked_fill(empty, 1)
        scales = scales / largest.sqrt()
        if largest.log().abs().max() < _BALANCED:
            break
    # A row of zeros tells nothing of its units. It is at least as soft as any other.
    softest = scales.masked_fill(empty, 0).amax(-1, keepdim=True)
    return torch.where(empty & (softest > 0), softest, scales)
