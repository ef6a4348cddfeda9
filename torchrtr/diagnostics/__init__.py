"""Looking at a problem without solving it: its spectrum, Taylor tests, the test of a manifold."""

from .eigenpair import Eigenpair, lambda_min
from .hessian_spectrum import Spectrum, spectrum
from .manifold import ManifoldCheck, check_manifold
from .taylor import TaylorCheck, check_gradient, check_hessian, check_retraction

__all__ = [
    "Eigenpair",
    "ManifoldCheck",
    "Spectrum",
    "TaylorCheck",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "check_retraction",
    "lambda_min",
    "spectrum",
]
