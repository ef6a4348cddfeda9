"""What passes between the shared loop and a method's policy."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ..linalg.smallest_eigenvalue import SmallestEigenvalue
from ..objective import Closure, Point
from ..objective.hessian import Hessian
from .result import Status


class Trial(NamedTuple):
    """A model's step that was tried: its length, its promised decrease, and the outcome."""

    length: float
    promise: float
    rho: float
    above_noise: bool


@dataclass
class Iterate:
    """The last accepted point, and the work on it that outlives a rejected step.

    Attributes:
        stalls: why no step from here made progress, for each kind of step that was given up.
        lowest: λmin, once it is tested.
        plan: the method's own notes.
        rejected: the last step that was tried from here.
        hessian_closure: the cost on a smaller batch, for the model's Hessian.
    """

    point: Point
    stalls: list[str] = field(default_factory=list)
    eps_g: float | None = None
    eps_h: float | None = None
    lowest: SmallestEigenvalue | None = None
    plan: Any = None
    rejected: Trial | None = None
    hessian_closure: Closure | None = None

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.point)

    @cached_property
    def model_hessian(self) -> Hessian:
        """The Hessian for first-order steps, which may be a cheaper one than λmin is tested on."""
        if self.hessian_closure is None:
            return self.hessian
        smaller = self.point.objective.with_closure(self.hessian_closure)
        return Hessian(Point(smaller, self.point.values, second_order=True))

    @property
    def is_critical(self) -> bool:
        return self.eps_g is not None and self.point.grad_norm <= self.eps_g


@dataclass(frozen=True)
class Move:
    """One iteration's outcome.

    Attributes:
        point: the new point, or None if the step was rejected.
        above_noise: whether the change in cost was larger than rounding.
        details: fields for the `Record`.
    """

    point: Point | None
    above_noise: bool
    details: dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    """Why a run ends."""

    status: Status
    message: str
    converged: bool = False


STEP_TOO_SMALL = (
    "No step that the dtype can represent lowers the cost. Use float64 or a looser eps_g, and "
    "test the derivatives with check_gradient."
)
