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

from .._support.random import private_generator
from ..linalg import Operator
from ..linalg.lanczos import Lanczos, least_overlap
from .cholesky import Cholesky
from .cost import EPSILON, Array, Cost, without_diagonal

FACTORIZATION, RANDOMIZED, DOMINANCE = "factorization", "randomized", "diagonal_dominance"

_FAILURE_PROBABILITY = 1e-9
# A low-rank term has no sparse factorization; up to this size it is simply written out.
_WRITE_OUT_UP_TO = 2000

# A row is heavy from this many times the mean row sum on. The trace of D is then below 1.5 n.
_HEAVY = 2
# So many Lanczos steps settle λmin(S) at a point that is far from a solution.
_FIRST_STEPS = 200
# Near a solution they go on, for about a second's worth of operations, or of calls from Python.
_FREE_WORK, _MOST_FREE_STEPS = 2 * 10**9, 10_000
# A Ritz value lies above λmin(S), usually by less than this factor.
_SAFETY = 1.02
# A proved shift within this factor of the least possible one is not worth more work.
_CLOSE = 1.5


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
        return self._process(slack, slack.z)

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

        lanczos, overlap = self.lanczos(slack), self._attempt()
        while True:
            lanczos.extend(min(500, max(16, len(lanczos) // 4)))
            if lanczos.excludes_below(least - shift, overlap):
                return self._bound(slack, shift, RANDOMIZED)
            if lanczos.exhausted or lanczos.lowest()[0] <= least - shift or out_of_time():
                return None

    def best_effort(self, slack: Slack, enough: float, products: int) -> Bound:
        """A true bound at any point, for a limited amount of work.

        Args:
            enough: a shift that need not be improved on.
            products: the search's products with Y. The proof may add as many with one vector.
        """
        # Adding (Σⱼ|Cᵢⱼ| + zᵢ) to each diagonal entry makes S diagonally dominant.
        most = (self._row_sums.sum() + slack.multipliers.sum()) / len(slack.z)
        # One hub would set ‖S‖, and with it the steps that Lanczos needs. So it runs on
        # D^(-1/2) S D^(-1/2), with D ⪰ I large in heavy rows, and shows that S + shift · D ⪰ 0.
        heaviness = np.maximum(self._row_sums / (_HEAVY * self._row_sums.mean()), 1)
        scaling = torch.from_numpy(heaviness**-0.5).to(slack.z.device)
        lanczos = self._process(lambda vector: slack(scaling * vector).mul_(scaling), slack.z)
        lanczos.extend(_FIRST_STEPS)
        least, weight = self.least_shift(slack), float(heaviness.mean())

        def needed() -> float:
            """No shift much below this can be proved."""
            return 2 * least - _SAFETY * min(lanczos.lowest()[0], 0.0)

        def factorized(shift: float) -> Bound | None:
            return self.prove(slack, shift, lambda: False)

        def excluded(shift: float) -> Bound | None:
            is_proved = lanczos.excludes_below(least - shift / weight, overlap)
            return self._bound(slack, shift, RANDOMIZED) if is_proved else None

        if self._factorization:
            first = max(needed(), 2 * least - _SAFETY * slack.lowest_on_span)
            bound = _least_proved(factorized, first, most, _CLOSE)
        else:
            overlap = self._attempt()
            steps = min(_FREE_WORK // self._cost.work, _MOST_FREE_STEPS) + products
            while len(lanczos) < steps and not lanczos.exhausted:
                if excluded(max(_CLOSE * weight * needed(), enough)):
                    break
                lanczos.extend(min(len(lanczos) // 4, steps - len(lanczos)))
            bound = _least_proved(excluded, weight * needed(), most, _SAFETY)
        return bound or self._bound(slack, most, DOMINANCE)

    @cached_property
    def _factorization(self) -> Cholesky | None:
        cost = self._cost
        if cost.factor is None:
            return Cholesky.plan(cost.matrix)
        if cost.size <= _WRITE_OUT_UP_TO:
            return Cholesky.plan(without_diagonal(cost.dense()))
        return None

    def _process(self, operator: Operator, z: Tensor) -> Lanczos:
        start = torch.randn(len(z), dtype=z.dtype, device=z.device, generator=self._generator)
        return Lanczos(operator, lambda vector: vector, start)

    def _attempt(self) -> float:
        """Count one more randomized proof, and return the overlap that it must exclude."""
        self._randomized_attempts += 1
        return least_overlap(_FAILURE_PROBABILITY, self._cost.size)

    def _bound(self, slack: Slack, shift: float, kind: str) -> Bound:
        # Any of the attempts so far might have been the one to succeed falsely.
        risk = self._randomized_attempts * _FAILURE_PROBABILITY if kind == RANDOMIZED else 0.0
        return Bound(slack.value - len(slack.z) * float(shift) - self._cost.rounding, kind, risk)


def _least_proved(
    prove: Callable[[float], Bound | None], shift: float, most: float, ratio: float
) -> Bound | None:
    """The bound for the least provable shift from this one up to `most`, to within `ratio`."""
    failed, growth, bound = shift, ratio, None
    while shift < most and not (bound := prove(shift)):
        failed = shift
        shift = min(growth * shift, most)
        growth *= growth
    while shift > ratio * failed:
        middle = math.sqrt(shift) * math.sqrt(failed)
        if closer := prove(middle):
            shift, bound = middle, closer
        else:
            failed = middle
    return bound
