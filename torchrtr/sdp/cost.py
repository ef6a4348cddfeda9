"""The cost matrix of an SDP, from whatever holds it, and never denser than it came."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _kernels
from .._kernels.graph import CompiledMatrix
from ..linalg import Operator
from ..linalg.sparse import csr_tensor

Array = NDArray[np.float64]
Matrix = Any
"""A float64 NumPy array or SciPy CSR array."""

EPSILON = float(np.finfo(np.float64).eps)

# Above this share of nonzeros a dense product is the faster one.
_DENSE_FROM = 0.2


def as_matrix(data: Any, name: str) -> Matrix:
    """A float64 copy of a torch, NumPy or SciPy matrix, which is sparse if that was."""
    if isinstance(data, Tensor):
        data = data.detach().cpu().resolve_conj()
        data = data if data.is_complex() else data.to(torch.float64)
        if data.layout == torch.strided or data.ndim != 2:
            data = data.to_dense().numpy()
        else:
            entries = data.to_sparse_coo().coalesce()
            data = scipy.sparse.coo_array(
                (entries.values().numpy(), entries.indices().numpy()), data.shape
            )
    is_sparse = scipy.sparse.issparse(data)
    array = data if is_sparse else np.asarray(data)
    if array.dtype.kind not in "biuf":
        found = array.dtype if array.dtype.kind == "c" else type(data).__name__
        raise TypeError(f"{name} must be a real torch, NumPy or SciPy matrix, not {found}.")
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a matrix with entries, but has shape {array.shape}.")
    if is_sparse and hasattr(array, "check_format"):
        array.check_format()  # SciPy itself would read beyond the arrays of a damaged one.
    matrix = array.astype(np.float64)
    matrix = scipy.sparse.csr_array(matrix) if is_sparse else matrix
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise ValueError(f"{name} holds NaN or inf. Replace or remove those entries.")
    if np.abs(matrix.data if is_sparse else matrix).max(initial=0) > 1e280:
        raise ValueError(
            f"{name} has entries so large that their sum could overflow. Scale them down."
        )
    return matrix


def as_square_matrix(data: Any, name: str) -> Matrix:
    matrix = as_matrix(data, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    return matrix


def device_of(data: Any) -> torch.device:
    return data.device if isinstance(data, Tensor) else torch.device("cpu")


def without_diagonal(matrix: Matrix) -> Matrix:
    """The matrix with a zero diagonal, stored as suits its share of nonzeros."""
    size = matrix.shape[0]
    if not scipy.sparse.issparse(matrix) and np.count_nonzero(matrix) > _DENSE_FROM * size**2:
        return matrix - np.diag(matrix.diagonal())
    matrix = scipy.sparse.csr_array(matrix)
    matrix = scipy.sparse.csr_array(matrix - scipy.sparse.diags_array(matrix.diagonal()))
    matrix.eliminate_zeros()
    return matrix.toarray() if matrix.nnz > _DENSE_FROM * size**2 else matrix


@dataclass(frozen=True)
class Cost:
    """X ↦ tr(CX) + constant, with C = matrix + weight · factor · factorᵀ.

    `matrix` is symmetric with a zero diagonal: under diag(X) = 1 a diagonal is a constant.
    """

    matrix: Matrix
    constant: float = 0.0
    factor: Array | None = None
    weight: float = 0.0

    @staticmethod
    def of(matrix: Matrix) -> "Cost":
        """tr(CX) sees only the symmetric part of C."""
        return Cost(without_diagonal(matrix / 2 + matrix.T / 2), math.fsum(matrix.diagonal()))

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @cached_property
    def largest_entry(self) -> float:
        return float(max(abs(self.matrix).max(), abs(self.diagonal).max()))

    @cached_property
    def row_sums(self) -> Array:
        """An upper bound on Σⱼ |Cᵢⱼ| for each row."""
        sums = abs(self.matrix).sum(axis=1)
        if self.factor is not None:
            sums = sums + abs(self.weight) * (abs(self.factor) @ abs(self.factor).sum(0))
        return sums

    @cached_property
    def diagonal(self) -> Array:
        """C's diagonal, which only the low-rank part has."""
        if self.factor is None:
            return np.zeros(self.size)
        return self.weight * np.square(self.factor).sum(1)

    @property
    def work(self) -> int:
        """About the operations in a product with one vector, and in a few passes over that."""
        rank = 0 if self.factor is None else self.factor.shape[1]
        return self.matrix.size + self.size * (8 + 2 * rank)

    @property
    def rounding(self) -> float:
        """A bound on what rounding C's entries and their sums does to a value."""
        return 16 * EPSILON * (float(self.row_sums.sum()) + abs(self.constant))

    def gap_scale(self, value: float) -> float:
        """What a gap is relative to. The floor lets an optimum of zero be certified."""
        return max(abs(value), self.typical_entry)

    @cached_property
    def typical_entry(self) -> float:
        """The median size of the nonzero entries, which a few huge penalties do not move."""
        entries = self.matrix.data if scipy.sparse.issparse(self.matrix) else self.matrix
        sizes = abs(entries[entries != 0])
        return float(np.median(sizes)) if len(sizes) else self.largest_entry

    def divided(self, unit: float) -> "Cost":
        if unit == 1:
            return self
        return Cost(self.matrix / unit, self.constant / unit, self.factor, self.weight / unit)

    def restricted(self, rows: NDArray[np.intp]) -> "Cost":
        if len(rows) == self.size:
            return self
        factor = None if self.factor is None else self.factor[rows]
        return replace(self, matrix=self.matrix[rows][:, rows], factor=factor)

    def dense(self) -> Array:
        dense = self.matrix.toarray() if scipy.sparse.issparse(self.matrix) else self.matrix.copy()
        return dense if self.factor is None else dense + self.weight * self.factor @ self.factor.T

    @cached_property
    def _compiled(self) -> CompiledMatrix:
        return CompiledMatrix(self.matrix, self.factor, self.weight)

    def compiled(self, device: torch.device) -> CompiledMatrix | None:
        """C for the kernels, if they serve this device."""
        return self._compiled if _kernels.native and device.type == "cpu" else None

    def operator(self, device: torch.device) -> Operator:
        """Y ↦ CY, on this device."""
        compiled = self.compiled(device) if scipy.sparse.issparse(self.matrix) else None
        times = compiled.times if compiled else _as_tensor(self.matrix, device).matmul
        if self.factor is None:
            return times
        factor, weight = _as_tensor(self.factor, device), self.weight
        return lambda y: times(y).add_(factor @ (factor.T @ y), alpha=weight)


def _as_tensor(matrix: Matrix, device: torch.device) -> Tensor:
    if not scipy.sparse.issparse(matrix):
        return torch.from_numpy(np.ascontiguousarray(matrix)).to(device)
    matrix.sort_indices()
    starts, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return csr_tensor(starts, columns, values, device)
