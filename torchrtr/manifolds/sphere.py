"""Unit vectors: alone, as the rows of a matrix, or as complex numbers."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._support.options import check_tensor
from .._support.precision import epsilon
from ._formulas.branching import anywhere
from ._formulas.mean import check_listing
from ._formulas.smooth import (
    arcsin_squared,
    cos_of_root,
    double_angle_over_sine,
    real_product,
    safe_sqrt,
    sinc_of_root,
    squared_norms,
)
from .base import Manifold, real_entries
from .capabilities import FIXED_NORM
from .precision_rule import computes_nothing
from .retraction import Retraction
from .tangent_space import Curvature


class _UnitVectors(Manifold):
    """The formulas for unit vectors along the axis `dim`."""

    dim: int = -1
    _point_ndim: ClassVar[int | None] = 1
    _convexity_radius = math.pi / 2

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.addcmul(u, x, self._dot(x, u), value=-1)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._normalize(x + u)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        squared_angle = self._dot(u, u)
        return self._normalize(cos_of_root(squared_angle) * x + sinc_of_root(squared_angle) * u)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        acute, half_sine_squared, obtuse_angle = self._angle(x, y)
        # Subtracting the nearer of ±x first keeps the small difference accurate.
        direction = self.project_tangent(x, torch.where(acute, y - x, y + x))
        direction = self.project_tangent(x, direction)  # All of the first may have been rounding.
        sine = self._dot(direction, direction).masked_fill(acute, 1).sqrt()
        if anywhere(sine <= epsilon(x) ** 1.5):
            raise ValueError(
                "log(x, y) has no single value for opposite points. Move one of them a little."
            )
        stretch = torch.where(acute, double_angle_over_sine(half_sine_squared), obtuse_angle / sine)
        return stretch * direction

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        velocity = self.log(x, y)
        quarter = self._dot(velocity, velocity) / 4  # (θ/2)²
        middle = cos_of_root(quarter) * x + sinc_of_root(quarter) * velocity / 2
        return u - self._dot(velocity, u) * sinc_of_root(quarter) * middle

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        acute, half_sine_squared, obtuse_angle = self._angle(x, y)
        return self._sum(torch.where(acute, 4 * arcsin_squared(half_sine_squared), obtuse_angle**2))

    def _angle(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the angle θ is acute; sin²(θ/2) there; θ elsewhere. Each is accurate there."""
        half_sine_squared = self._dot(x - y, x - y) / 4
        acute = half_sine_squared < 0.5
        half_cosine = safe_sqrt(self._dot(x + y, x + y)) / 2
        obtuse_angle = 2 * half_cosine.masked_fill(acute, 0).acos()
        return acute, half_sine_squared.masked_fill(~acute, 0), obtuse_angle

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="projection"),
            Retraction(self.exp, order=2, name="exp"),
        ]

    def curvature_term(self, x: Tensor, euclidean_gradient: Tensor) -> Curvature:
        weights = -self._dot(x, euclidean_gradient)
        return lambda u, base: torch.addcmul(base, weights, u)

    def _project(self, x: Tensor) -> Tensor:
        largest = self._largest(x)
        if anywhere(largest == 0):
            raise ValueError(
                f"Cannot project onto {self}: a zero vector has no direction. "
                "Start from nonzero values, such as torch.randn."
            )
        return self._normalize(x / largest)  # Scaled first, or the squares could overflow.

    def _violation(self, x: Tensor) -> Tensor:
        return (self._dot(x, x).sqrt() - 1).abs().max()

    def tangent_dimension(self, x: Tensor) -> int:
        return real_entries(x) - x.numel() // max(x.shape[self.dim], 1)

    @computes_nothing
    def factor_axes(self, x: Tensor) -> tuple[int, ...]:
        return (self.dim,)

    def _largest(self, x: Tensor) -> Tensor:
        return x.abs().amax(self.dim, keepdim=True)

    def _dot(self, u: Tensor, v: Tensor) -> Tensor:
        if u.ndim == v.ndim == 1 and u.dtype == v.dtype and not u.is_complex():
            return u.dot(v)
        return real_product(u, v).sum(self.dim, keepdim=True)

    def normalize(self, x: Tensor) -> Tensor:
        return self._normalize(x)

    def _normalize(self, x: Tensor) -> Tensor:
        squares = squared_norms(x, self.factor_axes(x))
        # After an overflow this is NaN, which callers look for. Dividing by inf would give zeros.
        return x / squares.add(squares, alpha=0).sqrt()


@dataclass(frozen=True)
class Sphere(_UnitVectors):
    """Unit vectors along the axis `dim`. Retractions: "projection" (default), "exp".

    The formulas are from Boumal, "An introduction to optimization on smooth manifolds" (2023).

    >>> Sphere().project(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    dim: int = -1

    capabilities = FIXED_NORM

    def __post_init__(self) -> None:
        if not isinstance(self.dim, int) or isinstance(self.dim, bool):
            raise TypeError(f"dim must be the integer index of an axis, not {self.dim!r}.")

    def cdist(self, x: Tensor, y: Tensor) -> Tensor:
        if self.dim == -1:
            return super().cdist(x, y)
        check_tensor("x", x)
        check_tensor("y", y)
        self.require_point_shape(x)
        rows = x.movedim(self.dim, -1)
        return Sphere().cdist(rows, rows if x is y else y.movedim(self.dim, -1))

    def mean(self, points: Tensor, weights: Tensor | None = None, dim: int = 0) -> Tensor:
        check_listing(points, dim)
        if self.dim == -1 or not -points.ndim <= dim < points.ndim:
            return super().mean(points, weights, dim)
        self.require_point_shape(points)
        own, dim = self.dim % points.ndim, dim % points.ndim
        if own == dim:
            raise ValueError(
                f"The vectors of {self} lie along axis {dim}, so that does not list the points. "
                "Pass another dim. If the points are stacked, count the sphere's axis from the end."
            )
        mean = Sphere().mean(points.movedim(own, -1), weights, dim - (dim > own))
        return mean.movedim(-1, own - (own > dim))

    def for_stacks_of(self, x: Tensor) -> Manifold | None:
        return Sphere(self.dim % x.ndim - x.ndim) if self.capabilities.copywise else None

    def can_stack(self) -> bool:
        return self.dim < 0 and super().can_stack()  # A new first axis would renumber the others.

    def _point_axes(self, x: Tensor) -> tuple[int, ...]:
        return (self.dim,)

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(
                f"{self} names an axis that shape {tuple(x.shape)} does not have. dim is the axis "
                "along which vectors have unit norm, not their length: try Sphere()."
            )


@dataclass(frozen=True)
class Oblique(_UnitVectors):
    """Matrices with unit rows. Retractions: "projection" (default), "exp".

    It is a product of spheres (Absil and Gallivan, 2006).

    >>> Oblique().project(torch.tensor([[3.0, 4.0], [0.0, 2.0]]))
    tensor([[0.6000, 0.8000],
            [0.0000, 1.0000]])
    """

    capabilities = FIXED_NORM
    _point_ndim = 2


@dataclass(frozen=True)
class ComplexCircle(_UnitVectors):
    """Complex tensors whose entries have modulus 1. Retractions: "projection" (default), "exp".

    It is a product of circles (Boumal, "Nonconvex phase synchronization", 2016).

    >>> ComplexCircle().project(torch.tensor([3 + 4j]))
    tensor([0.6000+0.8000j])
    """

    capabilities = FIXED_NORM
    _point_ndim = None

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel()

    @computes_nothing
    def factor_axes(self, x: Tensor) -> tuple[int, ...]:
        return ()

    def _largest(self, x: Tensor) -> Tensor:
        return x.abs()

    def _dot(self, u: Tensor, v: Tensor) -> Tensor:
        return real_product(u, v)

    def random(self, *shape: Any, dtype: torch.dtype | None = None, **options: Any) -> Tensor:
        """Uniformly random phases. The default dtype is the complex one of torch's default."""
        return super().random(
            *shape, dtype=dtype or torch.get_default_dtype().to_complex(), **options
        )

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        if not x.is_complex():
            raise ValueError(
                f"{self} needs complex data, not {x.dtype}. Use torch.complex64 or "
                "torch.complex128."
            )
