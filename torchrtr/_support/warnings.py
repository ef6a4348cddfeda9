"""Warnings that point at the user's line, however deep the call that raises them."""

import contextlib
import functools
import inspect
import os
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal

import torch

# These wrap our functions, so their frames lie between ours and the user's.
_NOT_THE_USER = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
    contextlib.__file__,
    functools.__file__,
)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_filters_lock = threading.RLock()


def warn(message: str) -> None:
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Holds back the messages that this thread gives to `warn`."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def filtered_warnings(
    action: Literal["ignore", "error"], category: type[Warning] = Warning
) -> Iterator[None]:
    """For a short call into another library. Threads share the filters, so they take turns."""
    with _filters_lock, warnings.catch_warnings():
        warnings.simplefilter(action, category)
        yield
