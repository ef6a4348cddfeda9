"""Timing contenders in turns, and printing the outcome."""

import functools
import gc
import statistics
import time
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from threadpoolctl import ThreadpoolController

from .report import Ratio

THREADS = torch.get_num_threads()
DEFAULT = THREADS, THREADS


controller = functools.cache(ThreadpoolController)


@dataclass
class Times:
    seconds: list
    answer: object

    @property
    def median(self):
        return statistics.median(self.seconds)

    def over(self, other, **options):
        return Ratio(self.median / other.median, **options)

    def per(self, count):
        return Times([seconds / count for seconds in self.seconds], self.answer)

    def __str__(self):
        """The median, and half the range as a share of it."""
        spread = (max(self.seconds) - min(self.seconds)) / 2 / self.median
        amount = f"{self.median:.3g} s" if self.median >= 1 else f"{1000 * self.median:.3g} ms"
        return f"{amount} ±{spread:.0%}"


@contextmanager
def threads(for_torch, for_numpy):
    torch.set_num_threads(for_torch)
    with controller().select(internal_api="openblas").limit(limits=for_numpy):
        yield
    torch.set_num_threads(THREADS)


def timed(work, setting=DEFAULT):
    gc.collect(0)
    time.sleep(0.1)  # Idle threads of the other pool spin for a while before they sleep.
    with threads(*setting):
        started = time.perf_counter()
        answer = work()
        return time.perf_counter() - started, answer


def best_threads(work, uses_torch=True, uses_numpy=True):
    """A peer's fastest setting. The two thread pools disturb each other, so all are tried."""
    settings = [
        (for_torch, for_numpy)
        for for_torch in sorted({1, THREADS if uses_torch else 1})
        for for_numpy in sorted({1, THREADS if uses_numpy else 1})
    ]
    work()
    return min(settings, key=lambda setting: timed(work, setting)[0])


def in_turns(contenders, rounds):
    """Times for each of {name: (work, thread setting)}. torchrtr always has the default one."""
    times = {name: Times([], None) for name in contenders}
    for _ in range(rounds):
        for name, (work, setting) in contenders.items():
            seconds, times[name].answer = timed(work, setting)
            times[name].seconds.append(seconds)
    return times


def require_agreement(case, ours, theirs, tolerance):
    if not abs(ours - theirs) <= tolerance * max(abs(ours), 1):
        raise SystemExit(f"{case}: the answers differ, {ours!r} against {theirs!r}.")
