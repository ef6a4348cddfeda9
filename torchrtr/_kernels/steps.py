"""Whole steps of SGD and Adam, in place, on tensors of one shape and manifold."""

import math
from array import array
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .memory import address_of


class Kind(IntEnum):
    SPHERE, BALL, STIEFEL, GRASSMANN, HYPERBOLOID = range(5)


FRAMES = Kind.STIEFEL, Kind.GRASSMANN
_GRADIENT = 1  # Its place among a parameter's tensors.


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
Extent = tuple[int, int, bool]
"""A tensor's first byte, the end of its bytes, and whether a step writes to it."""


class Tensors:
    """Points with their gradients and moments. It holds them, so their addresses stay valid."""

    def __init__(self, kind: Kind, shape: torch.Size, dtype: torch.dtype) -> None:
        axes = 2 if kind in FRAMES else 1
        if dtype not in (torch.float32, torch.float64) or len(shape) < axes or 0 in shape:
            raise ValueError(f"No kernel steps tensors of {dtype} and shape {tuple(shape)}.")
        sizes = tuple(shape)  # Slices of a torch.Size are slow.
        self.shape, self.reduced_shape = sizes, sizes[:-axes] + (1,) * axes
        self.extents = list[Extent]()
        self._kind, self._dtype = kind, dtype
        self._sizes = math.prod(sizes[:-axes]), sizes[-2] if axes == 2 else 1, sizes[-1]
        self._addresses, self._held = array("Q"), list[object]()
        self._indices = 0, 0

    def add(self, x: Tensor, grad: Tensor, mean: Tensor | None, mean_square: Tensor | None) -> bool:
        """Returns False, and adds nothing, unless the kernel can take them as they are.

        All calls must give the same moments. A sparse gradient must be the only one.
        """
        shape, gradient_shape, indices = self.shape, self.shape, None
        if self._indices[0] or (grad.is_sparse and (self._held or not self._has_rows(grad))):
            return False
        if grad.is_sparse:
            indices, grad = grad._indices(), grad._values()
            gradient_shape = len(grad), shape[1]
            if not address_of(indices, torch.int64, (1, len(grad))):
                return False
        roles = (x, shape), (grad, gradient_shape), (mean, shape), (mean_square, self.reduced_shape)
        addresses, extents = [0] * len(roles), []
        for role, (tensor, expected) in enumerate(roles):
            if tensor is not None:
                addresses[role] = start = address_of(tensor, self._dtype, expected)
                if not start:
                    return False
                extents.append((start, start + tensor.nbytes, role != _GRADIENT))
        if indices is not None:
            self._indices = indices.data_ptr(), len(grad)
        self._held.append((roles, indices))
        self._addresses.extend(addresses)
        self.extents += extents
        return True

    def _has_rows(self, sparse: Tensor) -> bool:
        is_table = len(self.shape) == 2 and self._kind not in FRAMES
        return is_table and sparse.sparse_dim() == 1 and sparse._nnz() > 0

    def prepare(self, coefficients: Coefficients, ball: Ball) -> bool:
        """Changes no tensor. Returns whether the step succeeds, so that `commit` may follow."""
        self._prepared = _kernels.native.prepare(
            self._kind,
            self._dtype is torch.float64,
            len(self._held),
            self._sizes,
            self._addresses.buffer_info()[0],
            self._indices,
            torch.get_num_threads(),
            coefficients,
            ball,
        )
        return self._prepared is not None

    def commit(self) -> int:
        """Returns how many rows had no new point, and stayed where they were."""
        return _kernels.native.commit(self._prepared)


def are_apart(all_tensors: Iterable[Tensors]) -> bool:
    """Whether no memory that a step writes to is used twice. Gradients may be shared."""
    read_until = written_until = 0
    for start, end, is_written in sorted([e for tensors in all_tensors for e in tensors.extents]):
        if start < written_until or (is_written and start < read_until):
            return False
        if is_written:
            written_until = end
        elif end > read_until:
            read_until = end
    return True
