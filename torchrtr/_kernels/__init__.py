"""Optional compiled loops for the CPU. Without them, and on other devices, torch does the work.

The kernels pick AVX-512, AVX2 or plain code at run time, use torch's number of threads and release
the GIL. Long work is cut into calls, so that Ctrl-C gets through. A forked child uses one thread.
"""

import os
from importlib import import_module
from typing import Any

_LEVELS = "no special instructions", "AVX2", "AVX-512"


def _load() -> Any:
    if os.environ.get("TORCHRTR_KERNELS") == "0":
        return None
    try:
        return import_module(f"{__name__}._native")
    except ImportError:
        return None


native = _load()
"""The C module, or None. It takes addresses on trust, so only this package calls it."""


def describe() -> str:
    if native is None:
        return "no compiled kernels: torch does all the work"
    return f"compiled kernels with {_LEVELS[native.use_level(len(_LEVELS))]}"
