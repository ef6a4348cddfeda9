"""Decisions on data that also work under `torch.func`.

`vmap` forbids branching on a tensor, since its entries may disagree. A geometry's branches are
taken for all copies together anyway, so they look through the transform at the whole batch.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor, is_functorch_wrapped_tensor
from torch.autograd.forward_ad import unpack_dual


def is_under_a_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_transformed(tensor: Tensor) -> bool:
    return is_functorch_wrapped_tensor(tensor)


def _unwrapped(tensor: Tensor) -> Tensor:
    """`torch.func.debug_unwrap`, which torch 2.6 lacks."""
    while is_transformed(tensor):
        tensor = get_unwrapped(tensor)
    return tensor


def anywhere(condition: Tensor) -> bool:
    return bool(_unwrapped(condition).any())


def everywhere(condition: Tensor) -> bool:
    return bool(_unwrapped(condition).all())


def greatest(values: Tensor) -> float:
    """The largest of these nonnegative numbers; 0 if there are none."""
    values = _unwrapped(values.detach())
    return values.max().item() if values.numel() else 0.0


def greatest_of_each(tensors: Sequence[Tensor]) -> list[float]:
    """The same for several tensors, in one wait for the device."""
    if len(tensors) < 2:
        return list(map(greatest, tensors))
    maxima = [each.max() if each.numel() else each.sum() for each in map(_unwrapped, tensors)]
    return torch.stack([each.to(maxima[0].device) for each in maxima]).tolist()


def is_tracked(tensor: Tensor) -> bool:
    """Whether it may be differentiated, in either mode. Under `vmap`, only its inside tells."""
    if torch.compiler.is_compiling():
        return tensor.requires_grad
    while is_batchedtensor(tensor):
        tensor = get_unwrapped(tensor)
    if is_transformed(tensor) or (tensor.requires_grad and torch.is_grad_enabled()):
        return True
    return unpack_dual(tensor).tangent is not None
