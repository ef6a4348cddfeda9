"""The trust-region subproblem: minimize ⟨g, η⟩ + ⟨η, Hη⟩/2 over ‖η‖ ≤ Δ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.precision import epsilon
from . import NonFiniteProductError, Operator
from .norms import norm, read

SHRINK = 4.0
"""The factor by which a rejected step divides the radius."""

# In units of the first step. The square of a longer one could overflow.
_LONGEST = 1e100


@dataclass(frozen=True)
class ModelStep:
    """A step, its length, the decrease that the model promises, and whether ‖η‖ = Δ.

    Attributes:
        correct: for a sum of squares. From a step that was tried and the residuals at its end, it
            gives one that allows for how they bend.
    """

    vector: Tensor
    length: float
    decrease: float
    on_boundary: bool
    correct: Callable[[Tensor, Sequence[Tensor]], Tensor] | None = None

    def penalized(self, sigma: float) -> "ModelStep":
        """With the decrease of the model plus σ‖η‖³/3."""
        penalty = sigma * self.length * self.length * self.length / 3
        return replace(self, decrease=self.decrease - penalty)


class Path(Protocol):
    """A curve from η = 0 along which the model falls."""

    @property
    def complete(self) -> bool:
        """Whether it ends for another reason than its budget of products."""

    def step(self, radius: float) -> ModelStep: ...


class _Segment(NamedTuple):
    """The points start − t · direction for 0 ≤ t ≤ end, and the model along them."""

    start: Tensor
    direction: Tensor
    start_squared: float
    cross: float
    direction_squared: float
    start_decrease: float
    slope: float
    curvature: float
    end: float

    def squared_length(self, t: float) -> float:
        if t == math.inf:
            return t
        return self.start_squared + t * (2 * self.cross + t * self.direction_squared)

    def decrease(self, t: float) -> float:
        return self.start_decrease - t * (self.slope + t * self.curvature / 2)

    def crossing(self, radius: float) -> float:
        """The t at which the line leaves the ball, in the form that does not cancel."""
        room = max(radius * radius - self.start_squared, 0.0)
        root = math.sqrt(self.cross * self.cross + self.direction_squared * room)
        if self.cross > 0:
            return room / (root + self.cross)
        return (root - self.cross) / self.direction_squared


@dataclass(frozen=True)
class ModelPath:
    """A piecewise linear `Path`; a step is where it leaves the region.

    It keeps the segments that cross the radius Δ it was made for, and Δ/4, Δ/16 and so on, so a
    rejected step costs no new Hessian products.

    Attributes:
        length_unit, cost_unit: the units of the segments, which keep their squares in range.
    """

    segments: list[_Segment]
    products: int = 0
    complete: bool = True
    length_unit: float = 1.0
    cost_unit: float = 1.0

    @staticmethod
    def ray(direction: Tensor, slope: float, curvature: float) -> "ModelPath":
        """Along a unit vector, or its opposite, for as long as the model falls."""
        uphill = direction if slope > 0 else -direction
        origin = torch.zeros_like(direction)
        end = abs(slope) / curvature if curvature > 0 else math.inf
        return ModelPath([_Segment(origin, uphill, 0, 0, 1, 0, -abs(slope), curvature, end)])

    def step(self, radius: float) -> ModelStep:
        radius = min(radius / self.length_unit, _LONGEST)
        for segment in self.segments:
            if on_boundary := segment.squared_length(segment.end) >= radius * radius:
                break
        if segment.start_squared > radius * radius:
            # The crossing was not kept. An iterate of CG minimizes the model along itself.
            share = radius / math.sqrt(segment.start_squared)
            return ModelStep(
                self.length_unit * share * segment.start,
                self.length_unit * radius,
                self.cost_unit * share * (2 - share) * segment.start_decrease,
                on_boundary=True,
            )
        if on_boundary:
            return self._at(segment, segment.crossing(radius), radius, on_boundary=True)
        return self.end()

    def without_ray(self) -> "ModelPath":
        """The path, cut off at `end` if it follows negative curvature."""
        last = self.segments[-1]
        if last.curvature >= 0:
            return self
        cut = last._replace(end=last.slope / last.curvature)
        return replace(self, segments=[*self.segments[:-1], cut])

    def end(self) -> ModelStep:
        """The last point. On negative curvature κ, the minimizer that |κ| would give."""
        last = self.segments[-1]
        t = -last.slope / abs(last.curvature) if last.curvature else 1 / epsilon(last.start)
        return self._at(last, t, math.sqrt(max(last.squared_length(t), 0)), on_boundary=False)

    def _at(self, segment: _Segment, t: float, length: float, *, on_boundary: bool) -> ModelStep:
        unit = self.length_unit
        vector = (-unit * t) * segment.direction
        if segment.start_squared:
            vector.add_(segment.start, alpha=unit)
        return ModelStep(vector, unit * length, self.cost_unit * segment.decrease(t), on_boundary)


def truncated_cg(
    hessian: Operator,
    project: Operator,
    gradient: Tensor,
    grad_norm: float,
    radius: float,
    *,
    tolerance: float,
    max_products: int,
    preconditioner: Operator | None = None,
    preconditioned_norm: bool = False,
    first_image: Tensor | None = None,
) -> ModelPath:
    """Steihaug-Toint truncated conjugate gradients. One product alone gives the Cauchy step.

    It stops at the boundary, on negative curvature, or when the residual r has fallen by the factor
    `tolerance`: in the plain norm, or with `preconditioned_norm` in √⟨r, z⟩ for the preconditioned
    residual z. The region is the plain ball even with a preconditioner, as the paper has it.

    `hessian` may leave parts outside the range of `project`. Projecting the residual removes them,
    together with the rounding errors that would otherwise lead a long run out of that range.
    `first_image` is its product with the unit gradient, for a run without a preconditioner.
    """
    # The gradient, the first direction and the first step all get length 1. Then the squares
    # below stay in range however the cost and the variables are scaled.
    residual = gradient / grad_norm
    step = torch.zeros_like(residual)
    z, r_dot_z = residual, 1.0
    if preconditioner:
        z = preconditioner(residual)
        z_unit = norm(z) or 1.0
        z = z / z_unit
        r_dot_z = _positive(residual.dot(z).item())
    goal = tolerance * tolerance * (r_dot_z if preconditioned_norm else 1.0)
    # The direction is held with its sign reversed, which makes its update one operation.
    direction, direction_squared = z, 1.0
    segments: list[_Segment] = []
    step_squared = decrease = next_radius = 0.0

    for products in range(1, max_products + 1):
        image = hessian(direction) if products > 1 or first_image is None else first_image
        p_dot_hp = direction.dot(image)
        residual = project(torch.addcdiv(residual, image, p_dot_hp, value=-r_dot_z))
        scalars = [p_dot_hp, step.dot(direction), residual.dot(residual)]
        if preconditioner:
            z = preconditioner(residual) / z_unit
            wide = z.double()  # In mixed units its square can be beyond float32.
            scalars += [residual.dot(z), wide.dot(wide), wide.dot(direction.double())]
        else:
            z = residual
        # All of this iteration's scalars leave the device in one transfer.
        curvature, cross, r_dot_r, *of_z = read(*scalars)
        # Without a preconditioner, z is orthogonal to the last direction.
        next_r_dot_z, z_dot_z, z_dot_p = of_z or (r_dot_r, r_dot_r, 0.0)
        if not math.isfinite(curvature):
            raise NonFiniteProductError
        if products == 1:
            unit = min(radius, grad_norm / abs(curvature) * r_dot_z if curvature else 1.0) or radius
            radius = min(radius / unit, _LONGEST)
        curvature = curvature / grad_norm * unit

        end = r_dot_z / curvature if curvature > 0 else math.inf
        segment = _Segment(
            step,
            direction,
            step_squared,
            -cross,
            direction_squared,
            decrease,
            -r_dot_z,
            curvature,
            end,
        )
        step_squared = segment.squared_length(end)
        is_solved = not goal < (next_r_dot_z if preconditioned_norm else r_dot_r) < math.inf
        if (complete := is_solved or step_squared >= radius * radius) or products == max_products:
            break
        if step_squared >= next_radius * next_radius:
            segments.append(segment)
            next_radius = _next_radius(math.sqrt(step_squared), radius)

        step, decrease = torch.add(step, direction, alpha=-end), segment.decrease(end)
        beta, r_dot_z = next_r_dot_z / r_dot_z, _positive(next_r_dot_z)
        direction = torch.add(z, direction, alpha=beta)
        direction_squared = z_dot_z + beta * (2 * z_dot_p + beta * direction_squared)

    return ModelPath([*segments, segment], products, complete, unit, unit * grad_norm)


def _next_radius(length: float, radius: float) -> float:
    """The smallest of radius, radius/4, radius/16, ... that exceeds `length`."""
    while radius / SHRINK > length:
        radius /= SHRINK
    return radius


def _positive(r_dot_z: float) -> float:
    if not 0 < r_dot_z < math.inf:
        raise ValueError(
            f"The preconditioner is not positive definite: ⟨u, P(u)⟩ = {r_dot_z:.3g} for a "
            "tangent vector u. It should be a positive definite stand-in for the inverse Hessian."
        )
    return r_dot_z
