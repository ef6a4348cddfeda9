"""Line searches along directions that are better than the gradient's, and never much worse."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..objective import Derivatives, Point
from ..objective.data_parallel import DataParallel
from ..solvers.iterate import STEP_TOO_SMALL, Iterate, Move
from .armijo import LineSearchOptimizer
from .base import Group

# c₂, c₃ and c₄ of the paper's Armijo lemma. The last two are relative to the first step size.
SMALLEST_COSINE, SHORTEST, LONGEST = 1e-6, 1e-12, 1e12


class RelatedDirections(LineSearchOptimizer):
    """A method proposes a step from its memory; this keeps the step gradient-related.

    The memory holds flat tangent vectors. What it learns from a step comes from one closure, so
    that it is consistent on mini-batches.
    """

    _step_is_capped = False
    _kind: str

    def __init__(
        self,
        params: ParamsT,
        options: Group,
        gradient: Callable[..., Any] | None,
        process_group: Any,
        shard_weight: float,
    ) -> None:
        ranks = DataParallel(process_group, shard_weight)
        super().__init__(params, options, derivatives=Derivatives(gradient), ranks=ranks)

    def _propose(self, point: Point, memory: list[Tensor], step_size: float) -> Tensor:
        """The step to try first. `step_size` is the last good factor on the gradient."""
        raise NotImplementedError

    def _learn(
        self, memory: list[Tensor], step: Tensor, change: Tensor, before: Point, after: Point
    ) -> tuple[list[Tensor], float]:
        """The new memory and step size, from a step and the gradient's change along it."""
        raise NotImplementedError

    def _advance(self, iterate: Iterate) -> Move | None:
        point, progress = iterate.point, self._progress
        first = progress.setdefault("first_step_size", point.size / 4 / point.grad_norm)
        step_size = min(max(progress.get("step_size", first), SHORTEST * first), LONGEST * first)
        memory = [part.to(point.gradient) for part in progress.get("memory", [])]
        if memory and memory[0].shape != point.gradient.shape:  # Other parameters are trained now.
            memory = []

        move, direction = None, self._propose(point, memory, step_size)
        if _is_related(point, direction, first):
            move = self._line_search.search(point, direction, 1.0, self._kind)
        if move is None:
            memory, direction = [], -max(step_size, first) * point.gradient
            move = self._line_search.search(point, direction, 1.0, "gradient")
        if move is None or move.point is None:
            iterate.stalls.append(STEP_TOO_SMALL)
            return None

        after = move.point
        step = after.tangent.project(move.details["step_size"] * direction)
        change = after.gradient - after.tangent.project(point.gradient)
        progress["memory"], progress["step_size"] = self._learn(memory, step, change, point, after)
        return move


def _is_related(point: Point, direction: Tensor, first_step_size: float) -> bool:
    unit_gradient = point.gradient / point.grad_norm
    length, descent = torch.stack([direction.norm(), -direction.dot(unit_gradient)]).tolist()
    relative_length = length / (first_step_size * point.grad_norm)
    in_range = SHORTEST * (1 - 1e-3) <= relative_length <= LONGEST * (1 + 1e-3)
    return in_range and math.isfinite(length) and descent >= SMALLEST_COSINE * length
