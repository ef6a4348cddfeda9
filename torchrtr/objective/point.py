"""The cost at one point. Each quantity is computed when first needed, and once."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._precision import epsilon
from .._warnings import warn
from ..manifolds.retraction import RetractionError
from .closure import Evaluation, Gradients, differentiate
from .objective import AUTOGRAD, Objective
from .space import Tangent, Values


class Point:
    """A point, its cost and its gradient. Tangent vectors are flat, as `Tangent` defines them.

    Attributes:
        create_graph: whether the gradient keeps its graph, for autograd's Hessian products.
        epsilon: the rounding of the coarsest dtype among the parameters and the loss.
    """

    def __init__(self, objective: Objective, values: Values, *, second_order: bool) -> None:
        self.objective, self.space, self.values = objective, objective.space, values
        self.second_order = second_order
        self.create_graph = second_order and objective.hessian_source == AUTOGRAD
        self._evaluation: Evaluation = objective.evaluate(values, create_graph=self.create_graph)
        loss = self._evaluation.loss.detach()
        self.loss = objective.ranks.mean_loss(loss.item(), self.space, values)
        self.loss_dtype = loss.dtype
        self.epsilon = max(self.space.epsilon, epsilon(loss))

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

    def retract(self, step: Tensor, *, second_order: bool | None = None) -> "Point | None":
        """The point that a step leads to, or None if the point or its cost is not finite."""
        try:
            values = self.space.retract(self.values, self.tangent.vectors(step), self.used)
        except (RetractionError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            return None
        if not math.isfinite(self.space.flatten(values).sum().item()):
            return None
        second_order = self.second_order if second_order is None else second_order
        trial = Point(self.objective, values, second_order=second_order)
        return trial if math.isfinite(trial.loss) else None

    @cached_property
    def tangent(self) -> Tangent:
        return Tangent(self.space, self.values)

    @cached_property
    def own_gradients(self) -> Gradients:
        """This rank's gradients as autograd gives them, with their graph if `create_graph`."""
        self.objective.counts.gradient += 1
        if self._evaluation.gradients is not None:
            return self._evaluation.gradients
        self.space.load(self.values)
        return differentiate(
            self._evaluation.loss, self.space.parameters, create_graph=self.create_graph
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
                derivative = derivative.detach().to_dense()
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
    def _position(self) -> Tensor:
        return self.tangent.coordinates(self.values).abs()

    @cached_property
    def _norms(self) -> list[float]:
        norms = self._measure(self.gradient, self._pulled_back)
        if not (norms[0] > 1e-15 and norms[1] < 1e15) and len(
            self.gradient
        ):  # The squares may be out of range.
            unit = self._pulled_back.abs().max().item()
            if 0 < unit < math.inf:
                *scaled, size = self._measure(self.gradient / unit, self._pulled_back / unit)
                norms = [unit * norm for norm in scaled] + [size]
        return norms

    def _measure(self, gradient: Tensor, euclidean: Tensor) -> list[float]:
        position = self._position
        products = (
            gradient.dot(gradient),
            euclidean.dot(euclidean),
            euclidean.abs().dot(position),
            position.dot(position),
        )
        own, full, weighted, size = torch.stack(products).tolist()
        return [math.sqrt(own), math.sqrt(full), weighted, math.sqrt(size)]

    @property
    def grad_norm(self) -> float:
        return self._norms[0]

    @property
    def euclidean_grad_norm(self) -> float:
        """The gradient's norm before projection, which sets the size of its rounding error."""
        return self._norms[1]

    @property
    def loss_noise(self) -> float:
        """The change in cost that rounding alone can cause, in the cost or in the point."""
        return 8 * self.epsilon * (abs(self.loss) + self._norms[2])

    @property
    def size(self) -> float:
        """A typical length: the point's own norm, or 1 if that is less."""
        return max(1.0, self._norms[3])

    @property
    def rounding_level(self) -> float:
        """The relative error to expect in a derivative. Half precision rounds only its results."""
        return self.epsilon * (16 if self.epsilon < 1e-4 else 1)

    @cached_property
    def step_limit(self) -> float:
        """ϱ, the longest step that all retractions allow from here."""
        pairs = zip(self.space.geometries, self.values, strict=True)
        return min((geometry.retraction.radius_at(x) for geometry, x in pairs), default=math.inf)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.grad_norm)

    def extent(self, direction: Tensor) -> float:
        """The size of the entries that a direction changes, as a length along it."""
        weights = direction.abs() / direction.abs().max()
        return (self._position.dot(weights) / weights.norm()).item()

    def is_negligible(self, step: Tensor, length: float) -> bool:
        """Whether rounding would swallow this step."""
        resolution = self.space.epsilon / 2
        if length > resolution * self.size:
            return False
        # Around the origin there is no end to small steps; the floor gives one.
        return not length > resolution * max(1e-4, self.extent(step))

    def decrease_to(
        self, trial: "Point", step: Tensor, expected: float, noise: float, *, refuted: bool
    ) -> tuple[float, bool]:
        """f(self) − f(trial), and whether the costs could show it.

        Below `noise` they cannot. The trapezoid rule on the slopes at both ends then still does,
        which lets a solver go on to gradients far below the root of the machine precision.

        `refuted` says that the costs have just rejected a longer step. If the slopes show no
        curvature to explain that, the gradient contradicts the cost and must not replace it.
        """
        decrease = self.loss - trial.loss
        if max(abs(decrease), expected) > noise:
            return decrease, True
        here, there = torch.stack([self.gradient.dot(step), trial.gradient.dot(step)]).tolist()
        if refuted and abs(there - here) < 1e-3 * abs(here):
            return -math.inf, True
        return -(here + there) / 2, False
