"""Backtracking with Armijo's condition (paper, Algorithm 2), along any descent direction."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..objective import Point
from .iterate import Move

# Where the cost cannot confirm progress, a step that only swings across the valley is no use.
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

    def search(self, point: Point, direction: Tensor, initial: float, kind: str) -> Move | None:
        """The accepted step, or None once the steps are too short to change the point."""
        largest = direction.abs().max()  # Keeps the products below in range.
        scaled = direction / largest
        unit, norm, slope = torch.stack(
            [largest, scaled.norm(), point.gradient.dot(scaled)]
        ).tolist()
        length, slope = unit * norm, unit * slope
        if not slope < 0:
            return None
        t = min(initial, min(point.step_limit, self.max_step or torch.inf) / length)

        refuted = False
        for trials in itertools.count(1):
            step, promised = t * direction, -t * slope
            if point.is_negligible(step, t * length):
                break
            above_noise = True
            if trial := point.retract(step):
                decrease, above_noise = point.decrease_to(
                    trial, step, promised, point.loss_noise, refuted=refuted
                )
                share = self.c1 if above_noise else max(self.c1, _SHARE_AT_ROUNDING_LEVEL)
                if decrease >= share * promised and trial.is_finite:
                    details = {"step_size": t, "step_norm": t * length, "inner_iterations": trials}
                    return Move(trial, above_noise, {"kind": kind, "accepted": True, **details})
            t, refuted = t * self.tau, above_noise
        return None
