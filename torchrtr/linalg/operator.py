"""A symmetric operator on a subspace, and what is known of its smallest eigenvalue."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from . import NonFiniteProductError, Operator
from .norms import norm, normalized


@dataclass(frozen=True)
class SymmetricOperator:
    """An operator on the range of `project`, of which `sample` draws standard normal vectors.

    Attributes:
        accuracy: the error of a product, relative to the terms that it is a sum of.
        term: one of those terms, if it can cancel the others. What is left may be only rounding
            error, which must not be mistaken for a direction in small units.
    """

    apply: Operator
    project: Operator
    sample: Callable[[], Tensor]
    dimension: int
    accuracy: float = 2.0**-52
    term: Operator | None = None

    def norm_estimate(self) -> float:
        """The norm from below, by two steps of the power method."""
        vector, length = self.sample(), 0.0
        for _ in range(2 if self.dimension else 0):
            vector = self.apply(normalized(vector))
            if (length := norm(vector)) == 0:
                break
        if not math.isfinite(length):
            raise NonFiniteProductError
        return length


@dataclass(frozen=True)
class SmallestEigenvalue:
    """λmin lies in [lower_bound, value]. Without a lower bound that is -inf."""

    value: float
    lower_bound: float
    failure_probability: float
    _assemble: Callable[[], Tensor] = field(repr=False)

    @cached_property
    def vector(self) -> Tensor:
        """A unit eigenvector. It is formed on demand, since that can take further products."""
        return normalized(self._assemble())
