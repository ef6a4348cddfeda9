"""Linear algebra on flat real vectors: an operator goes in, a vector comes out.

Truncated CG reads its scalars from the device once for each product; with a preconditioner, twice
more at its start. It returns its whole path, cut down to where that crosses Δ, Δ/4, Δ/16 and so on,
so a rejected step needs no new products. Lanczos reads once for each block of steps. It keeps at
most 64 MB of vectors, and computes the others again for an eigenvector.
"""

from collections.abc import Callable

from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class NonFiniteProductError(ValueError):
    """A Hessian product, or that of another operator, holds NaN or inf."""

    def __init__(self, *_: object) -> None:  # Unpickling passes the message back in.
        super().__init__(
            "A Hessian product holds NaN or inf at the current point. Make the cost twice "
            "differentiable there (look for a norm or a root at zero), or use a first-order "
            "optimizer. If the cost is huge there, rescale it, or check that it is bounded below."
        )
