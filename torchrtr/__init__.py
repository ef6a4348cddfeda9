"""Optimization on manifolds for PyTorch."""

from . import bounds, sdp
from .constraints import constrain, unconstrain
from .diagnostics import check_gradient, check_hessian, check_retraction, lambda_min
from .manifold_check import check_manifold
from .manifolds import (
    ComplexCircle,
    DoublyStochastic,
    Euclidean,
    FixedRank,
    GeneralizedStiefel,
    Grassmann,
    Hyperboloid,
    LevelSet,
    Manifold,
    Oblique,
    PoincareBall,
    Positive,
    PSDFixedRank,
    Retraction,
    Simplex,
    SkewSymmetric,
    SpecialEuclidean,
    SpecialOrthogonal,
    Sphere,
    Stiefel,
    Symmetric,
    SymmetricPositiveDefinite,
)
from .monitor import TensorBoardLogger
from .objective.quadratic_form import QuadraticForm
from .optim import (
    ARC,
    RTR,
    Record,
    Result,
    RiemannianAdam,
    RiemannianArmijo,
    RiemannianCG,
    RiemannianLBFGS,
    RiemannianSGD,
)
from .parameter import ManifoldParameter

__version__ = "0.1.0"

__all__ = [
    "ARC",
    "RTR",
    "ComplexCircle",
    "DoublyStochastic",
    "Euclidean",
    "FixedRank",
    "GeneralizedStiefel",
    "Grassmann",
    "Hyperboloid",
    "LevelSet",
    "Manifold",
    "ManifoldParameter",
    "Oblique",
    "PSDFixedRank",
    "PoincareBall",
    "Positive",
    "QuadraticForm",
    "Record",
    "Result",
    "Retraction",
    "RiemannianAdam",
    "RiemannianArmijo",
    "RiemannianCG",
    "RiemannianLBFGS",
    "RiemannianSGD",
    "Simplex",
    "SkewSymmetric",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
    "Symmetric",
    "SymmetricPositiveDefinite",
    "TensorBoardLogger",
    "bounds",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "check_retraction",
    "constrain",
    "lambda_min",
    "sdp",
    "unconstrain",
]
