"""`minimize_batch`: trust regions on many problems at once, from a cost written for one."""

import math
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._support.modes import outside_the_compiler
from .._support.options import check_integer, check_number
from .._support.warnings import collected_warnings, warn
from ..manifolds._formulas.branching import is_under_a_transform
from ..monitor import open_writer
from ..objective.batch import DATA_ERRORS, BatchObjective
from ..objective.batch_space import BatchSpace
from ..objective.data_parallel import is_first_rank
from ..optim import RTR
from ..solvers.batch.loop import BatchOptions, BatchTrustRegion
from ..solvers.batch.state import UNFINISHED, Stage
from ..solvers.steps.trust_region import TrustRegionOptions
from ..solvers.stopping.messages import MAX_ITER, MAX_TIME, claim, for_a_function
from ..solvers.stopping.thresholds import Tolerances
from .implicit import Solved, with_gradients
from .mapped_cost import MappedCost
from .problem import Problem
from .results import Minima
from .single import has_exact_hessian, solve_alone
from .transforms import below_the_transforms

_RTR_OPTIONS = {
    "eps_g",
    "eps_h",
    "radius",
    "max_radius",
    "rho_prime",
    "subproblem",
    "max_inner",
    "max_lanczos",
    "seed",
}
# So many characters tell one kind of warning from another.
_KIND = 30
_NOT_FINITE = (
    "The start cannot be projected onto the manifold, or the cost or its gradient is not finite "
    "there. Check this problem's start and data."
)


@outside_the_compiler
def minimize_batch(
    cost: Callable[..., Tensor],
    starts: Any,
    manifold: Any,
    *,
    args: Any = (),
    in_dims: Any = 0,
    max_iter: int | None = None,
    max_time: float | None = None,
    progress: bool = False,
    log: Any = None,
    chunk_size: int | None = None,
    **options: Any,
) -> Minima:
    """`minimize` by trust regions, for each entry of the first axis of `starts`.

    Each problem has its own radius, tolerances and status, and one that fails harms no other.

    Args:
        cost: `cost(x, *args)` for one problem. It is mapped with `torch.func.vmap`.
        starts, manifold: as in `minimize`, with a first axis on each start.
        args: further arguments of `cost`.
        in_dims: the axis of `args` that runs over the problems, or None if all share them; or a
            tuple with that for each argument, as in `torch.func.vmap`.
        max_iter: the most iterations for each problem. Default: 1000.
        max_time: the most seconds for all.
        progress: show a progress bar.
        log: a directory or a `SummaryWriter`, for the scalars `torchrtr/share_converged`,
            `torchrtr/grad_norm` (the largest) and `torchrtr/lambda_min` (the smallest).
        chunk_size: how many problems are worked on at a time. Lower it if the cost needs much
            memory. Default: as many as keep the solver's own arrays near 64 MB.
        options: eps_g, eps_h, radius, max_radius, rho_prime, subproblem, max_inner, max_lanczos
            and seed, as in `RTR`.

    >>> weights = torch.tensor([[1.0, 2.0, 3.0], [6.0, 5.0, 4.0]])
    >>> many = minimize_batch(lambda x, w: w @ x**2, torch.ones(2, 3), Sphere(), args=(weights,))
    >>> many.loss.round(decimals=4), many.status
    (tensor([1., 4.]), ['second_order', 'second_order'])
    """
    check_number("max_time", max_time, ends="[]", optional=True)
    deadline = time.perf_counter() + (math.inf if max_time is None else max_time)
    check_integer("max_iter", max_iter, 0, optional=True)
    check_integer("chunk_size", chunk_size, optional=True)
    settings = _settings(options, 1000 if max_iter is None else max_iter, deadline, chunk_size)

    def solve(cost: Any, starts: Any, args: Any) -> Minima:
        problem = Problem(cost, starts, manifold, args)
        with problem.solving(), ExitStack() as stack:
            batch = _Batch(problem, in_dims, settings, options)
            batch.solve(_Report(batch, progress, log, stack))
            return batch.minima()

    if is_under_a_transform():
        return below_the_transforms(solve, cost, starts, args)
    return solve(cost, starts, args)


def _settings(
    options: dict[str, Any], max_iter: int, deadline: float, chunk_size: int | None
) -> BatchOptions:
    if unknown := options.keys() - _RTR_OPTIONS:
        raise TypeError(
            f"minimize_batch has no option {', '.join(sorted(unknown))}. For other methods or your "
            "own derivatives, call minimize in a loop."
        )
    full = RTR([torch.zeros(1)], **options).defaults  # It checks them, and has the defaults.
    return BatchOptions(
        tolerances=Tolerances(*(full[name] for name in Tolerances._fields)),
        region=TrustRegionOptions(
            **{each.name: full[each.name] for each in fields(TrustRegionOptions)}
        ),
        max_inner=full["max_inner"],
        max_iter=max_iter,
        deadline=deadline,
        chunk_size=chunk_size,
    )


class _Batch:
    """Runs the problems together, and finishes alone those that the batch leaves in doubt."""

    def __init__(
        self, problem: Problem, in_dims: Any, settings: BatchOptions, options: dict[str, Any]
    ) -> None:
        self._problem, self._settings, self._options = problem, settings, options
        starts, self.count = problem.starts, _count(problem.starts)
        self._cost = MappedCost(problem, in_dims, self.count)
        examples = [x.new_zeros(x.shape[1:]) for x in starts]
        for manifold, example in zip(problem.manifolds, examples, strict=True):
            manifold.require_point_shape(example)
        space = BatchSpace(problem.manifolds, examples)
        self.objective = BatchObjective(self._cost, space, self.count)
        placed = [
            part.place(x) if self.count else x for part, x in zip(space.parts, starts, strict=True)
        ]
        self._solver = BatchTrustRegion(self.objective, placed, settings)
        self.state = self._solver.state
        self._verdicts: dict[int, tuple[str, str]] = {}
        self._has_hessian = torch.ones(self.count, dtype=torch.bool, device=space.device)

    def solve(self, report: Callable[[], None]) -> None:
        state, errors = self.state, self.objective.errors
        self._solver.run(report)
        if self.count and len(state.at(Stage.NOT_FINITE)) == len(errors) == self.count:
            raise errors[0]  # Then the cause is the cost, not some data.
        doubts = state.at(Stage.IN_DOUBT).tolist()
        with collected_warnings() as caught:
            first_warnings: dict[str, str] = {}
            for row in doubts:
                if time.perf_counter() >= self._settings.deadline:
                    break
                self._finish_alone(row)
                while caught:  # One of each kind, which its first words tell.
                    text = caught.pop()
                    first_warnings.setdefault(
                        text[:_KIND], f"Problem {row}, and maybe others: {text}"
                    )
                report()
        for text in first_warnings.values():
            warn(text)
        self._solver.refresh(torch.cat([state.at(each) for each in UNFINISHED]))

    def minima(self) -> Minima:
        state, units, problem = self.state, self.objective.units, self._problem
        converged, dtype = state.stage == Stage.CONFIRMED, self.objective.loss_dtype
        by_stage = {
            Stage.CONFIRMED: claim(self._settings.tolerances),
            Stage.OUT_OF_ITERATIONS: MAX_ITER,
        }
        texts = {
            int(stage): (verdict.status, verdict.message) for stage, verdict in by_stage.items()
        }
        verdicts: list[tuple[str, str]] = [
            texts.get(stage, (MAX_TIME.status, MAX_TIME.message)) for stage in state.stage.tolist()
        ]
        for row in state.at(Stage.NOT_FINITE).tolist():
            verdicts[row] = "failed", str(self.objective.errors.get(row, _NOT_FINITE))
        for row, verdict in self._verdicts.items():
            verdicts[row] = verdict

        values, loss = state.values, (state.loss * units).to(dtype)
        if problem.wants_gradient:
            tolerances = self._settings.tolerances
            solved = Solved(
                objective=self.objective,
                values=values,
                loss=loss,
                converged=converged,
                has_hessian=self._has_hessian,
                has_own_eps_g=tolerances.eps_g is not None,
                is_certified=tolerances.eps_h is None,
                is_batch=True,
                chunk_size=self._settings.chunk_size,
            )
            values, loss = with_gradients(solved)
        with torch.set_grad_enabled(problem.wants_gradient):
            point = problem.as_point(values)
        return Minima(
            point=point,
            loss=loss,
            grad_norm=(state.grad_norm * units).to(dtype),
            lambda_min=(state.lambda_min * units).to(dtype),
            status=[status for status, _ in verdicts],
            converged=converged,
            message=[for_a_function(message) for _, message in verdicts],
            iterations=state.iterations,
        )

    def _finish_alone(self, row: int) -> None:
        state, settings, args = self.state, self._settings, self._cost.args_of(row)
        limits = {
            "max_iter": max(settings.max_iter - int(state.iterations[row]), 0),
            "max_time": max(settings.deadline - time.perf_counter(), 0),
        }
        try:
            parameters, result = solve_alone(
                self._problem, [x[row] for x in state.values], args, RTR, self._options | limits
            )
        except DATA_ERRORS as error:
            state.stage[row], self._verdicts[row] = Stage.FINISHED_ALONE, ("failed", str(error))
            return
        for stored, parameter in zip(state.values, parameters, strict=True):
            stored[row] = parameter
        unit = self.objective.units[row].item()
        state.loss[row], state.grad_norm[row] = result.loss / unit, result.grad_norm / unit
        state.lambda_min[row] = math.nan if result.lambda_min is None else result.lambda_min / unit
        state.iterations[row] += result.iterations
        state.stage[row] = Stage.CONFIRMED if result.converged else Stage.FINISHED_ALONE
        self._verdicts[row] = result.status, result.message
        if self._problem.wants_gradient and result.converged:
            self._has_hessian[row] = has_exact_hessian(self._problem, parameters, args, result)


def _count(starts: list[Tensor]) -> int:
    counts = {len(x) if x.ndim else None for x in starts}
    if len(counts) > 1 or (count := counts.pop()) is None:
        raise ValueError(
            "Each start needs a first axis with an entry for each problem, but the shapes are "
            f"{[tuple(x.shape) for x in starts]}. For one problem, call minimize."
        )
    return count


class _Report:
    """The progress bar and the TensorBoard scalars, brought up to date by each call."""

    def __init__(self, batch: _Batch, progress: bool, log: Any, stack: ExitStack) -> None:
        self._batch, self._step = batch, 0
        is_path = isinstance(log, str | os.PathLike)
        if not (log is None or is_path or hasattr(log, "add_scalar")):
            raise TypeError(f"log must be a SummaryWriter or a path, not {log!r}.")
        self._bar = self._writer = None
        if is_first_rank():
            self._bar = (
                stack.enter_context(tqdm(desc="RTR", total=batch.count)) if progress else None
            )
            self._writer = stack.enter_context(open_writer(log)) if is_path else log
            if hasattr(self._writer, "flush"):
                stack.callback(self._writer.flush)

    def __call__(self) -> None:
        state, units = self._batch.state, self._batch.objective.units
        if self._bar is not None:
            unfinished = sum(len(state.at(each)) for each in UNFINISHED)
            self._bar.update(self._batch.count - unfinished - self._bar.n)
        if self._writer is not None:
            scalars = {
                "share_converged": (state.stage == Stage.CONFIRMED).double().mean(),
                "grad_norm": (state.grad_norm * units).nan_to_num(-math.inf, math.inf).max(),
                "lambda_min": (state.lambda_min * units).nan_to_num(math.inf, math.inf).min(),
            }
            for name, value in scalars.items():
                if value.isfinite():
                    self._writer.add_scalar(f"torchrtr/{name}", value.item(), self._step)
        self._step += 1
