"""The derivative of a solution, by the implicit function theorem.

At a minimizer grad f(x, θ) = 0, so Hess f[dx] = -d(grad f). For an upstream gradient v, solve
Hess f[w] = v, and send -w back through the graph of the Euclidean gradient ∇f(x, θ). That graph
reaches every tensor which the cost uses, and holds nothing of the iterations. The gradient of the
loss needs no solve: at a minimizer, moving x does not change it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.random import private_generator
from .._support.warnings import warn
from ..linalg import Operator
from ..manifolds import LevelSet
from ..objective.batch import BatchObjective, BatchPoint
from ..objective.kernels import without_cudnn
from ..objective.space import Values
from ..solvers.batch.factored import FactoredModel
from ..solvers.batch.loop import chunk_size
from ..solvers.batch.models import BatchModel, batch_model, entries_per_problem
from ..solvers.batch.polish import polish
from .adjoint import DEGENERATE, MAY_BE_ROUNDING, ON_THE_BOUNDARY, solve_adjoint
from .problem import solving_modes

_NOT_CONVERGED = "did not converge, so the solution has no derivative. Look at `message`"
_NO_HESSIAN = (
    "has no exact second derivative from autograd. Write the cost with operations that have one"
)
_SADDLE = 'ends at a saddle, not a minimum. Use the method "rtr" with its default eps_h'
_MOST_NAMED = 10


@dataclass(frozen=True, kw_only=True)
class Solved:
    """Solutions without a graph.

    Attributes:
        has_hessian: False where autograd's Hessian was found missing or wrong.
        has_own_eps_g: whether the user chose the accuracy.
        is_certified: whether the default test of curvature was passed.
        is_batch: whether a warning should name the problems.
        inverse: for a single problem, a sparse factor's stand-in for the inverse Hessian.
    """

    objective: BatchObjective
    values: Values
    loss: Tensor
    converged: Tensor
    has_hessian: Tensor
    has_own_eps_g: bool
    is_certified: bool
    is_batch: bool
    chunk_size: int | None = None
    inverse: Operator | None = None


def with_gradients(solved: Solved) -> tuple[Values, Tensor]:
    """The points and the losses, joined to whatever the cost depends on."""
    objective, space = solved.objective, solved.objective.space
    # Problems that failed stay out of the graph, where 0 · NaN would spoil a shared gradient.
    rows = solved.converged.nonzero()[:, 0]
    first = (rows if len(rows) else solved.loss.isfinite().nonzero()[:, 0].to(rows))[:1]
    if not len(solved.loss):  # An empty batch must not break a training loop's backward().
        return [x.requires_grad_() for x in solved.values], solved.loss.requires_grad_()
    if not len(first):
        return solved.values, solved.loss
    example = [x[first] for x in solved.values]
    with torch.enable_grad(), without_cudnn():
        _refuse_moving_constraints(objective, example)
        if not (anchor := objective.evaluate(first, example)).requires_grad:
            return solved.values, solved.loss
        dimension = space.dimension_at([x[0] for x in example])
        if _has_once_differentiable(BatchPoint(objective, first, example, order=2)):
            solved = replace(solved, has_hessian=torch.zeros_like(solved.has_hessian))
        graph = _Graph(solved, dimension)
        inputs: list[Tensor | None] = [anchor]
        for point, has_hessian in graph.points:
            inputs += [
                point.losses,
                *(point.own_gradients if has_hessian else [None] * len(example)),
            ]
        loss, *values = _Implicit.apply(graph, *inputs)
    return values, loss


def _has_once_differentiable(point: BatchPoint) -> bool:
    """Such a function can cut the gradient off from the data, and leave the Hessian right."""
    if not point.losses.requires_grad:
        return False
    # It marks the graph only if what it is given requires a gradient.
    seeds = torch.ones_like(point.losses, requires_grad=True)
    gradients = torch.autograd.grad(
        point.losses, point.leaves, seeds, create_graph=True, allow_unused=True
    )
    waiting, seen = [each.grad_fn for each in gradients if each is not None], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return any(node.name() == "torch::autograd::Error" for node in seen)


def _refuse_moving_constraints(objective: BatchObjective, example: Values) -> None:
    for part, x in zip(objective.space.parts, example, strict=True):
        if isinstance(part.manifold, LevelSet) and part.manifold.h(x[0]).requires_grad:
            raise ValueError(
                f"The constraint of {part.manifold} depends on a tensor that requires a gradient, "
                "and none flows through a constraint. Detach that tensor, or move it into the cost."
            )


class _Graph:
    """The converged problems, polished and evaluated with their graphs.

    Attributes:
        points: chunks of problems, each with whether it has a Hessian.
    """

    def __init__(self, solved: Solved, dimension: int) -> None:
        self.solved = replace(solved, values=[x.clone() for x in solved.values])
        self.dimension, self.points = dimension, list[tuple[BatchPoint, bool]]()
        self._defects = {_NO_HESSIAN: solved.converged & ~solved.has_hessian}
        size = chunk_size(
            entries_per_problem(dimension, solved.objective.space.size), solved.chunk_size
        )
        for has_hessian in (True, False):
            rows = (solved.converged & (solved.has_hessian == has_hessian)).nonzero()[:, 0]
            for some in rows.split(size) if len(rows) else ():
                vanished = self._polish(self._evaluated(some)) if has_hessian else None
                self.points.append((point := self._evaluated(some), has_hessian))
                point.vanished = vanished

    def _evaluated(self, rows: Tensor) -> BatchPoint:
        values = [x[rows] for x in self.solved.values]
        return BatchPoint(self.solved.objective, rows, values, order=2)

    def _model(self, generator: torch.Generator, point: BatchPoint) -> BatchModel:
        if inverse := self.solved.inverse:
            return FactoredModel(point, self.dimension, generator, inverse)
        return batch_model(point, self.dimension, generator)

    @torch.no_grad()
    def _polish(self, point: BatchPoint) -> Tensor | None:
        """Returns the entries that have vanished."""
        found = polish(
            point,
            partial(self._model, private_generator(point.space.device, "polish")),
            may_step=not self.solved.has_own_eps_g,
            is_certified=self.solved.is_certified,
        )
        defects = {
            DEGENERATE: found.is_degenerate,
            ON_THE_BOUNDARY: found.is_biased,
            _SADDLE: found.is_saddle,
        }
        self._note(self._defects, point, defects)
        for stored, x in zip(self.solved.values, found.values, strict=True):
            stored[point.rows] = x
        return found.vanished

    def _note(self, masks: dict[str, Tensor], point: BatchPoint, found: dict[str, Tensor]) -> None:
        for reason, mask in found.items():
            masks.setdefault(reason, torch.zeros_like(self.solved.converged))[point.rows] |= mask

    def pull_back(
        self, of_loss: Tensor | None, of_values: list[Tensor | None]
    ) -> list[Tensor | None]:
        """For each chunk, the gradients for its losses and for its Euclidean gradients."""
        solved, space = self.solved, self.solved.objective.space
        upstream = [
            torch.zeros_like(x) if v is None else v
            for v, x in zip(of_values, solved.values, strict=True)
        ]
        of_loss = None if of_loss is None else of_loss.to(space.device)
        moves_point = (space.flatten(upstream) != 0).any(1)
        is_used = moves_point if of_loss is None else moves_point | (of_loss != 0)
        undefined = {_NOT_CONVERGED: is_used & ~solved.converged}
        for reason, mask in self._defects.items():
            undefined[reason], moves_point = moves_point & mask, moves_point & ~mask

        gradients: list[Tensor | None] = []
        for point, has_hessian in self.points:
            gradients.append(None if of_loss is None else of_loss[point.rows])
            if has_hessian and (asked := moves_point[point.rows]).any():
                model = self._model(private_generator(space.device, "implicit"), point)
                vectors, failures = solve_adjoint(model, [v[point.rows] for v in upstream], asked)
                self._note(undefined, point, failures)
                pairs = zip(vectors, point.own_gradients, strict=True)
                gradients += [None if own is None else -vector for vector, own in pairs]
            else:
                gradients += [None] * len(upstream)
        for reason, mask in undefined.items():
            if mask.any():
                self._warn(reason, mask)
        return gradients

    def _warn(self, reason: str, mask: Tensor) -> None:
        is_coarse = self.solved.objective.space.epsilon > torch.finfo(torch.float64).eps
        if is_coarse and reason in MAY_BE_ROUNDING:
            reason += ". If the problem is only ill-conditioned, use float64"
        warn(f"{self._name(mask)} {reason}. That part of the gradient is set to zero.")

    def _name(self, mask: Tensor) -> str:
        if not self.solved.is_batch:
            return "The problem"
        rows = mask.nonzero()[:, 0].tolist()
        named = ", ".join(map(str, rows[:_MOST_NAMED]))
        more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
        return f"Problem {named}" if len(rows) == 1 else f"Each of the problems {named}{more}"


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
        with solving_modes([anchor.device]), without_cudnn():
            gradients = [torch.zeros_like(anchor), *graph.pull_back(of_loss, list(of_values))]
        if torch.is_grad_enabled():
            sources = [anchor, *(each for each in (of_loss, *of_values) if each is not None)]
            gradients = [
                None if each is None else FirstOrderOnly.apply(each, *sources) for each in gradients
            ]
        return None, *gradients


class FirstOrderOnly(torch.autograd.Function):
    """Lies on every path of a second derivative, which would otherwise miss terms unnoticed."""

    @staticmethod
    def forward(gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *_: Tensor) -> Any:
        raise RuntimeError(
            "Second derivatives through minimize and minimize_batch are not supported. Take finite "
            'differences of the first; for RTR and ARC around a solve, hessian="finite_difference".'
        )
