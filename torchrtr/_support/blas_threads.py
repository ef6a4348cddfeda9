"""Keeping SciPy's OpenBLAS to one thread for a moment.

After any parallel call its idle threads spin for a tenth of a second, and take the cores from
torch's. That costs more than threads save in a short factorization.
"""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from scipy.linalg import cython_blas

from .modes import Switch


@functools.cache
def _controls() -> tuple[Any, Any] | None:
    """OpenBLAS's getter and setter; None for another BLAS."""
    for prefix in ("scipy_openblas", "openblas"):
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(cython_blas.__file__)
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return None


@contextmanager
def _limited() -> Iterator[None]:
    if (controls := _controls()) is None:
        yield
        return
    get_threads, set_threads = controls
    before = get_threads()
    set_threads(1)
    try:
        yield
    finally:
        set_threads(before)


one_blas_thread = Switch(_limited)
