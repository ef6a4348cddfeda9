"""Running modules on copies of their buffers, so that a look at a model leaves no trace on it."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parameter import is_lazy

# A compiled model warns that it calls global hooks twice, which does ours no harm.
_HOOK_NOTICE = "ignore", re.compile("Using `torch.compile.* global hooks"), UserWarning, None, 0


class Buffers:
    """Those of the modules that a closure calls, such as `spectral_norm`'s vectors or a codebook.

    To write the old values back would also change the graph, which may have saved a buffer.
    """

    def __init__(self) -> None:
        self._holders: dict[int, nn.Module] = {}

    @contextmanager
    def copied(self) -> Iterator[None]:
        """Each module that this thread calls has copies, until the context ends."""
        thread, seen, copies = threading.get_ident(), set[int](), dict[int, Tensor]()

        def meet(module: nn.Module) -> None:
            if id(module) not in seen:
                seen.add(id(module))
                if _lend_copies(module, copies, stack):
                    self._holders[id(module)] = module

        def before_forward(module: nn.Module, _: Any) -> None:
            if threading.get_ident() == thread and id(module) not in seen:
                for each in module.modules():
                    meet(each)

        with ExitStack() as stack:
            # A GPU's backward pass runs checkpointed layers again in a thread of its own.
            for holder in list(self._holders.values()):
                meet(holder)
            stack.enter_context(register_module_forward_pre_hook(before_forward))
            # `catch_warnings` would make the user's warnings appear anew after each call.
            filters: Any = warnings.filters
            filters.insert(0, _HOOK_NOTICE)
            stack.callback(lambda: _HOOK_NOTICE in filters and filters.remove(_HOOK_NOTICE))
            yield


def _lend_copies(module: nn.Module, copies: dict[int, Tensor], stack: ExitStack) -> bool:
    """False if it has nothing to copy. A buffer that modules share has one copy."""
    buffers = {
        name: buffer
        for name, buffer in module._buffers.items()
        if buffer is not None and not is_lazy(buffer) and not buffer.requires_grad
    }
    for name, buffer in buffers.items():
        if id(buffer) not in copies:
            copies[id(buffer)] = buffer.clone()
        stack.callback(_give_back, module, name, buffer)
        module._buffers[name] = copies[id(buffer)]
    return bool(buffers)


def _give_back(module: nn.Module, name: str, buffer: Tensor) -> None:
    """One that has changed its shape is a cache, whose size the module may have noted. It stays."""
    current = getattr(module, name, None)
    if isinstance(current, Tensor) and current.shape == buffer.shape:
        module._buffers[name] = buffer
