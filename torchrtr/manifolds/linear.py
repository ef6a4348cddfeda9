"""Flat space, and its subspaces of symmetric and skew-symmetric matrices."""

import math
from dataclasses import dataclass

from torch import Tensor

from ._formulas.implicit import variation
from ._formulas.matrices import hermitian_part, skew_part
from ._formulas.smooth import real_product
from .base import Manifold, real_entries
from .capabilities import CLOSED_FORM
from .precision_rule import computes_nothing
from .retraction import Retraction


class Flat(Manifold):
    """A flat space. Unless a subclass says otherwise, it is its own tangent space."""

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._project(x + u)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return self._sum(real_product(y - x, y - x))

    def _mean(self, points: Tensor, weights: Tensor) -> Tensor:
        # The second pass removes the first one's rounding, which is that of the largest entries.
        rough = (weights * points).sum(0).detach()
        average = rough + (weights * (points - rough)).sum(0)
        return self._project(average.detach()) + variation(average)

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return u

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self._project(u)

    def named_retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, name="exp")]

    def curvature_term(self, x: Tensor, euclidean_gradient: Tensor) -> None:
        return None


@dataclass(frozen=True)
class Euclidean(Flat):
    """No constraint. The whole tensor is one point; every plain `nn.Parameter` counts as this.

    >>> Euclidean().dist(torch.zeros(2), torch.tensor([3.0, 4.0]))
    tensor(5.)
    """

    capabilities = CLOSED_FORM

    def _project(self, x: Tensor) -> Tensor:
        return x

    def tangent_dimension(self, x: Tensor) -> int:
        return real_entries(x)

    @computes_nothing
    def factor_axes(self, x: Tensor) -> tuple[int, ...]:
        return ()


class _SquareMatrices(Flat):
    _point_ndim = 2

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        self._check_square(x)


@dataclass(frozen=True)
class Symmetric(_SquareMatrices):
    """Symmetric matrices; Hermitian ones, if complex.

    >>> Symmetric().project(torch.tensor([[1.0, 2.0], [0.0, 3.0]])).tolist()
    [[1.0, 1.0], [1.0, 3.0]]
    """

    capabilities = CLOSED_FORM

    def _project(self, x: Tensor) -> Tensor:
        return hermitian_part(x)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() if x.is_complex() else math.prod(x.shape[:-1]) * (x.shape[-1] + 1) // 2


@dataclass(frozen=True)
class SkewSymmetric(_SquareMatrices):
    """Skew-symmetric matrices; skew-Hermitian ones, if complex.

    >>> SkewSymmetric().project(torch.tensor([[1.0, 2.0], [0.0, 3.0]])).tolist()
    [[0.0, 1.0], [-1.0, 0.0]]
    """

    capabilities = CLOSED_FORM

    def _project(self, x: Tensor) -> Tensor:
        return skew_part(x)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() if x.is_complex() else math.prod(x.shape[:-1]) * (x.shape[-1] - 1) // 2
