"""The tolerances, and the formulas of their defaults. Those take floats, or tensors for a batch."""

import math
from typing import NamedTuple

from ..._support.elementwise import Real

GRADIENT_ERROR = 16
"""A computed gradient errs by up to this many times ε times its `gradient_scale`."""

MISJUDGED = 16
"""The factor by which rounding may have inflated the curvature of an unresolved direction."""

CLEARLY_NEGATIVE = 1 / 3
"""A scaled eigenvalue below -ε to this power is no rounding error."""

REAL_FALL = 0.99
"""The gradient's norm has fallen only if it is below this share of its record."""

FAR = 0.01
"""An entry that the Newton step changes by this share is not near its own optimum."""

BEYOND_DOUBT = 100
"""An effect of this many times the noise is no noise."""

# The relative size of a candidate's gradient, where the dtype allows it.
_SECOND_ORDER_ACCURACY, _FIRST_ORDER_ACCURACY = 1e-10, 1e-8


class Tolerances(NamedTuple):
    """ε_g and ε_H. None is the default, and `math.inf` switches a test off."""

    eps_g: float | None = None
    eps_h: float | None = math.inf
    max_lanczos: int = 0
    seed: int = 0

    @property
    def has_a_default(self) -> bool:
        return self.eps_g is None or self.eps_h is None


def gradient_accuracy(epsilon: float, *, second_order: bool) -> float:
    """‖grad f‖ over its scale at a candidate: the method's accuracy, or 16ε if that is more.

    Half precision computes in single and rounds only its results, so there it is ε.
    """
    rounding = epsilon * (GRADIENT_ERROR if epsilon < 1e-4 else 1)
    return max(_SECOND_ORDER_ACCURACY if second_order else _FIRST_ORDER_ACCURACY, rounding)


def gradient_scale(euclidean_grad_norm: Real, curvature: Real, length: Real) -> Real:
    """‖∇f‖ + ‖H‖ ‖x‖. Projecting the gradient and rounding x leave an error of ε times this."""
    return euclidean_grad_norm + curvature * length
