"""Decisions on data that also work under `torch.func`.

`vmap` forbids branching on a tensor, since its entries may disagree. A geometry's branches are
taken for all copies together anyway, so they look through the transform at the whole batch.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.func import debug_unwrap


def anywhere(condition: Tensor) -> bool:
    return bool(debug_unwrap(condition).any())


def everywhere(condition: Tensor) -> bool:
    return bool(debug_unwrap(condition).all())


def greatest(values: Tensor) -> float:
    """The largest of these nonnegative numbers; 0 if there are none."""
    values = debug_unwrap(values.detach())
    return values.max().item() if values.numel() else 0.0


def greatest_of_each(tensors: Sequence[Tensor]) -> list[float]:
    """The same for several tensors, in one wait for the device."""
    if len(tensors) < 2:
        return list(map(greatest, tensors))
    maxima = [each.max() if each.numel() else each.sum() for each in map(debug_unwrap, tensors)]
    return torch.stack([each.to(maxima[0].device) for each in maxima]).tolist()


def is_transformed(tensor: Tensor) -> bool:
    return debug_unwrap(tensor, recurse=False) is not tensor


def is_tracked(tensor: Tensor) -> bool:
    """Whether it may be differentiated. Under `vmap`, `requires_grad` does not tell."""
    if torch.compiler.is_compiling():
        return tensor.requires_grad
    while not tensor.requires_grad and is_transformed(tensor):
        tensor = debug_unwrap(tensor, recurse=False)
    return tensor.requires_grad
