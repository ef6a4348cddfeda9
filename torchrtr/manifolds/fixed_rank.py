"""Matrices of a given rank, and factors of positive semidefinite ones.

Neither set is closed: a singular value can vanish. The default retractions keep each above a small
fraction of the largest. A radius would do too, but it would shrink with that singular value, and
stop all other directions with it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.options import check_integer
from .._support.precision import epsilon
from ._formulas.boundary import scaled_to_the_point
from ._formulas.branching import anywhere, everywhere, is_tracked
from ._formulas.implicit import finite_part, sylvester_solver, variation, with_derivatives
from ._formulas.matrices import polar_factor, random_unitary, skew_part
from ._formulas.smooth import real_product
from ._formulas.truncation import Factors, leading_factors, row_projector, sketched_factors
from .base import Manifold, real_entries
from .capabilities import CLOSED_FORM
from .retraction import Retraction
from .tangent_space import Curvature, TangentSpace

# Below this share of the largest, a singular value is worth trying in another direction.
_VANISHED = 1e-3


class _LowRank(TangentSpace):
    def __init__(self, manifold: "FixedRank", x: Tensor) -> None:
        super().__init__(manifold, x)
        self.left, self.values, self.right = sketched_factors(x, manifold.rank)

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
    the smallest singular value. The formulas are from Vandereycken (2013), and Absil and Oseledets
    (2015). For large matrices, use `FactoredFixedRank`.

    The default retraction keeps each singular value above ε^(2/3) times the largest, which is 2e-5
    in float32 and 4e-11 in float64.

    >>> FixedRank(1).project(torch.diag(torch.tensor([2.0, 1.0]))).abs().tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    rank: int

    capabilities = replace(CLOSED_FORM, can_fail=True)
    _point_ndim = 2

    def __post_init__(self) -> None:
        check_integer("rank", self.rank)

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        if not is_tracked(x):
            return self.tangent_space_at(x).project(u)
        in_columns = row_projector(x.mH, self.rank) @ u
        return in_columns + (u - in_columns) @ row_projector(x, self.rank)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._truncated(x + u)

    def _truncated(self, matrix: Tensor) -> Tensor:
        return self._with_derivatives(
            _product_of_full_rank(sketched_factors(matrix, self.rank)), matrix
        )

    def _with_derivatives(self, nearest: Tensor, matrix: Tensor) -> Tensor:
        if not is_tracked(matrix):
            return nearest
        return nearest + variation(matrix @ row_projector(matrix, self.rank))

    def way_inside(self, x: Tensor, euclidean_gradient: Tensor) -> Tensor | None:
        """A singular value that has vanished can come back in any direction, not only its own."""
        space = self.tangent_space_at(x)
        has_vanished = space.values[..., -1:] <= _VANISHED * space.values[..., :1]
        if not anywhere(has_vanished):
            return None
        left, values, right = leading_factors(
            space.project(euclidean_gradient) - euclidean_gradient, 1
        )
        return scaled_to_the_point(left * (values * has_vanished)[..., None] @ right, x, (-2, -1))

    def clearance(self, x: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        held = space.values.where(space.values <= 2 * singular_floor(space.values), 0)
        return space.left * held[..., None, :] @ space.right

    def _orthographic(self, x: Tensor, u: Tensor) -> Tensor:
        space, moved = self.tangent_space_at(x), x + u
        left, right = space.left, space.right.mH
        if is_tracked(x):
            left, right = row_projector(x.mH, self.rank) @ left, row_projector(x, self.rank) @ right
        rows = left.mH @ moved
        return self._truncated(moved @ right @ torch.linalg.solve(rows @ right, rows))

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
        left, values, right = leading_factors(x, self.rank)
        require_full_rank(self, values)
        return self._with_derivatives(left * values[..., None, :] @ right, x)

    def _violation(self, x: Tensor) -> Tensor:
        left, values, right = sketched_factors(x, self.rank)
        excess = (x - left * values[..., None, :] @ right) / values[..., :1, None]
        excess = sketched_factors(excess, 1)[1][..., 0]
        return excess.masked_fill(is_deficient(values), torch.inf).max()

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
        self._left, values, self._right = torch.linalg.svd(finite_part(x)[0], full_matrices=False)
        self._unit = values[..., :1, None]
        self._points = values[..., None] / self._unit

    def project(self, coordinates: Tensor) -> Tensor:
        # Ω solves a Sylvester equation, which is diagonal in the singular vectors.
        values = self._points
        overlap = values * (self._left.mH @ coordinates @ self._right.mH)
        spin = (overlap - overlap.mH) / (values.square() + values.square().mT)
        horizontal = coordinates - self._left @ (values * spin @ self._right)
        if not is_tracked(self.x):
            return horizontal
        x, solve = self.x / self._unit, sylvester_solver(values[..., 0].square(), self._right.mH)
        spin = self._right.mH @ spin @ self._right
        spin = with_derivatives(spin, lambda s: solve(2 * skew_part(x.mH @ (coordinates - x @ s))))
        return horizontal.detach() + variation(coordinates - x @ spin)


@dataclass(frozen=True)
class PSDFixedRank(Manifold):
    """Positive semidefinite matrices YYᴴ of rank r, each held as a tall factor Y with r columns.

    The cost must depend on YYᴴ alone. The metric is the factors' Euclidean one, and the distance
    that of Bures and Wasserstein. Its retraction, "exp", is Y + U. The formulas are from
    Massart and Absil (2020).

    >>> y = torch.tensor([[3.0], [4.0]])
    >>> PSDFixedRank().dist(y, -2 * y)
    tensor(5.)
    """

    capabilities = replace(CLOSED_FORM, can_fail=True)
    _point_ndim = 2
    _parts_equal_points = True

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.tangent_space_at(x).project(u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return of_full_rank(x + u)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return y @ polar_factor(y.mH @ x) - x

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        chord = self.log(x, y)
        return self._sum(real_product(chord, chord))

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
        require_full_rank(self, torch.linalg.svdvals(x))
        return x

    def _violation(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(()).masked_fill(
            is_deficient(torch.linalg.svdvals(x)).any(), torch.inf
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


def singular_floor(values: Tensor) -> Tensor:
    return (epsilon(values) ** (2 / 3) * values[..., :1]).clamp_min(
        torch.finfo(values.dtype).tiny ** 0.5
    )


def of_full_rank(tall: Tensor) -> Tensor:
    """The matrices, with their singular values raised to the floor."""
    finite, _ = finite_part(tall)
    values = torch.linalg.svdvals(finite)
    if everywhere(values[..., -1:] >= singular_floor(values)):
        return tall
    left, values, right = torch.linalg.svd(finite, full_matrices=False)
    return tall + left * (singular_floor(values) - values).relu()[..., None, :] @ right


def _product_of_full_rank(factors: Factors) -> Tensor:
    left, values, right = factors
    return left * values.maximum(singular_floor(values))[..., None, :] @ right


def is_deficient(values: Tensor) -> Tensor:
    return values[..., -1] <= 8 * epsilon(values) * values[..., 0]


def require_full_rank(manifold: Manifold, values: Tensor) -> None:
    if anywhere(is_deficient(values)):
        raise ValueError(
            f"Cannot project onto {manifold}: the data's rank is below {values.shape[-1]}. "
            "Start from values of full rank, such as torch.randn."
        )
