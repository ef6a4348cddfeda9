"""Products, coordinate sweeps and annealing for a symmetric matrix with a zero diagonal."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _kernels
from .memory import address_of, empty

LANES = 16
"""Replicas are annealed in groups of this many."""

_THRESHOLDS = 2**12
# A call does about so many operations, some 20 ms, and then Python can see Ctrl-C.
_WORK_A_CALL = 10**8


class CompiledMatrix:
    """matrix + weight · factor · factorᵀ, in private arrays that were checked."""

    def __init__(self, matrix: Any, factor: NDArray[np.float64] | None, weight: float) -> None:
        csr = scipy.sparse.csr_array(matrix)
        self.size = size = csr.shape[0]
        starts, columns = csr.indptr.astype(np.int64), csr.indices
        factor = np.zeros((size, 0)) if factor is None else np.array(factor, np.float64, order="C")
        is_valid = (
            csr.shape == (size, size)
            and size < 2**31
            and len(factor) == size == len(starts) - 1
            and starts[0] == 0
            and (np.diff(starts) >= 0).all()
            and starts[-1] == len(columns) == len(csr.data)
            and 0 <= columns.min(initial=0) <= columns.max(initial=0) < size
        )
        if not is_valid:
            raise ValueError("The sparse matrix's index arrays are inconsistent. Build it anew.")
        self._arrays = starts, columns.astype(np.int32), csr.data.astype(np.float64), factor
        *sparse, low_rank = (array.ctypes.data for array in self._arrays)
        self._packed = size, *sparse, factor.shape[1], low_rank, weight
        self.work = len(columns) + size * (8 + 3 * factor.shape[1])
        """About the operations in one pass, for each column."""

    def times(self, y: Tensor) -> Tensor:
        """The sparse part times a vector or matrix."""
        y = y.detach()
        if not address_of(y, torch.float64, y.shape):
            y = torch.empty(y.shape, dtype=y.dtype, device=y.device).copy_(y)
        self._check(y, torch.float64, (self.size, *y.shape[1:2]))
        image = empty(*y.shape)
        if y.numel():
            rank, threads = y.numel() // self.size, torch.get_num_threads()
            _kernels.native.multiply(self._packed, y.data_ptr(), rank, image.data_ptr(), threads)
        return image

    def sweep(self, y: Tensor, beta: float, count: int) -> NDArray[np.float64]:
        """Over-relaxed sweeps on the unit rows of y, in place. Returns what each has gained."""
        self._check(y, torch.float64, (self.size, rank := max(y.shape[-1], 1)))
        gains, most = np.empty(count), max(1, _WORK_A_CALL // (self.work * rank))
        for first in range(0, count, most):
            part = gains[first : first + most]
            _kernels.native.sweep(
                self._packed,
                y.data_ptr(),
                rank,
                beta,
                len(part),
                part.ctypes.data,
                torch.get_num_threads(),
            )
        return gains

    def anneal(self, signs: Tensor, temperatures: Any, generator: np.random.Generator) -> None:
        """A Metropolis sweep for xᵀCx/2 at each temperature, on groups × size × LANES signs."""
        self._check(signs, torch.float32, (len(signs), self.size, LANES))
        temperatures = np.array(temperatures, np.float64).ravel()
        seeds = generator.integers(2**64, size=len(signs), dtype=np.uint64)
        most = max(1, 4 * _WORK_A_CALL // (self.work * LANES))
        for first in range(0, len(temperatures), most):
            part = temperatures[first : first + most]
            thresholds = generator.standard_exponential(_THRESHOLDS + LANES, np.float32)
            _kernels.native.anneal(
                self._packed,
                signs.data_ptr(),
                len(signs),
                part.ctypes.data,
                len(part),
                thresholds.ctypes.data,
                seeds.ctypes.data,
                torch.get_num_threads(),
            )

    @staticmethod
    def _check(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> None:
        if tensor.shape != shape or (tensor.numel() and not address_of(tensor, dtype, shape)):
            raise ValueError(
                f"The kernel needs a contiguous CPU tensor of {dtype}, of shape {shape}."
            )
