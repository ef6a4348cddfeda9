"""The ends of a spectrum that changes slowly, on a budget of products."""

import math

import numpy as np
from torch import Tensor

from .lanczos import Lanczos
from .norms import norm, normalized
from .operator import SymmetricOperator

# Products for the first point, which has no earlier one to start from; and the fewest for any.
_FIRST_CREDIT, _FEWEST = 12, 2
# Longer runs gain little for a curve.
_MOST = 96
# The curve's products, for each product's worth of the solver's own work.
_SHARE = 0.3
# The weight of a random vector in the start, which lets Lanczos find other eigenvectors.
_STIR = 0.05
# A Ritz value's error is about the square of its residual, so this leaves a few digits.
_RESIDUAL = 0.01


class SpectrumTracker:
    """Warm-started Lanczos. Its Ritz values bound λmin from above, and λmax from below."""

    def __init__(self) -> None:
        self._vector: Tensor | None = None
        self._noise: Tensor | None = None
        self._credit, self._was_negative = float(_FIRST_CREDIT), False

    def follow(self, operator: SymmetricOperator, earned: int) -> tuple[float, float]:
        """Estimates of λmin and λmax. What is not spent of `earned` is kept for later."""
        start = self._start(operator)
        self._credit += _SHARE * earned
        budget = max(_FEWEST, min(int(self._credit), operator.dimension, _MOST))
        lanczos = Lanczos(operator.apply, operator.project, start)
        while True:
            lanczos.extend(min(max(_FIRST_CREDIT, len(lanczos)), budget - len(lanczos)))
            values, vectors = np.linalg.eigh(
                np.diag(lanczos.diagonal) + np.diag(lanczos.off_diagonal[:-1], -1)
            )
            residual = lanczos.off_diagonal[-1] * abs(vectors[-1, 0])
            if self._was_negative and values[0] >= 0:
                # Negative curvature may only have turned to another direction, so look harder.
                budget = max(budget, min(_FIRST_CREDIT, operator.dimension))
            if residual <= _RESIDUAL * abs(values[0]) or len(lanczos) >= budget:
                break
        self._was_negative = values[0] < 0
        self._credit -= len(lanczos)
        self._vector = normalized(lanczos.combine(vectors[:, 0].tolist()))
        return float(values[0]), float(values[-1])

    def _start(self, operator: SymmetricOperator) -> Tensor:
        if self._vector is None or self._noise is None:
            self._noise = normalized(operator.sample())
            return self._noise
        # Shifted, it is as good as a new random vector, which would cost more than a product.
        self._noise = self._noise.roll(1)
        start = operator.project(self._vector.add(self._noise, alpha=_STIR))
        return start if 0 < norm(start) < math.inf else operator.sample()
