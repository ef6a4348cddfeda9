"""Noticing a run that would otherwise idle until `max_iter`."""

import math

from ...linalg.norms import norm
from ...objective import Point
from ..iterate import Iterate, Stall
from ..steps.solver import Move, Solver
from .thresholds import REAL_FALL

_CREEPING = Stall(
    "The steps are too short to change the point or the gradient. Raise lr, or scale the cost up.",
    is_final=True,
)
_IDLE = Stall("Neither the cost nor its gradient falls any more.")
_VANISHED = Stall(_IDLE.reason, resets_step_length=False)


def is_creeping(
    step_norm: float, cost_change: float, gradient_change: float, max_iter: int
) -> bool:
    """Stalled if max_iter such steps would change x, the cost and its gradient by under 10%.

    The two changes are relative ones.
    """
    pace = min(1e-5, 0.1 / max(max_iter, 1))
    return max(step_norm, cost_change, gradient_change) <= pace


class StallWatch:
    """The loop shows it each move."""

    def __init__(self, start: Point, solver: Solver, max_iter: int | None) -> None:
        """`max_iter` is None if short steps are no stall."""
        self._solver, self._max_iter = solver, max_iter
        self._lowest_loss, self._lowest_grad_norm = start.loss, start.grad_norm
        self._faint, self._last_vanished = 0, math.inf
        self._restart(start)

    def stall(self, before: Iterate, move: Move) -> Stall | None:
        """The stall that this move completes, if any."""
        after = move.point
        if after and self._creeps(before.point, after, move):
            return _CREEPING
        if not (before.eigenstep or _is_jump(move)) and self._has_vanished(
            after or before.point, move
        ):
            return _VANISHED
        if after and self._is_progress(before, after):
            self._restart(after)
        elif after or not move.above_noise:
            self._idle += 1
            self._travelled += move.details.step_norm if after else 0.0
        if self._idle < self._solver.patience:
            return None
        # Steps on noise cancel out. If the net displacement is over half the path's length, the run
        # is following a slope that the cost is too coarse to show.
        here = after or before.point
        chord = [x - origin for x, origin in zip(here.values, self._origin, strict=True)]
        is_travelling = norm(here.tangent.coordinates(chord)) > self._travelled / 2
        # On a real slope the radius doubles; along a kink it does not.
        if self._solver.second_order:
            is_travelling = is_travelling and move.details.step_norm > self._travelled / 4
        self._restart(here)
        return None if is_travelling else _IDLE

    def _restart(self, point: Point) -> None:
        self._origin, self._idle, self._travelled = point.values, 0, 0.0

    def _is_progress(self, before: Iterate, after: Point) -> bool:
        # The mean gain since the last progress must exceed the noise. For a fixed step with an
        # explicit eps_g the sum counts, as in the iteration bound.
        adds_up = self._max_iter is None and self._solver.has_capped_step
        if before.judge.exceeds_noise(
            (self._lowest_loss - after.loss) / (1 if adds_up else 1 + self._idle)
        ):
            self._lowest_loss, self._lowest_grad_norm = after.loss, after.grad_norm
        elif after.grad_norm < REAL_FALL * self._lowest_grad_norm:
            self._lowest_grad_norm = after.grad_norm
        else:  # With momentum, a cost that oscillates above its record is still moving.
            return abs(after.loss - before.point.loss) > before.judge.largest_noise
        return True

    def _has_vanished(self, here: Point, move: Move) -> bool:
        """Whether a step gains less than ε² of the descent so far.

        A cost that tends to 0 has no noise floor, and would otherwise fall until it underflows.
        """
        if self._max_iter is None:
            return False
        gain = here.grad_norm * move.details.step_norm
        # At f = 0 the relative noise is 0, so use the total decrease as the scale.
        scale = self._last_vanished if here.loss else math.inf
        rounding = here.epsilon * min(self._solver.state.drop_to(here.loss), scale)
        # Newton's method needs only a few steps from there, unless the minimum is at infinity.
        self._faint = self._faint + 1 if gain <= rounding and self._solver.second_order else 0
        is_nothing = move.point is not None and 0 < gain <= here.epsilon * rounding
        if has_vanished := is_nothing or self._faint >= self._solver.patience:
            self._faint, self._last_vanished = 0, gain
        return has_vanished

    def _creeps(self, before: Point, after: Point, move: Move) -> bool:
        step_norm = move.details.step_norm
        # A step that a line search has shortened is not short because of lr.
        was_shortened = _is_jump(move) or (move.details.inner_iterations or 1) > 1
        if was_shortened or not self._solver.has_capped_step:
            return False
        if self._max_iter is None or not is_creeping(step_norm, 0.0, 0.0, self._max_iter):
            return False
        cost_change = abs(after.loss - before.loss) / max(abs(before.loss), before.tiny)
        gradient_change = norm(after.gradient - before.gradient) / before.grad_norm
        return is_creeping(step_norm, cost_change, gradient_change, self._max_iter)


def _is_jump(move: Move) -> bool:
    return move.details.kind in ("probe", "inward")
