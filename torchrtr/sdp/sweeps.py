"""Cheap sweeps over the rows of Y, which lead the search and follow each trust-region step.

One radius serves all n rows, so a step overshoots in a few places while it is too short in the
rest, and more so the larger n is. Sweeps mend those places. They never raise the cost, so every
step gains at least what RTR's own would have.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels.graph import CompiledMatrix
from .._kernels.memory import empty
from ..linalg import Operator
from ..manifolds import Oblique
from .cost import Cost

_OBLIQUE = Oblique()

# Far from a solution the rate says little, so after k sweeps 1 − β is at least this over k.
_LEAST_DAMPING = 8.0
_FIRST_BETA = 0.6
# The rate is measured over so many sweeps, or over a share of all so far if that is more.
_SHORTEST_RUN, _RUN_SHARE, _LONGEST_RUN = 12, 1 / 6, 500


class CoordinateSweeps:
    """For the kernels: yᵢ ← normalize((1 + β) ĝᵢ − β yᵢ), for the unit ĝᵢ along −Σⱼ Cᵢⱼ yⱼ.

    With β = 0 that is the Mixing method (Wang, Chang and Kolter, 2017). Near a solution it is
    successive over-relaxation, so Young's formula gives the best β from the observed rate.

    Attributes:
        count: the sweeps so far.
        gain: what the last run of them has gained.
    """

    def __init__(self, matrix: CompiledMatrix, out_of_time: Callable[[], bool]) -> None:
        self._matrix, self._out_of_time = matrix, out_of_time
        self._beta, self.count, self.gain = _FIRST_BETA, 0, math.inf

    def __call__(self, values: list[Tensor]) -> list[Tensor]:
        return [self.run(empty(*values[0].shape).copy_(values[0]))]

    def run(self, y: Tensor) -> Tensor:
        """Some sweeps, in place."""
        gains = list[float]()
        length = min(max(_SHORTEST_RUN, round(_RUN_SHARE * self.count)), _LONGEST_RUN)
        # Looking at the clock costs nothing beside this many operations.
        most = max(1, 10**8 // (self._matrix.work * y.shape[1]))
        while len(gains) < length and not self._out_of_time():
            gains += self._matrix.sweep(y, self._beta, min(most, length - len(gains))).tolist()
        self.count, self.gain = self.count + len(gains), sum(gains)
        self._adapt(gains[len(gains) // 3 :])  # The first ones still show the last β.
        return y.div_(torch.linalg.vector_norm(y, dim=1, keepdim=True))

    def _adapt(self, gains: list[float]) -> None:
        half = len(gains) // 2
        earlier, later, beta = sum(gains[:half]), sum(gains[half : 2 * half]), self._beta
        if not (earlier > 0 and later > 0):
            return
        rate = min((later / earlier) ** (0.5 / half), 1.0)  # A gain is the square of an error.
        if rate > beta:
            jacobi_squared = (rate + beta) ** 2 / (rate * (1 + beta) ** 2)
            best = 2 / (1 + math.sqrt(max(1 - jacobi_squared, 0))) - 1
            self._beta = max(beta, min(best, 1 - _LEAST_DAMPING / max(self.count, 1)))


class SimultaneousSweeps:
    """For torch: a step improver that repeats Y ← normalize(DY − CY) with momentum.

    D holds C's absolute row sums. Then D − C ⪰ 0, and a sweep without momentum cannot climb.
    """

    def __init__(
        self, cost: Cost, multiply: Operator, device: torch.device, out_of_time: Callable[[], bool]
    ) -> None:
        self._count, self._out_of_time = min(math.isqrt(cost.size) // 3, 100), out_of_time
        self._multiply, self._rounding = multiply, cost.rounding
        self._sums = torch.from_numpy(cost.row_sums).to(device)[:, None]

    def __call__(self, values: list[Tensor]) -> list[Tensor]:
        start = ahead = current = values[0]
        for sweep in range(self._count):
            if self._out_of_time():
                break
            pulled = self._multiply(ahead).neg_().addcmul_(self._sums, ahead)
            previous, current = current, _OBLIQUE.normalize(pulled)
            ahead = torch.lerp(previous, current, 1 + sweep / (sweep + 3))
        return [current] if self._value(current) < self._value(start) - self._rounding else values

    def _value(self, y: Tensor) -> float:
        return y.flatten().dot(self._multiply(y).flatten()).item()
