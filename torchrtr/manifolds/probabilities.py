"""Probability vectors and doubly stochastic matrices, under the Fisher metric Σ uv/x.

In √x that metric is a sphere's. A solution with zero entries is then an ordinary minimum, which
the solvers approach quickly, from inside.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._support.factorizations import is_too_many_for_eigh
from .._support.precision import epsilon
from ._formulas.branching import anywhere, greatest, is_tracked
from ._formulas.implicit import variation, with_derivatives
from .base import Manifold
from .capabilities import CLOSED_FORM
from .positive import made_positive, rounded_above_zero
from .retraction import Retraction
from .sphere import Sphere
from .tangent_space import Curvature, Scaled

_MAX_BALANCING = 100


class _Fisher(Scaled):
    """The tangent vector √x · c has the coordinates c."""

    def __init__(self, manifold: Manifold, x: Tensor) -> None:
        super().__init__(manifold, x, x.clamp_min(torch.finfo(x.dtype).tiny).sqrt())

    def multipliers(self, vector: Tensor) -> Tensor:
        """The m for which vector − x · m is the tangent part of `vector`."""
        return vector.sum(-1, keepdim=True)

    def project(self, coordinates: Tensor) -> Tensor:
        return coordinates - self.scale * self.multipliers(self.scale * coordinates)

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        weights = self.reduced_costs(euclidean_gradient) / 2
        return lambda coordinates, base: torch.addcmul(base, weights, coordinates)

    def reduced_costs(self, gradient: Tensor) -> Tensor:
        return gradient - self.multipliers(self.x * gradient)


class _DoubleFisher(_Fisher):
    def __init__(self, manifold: Manifold, x: Tensor) -> None:
        super().__init__(manifold, x)
        self._inverse = _inverse_laplacian(x)

    def multipliers(self, vector: Tensor) -> Tensor:
        row_sums = vector.sum(-1, keepdim=True)
        column_sums = (vector - self.x * row_sums).sum(-2, keepdim=True)
        by_column = column_sums @ self._inverse
        return row_sums - self.x @ by_column.mT + by_column

    def reduced_costs(self, gradient: Tensor) -> Tensor:
        """Gradient minus multipliers, as in linear programming.

        Entries that have vanished leave the multipliers undetermined, so the signs there are
        arbitrary. If no vertex is lower than x, some choice makes them all nonnegative.
        """
        costs, small = super().reduced_costs(gradient), epsilon(self.x) ** 0.5
        has_vanished = self.x < small
        if not anywhere(has_vanished & (costs < 0)):
            return costs
        gap = ((self.x - _best_assignment(costs)) * costs).sum((-2, -1), keepdim=True)
        is_lowest = gap <= small * costs.abs().amax((-2, -1), keepdim=True) * self.x.shape[-1]
        return torch.where(has_vanished & is_lowest, costs.abs(), costs)


class _Probabilities(Manifold):
    _real_only = True

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(space.project(space.coordinates(u)))

    def way_inside(self, x: Tensor, euclidean_gradient: Tensor) -> Tensor:
        """Half of Frank and Wolfe's step."""
        return (self._lowest_vertex(euclidean_gradient) - x) / 2

    def _lowest_vertex(self, costs: Tensor) -> Tensor:
        raise NotImplementedError

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_above_zero(x, dtype)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self._project((noise / 2).exp())

    def _violation(self, x: Tensor) -> Tensor:
        errors = [(x.sum(axis) - 1).abs().max() for axis in self._point_axes(x)]
        return torch.stack(errors).max().masked_fill((x <= 0).any(), torch.inf)


@dataclass(frozen=True)
class Simplex(_Probabilities):
    """Vectors of positive entries that sum to 1, under the Fisher metric Σ uv/x.

    Retractions: "root" (default), of second order and safe at any length; "exp", of second order,
    and "linear", x + u, of first, whose radius shrinks with the distance to the boundary.
    `project` raises entries that are not positive a little, and then normalizes. The formulas are
    from Åström, Petra, Schmitzer and Schnörr, "Image labeling by assignment" (2017).

    >>> Simplex().project(torch.tensor([1.0, 3.0]))
    tensor([0.2500, 0.7500])
    """

    capabilities = replace(CLOSED_FORM, has_boundary=True)
    _point_ndim = 1

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return _normalized(_moved_in_roots(x, u))

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        root = x.sqrt()
        return _normalized(Sphere().exp(root, u / (2 * root)).square())

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return 2 * x.sqrt() * Sphere().log(x.sqrt(), y.sqrt())

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return 4 * Sphere().squared_dist(x.sqrt(), y.sqrt())

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return y.sqrt() * Sphere().parallel_transport(x.sqrt(), y.sqrt(), u / x.sqrt())

    def _lowest_vertex(self, costs: Tensor) -> Tensor:
        return torch.zeros_like(costs).scatter(-1, costs.argmin(-1, keepdim=True), 1)

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="root"),
            Retraction(self.exp, order=2, radius=1.0, local_radius=_room, name="exp"),
            Retraction(self._add, order=1, radius=1.0, local_radius=_room, name="linear"),
        ]

    def _add(self, x: Tensor, u: Tensor) -> Tensor:
        return _normalized(x + u)

    def tangent_space_at(self, x: Tensor) -> _Fisher:
        return _Fisher(self, x)

    def _project(self, x: Tensor) -> Tensor:
        x = made_positive(self, x)
        return _normalized(x / x.amax(-1, keepdim=True))

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() - math.prod(x.shape[:-1])


@dataclass(frozen=True)
class DoublyStochastic(_Probabilities):
    """Square matrices of positive entries whose rows and columns sum to 1, under Fisher's metric.

    Its retraction, "sinkhorn", is of second order. It and `project` rescale rows and columns. The
    geometry is that of Douik and Hassibi (2019).

    At a solution with vanishing entries, the multipliers of those entries are not determined. The
    test of λmin takes them as nonnegative.

    >>> DoublyStochastic().project(torch.tensor([[9.0, 1.0], [1.0, 1.0]])).round(decimals=4)
    tensor([[0.7500, 0.2500],
            [0.2500, 0.7500]])
    """

    capabilities = replace(CLOSED_FORM, can_fail=True, has_boundary=True)
    _point_ndim = 2

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return _balanced(_moved_in_roots(x, u))

    def named_retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, name="sinkhorn")]

    def tangent_space_at(self, x: Tensor) -> _DoubleFisher:
        return _DoubleFisher(self, x)

    def _project(self, x: Tensor) -> Tensor:
        return _balanced(made_positive(self, x))

    def _lowest_vertex(self, costs: Tensor) -> Tensor:
        return _best_assignment(costs)

    def tangent_dimension(self, x: Tensor) -> int:
        return math.prod(x.shape[:-2]) * (x.shape[-1] - 1) ** 2

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        self._check_square(x)


def _room(x: Tensor) -> Tensor:
    """A step of this length at most halves any entry."""
    return x.amin(-1).sqrt() / 2


def _moved_in_roots(x: Tensor, u: Tensor) -> Tensor:
    """x (1 + s/2)² for s = u/x. For s < 0, 1 + tanh(s/2) stands in, which stays positive."""
    root = x.clamp_min(torch.finfo(x.dtype).tiny).sqrt()
    change = u / root
    return torch.where(u > 0, root + change / 2, 2 * root * (change / root).sigmoid()).square()


def _normalized(x: Tensor, axis: int = -1) -> Tensor:
    """The floor is as close to zero as √x can be beside entries of order 1."""
    return (x / x.sum(axis, keepdim=True)).clamp_min(epsilon(x) ** 2)


def _inverse_laplacian(x: Tensor) -> Tensor:
    """The pseudo-inverse of Diag(column sums) − XᵀX, for rows that sum to 1."""
    # Built from the off-diagonal part, since near a permutation the difference cancels.
    links = x.mT @ x
    links = links - links.diagonal(dim1=-2, dim2=-1).diag_embed()
    laplacian = links.sum(-1).diag_embed() - links
    # The constant fills the null space, which no right-hand side meets.
    regular = laplacian + 1 / x.shape[-1]
    return torch.linalg.pinv(regular, atol=8 * epsilon(x), hermitian=not is_too_many_for_eigh(x))


def _best_assignment(costs: Tensor) -> Tensor:
    """For each matrix of costs, the permutation matrix with the lowest sum."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    matrices = costs.nan_to_num(0, 0, 0).reshape(-1, *costs.shape[-2:]).numpy(force=True)
    columns = np.stack([linear_sum_assignment(matrix)[1] for matrix in matrices])
    places = torch.as_tensor(columns, device=costs.device).view(*costs.shape[:-1], 1)
    return torch.zeros_like(costs).scatter(-1, places, 1)


def _balanced(x: Tensor) -> Tensor:
    """Scale rows and columns to sum to 1."""
    x = x.clamp_min(torch.finfo(x.dtype).tiny)
    balanced = _sinkhorn(x.detach())
    if not is_tracked(x):
        return balanced
    multipliers = _DoubleFisher(DoublyStochastic(), balanced).multipliers
    logs = with_derivatives(variation(x.log()), lambda logs: -multipliers(balanced * logs.expm1()))
    return balanced * logs.exp()


def _sinkhorn(x: Tensor) -> Tensor:
    """With Newton steps in between, since Sinkhorn's method alone crawls near a permutation."""
    for _ in range(_MAX_BALANCING):
        x = _normalized(_normalized(x, -2))
        shortfall = 1 - x.sum(-2, keepdim=True)
        if not greatest(shortfall.abs()) > (4 + x.shape[-1] ** 0.5) * epsilon(x):
            return x
        newton = shortfall @ _inverse_laplacian(x)
        x = _normalized(x * (newton / newton.abs().amax(-1, keepdim=True).clamp_min(1)).exp())
    # After Altschuler, Weed and Rigollet: trim what is too much, and spread what is missing.
    x = x / x.sum(-2, keepdim=True).clamp_min(1)
    rows, columns = ((1 - x.sum(axis, keepdim=True)).clamp_min(0) for axis in (-1, -2))
    return x + rows * columns / rows.sum(-2, keepdim=True).clamp_min(epsilon(x))
