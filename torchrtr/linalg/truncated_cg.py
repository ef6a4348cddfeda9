"""The trust-region subproblem: minimize ⟨g, η⟩ + ⟨η, Hη⟩/2 over ‖η‖ ≤ Δ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from . import NonFiniteProductError, Operator

SHRINK = 4.0
"""The factor by which a rejected step divides the radius."""


@dataclass(frozen=True)
class ModelStep:
    """A step, its length, the decrease that the model promises, and whether ‖η‖ = Δ."""

    vector: Tensor
    length: float
    decrease: float
    on_boundary: bool


@dataclass(frozen=True)
class _Segment:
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
    """A path from η = 0 along which the model falls; a step is where it leaves the region.

    It answers for the radius Δ it was made for, and for Δ/4, Δ/16 and so on, so a rejected step
    costs no new Hessian products. The segments are in multiples of `unit`.
    """

    segments: list[_Segment]
    products: int = 0
    unit: float = 1.0

    @staticmethod
    def ray(direction: Tensor, slope: float, curvature: float) -> "ModelPath":
        """The half-line along a unit vector, or its opposite, whichever does not climb."""
        uphill = direction if slope > 0 else -direction
        origin = torch.zeros_like(direction)
        return ModelPath([_Segment(origin, uphill, 0, 0, 1, 0, -abs(slope), curvature, math.inf)])

    def step(self, radius: float) -> ModelStep:
        radius /= self.unit
        for segment in self.segments:
            if on_boundary := segment.squared_length(segment.end) >= radius * radius:
                break
        t = segment.crossing(radius) if on_boundary else segment.end
        return ModelStep(
            vector=torch.add(self.unit * segment.start, segment.direction, alpha=-self.unit * t),
            length=self.unit * (radius if on_boundary else math.sqrt(segment.squared_length(t))),
            decrease=self.unit * self.unit * segment.decrease(t),
            on_boundary=on_boundary,
        )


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
) -> ModelPath:
    """Steihaug-Toint truncated conjugate gradients. One product alone gives the Cauchy step.

    It stops at the boundary, on negative curvature, or when the residual has fallen by the factor
    `tolerance`. The region is the plain ball even with a preconditioner, as the paper has it.

    `hessian` may leave parts outside the range of `project`. Projecting the residual removes them,
    together with the rounding errors that would otherwise lead a long run out of that range.
    """
    # With a unit gradient, the squares below stay in range however the cost is scaled.
    residual, radius = gradient / grad_norm, radius / grad_norm
    step = torch.zeros_like(residual)
    guess, alignment = _precondition(preconditioner, residual, 1.0)
    # The direction is held with its sign reversed, which makes its update one operation.
    direction = guess
    direction_squared = direction.dot(direction).item() if preconditioner else 1.0
    segments: list[_Segment] = []
    step_squared = decrease = next_radius = 0.0

    for products in range(1, max_products + 1):
        image = hessian(direction)
        bend = direction.dot(image)
        residual = project(torch.addcdiv(residual, image, bend, value=-alignment))
        # All of this iteration's scalars leave the device in one transfer.
        curvature, cross, residual_squared = torch.stack(
            [bend, step.dot(direction), residual.dot(residual)]
        ).tolist()
        if not math.isfinite(curvature):
            raise NonFiniteProductError

        end = alignment / curvature if curvature > 0 else math.inf
        segment = _Segment(
            step,
            direction,
            step_squared,
            -cross,
            direction_squared,
            decrease,
            -alignment,
            curvature,
            end,
        )
        step_squared = segment.squared_length(end)
        solved = not tolerance * tolerance < residual_squared < math.inf
        if step_squared >= radius * radius or solved or products == max_products:
            break
        if step_squared >= next_radius * next_radius:
            segments.append(segment)
            next_radius = _next_radius(math.sqrt(step_squared), radius)

        step, decrease = torch.add(step, direction, alpha=-end), segment.decrease(end)
        previous_alignment = alignment
        guess, alignment = _precondition(preconditioner, residual, residual_squared)
        beta = alignment / previous_alignment
        direction = torch.add(guess, direction, alpha=beta)
        if preconditioner:
            direction_squared = direction.dot(direction).item()
        else:  # The residual is orthogonal to the last direction.
            direction_squared = residual_squared + beta * beta * direction_squared

    return ModelPath([*segments, segment], products, grad_norm)


def _next_radius(length: float, radius: float) -> float:
    """The smallest of radius, radius/4, radius/16, ... that exceeds `length`."""
    while radius / SHRINK > length:
        radius /= SHRINK
    return radius


def _precondition(
    preconditioner: Operator | None, residual: Tensor, residual_squared: float
) -> tuple[Tensor, float]:
    """The preconditioned residual z, and ⟨r, z⟩."""
    if preconditioner is None:
        return residual, residual_squared
    guess = preconditioner(residual)
    alignment = residual.dot(guess).item()
    if not 0 < alignment < math.inf:
        raise ValueError(
            f"The preconditioner is not positive definite: ⟨u, P(u)⟩ = {alignment:.3g} for a "
            "tangent vector u. It should be a positive definite stand-in for the inverse Hessian."
        )
    return guess, alignment
