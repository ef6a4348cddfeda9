"""Making repeated calls of a closure, and the passes back through them, evaluate one function."""

import random
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._support.modes import CallersPrecision, eager_models, full_precision
from .._support.random import RandomState, devices_in_use
from .._support.statistics import record_statistic
from .buffers import Buffers

# The functions that update running statistics, and where among their arguments those stand.
_STATISTICS_AT = {
    nn.functional.batch_norm: 1,
    nn.functional.instance_norm: 1,
    torch.batch_norm_gather_stats_with_counts: 3,
    record_statistic: 1,
}


class Replay:
    """The state in which a closure first ran: its random numbers and its precision.

    The first call has its usual effects. Later ones draw the same random numbers, so that dropout
    has one mask, and leave the generators and all running statistics as they found them. An
    observer has no first call, and also puts back Python's, NumPy's and a loader's own generator.

    Attributes:
        buffers: if set, modules run on copies of all their buffers.
    """

    def __init__(self, devices: Sequence[torch.device], *, first_call_counts: bool = True) -> None:
        self._devices = devices_in_use(devices)
        self._precision = CallersPrecision(self._devices)
        self._has_effects = None if first_call_counts else True
        self._random_state = None if first_call_counts else RandomState(self._devices)
        self._statistics: dict[Tensor, Tensor] = {}
        self._is_observer = not first_call_counts
        self.buffers: Buffers | None = None

    @property
    def is_idle(self) -> bool:
        """Whether the first call has shown that there is nothing to replay."""
        return self._has_effects is False and self._precision.is_full

    def for_another_closure(self) -> "Replay":
        """A replay for a second closure of the same caller, whose calls have no side effects."""
        other = Replay(list(self._devices), first_call_counts=False)
        other._precision = self._precision
        return other

    @contextmanager
    def outside_closure(self) -> Iterator[None]:
        """The solver's own arithmetic runs in full precision and without a graph.

        Compiled models run eagerly meanwhile, since a compiled graph has no second derivative.
        """
        with (
            torch.no_grad(),
            full_precision(self._devices),
            eager_models(),
        ):
            yield

    @contextmanager
    def call(self) -> Iterator[None]:
        # Cached casts are of weights that have moved since.
        torch.clear_autocast_cache()
        with ExitStack() as stack:
            self._precision.enter(stack)
            if self.buffers:
                stack.enter_context(self.buffers.copied())
            if self._has_effects is None:
                self._watch_first_call(stack)
            elif self._has_effects and self._random_state:
                stack.callback(RandomState(self._devices).restore)
                self._random_state.restore()
                stack.callback(_restore, self._watch_statistics(stack))
                if self._is_observer:
                    stack.callback(random.setstate, random.getstate())
                    stack.callback(np.random.set_state, np.random.get_state())
            yield

    def statistics_kept(self) -> AbstractContextManager[Any]:
        """For a backward pass, in which activation checkpointing runs layers once more."""
        if not (self._statistics or self.buffers):
            return nullcontext()
        stack = ExitStack()
        if self.buffers:
            stack.enter_context(self.buffers.copied())
        stack.callback(_restore, {buffer: buffer.clone() for buffer in self._statistics})
        return stack

    def _watch_statistics(self, stack: ExitStack) -> dict[Tensor, Tensor]:
        keeper = stack.enter_context(_StatisticsKeeper())
        if self._is_observer:
            stack.callback(keeper.rewind_generators)
        self._statistics = keeper.saved
        return self._statistics

    def _watch_first_call(self, stack: ExitStack) -> None:
        """Most closures draw no random numbers and keep no statistics, and need no replay."""
        self._random_state = before = RandomState(self._devices)
        statistics = self._watch_statistics(stack)

        def note_effects() -> None:
            self._has_effects = bool(statistics) or not before.is_current()

        stack.callback(note_effects)


class _StatisticsKeeper(TorchFunctionMode):
    """Saves the running statistics that normalization layers are about to update.

    It also notes the state of each generator that a function is given.
    """

    def __init__(self) -> None:
        super().__init__()
        self.saved: dict[Tensor, Tensor] = {}
        self._counter: list[tuple[Tensor, Tensor]] = []
        self._generators: list[tuple[torch.Generator, Tensor]] = []

    def rewind_generators(self) -> None:
        for generator, state in reversed(self._generators):
            generator.set_state(state)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        generator = kwargs.get("generator")
        if generator is not None and all(generator is not seen for seen, _ in self._generators):
            self._generators.append((generator, generator.get_state()))
        if function is Tensor.add_ and args[0].dtype == torch.int64 and args[0].ndim == 0:
            # If a normalization follows, this was its `num_batches_tracked`.
            self._counter = [(args[0], args[0].clone())]
        elif function in _STATISTICS_AT:
            first = _STATISTICS_AT[function]
            buffers = (
                *args[first : first + 2],
                kwargs.get("running_mean"),
                kwargs.get("running_var"),
            )
            for buffer, value in [
                *self._counter,
                *((b, b.clone()) for b in buffers if b is not None),
            ]:
                self.saved.setdefault(buffer, value)
            self._counter = []
        return function(*args, **kwargs)


def _restore(saved: dict[Tensor, Tensor]) -> None:
    for buffer, value in saved.items():
        buffer.data.copy_(value)
