"""CG and L-BFGS: line searches along gradient-related directions (paper, Armijo lemma)."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ...linalg.norms import norm
from ...objective import Point
from ..iterate import STEP_TOO_SMALL, Iterate, Stall
from ..state import DirectionState
from .line_search import LineSearch, LineSearchSolver
from .solver import Move

# c₂, c₃ and c₄ of the paper's Armijo lemma. The last two are relative to the step sizes so far.
SMALLEST_COSINE, SHORTEST, LONGEST = 1e-6, 1e-12, 1e12
# The most that CG's probe is stretched: where the cost curves upwards along it, and where not.
_MOST_GROWTH, _BLIND_GROWTH = 1e6, 4.0
# A step and the gradient's change at a smaller cosine show no curvature that BFGS could use.
_LEAST_CURVATURE_COSINE = 1e-8


class RelatedDirections(LineSearchSolver):
    """A method proposes a step from its memory; this keeps the step gradient-related.

    What the memory learns from a step comes from one closure, so that it is consistent on
    mini-batches.
    """

    state: DirectionState
    _kind: str

    def __init__(self, state: DirectionState, line_search: LineSearch) -> None:
        self.state, self.line_search = state, line_search

    @abstractmethod
    def _propose(self, point: Point, memory: list[Tensor], step_size: float) -> Tensor:
        """The step to try first. `step_size` is the last good factor on the gradient."""

    @abstractmethod
    def _learn(
        self, memory: list[Tensor], step: Tensor, change: Tensor, before: Point
    ) -> tuple[list[Tensor], float]:
        """The new memory and step size, from a step and the gradient's change along it."""

    def step(self, iterate: Iterate) -> Move | Stall:
        point, state = iterate.point, self.state
        first = state.first_step_size or point.size / 4 / point.grad_norm
        step_size = state.step_size or first
        # From a steep or a flat start, measured curvature can lead far from the first step size.
        least = SHORTEST * (min(first, step_size) if state.memory else first)
        step_size = max(step_size, least)
        memory = [part.to(point.gradient) for part in state.memory]
        if memory and memory[0].shape != point.gradient.shape:  # Other parameters are trained now.
            memory = []

        move, direction = None, self._propose(point, memory, step_size)
        if _is_related(point, direction, least, LONGEST * max(first, step_size)):
            move = self.line_search.search(iterate, direction, 1.0, self._kind)
        if move is None:
            memory, direction = [], -max(step_size, first) * point.gradient
            move = self.line_search.search(iterate, direction, 1.0, "gradient")
        if move is None:
            return STEP_TOO_SMALL

        after, t = move.point, move.details.step_size
        assert after is not None
        assert t is not None
        # The pair tells the curvature of the face on which the step was taken.
        after, step = after.on_face(point.held), t * direction
        step = after.tangent.project(point.room.cut(step) if point.room else step)
        change = after.gradient - after.tangent.project(point.gradient)
        state.memory, state.step_size = self._learn(memory, step, change, point)
        # The guess came from the point's norm, which says nothing if the origin is far off.
        state.first_step_size = state.first_step_size or state.step_size
        return move


def _is_related(point: Point, direction: Tensor, least: float, most: float) -> bool:
    """Whether ⟨−g, η⟩ ≥ c₂ ‖g‖ ‖η‖, and `least` ≤ ‖η‖/‖g‖ ≤ `most`."""
    length, descent = norm(direction), -direction.dot(point.gradient / point.grad_norm).item()
    in_range = least * (1 - 1e-3) <= length / point.grad_norm <= most
    return in_range and math.isfinite(length) and descent >= SMALLEST_COSINE * length


class ConjugateGradients(RelatedDirections):
    """After Hestenes and Stiefel, with the memory of two vectors."""

    _kind = "conjugate"

    def _propose(self, point: Point, memory: list[Tensor], step_size: float) -> Tensor:
        direction = -point.gradient
        if memory:
            step, change = memory[0], memory[1] / point.grad_norm  # Keeps the products in range.
            # A negative β restarts; without that the method can cycle.
            beta = (point.gradient.dot(change) / step.dot(change)).clamp_min(0)
            direction = direction + beta * step
        return self._to_the_valley_floor(point, step_size * direction)

    def _to_the_valley_floor(self, point: Point, step: Tensor) -> Tensor:
        """Rescale a step to where the slope vanishes, by the secant rule.

        Conjugacy needs steps near the line's minimum, which backtracking alone does not find.
        """
        if not (here := point.gradient.dot(step).item()) < 0:
            return step
        shrink = min(1.0, self.longest_step(point) / norm(step))
        step, here = shrink * step, shrink * here
        probe = point.retract(step)
        if probe is None or not probe.is_finite:
            return step
        rise = probe.gradient.dot(step).item() - here
        return step * (min(-here / rise, _MOST_GROWTH) if rise > 0 else _BLIND_GROWTH)

    def _learn(
        self, memory: list[Tensor], step: Tensor, change: Tensor, before: Point
    ) -> tuple[list[Tensor], float]:
        length, curvature = norm(step), step.dot(change).item()
        if not curvature > 0:
            return [], 2 * length / before.grad_norm
        return [step, change], length / curvature * length


class LimitedMemoryBFGS(RelatedDirections):
    _kind = "quasi_newton"

    def __init__(self, state: DirectionState, line_search: LineSearch, history_size: int) -> None:
        super().__init__(state, line_search)
        self._history_size = history_size

    def _propose(self, point: Point, memory: list[Tensor], step_size: float) -> Tensor:
        """The two-loop recursion, for pairs that are scaled to ⟨step, change⟩ = 1.

        The pairs stay in their own tangent spaces. They define a positive definite operator all
        the same, so one projection at the end replaces transporting each at every iteration.
        """
        pairs = list(zip(memory[::2], memory[1::2], strict=True))
        direction, weights = -point.gradient, []
        for step, change in reversed(pairs):
            weights.append(step.dot(direction))
            direction.addcmul_(change, weights[-1], value=-1)
        direction.mul_(step_size)
        for (step, change), weight in zip(pairs, reversed(weights), strict=True):
            direction.addcmul_(step, weight - change.dot(direction))
        return point.tangent.project(direction)

    def _learn(
        self, memory: list[Tensor], step: Tensor, change: Tensor, before: Point
    ) -> tuple[list[Tensor], float]:
        unit = before.grad_norm  # Keeps the products in range.
        change = change / unit
        length, size, curvature = torch.stack(
            [step.norm(), change.norm(), step.dot(change)]
        ).tolist()
        if not curvature > _LEAST_CURVATURE_COSINE * length * size > 0:
            return [], 2 * length / unit
        scale = curvature**-0.5 * unit**-0.5
        memory = [*memory, scale * step, scale * unit * change]
        return memory[-2 * self._history_size :], curvature / size / size / unit
