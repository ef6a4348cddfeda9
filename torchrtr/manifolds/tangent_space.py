"""A tangent space in coordinates where the metric is the plain dot product."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from .base import Manifold

LinearMap = Callable[[Tensor], Tensor]


class TangentSpace:
    """The tangent space at `x` (on a quotient, the horizontal space), as the solvers see it.

    Coordinates have the shape of `x`, and the metric is the real part of their dot product, so
    no solver handles a metric. Under the Euclidean metric a vector is its own coordinates, which
    is this class. A manifold with another metric subclasses it and factorizes the metric once,
    in `__init__`.
    """

    def __init__(self, manifold: "Manifold", x: Tensor) -> None:
        self.manifold = manifold
        self.x = x

    def vector(self, coordinates: Tensor) -> Tensor:
        """The tangent vector with these coordinates."""
        return coordinates

    def coordinates(self, vector: Tensor) -> Tensor:
        """The inverse of `vector`."""
        return vector

    def pull_back(self, derivative: Tensor) -> Tensor:
        """The adjoint of `vector`: a Euclidean derivative, in coordinates."""
        return derivative

    def project(self, coordinates: Tensor) -> Tensor:
        """The nearest coordinates that belong to a tangent vector."""
        return self.manifold.project_tangent(self.x, coordinates)

    def curvature(self, euclidean_gradient: Tensor) -> LinearMap | None:
        """The Riemannian Hessian's curvature term in coordinates, before projection."""
        return self.manifold._curvature(self.x, euclidean_gradient)


class Scaled(TangentSpace):
    """For a metric that weighs entries: the tangent vector scale · c has the coordinates c."""

    def __init__(self, manifold: "Manifold", x: Tensor, scale: Tensor) -> None:
        super().__init__(manifold, x)
        self.scale = scale

    def vector(self, coordinates: Tensor) -> Tensor:
        return self.scale * coordinates

    def coordinates(self, vector: Tensor) -> Tensor:
        return vector / self.scale

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self.scale * derivative
