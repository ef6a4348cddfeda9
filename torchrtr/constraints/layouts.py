"""How a manifold sees a weight: a convolution's kernel as a matrix, and rows as blocks."""

from typing import cast

import torch
from torch import Tensor, nn

from .._support.warnings import warn
from ..manifolds import Grassmann, Manifold, Stiefel
from ..parameter import (
    Geometry,
    geometry_of,
)


def row_axis_of(module: nn.Module, key: str) -> int | None:
    """For a convolution's kernel, the axis of the output channels."""
    if isinstance(module, nn.modules.conv._ConvNd) and key == "weight":
        return 1 if module.transposed else 0
    return None


def manifold_of_blocks(
    module: nn.Module, weight: nn.Parameter, whole: Geometry, blocks: int
) -> Manifold:
    """The manifold that acts on each of the stacked blocks as the given one does on a tensor."""
    if whole.row_axis and blocks != module.groups:
        raise ValueError(
            f"The blocks of a transposed convolution are its groups. Pass blocks={module.groups}."
        )
    if not weight.ndim or len(weight) % blocks:
        raise ValueError(
            f"A parameter of shape {tuple(weight.shape)} has no {blocks} equal blocks of rows. "
            "Choose a number of blocks that divides the length of its first axis."
        )
    shape = len(weight) // blocks, *weight.shape[1:]
    block = whole.as_point(torch.empty(shape, dtype=weight.dtype, device="meta"))
    whole.manifold.require_point_shape(block)
    if (stacked := whole.manifold.for_stacks_of(block)) is not None:
        return stacked
    if not whole.manifold.has_free_rows(block.expand(blocks, *block.shape)):
        raise ValueError(
            f"{whole.manifold} takes a whole tensor as one point, so it cannot hold blocks. Write "
            "the constraint for all blocks together, or give each block a parameter of its own."
        )
    return whole.manifold


def _joined_axes(manifold: Manifold, x: Tensor) -> set[int]:
    """The axes along which the constraint ties entries together."""
    return {axis % x.ndim for axis in manifold.factor_axes(x)}


def _as_matrix(kernel: Tensor, row_axis: int) -> Tensor:
    rows = kernel.shape[row_axis]
    return torch.empty(rows, kernel.numel() // max(rows, 1), dtype=kernel.dtype, device="meta")


def warn_of_sliced_kernel(module: nn.Module, key: str, kernel: nn.Parameter) -> None:
    """Its slices were projected when it was made, so it is too late to see it as a matrix."""
    geometry, row_axis = geometry_of(kernel), row_axis_of(module, key)
    if row_axis is None or geometry.row_axis is not None:
        return
    manifold, sides = geometry.manifold, ({row_axis}, set(range(kernel.ndim)) - {row_axis})
    in_matrix = _joined_axes(manifold, _as_matrix(kernel, row_axis))
    axes = _joined_axes(manifold, kernel)
    if axes != {axis for side in in_matrix for axis in sides[side]}:
        warn(
            f"Each slice of shape {tuple(kernel.shape[axis] for axis in sorted(axes))} of this "
            f"{type(module).__name__}'s kernel is on {manifold} by itself. To constrain the kernel "
            'as an (out channels × rest) matrix, call constrain(module, "weight", manifold) in '
            "place of the assignment."
        )


def warn_of_joined_groups(module: nn.Module, kernel: nn.Parameter, geometry: Geometry) -> None:
    """A kernel's matrix holds its groups one below another, or side by side if it is transposed."""
    if geometry.row_axis is None:
        return
    groups_in_a_block, rest = divmod(cast(int, module.groups), geometry.blocks)
    if groups_in_a_block < 2 or rest:  # Blocks that cut across groups were not meant for them.
        return
    manifold = geometry.manifold
    matrix = geometry.as_point(torch.empty(kernel.shape, dtype=kernel.dtype, device="meta"))
    matrix = matrix[0] if geometry.blocks > 1 else matrix
    stacking_axis = 1 if module.transposed else 0
    # Some of a set of orthonormal vectors are orthonormal too.
    holds_for_each = isinstance(manifold, Stiefel | Grassmann) and (
        matrix.shape[stacking_axis] <= matrix.shape[1 - stacking_axis]
    )
    if stacking_axis in _joined_axes(manifold, matrix) and not holds_for_each:
        warn(
            f"This {type(module).__name__} has {module.groups} groups, which its "
            f"{len(matrix)} × {matrix.shape[1]} matrix joins. So groups together are on "
            f"{manifold}, and no single group's filters are. To constrain each group, pass "
            f"blocks={module.groups}."
        )
