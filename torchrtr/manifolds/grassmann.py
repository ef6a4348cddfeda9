"""Subspaces."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._formulas.angles import ANGLE_OVER_SINE, SQUARED_HALF_ANGLE, half_sines_squared
from ._formulas.matrices import add_product, identity_like, polar_factor, random_unitary, skew_part
from ._formulas.spectral import matrix_function, trace_function
from .base import real_entries
from .capabilities import FIXED_NORM
from .orthonormal import Orthonormal, is_wide, on_columns, tall


@dataclass(frozen=True)
class Grassmann(Orthonormal):
    """Subspaces, each held as an orthonormal basis in columns (rows, if the matrix is wide).

    The cost must depend on the span alone: f(XQ) = f(X) for orthogonal Q. Otherwise use
    `Stiefel`. Retractions, all of second order: "polar" (default), "qr", "cayley", "exp".
    The formulas are from Edelman, Arias and Smith (1998).

    >>> x = torch.eye(3)[:, :2]
    >>> Grassmann().dist(x, x.flip(1))
    tensor(0.)
    """

    capabilities = FIXED_NORM
    _qr_order = _cayley_order = 2

    @on_columns
    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return add_product(u, x, x.mH @ u, -1)

    @on_columns
    def log(self, x: Tensor, y: Tensor) -> Tensor:
        nearest = y @ _alignment(x, y)
        stretch = matrix_function(half_sines_squared(x, nearest), ANGLE_OVER_SINE)
        return self.project_tangent(x, nearest) @ stretch

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = tall(x), tall(y)
        return 4 * trace_function(half_sines_squared(x, y @ _alignment(x, y)), SQUARED_HALF_ANGLE)

    @on_columns
    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        nearest = y @ (turn := _alignment(x, y))
        along = torch.linalg.solve(identity_like(x) + x.mH @ nearest, nearest.mH @ u)
        return (u - (x + nearest) @ along) @ turn.mH

    def equivalent_point(self, x: Tensor, generator: torch.Generator) -> Tensor:
        turn = random_unitary(tall(x), generator)
        return turn @ x if is_wide(x) else x @ turn

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        return skew_part(tall(x).mH @ tall(gradient))

    def tangent_dimension(self, x: Tensor) -> int:
        rank, ambient = sorted(x.shape[-2:])
        return real_entries(x) // max(ambient, 1) * (ambient - rank)


def _alignment(x: Tensor, y: Tensor) -> Tensor:
    """The Q for which YQ is nearest to X.

    Their difference has the sines of half the principal angles, which are well-conditioned up to a
    right angle, where the angles' own sines and cosines are not.
    """
    return polar_factor(y.mH @ x)
