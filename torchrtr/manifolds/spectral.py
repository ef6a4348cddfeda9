"""Functions of Hermitian matrices that can be differentiated at repeated eigenvalues.

Autograd through `eigh` divides by eigenvalue gaps, so it gives NaN at the identity, which is
where a distance is evaluated when two points meet. The Daleckii-Krein formula does not.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._precision import epsilon
from .branching import is_tracked, is_under_a_transform

Entrywise = Callable[[Tensor], Tensor]


def matrix_function(matrix: Tensor, function: Entrywise) -> Tensor:
    """f(A). It has a derivative everywhere, and a second one where the eigenvalues differ."""
    return _MatrixFunction.apply(matrix, function, *_eigenpairs(matrix))


def trace_function(matrix: Tensor, function: Entrywise) -> Tensor:
    """tr f(A). It has two derivatives everywhere."""
    if not is_tracked(matrix):
        return function(torch.linalg.eigvalsh(matrix)).sum(-1)
    return _TraceFunction.apply(matrix, function, *_eigenpairs(matrix))


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Outside the graph, and computed once for a value and all its derivatives."""
    return torch.linalg.eigh(matrix.detach())


def _derivative(function: Entrywise) -> Entrywise:
    def slope(values: Tensor) -> Tensor:
        if is_under_a_transform():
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


class _OfEigenpairs(torch.autograd.Function):
    """Its arguments are a matrix, a function, and the matrix's eigenvalues and eigenvectors."""

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        matrix, context.function, values, vectors = inputs
        context.save_for_backward(matrix, values, vectors)
        context.save_for_forward(matrix, values, vectors)
        context.differences = None

    @classmethod
    def jvp(cls, context: Any, change: Tensor, *_: Any) -> Tensor:
        # Torch turns forward mode off here, which would hide this from an outer `jacfwd`.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = (forward_ad.unpack_dual(each).primal for each in context.saved_tensors)
            return cls.derivative(context, change, *saved)

    @staticmethod
    def derivative(context: Any, change: Tensor, matrix: Tensor, *eigenpairs: Tensor) -> Tensor:
        raise NotImplementedError

    @classmethod
    def vmap(cls, _: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        pairs = zip(inputs, in_dims, strict=True)
        return cls.apply(
            *(each if axis is None else each.movedim(axis, 0) for each, axis in pairs)
        ), 0


class _MatrixFunction(_OfEigenpairs):
    @staticmethod
    def forward(matrix: Tensor, function: Entrywise, values: Tensor, vectors: Tensor) -> Tensor:
        return (vectors * function(values)[..., None, :]) @ vectors.mH

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None, None]:
        # The derivative is its own adjoint.
        return _MatrixFunction.derivative(context, outer, *context.saved_tensors), None, None, None

    @staticmethod
    def derivative(context: Any, change: Tensor, matrix: Tensor, *eigenpairs: Tensor) -> Tensor:
        values, vectors = eigenpairs
        if is_tracked(matrix):  # A further derivative needs the eigenpairs in the graph.
            values, vectors = torch.linalg.eigh(matrix)
            differences = _divided_differences(values, context.function)
        elif (differences := context.differences) is None:  # Each Hessian product comes here.
            differences = context.differences = _divided_differences(values, context.function)
        rotated = vectors.mH @ ((change + change.mH) / 2) @ vectors
        return vectors @ (rotated * differences) @ vectors.mH


class _TraceFunction(_OfEigenpairs):
    @staticmethod
    def forward(matrix: Tensor, function: Entrywise, values: Tensor, vectors: Tensor) -> Tensor:
        return function(values).sum(-1)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None, None]:
        matrix, *eigenpairs = context.saved_tensors
        slope = _MatrixFunction.apply(matrix, _derivative(context.function), *eigenpairs)
        return outer[..., None, None] * slope, None, None, None

    @staticmethod
    def derivative(context: Any, change: Tensor, matrix: Tensor, *eigenpairs: Tensor) -> Tensor:
        slope = _MatrixFunction.apply(matrix, _derivative(context.function), *eigenpairs)
        return (slope.conj() * change).real.sum((-2, -1))
