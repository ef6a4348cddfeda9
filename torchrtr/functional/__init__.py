"""A solve as a function, and so as a layer: gradients flow through the solution.

`implicit.py` keeps the graph of one gradient at each solution, and `adjoint.py` solves with the
model that it is handed. The backward pass never calls the cost, since by then `functional_call` may
have taken back the parameters that it lent.
"""

from .batch import minimize_batch
from .results import Minima, Minimum
from .single import minimize

__all__ = ["Minima", "Minimum", "minimize", "minimize_batch"]
