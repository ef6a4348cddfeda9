"""What passes between the loop, a method and a stopping rule."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..linalg import NonFiniteProductError
from ..linalg.norms import norm
from ..objective import Closure, Point
from ..objective.hessian import Hessian
from ..objective.noise import Survey
from .models.model import CheckedModel
from .result import Status, StepDetails
from .state import State
from .steps.judge import StepJudge


class Tolerances(NamedTuple):
    """ε_g and ε_H. None is the default, and `math.inf` switches a test off."""

    eps_g: float | None = None
    eps_h: float | None = math.inf
    max_lanczos: int = 0
    seed: int = 0

    @property
    def has_a_default(self) -> bool:
        return self.eps_g is None or self.eps_h is None


@dataclass(frozen=True)
class Move:
    """One iteration's outcome.

    Attributes:
        point: the new point, or None if the step was rejected.
        above_noise: whether the costs themselves decided that.
    """

    point: Point | None
    above_noise: bool
    details: StepDetails


@dataclass(frozen=True)
class Stall:
    """A method has no step to offer.

    Attributes:
        is_final: the cause is an option, such as `lr`, and not the noise near a solution.
        has_worn_steps_down: the method's step length is no guide to the next one.
    """

    reason: str
    is_final: bool = False
    has_worn_steps_down: bool = True


STEP_TOO_SMALL = Stall("No step that the dtype can represent lowers the cost.")


@dataclass(frozen=True)
class Lead:
    """A way down from a point that had looked like a solution.

    Attributes:
        direction, curvature: a unit tangent vector u and ⟨u, Hu⟩, if that is negative.
        point, length: a point where the cost was measured to be lower, and the step's length.
        kind: the `Record`'s. After a "probe" the examination goes on; after "inward" the solver.
    """

    direction: Tensor | None = None
    curvature: float = 0.0
    point: Point | None = None
    length: float = 0.0
    kind: str = "probe"


@dataclass(frozen=True)
class Verdict:
    """Why a run ends."""

    status: Status
    message: str
    converged: bool = False


@dataclass
class Iterate:
    """The last accepted point, and the work on it that outlives a rejected step.

    Attributes:
        hessian_closure: the cost on a smaller batch, for the subproblem's Hessian.
        was_probed: whether a probe of the stopping rule led here.
        stall: set by the loop, and cleared by a stopping rule that finds a way on.
        lead, model, and the fields after them: what the stopping rule has found here.
    """

    point: Point
    judge: StepJudge
    hessian_closure: Closure | None = None
    was_probed: bool = False
    stall: Stall | None = None
    lead: Lead | None = None
    model: CheckedModel | None = None
    survey: Survey | None = None
    eps_g: float | None = None
    eps_h: float | None = None
    lambda_min: float | None = None
    failure_probability: float | None = None
    _first_images: dict[str, Tensor] = field(default_factory=dict, init=False)

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.point.with_second_order())

    @cached_property
    def step_hessian(self) -> Hessian:
        """The Hessian for first-order steps, which may be a cheaper one than claims rest on."""
        if self.hessian_closure is None:
            is_whole = all(g.capabilities.curvature_in_steps for g in self.point.space.geometries)
            is_shared = is_whole and self.point.second_order
            return self.hessian if is_shared else Hessian(self.point, for_steps=True)
        smaller = self.point.objective.with_closure(self.hessian_closure)
        return Hessian(Point(smaller, self.point.values, second_order=True), for_steps=True)

    def first_image(self) -> Tensor:
        """`step_hessian.rough` for the unit gradient; the stopping rule and truncated CG share it.

        The gradient is the whole cost's, also where the Hessian is a smaller batch's.
        """
        point, hessian = self.point, self.step_hessian
        objective = hessian.point.objective  # Its source may fall back during any product.
        if objective.hessian_source not in self._first_images:
            image = hessian.rough(point.gradient / point.grad_norm)
            self._first_images[objective.hessian_source] = image
        return self._first_images[objective.hessian_source]

    @cached_property
    def curvature_along_gradient(self) -> float:
        """‖H u‖ for the steps' Hessian H and the unit vector u along the gradient."""
        length = norm(self.point.tangent.project(self.first_image()))
        if not math.isfinite(length):
            raise NonFiniteProductError
        return length


class Solver(ABC):
    """A method: which step to try from an iterate.

    Attributes:
        patience: how many iterations may pass without progress before that is a stall.
        has_capped_step: whether `lr` limits each step, however little that gains.
    """

    second_order: ClassVar[bool] = False
    patience: ClassVar[int] = 50
    has_capped_step: ClassVar[bool] = False
    state: State

    @abstractmethod
    def step(self, iterate: Iterate) -> Move | Stall:
        """Try one step, from a point whose gradient is not yet small."""

    def follow(self, iterate: Iterate, lead: Lead) -> Move | Stall:
        """Try one step along a lead."""
        details = StepDetails(kind=lead.kind, accepted=True, step_norm=lead.length)
        return Move(lead.point, True, details) if lead.point else STEP_TOO_SMALL

    def rescale(self, iterate: Iterate) -> bool:
        """Switch to scaled steps, after the examination found a decrease. False if it cannot."""
        return False

    def restart(self) -> None:  # noqa: B027
        """Reset the radius or step size, which a run of rejections has shrunk."""

    def longest_step(self, point: Point) -> float:
        return point.step_limit


class StoppingRule(Protocol):
    @property
    def minds_short_steps(self) -> bool:
        """Whether steps that would get nowhere within `max_iter` count as a stall."""

    def check_termination(self, iterate: Iterate, solver: Solver) -> Verdict | None:
        """The reason to stop here, if there is one. It is asked anew whenever the solver stalls."""
