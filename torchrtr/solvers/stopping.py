"""Noticing that iterations have stopped achieving anything."""

from ..objective import Point
from .iterate import Move


class StallWatch:
    """Ends a run that would otherwise idle until `max_iter`.

    Args:
        patience: how many iterations may pass at rounding level without a smaller gradient.
        slowest_pace: for methods whose step is capped by `lr`, the relative change below which
            a step counts as no change at all.
    """

    def __init__(self, start: Point, patience: int, slowest_pace: float) -> None:
        self._patience, self._slowest_pace = patience, slowest_pace
        self._best_grad_norm = start.grad_norm
        self._idle = 0

    def reason(self, before: Point, move: Move) -> str | None:
        """Why the run should stop after this move, if it should."""
        after = move.point
        if after and self._creeps(before, after, move):
            return (
                "The steps are too short to change the point or the gradient. "
                "Raise lr, or scale the cost up."
            )
        if after and (move.above_noise or after.grad_norm < 0.99 * self._best_grad_norm):
            self._best_grad_norm, self._idle = after.grad_norm, 0
        elif not move.above_noise:
            self._idle += 1
        if self._idle < self._patience:
            return None
        return (
            "The cost changes only at rounding level and the gradient no longer shrinks. "
            "Use float64 or a looser eps_g."
        )

    def _creeps(self, before: Point, after: Point, move: Move) -> bool:
        pace = self._slowest_pace
        if not pace or move.details["step_norm"] > pace * before.size:
            return False
        return (after.gradient - before.gradient).norm().item() <= pace * before.grad_norm
