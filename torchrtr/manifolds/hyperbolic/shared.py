"""What the two models of hyperbolic space share.

Both write their formulas in s = sinh²(√c · distance / 2), which is smooth where points meet.
No formula divides by c what vanishes with it, or the gradient in a small c would cancel.
Floating point cannot hold points far from the origin, so a step ends at `rim` at the latest.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.options import check_number
from ..._support.precision import epsilon, widen
from ..._support.warnings import warn
from .._formulas.branching import everywhere, greatest, is_tracked, is_transformed
from .._formulas.smooth import (
    angle_over_sinh,
    safe_sqrt,
)
from ..base import Manifold
from ..precision_rule import Rounding
from ..replaced import warn_if_replaced
from ..retraction import OffManifoldError, Retraction
from ..untrained import watch

# At curvature −1, a step of this length brings a point some fifty times nearer to the rim.
_LONGEST_STEP = 4.0
# Rounding to bfloat16 can raise c‖x‖² by nearly this much.
ROUNDED_OUT = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Hyperbolic(Manifold):
    c: float | Tensor = 1.0

    _point_ndim = 1
    _real_only = True
    _convexity_radius = math.inf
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
        warn_if_replaced(self.c)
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
        c = greatest(self.c) if isinstance(self.c, Tensor) and not self.c.is_meta else self.c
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
        room = room_of(x, c)
        return torch.cat([(2 - room) / (room * c**0.5), 2 * x / room], dim=-1)

    def to_ball(self, x: Tensor) -> Tensor:
        """The inverse of `to_hyperboloid`."""
        c, space = self._c, x[..., 1:]
        return inside_the_rim(space / (1 + height_of(space, c)), c)

    def _rounding(self, method: str) -> Rounding:
        models = {"to_ball": rounded_into_ball, "to_hyperboloid": rounded_onto_hyperboloid}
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

    def dist(self, x: Tensor, y: Tensor) -> Tensor:
        # Only the derivatives in c, and those of the square at x = y, need the series.
        if isinstance(self.c, Tensor) or not self.capabilities.copywise:
            return super().dist(x, y)
        return self._fixed_dist(x, y, self.c)

    def _fixed_dist(self, x: Tensor, y: Tensor, c: float) -> Tensor:
        return (2 / c**0.5) * safe_sqrt(c * self._separation(x, y).squeeze(-1)).asinh()

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        """s / c, which tends to distance² / 4 as c nears 0."""
        raise NotImplementedError

    def named_retractions(self) -> list[Retraction]:
        c = greatest(self.c) if isinstance(self.c, Tensor) else self.c
        return [Retraction(self.retract, order=2, radius=_LONGEST_STEP / c**0.5, name="exp")]


def _checked(c: Tensor) -> Tensor:
    if not (c.is_meta or everywhere((c > 0) & c.isfinite())):
        raise OffManifoldError(
            "c, the negated curvature, must be positive and finite. To keep a learned one so, "
            "make it a ManifoldParameter on Positive()."
        )
    return widen(c.reshape(()))


def height_of(space: Tensor, c: float | Tensor) -> Tensor:
    """√c · x₀. As that product, its derivative in c would be a difference of terms of size 1/c."""
    return (1 + c * dot(space, space)).sqrt()


def rounded_into_ball(x: Tensor, dtype: torch.dtype, c: float | Tensor) -> Tensor:
    """A point that rounding would put on the rim moves inwards by one rounding."""
    plain = x.detach().to(dtype).to(x.dtype)
    return x.where(c * dot(plain, plain) < 1, (1 - torch.finfo(dtype).eps) * x).to(dtype)


def rounded_onto_hyperboloid(x: Tensor, dtype: torch.dtype, c: float | Tensor) -> Tensor:
    """A point stops before x₀ overflows, as it does at the rim in any dtype."""
    limits, space = torch.finfo(dtype), x[..., 1:]
    if limits.max**2 > torch.finfo(x.dtype).max:
        return x.to(dtype)
    space = space * (dot(space, space) / (limits.max / 2) ** 2).clamp_min(1).rsqrt()
    return torch.cat([height_of(space, c) / c**0.5, space], dim=-1).to(dtype)


def room_of(x: Tensor, c: float | Tensor) -> Tensor:
    """1 − c‖x‖²: positive for a point that rounding has put on the rim, and NaN well beyond it."""
    room = 1 - c * dot(x, x)
    return room.clamp_min(epsilon(x)).masked_fill(room < -ROUNDED_OUT, math.nan)


def inside_the_rim(x: Tensor, c: float | Tensor) -> Tensor:
    return x * (c * dot(x, x) / (1 - rim(x))).clamp_min(1).rsqrt()


def gyration(x: Tensor, y: Tensor, x_room: Tensor, y_room: Tensor, u: Tensor) -> Tensor:
    """gyr[y, −x]u in the unit ball: a rotation in the plane of x and y, as a Cayley transform."""
    chord = y - x
    squared = dot(chord, chord)

    def spin(w: Tensor) -> Tensor:
        return dot(chord, w) * x - dot(x, w) * chord

    turned = spin(u)
    return u + ((x_room + y_room + squared) * turned + 2 * spin(turned)) / (
        x_room * y_room + squared
    )


def rim(x: Tensor) -> float:
    """The smallest 1 − c‖x‖² in the ball: a third of the digits still tell points apart there."""
    return epsilon(x) ** (2 / 3)


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1, keepdim=True)


def split(vector: Tensor) -> tuple[Tensor, Tensor]:
    return vector[..., :1], vector[..., 1:]
