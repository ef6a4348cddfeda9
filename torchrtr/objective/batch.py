"""A cost written for one problem, evaluated on many: values, gradients and Hessian products."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._support.lazy import cached_property
from ..linalg.batched import dot, norms
from ..linalg.bounded import Room
from ..manifolds.tangent_space import Curvature, TangentSpace
from .backward import Gradients
from .batch_space import BatchSpace, BatchTangent
from .noise import expected_noise
from .space import Values

BatchCost = Callable[[Tensor, Values], Tensor]
"""(rows, points) ↦ the costs of the problems with these numbers."""

# What a factorization or a geometry raises for one problem's data.
DATA_ERRORS = (ValueError, torch.linalg.LinAlgError)  # type: ignore[attr-defined]
# What a point computes from its tangent space, and so anew on another face.
_OF_THE_FACE = "held", "tangent", "_pulled_back", "gradient", "grad_norm", "_curvatures"


class BatchObjective:
    """What all points of one run share.

    Attributes:
        units: a power of two for each problem, in which its cost is measured. So squares stay in
            range, however the costs are scaled.
        errors: what the cost raised for a single problem, by its number.
    """

    def __init__(self, cost: BatchCost, space: BatchSpace, count: int) -> None:
        self._cost, self.space = cost, space
        self.units = torch.ones(count, dtype=torch.float64, device=space.device)
        self.loss_dtype = torch.get_default_dtype()
        self.errors: dict[int, Exception] = {}

    def evaluate(self, rows: Tensor, values: Values) -> Tensor:
        """NaN for a problem whose cost raises. The others are found by halving the batch."""
        try:
            losses = self._cost(rows, values)
            self.loss_dtype = losses.dtype
            return losses.to(self.space.device)
        except DATA_ERRORS as error:
            if len(rows) == 1:
                self.errors[int(rows)] = error
                return torch.full((1,), math.nan, dtype=values[0].real.dtype, device=rows.device)
        halves = zip(rows.chunk(2), *(x.chunk(2) for x in values), strict=True)
        return torch.cat([self.evaluate(half, list(points)) for half, *points in halves])


class BatchPoint:
    """Some problems' points, costs and derivatives, in each problem's unit.

    Attributes:
        order: 0 for the costs alone, 1 with gradients, 2 with Hessian products.
        leaves, losses, own_gradients: as autograd has them.
        vanished: the active entries of manifolds such as `Simplex`. Once those are set, such a
            manifold is seen as its flat face.
    """

    vanished: Tensor | None = None

    def __init__(self, objective: BatchObjective, rows: Tensor, values: Values, order: int) -> None:
        self.objective, self.space, self.rows = objective, objective.space, rows
        self.values, self.order = values, order
        self.leaves = [x.detach().requires_grad_(order > 0) for x in values]
        with torch.set_grad_enabled(order > 0):
            self.losses = objective.evaluate(rows, self.leaves)
        self.units = objective.units[rows]
        self.loss = self.losses.detach().double() / self.units
        self.epsilon = max(self.space.epsilon, torch.finfo(self.losses.dtype).eps)

    def choose_units(self) -> Tensor:
        """Take each problem's unit from this, its first point. Returns where all is finite."""
        slope = self.space.flatten(self.euclidean_gradient).abs().sum(1)
        scale = slope.where(slope > 0, self.loss.abs())
        self.units = self.objective.units[self.rows] = (
            scale.log2().nan_to_num(0, 0, 0).floor().exp2()
        )
        self.loss = self.loss / self.units
        return self.loss.isfinite() & slope.isfinite()

    def moved(self, step: Tensor, order: int, *, straight: bool = False) -> "BatchPoint":
        """The points that the steps lead to. The cost is inf where a step cannot be taken.

        Positive entries move `straight` after a primal-dual step, or along their face.
        """
        space, can_move = self.space, norms(step).isfinite()
        for part, piece in zip(space.parts, step.split(space.sizes, dim=1), strict=True):
            if part.radius < math.inf:
                can_move &= norms(piece) <= part.radius * (1 + space.epsilon**0.5)
        is_straight = straight or self.vanished is not None
        moves = [
            part.advance if is_straight and is_interior else part.retract
            for part, is_interior in zip(space.parts, space.interiors, strict=True)
        ]
        triples = zip(
            moves,
            self.values,
            self.tangent.vectors(step.where(can_move[:, None], 0)),
            strict=True,
        )
        values = [move(x, u) for move, x, u in triples]
        can_move &= space.flatten(values).sum(1).isfinite()
        if not can_move.all():
            values = chosen(can_move, values, self.values)
        trial = BatchPoint(self.objective, self.rows, values, order)
        trial.loss = trial.loss.where(can_move & trial.loss.isfinite(), math.inf)
        return trial

    def among(self, mask: Tensor, order: int) -> "BatchPoint":
        """Some of these problems, evaluated anew unless they are all."""
        if order <= self.order and mask.all():
            return self
        return BatchPoint(self.objective, self.rows[mask], [x[mask] for x in self.values], order)

    def displacement(self, other: "BatchPoint") -> Tensor:
        """The coordinates of other − self."""
        pairs = zip(self.values, other.values, strict=True)
        return self.tangent.coordinates([y - x for x, y in pairs])

    @cached_property
    def tangent(self) -> BatchTangent:
        return self.tangent_at(self.values)

    def tangent_at(self, values: Values) -> BatchTangent:
        """With this point's entries held."""
        tangent = BatchTangent(self.space, values)
        if self.held is not None:
            tangent.hold(self.held, self.space.boxes)
        if self.vanished is not None:
            tangent.hold(self.vanished, self.space.interiors)
        return tangent

    @cached_property
    def held(self) -> Tensor | None:
        """The entries that stay on the walls of a `Box`; None if no part is in one."""
        if (bounds := self.space.bounds) is None:
            return None
        return bounds.held(*map(self.space.flatten, (self.values, self.euclidean_gradient)))

    @cached_property
    def room(self) -> Room | None:
        """The steps that stay within those walls."""
        bounds = self.space.bounds
        return bounds.room(self.space.flatten(self.values), self.space.epsilon) if bounds else None

    def on_face(self, held: Tensor | None, vanished: Tensor | None = None) -> "BatchPoint":
        """These points and their graph, with other entries held."""
        _ = self.euclidean_gradient  # A graph gives it only once, so the two must share it.
        twin = copy.copy(self)
        for name in _OF_THE_FACE:
            vars(twin).pop(name, None)
        twin.held, twin.vanished = held, vanished
        return twin

    def with_barrier(self) -> "BatchPoint":
        """With the primal-dual Hessian ∇²f + Diag(z/x), for the multipliers z of x ≥ 0.

        Unlike the Riemannian one, it sees all that an entry near 0 can gain by growing.
        """
        twin = self.on_face(self.held)
        parts = zip(twin.tangent.factors, self.euclidean_gradient, strict=True)
        twin._curvatures = [
            _barrier(factor, gradient) if is_interior else factor.curvature(gradient)
            for (factor, gradient), is_interior in zip(parts, self.space.interiors, strict=True)
        ]
        return twin

    @cached_property
    def own_gradients(self) -> Gradients:
        if not self.losses.requires_grad:
            return [None] * len(self.leaves)
        seeds = torch.ones_like(self.losses)
        return torch.autograd.grad(
            self.losses, self.leaves, seeds, create_graph=self.order == 2, allow_unused=True
        )

    @cached_property
    def euclidean_gradient(self) -> Values:
        return self._dense(self.own_gradients)

    @cached_property
    def _pulled_back(self) -> Tensor:
        return self.tangent.pull_back(self.euclidean_gradient)

    @cached_property
    def gradient(self) -> Tensor:
        return self.tangent.project(self.tangent.project(self._pulled_back)) / self.units[:, None]

    @cached_property
    def grad_norm(self) -> Tensor:
        return norms(self.gradient)

    @property
    def euclidean_grad_norm(self) -> Tensor:
        return norms(self._pulled_back / self.units[:, None])

    @cached_property
    def position(self) -> Tensor:
        return self.tangent.coordinates(self.values).abs()

    @cached_property
    def noise(self) -> Tensor:
        """What the dtypes imply, as `rounding_noise` has it for one problem."""
        normal = dot((self._pulled_back / self.units[:, None] - self.gradient).abs(), self.position)
        tiny = torch.finfo(self.losses.dtype).tiny / self.units
        return expected_noise(self.loss, self.losses.dtype, normal, self.space.epsilon) + tiny

    def euclidean_product(self, vectors: Values) -> Values:
        """∇²f[vectors], in the cost's own unit."""
        pairs = [
            (g, u)
            for g, u in zip(self.own_gradients, vectors, strict=True)
            if g is not None and g.requires_grad
        ]
        if not pairs:
            return [torch.zeros_like(u) for u in vectors]
        gradients, directions = zip(*pairs, strict=True)
        return self._dense(
            torch.autograd.grad(
                gradients, self.leaves, directions, retain_graph=True, allow_unused=True
            )
        )

    def rough_hessian(self, u: Tensor, *, for_steps: bool = False) -> Tensor:
        """Hess f[u] plus a normal part. `for_steps` is as for one problem's `Hessian`."""
        products = self.euclidean_product(self.tangent.vectors(u))
        bases = [f.pull_back(p) for f, p in zip(self.tangent.factors, products, strict=True)]
        terms = [
            term if part.manifold.capabilities.curvature_in_steps or not for_steps else None
            for term, part in zip(self._curvatures, self.space.parts, strict=True)
        ]
        return self._with_curvature(terms, u, bases)

    def hessian(self, u: Tensor) -> Tensor:
        return self.tangent.project(self.rough_hessian(u))

    def curvature_term(self, u: Tensor) -> Tensor:
        """The manifolds' part of `rough_hessian`."""
        return self._with_curvature(self._curvatures, u, [torch.zeros_like(x) for x in self.values])

    @property
    def has_curvature_term(self) -> bool:
        return any(self._curvatures)

    def bias(self, u: Tensor) -> Tensor:
        """The Christoffel term of Hess f[u], which is linear in the remaining gradient.

        It vanishes at a stationary point, but not on a boundary, where only the metric makes the
        gradient small. A flat face has none.
        """
        with torch.enable_grad():
            vectors = [torch.zeros_like(x, requires_grad=True) for x in self.values]
            coordinates = self.tangent.coordinates(vectors)
            slopes = torch.autograd.grad(coordinates, vectors, self.gradient * self.units[:, None])
        pairs = zip(self.tangent.factors, slopes, strict=True)
        terms = [factor.curvature(slope) for factor, slope in pairs]
        zeros = [torch.zeros_like(x) for x in self.values]
        return self.tangent.project(self._with_curvature(terms, u, zeros))

    def _with_curvature(self, terms: list[Curvature | None], u: Tensor, bases: Values) -> Tensor:
        triples = zip(terms, self.space.split(u), bases, strict=True)
        images = [term(piece, base) if term else base for term, piece, base in triples]
        return self.space.flatten(images) / self.units[:, None]

    @cached_property
    def _curvatures(self) -> list[Curvature | None]:
        pairs = zip(self.tangent.factors, self.euclidean_gradient, strict=True)
        return [factor.curvature(gradient) for factor, gradient in pairs]

    def _dense(self, derivatives: Gradients) -> Values:
        pairs = zip(derivatives, self.values, strict=True)
        return [
            torch.zeros_like(x) if each is None else each.detach().to_dense() for each, x in pairs
        ]


def _barrier(factor: TangentSpace, gradient: Tensor) -> Curvature:
    multipliers = factor.reduced_costs(gradient).relu()
    return lambda u, base: base + factor.pull_back(multipliers * (factor.vector(u) / factor.x))


def chosen(mask: Tensor, first: Values, second: Values) -> Values:
    """For each problem, its point of `first` if the mask is set and otherwise that of `second`."""
    pairs = zip(first, second, strict=True)
    return [torch.where(mask.to(x.device).view(-1, *[1] * (x.ndim - 1)), x, y) for x, y in pairs]
