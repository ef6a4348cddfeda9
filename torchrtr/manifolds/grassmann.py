"""Subspaces."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import real_entries
from .branching import everywhere
from .capabilities import FIXED_NORM
from .matrices import add_product, identity_like, random_unitary, skew_part
from .orthonormal import Orthonormal, is_wide, on_columns, tall
from .retraction import Retraction
from .smooth import arcsin_squared, double_angle_over_sine
from .spectral import matrix_function, trace_function


@dataclass(frozen=True)
class Grassmann(Orthonormal):
    """Subspaces, each held as an orthonormal basis in columns (rows, if the matrix is wide).

    The cost must depend on the span alone: f(XQ) = f(X) for orthogonal Q. Otherwise use
    `Stiefel`. Retractions, all of second order: "polar" (default), "qr", "cayley", "exp".

    >>> x = torch.eye(3)[:, :2]
    >>> Grassmann().dist(x, x.flip(1))
    tensor(0.)
    """

    capabilities = FIXED_NORM

    @on_columns
    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return add_product(u, x, x.mH @ u, -1)

    @on_columns
    def log(self, x: Tensor, y: Tensor) -> Tensor:
        overlap = x.mH @ y
        outside = y - x @ overlap
        if everywhere(torch.linalg.svdvals(overlap.detach()) > 0.1):
            sines_squared = identity_like(x) - overlap @ overlap.mH
            return outside @ overlap.mH @ matrix_function(sines_squared, double_angle_over_sine)
        # Near a right angle that is 0 · ∞. An SVD is safe there, though not at equal angles.
        left, cosines, right = torch.linalg.svd(overlap)
        directions = outside @ right.mH
        angles = torch.atan2(torch.linalg.vector_norm(directions, dim=-2), cosines)
        return (directions / torch.sinc(angles / torch.pi)[..., None, :]) @ left.mH

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        outside = self.project_tangent(tall(x), tall(y))
        return trace_function(outside.mH @ outside, arcsin_squared)

    def equivalent_point(self, x: Tensor, generator: torch.Generator) -> Tensor:
        turn = random_unitary(tall(x), generator)
        return turn @ x if is_wide(x) else x @ turn

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        return skew_part(tall(x).mH @ tall(gradient))

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="polar", polar_form=self._polar_form),
            Retraction(self._qr, order=2, name="qr"),
            Retraction(self._cayley, order=2, name="cayley"),
            Retraction(self.exp, order=2, name="exp"),
        ]

    def tangent_dimension(self, x: Tensor) -> int:
        rank, ambient = sorted(x.shape[-2:])
        return real_entries(x) // max(ambient, 1) * (ambient - rank)
