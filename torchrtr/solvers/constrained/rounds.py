"""The rounds of the method of multipliers: solve a penalized cost, update, and judge."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.random import private_generator
from ...linalg.norms import norm, normalized
from ...manifolds.base import flatten
from ...objective import Closure, Point
from ...objective.jacobian import Jacobian
from ...objective.noise import rounding_noise
from ..result import ConstrainedResult, Record, Result
from ..stopping.corners import Corner
from ..stopping.decisions import Verdict
from ..stopping.messages import OPEN_CORNER
from ..stopping.thresholds import Tolerances, gradient_accuracy
from .curvature import CurvatureTest
from .multipliers import PENALTY_GROWTH, Multipliers
from .problem import ConstrainedProblem

# Each round either gains a digit or multiplies a penalty by ten, so more would overflow.
_MOST_ROUNDS = 60
# Rounds without progress after which infeasibility is tested, and after which the run ends.
_FEW_IDLE, _MOST_IDLE = 3, 18
# The squared violation has fallen if it is below this share.
_LOWER = 0.8
# A penalty of this many times its size at the start means that the cost has outrun it.
_RUNAWAY = 1e4

_KKT = "The KKT conditions hold."
_OPEN_CORNER = Verdict("first_order", f"{_KKT} {OPEN_CORNER}")
_LIMITS = {"max_iter": "max_iter", "max_time": "max_time", "stopped": "the callback"}
_INFEASIBLE = (
    "The constraints appear to be infeasible: no small move lowers their violation. Check that "
    "they can hold together, on the manifold. If they are not convex, try another start."
)
_UNMET = (
    "The violation has stopped falling. The constraints may be infeasible, or too noisy for the "
    "tolerance: check them, loosen tol, or use float64."
)


class InnerMethod(NamedTuple):
    """What solves a round.

    Attributes:
        minimize: an optimizer's, which has forgotten the last cost.
        max_iter: its default.
    """

    minimize: Callable[..., Result]
    max_iter: int
    tolerances: Tolerances


class RunOptions(NamedTuple):
    """The options of `minimize`, for all rounds together or for one."""

    max_iter: int
    max_time: float | None
    callback: Callable[[Record], Any] | None
    progress: bool


class _Candidate(NamedTuple):
    """A KKT point. `error` is what rounding and the constraints' tolerances leave in its cost."""

    point: list[Tensor]
    multipliers: Tensor
    result: Result
    loss: float
    error: float

    def is_above(self, other: "_Candidate") -> bool:
        return self.loss - self.error > other.loss + other.error


class Rounds:
    """One run. `warm` holds the multipliers of an earlier one."""

    _last: Result
    _negligible: float

    def __init__(
        self,
        problem: ConstrainedProblem,
        inner: InnerMethod,
        tol: float | None,
        warm: Tensor | None,
    ) -> None:
        self._started, self._results = time.perf_counter(), list[Result]()
        self._problem, self._inner = problem, inner
        with self._problem.looking_at(problem.cost) as point:
            self._like = [part.detach() for part in self._problem.parts()]
            jacobian = Jacobian(point, self._problem.constraints)
            c, slopes = jacobian.values, jacobian.row_norms(1.0)
            self._extents = torch.zeros_like(point.flat_values)
            if not c.isfinite().all():
                raise ValueError(
                    "A constraint is NaN or inf at the current point. Start where all are finite."
                )
            self._first_slope = point.released().euclidean_grad_norm
            scale = self._first_slope * point.size or abs(point.loss) or 1.0
            values = torch.zeros_like(c) if warm is None or warm.shape != c.shape else warm.to(c)
            equalities = flatten(self._like[0]).numel()
            self.multipliers = Multipliers(values, equalities, tol, point.epsilon)
            self.multipliers.start(c, slopes, scale, point.size)
        self._weights, self._scale = self.multipliers.first_penalties, scale

    def run(self, options: RunOptions) -> Verdict:
        """From one KKT point to a lower one, for as long as negative curvature leads on."""
        saddle = None
        while True:
            verdict = self._to_a_kkt_point(options)
            if saddle and (
                verdict.status == "stalled"
                or (verdict.converged and not saddle.is_above(self._candidate()))
            ):
                self._problem.restore(saddle.point)
                self.multipliers.values, self._last = saddle.multipliers, saddle.result
                return _OPEN_CORNER
            if verdict.status != "second_order":
                return verdict
            probe, is_decided = self._test_curvature()
            if probe is None:
                return verdict if is_decided else _OPEN_CORNER
            saddle = self._candidate()
            probe.point.space.mark_changed()
            probe.point.space.release(probe.point.values)
            self.multipliers.forget_the_errors()

    def _to_a_kkt_point(self, options: RunOptions) -> Verdict:
        least, idle = math.inf, 0
        for _ in range(_MOST_ROUNDS):
            left = self._what_is_left(options)
            if (inner := self._solve(left)) is None:
                continue
            with self._problem.looking_at(self._problem.cost) as point:
                c = self._measure(point)
            is_met = self.multipliers.update(c)
            if is_met and inner.status in ("first_order", "second_order"):
                return self._claim(inner)
            if inner.status in ("max_time", "stopped") or inner.iterations >= left.max_iter:
                status = inner.status if inner.status in ("max_time", "stopped") else "max_iter"
                return Verdict(status, f"Ended by {_LIMITS[status]}. Call minimize again to go on.")
            if is_met and inner.status == "stalled":
                return Verdict("stalled", f"The constraints are met, but: {inner.message}")
            excess = self._excess(c)
            least, idle = min(least, excess), 0 if is_met or excess < _LOWER * least else idle + 1
            if idle and idle % _FEW_IDLE == 0 and self._is_least_violation(c, left.max_time):
                return Verdict("stalled", _INFEASIBLE)
            if idle >= _MOST_IDLE:
                break
        return Verdict("stalled", _UNMET)

    def result(self, verdict: Verdict) -> ConstrainedResult:
        values = self.multipliers.values
        with self._problem.looking_at(self._problem.cost) as point:
            loss, c = point.loss, self._problem.constraints().detach()
        with self._problem.looking_at(self._lagrangian()) as point:
            grad_norm = point.grad_norm
        counts = "iterations", "cost_evaluations", "gradient_evaluations", "hessian_evaluations"
        last = replace(
            self._last,
            status=verdict.status,
            converged=verdict.converged,
            message=verdict.message,
            loss=loss,
            grad_norm=grad_norm,
            seconds=self._elapsed(),
            history=[record for each in self._results for record in each.history],
            **{name: sum(getattr(each, name) for each in self._results) for name in counts},  # type: ignore[arg-type]
        )
        if not verdict.converged:
            last = replace(last, failure_probability=None)
        pieces = values.split([flatten(each).numel() for each in self._like])
        equality, inequality = map(_shaped, pieces, self._like)
        return ConstrainedResult(
            **vars(last),
            violation=self.multipliers.violations(c).max().item() if len(c) else 0.0,
            equality_multipliers=equality,
            inequality_multipliers=inequality,
        )

    def _what_is_left(self, options: RunOptions) -> RunOptions:
        iterations = options.max_iter - sum(each.iterations for each in self._results)
        seconds = None if options.max_time is None else max(options.max_time - self._elapsed(), 0)
        return options._replace(max_iter=iterations, max_time=seconds)

    def _solve(self, options: RunOptions) -> Result | None:
        """One round; None if the penalties were too weak to hold the point, which is put back."""
        multipliers, has_run_away = self.multipliers, False
        start = self._problem.snapshot()

        def excess() -> float:
            with torch.no_grad():
                return self._excess(self._problem.constraints().double())

        def watch(record: Record) -> bool:
            nonlocal has_run_away
            has_run_away = not excess() <= limit
            return bool(options.callback and options.callback(record)) or has_run_away

        limit = _RUNAWAY * max(excess(), self._scale)
        inner = self._inner.minimize(
            self._problem.with_term(multipliers.term),
            max_iter=min(options.max_iter, self._inner.max_iter),
            max_time=options.max_time,
            callback=watch,
            progress=options.progress,
        )
        self._results.append(inner)
        self._last = inner
        if not (has_run_away and inner.status == "stopped"):
            return inner
        self._problem.restore(start)
        multipliers.penalties = PENALTY_GROWTH**2 * multipliers.penalties
        return None

    def _claim(self, inner: Result) -> Verdict:
        """A stiff penalty can hide a slope from the test of the round, so that is tested apart."""
        problem, multipliers = self._problem, self.multipliers
        with problem.looking_at(problem.cost) as point:
            if point.held is not None:  # In a Box, it is the Lagrangian that presses on the walls.
                with problem.looking_at(self._lagrangian()) as other:
                    point = point.on_face(other.held)
            grad_norm = multipliers.refine(point.gradient, Jacobian(point, problem.constraints))
            allowed = self._negligible = self._negligible_slope(point)
        if grad_norm > allowed > 0:
            return Verdict(
                "stalled",
                f"The constraints are met, but the Lagrangian's gradient is {grad_norm:.3g}. "
                "Their gradients may be dependent here. Use float64, or loosen tol.",
            )
        return Verdict(inner.status, f"{_KKT} {inner.message}", inner.converged)

    def _negligible_slope(self, point: Point) -> float:
        """A share of the cost's gradient; or, where that vanishes, what the point's error adds."""
        size = max(point.released().euclidean_grad_norm, self._first_slope)
        accuracy = gradient_accuracy(point.epsilon, second_order=False)
        direction = point.tangent.sample(private_generator(point.space.device, "slope"))
        step = accuracy * point.size * normalized(direction)
        nearby = point.neighbour(step) if direction.any() else None
        error = norm(nearby.on_face(point.held).gradient - point.gradient) if nearby else 0.0
        return max(self._inner.tolerances.eps_g or 0.0, point.epsilon ** (1 / 3) * size, error)

    def _lagrangian(self) -> Closure:
        values = self.multipliers.values
        return self._problem.with_term(lambda c: values.to(c) @ c)

    def _test_curvature(self) -> Corner:
        problem, tolerances = self._problem, self._inner.tolerances
        with problem.looking_at(self._lagrangian(), self._last.hessian) as point:
            return CurvatureTest(
                problem, point, self.multipliers, self._negligible, tolerances
            ).run()

    def _candidate(self) -> _Candidate:
        multipliers = self.multipliers
        with self._problem.looking_at(self._problem.cost) as point:
            error = (
                rounding_noise(point) + multipliers.values.abs().dot(multipliers.tolerances).item()
            )
        return _Candidate(
            self._problem.snapshot(), multipliers.values, self._last, point.loss, error
        )

    def _excess(self, c: Tensor) -> float:
        """The squared violation, in the cost's units."""
        return (self._weights * self.multipliers.violations(c).square()).sum().item()

    def _is_least_violation(self, c: Tensor, max_time: float | None) -> bool:
        """Whether the violation is real, and a run without the cost does not lower it either."""
        multipliers, unit = self.multipliers, self._excess(c)
        if not (multipliers.violations(c) > PENALTY_GROWTH * multipliers.tolerances).any():
            return False

        def share() -> Tensor:
            violations = multipliers.violations(self._problem.constraints())
            return (self._weights / unit).to(violations.dtype) @ violations.square()

        start = self._problem.snapshot()
        try:
            found = self._inner.minimize(
                share, max_time=max_time, callback=lambda r: (r.loss or 0) < _LOWER
            )
        finally:
            self._problem.restore(start)
        return found.loss >= _LOWER and (found.converged or found.status == "stalled")

    def _measure(self, point: Point) -> Tensor:
        """The constraints. A variable that tends to 0, as under x ≥ 0, keeps its earlier size."""
        self._extents = self._extents.maximum(_extents(point))
        jacobian = Jacobian(point, self._problem.constraints)
        scale = max(self._scale, point.released().euclidean_grad_norm * point.size)
        self.multipliers.measure(jacobian.row_norms(1.0), jacobian.row_norms(self._extents), scale)
        return jacobian.values

    def _elapsed(self) -> float:
        return time.perf_counter() - self._started


def _extents(point: Point) -> Tensor:
    """The size of each entry. Those that a manifold ties together share the largest."""
    sizes = []
    for geometry, x in zip(point.space.geometries, point.values, strict=True):
        axes = geometry.manifold.factor_axes(x)
        size = x.abs().amax(axes, keepdim=True).expand(x.shape) if axes else x.abs()
        sizes.append(torch.complex(size, size) if x.is_complex() else size)
    return point.space.flatten(sizes)


def _shaped(flat: Tensor, like: Tensor) -> Tensor:
    entries = torch.complex(flat[::2], flat[1::2]) if like.is_complex() else flat
    return entries.to(like).view(like.shape)
