"""tr(XᴴAX), at one matrix product for the value and gradient and one for each Hessian product."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..linalg.sparse import csr_tensor, quiet_csr
from ..manifolds._formulas.branching import is_transformed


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
        image = _Product.apply(x, matrix.matmul)
        if is_transformed(x):
            return (x.conj() * image).real.sum()
        return _Form.apply(x, image)


class _Form(torch.autograd.Function):
    """⟨x, Ax⟩, whose gradient 2Ax is at hand. Plain autograd would spend another product on it."""

    generate_vmap_rule = True  # For a cost that is mapped over something other than x.

    @staticmethod
    def forward(x: Tensor, image: Tensor) -> Tensor:
        return torch.vdot(x.reshape(-1), image.reshape(-1)).real.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.save_for_backward(inputs[1])
        context.save_for_forward(inputs[1])

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None]:
        return 2 * outer * context.saved_tensors[0], None

    @staticmethod
    def jvp(context: Any, change: Tensor, _: Tensor) -> Tensor:
        return 2 * (change.conj() * context.saved_tensors[0]).real.sum()


class _Product(torch.autograd.Function):
    """x ↦ A @ x for Hermitian A, so its own derivative and adjoint.

    A is hidden in a function, since `torch.func` cannot wrap a sparse tensor.
    """

    @staticmethod
    def forward(x: Tensor, multiply: Callable[[Tensor], Tensor]) -> Tensor:
        return multiply(x)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.multiply = inputs[1]
        context.set_materialize_grads(False)

    @staticmethod
    def backward(context: Any, outer: Tensor | None) -> tuple[Tensor | None, None]:
        return None if outer is None else _Product.apply(outer, context.multiply), None

    @staticmethod
    def jvp(context: Any, change: Tensor, _: None) -> Tensor:
        return _Product.apply(change, context.multiply)

    @staticmethod
    def vmap(_: Any, in_dims: Any, x: Tensor, multiply: Any) -> tuple[Tensor, int]:
        side_by_side = x.movedim(in_dims[0], -1)
        images = _Product.apply(side_by_side.flatten(1), multiply)
        return images.reshape(side_by_side.shape), x.ndim - 1
