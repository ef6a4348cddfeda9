"""The tangent space of all parameters at one point, in flat vectors.

A *stack* holds one parameter's part of several vectors, along a new first axis.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.lazy import cached_property
from ..manifolds.own_metric import tangent_space
from ..manifolds.tangent_space import Curvature, Face, TangentSpace
from .space import Space, Values


class Tangent:
    """The tangent space of a `Space` at one point. Its metric is the flat vectors' dot product.

    The entries of a `Box` that are `held` on their walls are no part of it.
    """

    def __init__(self, space: Space, values: Values, held: Tensor | None = None) -> None:
        self.space, self._points, self._held = space, values, held
        pairs = list(zip(space.geometries, values, strict=True))
        self.factors = [tangent_space(geometry.manifold, x) for geometry, x in pairs]
        if held is not None:
            masks = zip(space.boxes, space.split(held.to(space.dtype), values), strict=True)
            self.factors = [
                Face(factor, mask != 0) if is_box else factor
                for factor, (is_box, mask) in zip(self.factors, masks, strict=True)
            ]

    @cached_property
    def dimension(self) -> int:
        if self.space.dimension is None:  # It is the same at every point.
            pairs = zip(self.space.geometries, self._points, strict=True)
            self.space.dimension = sum(g.manifold.tangent_dimension(x) for g, x in pairs)
        if self._held is None or self.space.bounds is None:
            return self.space.dimension
        return self.space.dimension - int((self._held & ~self.space.bounds.fixed).sum())

    def project(self, flat: Tensor) -> Tensor:
        if shape := self.space.single_shape:
            project = self.factors[0].project
            return project(flat) if len(shape) == 1 else project(flat.view(shape)).flatten()
        pieces = zip(self.factors, self.space.split(flat, self._points), strict=True)
        return self.space.flatten([factor.project(piece) for factor, piece in pieces])

    def sample(self, generator: torch.Generator) -> Tensor:
        """A standard normal tangent vector."""
        return self.project(self.project(self.space.noise(generator)))

    def probe(self, generator: torch.Generator) -> Tensor:
        """A quicker `sample`, for where no probability rests on its distribution."""
        return self.project(self.space.noise(generator, torch.float32))

    def vectors(self, flat: Tensor) -> Values:
        """The parameters' tangent vectors."""
        return self.vectors_of(self.space.split(flat, self._points))

    def vectors_of(self, pieces: Values) -> Values:
        """The same, from a flat vector that is split already."""
        return [factor.vector(piece) for factor, piece in zip(self.factors, pieces, strict=True)]

    def coordinates(self, vectors: Values) -> Tensor:
        """The inverse of `vectors`."""
        pairs = zip(self.factors, vectors, strict=True)
        return self.space.flatten([factor.coordinates(vector) for factor, vector in pairs])

    def pull_back(self, derivatives: Values) -> Tensor:
        """The adjoint of `vectors`."""
        pairs = zip(self.factors, derivatives, strict=True)
        return self.space.flatten([factor.pull_back(derivative) for factor, derivative in pairs])

    def project_rows(self, rows: Tensor) -> Tensor:
        stacks = enumerate(self.space.split_rows(rows, self._points))
        return self.space.flatten_stacks(
            [self.on_stacks(k, self.factors[k].project, stack) for k, stack in stacks]
        )

    def vectors_of_stacks(self, stacks: Values) -> Values:
        return [self.on_stacks(k, self.factors[k].vector, each) for k, each in enumerate(stacks)]

    def on_stacks(self, index: int, formula: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        """A formula of one parameter's tangent space, in one call if its manifold broadcasts."""
        manifold = self.space.geometries[index].manifold
        if manifold.for_stacks_of(self._points[index]) == manifold:
            return formula(*stacks)
        return torch.stack([formula(*pieces) for pieces in zip(*stacks, strict=True)])


class Conversion:
    """The map (u, ∇²f[u]) ↦ Hess f[u], short of its last projection. u is split.

    Args:
        for_steps: leave out the curvature terms that would only mislead a step.
    """

    def __init__(self, tangent: Tangent, euclidean_gradient: Values, for_steps: bool) -> None:
        self._tangent, self._flatten = tangent, tangent.space.flatten
        parts = zip(tangent.factors, euclidean_gradient, tangent.space.geometries, strict=True)
        self._formulas = [
            _conversion(factor, gradient, geometry.capabilities.curvature_in_steps or not for_steps)
            for factor, gradient, geometry in parts
        ]

    def __call__(self, pieces: Values, products: Values) -> Tensor:
        if len(pieces) == 1:
            return self._flatten([self._formulas[0](pieces[0], products[0])])
        parts = zip(self._formulas, pieces, products, strict=True)
        return self._flatten([formula(u, product) for formula, u, product in parts])

    def of_stacks(self, stacks: Values, products: Values) -> Tensor:
        parts = enumerate(zip(self._formulas, stacks, products, strict=True))
        return self._tangent.space.flatten_stacks(
            [self._tangent.on_stacks(k, *part) for k, part in parts]
        )


def _conversion(factor: TangentSpace, gradient: Tensor, is_curved: bool) -> Curvature:
    pull_back = factor.pull_back
    if curvature := factor.curvature(gradient) if is_curved else None:
        return lambda u, product: curvature(u, pull_back(product))
    return lambda _, product: pull_back(product)
