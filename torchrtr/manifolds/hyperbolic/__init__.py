"""Hyperbolic space of curvature −c, in two models."""

from .ball import PoincareBall
from .hyperboloid import Hyperboloid

__all__ = ["Hyperboloid", "PoincareBall"]
