"""Parameters that are sharded over processes, as FSDP2's `fully_shard` makes them.

Functions that read a whole tensor, or combine numbers, are collective: all ranks must call them.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor. That class is slow to import, and missing from some builds."""
    return hasattr(tensor, "placements")


def local_part(tensor: Any) -> Tensor:
    """What this rank holds, sharing its memory."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    if not is_sharded(tensor):
        return tensor
    if tensor.is_meta:
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
    # An offloaded shard lies on the CPU, where the mesh may not communicate.
    return tensor.detach().to(tensor.device_mesh.device_type).full_tensor().to(tensor.device)


def is_cut_into_rows(parameter: Any) -> bool:
    """Whether each rank holds whole entries of the first axis."""
    return all(getattr(placement, "dim", 0) == 0 for placement in parameter.placements)


def from_local_rows(rows: Tensor, like: Any) -> Any:
    """The sharded tensor of which this rank holds these rows, and all others theirs."""
    shape = torch.Size([like.shape[0], *rows.shape[1:]])
    stride = torch.empty(shape, device="meta").stride()
    placed = type(like).from_local(
        rows.contiguous(), like.device_mesh, like.placements, shape=shape, stride=stride
    )
    return placed.to(like.device)


def from_whole(tensor: Tensor, like: Any) -> Any:
    """A tensor that all ranks hold, sharded along those axes of `like` that it has as well."""
    from torch.distributed.tensor import Replicate

    def fits(axis: int | None) -> bool:
        return axis is not None and tensor.shape[axis : axis + 1] == like.shape[axis : axis + 1]

    mesh = like.device_mesh
    placements = [p if fits(getattr(p, "dim", None)) else Replicate() for p in like.placements]
    replicated = type(like).from_local(tensor.contiguous(), mesh, [Replicate()] * mesh.ndim)
    return replicated.redistribute(mesh, placements).to(like.device)


def copies_of(parameter: Any) -> int:
    """How many ranks hold each entry."""
    sizes = zip(parameter.placements, parameter.device_mesh.shape, strict=True)
    return torch.Size(size for placement, size in sizes if placement.is_replicate()).numel()


def meshes_of(parameters: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(each.device_mesh for each in parameters if is_sharded(each)))


def largest_over(meshes: Sequence[Any], numbers: Tensor) -> Tensor:
    """Each entry's maximum over all ranks of these meshes. It must not hold NaN."""
    for mesh in meshes:
        numbers = _reduced(mesh, numbers, dist.ReduceOp.MAX)
    return numbers


def on_any_rank(meshes: Sequence[Any], condition: bool) -> bool:
    if not meshes:
        return condition
    return bool(largest_over(meshes, torch.tensor(float(condition), device="cpu")).item())


def sum_over(mesh: Any, numbers: Tensor) -> Tensor:
    return _reduced(mesh, numbers, dist.ReduceOp.SUM)


def _reduced(mesh: Any, numbers: Tensor, operation: Any) -> Tensor:
    message = numbers.to(mesh.device_type, copy=True)
    for group in mesh.get_all_groups():
        dist.all_reduce(message, operation, group)
    return message.to(numbers.device)
