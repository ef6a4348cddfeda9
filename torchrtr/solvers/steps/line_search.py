"""Backtracking with Armijo's condition (paper, Algorithms 1 and 2)."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.norms import norm
from ...objective import Point
from ..iterate import STEP_TOO_SMALL, Iterate, Stall
from ..result import StepDetails
from ..state import State
from .solver import Move, Solver

# Below the noise, Armijo's c₁ is raised to this, which rejects a step that overshoots to the same
# height on the other side.
_SHARE_AT_ROUNDING_LEVEL = 0.1


@dataclass(frozen=True)
class LineSearch:
    """Takes the first of t̄, τt̄, τ²t̄, ... that yields the share c₁ of the slope's promise.

    Attributes:
        max_step: ϱ, a limit on the step's length beside the retractions' own.
    """

    c1: float
    tau: float
    max_step: float | None

    def longest_step(self, point: Point) -> float:
        return min(point.step_limit, self.max_step or math.inf)

    def search(self, iterate: Iterate, direction: Tensor, initial: float, kind: str) -> Move | None:
        """The accepted step, or None once the steps are too short to change the point."""
        point, judge = iterate.point, iterate.judge
        largest = direction.abs().max()  # Keeps the products below in range.
        scaled = direction / largest
        unit, size, slope = torch.stack(
            [largest, scaled.norm(), point.gradient.dot(scaled)]
        ).tolist()
        if not slope < 0:
            return None
        length = unit * size
        t = min(initial, self.longest_step(point) / length)

        for trials in itertools.count(1):
            step, promise = t * direction, -t * unit * slope
            if judge.is_hopeless(promise) or point.is_negligible(step, t * length):
                break
            if point.room and point.room.is_left_by(step):  # Search along its projection.
                step = point.room.cut(step)
                promise = -point.gradient.double().dot(step.double()).item()
                if not promise > 0:
                    t *= self.tau
                    continue
            trial = point.retract(step)
            gain = judge.gain(trial, step, promise, enough=self.c1, linear=True)
            if gain.ratio >= max(self.c1, 0 if gain.above_noise else _SHARE_AT_ROUNDING_LEVEL):
                details = StepDetails(
                    kind=kind,
                    accepted=True,
                    step_norm=norm(step) if point.room else t * length,
                    step_size=t,
                    inner_iterations=trials,
                )
                return Move(trial, gain.above_noise, details)
            t *= self.tau
        return None


class LineSearchSolver(Solver):
    line_search: LineSearch

    def longest_step(self, point: Point) -> float:
        return self.line_search.longest_step(point)


class GradientDescent(LineSearchSolver):
    """Searches along the negative gradient, from the step size `lr`."""

    has_capped_step = True

    def __init__(self, state: State, line_search: LineSearch, lr: float) -> None:
        self.state, self.line_search, self._lr = state, line_search, lr

    def step(self, iterate: Iterate) -> Move | Stall:
        if self._lr == 0:  # A scheduler may get there.
            return Stall("lr is 0. Raise lr.", is_final=True)
        move = self.line_search.search(iterate, -iterate.point.gradient, self._lr, "gradient")
        return move or Stall(f"{STEP_TOO_SMALL.reason} If the cost is very small, raise lr.")
