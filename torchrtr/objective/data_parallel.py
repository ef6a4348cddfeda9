"""Data parallelism: the cost is the weighted mean of every rank's cost."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.distributed as dist

from .._support.options import check_number
from .space import Space, Values


class DataParallel:
    """Averages over a process group, so that every rank sees the same numbers.

    Without a group there is one rank, and each method returns what it is given.
    """

    def __init__(self, group: Any = None, weight: float = 1.0) -> None:
        check_number("shard_weight", weight)
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a group that this rank belongs to, such as "
                f"torch.distributed.group.WORLD after init_process_group, not {group!r}."
            )
        self.group, self._weight = group, float(weight)
        self._share = 1.0
        self._device = torch.device("cpu")

    def attach(self, space: Space) -> None:
        """Exchange on the parameters' device from now on: NCCL takes no CPU tensors."""
        self._device = space.device

    def guard(self) -> AbstractContextManager[Any]:
        """Without a group, refuses a DistributedDataParallel model: its ranks would drift apart."""
        if self.group is not None or not (dist.is_available() and dist.is_initialized()):
            return nullcontext()
        return torch.nn.modules.module.register_module_forward_pre_hook(_refuse_data_parallel)

    def share_start(self, space: Space) -> None:
        """Give every rank the first one's parameters, as DistributedDataParallel does."""
        if self.group is None:
            return
        values = space.read()
        flat = space.flatten(values).clone()
        dist.broadcast(flat, group=self.group, group_src=0)
        space.release(space.split(flat, values))

    def mean_loss(self, loss: float, space: Space, values: Values) -> float:
        """The mean loss. The same exchange checks that the ranks are at the same point."""
        if self.group is None:
            return loss
        # Adding the bits as integers is exact, whatever the order.
        bits = space.flatten(values).contiguous().view(torch.int32)
        fingerprint = bits.sum(dtype=torch.int64).item() % 2**52
        rows = self._gather([loss, self._weight, fingerprint])
        if any(row[2] != rows[0][2] for row in rows):
            raise RuntimeError(
                "The ranks hold different parameters. Change parameters on all ranks alike, and "
                "run them on the same hardware with the same number of threads, so that they "
                "round alike."
            )
        total = sum(weight for _, weight, _ in rows)
        self._share = self._weight / total
        return sum(weight / total * value for value, weight, _ in rows)

    def mean(self, space: Space, tensors: Values, flags: list[bool]) -> tuple[Values, list[bool]]:
        """The mean of some derivatives, and which flags are set on any rank, in one exchange."""
        if self.group is None:
            return tensors, flags
        flat = space.flatten(tensors)
        message = torch.cat([self._share * flat, flat.new_tensor(flags)])
        dist.all_reduce(message, group=self.group)
        return space.split(message[: len(flat)], tensors), (message[len(flat) :] > 0).tolist()

    def any(self, flag: bool) -> bool:
        return flag if self.group is None else any(row[0] for row in self._gather([flag]))

    def largest(self, *numbers: int) -> list[int]:
        """Each number's maximum over the ranks."""
        rows = [list(numbers)] if self.group is None else self._gather(list(numbers))
        return [int(max(column)) for column in zip(*rows, strict=True)]

    def _gather(self, numbers: list[float]) -> list[list[float]]:
        mine = torch.tensor(numbers, dtype=torch.float64, device=self._device)
        rows = [torch.empty_like(mine) for _ in range(dist.get_world_size(self.group))]
        dist.all_gather(rows, mine, group=self.group)
        return torch.stack(rows).tolist()


def _refuse_data_parallel(module: torch.nn.Module, _: Any) -> None:
    if isinstance(module, torch.nn.parallel.DistributedDataParallel):
        raise ValueError(
            "The closure calls a DistributedDataParallel model, which does not average what is "
            "needed here. Give a closure optimizer process_group=torch.distributed.group.WORLD; "
            "elsewhere, call the unwrapped model.module."
        )


def is_first_rank() -> bool:
    """Whether this process is the one that reports."""
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
