"""The smallest eigenvalue of a symmetric operator on a subspace, and how far it can be trusted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from . import NonFiniteProductError, Operator
from .lanczos import Lanczos

EXACT_UP_TO = 256
"""The largest dimension in which the whole matrix is formed: Lanczos needs as many products."""

FAILURE_PROBABILITY = 1e-6
"""The chance, over its random start, that Lanczos establishes a lower bound that is false."""


@dataclass(frozen=True)
class SymmetricOperator:
    """An operator on the range of `project`, of which `sample` draws standard normal vectors."""

    apply: Operator
    project: Operator
    sample: Callable[[], Tensor]
    dimension: int

    def norm_estimate(self) -> float:
        """The norm from below, by two steps of the power method."""
        vector, length = self.sample(), 0.0
        for _ in range(2 if self.dimension else 0):
            vector = self.apply(vector / vector.norm())
            if (length := vector.norm().item()) == 0:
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
        vector = self._assemble()
        return vector / vector.norm()


def smallest_eigenvalue(
    operator: SymmetricOperator,
    *,
    tolerance: float,
    max_products: int,
    threshold: float | None = None,
) -> SmallestEigenvalue:
    """Find λmin to `tolerance` times the operator's norm.

    With a `threshold`, the aim is only to tell on which side of it λmin lies, and the value is
    refined as far as a modest share of further products allows.
    """
    if operator.dimension == 0:
        return SmallestEigenvalue(math.inf, math.inf, 0.0, operator.sample)
    if operator.dimension <= min(EXACT_UP_TO, max_products):
        return _from_basis(operator)

    # A uniform unit vector meets a given one by less than δ with probability below δ √(2n/π).
    overlap = FAILURE_PROBABILITY * math.sqrt(math.pi / (2 * operator.dimension))
    lanczos = Lanczos(operator.apply, operator.project, operator.sample())
    lower_bound, budget = -math.inf, max_products
    while True:
        lanczos.extend(min(max(8, len(lanczos) // 8), budget - len(lanczos)))
        value, residual, weights = lanczos.lowest()
        accuracy = tolerance * lanczos.norm
        candidate = value - accuracy if threshold is None else threshold
        if lanczos.excludes_below(candidate, overlap):
            lower_bound = candidate
        decided = lower_bound > -math.inf or (threshold is not None and value < threshold)
        if decided:
            budget = min(budget, 2 * len(lanczos) + 100)
        if (decided and residual <= accuracy) or lanczos.exhausted or len(lanczos) >= budget:
            break
    return SmallestEigenvalue(
        value,
        lower_bound if lower_bound <= value else -math.inf,
        FAILURE_PROBABILITY,
        lambda: operator.project(lanczos.combine(weights)),
    )


def _from_basis(operator: SymmetricOperator) -> SmallestEigenvalue:
    """Form the matrix in an orthonormal basis (paper, proof of the eigenstep lemma)."""
    # A few spare samples keep the span well conditioned, hence inside the subspace.
    samples = torch.stack([operator.sample() for _ in range(operator.dimension + 8)])
    spanning = torch.linalg.svd(samples, full_matrices=False).Vh[: operator.dimension]
    basis = spanning.contiguous()
    matrix = basis @ torch.stack([operator.apply(vector) for vector in basis]).T
    if not matrix.isfinite().all():
        raise NonFiniteProductError
    # Finite differences are not symmetric by themselves.
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    value = values[0].item()
    return SmallestEigenvalue(value, value, 0.0, lambda: operator.project(vectors[:, 0] @ basis))
