"""From a closure to the value, gradient and Hessian at a point, on flat real vectors."""

from .closure import Closure
from .objective import Derivatives, Objective, OutOfTimeError
from .point import Point

__all__ = ["Closure", "Derivatives", "Objective", "OutOfTimeError", "Point"]
