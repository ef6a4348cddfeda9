"""Who hears of an optimizer's iterations, and the λmin that is estimated only for them."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from torch import Tensor

from ..linalg import NonFiniteProductError
from ..linalg.smallest_eigenvalue import smallest_eigenvalue
from ..objective import Closure, Derivatives, Objective, Point
from ..objective.closure import gradients_kept
from ..objective.data_parallel import DataParallel
from ..objective.hessian import Hessian
from ..objective.objective import FINITE_DIFFERENCE
from ..solvers.newton_model import CheckedModel
from ..solvers.result import Record

# Enough for a curve; the test before a "second_order" claim has a budget of its own.
_TOLERANCE, _MAX_PRODUCTS = 1e-4, 300


class Listener(Protocol):
    closure: Closure | None

    def wants(self, iteration: int, *, final: bool) -> bool: ...

    def wants_lambda_min(self, iteration: int, *, final: bool) -> bool: ...

    def receive(self, record: Record, *, final: bool) -> None: ...


class Listeners:
    """An optimizer's listeners. Nothing that is done for them changes the iterates."""

    def __init__(self) -> None:
        self.members: list[Listener] = []
        self._products_hold: bool | None = None

    def wants(self, iteration: int) -> bool:
        return any(listener.wants(iteration, final=False) for listener in self.members)

    def publish_point(self, record: Record, point: Point, *, final: bool = False) -> None:
        """Publish the record of a point whose cost and gradient are at hand."""
        objective = point.objective
        if not self.members and objective.ranks.group is None:
            return
        # The estimate is collective, so every rank must join in if one asks.
        if record.lambda_min is None and objective.ranks.any(self._wants_lambda_min(record, final)):
            with _unnoticed(objective, point):
                if not point.second_order:
                    point = Point(objective, point.values, second_order=True)
                record = dataclasses.replace(record, lambda_min=self._estimate(point))
        self._send(record, final)

    def publish(
        self, record: Record, parameters: Sequence[Tensor], closure: Closure | None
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
                    record = dataclasses.replace(
                        record,
                        loss=point.loss if record.loss is None else record.loss,
                        lambda_min=self._estimate(point) if curious else None,
                    )
        self._send(record, final=False)

    def _wants_lambda_min(self, record: Record, final: bool) -> bool:
        return any(each.wants_lambda_min(record.iteration, final=final) for each in self.members)

    def _send(self, record: Record, final: bool) -> None:
        for listener in self.members:
            listener.receive(record, final=final)

    def _estimate(self, point: Point) -> float | None:
        hessian = Hessian(point)
        if not point.tangent.dimension:
            return None
        try:
            if self._products_hold is None:
                source = point.objective.hessian_source
                CheckedModel(hessian, max_products=0)
                self._products_hold = point.objective.hessian_source == source
            if not self._products_hold:
                point.objective.hessian_source = FINITE_DIFFERENCE
            return smallest_eigenvalue(
                hessian.operator(), tolerance=_TOLERANCE, max_products=_MAX_PRODUCTS
            ).value
        except NonFiniteProductError:
            return None  # A gap in a curve is no reason to end the training.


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
