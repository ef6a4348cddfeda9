"""Work on a list of tensors in a few launches, however long it is."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..._support.sharding import local_part


def are_finite(tensors: Iterable[Tensor]) -> bool:
    """Whether this rank's entries all are. If so, it waits for the device once."""
    entries = [each._values() if each.is_sparse else local_part(each) for each in tensors]
    groups = _alike(each for each in entries if not each.is_meta)
    sums = [torch.stack([*_reduced(group)]).sum().abs() for group in groups]
    if not sums or math.isfinite(sum(each.to(sums[0].device) for each in sums)):
        return True
    # A sum can also overflow, so only the entries themselves are conclusive.
    return all(each.isfinite().all() for group in groups for each in group)


def copies_of_all(tensors: Iterable[Tensor]) -> dict[Tensor, Tensor]:
    copies = dict[Tensor, Tensor]()
    for group in _alike(tensors):
        targets = list(map(torch.empty_like, group))
        torch._foreach_copy_(list(map(local_part, targets)), list(map(local_part, group)))
        copies.update(zip(group, targets, strict=True))
    return copies


def _reduced(group: list[Tensor]) -> Sequence[Tensor]:
    """The CPU adds twice as fast as it takes norms. Other devices take all norms in one launch."""
    return list(map(torch.sum, group)) if group[0].is_cpu else torch._foreach_norm(group)


def _alike(tensors: Iterable[Tensor]) -> list[list[Tensor]]:
    """The lists that torch's foreach operations take at once."""
    groups = defaultdict(list)
    for each in tensors:
        groups[each.device, each.dtype].append(each)
    return list(groups.values())
