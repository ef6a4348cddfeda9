"""The trust-region subproblem for a diagonalized Hessian, along Levenberg and Marquardt's path."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .dense import Spectrum
from .norms import norm
from .truncated_cg import ModelStep

# The search for the damping covers e^-200 of its upper bound, to 0.6%, in three passes.
_LOG_RANGE, _GRID, _PASSES = 200.0, 33, 3


@dataclass(frozen=True)
class LevenbergPath:
    """η(μ) = -Σ slopesₖ dₖ / (|valuesₖ| + μ), for a damping μ from ∞ down to 0.

    The damping acts in equilibrated coordinates, so the path is the same in all units. The
    absolute values keep it from running along a symmetry of the cost, whose curvature is
    slightly negative wherever the gradient is not quite zero.
    """

    spectrum: Spectrum
    slopes: Tensor
    complete = True

    def step(self, radius: float) -> ModelStep:
        """Where the path leaves the ball of this radius, or its end."""
        spectrum = self.spectrum
        curvatures = spectrum.values.abs().clamp_min(spectrum.resolution**2)
        weights = -self.slopes / curvatures
        length = norm(weights @ spectrum.directions)
        if on_boundary := length > radius:
            weights = -self.slopes / (curvatures + self._damping(curvatures, radius))
            weights, length = weights * (radius / norm(weights @ spectrum.directions)), radius
        decrease = -weights.dot(self.slopes + spectrum.values * weights / 2).item()
        return ModelStep(spectrum.combine(weights), length, decrease, on_boundary)

    def _damping(self, curvatures: Tensor, radius: float) -> float:
        directions = self.spectrum.directions
        high = math.log(self.slopes.abs().dot(directions.abs().sum(1)).item()) - math.log(radius)
        low = high - _LOG_RANGE
        for _ in range(_PASSES):
            grid = torch.linspace(high, low, _GRID, dtype=torch.float64, device=directions.device)
            steps = self.slopes / (curvatures + grid.exp()[:, None]) @ directions
            inside = int(((steps / radius).norm(dim=1) <= 1).cumprod(0).sum())
            high, low = grid[min(max(inside, 1), _GRID - 1) - 1 :][:2].tolist()
        return math.exp(low)
