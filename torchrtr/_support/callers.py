"""Who is calling, for the few places where torch says it in no other way."""

import inspect
from collections.abc import Iterator


def calling_modules() -> Iterator[str]:
    """The names of the Python modules on the call stack, from the innermost call outwards."""
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back):
        yield frame.f_globals.get("__name__", "")
