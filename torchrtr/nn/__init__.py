"""Layers whose weights or activations lie on manifolds."""

from .spd import BiMap, LogEig, ReEig, SPDBatchNorm
from .svd_linear import SVDLinear

__all__ = ["BiMap", "LogEig", "ReEig", "SPDBatchNorm", "SVDLinear"]
