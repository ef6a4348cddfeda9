"""Geometry on plain tensors."""

from .affine import AffineSubspace
from .base import Manifold
from .box import Box
from .factored import FactoredFixedRank
from .fixed_rank import FixedRank, PSDFixedRank
from .generalized_stiefel import GeneralizedGrassmann, GeneralizedStiefel
from .grassmann import Grassmann
from .hyperbolic import Hyperboloid, PoincareBall
from .level_set import LevelSet
from .linear import Euclidean, SkewSymmetric, Symmetric
from .positive import Positive
from .positive_definite import SymmetricPositiveDefinite
from .probabilities import DoublyStochastic, Simplex
from .retraction import Retraction
from .rigid_motions import SpecialEuclidean
from .rotations import SpecialOrthogonal
from .sphere import ComplexCircle, Oblique, Sphere
from .stiefel import Stiefel

__all__ = [
    "AffineSubspace",
    "Box",
    "ComplexCircle",
    "DoublyStochastic",
    "Euclidean",
    "FactoredFixedRank",
    "FixedRank",
    "GeneralizedGrassmann",
    "GeneralizedStiefel",
    "Grassmann",
    "Hyperboloid",
    "LevelSet",
    "Manifold",
    "Oblique",
    "PSDFixedRank",
    "PoincareBall",
    "Positive",
    "Retraction",
    "Simplex",
    "SkewSymmetric",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
    "Symmetric",
    "SymmetricPositiveDefinite",
]
