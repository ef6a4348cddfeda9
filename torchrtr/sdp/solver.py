"""Semidefinite programs with a unit diagonal, solved to a proved gap."""

import math
import os
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from .._support.options import check_integer, check_number
from ..manifolds import Oblique
from ..monitor import open_writer
from .certificate import DOMINANCE
from .cost import Cost, as_matrix, as_square_matrix, device_of
from .progress import Progress
from .staircase import Settings, Staircase


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A feasible point X = YYᵀ, and a bound on how far from optimal it is.

    Attributes:
        factor: Y, in float64, with unit rows.
        value: the objective at X.
        bound: the optimum lies between `value` and this, whatever the status.
        gap: |value − bound| over |value|, or over the median nonzero |Cᵢⱼ| if that is more.
        certified: whether gap ≤ tol.
        rank: the number of Y's columns.
        status: "certified", "max_time", "rank_too_low" or "stalled".
        certificate: the proof of `bound`: "factorization", "diagonal_dominance" or "randomized".
        failure_probability: the chance that `bound` is false; 0 unless it is randomized.
        iterations, hessian_evaluations, seconds: the work done.
    """

    factor: Tensor = field(repr=False)
    value: float
    bound: float
    gap: float
    certified: bool
    rank: int
    status: str
    certificate: str
    failure_probability: float
    iterations: int
    hessian_evaluations: int
    seconds: float


class Options(TypedDict, total=False):
    """The options of `solve`, which every application passes on."""

    tol: float
    rank: int | None
    seed: int
    start: Any
    max_time: float | None
    progress: bool
    log: Any


def solve(
    C: Any,
    tol: float = 1e-6,
    rank: int | None = None,
    *,
    seed: int = 0,
    start: Any = None,
    max_time: float | None = None,
    progress: bool = False,
    log: Any = None,
) -> Solution:
    """Minimize tr(CX) over X ⪰ 0 with diag(X) = 1.

    Args:
        C: a square torch, NumPy or SciPy matrix, dense or sparse. Only its symmetric part counts.
        tol: the relative gap to prove.
        rank: the number of Y's columns. None starts low and adds columns as they are needed.
        seed: for the random start. The global generator is never used.
        start: a factor to start from, such as the `factor` of an earlier solution.
        max_time: seconds after which the search ends. Proving a bound there takes a little more.
        progress: show the value and an estimate of the gap.
        log: a directory or a `SummaryWriter`, for TensorBoard.

    The default rank starts near 1.6 log₂ n, rounded up to a multiple of 8. In
    `hessian_evaluations`, a sweep over the rows counts as one product. After `max_time`, the bound
    takes a few factorizations or 200 Lanczos steps. Near a solution it takes more steps: up to
    about a second's worth, plus as many as the search took products.

    Rows of C without off-diagonal entries do not count towards the n of the bound. When a search
    ends early, the randomized proof shifts the rows of hubs by more than the others, and the bound
    pays for the sum of all shifts.

    >>> triangle = torch.ones(3, 3) - torch.eye(3)
    >>> solution = sdp.solve(triangle)
    >>> round(solution.value, 4), solution.certified
    (-3.0, True)
    """
    cost = Cost.of(as_square_matrix(C, "C"))
    return solve_cost(
        cost,
        device_of(C),
        tol,
        rank,
        seed=seed,
        start=start,
        max_time=max_time,
        progress=progress,
        log=log,
    )


def solve_cost(
    cost: Cost,
    device: torch.device,
    tol: float = 1e-6,
    rank: int | None = None,
    *,
    seed: int = 0,
    start: Any = None,
    max_time: float | None = None,
    progress: bool = False,
    log: Any = None,
    shown_as: float = 1.0,
) -> Solution:
    """`solve`, for a cost that may have a low-rank part. Progress shows it times `shown_as`."""
    started = time.perf_counter()
    check_number("tol", tol, 0, 1)
    check_integer("rank", rank, optional=True)
    check_integer("seed", seed, 0)
    check_number("max_time", max_time, ends="[]", optional=True)
    if rank is not None and rank > cost.size + 1:
        raise ValueError(f"rank must be at most n + 1 = {cost.size + 1}; more columns add nothing.")
    if start is not None:
        start = _as_start(start, cost.size, rank).to(device)

    # A row without entries can hold any unit vector, and would only loosen the bound.
    rows = np.flatnonzero(cost.row_sums)
    unit = _unit(cost)
    with ExitStack() as stack:
        writer = (
            stack.enter_context(open_writer(log)) if isinstance(log, str | os.PathLike) else log
        )
        deadline = started + (math.inf if max_time is None else max_time)
        bar = stack.enter_context(Progress(unit * shown_as)) if progress else None
        settings = Settings(tol, rank, seed, deadline, bar, writer)
        if len(rows):
            indices = torch.from_numpy(rows).to(device)
            staircase = Staircase(cost.restricted(rows).divided(unit), device, settings)
            staircase.climb(None if start is None else start[indices])
            solution = _conclude(staircase, cost, unit, settings)
            factor = _first_axis(cost.size, solution.rank, device).index_copy_(
                0, indices, solution.factor
            )
        else:
            solution = _constant_solution(cost, rank or 1, device)
            factor = solution.factor
    return replace(solution, factor=factor, seconds=time.perf_counter() - started)


def maximize(cost: Cost, device: torch.device, divisor: float, options: Options) -> Solution:
    """Solve max −tr(CX)/divisor, and report in those units."""
    found = solve_cost(cost, device, shown_as=-1 / divisor, **options)
    return replace(found, value=0 - found.value / divisor, bound=0 - found.bound / divisor)


def _conclude(staircase: Staircase, cost: Cost, unit: float, settings: Settings) -> Solution:
    slack, certifier, timed_out = staircase.slack, staircase.certifier, staircase.out_of_time()
    proof = staircase.bound or certifier.best_effort(slack, staircase.shift, staircase.products)
    value, bound = unit * slack.value, unit * proof.value
    gap = (value - bound) / cost.gap_scale(value)
    starved = (
        settings.rank is not None
        and not slack.has_spare_column
        and slack.y.shape[1] ** 2 <= 2 * cost.size
    )
    failure = "max_time" if timed_out else "rank_too_low" if starved else "stalled"
    return Solution(
        factor=slack.y,
        value=value,
        bound=bound,
        gap=gap,
        certified=gap <= settings.tol,
        rank=slack.y.shape[1],
        status="certified" if gap <= settings.tol else failure,
        certificate=proof.kind,
        failure_probability=proof.failure_probability,
        iterations=staircase.iterations,
        hessian_evaluations=staircase.products,
        seconds=0.0,
    )


def _constant_solution(cost: Cost, rank: int, device: torch.device) -> Solution:
    """For a diagonal C, every feasible point is optimal."""
    return Solution(
        factor=_first_axis(cost.size, rank, device),
        value=cost.constant,
        bound=cost.constant,
        gap=0.0,
        certified=True,
        rank=rank,
        status="certified",
        certificate=DOMINANCE,
        failure_probability=0.0,
        iterations=0,
        hessian_evaluations=0,
        seconds=0.0,
    )


def _first_axis(size: int, rank: int, device: torch.device) -> Tensor:
    return torch.eye(1, rank, dtype=torch.float64, device=device).repeat(size, 1)


def _unit(cost: Cost) -> float:
    """1, or for a cost of extreme scale a power of two that keeps its squares in range."""
    if not np.isfinite(cost.row_sums.sum() + cost.constant):
        raise ValueError(
            "The matrix's entries are so large that their sum overflows. Scale them down."
        )
    exponent = math.frexp(cost.largest_entry)[1]
    return math.ldexp(0.5, exponent) if abs(exponent) > 100 else 1.0


def _as_start(start: Any, size: int, rank: int | None) -> Tensor:
    array = as_matrix(start, "start")
    y = torch.from_numpy(array if isinstance(array, np.ndarray) else array.toarray()).contiguous()
    if len(y) != size or y.shape[1] > (rank or math.inf):
        columns = f" and at most {rank} columns" if rank else ""
        raise ValueError(f"start must have {size} rows{columns}, but has shape {tuple(y.shape)}.")
    return Oblique().project(torch.nn.functional.pad(y, (0, (rank or y.shape[1]) - y.shape[1])))
