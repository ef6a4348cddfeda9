"""Orthonormal frames."""

import math
from dataclasses import dataclass

from torch import Tensor

from ._formulas.angles import parallel_in_the_group, relative_log, squared_angles
from ._formulas.branching import anywhere
from ._formulas.matrices import add_product, orientation
from ._formulas.shooting import stiefel_log
from ._formulas.smooth import real_product
from .base import real_entries
from .capabilities import FIXED_NORM
from .orthonormal import Orthonormal, on_columns
from .sphere import Sphere


@dataclass(frozen=True)
class Stiefel(Orthonormal):
    """Matrices with orthonormal columns (rows, if they are wide), under the Euclidean metric.

    Real square ones form two components, of determinant 1 and -1. No optimizer can cross from one
    to the other, so start in the right one, or solve once from each.

    `log` and `dist` come from an iteration, unless the matrices are square. A geodesic that it
    finds is the shortest if its length is below π. It may find none from a length of about 2.6 on,
    or with more than 20 columns from about 1.3 in any one direction, and then raises ValueError.

    Retractions: "polar" (default) and "exp" of second order; "qr" and "cayley" of first. The
    formulas are from Edelman, Arias and Smith (1998), and Absil, Mahony and Sepulchre (2008).

    >>> x = Stiefel().random(5, 2)
    >>> torch.allclose(x.T @ x, torch.eye(2), atol=1e-6)
    True
    """

    capabilities = FIXED_NORM

    @on_columns
    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        overlap = x.mH @ u
        return add_product(u, x, overlap + overlap.mH, -0.5)

    @on_columns
    def log(self, x: Tensor, y: Tensor) -> Tensor:
        if x.shape[-1] == x.shape[-2]:
            _require_one_component(x, y)
            return x @ relative_log(x, y)
        return Sphere(-2).log(x, y) if x.shape[-1] == 1 else stiefel_log(x, y)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        if x.shape[-1] == x.shape[-2]:
            _require_one_component(x, y)
            return squared_angles(x, y)
        if min(x.shape[-2:]) == 1:
            return Sphere().squared_dist(x.flatten(-2), y.flatten(-2))
        velocity = self.log(x, y)
        return self._sum(real_product(velocity, velocity))

    @on_columns
    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        if x.shape[-1] == x.shape[-2]:
            _require_one_component(x, y)
            return parallel_in_the_group(x, y, u)
        if x.shape[-1] == 1:
            return Sphere(-2).parallel_transport(x, y, u)
        return super().parallel_transport(x, y, u)

    def tangent_dimension(self, x: Tensor) -> int:
        columns = min(x.shape[-2:])
        constraints = columns**2 if x.is_complex() else columns * (columns + 1) // 2
        return real_entries(x) - math.prod(x.shape[:-2]) * constraints


def _require_one_component(x: Tensor, y: Tensor) -> None:
    if not x.is_complex() and anywhere(orientation(x.mT @ y) < 0):
        raise ValueError(
            "No path joins orthogonal matrices whose determinants differ in sign. Negate a column "
            "of one of them, or use the chordal distance (x - y).norm()."
        )
