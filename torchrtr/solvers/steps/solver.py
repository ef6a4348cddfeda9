"""What the loop asks of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ...objective import Point
from ..iterate import Eigenstep, Iterate, Probe, Stall
from ..result import StepDetails
from ..state import State


class Move(NamedTuple):
    """One iteration's outcome.

    Attributes:
        point: the new point, or None if the step was rejected.
        above_noise: whether the costs themselves decided that.
    """

    point: Point | None
    above_noise: bool
    details: StepDetails


class Solver(ABC):
    """A method: which step to try from an iterate.

    Attributes:
        patience: how many iterations may pass without progress before that is a stall.
        has_capped_step: whether `lr` limits each step, however little that gains.
        may_scale: whether it may solve with a scaled model.
        is_noisy: whether the cost is a mini-batch's, with a gradient that is largely noise.
    """

    second_order: ClassVar[bool] = False
    patience: ClassVar[int] = 50
    has_capped_step: ClassVar[bool] = False
    may_scale = False
    is_noisy = False
    state: State

    @abstractmethod
    def step(self, iterate: Iterate) -> Move | Stall:
        """Try one step, from a point whose gradient is not yet small."""

    def follow(self, iterate: Iterate, eigenstep: Eigenstep) -> Move | Stall:
        """Try one step along negative curvature. Only second-order methods are asked to."""
        raise NotImplementedError

    def jump(self, iterate: Iterate, probe: Probe) -> Move:
        details = StepDetails(kind=probe.kind, accepted=True, step_norm=probe.length)
        return Move(probe.point, True, details)

    @property
    def is_scaled(self) -> bool:
        return False

    def scale(self) -> None:
        """Solve with scaled models from now on. Only a method that `may_scale` is asked to."""
        raise NotImplementedError

    def begin_batch(self, point: Point) -> None:  # noqa: B027
        """Before a single step, whose cost may differ from the last one's."""

    def end_batch(self, start: Point, end: Point) -> None:  # noqa: B027
        """After that step."""

    def restart(self) -> None:  # noqa: B027
        """Reset the radius or step size, which a run of rejections has shrunk."""

    def longest_step(self, point: Point) -> float:
        return point.step_limit
