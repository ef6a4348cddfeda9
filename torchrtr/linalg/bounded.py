"""The subproblem within bounds: minimize ⟨g, η⟩ + ⟨η, Hη⟩/2 over ‖η‖ ≤ Δ and a box.

After Lin and Moré, "Newton's method for large bound-constrained optimization problems" (1999). A
step that ignores the walls is searched along its projection. The entries that this puts on a wall
are held, and the model is solved again for the others. Each problem's vector is a row.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import Operator
from .batched import Steps, dot, norms

MOST_FACES = 32
"""Each takes a solve. The next iteration goes on from the face that was reached."""

# Armijo's condition on the model, for lengths that fall by this factor, so many times.
_SUFFICIENT, _SHORTEN, _MOST_TRIALS = 0.01, 4, 8
# A step that has used this share of the radius is at the region's boundary.
_FULL = 0.9
# Entries are let go again only while that adds this share to the decrease, which rules out cycles.
_WORTHWHILE = 0.01

FaceSolver = Callable[[Tensor, Tensor, Tensor], Steps]
"""(held entries, gradient, radius) ↦ steps in the other entries."""


class Room(NamedTuple):
    """The box of the steps: below ≤ η ≤ above. It holds η = 0."""

    below: Tensor
    above: Tensor

    def cut(self, step: Tensor) -> Tensor:
        return step.clamp(self.below, self.above)

    def is_left_by(self, step: Tensor) -> Tensor:
        return ((step < self.below) | (step > self.above)).any(-1)

    def is_reached_by(self, step: Tensor) -> Tensor:
        """Whether the step puts an entry on a wall."""
        return ((step != 0) & ((step <= self.below) | (step >= self.above))).any(-1)


def within_bounds(
    first: Steps,
    room: Room,
    gradient: Tensor,
    hessian: Operator,
    solve: FaceSolver,
    radius: Tensor,
    most_faces: int = MOST_FACES,
) -> Steps:
    """`first` ignores the walls. Where it stays within them, it is the answer."""
    is_cut = running = room.is_left_by(first.vector)
    step, held = torch.zeros_like(gradient), torch.zeros_like(gradient, dtype=torch.bool)
    decrease = released_at = torch.zeros_like(radius)
    found, on_boundary, is_solved = first, torch.zeros_like(is_cut), torch.zeros_like(is_cut)
    for face in range(most_faces):
        if not running.any():
            break
        if face:
            slopes = gradient.where(running[:, None] & ~held, 0)
            found = solve(held, slopes, (radius - norms(step)).where(running, radius))
        direction = found.vector.where(running[:, None] & ~held, 0)
        step, image, gain = _projected_search(step, direction, room, gradient, hessian)
        gradient, decrease = gradient + image, decrease + gain

        at_lower, at_upper = step <= room.below, step >= room.above
        blocked = (at_lower & (direction < 0)) | (at_upper & (direction > 0))
        is_inside = running & ~blocked.any(1)
        on_boundary |= (is_inside & found.on_boundary) | (norms(step) >= _FULL * radius)
        # At a face's minimum, the sign of each multiplier says whether its wall is needed.
        may_release = is_inside & (decrease - released_at > _WORTHWHILE * decrease)
        released = held & may_release[:, None] & torch.where(at_lower, gradient < 0, gradient > 0)
        held = (held | blocked) & ~released
        released_at = decrease.where(may_release, released_at)
        is_done = is_inside & ~released.any(1)
        is_solved |= is_done & found.is_solved
        running = running & ~is_done & ~on_boundary
    return Steps(
        step.where(is_cut[:, None], first.vector),
        decrease.where(is_cut, first.decrease),
        on_boundary.where(is_cut, first.on_boundary),
        is_solved.where(is_cut, first.is_solved),
    )


def _projected_search(
    start: Tensor, direction: Tensor, room: Room, gradient: Tensor, hessian: Operator
) -> tuple[Tensor, Tensor, Tensor]:
    """The new step, the change in the model's gradient, and the model's decrease.

    The whole direction is tried first, and at the latest the way to the first wall.
    """
    walls = torch.where(direction < 0, room.below, room.above)
    shares = ((walls - start) / direction).where(direction != 0, math.inf)
    to_a_wall = shares.amin(1)
    step, image, gain = start, torch.zeros_like(start), torch.zeros_like(to_a_wall)
    t, is_open = torch.ones_like(gain), direction.any(1)
    for trial in range(_MOST_TRIALS):
        if not (is_open := is_open & (t > 0)).any():
            break
        end = torch.where(shares <= t[:, None], walls, start + t[:, None] * direction)
        move = (end - start).where(is_open[:, None], 0)
        product, slope = hessian(move), dot(gradient, move)
        fall = -slope - dot(move, product) / 2
        is_good = is_open & (slope <= 0) & (fall >= -_SUFFICIENT * slope)
        step, image = end.where(is_good[:, None], step), product.where(is_good[:, None], image)
        gain, is_open = fall.where(is_good, gain), is_open & ~is_good
        shorter = t / _SHORTEN if trial < _MOST_TRIALS - 2 else torch.zeros_like(t)
        t = torch.where(t > to_a_wall, shorter.maximum(to_a_wall), t / _SHORTEN)
    return step, image, gain
