"""The cost at one point. Each quantity is computed when first needed, and once."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.lazy import cached_property
from .._support.precision import epsilon
from .._support.warnings import warn
from ..linalg.bounded import Room
from ..linalg.norms import norm, read
from ..manifolds.retraction import OffManifoldError, RetractionError
from .backward import Gradients, differentiate, has_custom_backward, has_reentrant_checkpoint
from .closure import Evaluation
from .objective import AUTOGRAD, Objective
from .space import Values
from .tangent import Tangent

Improver = Callable[[Values], Values]
"""Takes a trial point to one whose cost is no higher."""

# A sum of squares in this range has lost nothing to underflow or overflow, even in float32.
_SAFE_SQUARE = 1e-28
# What a point computes from its tangent space, and so anew on another face.
_OF_THE_FACE = "tangent", "_pulled_back", "gradient", "_norms", "sensitivities"
# What a cost raises where it has no value. At a trial point, that counts as NaN.
_OUTSIDE_THE_DOMAIN = OffManifoldError, torch.linalg.LinAlgError, np.linalg.LinAlgError  # type: ignore[attr-defined]


class Point:
    """A point, its cost and its gradient. Tangent vectors are flat, as `Tangent` defines them.

    Attributes:
        create_graph: whether the gradient keeps its graph, for autograd's Hessian products.
        epsilon: the rounding of the coarsest dtype among the parameters and the loss.
        tiny: the smallest cost that their dtypes hold to full precision.
    """

    def __init__(self, objective: Objective, values: Values, *, second_order: bool) -> None:
        self.objective, self.space, self.values = objective, objective.space, values
        self.second_order = second_order
        self.create_graph = second_order and objective.hessian_source == AUTOGRAD
        self._evaluation: Evaluation = objective.evaluate(values, create_graph=self.create_graph)
        self.backward_pass = self._evaluation.backward_pass
        self.sums = self._evaluation.sums
        loss = self.loss_with_graph = self._evaluation.loss
        self.loss = objective.ranks.mean_loss(loss.item(), self.space, values)
        self.loss_dtype, limits = loss.dtype, torch.finfo(loss.dtype)
        self.epsilon = max(self.space.epsilon, limits.eps)
        self.tiny = max(self.space.tiny, limits.tiny)

    @staticmethod
    def current(objective: Objective, *, second_order: bool) -> "Point":
        """The point that the parameters hold. The cost must be smooth there."""
        point = Point(objective, objective.space.read(), second_order=second_order)
        if not math.isfinite(point.loss):
            raise ValueError(
                f"The loss is {point.loss} at the current point. Check the data for NaN or inf, "
                "and start where the cost is finite."
            )
        if not point.is_finite:
            raise ValueError(
                "The gradient holds NaN or inf at the current point. Look for a root, a logarithm "
                "or a division at zero, and start where the cost is differentiable."
            )
        if point.values and not any(point.used) and not objective.quiet:
            warn(
                "The loss depends on none of these parameters. Check that they are the ones that "
                "the closure uses."
            )
        return point

    def retract(
        self,
        step: Tensor,
        *,
        second_order: bool | None = None,
        improve: Improver | None = None,
        moving: Sequence[bool] | None = None,
    ) -> "Point | None":
        """The point that a step leads to, or None if it is out of reach or not finite.

        `moving` says which parameters take part. By default, those that the cost depends on.
        """
        if self._exceeds_a_radius(step):
            return None
        try:
            values = self.space.retract(
                self.values, self.tangent.vectors(step), moving or self.used
            )
        except (RetractionError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            return None
        return self.trial(values, second_order=second_order, improve=improve)

    def trial(
        self, values: Values, *, second_order: bool | None = None, improve: Improver | None = None
    ) -> "Point | None":
        """The point with these values, or None if it or its cost is not finite."""
        if not math.isfinite(self.space.flatten(values).sum().item()):
            return None
        second_order = self.second_order if second_order is None else second_order
        try:
            trial = Point(
                self.objective, improve(values) if improve else values, second_order=second_order
            )
        except _OUTSIDE_THE_DOMAIN:
            self.objective.ranks.mean_loss(math.nan, self.space, values)  # The others wait for it.
            return None
        return trial if math.isfinite(trial.loss) else None

    def neighbour(self, step: Tensor) -> "Point | None":
        """`retract`, to a point of which only the cost and a finite gradient are wanted."""
        neighbour = self.retract(step, second_order=False)
        return neighbour if neighbour and math.isfinite(norm(neighbour.flat_gradient)) else None

    def with_second_order(self) -> "Point":
        """This point, evaluated so that it has Hessian products."""
        if self.second_order:
            return self
        try:
            twin = Point(self.objective, self.values, second_order=True)
            return twin.on_face(self.held) if twin.is_finite else self
        except RuntimeError:  # Not every backward pass can be recorded. Differences still work.
            return self

    def displacement(self, other: "Point") -> Tensor:
        """The coordinates of other − self: to first order, the step that was really taken."""
        chord = [y - x for x, y in zip(self.values, other.values, strict=True)]
        return self.tangent.coordinates(chord)

    @cached_property
    def flat_values(self) -> Tensor:
        return self.space.flatten(self.values)

    @cached_property
    def flat_gradient(self) -> Tensor:
        """The Euclidean gradient, in the layout of `flat_values`."""
        return self.space.flatten(self.euclidean_gradient)

    @property
    def has_a_graph(self) -> bool:
        """Whether autograd can give a gradient, or has given it to a closure in torch's style."""
        return self.loss_with_graph.requires_grad or self._evaluation.gradients is not None

    @cached_property
    def has_reentrant_checkpoint(self) -> bool:
        """Whether autograd may have skipped some of the ways in which the cost depends on them."""
        found = self.backward_pass.has_reentrant_checkpoint
        return self.objective.ranks.any(found or has_reentrant_checkpoint(self.loss_with_graph))

    @property
    def is_detached(self) -> bool:
        """Whether the closure gave only a value, of which autograd has no gradient."""
        return self._evaluation.gradients is None and not self.loss_with_graph.requires_grad

    @cached_property
    def has_custom_backward(self) -> bool:
        """Whether autograd's Hessian products rest on a user's code."""
        found = self.backward_pass.has_custom_backward or has_custom_backward(self.loss_with_graph)
        return self.objective.ranks.any(found)

    @cached_property
    def tangent(self) -> Tangent:
        return Tangent(self.space, self.values, self.held)

    @cached_property
    def held(self) -> Tensor | None:
        """The entries that stay on the walls of a `Box`; None if no parameter is in one."""
        bounds = self.space.bounds
        return bounds.held(self.flat_values, self.flat_gradient) if bounds else None

    @cached_property
    def room(self) -> Room | None:
        """The steps that stay within those walls."""
        bounds = self.space.bounds
        return bounds.room(self.flat_values, self.space.epsilon) if bounds else None

    def on_face(self, held: Tensor | None) -> "Point":
        """This point and its graph, with other entries held."""
        if held is None:
            return self
        _ = self.euclidean_gradient  # A graph gives it only once, so the two must share it.
        twin = copy.copy(self)
        twin.held = held
        for name in _OF_THE_FACE:
            vars(twin).pop(name, None)
        return twin

    def released(self) -> "Point":
        """With only the entries held whose bounds are equal."""
        return self.on_face(self.space.bounds.fixed) if self.space.bounds else self

    @property
    def loose_sides(self) -> Tensor:
        """For the entries that are on a wall and not held, the sign of the way off it; else 0."""
        if self.space.bounds is None or self.held is None:
            return torch.zeros_like(self.flat_values)
        return self.space.bounds.inward(self.flat_values).masked_fill(self.held, 0)

    def off_the_walls(self, step: Tensor) -> Tensor:
        """The step, with those entries turned inward. A wall would bend its line."""
        if self.held is None:
            return step
        return step.where((sides := self.loose_sides) == 0, sides * step.abs())

    def holding(self, more: Tensor) -> "Point":
        return self.on_face(more if self.held is None else self.held | more)

    def with_gradient(self, gradient: Tensor) -> "Point":
        """A stand-in for the model's point at the end of a step, where its gradient is this.

        It is for points in a `Box`, whose `on_face` is a copy.
        """
        twin = self.on_face(self.held)
        twin._pulled_back = gradient
        return twin

    @cached_property
    def own_gradients(self) -> Gradients:
        """This rank's gradients as autograd gives them, with their graph if `create_graph`."""
        self.objective.counts.gradient += 1
        if self._evaluation.gradients is not None:
            return self._evaluation.gradients
        self.space.load(self.values)
        with self.backward_pass():
            return differentiate(
                self.loss_with_graph, self.space.parameters, create_graph=self.create_graph
            )

    @cached_property
    def _euclidean(self) -> tuple[Values, list[bool]]:
        objective = self.objective
        if objective.derivatives.gradient:
            objective.counts.gradient += 1
            self.space.load(self.values)
            gradient = objective.call_user("gradient", objective.derivatives.gradient, self.values)
            used = [True] * len(gradient)
        else:
            gradient = self.densify(self.own_gradients)
            used = [own is not None for own in self.own_gradients]
        return objective.ranks.mean(self.space, gradient, used)

    @property
    def euclidean_gradient(self) -> Values:
        return self._euclidean[0]

    @property
    def used(self) -> list[bool]:
        """Which parameters the cost depends on. The others do not move."""
        return self._euclidean[1]

    def densify(self, derivatives: Gradients) -> Values:
        """Autograd's derivatives, which may be missing or sparse, as plain values."""
        values = []
        for parameter, derivative in zip(self.space.parameters, derivatives, strict=True):
            if derivative is None:
                derivative = torch.zeros_like(parameter)
            elif derivative.requires_grad or derivative.is_sparse:
                derivative = derivative.detach()
                derivative = derivative.to_dense() if derivative.is_sparse else derivative
            values.append(derivative)
        return self.space.as_points(values)

    @cached_property
    def _pulled_back(self) -> Tensor:
        return self.tangent.pull_back(self.euclidean_gradient)

    @cached_property
    def gradient(self) -> Tensor:
        # Near a critical point, one projection leaves a normal part as large as the gradient.
        return self.tangent.project(self.tangent.project(self._pulled_back))

    @cached_property
    def position(self) -> Tensor:
        """The sizes of the point's own entries, in the coordinates of its tangent vectors."""
        return self._coordinates.abs()

    @cached_property
    def _coordinates(self) -> Tensor:
        return self.tangent.coordinates(self.values)

    @cached_property
    def _norms(self) -> list[float]:
        vectors = self.gradient, self._pulled_back, self._coordinates
        squares = read(*[vector.dot(vector) for vector in vectors])
        return [
            math.sqrt(square) if _SAFE_SQUARE < square < 1 / _SAFE_SQUARE else norm(vector)
            for square, vector in zip(squares, vectors, strict=True)
        ]

    @property
    def grad_norm(self) -> float:
        return self._norms[0]

    @property
    def euclidean_grad_norm(self) -> float:
        """The gradient's norm before projection, which sets the size of its rounding error."""
        return self._norms[1]

    @property
    def norm(self) -> float:
        return self._norms[2]

    @cached_property
    def sensitivities(self) -> list[float]:
        """Σ |gᵢ xᵢ|, for the tangent and for the normal part g of the Euclidean gradient.

        Rounding the point moves the cost by up to ε times these.
        """
        parts = self.gradient, self._pulled_back - self.gradient
        return read(*[part.abs().dot(self.position) for part in parts])

    @property
    def size(self) -> float:
        """The point's norm, or 1 if that is less: a first guess at a length, never a tolerance."""
        return max(1.0, self.norm)

    @property
    def largest_length(self) -> float:
        """A length that leaves the dtype room for its square."""
        return self.tiny**-0.45

    @cached_property
    def step_limit(self) -> float:
        """ϱ, the longest step that a retraction allows from here.

        A parameter with a smaller radius refuses its own share of a step, and so does not hold
        back the others, whose units may be very different.
        """
        return max(self._radii, default=math.inf)

    @property
    def smallest_radius(self) -> float:
        return min(self._radii, default=math.inf)

    @cached_property
    def _radii(self) -> list[float]:
        pairs = zip(self.space.geometries, self.values, strict=True)
        return [geometry.retraction.radius_at(x) for geometry, x in pairs]

    def _exceeds_a_radius(self, step: Tensor) -> bool:
        if self.smallest_radius == self.step_limit:
            return False
        pairs = zip(self.space.split(step, self.values), self._radii, strict=True)
        return any(radius < self.step_limit and norm(part) > radius for part, radius in pairs)

    @cached_property
    def clearances(self) -> dict[int, Tensor]:
        """For each parameter that its retraction holds back from a boundary, the gap."""
        pairs = enumerate(zip(self.space.geometries, self.values, strict=True))
        gaps = {k: geometry.manifold.clearance(x) for k, (geometry, x) in pairs}
        return {k: gap for k, gap in gaps.items() if gap is not None and gap.any()}

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.grad_norm)

    def extent(self, direction: Tensor) -> float:
        """The size of the entries that a direction changes, as a length along it."""
        weights = direction.abs() / direction.abs().max()
        return (self.position.dot(weights) / weights.norm()).item()

    @property
    def extent_along_gradient(self) -> float:
        return self.gradient.abs().div_(self.grad_norm).dot(self.position).item()

    def is_negligible(self, step: Tensor, length: float) -> bool:
        """Whether rounding would swallow every entry of this step."""
        resolution = self.space.epsilon / 4
        if length > resolution * self.size:
            return False
        change = self.space.flatten(self.tangent.vectors(step))
        return not (change.abs() > resolution * self.flat_values.abs()).any()

    def stuck_entries(self, step: Tensor, roundings: float) -> Tensor:
        """Which entries that can move alone a step moves by no more than a few roundings."""
        space = self.space
        limits = [
            roundings * epsilon(parameter) * x if is_flat or is_box else torch.zeros_like(x)
            for parameter, x, is_flat, is_box in zip(
                space.parameters, self.values, space.flats, space.boxes, strict=True
            )
        ]
        return step.abs() < self.space.flatten(limits).abs()

    def shortest_step(self, unit: Tensor) -> float:
        """The length at which a step along `unit` first changes an entry."""
        change = self.space.flatten(self.tangent.vectors(unit))
        lengths = (self.flat_values / change).abs().masked_fill(change == 0, math.inf)
        shortest = lengths.min().item()
        return self.space.epsilon * shortest if shortest < math.inf else 0.0
