"""What is known of a batch of candidates: a flag or a number for each problem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ...linalg.batched import Steps, dot, norms
from ...linalg.bounded import within_bounds
from ...manifolds._formulas.smooth import real_product
from ...objective.batch import BatchPoint
from ...objective.hessian_check import TOLERANCE
from ...objective.noise import GROWTH, ROUNDINGS, simpson_rise
from ...objective.premises import MARGIN
from ..stopping.corners import is_faint
from ..stopping.thresholds import MISJUDGED, Tolerances
from .faces import lower_or_on_the_face
from .models import BatchModel, KrylovModel, Solutions, batch_model

# The search along a flat direction crosses ten orders in these steps.
_STRIDE, _MOST_LENGTHS = 8.0, 12
# Cost and gradient agree on the curvature of a smooth cost to far better than this share.
_SAME_CURVATURE = 0.1


class Decrement(NamedTuple):
    """The test of the Newton decrement.

    Attributes:
        is_improved: the Newton step, to `improved`, was still of use.
        flat_slope: the gradient's part along directions without curvature.
    """

    is_settled: Tensor
    is_improved: Tensor
    improved: BatchPoint
    flat_slope: Tensor


class BatchEvidence:
    def __init__(
        self,
        point: BatchPoint,
        dimension: int,
        drop: Tensor,
        tolerances: Tolerances,
        generator: torch.Generator,
    ) -> None:
        """`drop` is how far each cost has come down."""
        self.point, self._drop, self.tolerances = point, drop, tolerances
        self._generator = generator
        self.model = batch_model(point, dimension, generator)
        self._all = torch.ones_like(drop, dtype=torch.bool)

    @cached_property
    def _harmless(self) -> Tensor:
        """The noise, and what the cost rises by when a minimizer is rounded."""
        return self.point.noise + (ROUNDINGS * self.point.epsilon) ** 2 * self.model.energy / 2

    @cached_property
    def primal_dual(self) -> BatchModel:
        """The model for default tolerances. Near a wall at 0, the metric's own would be blind."""
        has_barrier = any(self.point.space.interiors)
        return self._model_at(self.point.with_barrier()) if has_barrier else self.model

    def decrement(self) -> Decrement:
        point, model = self.point, self.primal_dual
        slope = model.scaled_norm(point.gradient)
        tolerance = ((model.resolution * self._harmless).sqrt() / slope).clamp(point.epsilon, 0.5)
        newton, decrement = self._newton(model, tolerance.nan_to_num(0.5))
        # The noise of the cost without its constant, which the slopes can still resolve.
        own_noise = point.epsilon * model.energy.maximum(self._drop)
        is_short = (
            newton.vector.abs() <= ROUNDINGS * point.epsilon * point.tangent.magnitudes()
        ).all(1)
        is_settled = is_short | (decrement <= point.noise.minimum(own_noise))
        if point.room:  # An entry that belongs on a wall is put there, however little that gains.
            is_settled &= ~point.room.is_reached_by(-newton.vector)
        is_level = (slope * newton.flat_share).square() <= 2 * model.resolution * self._harmless

        is_improved, improved = ~is_settled & newton.is_complete, point
        if is_improved.any():
            step = -newton.vector.where(is_improved[:, None], 0)
            improved = point.moved(step, order=0, straight=True)
            if any(point.space.interiors):
                improved = lower_or_on_the_face(point, step, improved, self._model_at)
            fall = point.loss - improved.loss
            # Where terms cancel, the cost cannot show so small a gain.
            is_unseen = (
                decrement.maximum(fall.abs()) <= point.noise + MARGIN * point.epsilon * self._drop
            )
            if point.space.has_walls:
                # An entry whose optimum is a wall at 0 has no roundings of its own to be short of.
                is_rounding = is_improved & (decrement <= self._harmless) & (fall <= point.noise)
                is_settled |= is_rounding & is_unseen & (decrement > point.noise)
            is_improved &= ((fall > decrement / 4) | is_unseen) & ~is_settled
        is_settled &= is_level & newton.is_complete
        return Decrement(is_settled, is_improved, improved, newton.flat_part)

    def _newton(self, model: BatchModel, tolerance: Tensor) -> tuple[Solutions, Tensor]:
        """The Newton step within the walls of a `Box`, with its sign reversed, and its gain."""
        point = model.point
        newton = model.solve(point.gradient, tolerance)

        def as_steps(found: Solutions, gradient: Tensor) -> Steps:
            decrement = dot(gradient, found.vector) / 2
            return Steps(-found.vector, decrement, ~self._all, found.is_complete)

        def on_a_face(held: Tensor, gradient: Tensor, _: Tensor) -> Steps:
            face = point.on_face(held if point.held is None else held | point.held)
            face = face.with_barrier() if any(point.space.interiors) else face
            return as_steps(self._model_at(face).solve(gradient, tolerance), gradient)

        steps = as_steps(newton, point.gradient)
        if point.room:
            radius = torch.full_like(tolerance, math.inf)
            steps = within_bounds(
                steps, point.room, point.gradient, point.hessian, on_a_face, radius
            )
        return newton._replace(vector=-steps.vector, is_complete=steps.is_solved), steps.decrease

    def _model_at(self, point: BatchPoint) -> BatchModel:
        return batch_model(point, self.model.dimension, self._generator)

    def on_the_critical_face(self) -> tuple["BatchEvidence", Tensor]:
        """With only the entries held whose multipliers are beyond doubt, as for one problem.

        Also the problems in which an entry on a wall is then free to leave it.
        """
        point, bounds = self.point, self.point.space.bounds
        if bounds is None or point.held is None:
            return self, ~self._all
        every = point.on_face(bounds.fixed.expand_as(point.held))
        model = KrylovModel(every, self.model.dimension, self._generator)
        noise = point.noise + point.epsilon**2 * (model.energy + self._drop)
        is_loose = is_faint(every.gradient / model.stiffness.sqrt(), noise[:, None])
        if (eps_g := self.tolerances.eps_g or 0.0) < math.inf:
            is_loose |= every.gradient.abs() <= eps_g / point.units[:, None]
        held = bounds.fixed | (point.held & ~is_loose)
        is_cornered = ((bounds.inward(point.space.flatten(point.values)) != 0) & ~held).any(1)
        if torch.equal(held, point.held):
            return self, is_cornered
        parts = self.model.dimension, self._drop, self.tolerances, self._generator
        return BatchEvidence(point.on_face(held), *parts), is_cornered

    def is_smooth(self, asked: Tensor) -> Tensor:
        """Whether cost, gradient and Hessian agree, at one of the lengths that could suit."""
        point, passed = self.point, ~asked
        if point.held is not None:  # At a vertex, nothing can move.
            passed = passed | point.held.all(1)
        for scale in (point.noise / point.epsilon, self.model.energy, self._drop):
            if passed.all():
                break
            # A central difference is most accurate at ε^(1/3) of the cost's own length.
            length = (point.epsilon ** (1 / 3) / 4 * scale.sqrt()).where(~passed, 0)
            passed = passed | ((length > 0) & self._agrees_at(length))
        return passed

    def _agrees_at(self, length: Tensor) -> Tensor:
        point, space, tangent = self.point, self.point.space, self.point.tangent
        step = length[:, None] * self.model.sample()
        if any(space.interiors):
            # Beside 0, a cost such as x log x varies on the entry's own scale. So none changes by a
            # much larger share of itself than the stiff ones do.
            share = (GROWTH * length / self.model.energy.sqrt()).nan_to_num(0.0)
            limit = (share[:, None] * point.position).where(space.interior_entries, math.inf)
            step = tangent.project(step.clamp(-limit, limit))
        ahead, behind = point.moved(step, order=1), point.moved(-step, order=1)
        x = space.flatten(point.values)
        forward, backward = space.flatten(ahead.values) - x, space.flatten(behind.values) - x
        here, there, back = (
            space.flatten(each.euclidean_gradient) / point.units[:, None]
            for each in (point, ahead, behind)
        )

        claimed = space.flatten(point.euclidean_product(space.split(forward - backward)))
        gap = space.split(claimed - (there - back) * point.units[:, None])
        gap_norm = self.model.scaled_norm(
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

    def falls_along(self, direction: Tensor, asked: Tensor) -> Tensor:
        """Whether the cost may fall along a direction without curvature, before it rises."""
        falls, asked = ~self._all, asked & direction.any(1)
        if not asked.any():
            return falls
        point, direction, harmless = (
            self.point.among(asked, order=0),
            direction[asked],
            self._harmless[asked],
        )
        least = MARGIN * self.point.noise[asked] + harmless
        slope = dot(self.point.gradient[asked], direction).abs()
        for side in (direction, -direction):
            length, is_level = least.sqrt(), asked[asked]
            for _ in range(_MOST_LENGTHS):
                change = (
                    point.moved(length.where(is_level, 0)[:, None] * side, order=0).loss
                    - point.loss
                )
                # A valley that bends away from the line can be far longer than the way to its wall.
                bends = (change > least) & (MISJUDGED * slope * length > least)
                falls[asked] |= is_level & ((change < -least) | bends)
                length, is_level = _STRIDE * length, is_level & (change.abs() <= least)
                if not is_level.any():
                    break
            # Without a scale, as at a cost of exactly 0, the search has not got anywhere.
            falls[asked] |= is_level & (length * norms(side) < norms(point.position).clamp_min(1))
        return falls

    def falls_inside(self) -> Tensor:
        """Whether the cost may fall along a manifold's way back from its boundary."""
        point, falls, eps_g = self.point, ~self._all, self.tolerances.eps_g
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

    def premises_hold(self) -> Tensor:
        """Every part of the point has a gradient, and the cost is invariant on each quotient."""
        point, holds = self.point, self._all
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
