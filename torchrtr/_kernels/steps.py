"""Whole steps of SGD and Adam, in place, on tensors of one shape and manifold."""

import math
from array import array
from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .memory import address_of, empty


class Kind(IntEnum):
    SPHERE, BALL, STIEFEL, GRASSMANN, HYPERBOLOID = range(5)


FRAMES = Kind.STIEFEL, Kind.GRASSMANN


class Coefficients(NamedTuple):
    """With g the Riemannian gradient of sign · f + decay · ‖x‖²/2: m ← keep · m + take · g.

    The step is −lr · m; or −lr · (g + ahead · m), unless `ahead` is 0; or −lr · g without m. With a
    second moment v ← beta2 · v + (1 − beta2) · ‖g‖², it is divided by correction · √v + eps.
    """

    sign: float
    decay: float
    keep: float
    take: float
    ahead: float
    lr: float
    beta2: float = 0.0
    correction: float = 0.0
    eps: float = 0.0


Ball = tuple[float, float, float]
"""For hyperbolic space: c, the least 1 − c‖x‖² in the ball, and the longest step."""


class Tensors:
    """Points with their gradients and moments. It holds them, so their addresses stay valid."""

    def __init__(self, kind: Kind, shape: torch.Size, dtype: torch.dtype) -> None:
        axes = 2 if kind in FRAMES else 1
        if dtype not in (torch.float32, torch.float64) or len(shape) < axes or 0 in shape:
            raise ValueError(f"No kernel steps tensors of {dtype} and shape {tuple(shape)}.")
        self.shape, self.reduced_shape = shape, torch.Size([*shape[:-axes], *[1] * axes])
        self._kind, self._dtype = kind, dtype
        self._sizes = math.prod(shape[:-axes]), shape[-2] if axes == 2 else 1, shape[-1]
        self._addresses, self._held = array("Q"), list[object]()
        self._gradient_shape, self._indices = shape, (0, 0)

    def add(self, x: Tensor, grad: Tensor, mean: Tensor | None, mean_square: Tensor | None) -> bool:
        """Returns False, and adds nothing, unless the kernel can take them as they are.

        All calls must give the same moments. A sparse gradient must be the only one.
        """
        dtype, shape, indices = self._dtype, self.shape, None
        if self._indices[0] or (grad.is_sparse and (self._held or not self._has_rows(grad))):
            return False
        if grad.is_sparse:
            indices, grad = grad._indices(), grad._values()
            if not address_of(indices, torch.int64, (1, len(grad))):
                return False
        gradient_shape = shape if indices is None else torch.Size([len(grad), shape[1]])
        addresses = (
            address_of(x, dtype, shape),
            address_of(grad, dtype, gradient_shape),
            0 if mean is None else address_of(mean, dtype, shape),
            0 if mean_square is None else address_of(mean_square, dtype, self.reduced_shape),
        )
        if addresses.count(0) > (mean is None) + (mean_square is None):
            return False
        if indices is not None:
            self._gradient_shape, self._indices = gradient_shape, (indices.data_ptr(), len(grad))
        self._held.append((x, grad, mean, mean_square, indices))
        self._addresses.extend(addresses)
        return True

    def _has_rows(self, sparse: Tensor) -> bool:
        is_table = len(self.shape) == 2 and self._kind not in FRAMES
        return is_table and sparse.sparse_dim() == 1 and sparse._nnz() > 0

    def extents(self) -> Iterator[tuple[int, int, bool]]:
        """Each tensor's first byte, the end of its bytes, and whether a step writes to it."""
        shapes = self.shape, self._gradient_shape, self.shape, self.reduced_shape
        for role, shape in enumerate(shapes):
            size, starts = shape.numel() * self._dtype.itemsize, self._addresses[role::4]
            yield from [(start, start + size, role != 1) for start in starts if start]

    def prepare(self, coefficients: Coefficients, ball: Ball) -> bool:
        """Changes no tensor. Returns whether the step succeeds, so that `commit` may follow."""
        is_double, address = self._dtype is torch.float64, self._addresses.buffer_info()[0]
        threads = torch.get_num_threads()
        layout = (
            self._kind,
            is_double,
            len(self._held),
            *self._sizes,
            address,
            *self._indices,
            threads,
        )
        self._memory = empty(_kernels.native.memory_for(layout, coefficients, ball, 0) // 8)
        self._step = layout, coefficients, ball, self._memory.data_ptr()
        return _kernels.native.prepare(*self._step)

    def commit(self) -> int:
        """Returns how many rows had no new point, and stayed where they were."""
        return _kernels.native.commit(*self._step)


def are_apart(all_tensors: Iterable[Tensors]) -> bool:
    """Whether no memory that a step writes to is used twice. Gradients may be shared."""
    read_until = written_until = 0
    for start, end, is_written in sorted(chain.from_iterable(map(Tensors.extents, all_tensors))):
        if start < written_until or (is_written and start < read_until):
            return False
        if is_written:
            written_until = end
        elif end > read_until:
            read_until = end
    return True
