"""Norms whose squares neither underflow nor overflow."""

import math

import torch
from torch import Tensor

# Within this factor of 1, float32 has room for the squares of far smaller and larger vectors too.
_SAFE_FACTOR = 2.0**20
# In float32, torch's `dot` and `norm` lose digits on longer vectors: 1e-3 at 20 million entries.
_LONG = 2**18


def read(*scalars: Tensor) -> list[float]:
    """Their values, in one wait for the device. On the CPU, stacking would take longer."""
    return [each.item() for each in scalars] if scalars[0].is_cpu else torch.stack(scalars).tolist()


def unit_of(vector: Tensor) -> float:
    """A power of two that brings the entries near 1, so that dividing by it is exact."""
    largest = vector.abs().max().item() if vector.numel() else 0.0
    if 1 / _SAFE_FACTOR <= largest <= _SAFE_FACTOR or not 0 < largest < math.inf:
        return 1.0
    return math.ldexp(0.5, math.frexp(largest)[1])


def dot(first: Tensor, second: Tensor) -> Tensor:
    """For long vectors by `sum`, which adds in a cascade."""
    return (first * second).sum() if _is_long(first) else first.dot(second)


def length_of(vector: Tensor) -> Tensor:
    """The norm of a vector whose squares are within range."""
    return vector.square().sum().sqrt() if _is_long(vector) else torch.linalg.vector_norm(vector)


def _is_long(vector: Tensor) -> bool:
    return vector.numel() > _LONG and vector.dtype is torch.float32


def norm(vector: Tensor) -> float:
    length = length_of(vector).item()
    if _SAFE_FACTOR**-2 < length < _SAFE_FACTOR**2:
        return length
    unit = unit_of(vector)
    return unit * length_of(vector / unit).item()


def normalized(vector: Tensor) -> Tensor:
    vector = vector / vector.abs().max()
    return vector.div_(length_of(vector))
