"""The walls of all parameters that lie in a `Box`, as flat vectors.

Points and gradients are flat too: one vector, or a row for each problem of a batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.bounded import Room
from ..manifolds import Box, Manifold
from ..manifolds.base import real_entries

# x + (wall − x) can fall short of the wall by rounding. So a step aims this many roundings past it.
_OVERSHOOT = 4


class Bounds(NamedTuple):
    """They are infinite for the entries of other manifolds."""

    lower: Tensor
    upper: Tensor

    @property
    def fixed(self) -> Tensor:
        return self.lower == self.upper

    def inward(self, x: Tensor) -> Tensor:
        """The sign of the way off a wall: 1 at the lower, -1 at the upper, 0 at none or both."""
        return (x <= self.lower).to(x.dtype) - (x >= self.upper).to(x.dtype)

    def held(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The active set: fixed entries, and those on a wall whose multiplier is positive."""
        return self.fixed | (self.inward(x) * gradient > 0)

    def room(self, x: Tensor, epsilon: float) -> Room:
        reach = 1 + _OVERSHOOT * epsilon
        return Room(reach * (self.lower - x), reach * (self.upper - x))


def bounds_of(
    manifolds: Sequence[Manifold],
    points: Sequence[Tensor],
    device: torch.device,
    dtype: torch.dtype,
) -> Bounds:
    """`points` have the dtypes in which they are stored."""
    sides: list[list[Tensor]] = []
    for manifold, x in zip(manifolds, points, strict=True):
        if not isinstance(manifold, Box):
            nowhere = torch.full((real_entries(x),), math.inf, dtype=dtype, device=device)
            sides.append([-nowhere, nowhere])
        elif type(manifold).inner is Manifold.inner:
            sides.append([wall.flatten().to(device, dtype) for wall in manifold.walls(x)])
        else:
            raise TypeError(
                f"{type(manifold).__name__} has a metric of its own, but the walls of a Box are "
                "found in the Euclidean one. Remove `inner`, and give RTR a preconditioner."
            )
    return Bounds(*map(torch.cat, zip(*sides, strict=True)))
