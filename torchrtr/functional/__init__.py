"""A solve as a function, and so as a layer: gradients flow through the solution."""

from .batch import minimize_batch
from .results import Minima, Minimum
from .single import minimize

__all__ = ["Minima", "Minimum", "minimize", "minimize_batch"]
