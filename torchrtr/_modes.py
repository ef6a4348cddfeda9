"""Torch's global switches that the geometry must not run under: TF32, autocast, the compiler."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch._compile import _disable_dynamo

Function = TypeVar("Function", bound=Callable[..., Any])

# From torch 2.9 on, each backend has a switch of its own beside the common one.
_BACKENDS: list[Any] = (
    [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    if hasattr(torch.backends, "fp32_precision")
    else []
)


def outside_the_compiler(function: Function) -> Function:
    """`torch.compiler.disable` as torch's optimizers use it, which does not load the compiler."""
    return cast(Function, _disable_dynamo(function))


class MatmulPrecision(NamedTuple):
    """Whether products of float32 matrices may round their factors, to 10 bits or fewer."""

    common: str
    backends: tuple[str, ...]

    @staticmethod
    def current() -> "MatmulPrecision":
        backends = tuple(backend.fp32_precision for backend in _BACKENDS)
        return MatmulPrecision(_common_precision() or "highest", backends)

    @contextmanager
    def applied(self) -> Iterator[None]:
        previous = MatmulPrecision.current()
        self._set()
        try:
            yield
        finally:
            previous._set()

    def _set(self) -> None:
        torch.set_float32_matmul_precision(self.common)
        for backend, precision in zip(_BACKENDS, self.backends, strict=False):
            backend.fp32_precision = "none"  # If it was inherited, it should stay so.
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


_EXACT = MatmulPrecision("highest", ())


def _common_precision() -> str | None:
    """None where a backend's own switch disagrees with it."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


def products_are_rounded() -> bool:
    return not torch.compiler.is_compiling() and _common_precision() != "highest"


def with_exact_products(formula: Function) -> Function:
    """Keep a formula out of TF32, whose errors of 1e-3 would take a point off its manifold."""

    @functools.wraps(formula)
    def exact(*args: Any, **kwargs: Any) -> Any:
        if not products_are_rounded():
            return formula(*args, **kwargs)
        with _EXACT.applied():
            return formula(*args, **kwargs)

    return cast(Function, exact)


def autocast_types(devices: Iterable[torch.device]) -> set[str]:
    """The types of these devices on which autocast is on."""
    kinds = {device.type for device in devices}
    return {k for k in kinds if torch.amp.is_autocast_available(k) and torch.is_autocast_enabled(k)}


@contextmanager
def full_precision(devices: Iterable[torch.device]) -> Iterator[None]:
    """Without autocast and without TF32."""
    with ExitStack() as stack:
        for kind in autocast_types(devices):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if products_are_rounded():
            stack.enter_context(_EXACT.applied())
        yield


class CallersPrecision:
    """The autocast and TF32 settings at its creation, to give back to the caller's closure."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._autocast = {kind: torch.get_autocast_dtype(kind) for kind in autocast_types(devices)}
        self._matmul = MatmulPrecision.current() if products_are_rounded() else None

    def enter(self, stack: ExitStack) -> None:
        for kind, dtype in self._autocast.items():
            stack.enter_context(torch.autocast(kind, dtype))
        if self._matmul:
            stack.enter_context(self._matmul.applied())
