"""The second-order model at a point, in coordinates that have no units.

Verdicts rest on it, and so do the steps on an ill-conditioned problem. It is the whole matrix where
that is affordable, and otherwise Krylov methods under a diagonal scaling.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeVar

import torch
from torch import Tensor

from ..._random import private_generator
from ...linalg.dense import Spectrum, diagonalize
from ...linalg.equilibration import Scaling, equilibrate
from ...linalg.lanczos import Lanczos
from ...linalg.levenberg import LevenbergPath
from ...linalg.norms import norm, normalized
from ...linalg.operator import SmallestEigenvalue, SymmetricOperator
from ...linalg.smallest_eigenvalue import EXACT_UP_TO, refine, smallest_eigenvalue
from ...linalg.truncated_cg import ModelPath, Path, truncated_cg
from ...objective import Point
from ...objective.hessian import Hessian
from ...objective.hessian_check import Agreement, check_products

# Up to here the matrix takes fewer products than the scaling and a Krylov method do.
_ALWAYS_DENSE = 32
# The matrix stands in where CG needs as many products, up to about a second of factorizing and
# 64 MB for the basis.
_LARGEST_DENSE, _LARGEST_BASIS = 1024, 2**23
# The errors in a scaled eigenvalue stay well within this many times those of a product.
_EIGENVALUE_MARGIN = 32
# Asking Lanczos for less than this would take it very long, and tell a user nothing.
_LEAST_MARGIN = 1e-10
# Dampings for the unresolved directions, in multiples of the resolution. A smaller one moves
# further along them, and amplifies more rounding error.
_DAMPINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 0.0)
_MOST_REFINEMENTS = 100
# A Newton step to this relative residual is good enough to refute a claim, and to be taken.
_ROUGH = 1e-4

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Newton:
    """The Newton step -|H|⁻¹g, and its decrement gᵀ|H|⁻¹g/2: what the model can still gain.

    Attributes:
        is_complete: if not, the decrement is known only to be at least this.
        unresolved: ever less damped steps within directions so flat that both their slope and
            their curvature may be rounding errors. Only the cost can judge them.
    """

    step: Tensor
    decrement: float
    is_complete: bool = True
    unresolved: Sequence[Tensor] = ()


@dataclass(frozen=True)
class Softest:
    """The lower end of the spectrum.

    Attributes:
        eps_h: λmin ≥ -eps_h is established, unless `failure_probability` is None.
        direction, curvature: gives the unit vector u of the lowest scaled eigenvalue; ⟨u, Hu⟩.
        scaled_value: that eigenvalue. The scaled Hessian's rows have norms near 1.
        flat: a direction whose curvature is zero to rounding, if there is one.
    """

    lambda_min: float
    eps_h: float
    failure_probability: float | None
    direction: Callable[[], Tensor]
    curvature: float
    scaled_value: float
    flat: Tensor | None


class NewtonModel(ABC):
    def __init__(self, point: Point, hessian: Hessian, operator: SymmetricOperator) -> None:
        """The gradient is `point`'s. The Hessian may be that of a smaller batch."""
        self.point, self.hessian, self.operator = point, hessian, operator

    @abstractmethod
    def sample(self) -> Tensor:
        """A random direction u with |⟨u, Hu⟩| up to about 1, in which all units count alike."""

    @abstractmethod
    def scaled_norm(self, product: Tensor) -> float:
        """The norm, free of units, of a gradient or a Hessian product."""

    @abstractmethod
    def newton(self, noise: float) -> Newton:
        """The Newton step, to within a decrease of `noise`."""

    @abstractmethod
    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        """The same with some entries of plain parameters held in place."""

    @abstractmethod
    def path(self, radius: float, noise: float, tolerance: float) -> Path:
        """Steps up to this radius, which cut the model's gradient by `tolerance`."""

    @abstractmethod
    def softest(self, max_products: int, least_eps_h: float, least_margin: float) -> Softest:
        """Look for negative curvature, with an eps_h as small as rounding allows.

        Lanczos need not do better than `least_eps_h`, or `least_margin` in scaled coordinates.
        """

    def lowest(
        self, tolerance: float, max_products: int, threshold: float | None = None
    ) -> SmallestEigenvalue:
        """λmin in the problem's own units."""
        return smallest_eigenvalue(
            self.operator, tolerance=tolerance, max_products=max_products, threshold=threshold
        )

    def check(self, direction: Tensor) -> Agreement:
        """Test the products along a direction of `sample`'s size. If they DIFFER, build anew."""
        agreement = check_products(self.hessian, direction, self.scaled_norm, 1.0)
        if agreement is Agreement.UNCLEAR:
            # The scaling magnifies a row that is all rounding errors, and its differences too.
            return check_unscaled(self.hessian, self.operator)
        return agreement

    @property
    def _margin(self) -> float:
        return eigenvalue_margin(self.operator.accuracy, self.point.epsilon)


def check_unscaled(hessian: Hessian, operator: SymmetricOperator) -> Agreement:
    """Test the products along a random direction, in the problem's own units."""
    direction, point = normalized(operator.sample()), hessian.point
    scale = norm(hessian(direction)) + point.euclidean_grad_norm / point.size
    return check_products(hessian, direction, norm, scale)


def eigenvalue_margin(accuracy: float, epsilon: float) -> float:
    """How far below zero a scaled eigenvalue may lie, for products of this accuracy."""
    margin = max(_LEAST_MARGIN, _EIGENVALUE_MARGIN * accuracy)
    return min(margin, epsilon**0.5)  # Half precision rounds only its results.


def newton_model(
    point: Point, hessian: Hessian, *seeds: int, dense_up_to: int, exact: bool = False
) -> NewtonModel:
    """With `exact`, a problem in mixed units gets the whole matrix wherever that is affordable."""
    operator = hessian.operator(*seeds)
    if 0 < operator.dimension <= dense_up_to:
        return DenseModel(point, hessian, operator)
    model = KrylovModel(point, hessian, operator)
    return model.dense if exact and model.dense and not model.scaling.is_uniform else model


class CheckedModel:
    """A model whose products have been compared with finite differences, or replaced by them."""

    def __init__(
        self, hessian: Hessian, *seeds: int, max_products: int, exact: bool = False
    ) -> None:
        """`max_products` is the budget of a test of λmin, or 0 if there is none."""
        dense_up_to = min(max_products, EXACT_UP_TO) or _ALWAYS_DENSE
        exact = exact and 0 < hessian.point.tangent.dimension <= (max_products or _LARGEST_DENSE)
        self._build = lambda: newton_model(
            hessian.point, hessian, *seeds, dense_up_to=dense_up_to, exact=exact
        )
        self.model = self._build()
        self.is_reconciled = True
        if self.model.operator.dimension:
            self.is_reconciled = self._check(self.model.sample()) is not Agreement.UNCLEAR

    def confirmed(
        self, find: Callable[[NewtonModel], _Found], vector: Callable[[_Found], Tensor]
    ) -> _Found:
        """`find`'s eigenpair, from products that hold along its vector too."""
        found, model = find(self.model), self.model
        # Below double precision, a random direction dilutes an error too much to show it.
        if model.point.epsilon > torch.finfo(torch.float64).eps and model.operator.dimension:
            self._check(norm(model.sample()) * vector(found))
        return found if self.model is model else find(self.model)

    def _check(self, direction: Tensor) -> Agreement:
        if (agreement := self.model.check(direction)) is Agreement.DIFFER:
            self.model = self._build()
        return agreement


class DenseModel(NewtonModel):
    @cached_property
    def spectrum(self) -> Spectrum:
        return diagonalize(self.operator)

    def sample(self) -> Tensor:
        return self._mixture(torch.ones_like(self.spectrum.values))

    def scaled_norm(self, product: Tensor) -> float:
        return norm(self.spectrum.directions @ product.double())

    def newton(self, noise: float) -> Newton:
        spectrum, (resolved, unresolved) = self.spectrum, self._slopes(noise)
        curvatures = spectrum.values.abs().clamp_min(spectrum.resolution**2)
        dampings = [share * spectrum.resolution for share in _DAMPINGS] if unresolved.any() else []
        return Newton(
            spectrum.combine(-resolved / curvatures),
            resolved.dot(resolved / curvatures).item() / 2,
            unresolved=[spectrum.combine(-unresolved / (curvatures + each)) for each in dampings],
        )

    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        # In the coordinates √|H| η the model is a squared distance, so fixing entries is an
        # orthogonal projection.
        spectrum = self.spectrum
        roots = spectrum.values.abs().clamp_min(spectrum.resolution).sqrt()
        normals = spectrum.directions[:, frozen] / roots[:, None]
        normals = torch.linalg.qr(normals / normals.abs().amax(0)).Q
        slopes = spectrum.directions @ self.point.gradient.masked_fill(frozen, 0).double() / roots
        slopes = slopes - normals @ (slopes @ normals)
        step = spectrum.combine(-slopes / roots).masked_fill(frozen, 0)
        return Newton(step, slopes.dot(slopes).item() / 2)

    def path(self, radius: float, noise: float, tolerance: float) -> Path:
        return LevenbergPath(self.spectrum, self._slopes(noise)[0])

    def softest(self, max_products: int, least_eps_h: float, least_margin: float) -> Softest:
        spectrum, values = self.spectrum, self.spectrum.values
        margin = min(2 * spectrum.resolution, self._margin * max(1.0, values.abs().max().item()))
        value, index = values.min().item(), int(values.argmin())
        length = norm(spectrum.directions[index])
        eps_h = margin / length / length
        if value < margin:
            eps_h = max(eps_h, -spectrum.lowest(margin).value)
        flat = values.abs() < margin
        return Softest(
            spectrum.lowest().value,
            eps_h,
            0.0,
            lambda: self.operator.project((spectrum.directions[index] / length).to(spectrum.dtype)),
            value / length / length,
            value,
            self._mixture(flat.double()) if flat.any() else None,
        )

    def lowest(
        self, tolerance: float, max_products: int, threshold: float | None = None
    ) -> SmallestEigenvalue:
        return self.spectrum.lowest()

    def _mixture(self, weights: Tensor) -> Tensor:
        generator = private_generator(weights.device, "mixture")
        return self.spectrum.combine(
            normalized(weights * torch.empty_like(weights).normal_(generator=generator))
        )

    def _slopes(self, noise: float) -> tuple[Tensor, Tensor]:
        """The gradient along the eigenvectors: where it is resolved, and where it is not."""
        spectrum = self.spectrum
        slopes = spectrum.directions @ self.point.gradient.double()
        faint = slopes.abs() <= math.sqrt(2 * spectrum.resolution) * math.sqrt(noise)
        unresolved = faint & (spectrum.values.abs() < spectrum.resolution)
        return slopes.masked_fill(unresolved, 0), slopes.masked_fill(~unresolved, 0)


class KrylovModel(NewtonModel):
    _refined: float | None = None

    @cached_property
    def scaling(self) -> Scaling:
        return equilibrate(self.operator)

    def sample(self) -> Tensor:
        return self.scaling(normalized(self.operator.sample()))

    def scaled_norm(self, product: Tensor) -> float:
        return norm(self.scaling(product))

    def newton(self, noise: float) -> Newton:
        # No curvature counts as less than the resolution, so a residual r hides at most
        # ‖r‖²/(2 · resolution). CG goes on until that is below the noise.
        slope, tolerance = self.scaled_norm(self.point.gradient), self._tolerance(noise)
        ceiling = slope * (slope / (2 * self._resolution))
        path = self._solve(math.inf, _ROUGH if tolerance < _ROUGH**2 else tolerance)
        if tolerance < _ROUGH**2 and path.complete and path.end().decrease <= noise:
            path = self._solve(math.inf, tolerance)
        if not path.complete and self.dense:
            return self.dense.newton(noise)
        end = path.end()
        return Newton(end.vector, min(end.decrease, ceiling), path.complete)

    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        if not self.point.gradient.masked_fill(frozen, 0).any():
            return Newton(torch.zeros_like(self.point.gradient), 0.0)
        end = self._solve(math.inf, _ROUGH, frozen).end()
        return Newton(end.vector, end.decrease)

    def path(self, radius: float, noise: float, tolerance: float) -> Path:
        path = self._solve(radius, max(tolerance, self._tolerance(noise)))
        return (
            self.dense.path(radius, noise, tolerance) if not path.complete and self.dense else path
        )

    def softest(self, max_products: int, least_eps_h: float, least_margin: float) -> Softest:
        scaling, stiffest = self.scaling, self.scaling.scales.min().item()
        dense = self.dense if max_products >= self.operator.dimension else None
        margin = max(self._margin * self._norm, least_eps_h * stiffest * stiffest, least_margin)
        tolerance = max(1e-6, 100 * self.point.epsilon)
        lowest = smallest_eigenvalue(
            self._scaled,
            tolerance=tolerance,
            max_products=2 * self.operator.dimension if dense else max_products,
            threshold=-margin,
            lanczos=self._lanczos,
        )
        is_established = lowest.lower_bound >= -margin
        is_undecided = not is_established and lowest.value >= -margin
        if is_undecided and dense:
            return dense.softest(max_products, least_eps_h, least_margin)
        direction = cache(lambda: scaling(lowest.vector))
        length = stiffest if scaling.is_uniform else norm(direction())
        lambda_min = curvature = lowest.value / length / length
        if not scaling.is_uniform:
            if self._refined is None:
                budget = min(max_products, _MOST_REFINEMENTS)
                self._refined = refine(self.operator, scaling.precondition, direction(), budget)
            lambda_min = min(curvature, self._refined)
        return Softest(
            lambda_min,
            margin / stiffest / stiffest,
            lowest.failure_probability if is_established else None,
            lambda: direction() / length,
            curvature,
            lowest.value,
            direction() if abs(lowest.value) < margin else None,
        )

    @cached_property
    def _scaled(self) -> SymmetricOperator:
        return self.scaling.transform(self.operator)

    @cached_property
    def _lanczos(self) -> Lanczos:
        """Kept, since a cost with a symmetry is tested again with a wider margin."""
        return Lanczos(self._scaled.apply, self._scaled.project, self._scaled.sample())

    @cached_property
    def _norm(self) -> float:
        return max(1.0, self._scaled.norm_estimate())

    @property
    def _resolution(self) -> float:
        return self.operator.accuracy * self._norm

    @cached_property
    def dense(self) -> DenseModel | None:
        dimension = self.operator.dimension
        fits = (
            dimension <= _LARGEST_DENSE and dimension * len(self.point.gradient) <= _LARGEST_BASIS
        )
        return DenseModel(self.point, self.hessian, self.operator) if fits else None

    def _tolerance(self, noise: float) -> float:
        allowed = math.sqrt(self._resolution) * math.sqrt(noise)
        slope = self.scaled_norm(self.point.gradient)
        return max(allowed / slope, self.operator.accuracy) if allowed < slope / 2 else 0.5

    def _solve(self, radius: float, tolerance: float, frozen: Tensor | None = None) -> ModelPath:
        point, dimension = self.point, self.operator.dimension

        def project(vector: Tensor) -> Tensor:
            return point.tangent.project(
                vector if frozen is None else vector.masked_fill(frozen, 0)
            )

        gradient = project(point.gradient)
        return truncated_cg(
            self.hessian,
            project,
            gradient,
            norm(gradient),
            radius,
            tolerance=tolerance,
            max_products=dimension if self.dense else 2 * dimension,
            preconditioner=None if self.scaling.is_uniform else self.scaling.precondition,
            preconditioned_norm=True,
        )
