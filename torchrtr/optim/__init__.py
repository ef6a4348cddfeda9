"""The optimizers. A method's file holds its policy; `run` holds the loop that they share."""

from ..solvers.result import Record, Result
from .adam import RiemannianAdam
from .arc import ARC
from .armijo import RiemannianArmijo
from .cg import RiemannianCG
from .lbfgs import RiemannianLBFGS
from .rtr import RTR
from .sgd import RiemannianSGD

__all__ = [
    "ARC",
    "RTR",
    "Record",
    "Result",
    "RiemannianAdam",
    "RiemannianArmijo",
    "RiemannianCG",
    "RiemannianLBFGS",
    "RiemannianSGD",
]
