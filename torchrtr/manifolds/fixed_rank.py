"""Matrices of a given rank, and factors of positive semidefinite ones.

Neither set is closed: a singular value can vanish. The default retractions keep each above a small
fraction of the largest. A radius would do too, but it would shrink with that singular value, and
stop all other directions with it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._options import check_integer
from .._precision import epsilon
from .._random import private_generator
from .base import Manifold, real_entries
from .branching import anywhere, everywhere, is_tracked, is_transformed
from .capabilities import CLOSED_FORM
from .matrices import random_unitary, skew_part
from .retraction import Retraction
from .smooth import real_product, safe_sqrt
from .spectral import matrix_function, trace_function
from .tangent_space import Curvature, TangentSpace

Factors = tuple[Tensor, Tensor, Tensor]
"""U, the singular values and Vᴴ."""


class _LowRank(TangentSpace):
    def __init__(self, manifold: "FixedRank", x: Tensor) -> None:
        super().__init__(manifold, x)
        self.left, self.values, self.right = _leading_factors(x, manifold.rank)

    def project(self, coordinates: Tensor) -> Tensor:
        in_columns = self.left @ (self.left.mH @ coordinates)
        return in_columns + (coordinates - in_columns) @ self.right.mH @ self.right

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        normal = euclidean_gradient - self.project(euclidean_gradient)
        left, right = self.left / self.values[..., None, :], self.right
        return lambda u, base: (
            base + normal @ (u.mH @ left) @ right + left @ (right @ u.mH @ normal)
        )


@dataclass(frozen=True)
class FixedRank(Manifold):
    """Matrices of exactly this rank, stored whole, under the Euclidean metric.

    Retractions, both of second order: "svd" (default), and "orthographic", whose radius is half
    the smallest singular value.

    >>> FixedRank(1).project(torch.diag(torch.tensor([2.0, 1.0]))).abs().tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    rank: int

    capabilities = replace(CLOSED_FORM, can_fail=True)
    _point_ndim = 2

    def __post_init__(self) -> None:
        check_integer("rank", self.rank)

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.tangent_space_at(x).project(u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return _product_of_full_rank(_leading_factors(x + u, self.rank))

    def _orthographic(self, x: Tensor, u: Tensor) -> Tensor:
        space, moved = self.tangent_space_at(x), x + u
        columns, rows = moved @ space.right.mH, space.left.mH @ moved
        exact = columns @ torch.linalg.solve(rows @ space.right.mH, rows)
        return _product_of_full_rank(_leading_factors(exact, self.rank))

    def _room(self, x: Tensor) -> Tensor:
        return self.tangent_space_at(x).values[..., -1] / 2

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="svd"),
            Retraction(self._orthographic, order=2, local_radius=self._room, name="orthographic"),
        ]

    def tangent_space_at(self, x: Tensor) -> _LowRank:
        return _LowRank(self, x)

    def _project(self, x: Tensor) -> Tensor:
        # torch cannot map the derivative of a complex SVD.
        by_hand, rank = x.is_complex() and is_transformed(x), self.rank
        left, values, right = torch.linalg.svd(x.detach() if by_hand else x, full_matrices=False)
        _require_full_rank(self, values[..., :rank])
        nearest = left[..., :rank] * values[..., None, :rank] @ right[..., :rank, :]
        if not by_hand:
            return nearest
        # The same point as X times the projector onto its leading right singular vectors.
        cut = values[..., None, rank - 1 : rank + 1].sum(-1, keepdim=True) / 2
        drift = x @ matrix_function((x / cut).mH @ (x / cut), lambda each: (each > 1) + 0 * each)
        return nearest + (drift - drift.detach())

    def _violation(self, x: Tensor) -> Tensor:
        values = torch.linalg.svdvals(x)
        excess = values[..., self.rank : self.rank + 1].sum(-1) / values[..., 0]
        return excess.masked_fill(_is_deficient(values[..., : self.rank]), torch.inf).max()

    def tangent_dimension(self, x: Tensor) -> int:
        normal = math.prod(x.shape[:-2]) * (x.shape[-2] - self.rank) * (x.shape[-1] - self.rank)
        return real_entries(x) - normal * (2 if x.is_complex() else 1)

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        if self.rank > min(x.shape[-2:]):
            raise ValueError(
                f"No matrix of shape {tuple(x.shape)} has rank {self.rank}. Lower the rank."
            )


class _Horizontal(TangentSpace):
    """The directions orthogonal to all YΩ with skew Ω, which only rotate the factor."""

    def __init__(self, manifold: Manifold, x: Tensor) -> None:
        super().__init__(manifold, x)
        self._left, values, self._right = torch.linalg.svd(x, full_matrices=False)
        self._values = (values / values[..., :1])[..., None]

    def project(self, coordinates: Tensor) -> Tensor:
        # Ω solves a Sylvester equation, which is diagonal in the singular vectors.
        values = self._values
        overlap = values * (self._left.mH @ coordinates @ self._right.mH)
        spin = (overlap - overlap.mH) / (values.square() + values.square().mT)
        return coordinates - self._left @ (values * spin @ self._right)


@dataclass(frozen=True)
class PSDFixedRank(Manifold):
    """Positive semidefinite matrices YYᴴ of rank r, each held as a tall factor Y with r columns.

    The cost must depend on YYᴴ alone. The metric is the factors' Euclidean one, and the distance
    that of Bures and Wasserstein. Its retraction, "exp", is Y + U.

    >>> y = torch.tensor([[3.0], [4.0]])
    >>> PSDFixedRank().dist(y, -2 * y)
    tensor(5.)
    """

    capabilities = replace(CLOSED_FORM, can_fail=True)
    _point_ndim = 2

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.tangent_space_at(x).project(u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        moved = x + u
        values = torch.linalg.svdvals(moved.detach())
        if everywhere(values[..., -1] >= _floor(values)[..., 0]):
            return moved
        return _product_of_full_rank(torch.linalg.svd(moved, full_matrices=False))

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        overlap = y.mH @ x
        # That is zero, but has the derivative of the rotation, even at equal singular values.
        drift = torch.zeros_like(overlap)
        if is_tracked(overlap):
            smooth = overlap @ matrix_function(overlap.mH @ overlap, torch.rsqrt)
            drift = smooth - smooth.detach()
        left, _, right = torch.linalg.svd(overlap.detach())
        return y @ (left @ right + drift) - x

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        # The trace formula is smooth but cancels, so it gives only the derivatives.
        chord, overlap = self.log(x.detach(), y.detach()), y.mH @ x
        drift = self._sum(real_product(x, x) + real_product(y, y))
        drift = drift - 2 * trace_function(overlap.mH @ overlap, safe_sqrt)
        return self._sum(real_product(chord, chord)) + (drift - drift.detach())

    def named_retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, name="exp")]

    def equivalent_point(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return x @ random_unitary(x, generator)

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        return skew_part(x.mH @ gradient)

    def tangent_space_at(self, x: Tensor) -> _Horizontal:
        return _Horizontal(self, x)

    def curvature_term(self, x: Tensor, euclidean_gradient: Tensor) -> None:
        return None

    def _project(self, x: Tensor) -> Tensor:
        _require_full_rank(self, torch.linalg.svdvals(x))
        return x

    def _violation(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(()).masked_fill(
            _is_deficient(torch.linalg.svdvals(x)).any(), torch.inf
        )

    def tangent_dimension(self, x: Tensor) -> int:
        rank = x.shape[-1]
        rotations = rank**2 if x.is_complex() else rank * (rank - 1) // 2
        return real_entries(x) - math.prod(x.shape[:-2]) * rotations

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        if x.shape[-1] > x.shape[-2]:
            raise ValueError(
                f"{self} holds a tall factor, but the shape is {tuple(x.shape)}. Transpose it."
            )


def _leading_factors(matrix: Tensor, rank: int) -> Factors:
    """The truncated SVD of a matrix whose rank is at most twice `rank`, by a sketch."""
    width = 2 * rank + 8
    if 2 * width > min(matrix.shape[-2:]):
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    else:
        probes = matrix.new_empty(matrix.shape[-1], width)
        basis = torch.linalg.qr(
            matrix @ probes.normal_(generator=private_generator(matrix.device))
        ).Q
        left, values, right = torch.linalg.svd(basis.mH @ matrix, full_matrices=False)
        left = basis @ left
    return left[..., :rank], values[..., :rank], right[..., :rank, :]


def _floor(values: Tensor) -> Tensor:
    return (epsilon(values) ** (2 / 3) * values[..., :1]).clamp_min(
        torch.finfo(values.dtype).tiny ** 0.5
    )


def _product_of_full_rank(factors: Factors) -> Tensor:
    left, values, right = factors
    return left * values.maximum(_floor(values))[..., None, :] @ right


def _is_deficient(values: Tensor) -> Tensor:
    return values[..., -1] <= 8 * epsilon(values) * values[..., 0]


def _require_full_rank(manifold: Manifold, values: Tensor) -> None:
    if anywhere(_is_deficient(values)):
        raise ValueError(
            f"Cannot project onto {manifold}: the data's rank is below {values.shape[-1]}. "
            "Start from values of full rank, such as torch.randn."
        )
