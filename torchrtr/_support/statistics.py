"""Writing a layer's running statistic so that a solver, which repeats a closure, can undo it."""

from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary


def record_statistic(value: Tensor, buffer: Tensor) -> None:
    """A `TorchFunctionMode` sees this call, as it sees `batch_norm`."""
    if has_torch_function_unary(buffer):
        handle_torch_function(record_statistic, (buffer,), value, buffer)
    else:
        buffer.copy_(value)
