"""Rotations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._precision import epsilon
from .branching import anywhere
from .capabilities import FIXED_NORM
from .matrices import polar_factor, skew_part
from .orthonormal import Orthonormal
from .retraction import Retraction
from .smooth import arcsin_squared, double_angle_over_sine
from .spectral import matrix_function, trace_function


@dataclass(frozen=True)
class SpecialOrthogonal(Orthonormal):
    """Real orthogonal matrices of determinant 1, under the Euclidean metric.

    A turn by θ in one plane has length √2 θ. Retractions: "polar" (default), "cayley" and "exp"
    of second order; "qr" of first.

    >>> quarter_turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
    >>> SpecialOrthogonal().dist(torch.eye(2), quarter_turn) / 2**0.5
    tensor(1.5708)
    """

    capabilities = FIXED_NORM

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ skew_part(x.mT @ u)

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return y @ skew_part(x.mT @ u)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        half_sines_squared = _half_sines_squared(x, y)
        if anywhere(torch.linalg.eigvalsh(half_sines_squared.detach()) >= 1 - 16 * epsilon(x)):
            raise ValueError(
                "log(x, y) has no single value for rotations half a turn apart. "
                "Move one of them a little."
            )
        stretch = matrix_function(half_sines_squared, double_angle_over_sine)
        return x @ skew_part(skew_part(x.mT @ y) @ stretch)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return 4 * trace_function(_half_sines_squared(x, y), arcsin_squared)

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="polar", polar_form=self._polar_form),
            Retraction(self._qr, order=1, name="qr"),
            Retraction(self._cayley, order=2, name="cayley"),
            Retraction(self.exp, order=2, name="exp"),
        ]

    def _polar(self, matrix: Tensor) -> Tensor:
        orthogonal = polar_factor(matrix)
        reflects = torch.linalg.det(orthogonal.detach()) < 0
        if not anywhere(reflects):
            return orthogonal
        # The nearest rotation reverses the direction of the smallest singular value.
        weakest = torch.linalg.svd(matrix).Vh[..., -1:, :]
        mirrored = polar_factor(orthogonal - 2 * (orthogonal @ weakest.mT) @ weakest)
        return torch.where(reflects[..., None, None], mirrored, orthogonal)

    def _orient(self, orthonormal: Tensor) -> Tensor:
        signs = torch.linalg.det(orthonormal.detach()).sign()[..., None, None]
        return torch.cat([orthonormal[..., :-1], signs * orthonormal[..., -1:]], dim=-1)

    def _violation(self, x: Tensor) -> Tensor:
        return super()._violation(x).masked_fill((torch.linalg.det(x) <= 0).any(), math.inf)

    def tangent_dimension(self, x: Tensor) -> int:
        return math.prod(x.shape[:-1]) * (x.shape[-1] - 1) // 2

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        self._check_square(x)
        if x.is_complex():
            raise ValueError(f"{self} holds real matrices. For unitary ones, use Stiefel().")


def _half_sines_squared(x: Tensor, y: Tensor) -> Tensor:
    """The matrix whose eigenvalues are sin²(θ/2), for the angles θ by which xᵀy turns."""
    return (x - y).mT @ (x - y) / 4
