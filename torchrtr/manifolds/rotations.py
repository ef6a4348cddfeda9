"""Rotations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._formulas.angles import parallel_in_the_group, relative_log, squared_angles
from ._formulas.branching import anywhere
from ._formulas.implicit import finite_part
from ._formulas.matrices import (
    orientation,
    orthonormal_product,
    polar_factor,
    skew_part,
    with_polar_derivatives,
)
from .capabilities import FIXED_NORM
from .orthonormal import Orthonormal


@dataclass(frozen=True)
class SpecialOrthogonal(Orthonormal):
    """Real orthogonal matrices of determinant 1, under the Euclidean metric.

    A turn by θ in one plane has length √2 θ. Retractions: "polar" (default), "cayley" and "exp"
    of second order; "qr" of first. The formulas are from Moakher, "Means and averaging in the
    group of rotations" (2002).

    >>> quarter_turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
    >>> SpecialOrthogonal().dist(torch.eye(2), quarter_turn) / 2**0.5
    tensor(1.5708)
    """

    capabilities = FIXED_NORM
    _cayley_order = 2
    _implied = 1

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ skew_part(x.mT @ u)

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return y @ skew_part(x.mT @ u)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ relative_log(x, y)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return squared_angles(x, y)

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return parallel_in_the_group(x, y, u)

    def _polar(self, matrix: Tensor) -> Tensor:
        nearest = polar_factor(matrix.detach())
        if anywhere(reflects := orientation(nearest) < 0):
            left, _, right = torch.linalg.svd(finite_part(matrix)[0])
            nearest = torch.where(reflects[..., None, None], self._nearest(left, right), nearest)
        return with_polar_derivatives(nearest, matrix)

    def _nearest(self, left: Tensor, right: Tensor) -> Tensor:
        # If it must, the nearest rotation reverses the direction of the smallest singular value.
        return orthonormal_product(_last_column_times(left, orientation(left @ right)), right)

    def _orient(self, orthonormal: Tensor) -> Tensor:
        return _last_column_times(orthonormal, orientation(orthonormal))

    def _violation(self, x: Tensor) -> Tensor:
        return super()._violation(x).masked_fill((orientation(x) <= 0).any(), math.inf)

    def tangent_dimension(self, x: Tensor) -> int:
        return math.prod(x.shape[:-1]) * (x.shape[-1] - 1) // 2

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        self._check_square(x)
        if x.is_complex():
            raise ValueError(f"{self} holds real matrices. For unitary ones, use Stiefel().")


def _last_column_times(matrix: Tensor, signs: Tensor) -> Tensor:
    return torch.cat([matrix[..., :-1], signs[..., None, None] * matrix[..., -1:]], dim=-1)
