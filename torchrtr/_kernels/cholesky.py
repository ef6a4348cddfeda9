"""The supernodal Cholesky factorization, on private arrays that were checked."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

from .. import _kernels

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

# A call does about so many operations, some 100 ms, and then Python can see Ctrl-C.
_WORK_A_CALL = 2 * 10**9


class _Graph:
    """A pattern of blocks, made symmetric and put into an order."""

    def __init__(self, pattern: Any, sizes: Indices, order: NDArray[Any]) -> None:
        self.places = np.argsort(order)
        edges = scipy.sparse.coo_array(pattern)
        ends = self.places[edges.row], self.places[edges.col]
        lower = scipy.sparse.csr_array(
            (np.ones(edges.nnz, bool), (np.maximum(*ends), np.minimum(*ends))), (len(sizes),) * 2
        )
        self.sizes = sizes[order]
        self._arrays = (
            lower.indptr.astype(np.int64),
            lower.indices.astype(np.int32),
            self.sizes.astype(np.int32),
        )
        self.packed = len(sizes), *_addresses(self._arrays)


class Supernodes:
    """The pattern of a factor. Its entries are panels, one for each run of columns with equal rows.

    Attributes:
        firsts: for each node, its first column in the order of elimination.
        widths, heights: the panels' shapes.
    """

    def __init__(self, graph: _Graph, widths: Indices, heights: Indices) -> None:
        self.widths, self.heights = widths, heights
        node_firsts = _starts(graph.sizes)
        self.firsts = node_firsts[graph.places]
        self._firsts, self._row_starts = _starts(widths), _starts(heights)
        self._panel_starts = _starts(widths * heights)
        self._owners = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        self._rows = np.empty(self._row_starts[-1], np.int32)
        arrays = self._firsts, self._row_starts, self._panel_starts, self._owners, self._rows
        self._packed = len(widths), *_addresses(arrays)
        _kernels.native.list_rows(graph.packed, node_firsts.ctypes.data, self._packed)
        self.size, self.entries = len(self._owners), int(self._panel_starts[-1])
        work = np.cumsum(widths * heights.astype(float) ** 2) // _WORK_A_CALL
        self._cuts = [0, *(np.flatnonzero(np.diff(work)) + 1).tolist(), len(widths)]

    @staticmethod
    def find(pattern: Any, sizes: Indices, order: Indices, most: int) -> "Supernodes | None":
        """For this order of the nodes, or one as good. None for over `most` entries."""
        nodes = len(sizes)
        if not (nodes and sizes.min() > 0 and np.array_equal(np.sort(order), np.arange(nodes))):
            raise ValueError("The nodes need positive sizes, and an order that has each once.")
        if sizes.sum() >= 2**31:
            return None
        found = np.empty(nodes, np.int32), np.empty(nodes, np.int64), np.empty(nodes, np.int64)
        graph = _Graph(pattern, sizes, order)
        if not (count := _kernels.native.find_supernodes(graph.packed, most, *_addresses(found))):
            return None
        postorder, widths, heights = found
        return Supernodes(_Graph(pattern, sizes, order[postorder]), widths[:count], heights[:count])

    def locate(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """Where these entries of the lower triangle lie, and their strides to the next column."""
        panels = self._owners[columns].astype(np.int64)
        keys = np.repeat(np.arange(len(self.widths)) * self.size, self.heights) + self._rows
        places = np.searchsorted(keys, panels * self.size + rows) - self._row_starts[panels]
        strides = self.heights[panels]
        corners = self._panel_starts[panels] + (columns - self._firsts[panels]) * strides
        return corners + places, strides

    def terms(self) -> Array:
        """For each row, the entries that the factor has in it."""
        counts = np.bincount(self._rows, np.repeat(self.widths, self.heights), self.size)
        return counts.astype(float)

    def factorize(self, entries: Array, shift: Array) -> bool:
        """Overwrite A with the factor of A + Aᵀ + Diag(shift), if that is positive definite."""
        _check(entries, self.entries)
        _check(shift, self.size)
        lists = np.full((3, len(self.widths)), -1, np.int32)
        product = np.empty(self.heights.max() * self.widths.max())
        work = *lists, np.empty(self.size, np.int32), product
        blas, lapack = vars(cython_blas)["__pyx_capi__"], vars(cython_lapack)["__pyx_capi__"]
        functions = blas["dgemm"], blas["dtrsm"], lapack["dpotrf"]
        arguments = self._packed, functions, _addresses(work), *_addresses((entries, shift))
        parts = itertools.pairwise(self._cuts)
        return all(_kernels.native.factorize(*arguments, *part) for part in parts)

    def solve(self, entries: Array, vector: Array, *, is_transposed: bool) -> None:
        """Overwrite the vector v with L⁻¹v, or with L⁻ᵀv."""
        _check(entries, self.entries)
        _check(vector, self.size)
        part = np.empty(self.heights.max())
        _kernels.native.solve_triangular(
            self._packed, entries.ctypes.data, is_transposed, *_addresses((vector, part))
        )


def _starts(sizes: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _addresses(arrays: Sequence[NDArray[Any]]) -> tuple[int, ...]:
    return tuple(array.ctypes.data for array in arrays)


def _check(array: Array, size: int) -> None:
    if not (array.shape == (size,) and array.dtype == np.float64 and array.flags.carray):
        raise ValueError(f"The kernel needs a contiguous array of {size} float64 entries.")
