"""Lower bounds on the optimum from a feasible point.

For any vector z and S = C − Diag(z), every feasible X has tr(CX) = Σz + tr(SX), which is at least
Σz + n · min(0, λmin(S)). With z = diag(CYYᵀ), Σz is the value at Y, and S ⪰ 0 at an optimum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._random import private_generator
from ..linalg import Operator
from ..linalg.lanczos import Lanczos, least_overlap
from .cholesky import Cholesky
from .cost import EPSILON, Array, Cost, without_diagonal

FACTORIZATION, RANDOMIZED, DOMINANCE = "factorization", "randomized", "diagonal_dominance"

_FAILURE_PROBABILITY = 1e-9
# A low-rank term has no sparse factorization; up to this size it is simply written out.
_WRITE_OUT_UP_TO = 2000


@dataclass(frozen=True)
class Bound:
    """A lower bound on the optimum, and the kind of proof behind it."""

    value: float
    kind: str
    failure_probability: float


class Slack:
    """The dual matrix S at a point Y."""

    def __init__(self, multiply: Operator, y: Tensor, constant: float) -> None:
        self._multiply, self.y = multiply, y
        image = multiply(y)
        self.z = torch.einsum("ij,ij->i", image, y)
        self.residual = image.addcmul_(self.z[:, None], y, value=-1)
        self.multipliers: Array = self.z.cpu().numpy()
        self.value = math.fsum(self.z.tolist()) + constant

    def __call__(self, vector: Tensor) -> Tensor:
        return self._multiply(vector).addcmul_(self.z, vector, value=-1)

    @cached_property
    def row_residual(self) -> float:
        """The root mean square of the rows of SY, which is half the Riemannian gradient."""
        return self.residual.norm().item() / math.sqrt(len(self.y))

    @property
    def grad_norm(self) -> float:
        return 2 * self.row_residual * math.sqrt(len(self.y))

    @cached_property
    def _gram(self) -> tuple[Tensor, Tensor]:
        """Y's squared singular values, without those that vanish, and its right vectors."""
        squares, rotation = torch.linalg.eigh(self.y.T @ self.y)
        present = squares > 1e-12 * squares[-1]
        return squares[present], rotation[:, present]

    @property
    def has_spare_column(self) -> bool:
        """Whether some direction of Y is hardly used, so that more would not be used either."""
        squares, _ = self._gram
        return len(squares) < self.y.shape[1] or bool(squares[0] < 0.01 * squares[-1])

    def principal_columns(self) -> Tensor:
        """A factor of the same YYᵀ without vanishing columns."""
        return self.y @ self._gram[1]

    @cached_property
    def lowest_on_span(self) -> float:
        """λmin(S) on the span of Y's columns: an estimate from above at almost no cost."""
        squares, rotation = self._gram
        whitening = rotation / squares.sqrt()
        return torch.linalg.eigvalsh(whitening.T @ (self.y.T @ self.residual) @ whitening)[0].item()


class Certifier:
    """Proves statements of the form λmin(S) ≥ -shift."""

    def __init__(self, cost: Cost, device: torch.device, seed: int) -> None:
        self._cost, self._row_sums = cost, cost.row_sums
        self._generator = private_generator(device, "certificate", seed)
        self._randomized_attempts = 0

    def lanczos(self, slack: Slack) -> Lanczos:
        """A process on S from a new random vector."""
        z = slack.z
        start = torch.randn(len(z), dtype=z.dtype, device=z.device, generator=self._generator)
        return Lanczos(slack, lambda vector: vector, start)

    def least_shift(self, slack: Slack) -> float:
        """The part of any shift that goes to cover rounding errors."""
        shift = 16 * EPSILON * float(self._row_sums.max())
        if cholesky := self._factorization:
            shift += cholesky.rounding_margin(self._cost.diagonal - slack.multipliers)
        return shift

    def prove(self, slack: Slack, shift: float, out_of_time: Callable[[], bool]) -> Bound | None:
        """The bound for this shift, or None if it could not be proved."""
        least = self.least_shift(slack)
        if shift <= least:
            return None
        if cholesky := self._factorization:
            shifted = self._cost.diagonal - slack.multipliers + (shift - least)
            if not cholesky.succeeds(shifted):
                return None
            growth = cholesky.rounding_margin(np.full_like(shifted, shift))
            return self._bound(slack, shift + growth, FACTORIZATION)

        lanczos, overlap = self._randomized(slack)
        while True:
            lanczos.extend(min(500, max(16, len(lanczos) // 4)))
            if lanczos.excludes_below(least - shift, overlap):
                return self._bound(slack, shift, RANDOMIZED)
            if lanczos.exhausted or lanczos.lowest()[0] <= least - shift or out_of_time():
                return None

    def best_effort(self, slack: Slack) -> Bound:
        """A true bound at any point, for a limited amount of work."""
        # Adding (Σⱼ|Cᵢⱼ| + zᵢ) to each diagonal entry makes S diagonally dominant.
        dominance = self._bound(
            slack, (self._row_sums.sum() + slack.multipliers.sum()) / len(slack.z), DOMINANCE
        )
        lanczos, overlap = self._randomized(slack)
        lanczos.extend(200)
        lowest, least = min(lanczos.lowest()[0], slack.lowest_on_span, 0.0), self.least_shift(slack)
        shift = 2 * least - 1.02 * lowest
        while (candidate := self._bound(slack, shift, RANDOMIZED)).value > dominance.value:
            if self._factorization:
                if bound := self.prove(slack, shift, lambda: False):
                    return bound
                shift = max(4 * shift, 1e-6 * lanczos.norm)
            elif lanczos.excludes_below(least - shift, overlap):
                return candidate
            else:
                shift *= 1.1
        return dominance

    @cached_property
    def _factorization(self) -> Cholesky | None:
        cost = self._cost
        if cost.factor is None:
            return Cholesky.plan(cost.matrix)
        if cost.size <= _WRITE_OUT_UP_TO:
            return Cholesky.plan(without_diagonal(cost.dense()))
        return None

    def _randomized(self, slack: Slack) -> tuple[Lanczos, float]:
        self._randomized_attempts += 1
        return self.lanczos(slack), least_overlap(_FAILURE_PROBABILITY, len(slack.z))

    def _bound(self, slack: Slack, shift: float, kind: str) -> Bound:
        # Any of the attempts so far might have been the one to succeed falsely.
        risk = self._randomized_attempts * _FAILURE_PROBABILITY if kind == RANDOMIZED else 0.0
        return Bound(slack.value - len(slack.z) * float(shift) - self._cost.rounding, kind, risk)
