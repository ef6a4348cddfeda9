"""Krylov methods under a diagonal S, for a Hessian that is too large to form."""

import math
from functools import cache

import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ...linalg.equilibration import Scaling
from ...linalg.lanczos import Lanczos
from ...linalg.norms import norm, normalized
from ...linalg.operator import SmallestEigenvalue, SymmetricOperator
from ...linalg.smallest_eigenvalue import (
    FAILURE_PROBABILITY,
    is_bounded_below,
    lowest_so_far,
    refine,
    smallest_eigenvalue,
)
from ...linalg.truncated_cg import ModelPath, Path, truncated_cg
from ...objective import Point
from ...objective.hessian import Hessian
from ...objective.noise import rounding_noise
from .model import Model, Newton, Softest, Subproblem

# Products for λmin in mixed units, where the scaled eigenvector is only a good start.
_MOST_REFINEMENTS = 100
# A Newton step to this relative residual is good enough to refute a claim, and to be taken.
_ROUGH = 1e-4
# The forcing term of a scaled step. A looser one would not see the soft directions.
_FORCING = 0.01


class DiagonalModel(Model):
    """Conjugate gradients and Lanczos on SᵀHS.

    Args:
        max_products: for Lanczos; 0 if nobody will ask for λmin.
        dense: takes over where a Krylov method needs more products than the matrix does.
    """

    def __init__(
        self,
        point: Point,
        hessian: Hessian,
        operator: SymmetricOperator,
        scaling: Scaling,
        max_products: int,
        dense: Model | None,
    ) -> None:
        super().__init__(point, hessian)
        self._operator, self._scaling = operator, scaling
        self._max_products, self._dense = max_products, dense
        self._repeated_products = 0  # A search may freeze entries and solve again dozens of times.

    @property
    def operator(self) -> SymmetricOperator:
        return self._operator

    @property
    def scaling(self) -> Scaling:
        return self._scaling

    def sample(self) -> Tensor:
        return self.scaling(normalized(self.operator.probe()))

    def scaled_norm(self, product: Tensor) -> float:
        return norm(self.scaling(product))

    def path(self, radius: float, subproblem: Subproblem) -> Path:
        noise = max(subproblem.noise, rounding_noise(self.point))
        tolerance = max(min(_FORCING, subproblem.tolerance), self._tolerance(noise))
        path = self._solve(radius, tolerance)
        if self._dense and not path.complete:
            return self._dense.path(radius, subproblem)
        return self._or_cauchy(path, radius)

    def newton(self, noise: float) -> Newton:
        if self._is_bounded_by_lanczos(noise):
            end = self._truncated_cg(math.inf, 0.0, 1).end()
            return Newton(end.vector, end.decrease)
        tolerance = self._tolerance(noise)
        path = self._solve(math.inf, _ROUGH if tolerance < _ROUGH**2 else tolerance)
        if tolerance < _ROUGH**2 and path.complete and path.end().decrease <= noise:
            path = self._solve(math.inf, tolerance)
        if self._dense and not path.complete:
            return self._dense.newton(noise)
        end, ceiling = path.end(), self._slope * (self._slope / (2 * self._resolution))
        return Newton(end.vector, min(end.decrease, ceiling), path.complete)

    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        if not self.point.gradient.masked_fill(frozen, 0).any():
            return Newton(torch.zeros_like(self.point.gradient), 0.0)
        if self._dense and self._repeated_products >= self.operator.dimension:
            return self._dense.newton_without(frozen, noise)
        path = self._solve(math.inf, _ROUGH, frozen)
        self._repeated_products += path.products
        end = path.end()
        return Newton(end.vector, end.decrease)

    def softest(self, least_eps_h: float, least_margin: float = 0.0) -> Softest:
        scaling, stiffest = self.scaling, self.scaling.smallest
        margin = max(self._margin * self._norm, least_eps_h * stiffest * stiffest, least_margin)
        is_established = self._is_bounded_below(-margin)
        value, vector = lowest_so_far(self._lanczos, self._scaled, self._lanczos_budget)
        if self._dense and self._may_use_dense and not is_established and value >= -margin:
            return self._dense.softest(least_eps_h, least_margin)
        direction = cache(lambda: scaling(vector()))
        length = stiffest if scaling.is_uniform else norm(direction())
        lambda_min = curvature = value / length / length
        if not scaling.is_uniform:
            budget = min(self._max_products, _MOST_REFINEMENTS)
            refined = refine(self.operator, scaling.precondition, direction(), budget)
            lambda_min = min(curvature, refined)
        return Softest(
            lambda_min,
            margin / stiffest / stiffest,
            FAILURE_PROBABILITY if is_established else None,
            lambda: direction() / length,
            curvature,
            value,
            direction() if abs(value) < margin else None,
        )

    def lowest(self, tolerance: float, threshold: float | None = None) -> SmallestEigenvalue:
        return smallest_eigenvalue(
            self.operator, tolerance=tolerance, max_products=self._max_products, threshold=threshold
        )

    def _is_bounded_by_lanczos(self, noise: float) -> bool:
        """Whether the run that tests λmin also bounds the decrement, so that CG is not needed.

        The decrement is at most ‖Sᵀg‖²/2λ, if the scaled eigenvalues are at least λ.
        """
        least = self._slope / (2 * noise) * self._slope
        is_cheap = self._max_products > 0 and self.scaling.is_uniform and least < _ROUGH
        return is_cheap and self._is_bounded_below(least)

    def _is_bounded_below(self, threshold: float) -> bool:
        dimension = self.operator.dimension
        return is_bounded_below(self._lanczos, dimension, threshold, self._lanczos_budget)

    @cached_property
    def _slope(self) -> float:
        return norm(self.scaling.adjoint(self.point.gradient))

    @cached_property
    def _scaled(self) -> SymmetricOperator:
        return self.scaling.transform(self.operator)

    @cached_property
    def _lanczos(self) -> Lanczos:
        """One run serves all thresholds. Their bounds rest on one event: a start that overlaps."""
        return Lanczos(self._scaled.unprojected, self._scaled.project, self._scaled.sample())

    @property
    def _may_use_dense(self) -> bool:
        return self._dense is not None and self._max_products >= self.operator.dimension

    @property
    def _lanczos_budget(self) -> int:
        return 2 * self.operator.dimension if self._may_use_dense else self._max_products

    @cached_property
    def _norm(self) -> float:
        if self._max_products:
            self._lanczos.extend_to(min(2, self._max_products))
            return max(1.0, self._lanczos.norm)
        return max(1.0, self._scaled.norm_estimate())

    @property
    def _resolution(self) -> float:
        return self._scaled.accuracy * self._norm

    def _tolerance(self, noise: float) -> float:
        """No curvature counts as less than the resolution, so a residual r hides a decrease of at
        most ‖r‖²/(2 · resolution). CG goes on until that is below the noise.
        """
        allowed, slope = math.sqrt(self._resolution) * math.sqrt(noise), self._slope
        return max(allowed / slope, self.operator.accuracy) if allowed < slope / 2 else 0.5

    def _solve(self, radius: float, tolerance: float, frozen: Tensor | None = None) -> ModelPath:
        point, dimension = self.point, self.operator.dimension

        def project(vector: Tensor) -> Tensor:
            return point.tangent.project(
                vector if frozen is None else vector.masked_fill(frozen, 0)
            )

        gradient = project(point.gradient)
        return truncated_cg(
            self.operator.unprojected,
            project,
            gradient,
            norm(gradient),
            radius,
            tolerance=tolerance,
            max_products=dimension if self._dense else 2 * dimension,
            preconditioner=None if self.scaling.is_uniform else self.scaling.precondition,
            preconditioned_norm=True,
        )
