"""Torch's global switches that the geometry must not run under: TF32, autocast, the compiler."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch._C import _get_float32_matmul_precision
from torch._compile import _disable_dynamo

Function = TypeVar("Function", bound=Callable[..., Any])
Key = tuple[str, str]

# From torch 2.9 on, each backend has a switch of its own. One that is "none" follows the next.
_CHAINS: list[list[Key]] = [
    [(backend, "matmul"), (backend, "all"), ("generic", "all")]
    for backend in ("cuda", "mkldnn")
    if hasattr(torch.backends, "fp32_precision")
]


class Switch:
    """A setting of the whole process, which threads may hold at overlapping times.

    A context puts back what it found, which is right only if contexts end in reverse order. So all
    threads share one stack of them, and whichever thread leaves ends the newest.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._lock = context, threading.RLock()
        self._entered: list[AbstractContextManager[Any]] = []
        self._depths: dict[int, int] = {}

    def __call__(self) -> AbstractContextManager[None]:
        """Holds the setting."""
        return self._at_depth(self.depth() + 1)

    def released(self) -> AbstractContextManager[None]:
        """Gives the user's setting back for a while, unless another thread holds ours."""
        return self._at_depth(0)

    def depth(self) -> int:
        """How many times this thread holds it."""
        return self._depths.get(threading.get_ident(), 0)

    @contextmanager
    def _at_depth(self, depth: int) -> Iterator[None]:
        previous = self.depth()
        try:
            self._move_to(depth)
            yield
        finally:
            self._move_to(previous)

    def _move_to(self, depth: int) -> None:
        with self._lock:
            self._depths[threading.get_ident()] = depth
            if not depth:
                del self._depths[threading.get_ident()]
            wanted = sum(self._depths.values())
            while len(self._entered) > wanted:
                self._entered.pop().__exit__(None, None, None)
            while len(self._entered) < wanted:
                context = self._context()
                context.__enter__()
                self._entered.append(context)


class _ExactProducts(Switch):
    """Keeps products of float32 matrices from rounding their factors, to 10 bits or fewer."""

    def __init__(self) -> None:
        super().__init__(self._highest_precision)
        self._user_rounds = False

    def is_needed(self) -> bool:
        """Whether products are rounded, or will be as soon as another thread lets go."""
        try:
            if _get_float32_matmul_precision() != "highest":
                return True
        except RuntimeError:  # A backend's own switch asks for less than the common one.
            return True
        return self._user_rounds and not self.depth()

    @contextmanager
    def _highest_precision(self) -> Iterator[None]:
        if not self._entered:
            # This thread's depth is counted already, so only the switches themselves answer.
            self._user_rounds = self.is_needed()
        backends = {chain[0]: _own_precision(chain) for chain in _CHAINS}
        # The common switch can be read only while no backend contradicts it.
        for key in backends:
            _set_precision(key, "ieee")
        common = torch.get_float32_matmul_precision()
        try:
            torch.set_float32_matmul_precision("highest")
            yield
        finally:
            torch.set_float32_matmul_precision(common)
            for key, precision in backends.items():
                _set_precision(key, precision)


def _own_precision(chain: Sequence[Key]) -> str:
    """What the first switch was set to. Torch reports only the value that it may have inherited."""
    precision = _get_precision(chain[0])
    if len(chain) == 1 or precision == "none" or precision != _get_precision(chain[1]):
        return precision
    parents = _own_precision(chain[1:])
    _set_precision(chain[1], "tf32" if precision == "ieee" else "ieee")
    is_inherited = _get_precision(chain[0]) != precision
    _set_precision(chain[1], parents)
    return "none" if is_inherited else precision


def _get_precision(key: Key) -> str:
    return torch._C._get_fp32_precision_getter(*key)


def _set_precision(key: Key, precision: str) -> None:
    torch._C._set_fp32_precision_setter(*key, precision)


exact_products = _ExactProducts()

# A compiled graph has no second derivative.
eager_models = Switch(lambda: torch.compiler.set_stance("force_eager"))


def outside_the_compiler(function: Function) -> Function:
    """`torch.compiler.disable` as torch's optimizers use it, which does not load the compiler."""
    return cast(Function, _disable_dynamo(function))


def products_are_rounded() -> bool:
    return not torch.compiler.is_dynamo_compiling() and exact_products.is_needed()


def autocast_types(devices: Iterable[torch.device]) -> set[str]:
    """The types of these devices on which autocast is on."""
    kinds = {device.type for device in devices}
    return {k for k in kinds if _has_autocast(k) and torch.is_autocast_enabled(k)}


def _has_autocast(kind: str) -> bool:
    # The compiler of torch 2.6 cannot trace the question, so the common answers are given here.
    return kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)


def full_precision(devices: Iterable[torch.device]) -> AbstractContextManager[object]:
    """Without autocast and without TF32. Enter it at once."""
    kinds, rounds = autocast_types(devices), products_are_rounded()
    return _switched_off(kinds, rounds) if kinds or rounds else nullcontext()


@contextmanager
def _switched_off(autocast: set[str], rounding: bool) -> Iterator[None]:
    with ExitStack() as stack:
        for kind in autocast:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if rounding:
            stack.enter_context(exact_products())
        yield


class CallersPrecision:
    """The autocast and TF32 settings at its creation, to give back to the caller's closure."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._autocast = {kind: torch.get_autocast_dtype(kind) for kind in autocast_types(devices)}
        self._rounds = products_are_rounded()

    @property
    def is_full(self) -> bool:
        return not (self._autocast or self._rounds)

    def enter(self, stack: ExitStack) -> None:
        for kind, dtype in self._autocast.items():
            stack.enter_context(torch.autocast(kind, dtype))
        if self._rounds:
            stack.enter_context(exact_products.released())
