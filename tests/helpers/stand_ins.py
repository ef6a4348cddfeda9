"""What stands in for a GPU's behaviour on the CPU."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
_FIRST_FACTOR = {aten.mm: 0, aten.bmm: 0, aten.addmm: 1, aten.baddbmm: 1}


def allows_tf32():
    if hasattr(torch.backends, "fp32_precision"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


class _Tf32(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        first = _FIRST_FACTOR.get(op.overloadpacket)
        if first is not None and allows_tf32() and args[first].dtype == torch.float32:
            # Veltkamp's splitting keeps 11 of the 24 bits.
            args = (*args[:first], *(8193 * a - (8193 * a - a) for a in args[first:]))
        return op(*args, **(kwargs or {}))


@contextmanager
def tf32():
    """Products round their factors while torch's switch allows it, as they do in cuBLAS."""
    torch.set_float32_matmul_precision("high")
    try:
        with _Tf32():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


class Operations(TorchDispatchMode):
    """Lists each operation with the dtypes and shapes of what it returns."""

    def __init__(self):
        super().__init__()
        self.results = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        tensors = [each for each in tree_leaves(result) if isinstance(each, torch.Tensor)]
        self.results += [(op, each.dtype, each.shape) for each in tensors]
        return result
