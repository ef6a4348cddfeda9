"""The optimizers. A method's file holds its policy; `run` holds the loop that they share."""

from .adam import RiemannianAdam
from .armijo import RiemannianArmijo
from .result import Record, Result
from .rtr import RTR
from .sgd import RiemannianSGD

__all__ = ["RTR", "Record", "Result", "RiemannianAdam", "RiemannianArmijo", "RiemannianSGD"]
