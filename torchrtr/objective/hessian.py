"""The Riemannian Hessian at a point: from autograd, finite differences or the user."""

import math
import re
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._random import private_generator
from ..linalg import NonFiniteProductError
from ..linalg.smallest_eigenvalue import SmallestEigenvalue, SymmetricOperator
from .objective import FINITE_DIFFERENCE, USER, OutOfTimeError
from .point import Point
from .space import Values

_NO_SECOND_DERIVATIVE = re.compile(
    "not implemented|differentiate twice|double backward|Could not run|not supported", re.IGNORECASE
)


class Hessian:
    """Products with Hess f at one point.

    Every source gives the Euclidean product; the manifold's curvature term is always exact.
    """

    def __init__(self, point: Point) -> None:
        self._point, self._objective = point, point.objective
        self._first_product = True

    def unprojected(self, u: Tensor) -> Tensor:
        """Hess f[u] plus a normal part, for truncated CG. Finite differences are one-sided."""
        return self._convert(u, self._euclidean_product(u, central=False))

    def __call__(self, u: Tensor) -> Tensor:
        """Hess f[u]. Finite differences are central, so nearly linear and symmetric."""
        return self._point.tangent.project(
            self._convert(u, self._euclidean_product(u, central=True))
        )

    def operator(self, *seeds: int) -> SymmetricOperator:
        """The Hessian, with a generator of its own for random tangent vectors."""
        space, tangent = self._point.space, self._point.tangent
        generator = private_generator(space.device, *seeds)

        def sample() -> Tensor:
            return tangent.project(tangent.project(space.noise(generator)))

        return SymmetricOperator(self, tangent.project, sample, tangent.dimension)

    @cached_property
    def stiffness(self) -> float:
        """‖Hess f[u]‖ for the unit vector u along the gradient."""
        point = self._point
        if point.grad_norm == 0:
            return 0.0
        image = point.tangent.project(self.unprojected(point.gradient / point.grad_norm))
        if not math.isfinite(norm := image.norm().item()):
            raise NonFiniteProductError
        return norm

    def confirmed(
        self, solve: Callable[[SymmetricOperator], SmallestEigenvalue], *seeds: int
    ) -> SmallestEigenvalue:
        """λmin from `solve`, with products that have passed `confirm`."""
        operator = self.operator(*seeds)
        if not operator.dimension:
            return solve(operator)
        self.confirm(operator.sample())
        lowest = solve(operator)
        # Below double precision, a random direction dilutes an error too much to show it.
        if self._point.epsilon > 1e-10 and not self.confirm(lowest.vector):
            return solve(operator)
        return lowest

    def confirm(self, direction: Tensor) -> bool:
        """Test the products against finite differences, and fall back to those if they fail.

        A backward pass that is not differentiable itself drops curvature without any error.
        """
        direction = direction / direction.norm()
        image = self(direction)  # This can fall back by itself.
        if self._objective.hessian_source == FINITE_DIFFERENCE or self._agrees(direction, image):
            return True
        self._objective.fall_back(
            "The supplied Hessian disagrees with finite differences of the gradient."
            if self._objective.hessian_source == USER
            else "Autograd's Hessian disagrees with finite differences of the gradient: the cost "
            "may use a once_differentiable function, or a custom backward that drops curvature."
        )
        return False

    def _agrees(self, direction: Tensor, image: Tensor) -> bool:
        """Compares along a chord, so that the retraction's own bend plays no part."""
        point, tangent = self._point, self._point.tangent
        curvature_part = self._convert(direction, [torch.zeros_like(x) for x in point.values])
        euclidean_part = image - tangent.project(curvature_part)
        scale = euclidean_part.norm().item() + point.euclidean_grad_norm / point.size
        gaps = []
        for stretch in (1.0, 0.3, 0.07):
            change, chord = self._secant(direction, central=True, stretch=stretch)
            claimed = self._exact_product(chord) or change
            differences = [a - b for a, b in zip(claimed, change, strict=True)]
            gaps.append(tangent.project(tangent.pull_back(differences)))
            if not gaps[-1].norm() > 50 * point.epsilon ** (2 / 3) * scale:
                return True
        # Kinks and noise make the gaps differ among themselves; dropped curvature does not.
        stacked = torch.stack(gaps)
        return not stacked.norm(dim=1).min() > 5 * stacked.diff(dim=0).norm(dim=1).max()

    @cached_property
    def _convert(self) -> Callable[[Tensor, Values], Tensor]:
        return self._point.tangent.hessian(self._point.euclidean_gradient)

    def _euclidean_product(self, u: Tensor, *, central: bool) -> Values:
        point, objective = self._point, self._objective
        if objective.out_of_time():
            raise OutOfTimeError
        if objective.hessian_source != FINITE_DIFFERENCE and point.second_order:
            product = self._exact_product(point.tangent.vectors(u))
            if product is not None:
                return product
        objective.counts.hessian += 1
        return self._secant(u, central=central)[0]

    def _exact_product(self, vectors: Values) -> Values | None:
        """The user's or autograd's product; None if autograd has none."""
        point, objective = self._point, self._objective
        objective.counts.hessian += 1
        point.space.load(point.values)
        if callable(user := objective.derivatives.hessian):
            product = objective.call_user("hessian", user, point.values, vectors)
            return objective.ranks.mean(point.space, product, [])[0]

        failure = "Autograd's Hessian product is not finite at the current point."
        try:
            product = self._autograd(vectors)
        except RuntimeError as error:
            if not (self._first_product and _NO_SECOND_DERIVATIVE.search(str(error))):
                raise
            failure = f"Autograd has no second derivative for this cost ({_first_line(error)})."
            product = [torch.full_like(x, math.nan) for x in vectors]  # Tells the other ranks.
        product, _ = objective.ranks.mean(point.space, product, [])
        # What spoils one product spoils them all, so only the first is looked at.
        if self._first_product and not math.isfinite(point.space.flatten(product).sum().item()):
            objective.fall_back(failure)
            return None
        self._first_product = False
        return product

    @cached_property
    def _curved(self) -> tuple[list[int], list[Tensor]]:
        """The gradients that have a graph, and their places. That of a linear cost has none."""
        numbered = enumerate(self._point.own_gradients)
        curved = {place: g for place, g in numbered if g is not None and g.requires_grad}
        return list(curved), list(curved.values())

    def _autograd(self, vectors: Values) -> Values:
        point = self._point
        places, gradients = self._curved
        if not places:
            return [torch.zeros_like(vector) for vector in vectors]
        stored = point.space.as_stored(vectors)
        directions = [stored[place] for place in places]
        return point.densify(
            torch.autograd.grad(
                gradients, point.space.parameters, directions, retain_graph=True, allow_unused=True
            )
        )

    def _secant(self, u: Tensor, *, central: bool, stretch: float = 1.0) -> tuple[Values, Values]:
        """The rates of change of the Euclidean gradient and of the point, along the retraction."""
        point = self._point
        length = u.norm().item()
        if length == 0:
            zeros = [torch.zeros_like(x) for x in point.values]
            return zeros, zeros
        distance = point.epsilon ** (1 / 3 if central else 1 / 2) * max(1.0, point.extent(u))
        t = stretch * min(distance, point.step_limit) / length
        for _ in range(4):
            ahead = self._neighbour(t * u)
            behind = self._neighbour(-t * u) if central else point
            if ahead and behind:
                span = 2 * t if central else t
                gradients = zip(ahead.euclidean_gradient, behind.euclidean_gradient, strict=True)
                values = zip(ahead.values, behind.values, strict=True)
                return [(a - b) / span for a, b in gradients], [(a - b) / span for a, b in values]
            t /= 16  # The cost's domain ends nearby.
        failed = [torch.full_like(x, math.nan) for x in point.values]
        return failed, failed

    def _neighbour(self, step: Tensor) -> Point | None:
        neighbour = self._point.retract(step, second_order=False)
        # Asked for now, while the parameters still hold that point.
        return neighbour if neighbour and neighbour.euclidean_gradient else None


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".")[:160]
