"""The precision in which geometry is computed."""

import torch
from torch import Tensor


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """At least single precision: half precision has no factorizations and too few digits."""
    return torch.promote_types(dtype, torch.float32)


def widen(tensor: Tensor) -> Tensor:
    """The tensor in its working dtype; itself, unless it is in half precision."""
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(working_dtype(tensor.dtype))


def epsilon(tensor: Tensor) -> float:
    """The spacing of the tensor's dtype at 1."""
    return torch.finfo(tensor.dtype).eps


def precise(tensor: Tensor) -> Tensor:
    """The tensor in double precision, if its device has that."""
    if tensor.device.type == "mps":
        return tensor
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))
