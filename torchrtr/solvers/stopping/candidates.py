"""The gradient norm below which a point is examined, where the user gave no eps_g."""

import math
from contextlib import suppress

from ...linalg import NonFiniteProductError
from ...linalg.norms import norm
from ...objective.noise import rounding_noise
from ..iterate import Iterate
from ..steps.solver import Solver
from .thresholds import GRADIENT_ERROR, gradient_accuracy, gradient_scale

# A first-order method is near its end once ‖step‖ ≤ this · accuracy · ‖x‖.
_NEAR = 32
# No inexact Newton step cuts the gradient by this factor.
_FAR_OFF = 1e6


def default_eps_g(iterate: Iterate, solver: Solver) -> float:
    """accuracy · (‖∇f‖ + ‖H‖ ‖x‖), or less where the point is sure to be refuted.

    This decides only when the tests are made, never what they find.
    """
    point, state = iterate.point, solver.state
    if state.was_held_back:
        return 0.0
    accuracy = gradient_accuracy(point.epsilon, second_order=solver.second_order)
    eps_g = accuracy * point.euclidean_grad_norm
    # ‖H‖ costs a first-order method an extra gradient, so it is estimated only near the end.
    is_near = state.step_norm is not None and state.step_norm <= _NEAR * accuracy * point.size
    if solver.second_order:
        is_near = not solver.is_noisy and not _is_far_off(iterate, accuracy)
    if point.grad_norm > eps_g and is_near:
        curvature, length = _curvature(iterate), point.extent_along_gradient
        if length < 1 and state.largest_entries is not None:  # The minimizer may be the origin.
            length = max(length, min(1.0, state.largest_entries.max().item()))
        scale = gradient_scale(point.euclidean_grad_norm, curvature, length)
        eps_g = accuracy * scale
        if solver.second_order:  # The Cauchy step alone gains ‖g‖²/2‖H‖.
            at_the_noise = math.sqrt(2 * curvature) * math.sqrt(rounding_noise(point, at_most=True))
            eps_g = min(eps_g, max(at_the_noise, GRADIENT_ERROR * point.epsilon * scale))
    return min(eps_g, iterate.refuted_grad_norm / 4)


def gradient_error(iterate: Iterate, solver: Solver) -> float:
    """About the gradient's rounding error."""
    point, curvature = iterate.point, _curvature(iterate) if solver.second_order else 0.0
    length = point.extent_along_gradient
    return point.epsilon * gradient_scale(point.euclidean_grad_norm, curvature, length)


def _is_far_off(iterate: Iterate, accuracy: float) -> bool:
    """By a bound on the gradient's scale that takes one pass. Steps then do not aim at eps_g."""
    point = iterate.point
    if not point.grad_norm > _FAR_OFF * accuracy * point.euclidean_grad_norm:
        return False
    curvature = norm(iterate.step_hessian.along_gradient(point))
    scale = gradient_scale(point.euclidean_grad_norm, curvature, point.size)
    return point.grad_norm > _FAR_OFF * accuracy * scale


def _curvature(iterate: Iterate) -> float:
    with suppress(NonFiniteProductError):  # The step will raise it, with the remedy.
        return iterate.curvature_along_gradient
    return 0.0
