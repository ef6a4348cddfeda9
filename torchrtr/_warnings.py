"""Warnings that point at the user's line, however deep the call that raises them."""

import contextlib
import functools
import inspect
import os
import warnings

import torch

# These wrap our functions, so their frames lie between ours and the user's.
_NOT_THE_USER = (
    os.path.dirname(__file__) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
    contextlib.__file__,
    functools.__file__,
)


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
