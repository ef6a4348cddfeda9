"""Cheap sweeps that follow each trust-region step.

One radius serves all n rows, so a step overshoots in a few places while it is too short in the
rest, and more so the larger n is. Sweeps mend those places. They are kept only if they lower the
cost, so every step gains at least what RTR's own would have.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg import Operator
from ..manifolds import Oblique
from .cost import Cost

_OBLIQUE = Oblique()


class Sweeps:
    """A step improver that repeats Y ← normalize(DY − CY) with momentum.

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
