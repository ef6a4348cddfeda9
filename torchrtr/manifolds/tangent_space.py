"""A tangent space in coordinates where the metric is the plain dot product."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from ._formulas.smooth import squared_norms

Curvature = Callable[[Tensor, Tensor], Tensor]
"""(u, base) ↦ base + W(u), for the Hessian's curvature term W. The sum is often one kernel."""


class Formulas(Protocol):
    """The part of a `Manifold` from which its tangent spaces are built."""

    def project(self, x: Tensor) -> Tensor: ...

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor: ...

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor: ...

    def curvature_term(self, x: Tensor, euclidean_gradient: Tensor) -> Curvature | None: ...

    def factor_axes(self, x: Tensor) -> tuple[int, ...]: ...


class TangentSpace:
    """The tangent space at `x` (on a quotient, the horizontal space), as the solvers see it.

    Coordinates have the shape of `x`, and the metric is the real part of their dot product, so
    no solver handles a metric. Under the Euclidean metric a vector is its own coordinates, which
    is this class. A manifold with another metric subclasses it and factorizes the metric once,
    in `__init__`.
    """

    def __init__(self, manifold: Formulas, x: Tensor) -> None:
        self.manifold = manifold
        self.x = x

    def vector(self, coordinates: Tensor) -> Tensor:
        """The tangent vector with these coordinates."""
        return coordinates

    def coordinates(self, vector: Tensor) -> Tensor:
        """The inverse of `vector`."""
        return vector

    def position(self) -> Tensor:
        """The point as a vector in these coordinates. Subtracting a share of it shrinks it so."""
        return self.coordinates(self.x)

    def pull_back(self, derivative: Tensor) -> Tensor:
        """The adjoint of `vector`: a Euclidean derivative, in coordinates."""
        return derivative

    def project(self, coordinates: Tensor) -> Tensor:
        """The nearest coordinates that belong to a tangent vector."""
        return self.manifold.project_tangent(self.x, coordinates)

    def gradient(self, euclidean_gradient: Tensor) -> Tensor:
        """The Riemannian gradient, as a tangent vector."""
        return self.vector(self.project(self.pull_back(euclidean_gradient)))

    def reduced_costs(self, gradient: Tensor) -> Tensor:
        """For a metric that weighs entries: the gradient less the equations' multipliers."""
        return self.coordinates(self.project(self.pull_back(gradient)))

    def squared_lengths(self, vector: Tensor) -> Tensor:
        """‖vector‖² for each part that can move alone, in a shape that broadcasts against it."""
        return squared_norms(self.coordinates(vector), self.manifold.factor_axes(self.x))

    def transport(self, y: Tensor, vector: Tensor) -> Tensor:
        """Carry a vector to the point y."""
        return self.manifold.transport(self.x, y, vector)

    def curvature(self, euclidean_gradient: Tensor) -> Curvature | None:
        """The Riemannian Hessian's curvature term in coordinates, before projection."""
        return self.manifold.curvature_term(self.x, euclidean_gradient)


class Scaled(TangentSpace):
    """For a metric that weighs entries: the tangent vector scale · c has the coordinates c."""

    def __init__(self, manifold: Formulas, x: Tensor, scale: Tensor) -> None:
        super().__init__(manifold, x)
        self.scale = scale

    def vector(self, coordinates: Tensor) -> Tensor:
        return self.scale * coordinates

    def coordinates(self, vector: Tensor) -> Tensor:
        return vector / self.scale

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self.scale * derivative


class Face(TangentSpace):
    """The part of a tangent space that leaves the `held` entries on their walls.

    The walls are flat, so the Hessian along them has no curvature term, whatever the metric.
    """

    def __init__(self, space: TangentSpace, held: Tensor) -> None:
        super().__init__(space.manifold, space.x)
        self._space, self._free = space, ~held

    def vector(self, coordinates: Tensor) -> Tensor:
        return self._space.vector(coordinates * self._free)

    def coordinates(self, vector: Tensor) -> Tensor:
        return self._space.coordinates(vector)

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self._space.pull_back(derivative) * self._free

    def project(self, coordinates: Tensor) -> Tensor:
        return self._space.project(coordinates * self._free) * self._free

    def curvature(self, euclidean_gradient: Tensor) -> Curvature | None:
        return None
