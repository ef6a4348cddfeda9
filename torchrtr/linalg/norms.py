"""Norms whose squares neither underflow nor overflow."""

import math

import torch
from torch import Tensor

# Within this factor of 1, float32 has room for the squares of far smaller and larger vectors too.
_SAFE_FACTOR = 2.0**20


def read(*scalars: Tensor) -> list[float]:
    """Their values, in one wait for the device. On the CPU, stacking would take longer."""
    return [each.item() for each in scalars] if scalars[0].is_cpu else torch.stack(scalars).tolist()


def unit_of(vector: Tensor) -> float:
    """A power of two that brings the entries near 1, so that dividing by it is exact."""
    largest = vector.abs().max().item() if vector.numel() else 0.0
    if 1 / _SAFE_FACTOR <= largest <= _SAFE_FACTOR or not 0 < largest < math.inf:
        return 1.0
    return math.ldexp(0.5, math.frexp(largest)[1])


def norm(vector: Tensor) -> float:
    length = torch.linalg.vector_norm(vector).item()
    if _SAFE_FACTOR**-2 < length < _SAFE_FACTOR**2:
        return length
    unit = unit_of(vector)
    return unit * (vector / unit).norm().item()


def normalized(vector: Tensor) -> Tensor:
    vector = vector / vector.abs().max()
    return vector.div_(torch.linalg.vector_norm(vector))
