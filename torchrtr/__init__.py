"""Optimization on manifolds for PyTorch."""

from . import bounds, sdp
from .constraints import constrain, unconstrain
from .diagnostics import check_gradient, check_hessian, check_retraction, lambda_min
from .manifolds import (
    Euclidean,
    Grassmann,
    Manifold,
    Oblique,
    Retraction,
    SpecialOrthogonal,
    Sphere,
    Stiefel,
    SymmetricPositiveDefinite,
)
from .monitor import TensorBoardLogger
from .objective.quadratic_form import QuadraticForm
from .optim import RTR, Record, Result, RiemannianAdam, RiemannianArmijo, RiemannianSGD
from .parameter import ManifoldParameter

__version__ = "0.1.0"

__all__ = [
    "RTR",
    "Euclidean",
    "Grassmann",
    "Manifold",
    "ManifoldParameter",
    "Oblique",
    "QuadraticForm",
    "Record",
    "Result",
    "Retraction",
    "RiemannianAdam",
    "RiemannianArmijo",
    "RiemannianSGD",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
    "SymmetricPositiveDefinite",
    "TensorBoardLogger",
    "bounds",
    "check_gradient",
    "check_hessian",
    "check_retraction",
    "constrain",
    "lambda_min",
    "sdp",
    "unconstrain",
]
