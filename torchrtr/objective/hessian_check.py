"""Comparing Hessian products with finite differences of the gradient.

A backward pass that is not differentiable itself drops curvature without any error, and a user's
formula can be wrong. Finite differences are accurate only in a range of lengths, though: rounding
spoils short ones and truncation long ones. So the products pass if they agree at any length. They
fail only if the differences converge to another value, the cost's own second difference confirms
it, and the Hessian does not vary that much over the length.

Before every test of λmin, the products are compared with central differences of the gradient,
(∇f(R(tu)) − ∇f(R(−tu)))/2t, at several lengths t. The direction u is random, and below float64 also
the eigenvector. That sees errors above about 50 ε^(2/3) of the equilibrated Hessian.
"""

import enum
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from ..linalg.norms import norm, normalized
from ..linalg.operator import SymmetricOperator
from .hessian import Hessian
from .objective import USER
from .point import Point
from .products import Secant

# Agreement, in multiples of ε^(2/3), the least error of a central difference.
TOLERANCE = 50
# Differences have settled where neighbouring lengths agree to this share.
_SETTLED_WITHIN = 0.1
# A discrepancy is significant at this many times the scatter between neighbouring lengths.
_SIGNIFICANT = 5


class Agreement(enum.Enum):
    AGREE = enum.auto()
    DIFFER = enum.auto()
    UNCLEAR = enum.auto()
    """The differences settle nowhere, as at a kink."""


class Check(NamedTuple):
    """`secant` is the first one, if the products agreed with it."""

    agreement: Agreement
    secant: Secant | None = None


class _Comparison(NamedTuple):
    length: float
    chord: Tensor
    seen_share: float
    claimed: Tensor
    gap: Tensor
    measured: float


def check_unscaled(
    hessian: Hessian, operator: SymmetricOperator, max_lengths: int | None = None
) -> Check:
    """Test the products along a random direction, in the problem's own units."""
    direction, point = normalized(operator.sample()), hessian.point
    scale = norm(hessian(direction)) + point.euclidean_grad_norm / point.size
    return check_products(hessian, direction, norm, scale, max_lengths)


def check_products(
    hessian: Hessian,
    direction: Tensor,
    measure: Callable[[Tensor], float],
    scale: float,
    max_lengths: int | None = None,
) -> Check:
    """Compare along `direction`, and fall back to finite differences if the products are wrong.

    Args:
        measure: a norm for products, in which all units count alike.
        scale: the size in that norm against which an error in Hess f[direction] is judged.
        max_lengths: how many lengths to try, at two gradients and a product each.
    """
    if hessian.source is hessian.differences:
        return Check(Agreement.AGREE)
    length = norm(direction)
    check = _Comparisons(hessian, direction / length, measure, scale / length).run(max_lengths)
    if check.agreement is Agreement.DIFFER:
        objective = hessian.point.objective
        objective.fall_back(
            "The supplied Hessian disagrees with finite differences of the gradient."
            if objective.hessian_source == USER
            else "Autograd's Hessian disagrees with finite differences of the gradient: the cost "
            "may use a once_differentiable function, an Embedding's padding row, or a custom "
            "backward that drops curvature."
        )
    return check


class _Comparisons(NamedTuple):
    hessian: Hessian
    unit: Tensor
    measure: Callable[[Tensor], float]
    scale: float

    def run(self, max_lengths: int | None) -> Check:
        comparisons, differences = [], self.hessian.differences
        # Shorter and longer ones in turn, since either may be the first to agree.
        secants = itertools.islice(_in_turn(*differences.secants(self.unit)), max_lengths)
        for tried, secant in enumerate(secants):
            chord, rate = secant.chord, self._as_tangent(secant.rate)
            claimed = self._claimed(self.hessian, chord)
            gap, measured = claimed - rate, self.measure(rate)
            if self.measure(gap) <= TOLERANCE * differences.accuracy * max(self.scale, measured):
                return Check(Agreement.AGREE, None if tried else secant)
            if measured:  # Otherwise the length was below the gradient's resolution.
                share = _seen_share(self.hessian.point, secant)
                comparisons.append(_Comparison(secant.length, chord, share, claimed, gap, measured))
        return Check(self._judge(sorted(comparisons, key=lambda each: each.length)))

    def _judge(self, comparisons: list[_Comparison]) -> Agreement:
        # The lengths at which the cost's second difference matches the gradients' within a factor
        # 3. Without any, the curvature is too small to affect a verdict.
        shown = [each for each in comparisons if 1 / 3 < each.seen_share < 3]
        if not (settled := self._settled(comparisons)):
            # At a minimum like that of x⁴, only the very shortest length comes close.
            is_close = any(
                self.measure(each.gap) <= _SETTLED_WITHIN * each.measured for each in comparisons
            )
            return Agreement.UNCLEAR if shown and not is_close else Agreement.AGREE
        borne_out = [each for each in shown if abs(each.seen_share - 1) < _SETTLED_WITHIN]
        differs = self._is_discrepant(*settled, borne_out)
        # Differences also settle at lengths that only some entries of the gradient resolve. They
        # give way to those that settle more closely on another value, which the cost bears out.
        if differs and (other := self._settled(borne_out)) and other[1] < settled[1]:
            gap = settled[0].gap
            if self.measure(other[0].gap - gap) > self.measure(gap) / 2:
                differs = self._is_discrepant(*other, borne_out)
        return Agreement.DIFFER if differs else Agreement.AGREE

    def _is_discrepant(
        self, best: _Comparison, scatter: float, borne_out: list[_Comparison]
    ) -> bool:
        size = self.measure(best.gap)
        is_real = size > _SIGNIFICANT * scatter and any(
            self.measure(each.gap - best.gap) < size / 2 for each in borne_out
        )
        return is_real and self._variation(best) < size / 2

    def _settled(self, comparisons: list[_Comparison]) -> tuple[_Comparison, float] | None:
        """The shortest length at which the differences have converged, and their scatter there."""
        best = None
        for k, middle in enumerate(comparisons[1:-1], start=1):
            scatter = max(self.measure(middle.gap - comparisons[j].gap) for j in (k - 1, k + 1))
            if best and scatter >= best[1]:
                break
            if scatter <= _SETTLED_WITHIN * max(self.scale, middle.measured):
                best = middle, scatter
        return best

    def _variation(self, comparison: _Comparison) -> float:
        """How far the product itself changes over that length, as it does at Huber's knee."""
        step = comparison.length * self.unit
        ends = filter(None, (self.hessian.point.retract(side) for side in (step, -step)))
        products = (self._claimed(Hessian(end), comparison.chord) for end in ends)
        return max((self.measure(product - comparison.claimed) for product in products), default=0)

    def _claimed(self, hessian: Hessian, chord: Tensor) -> Tensor:
        """∇²f applied to the secant's own chord, so that retraction and rounding drop out."""
        point = hessian.point
        product = hessian.euclidean(point.space.split(chord, point.values))
        return self._as_tangent(point.space.flatten(product))

    def _as_tangent(self, flat: Tensor) -> Tensor:
        point = self.hessian.point
        return point.tangent.project(point.tangent.pull_back(point.space.split(flat, point.values)))


def _seen_share(point: Point, secant: Secant) -> float:
    """The cost's own second difference, over the one that the gradients imply."""
    seen = implied = 0.0
    for end in (secant.ahead, secant.behind):
        slope = (end.flat_gradient + point.flat_gradient).double() / 2
        implied += slope.dot((end.flat_values - point.flat_values).double()).item()
        seen += end.loss - point.loss
    return seen / implied if implied else 0.0


def _in_turn(first: Iterator[Secant], second: Iterator[Secant]) -> Iterator[Secant]:
    """Each is computed only when it is reached."""
    for secant in first:
        yield secant
        yield from itertools.islice(second, 1)
    yield from second
