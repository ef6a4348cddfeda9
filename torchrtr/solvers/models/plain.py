"""The Hessian as it is: S is a multiple of the identity."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..._support.lazy import cached_property
from ...linalg import NonFiniteProductError, Operator
from ...linalg.cubic import cubic_step
from ...linalg.equilibration import Scaling
from ...linalg.lanczos import Lanczos
from ...linalg.norms import normalized
from ...linalg.operator import SymmetricOperator
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...linalg.truncated_cg import ModelPath, ModelStep, Path
from ...objective import Point
from ...objective.hessian import Hessian
from .diagonal import DiagonalModel
from .model import Model, Subproblem


class PlainModel(DiagonalModel):
    """It costs nothing until it is used. A user's `preconditioner` steers only its steps."""

    def __init__(
        self,
        point: Point,
        hessian: Hessian,
        seeds: tuple[int, ...],
        max_products: int,
        preconditioner: Operator | None,
    ) -> None:
        Model.__init__(self, point, hessian)
        self._seeds, self._preconditioner = seeds, preconditioner
        self._max_products, self._dense = max_products, None

    @cached_property
    def operator(self) -> SymmetricOperator:
        return self.hessian.operator(*self._seeds)

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling((self.operator.norm_estimate() or 1.0) ** -0.5, self.operator.project)

    def path(self, radius: float, subproblem: Subproblem) -> Path:
        """Truncated CG. Without a preconditioner, its first iterate is the Cauchy step."""
        tolerance, max_products, _ = subproblem
        path = self._truncated_cg(radius, tolerance, max_products, self._preconditioner)
        return self._or_cauchy(path, radius) if self._preconditioner else path

    def cubic_steps(self, sigma: float, subproblem: Subproblem) -> Callable[[float], ModelStep]:
        """Minimizers in the gradient's Krylov space, which does not depend on σ."""
        point, dimension = self.point, self.point.tangent.dimension
        is_small = dimension <= EXACT_UP_TO
        lanczos = Lanczos(self.hessian, point.tangent.project, point.gradient, orthogonal=is_small)
        limit = min(subproblem.max_products, max(dimension if is_small else 2 * dimension, 1))
        return lambda sigma: cubic_step(
            lanczos, point.grad_norm, sigma, tolerance=subproblem.tolerance, max_products=limit
        )


class Line(NamedTuple):
    """A direction, and the share of the way to the model's minimum along it that is trusted."""

    direction: Tensor
    trust: float


class LineModel(PlainModel):
    """Its steps keep to one line, at one product. If that is level or uphill, to the gradient's."""

    cubic_steps = Model.cubic_steps

    def __init__(self, point: Point, hessian: Hessian, seeds: tuple[int, ...], line: Line) -> None:
        super().__init__(point, hessian, seeds, 0, None)
        self._line = line

    def path(self, radius: float, subproblem: Subproblem) -> Path:
        unit = normalized(self._line.direction)
        if not (slope := self.point.gradient.dot(unit).item()) > 0:
            return self._truncated_cg(radius, 0.0, 1)
        if not math.isfinite(curvature := unit.dot(self.hessian.rough(unit)).item()):
            raise NonFiniteProductError
        return ModelPath.ray(unit, slope, max(curvature, curvature / self._line.trust))
