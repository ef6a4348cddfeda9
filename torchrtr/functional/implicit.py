"""The derivative of a solution, by the implicit function theorem.

At a minimizer grad f(x, θ) = 0, so Hess f[dx] = -d(grad f). For an upstream gradient v, solve
Hess f[w] = v, and send -w back through the graph of the Euclidean gradient ∇f(x, θ). That graph
reaches every tensor which the cost uses, and holds nothing of the iterations. The gradient of the
loss needs no solve: at a minimizer, moving x does not change it.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._random import private_generator
from .._warnings import warn
from ..manifolds import LevelSet
from ..objective.batch import BatchObjective, BatchPoint
from ..objective.space import Values
from ..solvers.batch import chunk_size
from ..solvers.batch_model import batch_model, entries_per_problem

_NOT_CONVERGED = "did not converge, so the solution has no derivative. Look at `message`"
_FLAT = (
    "has a flat direction, along which the solution is not determined, and what follows depends on "
    "it. Use only what the solutions have in common, such as x @ x.T, or add a term that picks one"
)
_NO_HESSIAN = (
    "has no exact second derivative from autograd. Write the cost with operations that have one"
)
_NOT_SOLVED = "has a Hessian that is indefinite or too ill-conditioned to solve with. Rescale it"
_NOT_STATIONARY = (
    "ends on the boundary of its manifold, or far from a stationary point. Add a term that keeps "
    "the solution inside, such as a small -logdet(x), or lower eps_g"
)
# A Hessian that the remaining gradient distorts by more than this share gives no derivative.
_MOST_BIAS = 0.01
# A gradient that is orthogonal to a direction may seem to meet it by this times the point's error.
_LEAKAGE = 100
_MOST_NAMED = 10


@dataclass(frozen=True)
class Solved:
    """Solutions without a graph.

    Attributes:
        has_hessian: False where autograd's Hessian was found missing or wrong.
        is_batch: whether a warning should name the problems.
    """

    objective: BatchObjective
    values: Values
    loss: Tensor
    converged: Tensor
    has_hessian: Tensor
    is_batch: bool
    chunk_size: int | None = None


def with_gradients(solved: Solved) -> tuple[Values, Tensor]:
    """The points and the losses, joined to whatever the cost depends on."""
    objective, space = solved.objective, solved.objective.space
    # Problems that failed stay out of the graph, where 0 · NaN would spoil a shared gradient.
    rows = solved.converged.nonzero()[:, 0]
    first = (rows if len(rows) else solved.loss.isfinite().nonzero()[:, 0])[:1]
    if not len(first):
        return solved.values, solved.loss
    example = [x[first] for x in solved.values]
    with torch.enable_grad():
        _refuse_moving_constraints(objective, example)
        if not (anchor := objective.evaluate(first, example)).requires_grad:
            return solved.values, solved.loss
        dimension = space.dimension_at([x[0] for x in example])
        size = chunk_size(entries_per_problem(dimension, space.size), solved.chunk_size)
        points, inputs = [], list[Tensor | None]([anchor])
        for has_hessian in (True, False):
            group = rows[solved.has_hessian[rows] == has_hessian]
            for some in group.split(size) if len(group) else ():
                point = BatchPoint(objective, some, [x[some] for x in solved.values], order=2)
                gradients = point.own_gradients if has_hessian else [None] * len(example)
                points.append((point, has_hessian))
                inputs += [point.losses, *gradients]
        loss, *values = _Implicit.apply(_Graph(solved, points, dimension), *inputs)
    return values, loss


def _refuse_moving_constraints(objective: BatchObjective, example: Values) -> None:
    for part, x in zip(objective.space.parts, example, strict=True):
        if isinstance(part.manifold, LevelSet) and part.manifold.h(x[0]).requires_grad:
            raise ValueError(
                f"The constraint of {part.manifold} depends on a tensor that requires a gradient, "
                "and none flows through a constraint. Detach that tensor, or move it into the cost."
            )


@dataclass(frozen=True)
class _Graph:
    solved: Solved
    points: list[tuple[BatchPoint, bool]]
    dimension: int

    def pull_back(
        self, of_loss: Tensor | None, of_values: list[Tensor | None]
    ) -> list[Tensor | None]:
        """For each chunk, the gradients for its losses and for its Euclidean gradients."""
        solved, space = self.solved, self.solved.objective.space
        upstream = [
            torch.zeros_like(x) if v is None else v
            for v, x in zip(of_values, solved.values, strict=True)
        ]
        moves_point = (space.flatten(upstream) != 0).any(1)
        is_used = moves_point if of_loss is None else moves_point | (of_loss != 0)
        undefined = {
            _NOT_CONVERGED: is_used & ~solved.converged,
            _NO_HESSIAN: moves_point & solved.converged & ~solved.has_hessian,
        }

        gradients: list[Tensor | None] = []
        for point, has_hessian in self.points:
            gradients.append(None if of_loss is None else of_loss[point.rows])
            if has_hessian and moves_point[point.rows].any():
                vectors, failures = self._solve(point, [v[point.rows] for v in upstream])
                for reason, mask in failures.items():
                    undefined.setdefault(reason, torch.zeros_like(is_used))[point.rows] = mask
                pairs = zip(vectors, point.own_gradients, strict=True)
                gradients += [None if own is None else -vector for vector, own in pairs]
            else:
                gradients += [None] * len(upstream)
        for reason, mask in undefined.items():
            if mask.any():
                warn(f"{self._name(mask)} {reason}. That part of the gradient is set to zero.")
        return gradients

    def _solve(self, point: BatchPoint, upstream: Values) -> tuple[Values, dict[str, Tensor]]:
        """Hess f⁻¹[v] as tangent vectors; and for each reason, where zeros stand in for it."""
        tangent = point.tangent
        model = batch_model(
            point, self.dimension, private_generator(point.space.device, "implicit")
        )
        pulled_back = tangent.pull_back(upstream)
        # In its own unit, since an upstream gradient can have any size. NaN passes through.
        unit = pulled_back.abs().amax(1, keepdim=True)
        pulled_back = (pulled_back / unit).nan_to_num(0, 0, 0)
        vector = tangent.project(tangent.project(pulled_back))
        is_flat = _turns_the_basis(point, upstream)
        is_solved, is_biased = torch.ones_like(is_flat), torch.zeros_like(is_flat)
        if self.dimension:
            error = model.relative_gradient.clamp_min(point.epsilon)
            # What projection leaves of a normal vector is rounding error, in any direction.
            residue = tangent.project((pulled_back - vector) * model.noise(vector))
            scale = model.scaled_norm(vector) + model.scaled_norm(residue)
            least = _LEAKAGE * error * scale / model.scaled_norm(vector)
            found = model.solve(vector, (least / _LEAKAGE**0.5).clamp_max(0.5), signed=True)
            is_flat = is_flat | (found.flat_share > least.clamp_min(point.epsilon**0.5))
            for direction, size in ((found.vector, scale), (model.sample(), 1.0)):
                is_biased |= model.scaled_norm(point.bias(direction)) > _MOST_BIAS * size
            vector, is_solved = found.vector, found.is_complete
        failures = {
            _FLAT: is_flat,
            _NOT_SOLVED: ~is_flat & ~is_solved,
            _NOT_STATIONARY: ~is_flat & is_solved & is_biased,
        }
        is_right = ~is_flat & is_solved & ~is_biased
        vector = (vector * (unit / point.units[:, None])).where(is_right[:, None], 0)
        return tangent.vectors(vector), failures

    def _name(self, mask: Tensor) -> str:
        if not self.solved.is_batch:
            return "The problem"
        rows = mask.nonzero()[:, 0].tolist()
        named = ", ".join(map(str, rows[:_MOST_NAMED]))
        more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
        return f"Problem {named}" if len(rows) == 1 else f"Each of the problems {named}{more}"


def _turns_the_basis(point: BatchPoint, upstream: Values) -> Tensor:
    """On a quotient, whether what follows tells apart the tensors that stand for one point."""
    turns = torch.zeros_like(point.loss, dtype=torch.bool)
    for part, x, v in zip(point.space.parts, point.values, upstream, strict=True):
        if (vertical := part.vertical_slope(x, v)) is not None:
            vertical, x, v = (each.flatten(1).norm(dim=1) for each in (vertical, x, v))
            turns |= vertical > point.epsilon**0.5 * x * v
    return turns


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, graph: _Graph, anchor: Tensor, *inputs: Tensor | None
    ) -> tuple[Tensor, ...]:
        """`anchor` is one problem's cost, which keeps the graph whole if none has converged."""
        context.graph = graph
        context.save_for_backward(anchor)
        context.set_materialize_grads(False)
        return tuple(each.clone() for each in (graph.solved.loss, *graph.solved.values))

    @staticmethod
    def backward(
        context: Any, of_loss: Tensor | None, *of_values: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        (anchor,), graph = context.saved_tensors, context.graph
        with torch.no_grad(), torch.autocast(anchor.device.type, enabled=False):
            gradients = [torch.zeros_like(anchor), *graph.pull_back(of_loss, list(of_values))]
        if torch.is_grad_enabled():
            sources = [anchor, *(each for each in (of_loss, *of_values) if each is not None)]
            gradients = [
                None if each is None else _FirstOrderOnly.apply(each, *sources)
                for each in gradients
            ]
        return None, *gradients


class _FirstOrderOnly(torch.autograd.Function):
    """Lies on every path of a second derivative, which would otherwise miss terms unnoticed."""

    @staticmethod
    def forward(context: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(context: Any, _: Tensor) -> Any:
        raise RuntimeError(
            "Second derivatives through minimize and minimize_batch are not supported. Take finite "
            'differences of the first; for RTR and ARC around a solve, hessian="finite_difference".'
        )
