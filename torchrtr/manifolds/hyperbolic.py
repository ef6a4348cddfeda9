"""Hyperbolic space of curvature −c, in two models.

Both write their formulas in s = sinh²(√c · distance / 2), which is smooth where points meet.
No formula divides by c what vanishes with it, or the gradient in a small c would cancel.
Floating point cannot hold points far from the origin, so a step ends at `rim` at the latest.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from .._support.options import check_number
from .._support.precision import epsilon, widen
from .._support.warnings import warn
from ._formulas.branching import everywhere, greatest, is_tracked, is_transformed
from ._formulas.smooth import (
    angle_over_sinh,
    cosh_of_root,
    double_angle_over_sinh,
    sinh_over_argument,
    tanh_over_argument,
)
from .base import Manifold
from .capabilities import CLOSED_FORM
from .precision_rule import Rounding, rounded
from .retraction import OffManifoldError, Retraction
from .tangent_space import Curvature, Scaled, TangentSpace
from .untrained import watch

# At curvature −1, a step of this length brings a point some fifty times nearer to the rim.
_LONGEST_STEP = 4.0
# Rounding to bfloat16 can raise c‖x‖² by nearly this much.
_ROUNDED_OUT = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class _Hyperbolic(Manifold):
    c: float | Tensor = 1.0

    _point_ndim = 1
    _real_only = True
    _give_points = Manifold._give_points | {"exp0", "mobius_add", "mobius_scale", "mobius_matvec"}

    def __post_init__(self) -> None:
        c = self.c
        if isinstance(c, Tensor) and (
            isinstance(c, nn.Parameter) or c.requires_grad or is_tracked(c) or is_transformed(c)
        ):
            if c.numel() != 1:
                raise ValueError(f"c must be one number, but has shape {tuple(c.shape)}.")
            _checked(c)
            watch(c, is_used=False)
        else:
            check_number("c, the negated curvature,", c)
            object.__setattr__(self, "c", float(c))

    @property
    def _c(self) -> Any:
        """A tensor is read anew in each formula, since training changes it."""
        if not isinstance(self.c, Tensor):
            return self.c
        watch(self.c, is_used=torch.is_grad_enabled())
        return _checked(self.c)

    def frozen(self) -> Manifold:
        if not isinstance(self.c, Tensor):
            return self
        if self.c.requires_grad and torch.is_grad_enabled():
            warn(
                f"c requires a gradient, but a point that is optimized cannot follow it: this one "
                f"stays on {self} as it is now. To learn the curvature of an embedding, keep it at "
                "c = 1, and divide its points by √c in the loss."
            )
        return replace(self, c=self.c.detach().item())

    def __repr__(self) -> str:
        c = greatest(self.c) if isinstance(self.c, Tensor) else self.c
        return f"{type(self).__qualname__}(c={c!r})"

    def exp0(self, u: Tensor) -> Tensor:
        """`exp` at the origin."""
        return self.exp(self._origin(u), self.project_tangent(self._origin(u), u))

    def log0(self, x: Tensor) -> Tensor:
        """`log` at the origin."""
        return self.log(self._origin(x), x)

    def to_hyperboloid(self, x: Tensor) -> Tensor:
        """The point of `Hyperboloid(c)` for a point of `PoincareBall(c)`. It keeps distances."""
        c = self._c
        room = _room(x, c)
        return torch.cat([(2 - room) / (room * c**0.5), 2 * x / room], dim=-1)

    def to_ball(self, x: Tensor) -> Tensor:
        """The inverse of `to_hyperboloid`."""
        c, space = self._c, x[..., 1:]
        return _inside_the_rim(space / (1 + _height(space, c)), c)

    def _rounding(self, method: str) -> Rounding:
        models = {"to_ball": _rounded_into_ball, "to_hyperboloid": _rounded_onto_hyperboloid}
        if method in models:
            return lambda x, dtype: models[method](x, dtype, self._c)
        return super()._rounding(method)

    def _origin(self, like: Tensor) -> Tensor:
        return self._project(like.new_zeros(like.shape[-1]))

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.exp(x, u)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        separation = self._separation(x, y)
        return (4 * separation * angle_over_sinh(self._c * separation).square()).squeeze(-1)

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        """s / c, which tends to distance² / 4 as c nears 0."""
        raise NotImplementedError

    def named_retractions(self) -> list[Retraction]:
        c = greatest(self.c) if isinstance(self.c, Tensor) else self.c
        return [Retraction(self.retract, order=2, radius=_LONGEST_STEP / c**0.5, name="exp")]


class _Conformal(Scaled):
    """The metric is λ² times the Euclidean one, and `scale` is 1/λ."""

    def __init__(self, manifold: "PoincareBall", x: Tensor) -> None:
        super().__init__(manifold, x, manifold._room(x) / 2)
        self._ball = manifold

    def project(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def position(self) -> Tensor:
        """Its length is the distance from the origin, where λ = 2."""
        return 2 * self._ball.log0(self.x)

    def gradient(self, euclidean_gradient: Tensor) -> Tensor:
        return self.scale.square() * euclidean_gradient

    def squared_lengths(self, vector: Tensor) -> Tensor:
        return _dot(vector, vector) / self.scale.square()

    def transport(self, y: Tensor, vector: Tensor) -> Tensor:
        return vector * (self._ball._room(y) / (2 * self.scale))

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        x, gradient = self.x, self._ball._c * self.scale * euclidean_gradient
        radial = _dot(x, gradient)
        return lambda v, base: base + radial * v - _dot(x, v) * gradient - _dot(gradient, v) * x


@dataclass(frozen=True, eq=False, repr=False)
class PoincareBall(_Hyperbolic):
    """Vectors with c‖x‖² < 1, under the metric 4 u·v / (1 − c‖x‖²)².

    Its retraction is "exp", with radius 4/√c. `project` moves an outside point to 0.99/√c. The
    formulas, and the operations of hyperbolic layers, are from Ganea, Bécigneul and Hofmann (2018).

    If `c` is a tensor that requires a gradient, every formula is differentiable in it.

    >>> PoincareBall().dist(torch.zeros(2), torch.tensor([0.5, 0.0]))  # log 3
    tensor(1.0986)
    """

    capabilities = CLOSED_FORM

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        # x ⊕ (stretch · u). Only the last line touches vectors; the rest is scalars for each point.
        c, room, uu, xu = self._c, self._room(x), _dot(u, u), _dot(x, u)
        stretch = tanh_over_argument(c * uu / room.square()) / room
        ww, xw = c * uu * stretch.square(), 2 * c * xu * stretch
        denominator = (1 + xw + (1 - room) * ww).clamp_min(epsilon(x))
        moved = torch.addcmul((1 + xw + ww) / denominator * x, room * stretch / denominator, u)
        return _inside_the_rim(moved, c)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        chord = y - x
        direction = self._room(x) * chord - self._c * _dot(chord, chord) * x
        stretch = double_angle_over_sinh(self._c * self._separation(x, y))
        return stretch / self._room(y) * direction

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        rooms = self._room(x), self._room(y)
        return rooms[1] / rooms[0] * _gyration(self._c**0.5 * x, self._c**0.5 * y, *rooms, u)

    def mobius_add(self, x: Tensor, y: Tensor) -> Tensor:
        """x ⊕ y: the image of y under the translation that takes the origin to x."""
        c, room, total = self._c, self._room(x), x + y
        squared = c * _dot(total, total)
        # The usual numerator and denominator, regrouped so that nothing cancels near the rim.
        return _inside_the_rim((room * total + squared * x) / (room * self._room(y) + squared), c)

    def mobius_scale(self, t: float | Tensor, x: Tensor) -> Tensor:
        """t ⊗ x: the point t times as far from the origin. A tensor t broadcasts against x."""
        return self.exp0(t * self.log0(x))

    def mobius_matvec(self, M: Tensor, x: Tensor) -> Tensor:
        """M ⊗ x = exp0(M log0(x)): a linear layer with the m × n weight M."""
        u = self.log0(x)
        return self.exp0(u @ M.mT if M.ndim == 2 else (M @ u[..., None])[..., 0])

    def dist_to_plane(self, x: Tensor, p: Tensor, a: Tensor, *, signed: bool = False) -> Tensor:
        """The distance from x to the hyperbolic plane through p with the normal a.

        With `signed`, it is negative on the side that a points away from.
        """
        c, chord, room = self._c, x - p, self._room(p)
        largest = a.detach().abs().amax(-1, keepdim=True)  # Keeps its square in range.
        a = a / largest.masked_fill(largest == 0, 1)
        along = room * _dot(chord, a) - c * _dot(chord, chord) * _dot(p, a)
        length = _dot(a, a).masked_fill(largest == 0, 1).sqrt()
        sinh = 2 * along / (room * self._room(x) * length)  # sinh(√c · distance) / √c
        distance = sinh * angle_over_sinh(c * sinh.square())
        return (distance if signed else distance.abs()).squeeze(-1)

    def way_inside(self, x: Tensor, euclidean_gradient: Tensor) -> Tensor:
        """Half of Frank and Wolfe's step."""
        rim = -euclidean_gradient / (self._c * _dot(euclidean_gradient, euclidean_gradient)).sqrt()
        return (_inside_the_rim(rim.nan_to_num(0, 0, 0), self._c) - x) / 2

    def clearance(self, x: Tensor) -> Tensor:
        room = self._room(x)
        return x * room.where(room <= 2 * rim(x), 0) / 2

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        return _dot(x - y, x - y) / (self._room(x) * self._room(y))

    def _room(self, x: Tensor) -> Tensor:
        return _room(x, self._c)

    def tangent_space_at(self, x: Tensor) -> _Conformal:
        return _Conformal(self, x)

    def _project(self, x: Tensor) -> Tensor:
        is_inside = self._c * _dot(x, x) < 1
        direction = x.masked_fill(is_inside, 1)  # Or the origin's derivative would be NaN.
        direction = direction / direction.abs().amax(-1, keepdim=True)
        near_rim = direction * (0.99 / (self._c * _dot(direction, direction)).sqrt())
        return torch.where(is_inside, x, near_rim)

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return _rounded_into_ball(x, dtype, self._c)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.exp0(noise / (2 * (self._c * noise.shape[-1]) ** 0.5))

    def _violation(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).masked_fill((self._c * _dot(x, x) >= 1).any(), torch.inf)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel()


class _Boosted(TangentSpace):
    """Coordinates are the vector carried to the origin, where its time part is zero."""

    def __init__(self, manifold: "Hyperboloid", x: Tensor) -> None:
        super().__init__(manifold, x)
        self._c = manifold._c
        self._hyperboloid = manifold
        time, self._space = _split(manifold._c**0.5 * x)
        self.ball, self.room = self._space / (1 + time), 2 / (1 + time)

    def vector(self, coordinates: Tensor) -> Tensor:
        time = _dot(self._space, coordinates[..., 1:])
        return torch.cat([time, coordinates[..., 1:] + time * self.ball], dim=-1)

    def coordinates(self, vector: Tensor) -> Tensor:
        time, space = _split(vector)
        return _timeless(space - time * self.ball)

    def position(self) -> Tensor:
        """Its length is the distance from the origin."""
        return self.project(self._hyperboloid.log0(self.x))

    def pull_back(self, derivative: Tensor) -> Tensor:
        time, space = _split(derivative)
        return _timeless(space + self._space * (time + _dot(self.ball, space)))

    def project(self, coordinates: Tensor) -> Tensor:
        return _timeless(coordinates[..., 1:])

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        weights = self._c * _dot(euclidean_gradient, self.x)
        return lambda coordinates, base: torch.addcmul(base, weights, coordinates)


@dataclass(frozen=True, eq=False, repr=False)
class Hyperboloid(_Hyperbolic):
    """Vectors with −x₀² + x₁² + ... + xₙ² = −1/c and x₀ > 0, under that form as the metric.

    Its retraction is "exp", with radius 4/√c. `project` keeps x₁, ..., xₙ and sets x₀. The
    formulas are from Nickel and Kiela (2018). `c` may be a tensor, as for `PoincareBall`.

    >>> Hyperboloid().project(torch.tensor([0.0, 0.75]))
    tensor([1.2500, 0.7500])
    """

    capabilities = CLOSED_FORM

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        c, (time, space) = self._c, _split(u)
        normal = c * (_dot(x[..., 1:], space) - x[..., :1] * time)
        return self._tangent(x, space + normal * x[..., 1:])

    def _tangent(self, x: Tensor, space: Tensor) -> Tensor:
        """The tangent vector at x with this space part."""
        c = self._c
        time = c**0.5 * _dot(x[..., 1:], space) / _height(x[..., 1:], c)
        return torch.cat([time, space], dim=-1)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        coordinates = self.tangent_space_at(x).coordinates(u)
        squared = self._c * _dot(coordinates, coordinates)
        longest = (2 * math.log(rim(x))) ** 2  # From one rim to the other.
        share, squared = (squared / longest).clamp_min(1).rsqrt(), squared.clamp_max(longest)
        moved = cosh_of_root(squared) * x + share * sinh_over_argument(squared) * u
        reach = (self._c * _dot(moved[..., 1:], moved[..., 1:]) * (rim(x) / 2) ** 2).clamp_min(1)
        return self._project(moved * reach.rsqrt())

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        s = self._c * self._separation(x, y)
        return self._tangent(x, double_angle_over_sinh(s) * (y - x - 2 * s * x)[..., 1:])

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        here, there = self.tangent_space_at(x), self.tangent_space_at(y)
        u = here.coordinates(u)[..., 1:]
        return there.vector(_timeless(_gyration(here.ball, there.ball, here.room, there.room, u)))

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        # By way of the ball. Minkowski's form itself cancels far from the origin.
        c, x_space, y_space = self._c, x[..., 1:], y[..., 1:]
        x_time, y_time = _height(x_space, c), _height(y_space, c)
        chord = x_space / (1 + x_time) - y_space / (1 + y_time)
        return _dot(chord, chord) * (1 + x_time) * (1 + y_time) / 4

    def tangent_space_at(self, x: Tensor) -> _Boosted:
        return _Boosted(self, x)

    def _project(self, x: Tensor) -> Tensor:
        space = x[..., 1:]
        return torch.cat([(1 / self._c + _dot(space, space)).sqrt(), space], dim=-1)

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return _rounded_onto_hyperboloid(x, dtype, self._c)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self._project(noise / (self._c * noise.shape[-1]) ** 0.5)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() - math.prod(x.shape[:-1])


def _checked(c: Tensor) -> Tensor:
    if not everywhere((c > 0) & c.isfinite()):
        raise OffManifoldError(
            "c, the negated curvature, must be positive and finite. To keep a learned one so, "
            "make it a ManifoldParameter on Positive()."
        )
    return widen(c.reshape(()))


def _height(space: Tensor, c: float | Tensor) -> Tensor:
    """√c · x₀. As that product, its derivative in c would be a difference of terms of size 1/c."""
    return (1 + c * _dot(space, space)).sqrt()


def _rounded_into_ball(x: Tensor, dtype: torch.dtype, c: float | Tensor) -> Tensor:
    """A point that rounding would put on the rim moves inwards by one rounding."""
    plain = x.detach().to(dtype).to(x.dtype)
    return x.where(c * _dot(plain, plain) < 1, (1 - torch.finfo(dtype).eps) * x).to(dtype)


def _rounded_onto_hyperboloid(x: Tensor, dtype: torch.dtype, c: float | Tensor) -> Tensor:
    """A point stops before x₀ overflows, as it does at the rim in any dtype."""
    limits, space = torch.finfo(dtype), x[..., 1:]
    if limits.max**2 > torch.finfo(x.dtype).max:
        return x.to(dtype)
    space = space * (_dot(space, space) / (limits.max / 2) ** 2).clamp_min(1).rsqrt()
    return rounded(torch.cat([_height(space, c) / c**0.5, space], dim=-1), dtype)


def _room(x: Tensor, c: float | Tensor) -> Tensor:
    """1 − c‖x‖²: positive for a point that rounding has put on the rim, and NaN well beyond it."""
    room = 1 - c * _dot(x, x)
    return room.clamp_min(epsilon(x)).masked_fill(room < -_ROUNDED_OUT, math.nan)


def _inside_the_rim(x: Tensor, c: float | Tensor) -> Tensor:
    return x * (c * _dot(x, x) / (1 - rim(x))).clamp_min(1).rsqrt()


def _gyration(x: Tensor, y: Tensor, x_room: Tensor, y_room: Tensor, u: Tensor) -> Tensor:
    """gyr[y, −x]u in the unit ball: a rotation in the plane of x and y, as a Cayley transform."""
    chord = y - x
    squared = _dot(chord, chord)

    def spin(w: Tensor) -> Tensor:
        return _dot(chord, w) * x - _dot(x, w) * chord

    turned = spin(u)
    return u + ((x_room + y_room + squared) * turned + 2 * spin(turned)) / (
        x_room * y_room + squared
    )


def rim(x: Tensor) -> float:
    """The smallest 1 − c‖x‖² in the ball: a third of the digits still tell points apart there."""
    return epsilon(x) ** (2 / 3)


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1, keepdim=True)


def _split(vector: Tensor) -> tuple[Tensor, Tensor]:
    return vector[..., :1], vector[..., 1:]


def _timeless(space: Tensor) -> Tensor:
    return torch.nn.functional.pad(space, (1, 0))
