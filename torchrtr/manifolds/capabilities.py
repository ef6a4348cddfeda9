"""What a manifold declares about its formulas, so that no optimizer has to guess."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """The defaults assume nothing, and are safe for any manifold.

    Attributes:
        copywise: the formulas take any leading axes, and move each copy alone. Parameters can then
            be stacked, or cut into runs of rows.
        can_fail: a retraction can raise, or give NaN or inf, for a step of moderate length.
        has_boundary: entries can approach 0, where the metric hides the way back from the gradient.
        fixed_norm: whether all points of one shape have the same norm; None if that is not known.
        longest_fixed_step: a limit on the steps of SGD and Adam, which no cost confirms.
        curvature_in_steps: False if the Hessian's curvature term is huge away from critical points
            and zero at them. Steps then leave it out, as the paper allows; claims never do.
    """

    copywise: bool = False
    can_fail: bool = True
    has_boundary: bool = False
    fixed_norm: bool | None = None
    longest_fixed_step: float = math.inf
    curvature_in_steps: bool = True


CLOSED_FORM = Capabilities(copywise=True, can_fail=False, fixed_norm=False)
"""For retractions that are formulas on the trailing axes."""

FIXED_NORM = replace(CLOSED_FORM, fixed_norm=True)
"""The same, for unit vectors and orthonormal matrices."""
