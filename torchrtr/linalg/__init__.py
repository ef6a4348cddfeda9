"""Linear algebra on flat real vectors: an operator goes in, a vector comes out."""

from collections.abc import Callable

from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class NonFiniteProductError(ValueError):
    """A Hessian product, or that of another operator, holds NaN or inf."""

    def __init__(self, *_: object) -> None:  # Unpickling passes the message back in.
        super().__init__(
            "A Hessian product holds NaN or inf at the current point. Make the cost twice "
            "differentiable there (look for a norm or a root at zero), rescale it, or use a "
            "first-order optimizer."
        )
