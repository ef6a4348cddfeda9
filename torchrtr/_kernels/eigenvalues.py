"""The eigenvalues of many small symmetric matrices, which LAPACK would take one at a time."""

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from .. import _kernels
from .memory import address_of, empty

# Eight matrices are worked on together, and those of a larger size would leave the cache.
_FEWEST, _LARGEST = 8, 96


def unordered_eigenvalues(matrices: Tensor) -> Tensor | None:
    """Without a graph. None unless the kernel suits these matrices, and they are finite."""
    size, count = matrices.shape[-1], matrices.shape[:-2].numel()
    is_suited = matrices.is_cpu and matrices.dtype in (torch.float32, torch.float64)
    if not (_kernels.native and is_suited and count >= _FEWEST and 0 < size <= _LARGEST):
        return None
    if torch.compiler.is_compiling() or is_in_torch_dispatch_mode():
        return None
    stack, values = matrices.contiguous(), empty(*matrices.shape[:-1])
    address = address_of(stack, stack.dtype, (*stack.shape[:-2], size, size))
    target = address_of(values, torch.float64, values.shape)
    layout = count, size, stack.dtype is torch.float64, torch.get_num_threads()
    is_found = address and target and _kernels.native.find_eigenvalues(*layout, address, target)
    return values.to(stack.dtype) if is_found else None
