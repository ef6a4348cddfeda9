"""A product of manifolds, once for each problem of a batch. Tangent vectors are float64 rows."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.lazy import cached_property
from .._support.precision import epsilon
from .._support.random import generator_on
from ..manifolds import Box, Manifold
from ..manifolds.base import real_entries
from ..manifolds.own_metric import tangent_space
from ..manifolds.retraction import RetractionError
from ..manifolds.tangent_space import Curvature, Face, TangentSpace
from .bounds import bounds_of
from .space import Values


class _OneByOne(TangentSpace):
    """The tangent spaces of a manifold whose formulas take one point at a time."""

    def __init__(self, manifold: Manifold, x: Tensor) -> None:
        super().__init__(manifold, x)
        self._spaces = [tangent_space(manifold, point) for point in x]

    def vector(self, coordinates: Tensor) -> Tensor:
        return self._each(lambda space, u: space.vector(u), coordinates)

    def coordinates(self, vector: Tensor) -> Tensor:
        return self._each(lambda space, u: space.coordinates(u), vector)

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self._each(lambda space, u: space.pull_back(u), derivative)

    def project(self, coordinates: Tensor) -> Tensor:
        return self._each(lambda space, u: space.project(u), coordinates)

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        pairs = zip(self._spaces, euclidean_gradient, strict=True)
        terms = [space.curvature(gradient) for space, gradient in pairs]
        return lambda us, bases: torch.stack(
            [
                term(u, base) if term else base
                for term, u, base in zip(terms, us, bases, strict=True)
            ]
        )

    def _each(self, method: Callable[[TangentSpace, Tensor], Tensor], stacked: Tensor) -> Tensor:
        return torch.stack([method(*pair) for pair in zip(self._spaces, stacked, strict=True)])


class Copies:
    """A manifold, applied to each entry of a first axis."""

    def __init__(self, manifold: Manifold, example: Tensor) -> None:
        self.manifold, self._stacked = manifold, manifold.for_stacks_of(example)
        self.radius = manifold.retraction().radius

    def tangent(self, x: Tensor) -> TangentSpace:
        return tangent_space(self._stacked, x) if self._stacked else _OneByOne(self.manifold, x)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        """NaN where it fails."""
        try:
            if self._stacked:
                return self._stacked.retract(x, u)
            if len(x) == 1:
                return self.manifold.retract(x[0], u[0])[None]
        except (RetractionError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            if len(x) == 1:
                return torch.full_like(x, math.nan)
        return torch.cat([self.retract(*half) for half in zip(x.chunk(2), u.chunk(2), strict=True)])

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """x + u for positive entries, of which none shrinks by more than the dtype resolves."""
        least = (epsilon(x) * x).clamp_min(torch.finfo(x.dtype).tiny)
        return self.place((x + u).maximum(least), keeps_feasible=False)

    def rounding_scale(self, x: Tensor) -> Tensor:
        if self._stacked:
            return self._stacked.rounding_scale(x)
        return torch.stack([self.manifold.rounding_scale(each) for each in x])

    def place(self, x: Tensor, *, keeps_feasible: bool = True) -> Tensor:
        """Feasible data as it is, other data projected, and NaN where there is no projection."""
        manifold, points = (self._stacked, x) if self._stacked else (self.manifold, x[0])
        try:
            if self._stacked or len(x) == 1:
                is_kept = keeps_feasible and manifold.contains(points)
                return x if is_kept else manifold.project(points).view_as(x)
        except ValueError:
            if len(x) == 1:
                return torch.full_like(x, math.nan)
        return torch.cat([self.place(half, keeps_feasible=keeps_feasible) for half in x.chunk(2)])

    def way_inside(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        if self._stacked or type(self.manifold).way_inside is Manifold.way_inside:
            return (self._stacked or self.manifold).way_inside(x, gradient)
        ways = map(self.manifold.way_inside, x, gradient)
        return torch.stack([torch.zeros_like(x[0]) if way is None else way for way in ways])

    def equivalent_points(self, x: Tensor, generator: torch.Generator) -> Tensor | None:
        generator = generator_on(x.device, generator)
        return self._on_a_quotient(lambda manifold, x: manifold.equivalent_point(x, generator), x)

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        return self._on_a_quotient(
            lambda manifold, *pair: manifold.vertical_slope(*pair), x, gradient
        )

    def _on_a_quotient(self, method: Callable[..., Any], *stacks: Tensor) -> Tensor | None:
        if self._stacked:
            return method(self._stacked, *stacks)
        results = [method(self.manifold, *each) for each in zip(*stacks, strict=True)]
        return None if results[0] is None else torch.stack(results)


class BatchSpace:
    """The layout of the problems' points.

    Attributes:
        size: the real entries of one problem's point.
        device: where the flat vectors and the problems' numbers are. For parts on several devices
            it is the CPU, whose tensors alone can index those of any other.
        step_limit: as for one problem, the largest of the retractions' radii.
        boxes, interiors: which parts lie in a `Box`, and which have entries that can tend to 0.
    """

    def __init__(self, manifolds: Sequence[Manifold], examples: Values) -> None:
        """`examples` is one problem's point."""
        pairs = list(zip(manifolds, examples, strict=True))
        self.parts = [Copies(manifold, x) for manifold, x in pairs]
        self._examples, self.sizes = examples, [real_entries(x) for x in examples]
        self.size = sum(self.sizes)
        devices = {x.device for x in examples}
        self.device = devices.pop() if len(devices) == 1 else torch.device("cpu")
        self.epsilon = max(map(epsilon, examples))
        self.step_limit = max(part.radius for part in self.parts)
        self.boxes = [isinstance(manifold, Box) for manifold in manifolds]
        self.interiors = [manifold.capabilities.has_boundary for manifold in manifolds]
        self.bounds = (
            bounds_of(manifolds, examples, self.device, torch.float64) if any(self.boxes) else None
        )

    @cached_property
    def interior_entries(self) -> Tensor:
        pairs = zip(self.sizes, self.interiors, strict=True)
        return torch.cat([torch.full((size,), flag, device=self.device) for size, flag in pairs])

    @property
    def has_walls(self) -> bool:
        return any(self.boxes) or any(self.interiors)

    def dimension_at(self, point: Values) -> int:
        pairs = zip(self.parts, point, strict=True)
        return sum(part.manifold.tangent_dimension(x) for part, x in pairs)

    def flatten(self, tensors: Values) -> Tensor:
        reals = (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in tensors)
        pieces = [
            x.reshape(len(x), size).to(self.device, torch.float64)
            for x, size in zip(reals, self.sizes, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)

    def split(self, flat: Tensor) -> Values:
        tensors = []
        for piece, like in zip(flat.split(self.sizes, dim=1), self._examples, strict=True):
            entries = torch.complex(piece[:, ::2], piece[:, 1::2]) if like.is_complex() else piece
            tensors.append(entries.to(like).reshape(len(flat), *like.shape))
        return tensors


class BatchTangent:
    """The tangent spaces at a batch of points. The metric is the rows' dot product."""

    def __init__(self, space: BatchSpace, values: Values) -> None:
        self._space, self._points = space, values
        self.factors = [part.tangent(x) for part, x in zip(space.parts, values, strict=True)]

    def hold(self, held: Tensor, parts: Sequence[bool]) -> None:
        """Restrict these parts to the faces on which the `held` entries stay."""
        for k, mask in enumerate(self._space.split(held.double())):
            if parts[k]:
                self.factors[k] = Face(self.factors[k], mask != 0)

    def project(self, flat: Tensor) -> Tensor:
        return self._space.flatten(self._each("project", self._space.split(flat)))

    def vectors(self, flat: Tensor) -> Values:
        return self._each("vector", self._space.split(flat))

    def coordinates(self, vectors: Values) -> Tensor:
        return self._space.flatten(self._each("coordinates", vectors))

    def pull_back(self, derivatives: Values) -> Tensor:
        return self._space.flatten(self._each("pull_back", derivatives))

    def magnitudes(self) -> Tensor:
        """For each coordinate, the size whose rounding it shares."""
        sizes = []
        for part, factor, x in zip(self._space.parts, self.factors, self._points, strict=True):
            own = part.rounding_scale(factor.coordinates(x))
            sizes.append(torch.complex(own, own) if x.is_complex() else own)
        return self._space.flatten(sizes)

    def _each(self, method: str, tensors: Values) -> Values:
        return [getattr(factor, method)(x) for factor, x in zip(self.factors, tensors, strict=True)]
