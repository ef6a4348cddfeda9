"""Sparse Cholesky factorizations: analysed once for a pattern, and then made for many matrices."""

import functools
import math
import os
from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .. import _kernels
from .._kernels.cholesky import Supernodes
from .._support.blas_threads import one_blas_thread
from .._support.lazy import cached_property
from .blocks import Array, BlockMatrix, Indices, Pattern
from .ordering import SUPERLU, dense_core, incomplete_lu, minimum_degree

# A solver holds up to three factors at a time, and these may fill half of the memory.
_SHARE_OF_MEMORY = 1 / 6
# SuperLU's time for the same factor, and its memory, as multiples of the kernel's.
_SUPERLU_TIME, _SUPERLU_MEMORY = 8, 4
# So many nodes are ordered in a fraction of a second, whatever their graph.
_ALWAYS_QUICK = 2000
# So many operations take about as long as BLAS's idle threads spin afterwards.
_WORTH_THREADS = 2e9


class Factor(Protocol):
    """M = LLᵀ, where L is triangular up to an order of its rows."""

    def solve(self, vector: Array) -> Array:
        """M⁻¹v."""

    def forward(self, vector: Array) -> Array:
        """L⁻¹v."""

    def backward(self, vector: Array) -> Array:
        """L⁻ᵀv."""


class Analysis(ABC):
    """What is known of all factors of one pattern.

    Attributes:
        work: about the operations of one factorization, at the kernel's speed.
    """

    pattern: Pattern
    work: float

    @abstractmethod
    def factorize(self, matrix: BlockMatrix, shift: Array) -> Factor | None:
        """Of matrix + Diag(shift); None if that is not positive definite."""


def analyse(pattern: Pattern, most_entries: int | None = None) -> Analysis | None:
    """None if a factor would have more entries than this, or than memory allows."""
    most = min(most_entries or math.inf, _SHARE_OF_MEMORY * memory_bytes() / 8)
    graph = pattern.graph
    order = minimum_degree(graph)
    if _kernels.native is None:
        return _BySuperLU.of(pattern, graph, order, most / _SUPERLU_MEMORY)
    supernodes = Supernodes.find(graph, pattern.sizes, order, int(most))
    return BySupernodes(pattern, supernodes) if supernodes else None


class LazyAnalysis:
    """A pattern that is analysed only once someone might pay for its factor."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def within(self, work: float) -> Analysis | None:
        """None if a factorization takes more operations, or does not fit in memory."""
        analysis = self._analysis if self._least_work <= work else None
        return analysis if analysis and analysis.work <= work else None

    @cached_property
    def _least_work(self) -> float:
        sizes = self.pattern.sizes
        core = dense_core(self.pattern.graph) if len(sizes) > _ALWAYS_QUICK else 0
        return float(core * sizes.min()) ** 3 / 3

    @cached_property
    def _analysis(self) -> Analysis | None:
        return analyse(self.pattern)


class LastAnalysis:
    """Spares a solver the analysis for as long as the pattern stays the same."""

    def __init__(self) -> None:
        self._last: LazyAnalysis | None = None

    def of(self, pattern: Pattern) -> LazyAnalysis:
        if self._last is None or not self._last.pattern.equals(pattern):
            self._last = LazyAnalysis(pattern)
        return self._last


@functools.cache
def memory_bytes() -> int:
    """The machine's memory, or the container's if that is less."""
    limits = (
        [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")] if os.name == "posix" else []
    )
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            pass
    return min(limits, default=2**33)


def _new_rows(pattern: Pattern, firsts: Indices) -> Indices:
    """Where each row goes, if the nodes begin at these."""
    return np.repeat(firsts - pattern.firsts, pattern.sizes) + np.arange(pattern.size)


class BySupernodes(Analysis):
    """With the kernels."""

    def __init__(self, pattern: Pattern, supernodes: Supernodes) -> None:
        self.pattern, self.supernodes = pattern, supernodes
        self.new_rows = _new_rows(pattern, supernodes.firsts)
        self.old_rows = np.argsort(self.new_rows)
        widths, heights = supernodes.widths, supernodes.heights.astype(float)
        self.work = float(widths @ (heights * (heights - widths) + widths**2 / 3))

    def factorize(self, matrix: BlockMatrix, shift: Array) -> Factor | None:
        sums = np.bincount(self._places, matrix.values, self.supernodes.entries)
        entries = sums.astype(float, copy=False)  # Without any values they are integers.
        with one_blas_thread() if self.work < _WORTH_THREADS else nullcontext():
            is_definite = self.supernodes.factorize(entries, shift[self.old_rows])
        return _Panels(self, entries) if is_definite else None

    @property
    def terms(self) -> Array:
        """For each row, at least the terms of any sum that the factorization forms there."""
        return self.supernodes.terms()[self.new_rows]

    @cached_property
    def _places(self) -> Indices:
        """Where each value goes. A block above the diagonal goes to its mirror image."""
        firsts, places = self.supernodes.firsts, []
        for group in self.pattern.groups:
            ends = firsts[group.rows], firsts[group.columns]
            corners, strides = self.supernodes.locate(np.maximum(*ends), np.minimum(*ends))
            is_below, strides = (ends[0] >= ends[1])[:, None], strides[:, None]
            down = corners[:, None] + np.where(is_below, 1, strides) * np.arange(group.height)
            across = np.where(is_below, strides, 1) * np.arange(group.width)
            places.append((down[:, :, None] + across[:, None, :]).ravel())
        return np.concatenate(places)


class _Panels:
    def __init__(self, analysis: BySupernodes, entries: Array) -> None:
        self._analysis, self._entries = analysis, entries

    def solve(self, vector: Array) -> Array:
        return self.backward(self.forward(vector))

    def forward(self, vector: Array) -> Array:
        vector = vector[self._analysis.old_rows]
        self._analysis.supernodes.solve(self._entries, vector, is_transposed=False)
        return vector

    def backward(self, vector: Array) -> Array:
        vector = vector.copy()
        self._analysis.supernodes.solve(self._entries, vector, is_transposed=True)
        return vector[self._analysis.new_rows]


class _BySuperLU(Analysis):
    """Without the kernels: LU without pivoting, which is Cholesky's factorization up to scaling."""

    def __init__(self, pattern: Pattern, order: Indices, work: float) -> None:
        self.pattern, self.work, sizes = pattern, work, pattern.sizes[order]
        self._new_rows = _new_rows(pattern, (np.cumsum(sizes) - sizes)[np.argsort(order)])

    @staticmethod
    def of(pattern: Pattern, graph: Any, order: Indices, most: float) -> "_BySuperLU | None":
        """The fill is that of the nodes' own matrix. SuperLU drops some if it nears the limit."""
        sizes = pattern.sizes[order].astype(float)
        room = min(4 * most / sizes.mean() ** 2, len(sizes) * (len(sizes) + 1), 2**27) / graph.nnz
        lower = incomplete_lu(graph[order][:, order], "NATURAL", drop_tol=0, fill_factor=1 + room).L
        heights = sizes @ lower.astype(bool)
        if sizes @ heights > most:
            return None
        return _BySuperLU(pattern, order, _SUPERLU_TIME * float(sizes @ heights**2))

    def factorize(self, matrix: BlockMatrix, shift: Array) -> Factor | None:
        new_rows = self._new_rows.astype(np.int32)
        rows, columns = (new_rows[each] for each in self.pattern.coordinates)
        ends = np.r_[rows, columns, new_rows], np.r_[columns, rows, new_rows]
        whole = scipy.sparse.csc_array((np.r_[matrix.values, matrix.values, shift], ends))
        try:
            lu = scipy.sparse.linalg.splu(
                whole, permc_spec="NATURAL", options={"SymmetricMode": True}, **SUPERLU
            )
        except RuntimeError:  # A column of zeros.
            return None
        pivots = lu.U.diagonal()
        if np.array_equal(lu.perm_r, lu.perm_c) and ((pivots > 0) & (pivots < math.inf)).all():
            return _LU(lu, np.sqrt(pivots), self._new_rows)
        return None


class _LU:
    """SuperLU solves only with both triangles, so L⁻¹ is LᵀM⁻¹ here."""

    def __init__(self, lu: Any, roots: Array, new_rows: Indices) -> None:
        self._lu, self._roots, self._new_rows = lu, roots, new_rows
        self._old_rows, self._rows_of_l = np.argsort(new_rows), lu.perm_r[new_rows]

    def solve(self, vector: Array) -> Array:
        solution: Array = self._lu.solve(vector[self._old_rows])
        return solution[self._new_rows]

    def forward(self, vector: Array) -> Array:
        solution = np.empty_like(vector)
        solution[self._rows_of_l] = self.solve(vector)
        return np.multiply(self._roots, self._lu.L.T @ solution)

    def backward(self, vector: Array) -> Array:
        return self.solve((self._lu.L @ (self._roots * vector))[self._rows_of_l])
