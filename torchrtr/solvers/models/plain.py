"""The Hessian as it is: S is a multiple of the identity."""

from collections.abc import Callable

from ..._support.lazy import cached_property
from ...linalg import Operator
from ...linalg.cubic import cubic_step
from ...linalg.equilibration import Scaling
from ...linalg.lanczos import Lanczos
from ...linalg.operator import SymmetricOperator
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...linalg.truncated_cg import ModelStep, Path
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
