"""Retractions: maps that take a step along a tangent vector and stay on the manifold."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

from torch import Tensor

from .._options import check_number


@dataclass(frozen=True, eq=False)
class Retraction:
    """A retraction `function(x, u)` and what is known of it (paper, Definitions 1 and 2).

    Args:
        function: takes a point and a tangent vector, and returns a new point.
        order: 2 if its curves have no acceleration at u = 0, otherwise 1.
        radius: ϱ, the length of the longest step that an optimizer may hand to it.
        name: shown when it is printed.

    >>> normalize = Retraction(lambda x, u: (x + u) / (x + u).norm(), order=2, radius=0.5)
    >>> ManifoldParameter(torch.ones(3), Sphere(), normalize).retraction.radius
    0.5
    """

    function: Callable[[Tensor, Tensor], Tensor] = field(repr=False)
    _: KW_ONLY
    order: int = 1
    radius: float = math.inf
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                "A retraction is a name, a function (x, u) -> point or a Retraction, "
                f"not {type(self.function).__name__}."
            )
        if self.order not in (1, 2):
            raise ValueError(f"A retraction's order must be 1 or 2, not {self.order!r}.")
        check_number("A retraction's radius", self.radius, ends="(]")

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return self.function(x, u)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Retraction) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.order, self.radius, self.name))

    def _identity(self) -> tuple[object, ...]:
        # Python tells the methods of two equal manifolds apart; compare their parts instead.
        owner = getattr(self.function, "__self__", None)
        function = getattr(self.function, "__func__", self.function)
        return owner, function, self.order, self.radius, self.name
