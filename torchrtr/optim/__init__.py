"""The `torch.optim` classes: options, groups and state dicts around the solvers."""

from ..solvers.result import Record, Result
from .adam import RiemannianAdam
from .arc import ARC
from .armijo import RiemannianArmijo
from .augmented_lagrangian import AugmentedLagrangian, ConstrainedResult
from .cg import RiemannianCG
from .lbfgs import RiemannianLBFGS
from .rtr import RTR
from .sgd import RiemannianSGD
from .wrapper import riemannian

__all__ = [
    "ARC",
    "RTR",
    "AugmentedLagrangian",
    "ConstrainedResult",
    "Record",
    "Result",
    "RiemannianAdam",
    "RiemannianArmijo",
    "RiemannianCG",
    "RiemannianLBFGS",
    "RiemannianSGD",
    "riemannian",
]
