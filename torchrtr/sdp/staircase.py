"""RTR on the Burer-Monteiro problem, at rising rank, until the gap is proved (paper, section 4)."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._kernels.memory import empty
from .._support.random import private_generator
from ..linalg import Operator
from ..linalg.lanczos import Lanczos
from ..manifolds import Oblique
from ..monitor import record_writer
from ..objective import Derivatives, Objective, Point
from ..objective.point import Improver
from ..parameter import ManifoldParameter
from ..solvers.iterate import Iterate
from ..solvers.loop import Run
from ..solvers.result import Record
from ..solvers.state import TrustRegionState
from ..solvers.steps.trust_region import TrustRegion, TrustRegionOptions
from ..solvers.stopping.decisions import Continue, Decision, Stop, Verdict
from .certificate import Bound, Certifier, Slack
from .cost import EPSILON, Cost
from .progress import Progress
from .sweeps import CoordinateSweeps, SimultaneousSweeps

# These problems have long curved valleys, where a precise solution of the model is wasted.
_FIRST_MAX_INNER, _LAST_MAX_INNER = 100, 10_000

# Sweeps that have not finished by now have met such a valley.
_MOST_LEADING = 5000
# On random graphs, sweeps take many times RTR's products once |Z|⁻¹C has an eigenvalue above this.
_STIFF = 10
# So many Lanczos steps find an eigenvalue that stands so far apart.
_STIFFNESS_STEPS = 6

# Above this size Lanczos cannot keep its vectors, and a direction costs more than many sweeps.
_LARGE = 50_000
# On random graphs, λmin(S) at the best point of rank k falls like k to this power.
_DECAY_WITH_RANK = 1.25
# The next rank aims at this share of the shift, within a factor that bounds the memory.
_MARGIN, _MOST_GROWTH = 0.8, 5
# So many Lanczos steps give λmin(S) of a large problem to about a tenth.
_SIZING_STEPS = 160

_LEAVE_THIS_RANK = Stop(Verdict("stopped", "This rank has no more to give."))


@dataclass(frozen=True)
class Settings:
    """The options of `solve`. `deadline` is a `time.perf_counter` value."""

    tol: float
    rank: int | None
    seed: int
    deadline: float
    progress: Progress | None
    writer: Any


class Staircase:
    """One solve. It is the trust-region solver's stopping rule at each rank.

    Attributes:
        slack: the last point that was looked at, and its dual matrix.
        bound: set once the gap is proved.
    """

    slack: Slack
    has_default_eps_g = False

    def __init__(self, cost: Cost, device: torch.device, settings: Settings) -> None:
        self._cost, self._device, self._settings = cost, device, settings
        self._multiply = cost.operator(device)
        self._write = record_writer(settings.writer) if settings.writer else None
        self.certifier = Certifier(cost, device, settings.seed)
        self.bound: Bound | None = None
        self.iterations = self.products = 0
        self._next_proof = self._next_search = math.inf
        self._directions: list[Tensor] = []
        self._next_rank = 0

    def climb(self, start: Tensor | None) -> None:
        """Go on until the gap is proved, the time is up, or no higher rank can help."""
        y: Tensor | None = self._first_point() if start is None else start
        while y is not None:
            self._descend(y)
            y = None if self.bound or self.out_of_time() else self._widen()

    def out_of_time(self) -> bool:
        return time.perf_counter() >= self._settings.deadline

    def _first_point(self) -> Tensor:
        """A random point. The rank that a graph needs grows slowly with its size and the accuracy.

        A few columns too many cost little, while too few make the landscape rough.
        """
        size, settings = self._cost.size, self._settings
        low_rank = min(math.sqrt(2 * size), 1.6 * math.log2(size), -4 * math.log10(settings.tol))
        # The kernels work on eight columns at a time, so the last few are free.
        rank = settings.rank or max(
            2, math.ceil(low_rank) if low_rank < 8 else 8 * math.ceil(low_rank / 8)
        )
        generator = private_generator(self._device, "start", settings.seed)
        return Oblique().random(
            size, rank, dtype=torch.float64, device=self._device, generator=generator
        )

    def _descend(self, start: Tensor) -> None:
        """At one rank: sweeps while they are quick, and trust regions to finish."""
        self._next_proof = self._next_search = math.inf
        self._directions = []
        if (matrix := self._cost.compiled(self._device)) is None:
            sweeps = SimultaneousSweeps(self._cost, self._multiply, self._device, self.out_of_time)
            self._run_trust_regions(start, sweeps)
        elif not self._sweep(start, leading := CoordinateSweeps(matrix, self.out_of_time)):
            self._run_trust_regions(self.slack.y, leading)

    def _sweep(self, y: Tensor, sweeps: CoordinateSweeps) -> bool:
        """Returns whether this rank is done with."""
        is_done, y = False, empty(*y.shape).copy_(y)
        while not is_done and sweeps.count < _MOST_LEADING and sweeps.gain > self._cost.rounding:
            self.slack = slack = Slack(self._multiply, y := sweeps.run(y), self._cost.constant)
            self.iterations += 1
            if self._write:
                self._write(
                    Record(iteration=self.iterations, loss=slack.value, grad_norm=slack.grad_norm)
                )
            is_done = self.out_of_time() or self._is_done(slack.grad_norm, y, self.iterations)
            if not is_done and self._is_stiff(slack):
                break
        self.products += sweeps.count
        return is_done

    def _is_stiff(self, slack: Slack) -> bool:
        """Whether C has an eigenvalue far above S's diagonal, as dense positive weights give it.

        Sweeps in a fixed order then crawl, while conjugate gradients spend about one product on
        each such eigenvalue.
        """
        diagonal = abs(slack.multipliers).clip(min=EPSILON * self._cost.row_sums)
        if (self._cost.row_sums <= _STIFF * diagonal).all():  # Gershgorin's theorem rules it out.
            return False
        scaling = torch.from_numpy(diagonal**-0.5)
        generator = private_generator(self._device, "stiffness", self._settings.seed)
        start = torch.empty_like(scaling).normal_(generator=generator)
        lanczos = Lanczos(lambda v: scaling * self._multiply(scaling * v), lambda v: v, start)
        lanczos.extend(_STIFFNESS_STEPS)
        return lanczos.highest() > _STIFF

    def _run_trust_regions(self, start: Tensor, sweeps: Improver) -> None:
        settings, constant = self._settings, self._cost.constant
        y = ManifoldParameter(start, Oblique())

        def derivative(u: Tensor) -> Tensor:
            return self._multiply(u).mul_(2)

        objective = Objective(
            [y],
            lambda: torch.vdot(y.data.view(-1), derivative(y.data).view(-1)) / 2 + constant,
            Derivatives(derivative, lambda _, u: derivative(u)),
        )
        objective.deadline = settings.deadline
        self._state = TrustRegionState(iteration=self.iterations)
        solver = TrustRegion(
            self._state,
            TrustRegionOptions(),
            budget=_GrowingBudget(),
            preconditioner=self._preconditioner(),
            improve=sweeps,
        )
        with objective.replay.outside_closure():
            run = Run(solver, self, Point.current(objective, second_order=True), self._write)
            result = run.finish(sys.maxsize)
        self.iterations += result.iterations + 1  # The change of rank, or the certificate.
        self.products += result.hessian_evaluations
        if not (self.bound or self._directions):
            self.slack = Slack(self._multiply, run.iterate.point.values[0], constant)
            if not self.out_of_time():
                self._examine(converged=True)

    def decide(self, iterate: Iterate) -> Decision:
        """Leave this rank once the gap is proved, or S shows negative curvature.

        This replaces eps_g and eps_h: the dual matrix S is cheaper to test than the Hessian.
        """
        point, iteration = iterate.point, self._state.iteration
        if iterate.stall or point.grad_norm == 0:
            return _LEAVE_THIS_RANK
        has_moved = iteration > self.iterations
        return (
            _LEAVE_THIS_RANK
            if has_moved and self._is_done(point.grad_norm, point.values[0], iteration)
            else Continue()
        )

    def _preconditioner(self) -> Callable[[Point], Operator] | None:
        """Diagonal scaling, where degrees differ enough to repay its cost."""
        sums = self._cost.row_sums
        if sums.std() < sums.mean() / 2:
            return None
        # Rows of next to no weight would otherwise take up the whole trust region.
        scaling = torch.from_numpy(1 / sums.clip(min=1e-6 * sums.max())).to(self._device)[:, None]
        return lambda point: (
            lambda u: point.tangent.project((scaling * u.view(len(sums), -1)).view(-1))
        )

    def _is_done(self, grad_norm: float, y: Tensor, iteration: int) -> bool:
        """Whether to leave this rank."""
        far_off = grad_norm > 0.02 * self._cost.row_sums.mean() * len(y) ** 0.5
        if far_off and not (self._settings.writer or self._settings.progress):
            return False
        if not hasattr(self, "slack") or self.slack.y is not y:
            self.slack = Slack(self._multiply, y, self._cost.constant)
        if progress := self._settings.progress:
            lowest, scale = self.slack.lowest_on_span, self._cost.gap_scale(self.slack.value)
            progress.show(self.slack, max(-lowest, 0) * len(y) / scale)
        if writer := self._settings.writer:
            writer.add_scalar("sdp/rank", y.shape[1], iteration)
            writer.add_scalar("sdp/lambda_min", self.slack.lowest_on_span, iteration)
        if far_off:
            return False
        converged = self.slack.row_residual < self.shift / 1000
        self._examine(converged)
        return bool(converged or self.bound or self._directions)

    @property
    def shift(self) -> float:
        """λmin(S) ≥ -shift proves the gap, with a little left over for rounding."""
        scale = self._cost.gap_scale(self.slack.value)
        return 0.95 * self._settings.tol * scale / self._cost.size

    def _examine(self, converged: bool) -> None:
        """Look for a reason to raise the rank, and failing that for a proof.

        Either is tried again only once the gradient has fallen by a good factor.
        """
        slack, shift, residual = self.slack, self.shift, self.slack.row_residual
        # A failed factorization wastes more than a failed Lanczos run does.
        later = residual / (1.5 if self._cost.size > _LARGE else 3)
        may_rise = self._settings.rank is None and not slack.has_spare_column
        if may_rise and residual < self._next_search:
            self._next_search = later
            self._directions = self._negative_curvature(40)
        if self._directions:
            return
        if slack.lowest_on_span > -shift and (converged or residual < self._next_proof):
            self._next_proof = later
            self.bound = self.certifier.prove(slack, shift, self.out_of_time)
            if not self.bound and may_rise and not converged:
                self._directions = self._negative_curvature(
                    _SIZING_STEPS if self._is_large else 640
                )
        if converged and not self.bound:
            self._directions = self._negative_curvature(20_000)

    def _negative_curvature(self, max_steps: int) -> list[Tensor]:
        """Vectors on which S is more negative than the remaining gradient can explain.

        Each comes from its own random start, so they mix the lowest eigenvectors differently.
        """
        slack, directions = self.slack, list[Tensor]()
        threshold = -max(
            0.9 * self.shift, 2 * slack.row_residual, self.certifier.least_shift(slack)
        )
        while len(directions) < (1 if self._is_large else max(2, slack.y.shape[1] // 3)):
            lanczos, value = self.certifier.lanczos(slack), 0.0
            while value >= threshold:
                settled = lanczos.exhausted or lanczos.excludes_below(threshold, 1e-5)
                if settled or len(lanczos) >= max_steps or self.out_of_time():
                    return directions
                lanczos.extend(max(40, min(len(lanczos), 500)))
                value, _, weights = lanczos.lowest()
            if self._is_large:
                lanczos.extend(max(_SIZING_STEPS - len(lanczos), 1))
                value, _, weights = lanczos.lowest()
                self._next_rank = self._rank_for(value, lanczos.share_below(threshold))
            directions.append(lanczos.combine(weights))
        return directions

    @property
    def _is_large(self) -> bool:
        return self._cost.size > _LARGE and self._settings.rank is None

    def _rank_for(self, lowest: float, share: float) -> int:
        """The rank that should raise λmin(S) above -shift, if this share of its spectrum is low.

        A solve at a higher rank takes about as long as one from scratch, so it pays to skip ranks.
        """
        size, rank = self.slack.y.shape
        predicted = rank * (-lowest / (_MARGIN * self.shift)) ** (1 / _DECAY_WITH_RANK)
        # No more new columns are of use than there are negative eigenvalues.
        wanted = min(predicted, rank + share * size, _MOST_GROWTH * rank)
        return 8 * math.ceil(max(wanted, rank + 2) / 8)

    def _with_random_columns(self, y: Tensor) -> Tensor:
        """The sweeps turn them into directions of negative curvature, all at once."""
        size, rank = y.shape
        wider = y.new_empty(size, self._next_rank)
        generator = private_generator(self._device, "columns", self._settings.seed, rank)
        wider[:, :rank] = y
        wider[:, rank:].normal_(std=wider.shape[1] ** -0.5, generator=generator)
        return wider.div_(torch.linalg.vector_norm(wider, dim=1, keepdim=True))

    def _widen(self) -> Tensor | None:
        """A lower point with the directions as new columns, or None if there is none."""
        slack = self.slack
        y = slack.principal_columns()
        limit = self._settings.rank or len(y)
        directions = self._directions[: max(limit - y.shape[1], 0)]
        if not directions:
            return None
        columns = torch.stack([direction / direction.norm() for direction in directions], dim=1)
        padding = y.new_zeros(
            len(y), limit - y.shape[1] - len(directions) if self._settings.rank else 0
        )
        length = math.sqrt(len(y) / (y.shape[1] + len(directions)))
        for _ in range(25):
            wider = Oblique().project(torch.cat([y, length * columns, padding], dim=1))
            if (
                Slack(self._multiply, wider, self._cost.constant).value
                < slack.value - self._cost.rounding
            ):
                return self._with_random_columns(wider) if self._is_large else wider
            length /= 2
        return None


class _GrowingBudget:
    """Allows longer inner iterations for as long as the model proves exact."""

    def __init__(self) -> None:
        self._limit = _FIRST_MAX_INNER

    def limit(self, dimension: int) -> int:
        return self._limit

    def learn(self, products: int, rho: float) -> None:
        if products >= self._limit and 0.98 < rho < 1.02:
            self._limit = min(self._limit * 3 // 2, _LAST_MAX_INNER)
