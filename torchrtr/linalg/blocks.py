"""Sparse symmetric matrices that are sums of small dense blocks. They live on the CPU."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._support.lazy import cached_property

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


def inner(first: Array, second: Array) -> float:
    """Without NumPy's BLAS, whose threads would take the cores from torch's."""
    return float(np.einsum("i,i", first, second))


class Blocks(NamedTuple):
    """Blocks of one shape, each with the node of its rows and that of its columns."""

    rows: Indices
    columns: Indices
    height: int
    width: int


class Pattern:
    """Where the blocks of A lie, for a matrix A + Aᵀ. So they may repeat, and lie on either side.

    A node is a run of rows, and of the same columns. A matrix's values are those of all blocks in
    order, each row by row.
    """

    def __init__(self, sizes: Indices, groups: Sequence[Blocks]) -> None:
        self.sizes, self.groups = sizes, groups
        self.firsts, self.size = np.cumsum(sizes) - sizes, int(sizes.sum())
        self.entries = sum(len(group.rows) * group.height * group.width for group in groups)

    def equals(self, other: "Pattern") -> bool:
        ours, theirs = ([p.sizes, *(x for group in p.groups for x in group)] for p in (self, other))
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))

    @cached_property
    def graph(self) -> Any:
        """Which nodes are coupled, as a symmetric CSR matrix with a full diagonal."""
        nodes = np.arange(len(self.sizes))
        rows, columns = ([group[k] for group in self.groups] for k in (0, 1))
        ends = np.concatenate([nodes, *rows, *columns]), np.concatenate([nodes, *columns, *rows])
        return scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends))

    @cached_property
    def coordinates(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Each value's row and column."""
        rows, columns = [], []
        for group in self.groups:
            down, across = np.indices((group.height, group.width), np.int32).reshape(2, -1)
            rows.append((self.firsts[group.rows].astype(np.int32)[:, None] + down).ravel())
            columns.append((self.firsts[group.columns].astype(np.int32)[:, None] + across).ravel())
        return np.concatenate(rows), np.concatenate(columns)

    @cached_property
    def on_diagonal(self) -> Indices:
        return np.flatnonzero(np.equal(*self.coordinates))


class BlockMatrix:
    """A + Aᵀ, for the A with these values."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values = pattern, values

    def __matmul__(self, vector: Array) -> Array:
        half, transposed = self.halves
        product: Array = half @ vector + transposed @ vector
        return product.reshape(vector.shape)

    def __abs__(self) -> "BlockMatrix":
        return BlockMatrix(self.pattern, np.abs(self.values))

    def diagonal(self) -> Array:
        pattern = self.pattern
        rows, values = (x[pattern.on_diagonal] for x in (pattern.coordinates[0], self.values))
        return 2 * np.bincount(rows, values, pattern.size).astype(float)

    @cached_property
    def halves(self) -> tuple[Any, Any]:
        """A and Aᵀ in SciPy's form."""
        shape = self.pattern.size, self.pattern.size
        half = scipy.sparse.coo_array((self.values, self.pattern.coordinates), shape)
        return half, half.T
