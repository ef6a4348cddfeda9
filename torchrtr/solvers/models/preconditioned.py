"""Krylov methods under a sparse factor S, where the sums of squares give only part of H."""

import dataclasses
import math

import numpy as np
from torch import Tensor

from ...linalg import Operator
from ...linalg.cholesky import Analysis
from ...linalg.equilibration import Scaling
from ...linalg.norms import norm, normalized
from ...linalg.operator import SymmetricOperator
from ...linalg.shifted import holding, least_shift
from ...objective import Point
from ...objective.hessian import Hessian
from ...objective.structure.assembly import Structure
from .diagonal import DiagonalModel
from .model import Newton

# A factor is of use if SᵀHS changes a random vector by less than this share of its length.
_CLOSE = 0.75
# It may be far off in this many directions, each of which costs a Krylov method about one product.
# That is enough for a plain term that ties two poses together, or that holds their mean.
_MOST_OUTLIERS = 8


class FactorScaling(Scaling):
    """S = L⁻ᵀ, for the factor L of the Gauss-Newton matrix plus `shift` times its diagonal.

    Args:
        frozen: entries that the preconditioner is not to move.

    Attributes:
        scales: a lower bound on the singular values of S.
    """

    def __init__(
        self, structure: Structure, analysis: Analysis, shift: float, frozen: Tensor | None = None
    ) -> None:
        matrix, sizes, _ = structure.gauss_newton
        if frozen is not None:
            sizes = holding(sizes, structure.reduce(frozen.float()) != 0)
        self._analysis, self._frozen = analysis, frozen
        self._factor, self._shift, _ = least_shift(analysis, matrix, shift, sizes)
        self._structure, self._roots = structure, np.sqrt(sizes)
        row_sums = abs(matrix) @ np.ones_like(sizes) + self._shift * sizes
        super().__init__(float(row_sums.max()) ** -0.5, lambda vector: vector)

    @property
    def is_uniform(self) -> bool:
        return False

    def __call__(self, vector: Tensor) -> Tensor:
        return self._structure.expand(self._factor.backward(self._structure.reduce(vector)))

    def adjoint(self, vector: Tensor) -> Tensor:
        return self._structure.expand(self._factor.forward(self._structure.reduce(vector)))

    def precondition(self, vector: Tensor) -> Tensor:
        solved = self._structure.expand(self._factor.solve(self._structure.reduce(vector)))
        return solved if self._frozen is None else solved.masked_fill(self._frozen, 0)

    def without(self, frozen: Tensor) -> "FactorScaling":
        return FactorScaling(self._structure, self._analysis, self._shift, frozen)

    def by_diagonal(self, vector: Tensor) -> Tensor:
        return self._structure.expand(self._structure.reduce(vector) / self._roots)

    def transform(self, operator: SymmetricOperator) -> SymmetricOperator:
        """Where the matrix is singular, S magnifies a product's errors by 1/shift."""
        return dataclasses.replace(
            operator,
            unprojected=lambda vector: self.adjoint(operator.apply(self(vector))),
            accuracy=operator.accuracy / min(self._shift, 1.0),
            term=None,
            at_once=None,
        )


class PreconditionedModel(DiagonalModel):
    """Its products are the true Hessian's, so a poor factor could cost only time."""

    scaling: FactorScaling

    @staticmethod
    def of(
        point: Point,
        hessian: Hessian,
        structure: Structure,
        analysis: Analysis,
        seeds: tuple[int, ...],
        max_products: int,
    ) -> "PreconditionedModel | None":
        """None if the factor is far from the Hessian, as when the terms couple all rows."""
        operator = hessian.operator(*seeds)
        scaling = FactorScaling(structure, analysis, math.sqrt(point.epsilon))
        # The margin of a test of λmin grows with the largest eigenvalue, so it admits no outlier.
        if not _is_near_the_identity(
            scaling.transform(operator), 0 if max_products else _MOST_OUTLIERS
        ):
            return None
        return PreconditionedModel(point, hessian, operator, scaling, max_products, None)

    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        """Unlike a diagonal, the whole factor would move the frozen entries, and CG never end."""
        parts = self.point, self.hessian, self.operator, self.scaling.without(frozen)
        return DiagonalModel(*parts, self._max_products, None).newton_without(frozen, noise)

    def inverse(self) -> Operator:
        return self.scaling.precondition

    # Checks use the diagonal alone, since the factor would magnify a finite difference's error.

    def sample(self) -> Tensor:
        return self.scaling.by_diagonal(normalized(self.operator.probe()))

    def scaled_norm(self, product: Tensor) -> float:
        return norm(self.scaling.by_diagonal(product))


def _is_near_the_identity(operator: SymmetricOperator, most_outliers: int) -> bool:
    """Apart from a few directions. Each probe that fails shows one, which later probes avoid."""
    outliers: list[Tensor] = []

    def across(vector: Tensor) -> Tensor:
        for outlier in outliers:
            vector = vector - outlier.dot(vector) * outlier
        return vector

    for _ in range(most_outliers + 1):
        z = normalized(across(operator.probe()))
        if norm(gap := across(operator.apply(z) - z)) < _CLOSE:
            return True
        # A probe has 1/√n of its length along the outlier, whose rounding must not swamp the rest.
        if not norm(gap) * math.sqrt(operator.dimension) * operator.accuracy < _CLOSE:
            return False
        outliers.append(normalized(gap))
    return False
