"""The memory that C may touch."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_LINE_BYTES = 64
# NumPy asks for huge pages from this size on. They make fresh memory and far rows cheaper.
_HUGE_BYTES = 2**22


def address_of(tensor: object, dtype: torch.dtype, shape: Sequence[int]) -> int:
    """Where all the tensor's entries lie, in order; 0 for any other kind of tensor."""
    if not (
        type(tensor) is Tensor
        and tensor.dtype is dtype
        and tensor.is_cpu
        and tensor.layout is torch.strided
        and tensor.is_contiguous()
        and tensor.shape == shape
        and not tensor.is_neg()
    ):
        return 0
    try:  # A zero from autograd, a tracer's tensor and a freed one have a shape but no memory.
        storage = tensor.untyped_storage()
        start, address = storage.data_ptr(), tensor.data_ptr()
    except RuntimeError:
        return 0
    is_held = start and address + tensor.nbytes <= start + storage.nbytes()
    return address if is_held and address % dtype.itemsize == 0 else 0


def empty(*shape: int) -> Tensor:
    """A float64 tensor on the CPU, aligned to cache lines."""
    if (count := math.prod(shape)) * 8 < _HUGE_BYTES:
        return torch.empty(shape, dtype=torch.float64, device="cpu")
    memory = np.empty(count + _LINE_BYTES // 8)
    first = -memory.ctypes.data % _LINE_BYTES // 8
    return torch.from_numpy(memory[first : first + count]).view(shape)
