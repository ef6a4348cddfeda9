"""tr(XᴴAX), at one matrix product for the value and gradient and one for each Hessian product."""

from typing import Any

import torch
from torch import Tensor

from ..linalg.sparse import csr_tensor, quiet_csr


class QuadraticForm:
    """The function X ↦ Re tr(XᴴAX) of a fixed square matrix A, dense or sparse.

    On a sparse matrix it is several times faster to differentiate than `(x * (A @ x)).sum()`,
    for which autograd transposes A anew in every product. No gradient flows to A.

    >>> form = QuadraticForm(torch.diag(torch.tensor([1.0, 2.0])).to_sparse())
    >>> form(torch.tensor([1.0, 1.0]))
    tensor(3.)
    """

    def __init__(self, matrix: Tensor) -> None:
        if not isinstance(matrix, Tensor):
            raise TypeError(f"QuadraticForm takes a torch tensor, not {type(matrix).__name__}.")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"QuadraticForm takes a square matrix, not shape {tuple(matrix.shape)}."
            )
        if matrix.requires_grad:
            raise ValueError(
                "QuadraticForm passes no gradient to its matrix. Call .detach() on it."
            )
        if matrix.layout == torch.strided:
            self._matrix = (matrix + matrix.mH) / 2
        else:
            entries = matrix.to_sparse_coo().coalesce()
            with quiet_csr():
                csr = ((entries + entries.t().conj_physical()).coalesce() / 2).to_sparse_csr()
            self._matrix = csr_tensor(
                csr.crow_indices(), csr.col_indices(), csr.values(), csr.device
            )

    def __call__(self, x: Tensor) -> Tensor:
        matrix = self._matrix
        if x.ndim not in (1, 2) or len(x) != len(matrix) or x.dtype != matrix.dtype:
            raise ValueError(
                f"This form takes a {matrix.dtype} vector or matrix of {len(matrix)} rows, "
                f"not {x.dtype} of shape {tuple(x.shape)}."
            )
        return _Form.apply(x, matrix)


class _Form(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, matrix: Tensor) -> Tensor:
        context.matrix, context.image = matrix, matrix @ x
        context.save_for_backward(x)
        return torch.vdot(x.reshape(-1), context.image.reshape(-1)).real.clone()

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None]:
        (x,) = context.saved_tensors
        return 2 * outer * _Product.apply(x, context.matrix, context.image), None


class _Product(torch.autograd.Function):
    """A @ x for Hermitian A, so its own adjoint. `known` is the result, if it is at hand."""

    @staticmethod
    def forward(context: Any, x: Tensor, matrix: Tensor, known: Tensor | None) -> Tensor:
        context.matrix = matrix
        return matrix @ x if known is None else known.clone()

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(outer, context.matrix, None), None, None
