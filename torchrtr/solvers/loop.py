"""The one loop, behind `step`, `minimize` and the SDP staircase."""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import torch
from tqdm.auto import tqdm

from .._support.warnings import warn
from ..objective import Closure, OutOfTimeError, Point
from ..objective.data_parallel import is_first_rank
from .iterate import Iterate, Stall
from .result import Record, Result, StepDetails
from .steps.judge import StepJudge
from .steps.solver import Move, Solver
from .stopping.decisions import (
    Continue,
    Decision,
    Follow,
    Jump,
    Rescale,
    Stop,
    StoppingRule,
    Verdict,
)
from .stopping.messages import MANY_REJECTIONS, MAX_ITER, MAX_TIME, STOPPED
from .stopping.stalls import StallWatch

# So many iterations show how a run is going.
_RECENT = 100


class Observer(Protocol):
    def __call__(self, record: Record, point: Point, *, final: bool) -> None: ...


class Run:
    """Iterations on one closure. `iterate` is always the last accepted point."""

    iterate: Iterate
    _decision: Decision | None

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
        self._refuted_grad_norm = math.inf
        self._arrive_at(start)

    def step(self) -> None:
        """One iteration. Its record describes the point that it starts from."""
        state, start = self._solver.state, self.iterate.point
        self._solver.begin_batch(start)
        outcome = self._next_move()
        self._publish(outcome.details if isinstance(outcome, Move) else None)
        if isinstance(outcome, Move):
            self._make(outcome)
        else:
            state.iteration, state.step_norm = state.iteration + 1, 0.0
        self._solver.end_batch(start, self.iterate.point)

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
        short_steps_stall_within = max_iter if self._stopping.has_default_eps_g else None
        watch = StallWatch(self.iterate.point, self._solver, short_steps_stall_within)
        verdict = self._verdict()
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
                verdict = self._verdict()

                history.append(record := self._publish(outcome.details))
                bar.show(record)
                asks_to_stop = callback is not None and _calls_off(callback, record)
                if verdict is None and self._objective.ranks.any(asks_to_stop):
                    verdict = STOPPED
        self._publish(None, final=True)
        return self._result(
            verdict or _out_of_iterations(history), history, time.perf_counter() - started
        )

    def _next_move(self) -> Move | Verdict:
        iterate, solver = self.iterate, self._solver
        while (verdict := self._verdict()) is None:
            try:
                match self._decision:
                    case Jump(probe):
                        outcome: Move | Stall = solver.jump(iterate, probe)
                    case Follow(eigenstep):
                        outcome = solver.follow(iterate, eigenstep)
                    case _:
                        outcome = solver.step(iterate)
            except OutOfTimeError:
                return MAX_TIME
            if isinstance(outcome, Move):
                return outcome
            self._note(outcome)
        return verdict

    def _verdict(self) -> Verdict | None:
        """Ask the rule, unless it has decided since the last move or stall."""
        if self._decision is None:
            try:
                self._decision = self._stopping.decide(self.iterate)
            except OutOfTimeError:
                return MAX_TIME
            self._act_on(self._decision)
        return self._decision.verdict if isinstance(self._decision, Stop) else None

    def _act_on(self, decision: Decision) -> None:
        iterate = self.iterate
        iterate.stall, iterate.eps_g = None, decision.eps_g or 0.0
        iterate.eigenstep = decision.eigenstep if isinstance(decision, Follow) else None
        if survey := decision.survey:
            iterate.survey = survey
            iterate.judge.measured_noise = max(iterate.judge.measured_noise, survey.noise)
        if isinstance(decision, Rescale):
            iterate.model = decision.model
            self._solver.scale()
        elif isinstance(decision, Continue) and decision.refuted:
            self._refuted_grad_norm = iterate.point.grad_norm
        if decision.warning:
            warn(decision.warning)

    def _note(self, stall: Stall) -> None:
        self.iterate.stall, self._decision = stall, None
        if stall.resets_step_length:
            self._solver.restart()

    def _make(self, move: Move) -> None:
        state = self._solver.state
        state.iteration, state.step_norm = state.iteration + 1, move.details.step_norm
        if move.point:
            self._arrive_at(move.point, was_probed=move.details.kind == "probe")

    def _arrive_at(self, point: Point, *, was_probed: bool = False) -> None:
        state = self._solver.state
        descent = state.drop_to(point.loss)
        state.highest_loss = point.loss + descent
        if self._stopping.has_default_eps_g:
            state.note_entries(point.flat_values)
        judge = StepJudge(point, abs(point.loss) + descent)
        self.iterate = Iterate(
            point, judge, self._hessian_closure, was_probed, self._refuted_grad_norm
        )
        self._decision = None

    def _publish(self, details: StepDetails | None, *, final: bool = False) -> Record:
        point = self.iterate.point
        point.space.load(point.values)
        record = Record(
            iteration=self._solver.state.iteration,
            loss=point.loss,
            grad_norm=point.grad_norm,
            lambda_min=self._decision.curvature.lambda_min if self._decision else None,
            **(vars(details) if details else {}),
        )
        if self._observer:
            self._observer(record, point, final=final)
        return record

    def _result(self, verdict: Verdict, history: list[Record], seconds: float) -> Result:
        iterate, objective, found = self.iterate, self._objective, self._decision or Decision()
        is_certified = verdict.status == "second_order"
        return Result(
            status=verdict.status,
            converged=verdict.converged,
            message=verdict.message,
            loss=iterate.point.loss,
            grad_norm=iterate.point.grad_norm,
            lambda_min=found.curvature.lambda_min,
            eps_g=found.eps_g,
            eps_h=found.curvature.eps_h,
            failure_probability=found.curvature.failure_probability if is_certified else None,
            hessian=objective.hessian_source if self._solver.second_order else None,
            iterations=len(history),
            cost_evaluations=objective.counts.cost,
            gradient_evaluations=objective.counts.gradient,
            hessian_evaluations=objective.counts.hessian,
            seconds=seconds,
            history=history,
        )


def _out_of_iterations(history: list[Record]) -> Verdict:
    rejections = sum(not record.accepted for record in history[-_RECENT:])
    return MAX_ITER if rejections < _RECENT / 4 else MANY_REJECTIONS


def _calls_off(callback: Callable[[Record], Any], record: Record) -> bool:
    with torch.enable_grad():
        return bool(callback(record))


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
