"""Orthonormal frames."""

import math
from dataclasses import dataclass

from torch import Tensor

from .base import real_entries
from .capabilities import FIXED_NORM
from .matrices import add_product
from .orthonormal import Orthonormal, on_columns
from .retraction import Retraction


@dataclass(frozen=True)
class Stiefel(Orthonormal):
    """Matrices with orthonormal columns (rows, if they are wide), under the Euclidean metric.

    Real square ones form two components, of determinant 1 and -1. No optimizer can cross from one
    to the other, so start in the right one, or solve once from each.

    Retractions: "polar" (default) and "exp" of second order; "qr" and "cayley" of first.

    >>> x = Stiefel().random(5, 2)
    >>> torch.allclose(x.T @ x, torch.eye(2), atol=1e-6)
    True
    """

    capabilities = FIXED_NORM

    @on_columns
    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        overlap = x.mH @ u
        return add_product(u, x, overlap + overlap.mH, -0.5)

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="polar", polar_form=self._polar_form),
            Retraction(self._qr, order=1, name="qr"),
            Retraction(self._cayley, order=1, name="cayley"),
            Retraction(self.exp, order=2, name="exp"),
        ]

    def tangent_dimension(self, x: Tensor) -> int:
        columns = min(x.shape[-2:])
        constraints = columns**2 if x.is_complex() else columns * (columns + 1) // 2
        return real_entries(x) - math.prod(x.shape[:-2]) * constraints
