"""Fused kernels that have no second derivative, and the switches that avoid them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._support.modes import Switch


@contextmanager
def _cudnn_disabled() -> Iterator[None]:
    """`cudnn.flags` would also reset the user's other settings."""
    was_enabled = torch.backends.cudnn.enabled
    torch._C._set_cudnn_enabled(False)
    try:
        yield
    finally:
        torch._C._set_cudnn_enabled(was_enabled)


plain_attention = Switch(lambda: sdpa_kernel(SDPBackend.MATH))
without_cudnn = Switch(_cudnn_disabled)

SWITCH_FOR: dict[Any, Switch] = {
    functional.scaled_dot_product_attention: plain_attention,
    functional.multi_head_attention_forward: plain_attention,
    **dict.fromkeys([torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu], without_cudnn),
}
