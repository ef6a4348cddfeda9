"""Proving a symmetric matrix positive definite by factorizing it.

A graph with small separators, such as a grid, gets the supernodal factorization. Any other is
reduced in rounds. Each round eliminates vertices of low degree that share no edge, which is one
sparse product. What remains is nearly dense, and goes to LAPACK. That core is nearly all the work,
and on such graphs a minimum-degree order takes longer to find than it saves.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray

from .. import _kernels
from ..linalg.blocks import BlockMatrix, Blocks, Pattern
from ..linalg.cholesky import BySupernodes, analyse
from ..linalg.ordering import has_small_separators, independent_low_degree
from .cost import EPSILON, Array, Matrix

LARGEST_CORE = 6000
"""The most rows of a sparse problem that are ever held densely: 288 MB."""

# LAPACK factorizes so many rows in less time than any planning takes.
_ALWAYS_DENSE = 200
_MOST_ENTRIES = 20_000_000
_MOST_WORK = 400_000_000
# A sparse round spends about as long on one entry as LAPACK does on this many operations.
_FLOPS_PER_ENTRY = 2500


@dataclass(frozen=True)
class Cholesky:
    """An order of elimination for the matrices off_diagonal + Diag(d).

    Attributes:
        rounds: for each round, which of the remaining rows it eliminates.
        terms: for each row, the most terms in any sum that the factorization forms there.
        supernodal: if given, it does the work in place of the rounds.
    """

    off_diagonal: Matrix
    rounds: list[NDArray[np.bool_]]
    terms: Array
    supernodal: tuple[BySupernodes, BlockMatrix] | None = None

    @staticmethod
    def plan(off_diagonal: Matrix) -> "Cholesky | None":
        """Work out the fill-in from the pattern alone. None if it would be too large."""
        size = off_diagonal.shape[0]
        terms, rows, work = np.zeros(size), np.arange(size), 0
        rounds: list[NDArray[np.bool_]] = []
        if scipy.sparse.issparse(off_diagonal):
            identity = scipy.sparse.eye_array(size, dtype=bool, format="csr")
            pattern = off_diagonal.astype(bool) + identity
            if size > _ALWAYS_DENSE and (found := _supernodal(off_diagonal, pattern)):
                return Cholesky(off_diagonal, [], found[0].terms, found)
            while len(rows) > _ALWAYS_DENSE:
                chosen = independent_low_degree(pattern)
                left, remaining = len(rows), len(rows) - int(chosen.sum())
                fill = int(np.square(np.diff(pattern.indptr)[chosen], dtype=np.int64).sum())
                if left <= LARGEST_CORE and (left**3 - remaining**3) / 3 < _FLOPS_PER_ENTRY * (
                    pattern.nnz + fill / 4
                ):
                    break
                work += pattern.nnz + fill
                # Later rounds are fuller and eliminate less, so this estimate is a low one.
                rounds_to_go = max(left - LARGEST_CORE, 0) / (left - remaining)
                if (
                    pattern.nnz + fill > _MOST_ENTRIES
                    or work + rounds_to_go * pattern.nnz > _MOST_WORK
                ):
                    if left > LARGEST_CORE:
                        return None
                    break
                kept = pattern[~chosen]
                coupling, rows = kept[:, chosen], rows[~chosen]
                terms[rows] += np.diff(coupling.indptr)
                pattern = kept[:, ~chosen] + coupling @ coupling.T
                rounds.append(chosen)
        terms[rows] += np.arange(len(rows))
        return Cholesky(off_diagonal, rounds, terms)

    def rounding_margin(self, diagonal: Array) -> float:
        """If the factorization succeeds, the matrix's eigenvalues are at least minus this.

        The computed factor is exact for A + E, where |Eᵢⱼ| ≤ (k + 2) u √(Aᵢᵢ Aⱼⱼ) to first order,
        with u the unit roundoff and k the number of terms in that entry's sum. As k is at most
        √(kᵢ kⱼ), ‖E‖ ≤ u Σ (kᵢ + 2) Aᵢᵢ. Twice that covers the higher orders and forming A.
        """
        return float(EPSILON * ((self.terms + 4) @ abs(diagonal)))

    def succeeds(self, diagonal: Array) -> bool:
        """Whether every pivot of off_diagonal + Diag(diagonal) is positive."""
        if self.supernodal:
            analysis, blocks = self.supernodal
            return analysis.factorize(blocks, diagonal) is not None
        if not scipy.sparse.issparse(self.off_diagonal):
            return _dense_succeeds(self.off_diagonal + np.diag(diagonal))
        matrix = scipy.sparse.csr_array(self.off_diagonal + scipy.sparse.diags_array(diagonal))
        for chosen in self.rounds:
            pivots = matrix.diagonal()[chosen]
            if not (pivots > 0).all():
                return False
            kept = matrix[~chosen]
            columns = kept[:, chosen]
            columns.data /= np.sqrt(pivots)[columns.indices]
            columns.sort_indices()  # Both halves then add the same terms in the same order.
            matrix = kept[:, ~chosen] - columns @ columns.T
        return _dense_succeeds(matrix.toarray())


def _supernodal(off_diagonal: Matrix, graph: Matrix) -> tuple[BySupernodes, BlockMatrix] | None:
    if _kernels.native is None or not has_small_separators(graph):
        return None
    lower = scipy.sparse.tril(off_diagonal, format="coo")
    entries = Blocks(lower.row.astype(np.int64), lower.col.astype(np.int64), 1, 1)
    pattern = Pattern(np.ones(graph.shape[0], np.int64), [entries])
    analysis = analyse(pattern, _MOST_ENTRIES)
    return (
        (analysis, BlockMatrix(pattern, lower.data)) if isinstance(analysis, BySupernodes) else None
    )


def _dense_succeeds(matrix: Array) -> bool:
    # torch's LAPACK, since NumPy's threads and torch's would fight over the cores. The transpose
    # is in LAPACK's order, so it is overwritten without a copy; the upper factor is the quicker.
    square = torch.from_numpy(matrix).T
    failures = torch.zeros((), dtype=torch.int32, device="cpu")
    torch.linalg.cholesky_ex(square, upper=True, out=(square, failures))
    return not failures and bool(square.diagonal().isfinite().all())
