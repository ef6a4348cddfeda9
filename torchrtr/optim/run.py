"""The loop of `minimize`, which every optimizer shares."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from tqdm.auto import tqdm

from ..objective import OutOfTimeError
from ..objective.data_parallel import is_first_rank
from ..solvers.iterate import Iterate, Verdict
from ..solvers.result import Record, Result
from ..solvers.stopping import StallWatch

if TYPE_CHECKING:
    from .base import RiemannianOptimizer

_MAX_ITER = Verdict("max_iter", "Reached max_iter. Call minimize again to go on.")
_MAX_TIME = Verdict("max_time", "Reached max_time. Call minimize again to go on.")
_STOPPED = Verdict("stopped", "The callback asked to stop.")


class Run:
    """Iterations on a fixed closure. `iterate` is always the last accepted point."""

    def __init__(self, optimizer: "RiemannianOptimizer", iterate: Iterate) -> None:
        self._optimizer, self.iterate = optimizer, iterate
        self._objective = iterate.point.objective
        self._history: list[Record] = []

    def finish(
        self,
        max_iter: int,
        callback: Callable[[Record], Any] | None,
        progress: bool,
        started: float,
    ) -> Result:
        optimizer = self._optimizer
        # At this pace, all the iterations that are allowed would change next to nothing.
        pace = min(1e-5, 0.1 / max(max_iter, 1)) if optimizer._step_is_capped else 0.0
        watch = StallWatch(self.iterate.point, optimizer._patience, pace)
        verdict = self._judge()
        self._publish({})
        with _ProgressBar(type(optimizer).__name__, progress) as bar:
            while verdict is None:
                verdict = (
                    _MAX_ITER
                    if len(self._history) >= max_iter
                    else self._step(watch, callback, bar)
                )
        self._publish({}, final=True)
        return self._result(verdict, time.perf_counter() - started)

    def _step(
        self, watch: StallWatch, callback: Callable[[Record], Any] | None, bar: "_ProgressBar"
    ) -> Verdict | None:
        if self._objective.out_of_time():
            return _MAX_TIME
        try:
            move = self._optimizer._advance(self.iterate)
        except OutOfTimeError:
            return _MAX_TIME
        if move is None:
            return self._judge()

        stall = watch.reason(self.iterate.point, move)
        self._optimizer._accept(self.iterate, move)
        if move.point:
            self.iterate = Iterate(move.point)
        if stall:
            self.iterate.stalls.append(stall)
        verdict = self._judge()

        record = self._publish(move.details)
        self._history.append(record)
        bar.show(record)
        with torch.enable_grad():
            asks_to_stop = bool(callback and callback(record))
        return verdict or (_STOPPED if self._objective.ranks.any(asks_to_stop) else None)

    def _judge(self) -> Verdict | None:
        try:
            return self._optimizer._judge(self.iterate)
        except OutOfTimeError:
            return _MAX_TIME

    def _publish(self, details: dict[str, Any], *, final: bool = False) -> Record:
        return self._optimizer._publish(self.iterate, details, final=final)

    def _result(self, verdict: Verdict, seconds: float) -> Result:
        iterate, objective = self.iterate, self._objective
        lowest = iterate.lowest
        certified = lowest if verdict.status == "second_order" else None
        return Result(
            status=verdict.status,
            converged=verdict.converged,
            message=verdict.message,
            loss=iterate.point.loss,
            grad_norm=iterate.point.grad_norm,
            lambda_min=lowest.value if lowest else None,
            eps_g=iterate.eps_g,
            eps_h=iterate.eps_h,
            failure_probability=certified.failure_probability if certified else None,
            hessian=objective.hessian_source if iterate.point.second_order else None,
            iterations=len(self._history),
            cost_evaluations=objective.counts.cost,
            gradient_evaluations=objective.counts.gradient,
            hessian_evaluations=objective.counts.hessian,
            seconds=seconds,
            history=self._history,
        )


class _ProgressBar:
    def __init__(self, title: str, shown: bool) -> None:
        self._bar = tqdm(desc=title) if shown and is_first_rank() else None

    def __enter__(self) -> "_ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, record: Record) -> None:
        if self._bar is not None:
            summary = f"loss={record.loss:.8g}, grad_norm={record.grad_norm:.2e}"
            self._bar.set_postfix_str(summary, refresh=False)
            self._bar.update()
