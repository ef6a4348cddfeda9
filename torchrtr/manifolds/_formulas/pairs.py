"""The distances of all pairs, tile by tile."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .branching import is_tracked

Distance = Callable[[Tensor, Tensor], Tensor]
Tile = tuple[slice, ...]

# The entries of a tile's points. On the CPU its temporaries then stay in the cache.
_CPU_TILE_ENTRIES = 2**19
_OTHER_TILE_ENTRIES = 2**23


def all_distances(dist: Distance, x: Tensor, y: Tensor, point_ndim: int) -> Tensor:
    """(..., P, *point) and (..., R, *point) give (..., P, R). `dist` must broadcast."""
    shape, axis = _table_shape(x, y, point_ndim), -point_ndim - 1
    if not math.prod(shape):
        return (x.real.sum() + y.real.sum()).expand(shape).clone()
    entries = _CPU_TILE_ENTRIES if x.is_cpu else _OTHER_TILE_ENTRIES
    # A graph keeps all tiles anyway, and would copy the table's gradient for each.
    is_whole = is_tracked(x) or is_tracked(y)
    pairs = math.prod(shape) if is_whole else entries // max(math.prod(x.shape[axis:][1:]), 1)
    if x is y and shape[-1] > 1:
        return _symmetric(dist, x, shape, pairs)
    x, y = (each[(None,) * (len(shape) - 1 + point_ndim - each.ndim)] for each in (x, y))
    table = None
    for tile, found in _by_tiles(dist, x.unsqueeze(axis), y.unsqueeze(axis - 1), shape, pairs):
        table = found.new_empty(shape) if table is None else table
        table[tile] = found
    assert table is not None
    return table


def _table_shape(x: Tensor, y: Tensor, point_ndim: int) -> tuple[int, ...]:
    first, second = x.ndim - point_ndim, y.ndim - point_ndim
    if min(first, second) > 0 and x.shape[first:] == y.shape[second:]:
        with suppress(ValueError):  # Torch's own function loads SymPy, which takes a second.
            batch = np.broadcast_shapes(x.shape[: first - 1], y.shape[: second - 1])
            return *batch, x.shape[first - 1], y.shape[second - 1]
    raise ValueError(
        f"cdist needs the shapes (..., P, *point) and (..., R, *point), where a point has "
        f"{point_ndim} axes and the others broadcast, but got {tuple(x.shape)} and "
        f"{tuple(y.shape)}. For a single point, add an axis or use dist."
    )


def _symmetric(dist: Distance, x: Tensor, shape: tuple[int, ...], pairs: int) -> Tensor:
    """Each pair once: on a ring, each point meets the half of the others that follow it."""
    count, axis, table = shape[-1], len(shape) - 2, None
    ring, places = torch.cat([x, x], axis), torch.arange(count, device=x.device)
    # (points, first offset, offsets). Of two points that face each other, one is enough.
    parts = [(count, 1, (count - 1) // 2)] + [(count // 2, count // 2, 1)] * (1 - count % 2)
    for rows, first, width in (part for part in parts if part[2]):
        others = ring.narrow(axis, first, rows + width - 1).unfold(axis, width, 1)
        own, others = x.narrow(axis, 0, rows).unsqueeze(axis + 1), others.movedim(-1, axis + 1)
        for tile, found in _by_tiles(dist, own, others, (*shape[:-2], rows, width), pairs):
            table = found.new_zeros(shape) if table is None else table
            i = places[tile[-2], None]
            j = (i + first + places[tile[-1]]) % count
            table[tile[:-2]][..., i, j] = found
            table[tile[:-2]][..., j, i] = found
    assert table is not None
    return table


def _by_tiles(
    dist: Distance, x: Tensor, y: Tensor, shape: Sequence[int], pairs: int
) -> Iterator[tuple[Tile, Tensor]]:
    """Tiles of at most so many pairs, or of one. They are long in the last axes."""
    cuts = []
    for size in reversed(shape):
        step = min(size, max(pairs, 1))
        pairs //= step
        cuts.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
    for tile in itertools.product(*reversed(cuts)):
        yield tile, dist(_part(x, tile), _part(y, tile))


def _part(points: Tensor, tile: Tile) -> Tensor:
    sizes = zip(tile, points.shape, strict=False)
    return points[tuple(slice(None) if size == 1 else cut for cut, size in sizes)]


def pair_by_pair(dist: Distance, x: Tensor, y: Tensor, point_ndim: int, *, maps: bool) -> Tensor:
    """Broadcasts a `dist` that takes the whole tensor as one point; by `vmap`, if that `maps`."""
    x, y = torch.broadcast_tensors(x, y)
    shape = x.shape[: x.ndim - point_ndim]
    x, y = x.flatten(0, len(shape) - 1), y.flatten(0, len(shape) - 1)
    return (torch.vmap(dist)(x, y) if maps else torch.stack(list(map(dist, x, y)))).view(shape)
