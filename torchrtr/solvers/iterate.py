"""The last accepted point, and the ways on from it. Only the loop writes to an `Iterate`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._support.lazy import cached_property
from ..linalg import NonFiniteProductError
from ..linalg.norms import norm
from ..objective import Closure, Point
from ..objective.hessian import Hessian
from ..objective.noise import Survey
from .models.checked import Checked
from .steps.judge import StepJudge


class Probe(NamedTuple):
    """A point that was measured to be lower, and the length of the step to it.

    Attributes:
        kind: the `Record`'s. After a "probe" the tests go on; after "inward" the method does.
    """

    point: Point
    length: float
    kind: str = "probe"


class Eigenstep(NamedTuple):
    """A unit tangent vector u with ⟨u, Hu⟩ < 0, and perhaps a lower point along it."""

    direction: Tensor
    curvature: float
    probe: Probe | None = None


class Stall(NamedTuple):
    """A method has no step to offer.

    Attributes:
        is_final: the cause is an option, such as `lr`, and not the noise near a solution.
        resets_step_length: rejections have shrunk it, so it is no guide to the next step.
    """

    reason: str
    is_final: bool = False
    resets_step_length: bool = True


STEP_TOO_SMALL = Stall("No step that the dtype can represent lowers the cost.")


@dataclass(eq=False)
class Iterate:
    """A point of a run, with the work on it that outlives a rejected step.

    Attributes:
        hessian_closure: the cost on a smaller batch, for the Hessian of the steps.
        was_probed: whether a probe led here.
        refuted_grad_norm: the gradient's norm at the last candidate that was no solution.
        stall: why the method could not go on from here.
        eps_g: the gradient norm that the steps aim at.
        model, eigenstep, survey: what the stopping rule has handed over.
    """

    point: Point
    judge: StepJudge
    hessian_closure: Closure | None = None
    was_probed: bool = False
    refuted_grad_norm: float = math.inf
    stall: Stall | None = None
    eps_g: float = 0.0
    model: Checked | None = None
    eigenstep: Eigenstep | None = None
    survey: Survey | None = None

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
        point = Point(smaller, self.point.values, second_order=True)
        return Hessian(point.on_face(self.point.held), for_steps=True)

    @cached_property
    def curvature_along_gradient(self) -> float:
        """‖H u‖ for the steps' Hessian H and the unit vector u along the gradient."""
        length = norm(self.point.tangent.project(self.step_hessian.along_gradient(self.point)))
        if not math.isfinite(length):
            raise NonFiniteProductError
        return length
