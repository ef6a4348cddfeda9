"""The Lanczos process, and what its coefficients establish about the smallest eigenvalue."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._support.precision import epsilon
from . import NonFiniteProductError, Operator
from .norms import dot, length_of, normalized, unit_of

_MEMORY_BYTES = 2**26


def least_overlap(failure_probability: float, dimension: int) -> float:
    """δ: for a uniform unit vector v and a given w, |⟨w, v⟩| < δ has a chance below δ √(2n/π)."""
    return failure_probability * math.sqrt(math.pi / (2 * dimension))


class Lanczos:
    """The three-term recurrence of a symmetric operator on the range of `project`.

    It keeps its first 64 MB of vectors and computes later ones again when they are asked for. It
    need not reorthogonalize: `excludes_below` rests on the recurrence alone.

    Attributes:
        diagonal, off_diagonal: the α and β of the tridiagonal matrix T. The last β lies outside
            T: it is the length of the residual.
    """

    def __init__(
        self,
        operator: Operator,
        project: Operator,
        start: Tensor,
        *,
        orthogonal: bool = False,
        keep: int = 2,
    ) -> None:
        """`orthogonal` is for a small space that the process may exhaust, but not exceed.

        It keeps at least `keep` vectors, whatever their size.
        """
        kept: list[Tensor] = []
        if orthogonal:
            project = partial(_orthogonal_part, project, kept)
        self._operator, self._project = operator, project
        start = normalized(start)
        kept.append(start)
        self._kept = kept
        self._capacity = max(keep, _MEMORY_BYTES // (start.numel() * start.element_size()))
        self._steps = _recurrence(
            operator, project, torch.zeros_like(start), start, start.new_zeros(())
        )
        self.diagonal: list[float] = []
        self.off_diagonal: list[float] = []

    def __len__(self) -> int:
        return len(self.diagonal)

    @property
    def exhausted(self) -> bool:
        """Whether the Krylov space is invariant, so that T has every eigenvalue there is."""
        return bool(self.off_diagonal) and self.off_diagonal[-1] == 0

    @property
    def norm(self) -> float:
        """The operator's norm, to within a small factor."""
        return max(map(abs, self.diagonal + self.off_diagonal))

    @property
    def recomputed(self) -> int:
        """The products that it takes to combine all vectors so far."""
        return max(0, len(self) - self._capacity)

    def extend(self, steps: int) -> None:
        """Take more steps; their coefficients leave the device in one transfer."""
        coefficients = []
        for alpha, beta, vector in itertools.islice(self._steps, steps):
            coefficients += [alpha, beta]
            if len(self._kept) < self._capacity:
                self._kept.append(vector)
        for diagonal, off_diagonal in torch.stack(coefficients).view(-1, 2).tolist():
            if self.exhausted:
                break
            if not math.isfinite(diagonal + off_diagonal):
                raise NonFiniteProductError
            self.diagonal.append(diagonal)
            self.off_diagonal.append(off_diagonal)

    def extend_to(self, steps: int) -> None:
        if len(self) < steps and not self.exhausted:
            self.extend(steps - len(self))

    def has_value_below(self, threshold: float) -> bool:
        """Whether a Ritz value is, by the signs of the pivots of T − threshold · I."""
        pivot = 1.0
        for alpha, beta in zip(self.diagonal, [0.0, *self.off_diagonal], strict=False):
            if (pivot := alpha - threshold - beta * (beta / pivot)) <= 0:
                return True
        return False

    def lowest(self) -> tuple[float, float, list[float]]:
        """The smallest Ritz value, its residual, and the weights of its vector."""
        scale = self.norm
        if len(self) == 1:
            return self.diagonal[0], self.off_diagonal[0], [1.0]
        diagonal = np.array(self.diagonal) / scale
        couplings = np.array(self.off_diagonal[:-1]) / scale
        value = self.ritz_value(0) / scale
        # Rounding makes copies of a converged Ritz value, whose vectors can cancel. Inverse
        # iteration from the start vector picks the combination that does not.
        shift = value - 16 * epsilon(self._kept[0])
        bands = np.stack([np.append(0, couplings), diagonal - shift, np.append(couplings, 0)])
        weights = np.eye(1, len(self))[0]
        for _ in range(6):
            weights = scipy.linalg.solve_banded((1, 1), bands, weights)
            weights /= np.linalg.norm(weights)
        return (
            float(value) * scale,
            self.off_diagonal[-1] * abs(float(weights[-1])),
            weights.tolist(),
        )

    def ritz_value(self, index: int) -> float:
        """In ascending order, counted from 0."""
        scale = self.norm or 1.0
        if len(self) == 1:
            return self.diagonal[0]
        diagonal, couplings = np.array(self.diagonal), np.array(self.off_diagonal[:-1])
        (value,) = scipy.linalg.eigvalsh_tridiagonal(
            diagonal / scale, couplings / scale, select="i", select_range=(index, index)
        )
        return float(value) * scale

    def highest(self) -> float:
        return self.ritz_value(len(self) - 1)

    def decomposition(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """All Ritz values in ascending order, and their weights as columns."""
        return np.linalg.eigh(np.diag(self.diagonal) + np.diag(self.off_diagonal[:-1], -1))

    def share_below(self, threshold: float) -> float:
        """About the share of the eigenvalues below `threshold`, by Gauss quadrature."""
        values, vectors = self.decomposition()
        return float(np.square(vectors[0, values < threshold]).sum())

    def excludes_below(self, threshold: float, overlap: float) -> bool:
        """Whether |⟨w, v₀⟩| < `overlap` for all unit eigenvectors w below `threshold`.

        The k-th Lanczos vector is pₖ(H) v₀ for a polynomial pₖ, and it has norm 1. So for a unit
        eigenvector w with eigenvalue λ, |⟨w, v₀⟩| ≤ 1/|pₖ(λ)|. To the left of all Ritz values
        |pₖ| only grows, and it is the product of the pivots of T − λI over that of the β.
        """
        log_growth, pivot, previous_beta = 0.0, 1.0, 0.0
        for alpha, beta in zip(self.diagonal, self.off_diagonal, strict=True):
            pivot = alpha - threshold - previous_beta * (previous_beta / pivot)
            if beta == 0:
                return pivot >= 0
            if pivot <= 0:  # A Ritz value lies at or below the threshold.
                return False
            log_growth += math.log(pivot) - math.log(beta)
            previous_beta = beta
        return log_growth >= -math.log(overlap)

    def combine(self, weights: list[float]) -> Tensor:
        """The weighted sum of the first Lanczos vectors."""
        total = torch.zeros_like(self._kept[0])
        for weight, vector in zip(weights, self._vectors(), strict=False):
            total.add_(vector, alpha=weight)
        return total

    def _vectors(self) -> Iterator[Tensor]:
        yield from self._kept
        previous, vector = self._kept[-2:]
        beta = vector.new_tensor(self.off_diagonal[len(self._kept) - 2])
        for _, _, following in _recurrence(self._operator, self._project, previous, vector, beta):
            yield following


def _orthogonal_part(project: Operator, vectors: list[Tensor], image: Tensor) -> Tensor:
    basis = torch.stack(vectors)
    return project(image - (basis @ image) @ basis)


def _recurrence(
    operator: Operator, project: Operator, previous: Tensor, vector: Tensor, beta: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    unit = None
    while True:
        image = torch.addcmul(operator(vector), previous, beta, value=-1)
        unit = unit or unit_of(image)
        alpha = dot(vector, image)
        # Normal directions act as eigenvalue 0. Unprojected, rounding would grow them into a λmin.
        image = project(image.addcmul_(vector, alpha, value=-1))
        # A β that underflowed to 0 would claim that every eigenvalue has been seen.
        beta = length_of(image) if unit == 1 else unit * length_of(image / unit)
        previous, vector = vector, image / beta.masked_fill(beta == 0, 1)
        yield alpha, beta, vector
