"""Hyperbolic space of curvature −c, in two models.

Both write their formulas in s = sinh²(√c · distance / 2), which is smooth where points meet.
Floating point cannot hold points far from the origin, so a step ends at `_rim` at the latest.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._options import check_number, warn_if_learnable
from .._precision import epsilon
from .base import Manifold
from .capabilities import CLOSED_FORM
from .retraction import Retraction
from .smooth import arcsinh_squared, double_angle_over_sinh
from .tangent_space import Curvature, Scaled, TangentSpace

# At curvature −1, a step of this length brings a point some fifty times nearer to the rim.
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class _Hyperbolic(Manifold):
    c: float = 1.0

    _point_ndim = 1
    _real_only = True

    def __post_init__(self) -> None:
        check_number("c, the negated curvature,", self.c)
        warn_if_learnable("c", self.c)
        with torch.no_grad():
            object.__setattr__(self, "c", float(self.c))

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.exp(x, u)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return 4 / self.c * arcsinh_squared(self._separation(x, y)).squeeze(-1)

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        """s = sinh²(√c · distance / 2)."""
        raise NotImplementedError

    def named_retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, radius=_LONGEST_STEP / self.c**0.5, name="exp")]


class _Conformal(Scaled):
    """The metric is λ² times the Euclidean one, and `scale` is 1/λ."""

    def __init__(self, manifold: "PoincareBall", x: Tensor) -> None:
        super().__init__(manifold, x, manifold._room(x) / 2)
        self._ball = manifold

    def project(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def gradient(self, euclidean_gradient: Tensor) -> Tensor:
        return self.scale.square() * euclidean_gradient

    def squared_lengths(self, vector: Tensor) -> Tensor:
        return _dot(vector, vector) / self.scale.square()

    def transport(self, y: Tensor, vector: Tensor) -> Tensor:
        return vector * (self._ball._room(y) / (2 * self.scale))

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        x, gradient = self.x, self._ball.c * self.scale * euclidean_gradient
        radial = _dot(x, gradient)
        return lambda v, base: base + radial * v - _dot(x, v) * gradient - _dot(gradient, v) * x


@dataclass(frozen=True)
class PoincareBall(_Hyperbolic):
    """Vectors with c‖x‖² < 1, under the metric 4 u·v / (1 − c‖x‖²)².

    Its retraction is "exp", with radius 4/√c. `project` moves an outside point to 0.99/√c.

    >>> PoincareBall().dist(torch.zeros(2), torch.tensor([0.5, 0.0]))  # log 3
    tensor(1.0986)
    """

    capabilities = CLOSED_FORM

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        # Möbius addition of w = stretch · u, with all but the last line on one number a point.
        c, room, uu, xu = self.c, self._room(x), _dot(u, u), _dot(x, u)
        half_angle = (c * uu / room.square()).clamp_min(epsilon(x)).sqrt()
        stretch = half_angle.tanh() / (half_angle * room)
        ww, xw = c * uu * stretch.square(), 2 * c * xu * stretch
        denominator = (1 + xw + (1 - room) * ww).clamp_min(epsilon(x))
        moved = torch.addcmul((1 + xw + ww) / denominator * x, room * stretch / denominator, u)
        reach = (c * _dot(moved, moved) / (1 - _rim(x))).clamp_min(1)
        return moved * reach.rsqrt()

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        chord = y - x
        direction = self._room(x) * chord - self.c * _dot(chord, chord) * x
        return double_angle_over_sinh(self._separation(x, y)) / self._room(y) * direction

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        return self.c * _dot(x - y, x - y) / (self._room(x) * self._room(y))

    def _room(self, x: Tensor) -> Tensor:
        """1 − c‖x‖², kept positive for a point that rounding has put on the rim."""
        return (1 - self.c * _dot(x, x)).clamp_min(epsilon(x))

    def tangent_space_at(self, x: Tensor) -> _Conformal:
        return _Conformal(self, x)

    def _project(self, x: Tensor) -> Tensor:
        direction = x / x.abs().amax(-1, keepdim=True)
        near_rim = direction * (0.99 / (self.c * _dot(direction, direction)).sqrt())
        return torch.where(self.c * _dot(x, x) < 1, x, near_rim)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.exp(torch.zeros_like(noise), noise / (2 * math.sqrt(self.c * noise.shape[-1])))

    def _violation(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).masked_fill((self.c * _dot(x, x) >= 1).any(), torch.inf)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel()


class _Boosted(TangentSpace):
    """Coordinates are the vector carried to the origin, where its time part is zero."""

    def __init__(self, manifold: "Hyperboloid", x: Tensor) -> None:
        super().__init__(manifold, x)
        self._c = manifold.c
        time, self._space = _split(manifold.c**0.5 * x)
        self._ball = self._space / (1 + time)

    def vector(self, coordinates: Tensor) -> Tensor:
        time = _dot(self._space, coordinates[..., 1:])
        return torch.cat([time, coordinates[..., 1:] + time * self._ball], dim=-1)

    def coordinates(self, vector: Tensor) -> Tensor:
        time, space = _split(vector)
        return _timeless(space - time * self._ball)

    def pull_back(self, derivative: Tensor) -> Tensor:
        time, space = _split(derivative)
        return _timeless(space + self._space * (time + _dot(self._ball, space)))

    def project(self, coordinates: Tensor) -> Tensor:
        return _timeless(coordinates[..., 1:])

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        weights = self._c * _dot(euclidean_gradient, self.x)
        return lambda coordinates, base: torch.addcmul(base, weights, coordinates)


@dataclass(frozen=True)
class Hyperboloid(_Hyperbolic):
    """Vectors with −x₀² + x₁² + ... + xₙ² = −1/c and x₀ > 0, under that form as the metric.

    Its retraction is "exp", with radius 4/√c. `project` keeps x₁, ..., xₙ and sets x₀.

    >>> Hyperboloid().project(torch.tensor([0.0, 0.75]))
    tensor([1.2500, 0.7500])
    """

    capabilities = CLOSED_FORM

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u + self.c * (_dot(x, u) - 2 * x[..., :1] * u[..., :1]) * x

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        coordinates = self.tangent_space_at(x).coordinates(u)
        squared = self.c * _dot(coordinates, coordinates)
        length = squared.clamp_min(epsilon(x)).sqrt()
        angle = length.clamp_max(-2 * math.log(_rim(x)))  # From one rim to the other.
        cosh = torch.where(squared < epsilon(x), 1 + squared / 2, angle.cosh())
        moved = cosh * x + angle.sinh() / length * u
        reach = (self.c * _dot(moved[..., 1:], moved[..., 1:]) * (_rim(x) / 2) ** 2).clamp_min(1)
        return self._project(moved * reach.rsqrt())

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        separation = self._separation(x, y)
        return double_angle_over_sinh(separation) * (y - x - 2 * separation * x)

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        # By way of the ball. Minkowski's form itself cancels far from the origin.
        (x_time, x_space), (y_time, y_space) = (_split(self.c**0.5 * point) for point in (x, y))
        chord = x_space / (1 + x_time) - y_space / (1 + y_time)
        return _dot(chord, chord) * (1 + x_time) * (1 + y_time) / 4

    def tangent_space_at(self, x: Tensor) -> _Boosted:
        return _Boosted(self, x)

    def _project(self, x: Tensor) -> Tensor:
        space = x[..., 1:]
        return torch.cat([(1 / self.c + _dot(space, space)).sqrt(), space], dim=-1)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self._project(noise / math.sqrt(self.c * noise.shape[-1]))

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() - math.prod(x.shape[:-1])


def _rim(x: Tensor) -> float:
    """The smallest 1 − c‖x‖² in the ball: a third of the digits still tell points apart there."""
    return epsilon(x) ** (2 / 3)


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1, keepdim=True)


def _split(vector: Tensor) -> tuple[Tensor, Tensor]:
    return vector[..., :1], vector[..., 1:]


def _timeless(space: Tensor) -> Tensor:
    return torch.nn.functional.pad(space, (1, 0))
