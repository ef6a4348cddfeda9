"""The one loop, behind `step`, `minimize` and the SDP staircase."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import torch
from tqdm.auto import tqdm

from ..objective import Closure, OutOfTimeError, Point
from ..objective.data_parallel import is_first_rank
from .iterate import Iterate, Move, Solver, Stall, StoppingRule, Verdict
from .result import Record, Result, StepDetails
from .steps.judge import StepJudge
from .stopping.rule import StallWatch

MAX_ITER = Verdict("max_iter", "Reached max_iter. Call minimize again to go on.")
MAX_TIME = Verdict("max_time", "Reached max_time. Call minimize again to go on.")
_STOPPED = Verdict("stopped", "The callback asked to stop.")
# So many iterations show how a run is going.
_RECENT = 100


class Observer(Protocol):
    def __call__(self, record: Record, point: Point, *, final: bool) -> None: ...


class Run:
    """Iterations on one closure. `iterate` is always the last accepted point."""

    iterate: Iterate
    _is_checked: bool

    def __init__(
        self,
        solver: Solver,
        stopping: StoppingRule,
        start: Point,
        observer: Observer | None = None,
        *,
        hessian_closure: Closure | None = None,
    ) -> None:
        self._solver, self._stopping, self._observer = solver, stopping, observer
        self._objective, self._hessian_closure = start.objective, hessian_closure
        self._arrive_at(start)

    def step(self) -> None:
        """One iteration. Its record describes the point that it starts from."""
        state, outcome = self._solver.state, self._next_move()
        self._publish(outcome.details if isinstance(outcome, Move) else None)
        if isinstance(outcome, Move):
            self._make(outcome)
        else:
            state.iteration, state.step_norm = state.iteration + 1, 0.0

    def finish(
        self,
        max_iter: int,
        *,
        callback: Callable[[Record], Any] | None = None,
        progress: str | None = None,
        started: float | None = None,
    ) -> Result:
        """Iterate until there is a verdict. `progress` is the title of a progress bar."""
        started, history = started or time.perf_counter(), list[Record]()
        watch = StallWatch(
            self.iterate.point, self._solver, max_iter if self._stopping.minds_short_steps else None
        )
        verdict = self._check_termination()
        self._publish(None)
        with _ProgressBar(progress) as bar:
            while verdict is None and len(history) < max_iter:
                outcome = MAX_TIME if self._objective.out_of_time() else self._next_move()
                if isinstance(outcome, Verdict):
                    verdict = outcome
                    break
                stall = watch.stall(self.iterate, outcome)
                self._make(outcome)
                if stall:
                    self._note(stall)
                verdict = self._check_termination()

                history.append(record := self._publish(outcome.details))
                bar.show(record)
                with torch.enable_grad():
                    asks_to_stop = bool(callback and callback(record))
                if verdict is None and self._objective.ranks.any(asks_to_stop):
                    verdict = _STOPPED
        self._publish(None, final=True)
        return self._result(
            verdict or _out_of_iterations(history), history, time.perf_counter() - started
        )

    def _next_move(self) -> Move | Verdict:
        iterate, solver = self.iterate, self._solver
        while (verdict := self._check_termination()) is None:
            try:
                outcome = (
                    solver.follow(iterate, iterate.lead) if iterate.lead else solver.step(iterate)
                )
            except OutOfTimeError:
                return MAX_TIME
            if isinstance(outcome, Move):
                return outcome
            self._note(outcome)
        return verdict

    def _check_termination(self) -> Verdict | None:
        """The rule is asked once for each point, and again after a stall."""
        if self._is_checked:
            return None
        self._is_checked = True
        try:
            return self._stopping.check_termination(self.iterate, self._solver)
        except OutOfTimeError:
            return MAX_TIME

    def _note(self, stall: Stall) -> None:
        self.iterate.stall, self._is_checked = stall, False
        if stall.has_worn_steps_down:
            self._solver.restart()

    def _make(self, move: Move) -> None:
        state = self._solver.state
        state.iteration, state.step_norm = state.iteration + 1, move.details.step_norm
        if move.point:
            self._arrive_at(move.point, was_probed=move.details.kind == "probe")

    def _arrive_at(self, point: Point, *, was_probed: bool = False) -> None:
        state = self._solver.state
        state.highest_loss = point.loss + state.drop_to(point.loss)
        judge = StepJudge(point, abs(point.loss) + state.drop_to(point.loss))
        self.iterate = Iterate(point, judge, self._hessian_closure, was_probed)
        self._is_checked = False

    def _publish(self, details: StepDetails | None, *, final: bool = False) -> Record:
        point = self.iterate.point
        point.space.load(point.values)
        record = Record(
            iteration=self._solver.state.iteration,
            loss=point.loss,
            grad_norm=point.grad_norm,
            lambda_min=self.iterate.lambda_min,
            **(vars(details) if details else {}),
        )
        if self._observer:
            self._observer(record, point, final=final)
        return record

    def _result(self, verdict: Verdict, history: list[Record], seconds: float) -> Result:
        iterate, objective = self.iterate, self._objective
        is_certified = verdict.status == "second_order"
        return Result(
            status=verdict.status,
            converged=verdict.converged,
            message=verdict.message,
            loss=iterate.point.loss,
            grad_norm=iterate.point.grad_norm,
            lambda_min=iterate.lambda_min,
            eps_g=iterate.eps_g,
            eps_h=iterate.eps_h,
            failure_probability=iterate.failure_probability if is_certified else None,
            hessian=objective.hessian_source if self._solver.second_order else None,
            iterations=len(history),
            cost_evaluations=objective.counts.cost,
            gradient_evaluations=objective.counts.gradient,
            hessian_evaluations=objective.counts.hessian,
            seconds=seconds,
            history=history,
        )


def _out_of_iterations(history: list[Record]) -> Verdict:
    recent = history[-_RECENT:]
    if sum(not record.accepted for record in recent) < _RECENT / 4:
        return MAX_ITER
    return Verdict(
        "max_iter",
        "Reached max_iter, with many steps rejected. Check that the cost is smooth and its "
        "derivatives right (check_gradient), or call minimize again to go on.",
    )


class _ProgressBar:
    def __init__(self, title: str | None) -> None:
        self._bar = tqdm(desc=title) if title and is_first_rank() else None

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
