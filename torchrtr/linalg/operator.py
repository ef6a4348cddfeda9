"""A symmetric operator on a subspace, and what is known of its smallest eigenvalue."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.lazy import cached_property
from . import NonFiniteProductError, Operator
from .norms import norm, normalized


class RowWise(NamedTuple):
    """An operator's functions for all rows of a matrix at once. Images may need projecting."""

    apply: Operator
    project: Operator
    term: Operator | None


@dataclass(frozen=True)
class SymmetricOperator:
    """An operator on the range of `project`, of which `sample` draws standard normal vectors.

    Attributes:
        unprojected: the operator, up to a part outside that range.
        accuracy: the error of a product, relative to the terms that it is a sum of.
        term: one of those terms, if it can cancel the others. What is left may be only rounding
            error, which must not be mistaken for a direction in small units.
        at_once, quick_sample: quicker ways to `row_wise` and `probe`, if there are any.
    """

    unprojected: Operator
    project: Operator
    sample: Callable[[], Tensor]
    dimension: int
    accuracy: float = 2.0**-52
    term: Operator | None = None
    at_once: RowWise | None = None
    quick_sample: Callable[[], Tensor] | None = None

    def apply(self, vector: Tensor) -> Tensor:
        return self.project(self.unprojected(vector))

    def probe(self) -> Tensor:
        """A random vector on whose exact distribution nothing rests."""
        return (self.quick_sample or self.sample)()

    @property
    def row_wise(self) -> RowWise:
        term = self.term and in_a_loop(self.term)
        return self.at_once or RowWise(in_a_loop(self.unprojected), in_a_loop(self.project), term)

    def norm_estimate(self) -> float:
        """The norm from below, by two steps of the power method."""
        vector, length = self.probe(), 0.0
        for _ in range(2 if self.dimension else 0):
            vector = self.apply(normalized(vector))
            if (length := norm(vector)) == 0:
                break
        if not math.isfinite(length):
            raise NonFiniteProductError
        return length


def in_a_loop(function: Operator) -> Operator:
    return lambda rows: torch.stack([function(row) for row in rows])


@dataclass(frozen=True)
class SmallestEigenvalue:
    """λmin lies in [lower_bound, value]. Without a lower bound that is -inf."""

    value: float
    lower_bound: float
    failure_probability: float
    _assemble: Callable[[], Tensor] = field(repr=False)

    @property
    def is_bounded(self) -> bool:
        return self.lower_bound > -math.inf

    @cached_property
    def vector(self) -> Tensor:
        """A unit eigenvector. It is formed on demand, since that can take further products."""
        return normalized(self._assemble())
