"""The model of one problem whose Hessian has a sparse factor, for the solution's derivative."""

import math

import torch
from torch import Tensor

from ...linalg import Operator
from ...linalg.batched import dot, unit_rows
from ...linalg.norms import norm
from ...linalg.truncated_cg import truncated_cg
from ...objective.batch import BatchPoint
from .models import KrylovModel, Solutions

# Each refinement gains digits. Only eigenvalues below the factor's shift take one of their own.
_MOST_REFINEMENTS = 200


class FactoredModel(KrylovModel):
    """Conjugate gradients on the true products refine what the factor gives."""

    def __init__(
        self, point: BatchPoint, dimension: int, generator: torch.Generator, inverse: Operator
    ) -> None:
        super().__init__(point, dimension, generator)
        self._inverse = inverse

    @property
    def resolution(self) -> Tensor:
        """Autograd forms Jᵀ(Ju), so a soft direction's curvature is not lost in the stiff ones'."""
        return torch.full_like(self.point.loss, self.point.epsilon / 4)

    def solve(self, vector: Tensor, tolerance: Tensor) -> Solutions:
        point = self.point
        if not 0 < (length := norm(vector)) < math.inf:
            return super().solve(vector, tolerance)
        path = truncated_cg(
            lambda u: point.rough_hessian(u[None])[0],
            lambda u: point.tangent.project(u[None])[0],
            -vector[0],
            length,
            math.inf,
            # The factor magnifies the rounding errors along a symmetry to this share.
            tolerance=max(tolerance.item(), point.epsilon**0.5),
            max_products=_MOST_REFINEMENTS,
            preconditioner=lambda u: self._inverse(u).to(u),
            preconditioned_norm=True,
        )
        end = path.end()
        solution = end.vector[None]
        scaled = solution / self._scaling[0]
        is_flat = 2 * abs(end.decrease) < self._flat_below * dot(scaled, scaled)
        return Solutions(
            solution.where(~is_flat[:, None], 0),
            torch.full_like(is_flat, path.complete),
            self._scale(unit_rows(scaled)).where(is_flat[:, None], 0),
            is_flat.double(),
        )
