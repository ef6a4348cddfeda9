"""A model: the Hessian H at a point, with a change of variables S that conditions SᵀHS well.

By Sylvester's law of inertia, SᵀHS has eigenvalues of the same signs as H. "Scaled" quantities are
those of SᵀHS, whose rows have norms near 1, so they are free of the problem's units.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..._support.lazy import cached_property
from ...linalg import Operator
from ...linalg.operator import SmallestEigenvalue, SymmetricOperator
from ...linalg.truncated_cg import ModelPath, ModelStep, Path, truncated_cg
from ...objective import Point
from ...objective.hessian import Hessian

FRUITLESS = 4
"""Negative curvature that gains nothing may be mostly rounding, so eps_h is this times its size."""

# The errors in a scaled eigenvalue stay well within this many times those of a product.
_EIGENVALUE_MARGIN = 32
# Asking Lanczos for less than this would take it very long, and tell a user nothing.
_LEAST_MARGIN = 1e-10


class Subproblem(NamedTuple):
    """How closely a step is to minimize the model.

    Attributes:
        tolerance: the factor by which the model's gradient is to fall.
        max_products: the most Hessian products for an unscaled step.
        noise: the cost's noise where it was measured, and otherwise 0.
    """

    tolerance: float
    max_products: int
    noise: float


@dataclass(frozen=True)
class Newton:
    """The Newton step -|H|⁻¹g, and its decrement gᵀ|H|⁻¹g/2: what the model can still gain.

    Attributes:
        is_complete: if not, the decrement is known only to be at least this.
        unresolved: ever less damped steps within directions so flat that both their slope and
            their curvature may be rounding errors. Only the cost can judge them.
        correction: for the gradient at a nearby point, the Newton step in the stiff directions.
    """

    step: Tensor
    decrement: float
    is_complete: bool = True
    unresolved: Sequence[Tensor] = ()
    correction: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True)
class Softest:
    """The lower end of the spectrum.

    Attributes:
        eps_h: λmin ≥ -eps_h is established, unless `failure_probability` is None.
        direction, curvature: gives a unit vector u of low scaled curvature; ⟨u, Hu⟩.
        scaled_value: that curvature. The scaled Hessian's rows have norms near 1.
        flat: a direction whose curvature is zero to rounding, if there is one.
        others: gives further directions of negative curvature, in case u gains nothing.
    """

    lambda_min: float
    eps_h: float
    failure_probability: float | None
    direction: Callable[[], Tensor]
    curvature: float
    scaled_value: float
    flat: Tensor | None
    others: Callable[[], Iterable["Softest"]] = tuple


class Model(ABC):
    """The gradient is that of `point`. The Hessian may be a smaller batch's."""

    def __init__(self, point: Point, hessian: Hessian) -> None:
        self.point, self.hessian = point, hessian

    @property
    @abstractmethod
    def operator(self) -> SymmetricOperator: ...

    @abstractmethod
    def sample(self) -> Tensor:
        """A random direction u with |⟨u, Hu⟩| up to about 1, in which all units count alike."""

    @abstractmethod
    def scaled_norm(self, product: Tensor) -> float:
        """‖Sᵀv‖ for a gradient or a Hessian product v."""

    @abstractmethod
    def path(self, radius: float, subproblem: Subproblem) -> Path:
        """Steps up to this radius, each of which gains at least what the Cauchy step does."""

    def cubic_steps(self, sigma: float, subproblem: Subproblem) -> Callable[[float], ModelStep]:
        """For each weight σ from `sigma` upwards, a step for the model plus σ‖η‖³/3."""

        def reach(sigma: float) -> float:
            """Beyond this length the penalty outweighs the slope."""
            length = 2 * math.sqrt(self.point.grad_norm) / math.sqrt(sigma)
            return min(length, self.point.step_limit, self.point.largest_length)

        path = self.path(reach(sigma), subproblem)
        return lambda sigma: cubic_step_along(path, reach(sigma), sigma)

    @abstractmethod
    def newton(self, noise: float) -> Newton:
        """The Newton step, to within a decrease of `noise`."""

    @abstractmethod
    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        """The same with some entries of plain parameters held in place."""

    @abstractmethod
    def softest(self, least_eps_h: float, least_margin: float = 0.0) -> Softest:
        """Look for negative curvature, with an eps_h as small as rounding allows.

        Lanczos need not do better than `least_eps_h`, or `least_margin` in scaled coordinates.
        """

    @abstractmethod
    def lowest(self, tolerance: float, threshold: float | None = None) -> SmallestEigenvalue:
        """λmin in the problem's own units; see `smallest_eigenvalue`."""

    def _truncated_cg(
        self,
        radius: float,
        tolerance: float,
        max_products: int,
        preconditioner: Operator | None = None,
    ) -> ModelPath:
        point = self.point
        return truncated_cg(
            self.hessian.rough,
            point.tangent.project,
            point.gradient,
            point.grad_norm,
            radius,
            tolerance=tolerance,
            max_products=max_products,
            preconditioner=preconditioner,
            first_image=None if preconditioner else self.hessian.along_gradient(point),
        )

    def _or_cauchy(self, path: Path, radius: float) -> Path:
        """The paper's theorem needs each step to gain as much as the Cauchy step (Lemma 10).

        On negative curvature, a Cauchy step of length ‖g‖/|⟨u, Hu⟩| is long enough for that.
        """
        return _BetterOf(path, self._truncated_cg(radius, 0.0, 1).without_ray())

    @cached_property
    def _margin(self) -> float:
        return eigenvalue_margin(self.operator.accuracy, self.point.epsilon)


class _BetterOf(NamedTuple):
    path: Path
    cauchy: Path

    @property
    def complete(self) -> bool:
        return self.path.complete

    def step(self, radius: float) -> ModelStep:
        """The region counts as limiting if it cuts either step."""
        steps = self.path.step(radius), self.cauchy.step(radius)
        best = max(steps, key=lambda step: step.decrease)
        return replace(best, on_boundary=any(step.on_boundary for step in steps))


def is_outweighed(step: ModelStep, sigma: float) -> bool:
    """Whether the penalty σ‖η‖³/3 takes back more than a third of the step's decrease."""
    return sigma * step.length * step.length * step.length > step.decrease > 0


def cubic_step_along(path: Path, longest: float, sigma: float) -> ModelStep:
    """The longest step that its penalty does not outweigh."""
    step = path.step(longest)
    while is_outweighed(step, sigma):
        step = path.step(step.length / 2)
    return step.penalized(sigma)


def eigenvalue_margin(accuracy: float, epsilon: float) -> float:
    """How far below zero a scaled eigenvalue may lie, for products of this accuracy."""
    margin = max(_LEAST_MARGIN, _EIGENVALUE_MARGIN * accuracy)
    return min(margin, epsilon**0.5)  # Half precision rounds only its results.
