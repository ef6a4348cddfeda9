"""The `torch.optim` classes: options, groups and state dicts around the solvers."""

from ..solvers.result import Record, Result
from .closure.arc import ARC
from .closure.armijo import RiemannianArmijo
from .closure.augmented_lagrangian import AugmentedLagrangian, ConstrainedResult
from .closure.cg import RiemannianCG
from .closure.lbfgs import RiemannianLBFGS
from .closure.rtr import RTR
from .gradient.adam import RiemannianAdam
from .gradient.sgd import RiemannianSGD
from .gradient.wrapper import riemannian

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
