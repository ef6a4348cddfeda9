"""Any model, with steps that stay within the walls of a `Box`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...linalg.batched import Steps
from ...linalg.bounded import MOST_FACES, Room, within_bounds
from ...linalg.norms import norm
from ...linalg.operator import SmallestEigenvalue, SymmetricOperator
from ...linalg.truncated_cg import ModelStep, Path
from ...objective import Point
from ...objective.hessian import Hessian
from .model import Model, Newton, Softest, Subproblem, cubic_step_along, is_outweighed
from .plain import LineModel


class BoundedModel(Model):
    """Where a step of `model` crosses a wall, models of smaller faces finish it.

    Args:
        choose: gives the model of a face.
    """

    def __init__(self, model: Model, room: Room, choose: Callable[[Point, Hessian], Model]) -> None:
        super().__init__(model.point, model.hessian)
        self._model, self._room, self._choose = model, room, choose

    @property
    def operator(self) -> SymmetricOperator:
        return self._model.operator

    def sample(self) -> Tensor:
        return self._model.sample()

    def scaled_norm(self, product: Tensor) -> float:
        return self._model.scaled_norm(product)

    def newton_without(self, frozen: Tensor, noise: float) -> Newton:
        return self._model.newton_without(frozen, noise)

    def softest(self, least_eps_h: float, least_margin: float = 0.0) -> Softest:
        return self._model.softest(least_eps_h, least_margin)

    def lowest(self, tolerance: float, threshold: float | None = None) -> SmallestEigenvalue:
        return self._model.lowest(tolerance, threshold)

    def path(self, radius: float, subproblem: Subproblem) -> Path:
        path = self._model.path(radius, subproblem)
        return _BentPath(path, partial(self._step_within, subproblem=subproblem))

    def cubic_steps(self, sigma: float, subproblem: Subproblem) -> Callable[[float], ModelStep]:
        unbounded = self._model.cubic_steps(sigma, subproblem)

        def step_for(sigma: float) -> ModelStep:
            """No longer than the step without walls, nor than its penalty allows."""
            if not self._room.is_left_by((first := unbounded(sigma)).vector):
                return first
            step = self._step_within(first, first.length, subproblem)
            if not is_outweighed(step, sigma):
                return step.penalized(sigma)
            return cubic_step_along(self.path(step.length, subproblem), step.length / 2, sigma)

        return step_for

    def newton(self, noise: float) -> Newton:
        found = [self._model.newton(noise)]
        if not self._room.is_left_by(found[0].step):
            return found[0]

        def solve(model: Model, _: float) -> ModelStep:
            found.append(model.newton(noise))
            return ModelStep(found[-1].step, 0.0, found[-1].decrement, on_boundary=False)

        steps = self._within(ModelStep(found[0].step, 0.0, 0.0, False), math.inf, solve)
        is_complete = bool(steps.is_solved) and found[-1].is_complete
        step = steps.vector[0].to(found[0].step)
        return replace(
            found[-1], step=step, decrement=steps.decrease.item(), is_complete=is_complete
        )

    def _step_within(self, first: ModelStep, radius: float, subproblem: Subproblem) -> ModelStep:
        if not self._room.is_left_by(first.vector):
            return first
        steps = self._within(first, radius, lambda model, r: model.path(r, subproblem).step(r))
        step = steps.vector[0].to(first.vector)
        return ModelStep(step, norm(step), steps.decrease.item(), bool(steps.on_boundary))

    def _within(
        self, first: ModelStep, radius: float, solve: Callable[[Model, float], ModelStep]
    ) -> Steps:
        point, hessian = self.point, self.hessian

        def on_a_face(held: Tensor, gradient: Tensor, radius: Tensor) -> Steps:
            slopes, face = gradient[0].to(point.gradient), point.holding(held[0])
            slopes = face.tangent.project(slopes)
            if not slopes.any():
                return _as_row(ModelStep(slopes, 0.0, 0.0, on_boundary=False))
            model = self._choose(face.with_gradient(slopes), hessian.on_face(face.held))
            return _as_row(solve(model, radius.item()))

        def product(rows: Tensor) -> Tensor:
            image = hessian.rough(rows[0].to(point.gradient))
            return point.tangent.project(image).double()[None]

        gradient = point.gradient.double()[None]
        return within_bounds(
            _as_row(first),
            Room(*(side.double() for side in self._room)),
            gradient,
            product,
            on_a_face,
            gradient.new_full((1,), radius),
            # A mini-batch is trusted with one line, and not with a solve.
            1 if isinstance(self._model, LineModel) else MOST_FACES,
        )


class _BentPath:
    def __init__(self, path: Path, bend: Callable[[ModelStep, float], ModelStep]) -> None:
        self._path, self._bend, self.complete = path, bend, path.complete

    def step(self, radius: float) -> ModelStep:
        return self._bend(self._path.step(radius), radius)


def _as_row(step: ModelStep) -> Steps:
    vector = step.vector.double()[None]
    is_solved = torch.ones(1, dtype=torch.bool, device=vector.device)
    decrease = vector.new_full((1,), step.decrease)
    return Steps(vector, decrease, is_solved & step.on_boundary, is_solved)
