"""A user's cost and constraints, as the closures and points that the rounds work with."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._support.random import private_generator
from ...manifolds.base import flatten
from ...objective import Closure, Derivatives, Objective, Point
from ...objective.backward import as_loss
from ...objective.data_parallel import DataParallel


@dataclass(frozen=True)
class ConstrainedProblem:
    """Minimize `cost()` subject to `equality()` = 0 and `inequality()` ≤ 0."""

    parameters: Sequence[Tensor]
    device: torch.device
    ranks: DataParallel
    cost: Closure
    equality: Closure | None
    inequality: Closure | None

    def with_a_graph(self) -> "ConstrainedProblem":
        """A search for a feasible point may give a constant as its cost, which has no graph."""
        objective = Objective(
            self.parameters, self.cost, Derivatives(), ranks=self.ranks, observing=True
        )
        space = objective.space
        with objective.replay.outside_closure():
            point = Point(objective, space.read(), second_order=False)
            if not space.parameters or point.has_a_graph:
                return self
            try:  # A cost that changes is detached by mistake, and is left to raise that error.
                noise = space.split(space.noise(private_generator(space.device)), point.values)
                parts = zip(space.geometries, point.values, noise, strict=True)
                shifted = [
                    g.manifold.retract(x, g.manifold.project_tangent(x, u)) for g, x, u in parts
                ]
                is_constant = Point(objective, shifted, second_order=False).loss == point.loss
            finally:
                space.release(point.values)
        anchor = space.parameters[0]
        return (
            replace(self, cost=lambda: self.cost().to(anchor.device) + 0 * anchor.real.sum())
            if is_constant
            else self
        )

    def snapshot(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.parameters]

    def restore(self, snapshot: list[Tensor]) -> None:
        for parameter, values in zip(self.parameters, snapshot, strict=True):
            parameter.detach().copy_(values)

    def with_term(self, term: Callable[[Tensor], Tensor]) -> Closure:
        def closure() -> Tensor:
            with _BackwardWatch() as watch:
                loss = self.cost()
            extra = term(self.constraints())
            if not watch.was_called:
                return as_loss(loss).to(extra.device) + extra
            if extra.requires_grad:
                extra.backward()
            return extra

        return closure

    def parts(self) -> list[Tensor]:
        parts = []
        for name in ("equality", "inequality"):
            function, some = getattr(self, name), self.parameters[0]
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

    def constraints(self) -> Tensor:
        """The equalities, and then the inequalities. One with an infinite bound always holds."""
        equality, inequality = (flatten(part).to(self.device) for part in self.parts())
        return torch.cat([equality, inequality.masked_fill(inequality == -math.inf, -1)])

    @contextmanager
    def looking_at(self, closure: Closure, hessian: str | None = None) -> Iterator[Point]:
        """With Hessian products from this source, if one is named."""
        derivatives = Derivatives(hessian=hessian) if hessian else Derivatives()
        objective = Objective(
            self.parameters, closure, derivatives, ranks=self.ranks, observing=True
        )
        objective.quiet = True
        with objective.replay.outside_closure():
            point = Point.current(objective, second_order=hessian is not None)
            try:
                yield point
            finally:
                objective.space.release(point.values)


class _BackwardWatch(TorchFunctionMode):
    """In torch's style the cost is what `backward` gets, so the penalty needs that call too."""

    was_called = False

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.was_called |= function is Tensor.backward or function is torch.autograd.backward
        return function(*args, **(kwargs or {}))
