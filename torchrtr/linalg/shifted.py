"""What factors of H + shift give: a bound on λmin, eigenvectors, and trust-region steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import NonFiniteProductError
from .blocks import Array, BlockMatrix, inner
from .cholesky import Analysis, Factor
from .lanczos import Lanczos
from .norms import norm
from .truncated_cg import ModelStep

# A margin need only be known to within this factor.
_COARSE = 16.0
# A damped step may be this factor too long, and is then cut; or this factor too short (Moré, 1978).
_NEAR_THE_RADIUS = 1.1
# Newton's method for the damping needs two or three factorizations, and bisection up to this many.
_MOST_DAMPINGS = 16
# A Rayleigh quotient errs by the square of this residual, which takes a few solves.
_RESIDUAL, _MOST_SOLVES = 1e-3, 64
# Even with a shift as small as a rounding error, this weight leaves an entry only rounding errors.
_HOLDING = torch.finfo(torch.float64).eps ** -2


class Shifted(NamedTuple):
    """The factor of H + amount · Diag(weights)."""

    factor: Factor
    amount: float
    weights: Array


def try_shift(
    analysis: Analysis, matrix: BlockMatrix, amount: float, weights: Array
) -> Shifted | None:
    factor = analysis.factorize(matrix, amount * weights)
    return None if factor is None else Shifted(factor, amount, weights)


def least_shift(
    analysis: Analysis, matrix: BlockMatrix, least: float, weights: Array, within: float = _COARSE
) -> Shifted:
    """The least amount from `least` on that makes the matrix positive definite, within a factor."""
    amount, failed, growth = least, least, _COARSE
    while not (found := try_shift(analysis, matrix, amount, weights)):
        failed, amount, growth = amount, amount * growth, min(growth * growth, _COARSE**4)
        if not (math.isfinite(amount) and np.isfinite(matrix.values).all()):
            raise NonFiniteProductError
    while found.amount > within * failed:
        middle = math.sqrt(failed) * math.sqrt(found.amount)
        if closer := try_shift(analysis, matrix, middle, weights):
            found = closer
        else:
            failed = middle
    return found


def holding(weights: Array, is_held: NDArray[np.bool_]) -> Array:
    """Weights for a shift that holds these entries in place, with the same pattern."""
    return weights * np.where(is_held, _HOLDING, 1)


def lowest_vector(factor: Factor, weights: Array, start: Array, enough: float = 0.0) -> Array:
    """About the u with the least uᵀMu for uᵀ Diag(weights) u = 1, by Lanczos on the inverse.

    Any u with a value below `enough` will do.
    """
    roots = np.sqrt(weights)

    def inverse(vector: Tensor) -> Tensor:
        return torch.from_numpy(-roots * factor.solve(roots * vector.numpy()))

    lanczos = Lanczos(inverse, lambda vector: vector, torch.from_numpy(start))
    while True:
        lanczos.extend(2 + len(lanczos) // 4)
        value, residual, mixture = lanczos.lowest()
        if residual <= _RESIDUAL * -value or -value * enough > 1 or len(lanczos) >= _MOST_SOLVES:
            break
    # One more solve takes out what is left of the stiff directions, which would spoil the quotient.
    vector = inverse(lanczos.combine(mixture)).numpy() / value
    return np.divide(vector / _norm(vector), roots)


@dataclass
class DampedPath:
    """η(μ) = -(H + shift + μ · Diag(metric))⁻¹ g: the path of Levenberg and Marquardt.

    With a metric of ones, its steps solve the trust-region subproblem.

    Attributes:
        bend: for a step and the residuals at its end, the gradient that the model leaves out.
    """

    analysis: Analysis
    matrix: BlockMatrix
    undamped: Shifted
    gradient: Array
    metric: Array
    expand: Callable[[Array], Tensor]
    bend: Callable[[Tensor, Sequence[Tensor]], Array] | None = None
    complete = True

    def __post_init__(self) -> None:
        self._floor = self.undamped.amount * self.undamped.weights
        self._longest = self._solve(0.0, self.undamped.factor)
        self._last = self._longest

    def step(self, radius: float) -> ModelStep:
        on_boundary = self._longest.length > radius
        found = self._near(radius) if on_boundary else self._longest
        share, step = min(radius / found.length, 1.0) if on_boundary else 1.0, found.step
        slope = -inner(self.gradient, step)
        curvature = slope - inner(step * (self._floor + found.damping * self.metric), step)
        decrease = share * (slope - share * curvature / 2)

        def correct(tried: Tensor, residuals: Sequence[Tensor]) -> Tensor:
            assert self.bend is not None
            return self.expand(share * step - found.factor.solve(self.bend(tried, residuals)))

        vector, length = self.expand(share * step), share * found.length
        return ModelStep(vector, length, decrease, on_boundary, correct if self.bend else None)

    def _near(self, radius: float) -> "_Solution":
        """Newton's method on 1/‖η(μ)‖ = 1/radius, within a bracket (Moré and Sorensen, 1983)."""
        roots = np.sqrt(self.metric)
        low, high = 0.0, _norm(self.gradient / roots) / roots.min() / radius
        found = self._last
        for _ in range(_MOST_DAMPINGS):
            if 1 / _NEAR_THE_RADIUS <= found.length / radius <= _NEAR_THE_RADIUS:
                break
            low, high = (found.damping, high) if found.length > radius else (low, found.damping)
            unit = found.step / found.length
            rate = inner(unit, found.factor.solve(self.metric * unit))
            damping = found.damping + (found.length / radius - 1) / rate if rate > 0 else high
            if not low < damping < high:
                damping = math.sqrt(low) * math.sqrt(high) or high / _COARSE**2
            if (
                factor := self.analysis.factorize(self.matrix, self._floor + damping * self.metric)
            ) is None:
                break
            found = self._last = self._solve(damping, factor)
        return found

    def _solve(self, damping: float, factor: Factor) -> "_Solution":
        step = -factor.solve(self.gradient)
        return _Solution(damping, factor, step, _norm(step))


class _Solution(NamedTuple):
    damping: float
    factor: Factor
    step: Array
    length: float


def _norm(vector: Array) -> float:
    return norm(torch.from_numpy(vector))
