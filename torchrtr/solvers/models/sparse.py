"""The matrix that a cost's sums of squares give, with its sparse Cholesky factor as S."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ..._support.random import private_generator
from ...linalg import Operator
from ...linalg.blocks import Array, inner
from ...linalg.cholesky import Analysis
from ...linalg.norms import norm
from ...linalg.operator import SmallestEigenvalue, SymmetricOperator
from ...linalg.shifted import DampedPath, Shifted, holding, least_shift, lowest_vector, try_shift
from ...linalg.truncated_cg import ModelStep, Path
from ...objective import Point
from ...objective.hessian import Hessian
from ...objective.structure.assembly import Assembled, Structure
from .model import Model, Newton, Softest, Subproblem

# With this share of its diagonal added, a singular matrix has a factor in float64.
_LEAST_SHIFT = 8 * torch.finfo(torch.float64).eps
# Along a symmetry of the cost, the curvature is above -this · ‖g‖/‖x‖.
_TRACE_OF_A_SYMMETRY = 2
# With at most this many times the least shift, each step doubles the distance from a saddle.
_TIGHT = 2.0
# If the Hessian's promise differs from Gauss-Newton's by less than this share, that step will do.
_AGREES = 1 / 2


class SparseModel(Model):
    """Steps and verdicts from factorizations. Shifts are shares of the matrix's diagonal.

    Args:
        prefers_gauss_newton: for steps far from a solution, where the Hessian is indefinite.
        is_scaled: whether to damp steps by the diagonal, which is the same in all units.
    """

    def __init__(
        self,
        point: Point,
        hessian: Hessian,
        structure: Structure,
        analysis: Analysis,
        seeds: tuple[int, ...],
        *,
        prefers_gauss_newton: bool,
        is_scaled: bool,
    ) -> None:
        super().__init__(point, hessian)
        self._structure, self._analysis, self._seeds = structure, analysis, seeds
        self._prefers_gauss_newton, self._is_scaled = prefers_gauss_newton, is_scaled
        self._generator = private_generator(torch.device("cpu"), *seeds)

    @cached_property
    def operator(self) -> SymmetricOperator:
        return self.hessian.operator(*self._seeds)

    def sample(self) -> Tensor:
        noise = self._noise()
        return self._structure.expand(
            noise / inner(noise, noise) ** 0.5 / np.sqrt(self._exact.sizes)
        )

    def scaled_norm(self, product: Tensor) -> float:
        return norm(torch.from_numpy(self._structure.reduce(product) / np.sqrt(self._exact.sizes)))

    def path(self, radius: float, subproblem: Subproblem) -> Path:
        """Gauss-Newton steps far from a solution, and Newton's where the Hessian is definite."""
        if self._prefers_gauss_newton:
            return self._or_cauchy(self._gauss_newton_path(), radius)
        exact, least = self._exact, self._least_for_steps
        if shifted := try_shift(self._analysis, exact.matrix, least, exact.sizes):
            return self._or_cauchy(self._damped(exact, shifted), radius)

        def decrease(step: Tensor) -> float:
            vector = self._structure.reduce(step)
            return -inner(vector, self._gradient + exact.matrix @ vector / 2)

        def newton() -> Path:
            shifted = least_shift(self._analysis, exact.matrix, least, exact.sizes, _TIGHT)
            return self._damped(exact, shifted)

        hybrid = _Hybrid(self._gauss_newton_path(), decrease, functools.cache(newton))
        return self._or_cauchy(hybrid, radius)

    def _gauss_newton_path(self) -> Path:
        assembled = self._structure.gauss_newton
        return self._damped(assembled, self._least(assembled))

    def _damped(self, assembled: Assembled, shifted: Shifted) -> Path:
        structure = self._structure
        return DampedPath(
            self._analysis,
            assembled.matrix,
            shifted,
            self._gradient,
            assembled.sizes if self._is_scaled else np.ones_like(assembled.sizes),
            structure.expand,
            structure.bend if structure.is_whole_cost else None,
        )

    def newton(self, noise: float) -> Newton:
        """A larger shift would hide the softest directions, so the cost then judges those."""
        step = -self._shifted.factor.solve(self._gradient)
        unresolved = []
        if self._shifted.amount > self._floor:
            gauss_newton = self._least(self._structure.gauss_newton).factor
            unresolved.append(self._structure.expand(-gauss_newton.solve(self._gradient)))
        decrement = -inner(self._gradient, step) / 2
        return Newton(self._structure.expand(step), decrement, unresolved=unresolved)

    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        """Entries of plain parameters are their own basis. A huge diagonal holds them in place."""
        is_frozen = self._structure.reduce(frozen.to(self.point.gradient)) != 0
        weights = holding(self._exact.sizes, is_frozen)
        held = least_shift(self._analysis, self._exact.matrix, self._shifted.amount, weights)
        gradient = np.where(is_frozen, 0, self._gradient)
        step = np.where(is_frozen, 0, -held.factor.solve(gradient))
        return Newton(self._structure.expand(step), -inner(gradient, step) / 2)

    def softest(self, least_eps_h: float, least_margin: float = 0.0) -> Softest:
        """The factor is the proof. Lanczos on its inverse finds the directions in a few solves."""
        exact, (factor, amount, _) = self._exact, self._shifted
        # With the least shift, all curvatures below it are zero to rounding.
        flat_below = self._floor + exact.error
        enough = 2 * amount if amount <= self._floor else 0.0
        vector = lowest_vector(factor, exact.sizes, self._noise(), enough)
        value, direction = inner(vector, exact.matrix @ vector), self._structure.expand(vector)
        margin, length = amount + exact.error, norm(direction)
        curvature = value / length / length
        is_flat, lowest = abs(value) < flat_below, curvature
        if not is_flat:
            lowest = self._rayleigh(lowest_vector(factor, np.ones_like(vector), self._noise()))
        return Softest(
            min(curvature, lowest),
            margin * float(exact.sizes.max()),
            0.0,
            lambda: direction / length,
            curvature,
            value,
            direction if is_flat else None,
        )

    def lowest(self, tolerance: float, threshold: float | None = None) -> SmallestEigenvalue:
        exact = self._exact
        ones, least = np.ones_like(exact.sizes), _LEAST_SHIFT * float(exact.sizes.min())
        shifted = least_shift(self._analysis, exact.matrix, max(-(threshold or 0.0), least), ones)
        # A shift far above λmin would crowd the inverse's eigenvalues together.
        is_near = self._shifted.amount * exact.sizes.max() < shifted.amount
        vector = lowest_vector((self._shifted if is_near else shifted).factor, ones, self._noise())
        value = self._rayleigh(vector)
        return SmallestEigenvalue(
            value, min(value, -shifted.amount), 0.0, lambda: self._structure.expand(vector)
        )

    def inverse(self) -> Operator:
        """About H⁻¹. Its shift keeps a rounding error along a symmetry from outgrowing the rest."""
        structure, exact = self._structure, self._exact
        shift = max(self._floor, self.point.epsilon)
        factor = least_shift(self._analysis, exact.matrix, shift, exact.sizes).factor
        return lambda vector: structure.expand(factor.solve(structure.reduce(vector)))

    @property
    def _exact(self) -> Assembled:
        return self._structure.exact

    @cached_property
    def _gradient(self) -> Array:
        return self._structure.reduce(self.point.gradient)

    @property
    def _floor(self) -> float:
        """Along a symmetry, the gradient's rounding error must promise less than the cost's noise.

        Its square is about ε² f/n there, and the noise is ε f.
        """
        return max(_LEAST_SHIFT, 8 * self.point.epsilon / self._analysis.pattern.size)

    @cached_property
    def _shifted(self) -> Shifted:
        return self._least(self._exact)

    def _least(self, assembled: Assembled) -> Shifted:
        return least_shift(self._analysis, assembled.matrix, self._floor, assembled.sizes)

    @property
    def _least_for_steps(self) -> float:
        """A shift of ‖g‖/‖x‖, in scaled coordinates, keeps steps from running along a symmetry."""
        roots, point = np.sqrt(self._exact.sizes), self.point
        slope = norm(torch.from_numpy(self._gradient / roots))
        size = norm(torch.from_numpy(self._structure.reduce(point.position) * roots))
        return self._floor + (_TRACE_OF_A_SYMMETRY * slope / size if size > slope else 0.0)

    def _rayleigh(self, vector: Array) -> float:
        return inner(vector, self._exact.matrix @ vector) / inner(vector, vector)

    def _noise(self) -> Array:
        size = self._analysis.pattern.size
        return torch.randn(size, generator=self._generator, device="cpu").double().numpy()


class _Hybrid(NamedTuple):
    """For an indefinite Hessian: Gauss-Newton steps that it agrees with, and otherwise its own."""

    gauss_newton: Path
    true_decrease: Callable[[Tensor], float]
    newton: Callable[[], Path]

    @property
    def complete(self) -> bool:
        return True

    def step(self, radius: float) -> ModelStep:
        step = self.gauss_newton.step(radius)
        agrees = abs(self.true_decrease(step.vector) - step.decrease) <= _AGREES * step.decrease
        return step if agrees else self.newton().step(radius)
