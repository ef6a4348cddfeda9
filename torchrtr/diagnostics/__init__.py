"""Looking at a problem without solving it: λmin, Taylor tests, and the test of a manifold."""

from .eigenpair import Eigenpair, lambda_min
from .manifold import ManifoldCheck, check_manifold
from .taylor import TaylorCheck, check_gradient, check_hessian, check_retraction

__all__ = [
    "Eigenpair",
    "ManifoldCheck",
    "TaylorCheck",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "check_retraction",
    "lambda_min",
]
