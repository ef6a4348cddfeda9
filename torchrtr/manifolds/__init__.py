"""Geometry on plain tensors."""

from .base import Manifold
from .euclidean import Euclidean
from .grassmann import Grassmann
from .positive_definite import SymmetricPositiveDefinite
from .retraction import Retraction
from .rotations import SpecialOrthogonal
from .sphere import Oblique, Sphere
from .stiefel import Stiefel

__all__ = [
    "Euclidean",
    "Grassmann",
    "Manifold",
    "Oblique",
    "Retraction",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
    "SymmetricPositiveDefinite",
]
