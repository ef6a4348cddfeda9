"""The whole matrix, equilibrated and diagonalized: S is a dense factor."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ..._support.random import private_generator
from ...linalg.dense import Spectrum, diagonalize
from ...linalg.levenberg import LevenbergPath
from ...linalg.norms import norm, normalized
from ...linalg.operator import SmallestEigenvalue, SymmetricOperator
from ...linalg.truncated_cg import Path
from ...objective import Point
from ...objective.hessian import Hessian
from ...objective.noise import rounding_noise
from .model import FRUITLESS, Model, Newton, Softest, Subproblem

# Dampings for the unresolved directions, in multiples of the resolution. A smaller one moves
# further along them, and amplifies more rounding error.
_DAMPINGS = (1.0, 1e-2, 0.0)


class DenseModel(Model):
    def __init__(self, point: Point, hessian: Hessian, operator: SymmetricOperator) -> None:
        super().__init__(point, hessian)
        self._operator = operator

    @property
    def operator(self) -> SymmetricOperator:
        return self._operator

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
            correction=self._correction,
        )

    def _correction(self, gradient: Tensor) -> Tensor:
        spectrum = self.spectrum
        weights = spectrum.directions @ gradient.double() / spectrum.values
        # Along a soft direction, the valley's bend would change the curvature too much.
        return spectrum.combine(-weights.masked_fill(spectrum.values < spectrum.resolution**0.5, 0))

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

    def path(self, radius: float, subproblem: Subproblem) -> Path:
        slopes, _ = self._slopes(max(subproblem.noise, rounding_noise(self.point)))
        return self._or_cauchy(LevenbergPath(self.spectrum, slopes), radius)

    def softest(self, least_eps_h: float, least_margin: float = 0.0) -> Softest:
        spectrum, values = self.spectrum, self.spectrum.values
        margin = min(2 * spectrum.resolution, self._margin * spectrum.norm)
        value, index = values.min(0)
        eps_h, flat = margin / (length := norm(spectrum.directions[index])) / length, None
        if value < margin:
            eps_h = max(
                eps_h, -spectrum.lowest(margin).value * (FRUITLESS if value < -margin else 1)
            )
            is_flat = values.abs() < margin
            flat = self._mixture(is_flat.double()) if is_flat.any() else None
        lambda_min = spectrum.lowest().value

        def along(weights: Tensor) -> Softest:
            vector, value = weights @ spectrum.directions, values.dot(weights * weights).item()
            length = norm(vector)

            def direction() -> Tensor:
                return self.operator.project((vector / length).to(spectrum.dtype))

            return Softest(lambda_min, eps_h, 0.0, direction, value / length / length, value, flat)

        axes, negative = torch.ones_like(values).diag(), values < -margin
        if negative.sum() < 2:
            return along(axes[index])
        # One step leaves the saddle in all its directions, which may be separate variables.
        return replace(
            along(normalized(-values * negative)), others=lambda: map(along, axes[negative])
        )

    def lowest(self, tolerance: float, threshold: float | None = None) -> SmallestEigenvalue:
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
