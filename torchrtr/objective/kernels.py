"""Fused kernels that have no second derivative, and the switches that avoid them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

Switch = Callable[[], AbstractContextManager[Any]]


def plain_attention() -> AbstractContextManager[Any]:
    return sdpa_kernel(SDPBackend.MATH)


@contextmanager
def without_cudnn() -> Iterator[None]:
    """`cudnn.flags` would also reset the user's other settings."""
    was_enabled = torch.backends.cudnn.enabled
    torch._C._set_cudnn_enabled(False)
    try:
        yield
    finally:
        torch._C._set_cudnn_enabled(was_enabled)


SWITCH_FOR: dict[Any, Switch] = {
    functional.scaled_dot_product_attention: plain_attention,
    functional.multi_head_attention_forward: plain_attention,
    **dict.fromkeys([torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu], without_cudnn),
}
