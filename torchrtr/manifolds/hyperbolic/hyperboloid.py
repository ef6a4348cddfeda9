"""The hyperboloid."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._formulas.smooth import (
    cosh_of_root,
    double_angle_over_sinh,
    sinh_over_argument,
)
from ..capabilities import CLOSED_FORM
from ..tangent_space import Curvature, TangentSpace
from .shared import (
    Hyperbolic,
    dot,
    gyration,
    height_of,
    rim,
    rounded_onto_hyperboloid,
    split,
)


class _Boosted(TangentSpace):
    """Coordinates are the vector carried to the origin, where its time part is zero."""

    def __init__(self, manifold: "Hyperboloid", x: Tensor) -> None:
        super().__init__(manifold, x)
        self._c = manifold._c
        self._hyperboloid = manifold
        time, self._space = split(manifold._c**0.5 * x)
        self.ball, self.room = self._space / (1 + time), 2 / (1 + time)

    def vector(self, coordinates: Tensor) -> Tensor:
        time = dot(self._space, coordinates[..., 1:])
        return torch.cat([time, coordinates[..., 1:] + time * self.ball], dim=-1)

    def coordinates(self, vector: Tensor) -> Tensor:
        time, space = split(vector)
        return _timeless(space - time * self.ball)

    def position(self) -> Tensor:
        """Its length is the distance from the origin."""
        return self.project(self._hyperboloid.log0(self.x))

    def pull_back(self, derivative: Tensor) -> Tensor:
        time, space = split(derivative)
        return _timeless(space + self._space * (time + dot(self.ball, space)))

    def project(self, coordinates: Tensor) -> Tensor:
        return _timeless(coordinates[..., 1:])

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        weights = self._c * dot(euclidean_gradient, self.x)
        return lambda coordinates, base: torch.addcmul(base, weights, coordinates)


@dataclass(frozen=True, eq=False, repr=False)
class Hyperboloid(Hyperbolic):
    """Vectors with −x₀² + x₁² + ... + xₙ² = −1/c and x₀ > 0, under that form as the metric.

    Its retraction is "exp", with radius 4/√c. `project` keeps x₁, ..., xₙ and sets x₀. The
    formulas are from Nickel and Kiela (2018). `c` may be a tensor, as for `PoincareBall`.

    In float16, points stop at ‖(x₁, ..., xₙ)‖ = 32,752, without a warning. A parameter's float32
    copy in the optimizer's state can move further out, and must come back before the parameter
    moves again.

    >>> Hyperboloid().project(torch.tensor([0.0, 0.75]))
    tensor([1.2500, 0.7500])
    """

    capabilities = CLOSED_FORM

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        c, (time, space) = self._c, split(u)
        normal = c * (dot(x[..., 1:], space) - x[..., :1] * time)
        return self._tangent(x, space + normal * x[..., 1:])

    def _tangent(self, x: Tensor, space: Tensor) -> Tensor:
        """The tangent vector at x with this space part."""
        c = self._c
        time = c**0.5 * dot(x[..., 1:], space) / height_of(x[..., 1:], c)
        return torch.cat([time, space], dim=-1)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        coordinates = self.tangent_space_at(x).coordinates(u)
        squared = self._c * dot(coordinates, coordinates)
        longest = (2 * math.log(rim(x))) ** 2  # From one rim to the other.
        share, squared = (squared / longest).clamp_min(1).rsqrt(), squared.clamp_max(longest)
        moved = cosh_of_root(squared) * x + share * sinh_over_argument(squared) * u
        reach = (self._c * dot(moved[..., 1:], moved[..., 1:]) * (rim(x) / 2) ** 2).clamp_min(1)
        return self._project(moved * reach.rsqrt())

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        s = self._c * self._separation(x, y)
        return self._tangent(x, double_angle_over_sinh(s) * (y - x - 2 * s * x)[..., 1:])

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        here, there = self.tangent_space_at(x), self.tangent_space_at(y)
        u = here.coordinates(u)[..., 1:]
        return there.vector(_timeless(gyration(here.ball, there.ball, here.room, there.room, u)))

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        # By way of the ball. Minkowski's form itself cancels far from the origin.
        c, x_space, y_space = self._c, x[..., 1:], y[..., 1:]
        x_time, y_time = height_of(x_space, c), height_of(y_space, c)
        chord = x_space / (1 + x_time) - y_space / (1 + y_time)
        return dot(chord, chord) * (1 + x_time) * (1 + y_time) / 4

    def tangent_space_at(self, x: Tensor) -> _Boosted:
        return _Boosted(self, x)

    def _project(self, x: Tensor) -> Tensor:
        space = x[..., 1:]
        return torch.cat([(1 / self._c + dot(space, space)).sqrt(), space], dim=-1)

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_onto_hyperboloid(x, dtype, self._c)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self._project(noise / (self._c * noise.shape[-1]) ** 0.5)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() - math.prod(x.shape[:-1])


def _timeless(space: Tensor) -> Tensor:
    return torch.nn.functional.pad(space, (1, 0))
