"""The tests of `stopping` on a batch of candidates, for the cases that are clear.

A problem passes only if every test finds what a smooth cost shows at a minimum. Anything else is a
doubt, and that problem is handed to the solver for one, which has a rule for each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ...linalg.batched import dot, norms
from ...manifolds._formulas.smooth import real_product
from ...objective.batch import BatchPoint
from ...objective.hessian_check import TOLERANCE
from ...objective.noise import GROWTH, simpson_rise
from ...objective.premises import MARGIN
from ..stopping.thresholds import NEAREST, Tolerances
from .models import batch_model

# The search along a flat direction crosses ten orders in these steps.
_GROWTH, _MOST_LENGTHS = 8.0, 12
# Cost and gradient agree on the curvature of a smooth cost to far better than this share.
_SAME_CURVATURE = 0.1


class Findings(NamedTuple):
    """For each problem at most one of the first three is set. Otherwise it is in doubt.

    Attributes:
        is_improved: the Newton step, to `improved`, was still of use.
        has_lead: there is negative curvature to follow, `curvature` along `direction`.
    """

    is_confirmed: Tensor
    is_improved: Tensor
    has_lead: Tensor
    improved: BatchPoint
    direction: Tensor
    curvature: Tensor
    lambda_min: Tensor


class BatchExamination:
    def __init__(
        self,
        point: BatchPoint,
        dimension: int,
        drop: Tensor,
        tolerances: Tolerances,
        generator: torch.Generator,
    ) -> None:
        """`drop` is how far each cost has come down."""
        self._point, self._drop, self._tolerances = point, drop, tolerances
        self._dimension, self._generator = dimension, generator
        self._model = batch_model(point, dimension, generator)
        self._all = torch.ones_like(drop, dtype=torch.bool)

    def findings(self) -> Findings:
        point, (eps_g, eps_h, max_lanczos, _) = self._point, self._tolerances
        is_clear, none = self._premises_hold() & ~self._falls_inside(), ~self._all
        unknown = torch.full_like(point.loss, math.nan)
        found = Findings(is_clear, none, none, point, point.gradient, unknown, unknown)
        if not self._dimension:
            return found._replace(
                lambda_min=unknown if eps_h == math.inf else unknown.nan_to_num(math.inf)
            )
        if eps_g is not None and eps_h == math.inf:  # A derivative may still need the Hessian.
            return found._replace(is_confirmed=is_clear & self._is_smooth(is_clear))

        flats = []
        if eps_g is None:
            is_settled, is_improved, improved, flat_slope = self._newton()
            found = found._replace(is_improved=is_improved, improved=improved)
            is_clear, flats = is_clear & is_settled, [flat_slope]
        bound = None if eps_h is None or eps_h == math.inf else eps_h / point.units
        lowest = self._model.curvatures(bound, max_lanczos)
        is_negative = lowest.is_negative if bound is None else lowest.lambda_min < -bound
        if eps_h != math.inf:
            can_follow = is_negative if bound is None else lowest.curvature < -bound
            found = found._replace(
                has_lead=can_follow & ~found.is_improved,
                direction=lowest.direction,
                curvature=lowest.curvature,
                lambda_min=lowest.lambda_min,
            )
            is_clear, flats = (
                is_clear & lowest.is_established,
                flats + [lowest.flat] * (eps_h is None),
            )
        is_clear = is_clear & ~is_negative & ~found.is_improved
        is_clear &= self._is_smooth(is_clear)
        for direction in flats:
            is_clear &= ~self._falls_along(direction, is_clear)
        return found._replace(is_confirmed=is_clear)

    @cached_property
    def _harmless(self) -> Tensor:
        """The noise, and what the cost rises by when a minimizer is rounded."""
        return self._point.noise + (NEAREST * self._point.epsilon) ** 2 * self._model.energy / 2

    def _newton(self) -> tuple[Tensor, Tensor, BatchPoint, Tensor]:
        """The decrement test: which problems pass, which the Newton step improves, and to where.

        It also returns the gradient's part along directions without curvature.
        """
        point, model = self._point, self._model
        slope = model.scaled_norm(point.gradient)
        tolerance = ((model.resolution * self._harmless).sqrt() / slope).clamp(point.epsilon, 0.5)
        newton = model.solve(point.gradient, tolerance.nan_to_num(0.5))
        decrement = dot(point.gradient, newton.vector) / 2
        # The noise of the cost without its constant, which the slopes can still resolve.
        own_noise = point.epsilon * model.energy.maximum(self._drop)
        is_short = (
            newton.vector.abs() <= NEAREST * point.epsilon * point.tangent.magnitudes()
        ).all(1)
        is_settled = is_short | (decrement <= point.noise.minimum(own_noise))
        is_faint = (slope * newton.flat_share).square() <= 2 * model.resolution * self._harmless

        is_improved, improved = ~is_settled & newton.is_complete, point
        if is_improved.any():
            improved = point.moved(-newton.vector.where(is_improved[:, None], 0), order=0)
            fall = point.loss - improved.loss
            # Where terms cancel, the cost cannot show so small a gain.
            is_unseen = (
                decrement.maximum(fall.abs()) <= point.noise + MARGIN * point.epsilon * self._drop
            )
            is_improved &= (fall > decrement / 4) | is_unseen
        return is_settled & is_faint & newton.is_complete, is_improved, improved, newton.flat_part

    def _is_smooth(self, asked: Tensor) -> Tensor:
        """Whether cost, gradient and Hessian agree, at one of the lengths that could suit."""
        point, passed = self._point, ~asked
        for scale in (point.noise / point.epsilon, self._model.energy, self._drop):
            if passed.all():
                break
            # A central difference is most accurate at ε^(1/3) of the cost's own length.
            length = (point.epsilon ** (1 / 3) / 4 * scale.sqrt()).where(~passed, 0)
            passed = passed | ((length > 0) & self._agrees_at(length))
        return passed

    def _agrees_at(self, length: Tensor) -> Tensor:
        point, space, tangent = self._point, self._point.space, self._point.tangent
        step = length[:, None] * self._model.sample()
        ahead, behind = point.moved(step, order=1), point.moved(-step, order=1)
        x = space.flatten(point.values)
        forward, backward = space.flatten(ahead.values) - x, space.flatten(behind.values) - x
        here, there, back = (
            space.flatten(each.euclidean_gradient) / point.units[:, None]
            for each in (point, ahead, behind)
        )

        claimed = space.flatten(point.euclidean_product(space.split(forward - backward)))
        gap = space.split(claimed - (there - back) * point.units[:, None])
        gap_norm = self._model.scaled_norm(
            tangent.project(tangent.pull_back(gap)) / point.units[:, None]
        )
        hessian_holds = gap_norm <= TOLERANCE * point.epsilon ** (2 / 3) * 2 * length

        up, down = ahead.loss - point.loss, behind.loss - point.loss
        turn = (dot(there + here, forward) + dot(back + here, backward)) / 2
        cost_bends_alike = (
            up + down - turn
        ).abs() <= _SAME_CURVATURE * turn.abs() + MARGIN * point.noise
        # A slope s that the gradient lacks could gain s²/2.
        error = (up - down - simpson_rise(here, there, back, forward, backward)).abs()
        missing = (error - MARGIN * point.noise).clamp_min(0) / (2 * length)
        has_moved = norms(forward - backward) > 0
        return (
            has_moved & hessian_holds & cost_bends_alike & (missing.square() <= 2 * self._harmless)
        )

    def _falls_along(self, direction: Tensor, asked: Tensor) -> Tensor:
        """Whether the cost falls along a direction without curvature, before it rises."""
        falls, asked = ~self._all, asked & direction.any(1)
        if not asked.any():
            return falls
        point, direction, harmless = (
            self._point.among(asked, order=0),
            direction[asked],
            self._harmless[asked],
        )
        least = MARGIN * self._point.noise[asked] + harmless
        for side in (direction, -direction):
            length, is_level = least.sqrt(), asked[asked]
            for _ in range(_MOST_LENGTHS):
                change = (
                    point.moved(length.where(is_level, 0)[:, None] * side, order=0).loss
                    - point.loss
                )
                falls[asked] |= is_level & (change < -least)
                length, is_level = _GROWTH * length, is_level & (change.abs() <= least)
                if not is_level.any():
                    break
            # Without a scale, as at a cost of exactly 0, the search has not got anywhere.
            falls[asked] |= is_level & (length * norms(side) < norms(point.position).clamp_min(1))
        return falls

    def _falls_inside(self) -> Tensor:
        """Whether the cost may fall along a manifold's way back from its boundary."""
        point, falls, eps_g = self._point, ~self._all, self._tolerances.eps_g
        for k, part in enumerate(point.space.parts if eps_g != math.inf else ()):
            x, gradient = point.values[k], point.euclidean_gradient[k]
            if (direction := part.way_inside(x, gradient)) is None:
                continue
            slopes = -real_product(direction, gradient).reshape(len(x), -1).sum(1)
            slopes = slopes.to(point.space.device) / point.units
            declined = (eps_g or 0.0) / point.units * norms(point.position).clamp_min(1)
            least = self._harmless + declined
            if not (asked := slopes > GROWTH * least).any():
                continue
            lengths = (GROWTH * least / slopes)[asked].to(x.device).view(-1, *[1] * (x.ndim - 1))
            values = [each[asked] for each in point.values]
            values[k] = part.place(x[asked] + lengths.to(x.dtype.to_real()) * direction[asked])
            change = (
                BatchPoint(point.objective, point.rows[asked], values, order=0).loss
                - point.loss[asked]
            )
            # A cost that stays level is a doubt only if the step was too short to survive.
            is_lost = (values[k] - x[asked]).flatten(1).norm(dim=1) < (
                lengths * direction[asked]
            ).flatten(1).norm(dim=1) / 2
            falls[asked] |= (change < -least[asked]) | is_lost.to(falls.device)
        return falls

    def _premises_hold(self) -> Tensor:
        """Every part of the point has a gradient, and the cost is invariant on each quotient."""
        point, holds = self._point, self._all
        if any(gradient is None for gradient in point.own_gradients):
            return ~holds
        for k, part in enumerate(point.space.parts):
            if (twins := part.equivalent_points(point.values[k], self._generator)) is not None:
                values = [*point.values[:k], twins, *point.values[k + 1 :]]
                change = BatchPoint(point.objective, point.rows, values, order=0).loss - point.loss
                holds = holds & (
                    change.abs() <= MARGIN * (point.noise + point.epsilon * self._drop)
                )
        return holds
