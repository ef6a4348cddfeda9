"""Whole steps of SGD and Adam, in place, on tensors of one shape and manifold."""

import math
from array import array
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels


class Kind(IntEnum):
    SPHERE, BALL, STIEFEL, GRASSMANN = range(4)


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


def is_plain(tensor: object, dtype: torch.dtype, shape: Sequence[int]) -> bool:
    """Whether a tensor's memory holds just its entries, in order."""
    return (
        type(tensor) is Tensor
        and tensor.dtype is dtype
        and tensor.is_cpu
        and tensor.layout is torch.strided
        and tensor.shape == shape
        and tensor.is_contiguous()
        and not tensor.is_neg()
    )


class Tensors:
    """Points with their gradients and moments. It holds them, so their addresses stay valid."""

    def __init__(self, kind: Kind, shape: torch.Size, dtype: torch.dtype) -> None:
        axes = 2 if kind in (Kind.STIEFEL, Kind.GRASSMANN) else 1
        if dtype not in (torch.float32, torch.float64) or len(shape) < axes or 0 in shape:
            raise ValueError(f"No kernel steps tensors of {dtype} and shape {tuple(shape)}.")
        self.shape, self.reduced_shape = shape, torch.Size([*shape[:-axes], *[1] * axes])
        self._kind, self._dtype = kind, dtype
        self._sizes = math.prod(shape[:-axes]), shape[-2] if axes == 2 else 1, shape[-1]
        self._addresses, self._held = array("Q"), list[object]()

    def add(self, x: Tensor, grad: Tensor, mean: Tensor | None, mean_square: Tensor | None) -> bool:
        """Returns False, and adds nothing, unless the kernel can take them as they are."""
        dtype, shape = self._dtype, self.shape
        if not (
            is_plain(x, dtype, shape)
            and is_plain(grad, dtype, shape)
            and (mean is None or is_plain(mean, dtype, shape))
            and (mean_square is None or is_plain(mean_square, dtype, self.reduced_shape))
        ):
            return False
        self._held.append(tensors := (x, grad, mean, mean_square))
        self._addresses.extend([0 if each is None else each.data_ptr() for each in tensors])
        return True

    def largest_gradient(self) -> float:
        """The largest size of an entry; inf if one is not finite."""
        return _kernels.native.largest_gradient(self._layout(), torch.get_num_threads())

    def step(self, coefficients: Coefficients, ball: tuple[float, float, float]) -> None:
        """`ball` is c, the least 1 − c‖x‖², and the longest step."""
        if self._held:
            _kernels.native.take_step(self._layout(), coefficients, ball, torch.get_num_threads())

    def _layout(self) -> tuple[int, ...]:
        is_double, address = self._dtype is torch.float64, self._addresses.buffer_info()[0]
        return self._kind, is_double, len(self._held), *self._sizes, address
