"""Flat space."""

from dataclasses import dataclass

from torch import Tensor

from .base import Manifold, real_entries
from .retraction import Retraction
from .smooth import real_product


@dataclass(frozen=True)
class Euclidean(Manifold):
    """No constraint. The whole tensor is one point; every plain `nn.Parameter` counts as this.

    >>> Euclidean().dist(torch.zeros(2), torch.tensor([3.0, 4.0]))
    tensor(5.)
    """

    _point_ndim = 0

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return real_product(y - x, y - x).sum()

    def _retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, name="exp")]

    def _project(self, x: Tensor) -> Tensor:
        return x

    def _violation(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(())

    def _dimension(self, x: Tensor) -> int:
        return real_entries(x)

    def _curvature(self, x: Tensor, euclidean_gradient: Tensor) -> None:
        return None

    def _point_axes(self, x: Tensor) -> tuple[int, ...]:
        return tuple(range(-x.ndim, 0))

    def _factor_axes(self, x: Tensor) -> tuple[int, ...]:
        return ()
