"""The three sources of Euclidean Hessian products: autograd, the user, and finite differences."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.lazy import cached_property
from ..linalg.norms import norm
from .backward import run_backward
from .point import Point
from .space import Values

# The factor between the lengths that finite differences try. The counts span the units that
# float64 can hold beside a far origin; the search ends as soon as it has an answer.
_LENGTH_FACTOR, _MOST_SHORTER, _MOST_LONGER = 8.0, 32, 12
# Two central differences of a smooth cost agree to this many times ε^(2/3), at best.
_AGREEMENT = 30
# The most numbers that one batched pass computes: 64 MB in float64, were they all alive at once.
_BATCHED_ENTRIES = 2**23


class ProductSource(Protocol):
    """∇²f[u] at one point, averaged over the ranks."""

    @property
    def accuracy(self) -> float:
        """The relative error to expect in a precise product."""

    def __call__(self, vectors: Values, *, precise: bool) -> Values:
        """The product with a tangent vector. One that only steers a step need not be `precise`."""


class AutogradProducts:
    """Differentiates the gradient's graph."""

    def __init__(self, point: Point) -> None:
        self._point, self.accuracy = point, point.epsilon
        self.error: RuntimeError | None = None

    def __call__(self, vectors: Values, *, precise: bool) -> Values:
        point = self._point
        point.space.load(point.values)
        try:
            with point.backward_pass():
                product = self._differentiate(vectors)
        except RuntimeError as error:
            self.error = error
            product = [torch.full_like(x, math.nan) for x in vectors]  # Tells the other ranks.
        return point.objective.ranks.mean(point.space, product, [])[0]

    def of_stacks(self, stacks: Values) -> Values | None:
        """Many products in a few batched passes; None where they must be taken one by one."""
        point, space, (places, gradients) = self._point, self._point.space, self._curved
        if point.backward_pass.stream:
            return None
        if not places:
            return list(map(torch.zeros_like, stacks))
        if point.objective.ranks.group is not None or not point.objective.can_batch:
            return None
        if (count := _BATCHED_ENTRIES // _entries_in_graph(gradients)) < 2:
            return None
        space.load(point.values)
        stored = space.stacks_as_stored(stacks)
        try:
            with point.backward_pass():
                passes = [
                    torch.autograd.grad(
                        gradients,
                        space.parameters,
                        directions,
                        retain_graph=True,
                        allow_unused=True,
                        is_grads_batched=True,
                    )
                    for directions in zip(*(stored[k].split(count) for k in places), strict=True)
                ]
        except Exception:  # Some operation cannot be batched. A true error will show again.
            point.objective.can_batch = False
            return None
        parts = zip(stored, zip(*passes, strict=True), strict=True)
        return space.stacks_as_points(
            [torch.zeros_like(u) if each[0] is None else torch.cat(each) for u, each in parts]
        )

    @cached_property
    def _curved(self) -> tuple[list[int], list[Tensor]]:
        """The gradients that have a graph, and their places. That of a linear cost has none."""
        numbered = enumerate(self._point.own_gradients)
        curved = {place: g for place, g in numbered if g is not None and g.requires_grad}
        return list(curved), list(curved.values())

    def _differentiate(self, vectors: Values) -> Values:
        point = self._point
        if stream := point.backward_pass.stream:
            return point.densify(stream(point.space.as_stored(vectors)))
        places, gradients = self._curved
        if not places:
            return [torch.zeros_like(vector) for vector in vectors]
        stored = point.space.as_stored(vectors)
        directions = [stored[place] for place in places]
        found = run_backward(
            gradients, directions, point.space.parameters, retain_graph=True, create_graph=False
        )
        return point.densify(found)


def _entries_in_graph(outputs: list[Tensor]) -> int:
    """How many numbers one backward pass from these outputs computes."""
    pending: list[Any] = [output.grad_fn for output in outputs]
    seen, entries = set(), 1
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            entries += sum(math.prod(each.shape) for each in node._input_metadata)
            pending += [following for following, _ in node.next_functions]
    return entries


class UserProducts:
    """Calls the function that was given as `hessian`."""

    def __init__(self, point: Point) -> None:
        self._point, self.accuracy = point, point.epsilon

    def __call__(self, vectors: Values, *, precise: bool) -> Values:
        point, objective = self._point, self._point.objective
        function = objective.derivatives.hessian
        assert callable(function)
        point.space.load(point.values)
        product = objective.call_user("hessian", function, point.values, vectors)
        return objective.ranks.mean(point.space, product, [])[0]


class Secant(NamedTuple):
    """The points at ±length, and the rates of change of the Euclidean gradient and of the point."""

    length: float
    ahead: Point
    behind: Point
    rate: Tensor

    @property
    def chord(self) -> Tensor:
        return (self.ahead.flat_values - self.behind.flat_values) / (2 * self.length)


class FiniteDifferences:
    """Differences of the gradient along the retraction.

    A precise one is central, so nearly linear and symmetric. The right length for it depends on
    the units along its direction, so lengths are tried until two neighbours agree.
    """

    def __init__(self, point: Point) -> None:
        self._point, self.accuracy = point, point.epsilon ** (2 / 3)

    def __call__(self, vectors: Values, *, precise: bool) -> Values:
        point = self._point
        u = point.tangent.coordinates(vectors)
        if (length := norm(u)) == 0:
            return [torch.zeros_like(x) for x in point.values]
        unit = u / length
        rate = self._central(unit) if precise or point.room else self._forward(unit)
        return point.space.split(
            torch.full_like(u, math.nan) if rate is None else length * rate, vectors
        )

    def secants(self, unit: Tensor) -> tuple[Iterator[Secant], Iterator[Secant]]:
        """At lengths that fall from the one which suits a well-scaled cost, and that rise."""
        point = self._point
        first = min(point.epsilon ** (1 / 3) * max(1.0, point.extent(unit)), point.step_limit)

        def falling() -> Iterator[Secant]:
            for t in (first / _LENGTH_FACTOR**k for k in range(_MOST_SHORTER)):
                if point.is_negligible(t * unit, t):
                    return
                if secant := self._secant(unit, t):
                    yield secant
                    if t < first and not secant.rate.any():
                        return

        longer = (first * _LENGTH_FACTOR**k for k in range(1, _MOST_LONGER))
        return falling(), filter(
            None, (self._secant(unit, t) for t in longer if t <= point.step_limit)
        )

    def _secant(self, unit: Tensor, t: float) -> Secant | None:
        """The differences between ±t · unit, unless the cost is not finite there."""
        point, step = self._point, t * unit
        forward, backward = step, -step
        if room := point.room:  # A wall would shorten the chord, so both ends move away from it.
            centre = torch.zeros_like(step).clamp(room.below + step.abs(), room.above - step.abs())
            forward, backward = centre + step, centre - step
            if (2 * step.abs() > room.above - room.below).any():
                return None
        if not ((ahead := point.neighbour(forward)) and (behind := point.neighbour(backward))):
            return None
        return Secant(t, ahead, behind, (ahead.flat_gradient - behind.flat_gradient) / (2 * t))

    def _forward(self, unit: Tensor) -> Tensor | None:
        point = self._point
        t = min(point.epsilon**0.5 * max(1.0, point.extent(unit)), point.step_limit)
        for _ in range(4):
            if ahead := point.neighbour(t * unit):
                return (ahead.flat_gradient - point.flat_gradient) / t
            t /= 16  # The cost's domain ends nearby.
        return None

    def _central(self, unit: Tensor) -> Tensor | None:
        best, least_error, first = None, math.inf, None
        for secants in self.secants(unit):
            previous = first
            for secant in secants:
                rate, size = secant.rate, norm(secant.rate)
                if first is None:
                    best = first = rate
                error = norm(rate - previous) / size if size and previous is not None else math.inf
                if error <= _AGREEMENT * self.accuracy:
                    return rate
                if error < min(least_error, 0.5):
                    best, least_error = rate, error
                elif least_error < 0.5:  # Past the best length.
                    break
                previous = rate
        return best
