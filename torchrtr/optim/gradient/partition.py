"""Dividing parameters into blocks.

Small parameters of one shape are stacked, which saves calls. On the CPU a large one is cut into
runs of rows, whose temporaries stay in the cache.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..._support.sharding import is_cut_into_rows, is_sharded
from ...parameter import geometry_of
from .blocks import Block, Gathered, Rows, Shard, Stack, State, stored_names

_CPU_BLOCK_ENTRIES = 2**19
_OTHER_BLOCK_ENTRIES = 2**26
# Stacking copies its members, which pays only if a block holds at least so many.
_LEAST_STACK = 8


def partition(
    parameters: Sequence[Tensor], state: Mapping[Tensor, State], *, dense: bool = False
) -> list[Block]:
    """Blocks for parameters that have gradients. `dense` adds the rows that sparse ones omit."""
    states, blocks = [state[parameter] for parameter in parameters], list[Block]()
    alike: dict[tuple[object, ...], list[tuple[Tensor, State, float]]] = defaultdict(list)
    for member in zip(parameters, states, step_counts(states), strict=True):
        parameter, own, steps = member
        geometry = geometry_of(parameter)
        assert parameter.grad is not None
        if is_sharded(parameter):
            is_local = is_cut_into_rows(parameter) and _splits_into_rows(parameter)
            blocks.append((Shard if is_local else Gathered)(*member))
        elif parameter.grad.is_sparse:
            blocks += [Block(*member)] if dense else _touched_rows(*member)
        elif geometry.stack_key and 0 < _LEAST_STACK * parameter.numel() <= _entries(parameter):
            layout = parameter.shape, geometry.row_axis, parameter.dtype, parameter.device
            alike[geometry.stack_key, layout, stored_names(own), steps].append(member)
        else:
            blocks += _runs_of_rows(*member)

    for members in alike.values():
        count = _entries(members[0][0]) // members[0][0].numel()
        for first in range(0, len(members), count):
            some, their_states, counts = zip(*members[first : first + count], strict=True)
            blocks.append(
                Stack(some, their_states, counts[0]) if len(some) > 1 else Block(*members[first])
            )
    return blocks


def step_counts(states: Sequence[State]) -> list[float]:
    """The states' "step" entries, in one transfer; 0 where there is none."""
    counters = [state.get("step", 0) for state in states]
    tensors = [counter for counter in counters if isinstance(counter, Tensor)]
    read = iter(torch.stack(tensors).tolist() if len(tensors) > 1 else map(float, tensors))
    return [next(read) if isinstance(counter, Tensor) else counter for counter in counters]


def _touched_rows(parameter: Tensor, state: State, steps: float) -> list[Block]:
    gradient = parameter.grad
    assert gradient is not None
    row_axis = geometry_of(parameter).row_axis
    if gradient.sparse_dim() != 1 or row_axis is not None or not _has_free_rows(parameter):
        return [Block(parameter, state, steps)]
    gradient = gradient.coalesce()
    if not gradient._nnz():
        return []
    return [Rows(parameter, state, steps, gradient.indices()[0], gradient.values())]


def _runs_of_rows(parameter: Tensor, state: State, steps: float) -> list[Block]:
    count = parameter.numel() // _entries(parameter)
    if count < 2 or geometry_of(parameter).row_axis is not None or not _splits_into_rows(parameter):
        return [Block(parameter, state, steps)]
    assert parameter.grad is not None
    length = -(-len(parameter) // count)
    runs = [slice(first, first + length) for first in range(0, len(parameter), length)]
    return [Rows(parameter, state, steps, rows, parameter.grad[rows]) for rows in runs]


def _entries(parameter: Tensor) -> int:
    return _CPU_BLOCK_ENTRIES if parameter.is_cpu else _OTHER_BLOCK_ENTRIES


def _splits_into_rows(parameter: Tensor) -> bool:
    """Whether a step on each run of rows is exactly that run's part of the whole step."""
    return geometry_of(parameter).capabilities.copywise and _has_free_rows(parameter)


def _has_free_rows(parameter: Tensor) -> bool:
    geometry = geometry_of(parameter)
    if geometry.row_axis or geometry.blocks > 1 or not parameter.ndim:
        return False
    point = geometry.as_point(torch.empty(parameter.shape, dtype=parameter.dtype, device="meta"))
    return geometry.manifold.has_free_rows(point)
