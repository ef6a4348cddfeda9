"""Directions from near a boundary back inside, for `Manifold.way_inside`."""

import torch
from torch import Tensor


def scaled_to_the_point(direction: Tensor, x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """A cone is unbounded, so scale the direction to the size of the point, or to 1."""
    direction_size, size = (
        each.abs().amax(axes, keepdim=True) if axes else each.abs() for each in (direction, x)
    )
    return direction / direction_size.clamp_min(torch.finfo(x.dtype).tiny) * size.clamp_min(1)
