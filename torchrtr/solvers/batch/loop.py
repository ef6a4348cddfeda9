"""Algorithm 3 on many problems at once. Each has its own radius, tolerances and status."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._support.random import private_generator
from ...linalg.batched import Steps, dot, norms, truncated_cg, unit_rows
from ...linalg.bounded import within_bounds
from ...objective.backward import check_attached
from ...objective.batch import BatchObjective, BatchPoint
from ...objective.space import Values
from ..steps.second_order import inner_tolerance, small_enough
from ..steps.trust_region import TrustRegionOptions, next_radius
from ..stopping.thresholds import REAL_FALL, Tolerances, gradient_accuracy, gradient_scale
from .evidence import BatchEvidence
from .models import entries_per_problem
from .rule import decide
from .state import BatchState, Stage

# The float64 entries that the vectors and matrices of one chunk may take: 64 MB.
_CHUNK_ENTRIES = 2**23
# The vectors that a step holds for each problem, with room for the cost's graph.
_VECTORS_IN_A_STEP = 64
# A well-scaled problem needs far fewer. Others need the scaling that one problem alone gets.
_MOST_ITERATIONS = 100
# Newton's method settles in two or three steps, or not at all.
_MOST_EXAMINATIONS = 8
# Steps that gain nothing or leave their subproblem unsolved, before that is a stall.
_PATIENCE = 3
# A rejection counts as rounding if its sizes are below this · ε · the descent so far.
_CANCELLATION = 100


@dataclass(frozen=True, kw_only=True)
class BatchOptions:
    tolerances: Tolerances
    region: TrustRegionOptions
    max_inner: int | None
    max_iter: int
    deadline: float
    chunk_size: int | None


class BatchTrustRegion:
    """Iterates on the running problems. Candidates are examined in groups, to share the work."""

    def __init__(self, objective: BatchObjective, starts: Values, options: BatchOptions) -> None:
        self._objective, self._options, space = objective, options, objective.space
        self.state = BatchState(starts, space.size, space.device)
        self._generator = private_generator(space.device, "batch", options.tolerances.seed)
        self._last: BatchPoint | None = None
        self._max_radius = min(options.region.max_radius or math.inf, space.step_limit)
        is_finite = space.flatten(starts).sum(1).isfinite()
        self.state.stage[~is_finite] = Stage.NOT_FINITE
        self.dimension = (
            space.dimension_at([x[is_finite][0] for x in starts]) if is_finite.any() else 0
        )

    def run(self, observe: Callable[[], None]) -> None:
        """Until no problem is running or a candidate, or the time is up."""
        state, size = self.state, self._objective.space.size
        self._choose_units()
        while True:
            running, waiting = state.at(Stage.RUNNING), state.at(Stage.CANDIDATE)
            if not len(running) + len(waiting):
                return
            if len(waiting) >= len(running):
                work, rows, entries = (
                    self._examine,
                    waiting,
                    entries_per_problem(self.dimension, size),
                )
            else:
                work, rows, entries = self._iterate, running, _VECTORS_IN_A_STEP * size
            for point in self._chunks(rows, entries):
                if time.perf_counter() >= self._options.deadline:
                    return
                try:
                    work(point)
                except NotImplementedError:  # Autograd has no second derivative for this cost.
                    state.stage[point.rows] = Stage.IN_DOUBT
            observe()

    def refresh(self, rows: Tensor) -> None:
        """Record the cost and gradient of problems that were left in the middle of their run."""
        for point in self._chunks(rows, _VECTORS_IN_A_STEP * self._objective.space.size):
            self._record(point)

    def _chunks(self, rows: Tensor, entries: int) -> Iterator[BatchPoint]:
        for some in rows.split(chunk_size(entries, self._options.chunk_size)) if len(rows) else ():
            values, last = [x[some] for x in self.state.values], self._last
            # Where one chunk holds all and no step was rejected, the last evaluation serves again.
            if not (
                last and torch.equal(last.rows, some) and all(map(torch.equal, last.values, values))
            ):
                self._last = last = None  # Frees its graph first.
                self._last = last = BatchPoint(self._objective, some, values, order=2)
            yield last

    def _choose_units(self) -> None:
        state = self.state
        for point in self._chunks(
            state.at(Stage.RUNNING), _VECTORS_IN_A_STEP * self._objective.space.size
        ):
            if point.loss.isfinite().any():
                check_attached(point.losses)
            is_finite = point.choose_units()
            state.loss[point.rows] = point.loss
            state.stage[point.rows[~is_finite]] = Stage.NOT_FINITE

    def _record(self, point: BatchPoint) -> None:
        state, rows = self.state, point.rows
        state.loss[rows], state.grad_norm[rows] = point.loss, point.grad_norm
        state.highest_loss[rows] = state.highest_loss[rows].maximum(point.loss)
        state.largest_grad_norm[rows] = state.largest_grad_norm[rows].maximum(point.grad_norm)

    def _iterate(self, point: BatchPoint) -> None:
        state, rows, max_iter = self.state, point.rows, self._options.max_iter
        self._record(point)
        first_image = point.rough_hessian(unit_rows(point.gradient), for_steps=True)
        eps_g = self._eps_g(point, first_image)
        stage = torch.full_like(rows, Stage.RUNNING)
        # What crawls near 0 may only need the primal-dual steps of an examination.
        may_crawl = any(point.space.interiors) & (state.examinations[rows] == 0)
        stage[is_slow := state.iterations[rows] >= _MOST_ITERATIONS] = Stage.IN_DOUBT
        stage[is_slow & may_crawl] = Stage.CANDIDATE
        stage[state.iterations[rows] >= max_iter] = Stage.OUT_OF_ITERATIONS
        stage[(point.grad_norm <= eps_g) & (state.curvature[rows] == 0)] = Stage.CANDIDATE
        stage[~norms(first_image).isfinite()] = Stage.IN_DOUBT
        state.stage[rows] = stage
        moves = stage == Stage.RUNNING
        # If most have finished, the others are cheaper to take up again on their own.
        if 2 * int(moves.sum()) > len(rows):
            self._step(point, moves, eps_g, first_image)

    def _eps_g(self, point: BatchPoint, first_image: Tensor) -> Tensor:
        if (given := self._options.tolerances.eps_g) is not None:
            return given / point.units
        weights = unit_rows(point.gradient).abs()
        return gradient_accuracy(point.epsilon, second_order=True) * gradient_scale(
            point.euclidean_grad_norm,
            norms(point.tangent.project(first_image)),
            dot(weights, point.position).clamp_min(1),
        )

    def _step(self, point: BatchPoint, moves: Tensor, eps_g: Tensor, first_image: Tensor) -> None:
        """The body of Algorithm 3, for the problems where `moves` is set."""
        state, rows, region = self.state, point.rows, self._options.region
        radius, has_lead = self._radius(point), moves & (state.curvature[rows] < 0)
        step = self._truncated_cg(point, moves & ~has_lead, radius, eps_g, first_image)
        if has_lead.any():
            step = _with_eigensteps(
                step, has_lead, point.gradient, state.lead[rows], state.curvature[rows], radius
            )
        trial = self._last = point.moved(step.vector, order=2)
        decrease, is_faint = _decrease(point, trial, step, moves)
        rho = (decrease / step.decrease).nan_to_num(-math.inf)
        accepted = moves & (rho > region.rho_prime)

        state.move(rows, accepted, point, trial)
        new_radius = next_radius(radius, rho, step.on_boundary, self._max_radius)
        state.radius[rows[moves]] = new_radius[moves]
        state.iterations[rows] += moves

        is_idle = is_faint & ~has_lead
        if is_idle.any():
            is_idle &= ~(trial.grad_norm < REAL_FALL * point.grad_norm)
        if region.subproblem == "tcg" and not self._options.max_inner:  # A sign of mixed units.
            is_idle |= moves & ~(step.is_solved | step.on_boundary)
        state.idle[rows] += is_idle
        is_lost = ~accepted & (is_faint | self._is_rounding(point, step, decrease))
        self._stall(rows, moves & (is_lost | (state.idle[rows] >= _PATIENCE)), has_lead)

    def _radius(self, point: BatchPoint) -> Tensor:
        radius = self.state.radius[point.rows]
        if radius.isnan().any():
            first = self._options.region.radius or norms(point.position).clamp_min(1) / 2
            radius = radius.where(~radius.isnan(), first)
        return radius.clamp_max(self._max_radius)

    def _truncated_cg(
        self, point: BatchPoint, mask: Tensor, radius: Tensor, eps_g: Tensor, first_image: Tensor
    ) -> Steps:
        options, largest = self._options, self.state.largest_grad_norm[point.rows]
        enough = small_enough(eps_g, point.euclidean_grad_norm, point.epsilon)
        is_cauchy = options.region.subproblem == "cauchy"
        solve = partial(
            truncated_cg,
            hessian := partial(point.rough_hessian, for_steps=True),
            tolerance=inner_tolerance(point.grad_norm, largest, enough, point.epsilon),
            max_products=1 if is_cauchy else options.max_inner or 2 * self.dimension,
        )
        project, gradient = point.tangent.project, point.gradient.where(mask[:, None], 0)
        step = solve(project, gradient, radius, first_image=first_image)
        if point.room is None:
            return step
        return within_bounds(
            step,
            point.room,
            gradient,
            lambda u: project(hessian(u)),
            lambda held, *rest: solve(lambda u: project(u).masked_fill(held, 0), *rest),
            radius,
        )

    def _is_rounding(self, point: BatchPoint, step: Steps, decrease: Tensor) -> Tensor:
        """Whether a step is too small for its rejection to say anything about the model."""
        descent = self.state.highest_loss[point.rows] - point.loss
        cancels = step.decrease.maximum(decrease.abs()) <= _CANCELLATION * point.epsilon * descent
        return cancels | (step.decrease <= point.epsilon * point.noise)

    def _stall(self, rows: Tensor, mask: Tensor, has_lead: Tensor) -> None:
        # Only the default eps_g can still be met, by a point that has not been examined.
        may_pass = ~has_lead[mask] & (self._options.tolerances.eps_g is None)
        self.state.stage[rows[mask]] = torch.where(may_pass, Stage.CANDIDATE, Stage.IN_DOUBT)

    def _examine(self, point: BatchPoint) -> None:
        state, rows = self.state, point.rows
        self._record(point)
        drop = state.highest_loss[rows] - point.loss
        tolerances = self._options.tolerances
        found = decide(BatchEvidence(point, self.dimension, drop, tolerances, self._generator))
        state.examinations[rows] += 1
        chord = point.space.flatten(found.target.values) - point.space.flatten(point.values)
        jumps = (
            found.jumps
            & (norms(chord) <= self._max_radius)
            & (state.iterations[rows] < self._options.max_iter)
            & (state.examinations[rows] < _MOST_EXAMINATIONS)
        )

        state.lambda_min[rows] = found.lambda_min
        state.lead[rows] = found.direction
        state.curvature[rows] = found.curvature.where(found.follows, 0)
        state.move(rows, jumps, point, found.target)
        state.iterations[rows] += jumps
        state.idle[rows] = 0
        stage = torch.full_like(rows, Stage.IN_DOUBT)
        stage[jumps] = Stage.CANDIDATE
        stage[found.follows] = Stage.RUNNING
        stage[found.stops] = Stage.CONFIRMED
        state.stage[rows] = stage


def chunk_size(entries_per_problem: int, given: int | None) -> int:
    return given or max(1, _CHUNK_ENTRIES // max(entries_per_problem, 1))


def _decrease(
    point: BatchPoint, trial: BatchPoint, step: Steps, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """The fall of each cost, and where it is below the noise. There the slopes measure it."""
    decrease = point.loss - trial.loss
    is_faint = mask & (step.decrease <= point.noise) & (decrease.abs() <= point.noise)
    if is_faint.any():
        by_slopes = -dot(point.gradient + trial.gradient, step.vector) / 2
        decrease = by_slopes.where(is_faint, decrease)
    return decrease, is_faint


def _with_eigensteps(
    step: Steps, mask: Tensor, gradient: Tensor, lead: Tensor, curvature: Tensor, radius: Tensor
) -> Steps:
    """To the boundary along negative curvature, with the sign that does not climb."""
    slope = dot(gradient, lead)
    vector = torch.where(slope > 0, -radius, radius)[:, None] * lead
    decrease = radius * (slope.abs() - radius * curvature / 2)
    return Steps(
        vector.where(mask[:, None], step.vector),
        decrease.where(mask, step.decrease),
        step.on_boundary | mask,
        step.is_solved,
    )
