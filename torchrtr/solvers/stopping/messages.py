"""The verdicts in words: what was established, or the cause and the remedy."""

import math

import torch

from ...objective import Point
from .decisions import Verdict
from .thresholds import Tolerances

_GO_ON = "or call minimize again to go on"
_AT_THE_BOUNDARY = (
    "The point is as near to the manifold's boundary as its dtype allows, so the lowest cost may "
    "lie on it."
)
OPEN_CORNER = (
    "Some curvature is negative, and the active constraints do not rule out that it leads lower: "
    "too many of them have no multiplier, or their gradients are dependent. No lower point was "
    "found. Start again a little way off, or drop redundant constraints."
)
MAX_ITER = Verdict(
    "max_iter",
    f"Reached max_iter. Raise it, {_GO_ON}. If the cost has become hugely negative, it may be "
    "unbounded below: check its sign.",
)
MAX_TIME = Verdict("max_time", f"Reached max_time. Raise it, {_GO_ON}.")
MANY_REJECTIONS = Verdict(
    "max_iter",
    "Reached max_iter, with many steps rejected. Check that the cost is smooth and its "
    f"derivatives right (check_gradient), {_GO_ON}.",
)
STOPPED = Verdict("stopped", "The callback asked to stop.")
KINK = Verdict(
    "stalled",
    "The cost is not smooth here: its slope jumps, as that of abs, max or a norm does. The point "
    "may be a minimum, but derivatives cannot show it. Smooth the cost, say with sqrt(r² + δ²).",
)
OUT_OF_RANGE = Verdict(
    "stalled",
    "The cost is still falling where the dtype's range ends, so it appears to be unbounded below. "
    "Check its sign, and look for a missing bound. If it has a minimum that far out, rescale it.",
)
UNRECONCILED = Verdict(
    "stalled",
    "Finite differences of the gradient confirm the Hessian at no length, so nothing is certified. "
    "The cost may not be smooth here, or be very noisy.",
)


def for_a_function(message: str) -> str:
    """A function keeps no state, so the same call would only repeat the run."""
    return message.replace(_GO_ON, "or start anew from the returned point")


def claim(tolerances: Tolerances, *, at_the_boundary: bool = False) -> Verdict:
    """The verdict on a point that has passed every test."""
    eps_g, eps_h, *_ = tolerances
    slope = (
        "The Newton step gains no more than the cost's noise"
        if eps_g is None
        else f"‖grad‖ ≤ {eps_g:.3g}"
    )
    note = f" {_AT_THE_BOUNDARY}" if at_the_boundary else ""
    if eps_h == math.inf:
        return Verdict("first_order", f"{slope}.{note}", converged=True)
    curvature = "no curvature leads lower" if eps_h is None else f"λmin ≥ -{eps_h:.3g}"
    return Verdict("second_order", f"{slope}, and {curvature}.{note}", converged=True)


def undecided(tolerances: Tolerances, eps_h: float | None) -> Verdict:
    established = claim(tolerances._replace(eps_h=math.inf)).message
    return Verdict(
        "first_order",
        f"{established} Lanczos could not rule out an eigenvalue below -{eps_h:.3g}. "
        "Raise max_lanczos, or loosen eps_h.",
    )


def open_corner(tolerances: Tolerances) -> Verdict:
    established = claim(tolerances._replace(eps_h=math.inf)).message
    return Verdict("first_order", f"{established} {OPEN_CORNER}")


def out_of_reach(point: Point, eps_g: float, error: float) -> Verdict:
    finer = ", or use float64" if _has_finer_dtype(point) else ""
    return Verdict(
        "stalled",
        f"eps_g = {eps_g:.3g} is below the gradient's rounding error of about {error:.2g}. "
        f"Leave it at its default or loosen eps_g{finer}.",
    )


def undelivered(point: Point, decrement: float, noise: float) -> Verdict:
    promise = f"The Hessian promises a decrease of {decrement:.3g}, above the noise of {noise:.3g}"
    return stalled(point, f"{promise}, but no step delivers it.", "centre and rescale the data")


def no_descent(point: Point, lambda_min: float) -> Verdict:
    reason = f"λmin = {lambda_min:.3g}, but no step along it lowers the cost."
    return stalled(point, reason, "loosen eps_h")


def stalled(point: Point, reason: str, remedy: str) -> Verdict:
    if point.clearances:
        inside = "For a minimum inside, add a term that grows towards the boundary."
        return Verdict("stalled", f"{reason} {_AT_THE_BOUNDARY} {inside}")
    finer = "use float64 or " if _has_finer_dtype(point) else ""
    return Verdict(
        "stalled",
        f"{reason} The cost may not be smooth here, or undefined nearby (a factorization may need "
        f"jitter), or its derivatives may be wrong: try check_gradient. Otherwise {finer}{remedy}.",
    )


def _has_finer_dtype(point: Point) -> bool:
    return point.epsilon > torch.finfo(torch.float64).eps
