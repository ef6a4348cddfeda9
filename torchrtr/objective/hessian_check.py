"""Comparing Hessian products with finite differences of the gradient.

A backward pass that is not differentiable itself drops curvature without any error, and a user's
formula can be wrong. But finite differences are wrong too, at all lengths but a few. So products
are right if any length agrees, and wrong only if the differences settle on another value.
"""

import enum
import itertools
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..linalg.norms import norm
from .hessian import Hessian
from .objective import USER

# Agreement, in multiples of ε^(2/3), the least error of a central difference.
_TOLERANCE = 50
# Differences have settled where neighbouring lengths agree to this share.
_SETTLED_WITHIN = 0.1
# A gap that is this many times their own scatter is no accident.
_SIGNIFICANT = 5


class Agreement(enum.Enum):
    AGREE = enum.auto()
    DIFFER = enum.auto()
    UNCLEAR = enum.auto()
    """The differences settle nowhere, as at a kink."""


@dataclass(frozen=True)
class _Comparison:
    length: float
    gap: Tensor
    measured: float
    skew: float


def check_products(
    hessian: Hessian, direction: Tensor, measure: Callable[[Tensor], float], scale: float
) -> Agreement:
    """Compare along `direction`, and fall back to finite differences if the products are wrong.

    Args:
        measure: a norm for products, in which all units count alike.
        scale: the size in that norm against which an error in Hess f[direction] is judged.
    """
    if hessian.source is hessian.differences:
        return Agreement.AGREE
    length = norm(direction)
    agreement = _compare(hessian, direction / length, measure, scale / length)
    if agreement is Agreement.DIFFER:
        objective = hessian.point.objective
        objective.fall_back(
            "The supplied Hessian disagrees with finite differences of the gradient."
            if objective.hessian_source == USER
            else "Autograd's Hessian disagrees with finite differences of the gradient: the cost "
            "may use a once_differentiable function, or a custom backward that drops curvature."
        )
    return agreement


def _compare(
    hessian: Hessian, unit: Tensor, measure: Callable[[Tensor], float], scale: float
) -> Agreement:
    point, comparisons = hessian.point, []
    space, tangent = point.space, point.tangent

    def as_tangent(flat: Tensor) -> Tensor:
        return tangent.project(tangent.pull_back(space.split(flat, point.values)))

    for t, rate, chord, skew in itertools.chain(*hessian.differences.secants(unit)):
        # Along the chord, so that neither the retraction nor the point's rounding plays a part.
        claimed = space.flatten(hessian.euclidean(space.split(chord, point.values)))
        gap, measured = as_tangent(claimed - rate), measure(as_tangent(rate))
        if measure(gap) <= _TOLERANCE * hessian.differences.accuracy * max(scale, measured):
            return Agreement.AGREE
        if measured:  # A gradient that did not change at all was only too coarse.
            comparisons.append(_Comparison(t, gap, measured, measure(as_tangent(skew))))
    return _judge_where_settled(sorted(comparisons, key=lambda each: each.length), measure, scale)


def _judge_where_settled(
    comparisons: list[_Comparison], measure: Callable[[Tensor], float], scale: float
) -> Agreement:
    """The shortest lengths that agree with each other decide. Longer ones pass over detail."""
    best: tuple[float, float] | None = None
    for shorter, middle, longer in zip(comparisons, comparisons[1:], comparisons[2:], strict=False):
        scatter = max(measure(middle.gap - shorter.gap), measure(middle.gap - longer.gap))
        if best and scatter >= best[0]:
            break
        if scatter <= _SETTLED_WITHIN * max(scale, middle.measured):
            # Where the curvature itself jumps, as in Huber's loss, either side's is right.
            best = scatter, measure(middle.gap) - 2 * min(shorter.skew, middle.skew)
    if best is None:
        return Agreement.UNCLEAR
    return Agreement.DIFFER if best[1] > _SIGNIFICANT * best[0] else Agreement.AGREE
