"""Steps that no cost confirms: an update rule, such as SGD's or Adam's, as a solver."""

from collections.abc import Callable

from torch import Tensor

from ...linalg.norms import norm
from ...objective import Point
from ..iterate import Iterate, Stall
from ..result import StepDetails
from ..state import State
from .solver import Move, Solver


class FixedStep(Solver):
    """`update` moves the parameters in place, given the Euclidean gradient of each."""

    patience = 200  # With momentum, the gradient's norm swings for a long time.
    has_capped_step = True

    def __init__(
        self,
        state: State,
        update: Callable[[dict[Tensor, Tensor]], None],
        lr: float,
        max_step: float,
    ) -> None:
        self.state, self._update, self._lr, self._max_step = state, update, lr, max_step

    def step(self, iterate: Iterate) -> Move | Stall:
        point, space = iterate.point, iterate.point.space
        space.load(point.values)
        triples = zip(
            space.parameters, space.as_stored(point.euclidean_gradient), point.used, strict=True
        )
        space.mark_changed()
        self._update({parameter: gradient for parameter, gradient, used in triples if used})

        moved = point.trial(space.read(), second_order=False)
        if not (moved and moved.is_finite):
            return Stall("The next step leads to NaN or inf. Lower lr.", is_final=True)
        length = norm(point.displacement(moved))
        details = StepDetails(kind="gradient", accepted=True, step_norm=length, step_size=self._lr)
        return Move(moved, iterate.judge.exceeds_noise(abs(moved.loss - point.loss)), details)

    def longest_step(self, point: Point) -> float:
        return min(point.step_limit, self._max_step)
