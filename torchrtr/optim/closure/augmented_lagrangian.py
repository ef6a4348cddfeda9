"""Equalities and inequalities on top of the manifolds."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._support.modes import outside_the_compiler
from ..._support.options import check_callable, check_integer, check_number
from ...linalg.norms import norm
from ...manifolds.base import flatten
from ...objective import Closure, Derivatives, Objective, Point
from ...objective.closure import as_loss, check_closure
from ...objective.jacobian import Jacobian
from ...solvers.multipliers import PENALTY_GROWTH, Multipliers
from ...solvers.result import Record, Result
from ...solvers.stopping.decisions import Verdict
from .base import ClosureOptimizer

# Each round either gains a digit or multiplies a penalty by ten, so more would overflow.
_MOST_ROUNDS = 60
# Rounds without progress after which infeasibility is tested, and after which the run ends.
_FEW_IDLE, _MOST_IDLE = 3, 18
# The squared violation has fallen if it is below this share.
_LOWER = 0.8
# A penalty of this many times its size at the start means that the cost has outrun it.
_RUNAWAY = 1e4


@dataclass(frozen=True, kw_only=True)
class ConstrainedResult(Result):
    """A `Result` with multipliers, for the Lagrangian L = f + λ·h + μ·g.

    `loss` is f, and `grad_norm` is that of L. `lambda_min` and `history` describe the penalized
    costs. The counts add up all rounds.

    Attributes:
        violation: the largest |h| or positive g.
        equality_multipliers, inequality_multipliers: λ and μ ≥ 0, shaped like h and g; empty
            without such constraints.
    """

    violation: float
    equality_multipliers: Tensor = field(compare=False, repr=False)
    inequality_multipliers: Tensor = field(compare=False, repr=False)


class AugmentedLagrangian:
    """Minimize subject to `equality()` = 0 and `inequality()` ≤ 0, on the parameters' manifolds.

    Each round runs the optimizer on a penalized cost from where the last one ended, and updates
    the multipliers (Liu and Boumal, 2020).

    Args:
        optimizer: a closure optimizer, such as `RTR` or `RiemannianLBFGS`.
        equality, inequality: closures that return tensors of any shape.
        tol: the largest error in a constraint. Default: 1e-9 of the size of its terms, or a few
            roundings if that is more.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> result = AugmentedLagrangian(RTR([x]), inequality=lambda: -x).minimize(lambda: x[0] - x[1])
    >>> round(result.loss, 6), round(result.inequality_multipliers[0].item(), 6)
    (-1.0, 1.0)
    """

    def __init__(
        self,
        optimizer: ClosureOptimizer,
        equality: Closure | None = None,
        inequality: Closure | None = None,
        tol: float | None = None,
    ) -> None:
        if not isinstance(optimizer, ClosureOptimizer):
            raise TypeError(
                "AugmentedLagrangian needs a closure optimizer, such as RTR or RiemannianLBFGS, "
                f"not {type(optimizer).__name__}."
            )
        if optimizer._derivatives.gradient or callable(optimizer._derivatives.hessian):
            raise ValueError(
                "The optimizer's own `gradient` or `hessian` would leave out the penalty. Make one "
                "without them, so that autograd gives the derivatives."
            )
        check_callable("equality", equality)
        check_callable("inequality", inequality)
        check_number("tol", tol, optional=True)
        self.optimizer, self.tol = optimizer, tol
        self.equality, self.inequality = equality, inequality
        self._last_multipliers: Tensor | None = None

    @outside_the_compiler
    def minimize(
        self,
        closure: Closure,
        *,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callable[[Record], Any] | None = None,
        progress: bool = False,
    ) -> ConstrainedResult:
        """Iterate until the KKT conditions hold. Another call starts from the last multipliers.

        The arguments are those of the optimizer's `minimize`, with limits for all rounds together.
        The default of `max_iter` is ten times the optimizer's.
        """
        check_closure(closure, "minimize")
        check_integer("max_iter", max_iter, 0, optional=True)
        check_number("max_time", max_time, ends="[]", optional=True)
        check_callable("callback", callback)
        rounds = _Rounds(self, closure, self._last_multipliers)
        budget = 10 * self.optimizer._default_max_iter if max_iter is None else max_iter
        verdict = rounds.run(budget, max_time, callback, progress)
        self._last_multipliers = None if verdict.status == "stalled" else rounds.multipliers.values
        return rounds.result(verdict)


class _Rounds:
    def __init__(self, method: AugmentedLagrangian, closure: Closure, warm: Tensor | None) -> None:
        self._started, self._results = time.perf_counter(), list[Result]()
        self._method, self._optimizer, self._closure = method, method.optimizer, closure
        # Binding puts the parameters on their manifolds.
        self._device = self._optimizer._bind(closure).space.device
        with self._looking_at(closure) as point:
            self._like = [part.detach() for part in self._parts()]
            jacobian = Jacobian(point, self._constraints)
            c, slopes = jacobian.values, jacobian.row_norms(1.0)
            self._extents = torch.zeros_like(point.flat_values)
            if not c.isfinite().all():
                raise ValueError(
                    "A constraint is NaN or inf at the current point. Start where all are finite."
                )
            self._first_slope = point.euclidean_grad_norm
            scale = self._first_slope * point.size or abs(point.loss) or 1.0
            values = torch.zeros_like(c) if warm is None or warm.shape != c.shape else warm.to(c)
            equalities = flatten(self._like[0]).numel()
            self.multipliers = Multipliers(values, equalities, method.tol, point.epsilon)
            self.multipliers.start(c, slopes, scale, point.size)
        self._weights, self._scale = self.multipliers.penalties, scale

    def run(
        self,
        max_iter: int,
        max_time: float | None,
        callback: Callable[[Record], Any] | None,
        progress: bool,
    ) -> Verdict:
        least, idle = math.inf, 0
        for _ in range(_MOST_ROUNDS):
            left = max_iter - sum(each.iterations for each in self._results)
            seconds = None if max_time is None else max(max_time - self._elapsed(), 0)
            if (inner := self._solve(left, seconds, callback, progress)) is None:
                continue
            with self._looking_at(self._closure) as point:
                c = self._measure(point)
            is_met = self.multipliers.update(c)
            if is_met and inner.converged:
                return self._claim(inner)
            if inner.status in ("max_time", "stopped") or inner.iterations >= left:
                status = inner.status if inner.status in ("max_time", "stopped") else "max_iter"
                return Verdict(status, f"Ended by {_LIMITS[status]}. Call minimize again to go on.")
            if is_met and inner.status == "stalled":
                return Verdict("stalled", f"The constraints are met, but: {inner.message}")
            excess = self._excess(c)
            least, idle = min(least, excess), 0 if is_met or excess < _LOWER * least else idle + 1
            if idle and idle % _FEW_IDLE == 0 and self._is_least_violation(c, seconds):
                return Verdict("stalled", _INFEASIBLE)
            if idle >= _MOST_IDLE:
                break
        return Verdict("stalled", _UNMET)

    def result(self, verdict: Verdict) -> ConstrainedResult:
        values = self.multipliers.values
        with self._looking_at(self._closure) as point:
            loss, c = point.loss, self._constraints().detach()
        with self._looking_at(self._with_term(lambda c: values.to(c) @ c)) as point:
            grad_norm = point.grad_norm
        counts = "iterations", "cost_evaluations", "gradient_evaluations", "hessian_evaluations"
        last = replace(
            self._results[-1],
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

    def _solve(
        self, max_iter: int, max_time: float | None, callback: Any, progress: bool
    ) -> Result | None:
        """One round; None if the penalties were too weak to hold the point, which is put back."""
        optimizer, multipliers, has_run_away = self._optimizer, self.multipliers, False
        start = self._snapshot()

        def excess() -> float:
            with torch.no_grad():
                return self._excess(self._constraints().double())

        def watch(record: Record) -> bool:
            nonlocal has_run_away
            has_run_away = not excess() <= limit
            return bool(callback and callback(record) and not has_run_away) or has_run_away

        limit = _RUNAWAY * max(excess(), self._scale)
        optimizer._forget_the_cost()
        inner = optimizer.minimize(
            self._with_term(multipliers.term),
            max_iter=min(max_iter, optimizer._default_max_iter),
            max_time=max_time,
            callback=watch,
            progress=progress,
        )
        self._results.append(inner)
        if not (has_run_away and inner.status == "stopped"):
            return inner
        self._restore(start)
        multipliers.penalties = PENALTY_GROWTH**2 * multipliers.penalties
        return None

    def _claim(self, inner: Result) -> Verdict:
        """A stiff penalty can hide a slope from the test of the round, so that is tested apart."""
        with self._looking_at(self._closure) as point:
            grad_norm = self.multipliers.refine(point.gradient, Jacobian(point, self._constraints))
            values = self.multipliers.values
            size = max(
                point.euclidean_grad_norm, self._first_slope, norm(values * self.multipliers.slopes)
            )
            allowed = max(self._optimizer._options["eps_g"] or 0.0, point.epsilon ** (1 / 3) * size)
        if grad_norm > allowed > 0:
            return Verdict(
                "stalled",
                f"The constraints are met, but the Lagrangian's gradient is {grad_norm:.3g}. "
                "Their gradients may be dependent here. Use float64, or loosen tol.",
            )
        return Verdict(inner.status, f"The KKT conditions hold. {inner.message}", converged=True)

    def _excess(self, c: Tensor) -> float:
        """The squared violation, in the cost's units."""
        return (self._weights * self.multipliers.violations(c).square()).sum().item()

    def _is_least_violation(self, c: Tensor, max_time: float | None) -> bool:
        """Whether the violation is real, and a run without the cost does not lower it either."""
        multipliers, unit = self.multipliers, self._excess(c)
        if not (multipliers.violations(c) > PENALTY_GROWTH * multipliers.tolerances).any():
            return False

        def share() -> Tensor:
            violations = multipliers.violations(self._constraints())
            return (self._weights / unit).to(violations.dtype) @ violations.square()

        start = self._snapshot()
        try:
            self._optimizer._forget_the_cost()
            found = self._optimizer.minimize(
                share, max_time=max_time, callback=lambda r: (r.loss or 0) < _LOWER
            )
        finally:
            self._restore(start)
        return found.loss >= _LOWER and (found.converged or found.status == "stalled")

    def _snapshot(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self._optimizer._parameters]

    def _restore(self, snapshot: list[Tensor]) -> None:
        for parameter, values in zip(self._optimizer._parameters, snapshot, strict=True):
            parameter.detach().copy_(values)

    def _with_term(self, term: Callable[[Tensor], Tensor]) -> Closure:
        def closure() -> Tensor:
            with _BackwardWatch() as watch:
                loss = self._closure()
            extra = term(self._constraints())
            if not watch.was_called:
                return as_loss(loss).to(extra.device) + extra
            if extra.requires_grad:
                extra.backward()
            return extra

        return closure

    def _parts(self) -> list[Tensor]:
        parts = []
        for name in ("equality", "inequality"):
            function, some = getattr(self._method, name), self._optimizer._parameters[0]
            part = some.new_zeros(0).real if function is None else function()
            if isinstance(part, tuple | list) and part and all(isinstance(p, Tensor) for p in part):
                part = torch.cat([each.flatten().to(part[0].device) for each in part])
            is_number = isinstance(part, Tensor) and (
                part.is_floating_point() or (part.is_complex() and name == "equality")
            )
            if not is_number:
                found = getattr(part, "dtype", type(part).__name__)
                raise TypeError(
                    f"{name} must return a floating-point tensor, not {found}. "
                    "For a ≤ b or a = b, return a - b."
                )
            parts.append(part)
        return parts

    def _constraints(self) -> Tensor:
        return torch.cat([flatten(part).to(self._device) for part in self._parts()])

    def _measure(self, point: Point) -> Tensor:
        """The constraints. A variable that tends to 0, as under x ≥ 0, keeps its earlier size."""
        self._extents = self._extents.maximum(_extents(point))
        jacobian = Jacobian(point, self._constraints)
        self.multipliers.measure(jacobian.row_norms(1.0), jacobian.row_norms(self._extents))
        return jacobian.values

    @contextmanager
    def _looking_at(self, closure: Closure) -> Iterator[Point]:
        optimizer = self._optimizer
        objective = Objective(
            optimizer._parameters, closure, Derivatives(), ranks=optimizer._ranks, observing=True
        )
        objective.quiet = True
        with objective.replay.outside_closure():
            yield Point.current(objective, second_order=False)

    def _elapsed(self) -> float:
        return time.perf_counter() - self._started


_LIMITS = {"max_iter": "max_iter", "max_time": "max_time", "stopped": "the callback"}
_INFEASIBLE = (
    "The constraints appear to be infeasible: no small move lowers their violation. Check that "
    "they can hold together, on the manifold. If they are not convex, try another start."
)
_UNMET = (
    "The violation has stopped falling. The constraints may be infeasible, or too noisy for the "
    "tolerance: check them, loosen tol, or use float64."
)


class _BackwardWatch(TorchFunctionMode):
    """In torch's style the cost is what `backward` gets, so the penalty needs that call too."""

    was_called = False

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.was_called |= function is Tensor.backward or function is torch.autograd.backward
        return function(*args, **(kwargs or {}))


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
