"""An optimizer's listeners, such as a logger, and what is measured only for them."""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

from ..manifolds.base import flatten
from ..objective import Closure, Derivatives, Objective, Point
from ..objective.backward import gradients_kept
from ..objective.buffers import Buffers
from ..parameter import FLAT, geometry_of, is_constrained
from ..solvers.result import Record, Result
from .curve import Curve, Effort, Reading

Details = dict[str, float]
"""What is measured for listeners alone: constraint_error and grad_norm/<name>."""

_NO_CLOSURE = (
    "step() got no closure. Give the logger closure=, a function that returns the loss on a batch."
)
_DETACHED = "The closure's loss has no gradient. Compute it without .item() or torch.no_grad()."
_OFF_THE_MANIFOLD = "A parameter has left its manifold. Wrap the optimizer: riemannian(optimizer)."


class Listener(Protocol):
    closure: Closure | None
    probes: int

    def wants(self, iteration: int, *, final: bool) -> bool: ...

    def wants_loss(self, iteration: int) -> bool: ...

    def effort(self, iteration: int, *, final: bool) -> Effort: ...

    def receive(
        self, record: Record, details: Details, reading: Reading, *, final: bool
    ) -> None: ...

    def conclude(self, result: Result, iteration: int) -> None: ...


class Listeners:
    """An optimizer's listeners. Nothing that is done for them changes the iterates."""

    def __init__(self) -> None:
        self.members: list[Listener] = []
        self._curve = Curve()

    def wants(self, iteration: int) -> bool:
        return any(listener.wants(iteration, final=False) for listener in self.members)

    def publish_point(
        self, groups: Sequence[Any], record: Record, point: Point, *, final: bool = False
    ) -> None:
        """Publish the record of a point whose cost and gradient are at hand."""
        objective, details, reading = point.objective, Details(), Reading({})
        if not self.members and objective.ranks.group is None:
            return
        if any(listener.wants(record.iteration, final=final) for listener in self.members):
            details = _measure(groups, point)
        # The estimate is collective, so every rank must join in if one asks.
        effort, probes = objective.ranks.largest(*self._wish(record, final))
        if effort:
            began = time.perf_counter()
            self._curve.earn(objective.counts)
            with _unnoticed(objective, point), Buffers().copied():
                if not point.second_order:
                    point = Point(objective, point.values, second_order=True)
                reading = self._curve.read(point, Effort(effort), probes)
            reading = reading._replace(seconds=time.perf_counter() - began)
        self._send(record, details, reading, final)

    def publish(
        self,
        record: Record,
        details: Details,
        parameters: Sequence[Tensor],
        closure: Closure | None,
    ) -> None:
        """Publish the record of a step that was given only gradients, and perhaps a closure."""
        closure = next((listener.closure for listener in self.members if listener.closure), closure)
        (effort, probes), reading = self._wish(record, final=False), Reading({})
        if effort and (gap := _obstacle(parameters, closure)):
            effort, reading = Effort.NONE, Reading({}, gap)
        wants_loss = any(listener.wants_loss(record.iteration) for listener in self.members)
        if closure and (effort or (wants_loss and record.loss is None)):
            began = time.perf_counter()
            objective = Objective.for_monitoring(parameters, closure, Derivatives())
            with objective.replay.outside_closure(), gradients_kept(parameters):
                point = Point(objective, objective.space.read(), second_order=bool(effort))
                if record.loss is None:
                    record = dataclasses.replace(record, loss=point.loss)
                if effort and point.is_detached:
                    reading = Reading({}, _DETACHED)
                elif effort:
                    with _unnoticed(objective, point):
                        reading = self._curve.read(point, effort, probes)
            reading = reading._replace(seconds=time.perf_counter() - began)
        self._send(record, details, reading, final=False)

    def announce(self, result: Result, iteration: int) -> None:
        for listener in self.members:
            listener.conclude(result, iteration)

    def _wish(self, record: Record, final: bool) -> tuple[Effort, int]:
        """The greatest effort that a listener asks for, with its probes."""
        wishes = (
            (each.effort(record.iteration, final=final), each.probes) for each in self.members
        )
        return max(wishes, default=(Effort.NONE, 0))

    def _send(self, record: Record, details: Details, reading: Reading, final: bool) -> None:
        for listener in self.members:
            listener.receive(record, details, reading, final=final)


def _obstacle(parameters: Sequence[Tensor], closure: Closure | None) -> str | None:
    if closure is None:
        return _NO_CLOSURE
    constrained = (p for p in parameters if is_constrained(p) and p.requires_grad)
    return None if all(geometry_of(p).holds(p) for p in constrained) else _OFF_THE_MANIFOLD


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
