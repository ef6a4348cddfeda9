"""The Poincaré ball."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.precision import epsilon
from .._formulas.smooth import (
    angle_over_sinh,
    double_angle_over_sinh,
    tanh_over_argument,
)
from ..capabilities import CLOSED_FORM
from ..tangent_space import Curvature, Scaled
from .distance import ball_distance
from .shared import Hyperbolic, dot, gyration, inside_the_rim, rim, room_of, rounded_into_ball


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
        return dot(vector, vector) / self.scale.square()

    def transport(self, y: Tensor, vector: Tensor) -> Tensor:
        return vector * (self._ball._room(y) / (2 * self.scale))

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        x, gradient = self.x, self._ball._c * self.scale * euclidean_gradient
        radial = dot(x, gradient)
        return lambda v, base: base + radial * v - dot(x, v) * gradient - dot(gradient, v) * x


@dataclass(frozen=True, eq=False, repr=False)
class PoincareBall(Hyperbolic):
    """Vectors with c‖x‖² < 1, under the metric 4 u·v / (1 − c‖x‖²)².

    Its retraction is "exp", with radius 4/√c. `project` moves an outside point to 0.99/√c. The
    formulas, and the operations of hyperbolic layers, are from Ganea, Bécigneul and Hofmann (2018).

    If `c` is a tensor that requires a gradient, every formula is differentiable in it.

    Points stop where the dtype can still tell them apart. That is at a distance from the origin of
    about 25/√c in float64, 11/√c in float32, 8/√c in float16 and 6/√c in bfloat16. Under autocast,
    results stay in float32. A point outside the ball gives NaN.

    A manifold that you keep as an attribute, as in `self.ball = PoincareBall(self.c)`, holds that
    very tensor:

    - If no module or optimizer holds `c`, the first step gives a warning.
    - If you assign `self.c` anew, or call `load_state_dict(assign=True)`, the manifolds in that
      module and its submodules follow. Any other manifold keeps the old `c`, and warns when used.
    - After `to_empty` and under `torch.func.functional_call`, the manifold keeps the old `c`. It
      warns when used outside `torch.compile`, if the module has a constrained parameter.

    >>> PoincareBall().dist(torch.zeros(2), torch.tensor([0.5, 0.0]))  # log 3
    tensor(1.0986)
    """

    capabilities = CLOSED_FORM

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        # x ⊕ (stretch · u). Only the last line touches vectors; the rest is scalars for each point.
        c, room, uu, xu = self._c, self._room(x), dot(u, u), dot(x, u)
        stretch = tanh_over_argument(c * uu / room.square()) / room
        ww, xw = c * uu * stretch.square(), 2 * c * xu * stretch
        denominator = (1 + xw + (1 - room) * ww).clamp_min(epsilon(x))
        moved = torch.addcmul((1 + xw + ww) / denominator * x, room * stretch / denominator, u)
        return inside_the_rim(moved, c)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        chord = y - x
        direction = self._room(x) * chord - self._c * dot(chord, chord) * x
        stretch = double_angle_over_sinh(self._c * self._separation(x, y))
        return stretch / self._room(y) * direction

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        rooms = self._room(x), self._room(y)
        return rooms[1] / rooms[0] * gyration(self._c**0.5 * x, self._c**0.5 * y, *rooms, u)

    def mobius_add(self, x: Tensor, y: Tensor) -> Tensor:
        """x ⊕ y: the image of y under the translation that takes the origin to x."""
        c, room, total = self._c, self._room(x), x + y
        squared = c * dot(total, total)
        # The usual numerator and denominator, regrouped so that nothing cancels near the rim.
        return inside_the_rim((room * total + squared * x) / (room * self._room(y) + squared), c)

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
        along = room * dot(chord, a) - c * dot(chord, chord) * dot(p, a)
        length = dot(a, a).masked_fill(largest == 0, 1).sqrt()
        sinh = 2 * along / (room * self._room(x) * length)  # sinh(√c · distance) / √c
        distance = sinh * angle_over_sinh(c * sinh.square())
        return (distance if signed else distance.abs()).squeeze(-1)

    def way_inside(self, x: Tensor, euclidean_gradient: Tensor) -> Tensor:
        """Half of Frank and Wolfe's step."""
        rim = -euclidean_gradient / (self._c * dot(euclidean_gradient, euclidean_gradient)).sqrt()
        return (inside_the_rim(rim.nan_to_num(0, 0, 0), self._c) - x) / 2

    def clearance(self, x: Tensor) -> Tensor:
        room = self._room(x)
        return x * room.where(room <= 2 * rim(x), 0) / 2

    def _fixed_dist(self, x: Tensor, y: Tensor, c: float) -> Tensor:
        return ball_distance(x, y, c, super()._fixed_dist)

    def _separation(self, x: Tensor, y: Tensor) -> Tensor:
        return dot(x - y, x - y) / (self._room(x) * self._room(y))

    def _room(self, x: Tensor) -> Tensor:
        return room_of(x, self._c)

    def tangent_space_at(self, x: Tensor) -> _Conformal:
        return _Conformal(self, x)

    def _project(self, x: Tensor) -> Tensor:
        is_inside = self._c * dot(x, x) < 1
        direction = x.masked_fill(is_inside, 1)  # Or the origin's derivative would be NaN.
        direction = direction / direction.abs().amax(-1, keepdim=True)
        near_rim = direction * (0.99 / (self._c * dot(direction, direction)).sqrt())
        return torch.where(is_inside, x, near_rim)

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_into_ball(x, dtype, self._c)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.exp0(noise / (2 * (self._c * noise.shape[-1]) ** 0.5))

    def _violation(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).masked_fill((self._c * dot(x, x) >= 1).any(), torch.inf)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel()
