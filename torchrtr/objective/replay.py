"""Making repeated calls of a closure evaluate one function."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn


class Replay:
    """The state in which a closure first ran: its random numbers and its autocast settings.

    The first call has its usual effects. Later ones draw the same random numbers, so that dropout
    has one mask, and leave the generators and all running statistics as they found them.
    """

    def __init__(self, devices: Sequence[torch.device], *, first_call_counts: bool = True) -> None:
        self._accelerators = [device for device in set(devices) if device.type != "cpu"]
        self._autocast = {
            kind: torch.get_autocast_dtype(kind)
            for kind in {device.type for device in devices}
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        }
        self._random_state = None if first_call_counts else self._get_random_state()
        self.saw_data_parallel = False

    @contextmanager
    def outside_closure(self) -> Iterator[None]:
        """The solver's own arithmetic runs without autocast and without a graph."""
        with ExitStack() as stack, torch.no_grad():
            for kind in self._autocast:
                stack.enter_context(torch.autocast(kind, enabled=False))
            yield

    @contextmanager
    def call(self) -> Iterator[None]:
        with ExitStack() as stack:
            for kind, dtype in self._autocast.items():
                stack.enter_context(torch.autocast(kind, dtype))
            # Cached casts are of weights that have moved since.
            torch.clear_autocast_cache()
            if self._random_state is None:
                self._random_state = self._get_random_state()
                stack.enter_context(_on_module_call(self._note_data_parallel))
            else:
                stack.callback(self._set_random_state, self._get_random_state())
                self._set_random_state(self._random_state)
                stack.enter_context(_statistics_kept())
            yield

    def _note_data_parallel(self, module: nn.Module, _: Any) -> None:
        self.saw_data_parallel |= isinstance(module, nn.parallel.DistributedDataParallel)

    def _get_random_state(self) -> list[Tensor]:
        others = [torch.get_device_module(d).get_rng_state(d) for d in self._accelerators]
        return [torch.get_rng_state(), *others]

    def _set_random_state(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        for device, state in zip(self._accelerators, states[1:], strict=True):
            torch.get_device_module(device).set_rng_state(state, device)


def _on_module_call(hook: Any) -> AbstractContextManager[Any]:
    # A closure does not say which modules it calls; a global hook finds out.
    return nn.modules.module.register_module_forward_pre_hook(hook)


@contextmanager
def _statistics_kept() -> Iterator[None]:
    saved: dict[Tensor, Tensor] = {}

    def save(module: nn.Module, _: Any) -> None:
        if module.training and isinstance(module, nn.modules.batchnorm._NormBase):
            saved.update({b: b.clone() for b in module.buffers(recurse=False) if b not in saved})

    try:
        with _on_module_call(save):
            yield
    finally:
        for buffer, value in saved.items():
            buffer.data.copy_(value)
