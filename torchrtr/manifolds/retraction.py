"""Retractions: maps that take a step along a tangent vector and stay on the manifold."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

from torch import Tensor

from .._support.options import check_callable, check_number
from .precision_rule import Rounding, in_working_precision, to_nearest

PolarForm = tuple[Tensor, Callable[[Tensor], Tensor]]
"""A tall matrix, and the function that makes a point of its polar factor."""


class OffManifoldError(ValueError):
    """A formula was given a point that is not on its manifold. Solvers reject a step to there."""


class RetractionError(ValueError):
    """A retraction could not find its point. Solvers reject the step that asked for it."""


@dataclass(frozen=True, eq=False)
class Retraction:
    """A retraction `function(x, u)` and what is known of it (paper, Definitions 1 and 2).

    A bare function counts as a retraction of first order without a radius. Closure optimizers keep
    each parameter's step within the radius. SGD and Adam keep the step of each copy within it, or
    that of each parameter if the retraction is your own.

    Args:
        function: takes a point and a tangent vector, and returns a new point.
        order: 2 if its curves have no acceleration at u = 0, otherwise 1.
        radius: ϱ, the length of the longest step that an optimizer may hand to it.
        local_radius: `local_radius(x)` gives a further limit at the point x, for each copy.
        name: shown when it is printed.

    >>> normalize = Retraction(lambda x, u: (x + u) / (x + u).norm(), order=2, radius=0.5)
    >>> ManifoldParameter(torch.ones(3), Sphere(), normalize).retraction.radius
    0.5
    """

    function: Callable[[Tensor, Tensor], Tensor] = field(repr=False)
    _: KW_ONLY
    order: int = 1
    radius: float = math.inf
    local_radius: Callable[[Tensor], Tensor] | None = field(default=None, repr=False)
    name: str = "custom"
    # Private: the same map, split so that many parameters can share one `polar_factors`.
    polar_form: Callable[[Tensor, Tensor], PolarForm] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                "A retraction is a name, a function (x, u) -> point or a Retraction, "
                f"not {type(self.function).__name__}."
            )
        if self.order not in (1, 2):
            raise ValueError(f"A retraction's order must be 1 or 2, not {self.order!r}.")
        check_number("A retraction's radius", self.radius, ends="(]")
        check_callable("local_radius", self.local_radius)

    @in_working_precision
    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return self.function(x, u)

    @in_working_precision
    def radius_at(self, x: Tensor) -> float:
        """ϱ(x), the longest step from `x`."""
        if self.local_radius is None:
            return self.radius
        return min(self.radius, self.local_radius(x).min().item())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Retraction) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.order, self.radius, self.name))

    def _rounding(self, _: str) -> Rounding:
        manifold = getattr(self.function, "__self__", None)
        return getattr(manifold, "_rounded_point", to_nearest)

    def _identity(self) -> tuple[object, ...]:
        # Python tells the methods of two equal manifolds apart; compare their parts instead.
        owner = getattr(self.function, "__self__", None)
        function = getattr(self.function, "__func__", self.function)
        return owner, function, self.order, self.radius, self.name
