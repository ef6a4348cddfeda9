"""Functions of Hermitian matrices that can be differentiated at repeated eigenvalues.

Autograd through `eigh` divides by eigenvalue gaps, so it gives NaN at the identity, which is
where a distance is evaluated when two points meet. The Daleckii-Krein formula does not.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._precision import epsilon
from .branching import is_transformed

Entrywise = Callable[[Tensor], Tensor]


def matrix_function(matrix: Tensor, function: Entrywise) -> Tensor:
    """f(A). It has a derivative everywhere, and a second one where the eigenvalues differ."""
    return _MatrixFunction.apply(matrix, function)[0]


def trace_function(matrix: Tensor, function: Entrywise) -> Tensor:
    """tr f(A). It has two derivatives everywhere."""
    return _TraceFunction.apply(matrix, function)


def _derivative(function: Entrywise) -> Entrywise:
    def slope(values: Tensor) -> Tensor:
        if is_transformed(values):
            return torch.func.grad(lambda entries: function(entries).sum())(values)
        tracked = torch.is_grad_enabled() and values.requires_grad
        with torch.enable_grad():
            values = values if tracked else values.detach().requires_grad_()
            return torch.autograd.grad(function(values).sum(), values, create_graph=tracked)[0]

    return slope


def _divided_differences(values: Tensor, function: Entrywise) -> Tensor:
    rows, columns = values[..., :, None], values[..., None, :]
    # At this relative gap the quotient's rounding error meets the midpoint rule's own error.
    close = (rows - columns).abs() <= epsilon(values) ** (1 / 3) * (rows.abs() + columns.abs())
    images = function(values)
    rises = images[..., :, None] - images[..., None, :]
    quotients = rises / (rows - columns).masked_fill(close, 1)
    # A function that is not zero at zero loses its rise to rounding there, whatever the gap.
    close = close | (rises.abs() <= epsilon(values) ** (2 / 3) * images.abs()[..., None])
    return torch.where(close, _derivative(function)((rows + columns) / 2), quotients)


class _MatrixFunction(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor, function: Entrywise) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        return (vectors * function(values)[..., None, :]) @ vectors.mH, values, vectors

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        (matrix, context.function), (_, *eigenpairs) = inputs, output
        context.mark_non_differentiable(*eigenpairs)
        context.save_for_backward(matrix, *eigenpairs)
        context.differences = None

    @staticmethod
    def backward(context: Any, outer: Tensor, *_: Tensor) -> tuple[Tensor, None]:
        matrix, values, vectors = context.saved_tensors
        if torch.is_grad_enabled():  # A further derivative needs the eigenpairs in the graph.
            values, vectors = torch.linalg.eigh(matrix)
            differences = _divided_differences(values, context.function)
        elif (differences := context.differences) is None:  # Each Hessian product comes here.
            differences = context.differences = _divided_differences(values, context.function)
        rotated = vectors.mH @ ((outer + outer.mH) / 2) @ vectors
        return vectors @ (rotated * differences) @ vectors.mH, None

    @staticmethod
    def vmap(_: Any, in_dims: Any, matrix: Tensor, function: Entrywise) -> tuple[Any, Any]:
        return _MatrixFunction.apply(matrix.movedim(in_dims[0], 0), function), (0, 0, 0)


class _TraceFunction(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor, function: Entrywise) -> Tensor:
        return function(torch.linalg.eigvalsh(matrix)).sum(-1)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        matrix, context.function = inputs
        context.save_for_backward(matrix)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None]:
        (matrix,) = context.saved_tensors
        return outer[..., None, None] * matrix_function(matrix, _derivative(context.function)), None

    @staticmethod
    def vmap(_: Any, in_dims: Any, matrix: Tensor, function: Entrywise) -> tuple[Tensor, int]:
        return _TraceFunction.apply(matrix.movedim(in_dims[0], 0), function), 0
