"""An optimizer's listeners, such as a logger, and the λmin that is estimated only for them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

from .._support.random import private_generator
from ..linalg import NonFiniteProductError
from ..linalg.operator import SymmetricOperator
from ..linalg.smallest_eigenvalue import extreme_eigenvalues
from ..linalg.tracker import SpectrumTracker
from ..manifolds.base import flatten
from ..objective import Closure, Derivatives, Objective, Point
from ..objective.closure import gradients_kept
from ..objective.data_parallel import DataParallel
from ..objective.hessian import Hessian
from ..objective.hessian_check import check_unscaled
from ..objective.objective import FINITE_DIFFERENCE, Counts
from ..parameter import FLAT
from ..solvers.models.checked import checked_model
from ..solvers.models.choice import for_a_verdict
from ..solvers.result import Record, Result

# Enough for a curve; the test before a "second_order" claim has a budget of its own.
_TOLERANCE, _MAX_PRODUCTS = 1e-4, 300
# Up to this dimension the whole matrix costs little more than one step.
_ALWAYS_EXACT = 16
# A new point, with its gradient and retraction, takes about as long as so many products.
_POINT_WORK = 4

Details = dict[str, float]
"""What is measured for listeners alone: lambda_max, constraint_error and grad_norm/<name>."""


class Listener(Protocol):
    closure: Closure | None
    is_thrifty: bool

    def wants(self, iteration: int, *, final: bool) -> bool: ...

    def wants_lambda_min(self, iteration: int, *, final: bool) -> bool: ...

    def receive(self, record: Record, details: Details, *, final: bool) -> None: ...

    def conclude(self, result: Result, iteration: int) -> None: ...


class Listeners:
    """An optimizer's listeners. Nothing that is done for them changes the iterates."""

    def __init__(self) -> None:
        self.members: list[Listener] = []
        self._products_hold: bool | None = None
        self._tracker, self._tracked = SpectrumTracker(), object()
        self._last_seen: tuple[object, int] = None, 0

    def wants(self, iteration: int) -> bool:
        return any(listener.wants(iteration, final=False) for listener in self.members)

    def publish_point(
        self, groups: Sequence[Any], record: Record, point: Point, *, final: bool = False
    ) -> None:
        """Publish the record of a point whose cost and gradient are at hand."""
        objective, details = point.objective, Details()
        if not self.members and objective.ranks.group is None:
            return
        if any(listener.wants(record.iteration, final=final) for listener in self.members):
            details = _measure(groups, point)
        # The estimate is collective, so every rank must join in if one asks.
        if objective.ranks.any(self._wants_lambda_min(record, final)):
            earned = self._work_since_last(objective.counts)
            if objective.ranks.any(not all(each.is_thrifty for each in self.members)):
                earned = None
            with _unnoticed(objective, point):
                if not point.second_order:
                    point = Point(objective, point.values, second_order=True)
                record = self._with_eigenvalues(record, details, point, earned)
        self._send(record, details, final)

    def publish(
        self,
        record: Record,
        details: Details,
        parameters: Sequence[Tensor],
        closure: Closure | None,
    ) -> None:
        """Publish the record of a step that was given only gradients, and perhaps a closure."""
        closure = next((listener.closure for listener in self.members if listener.closure), closure)
        curious = self._wants_lambda_min(record, final=False)
        if closure and (curious or record.loss is None):
            objective = Objective(
                parameters, closure, Derivatives(), ranks=DataParallel(), observing=True
            )
            objective.quiet = True
            with objective.replay.outside_closure(), gradients_kept(parameters):
                point = Point(objective, objective.space.read(), second_order=curious)
                with _unnoticed(objective, point):
                    if record.loss is None:
                        record = dataclasses.replace(record, loss=point.loss)
                    if curious:
                        record = self._with_eigenvalues(record, details, point, None)
        self._send(record, details, final=False)

    def announce(self, result: Result, iteration: int) -> None:
        for listener in self.members:
            listener.conclude(result, iteration)

    def _wants_lambda_min(self, record: Record, final: bool) -> bool:
        return any(each.wants_lambda_min(record.iteration, final=final) for each in self.members)

    def _send(self, record: Record, details: Details, final: bool) -> None:
        for listener in self.members:
            listener.receive(record, details, final=final)

    def _work_since_last(self, counts: Counts) -> int | None:
        """The solver's work since the last estimate, counted in Hessian products."""
        work, (last_counts, last_work) = counts.hessian + _POINT_WORK * counts.cost, self._last_seen
        self._last_seen = counts, work
        return work - (last_work if last_counts is counts else 0)

    def _with_eigenvalues(
        self, record: Record, details: Details, point: Point, earned: int | None
    ) -> Record:
        """A λmin that the solver has found is kept."""
        if (ends := self._estimate(point, earned)) is None:
            return record
        details["lambda_max"] = ends[1]
        return (
            dataclasses.replace(record, lambda_min=ends[0]) if record.lambda_min is None else record
        )

    def _estimate(self, point: Point, earned: int | None) -> tuple[float, float] | None:
        hessian = Hessian(point)
        if not point.tangent.dimension:
            return None
        try:
            if self._products_hold is None:
                source = point.objective.hessian_source
                if earned is None:
                    checked_model(hessian, for_a_verdict(0))
                else:  # Without the scaling, which would take the whole budget.
                    check_unscaled(hessian, hessian.operator())
                self._products_hold = point.objective.hessian_source == source
            if not self._products_hold:
                point.objective.hessian_source = FINITE_DIFFERENCE
            if earned is not None and point.tangent.dimension > _ALWAYS_EXACT:
                return self._track(hessian, earned)
            return extreme_eigenvalues(
                hessian.operator(), tolerance=_TOLERANCE, max_products=_MAX_PRODUCTS
            )
        except NonFiniteProductError:
            return None  # A gap in a curve is no reason to end the training.

    def _track(self, hessian: Hessian, earned: int) -> tuple[float, float]:
        point, vector = hessian.point, hessian.point.gradient
        if (layout := (vector.shape, vector.dtype, vector.device)) != self._tracked:
            self._tracker, self._tracked = SpectrumTracker(), layout
        tangent = point.tangent
        operator = SymmetricOperator(
            hessian.rough,  # Lanczos projects its vectors itself.
            tangent.project,
            lambda: tangent.sample(private_generator(vector.device, "curve", self._last_seen[1])),
            tangent.dimension,
        )
        return self._tracker.follow(operator, earned)


def named_norms(
    groups: Sequence[Any], parameters: Sequence[Tensor], squares: Sequence[float]
) -> Details:
    """The gradient norms of those parameters that the optimizer was given with names."""
    names = {
        parameter: name
        for group in groups
        for parameter, name in zip(group["params"], group.get("param_names", ()), strict=False)
    }
    pairs = zip(parameters, squares, strict=True)
    return {f"grad_norm/{names[p]}": math.sqrt(square) for p, square in pairs if p in names}


def _measure(groups: Sequence[Any], point: Point) -> Details:
    space, details = point.space, Details()
    if "param_names" in groups[0] and space.parameters:
        pieces = [flatten(piece).double() for piece in space.split(point.gradient, point.values)]
        squares = torch.stack([piece.dot(piece).to(space.device) for piece in pieces]).tolist()
        details = named_norms(groups, space.parameters, squares)
    errors = [
        geometry.manifold.constraint_error(x).to(space.device)
        for geometry, x in zip(space.geometries, point.values, strict=True)
        if geometry is not FLAT
    ]
    if errors:
        details["constraint_error"] = torch.stack(errors).max().item()
    return details


@contextmanager
def _unnoticed(objective: Objective, point: Point) -> Iterator[None]:
    """Leave the objective's counts, settings and parameters as they were."""
    saved = dict(vars(objective))
    objective.counts = dataclasses.replace(objective.counts)
    objective.deadline, objective.quiet = float("inf"), True
    try:
        yield
    finally:
        vars(objective).update(saved)
        objective.space.load(point.values)
