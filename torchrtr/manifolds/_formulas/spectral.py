"""Functions of Hermitian matrices that can be differentiated at repeated eigenvalues.

Autograd through `eigh` divides by eigenvalue gaps, so it gives NaN at the identity, which is
where a distance is evaluated when two points meet. The formulas of Daleckii and Krein take divided
differences instead (Bhatia, "Matrix analysis", §V.3).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._support.factorizations import eigh
from ..._support.precision import epsilon
from .branching import anywhere, is_tracked, is_under_a_transform
from .implicit import eigenpairs, eigenvalues, variation

Eigenpairs = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Scalar:
    """A function of eigenvalues.

    Attributes:
        unit: it is smooth over distances of |λ| + unit. That is 0 for a logarithm.
    """

    of: Callable[[Tensor], Tensor]
    unit: float = 0.0

    def derivative(self) -> "Scalar":
        def slope(values: Tensor) -> Tensor:
            if is_under_a_transform():
                return torch.func.grad(lambda entries: self.of(entries).sum())(values)
            tracked = torch.is_grad_enabled() and values.requires_grad
            with torch.enable_grad():
                values = values if tracked else values.detach().requires_grad_()
                if not (total := self.of(values).sum()).requires_grad:
                    return torch.zeros_like(values)
                return torch.autograd.grad(total, values, create_graph=tracked)[0]

        return Scalar(slope, self.unit)

    def gaps(self, values: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """λᵢ − λⱼ, or 1 where they are close; and where that is.

        At this gap the rounding error of a divided difference meets the midpoint rule's own error.
        """
        rows, columns = values[..., :, None], values[..., None, :]
        reach = rows.abs() + columns.abs() + self.unit
        close = (rows - columns).abs() <= epsilon(values) ** (1 / (order + 2)) * reach
        return (rows - columns).masked_fill(close, 1), close

    def divided_differences(self, values: Tensor) -> Tensor:
        (gaps, close), images = self.gaps(values, 1), self.of(values)
        midpoints = (values[..., :, None] + values[..., None, :]) / 2
        quotients = (images[..., :, None] - images[..., None, :]) / gaps
        return torch.where(close, self.derivative().of(midpoints), quotients)


def matrix_function(matrix: Tensor, function: Scalar, known: Eigenpairs | None = None) -> Tensor:
    """f(A). It has two derivatives everywhere, and more where the eigenvalues differ."""
    return _MatrixFunction.apply(matrix, function, *(known or eigenpairs(matrix)))


def trace_function(matrix: Tensor, function: Scalar, known: Eigenpairs | None = None) -> Tensor:
    """tr f(A), with one more derivative than f(A)."""
    if not is_tracked(matrix):
        return function.of(known[0] if known else eigenvalues(matrix)).sum(-1)
    return _TraceFunction.apply(matrix, function, *(known or eigenpairs(matrix)))


def _second_derivative(
    function: Scalar, values: Tensor, first: Tensor, a: Tensor, b: Tensor
) -> Tensor:
    """Σₖ f[λᵢ, λₖ, λⱼ] (aᵢₖbₖⱼ + bᵢₖaₖⱼ) in the eigenbasis, from the first divided differences."""
    (gaps, close), slope = function.gaps(values, 2), function.derivative()
    centres = (2 * values[..., :, None] + values[..., None, :]) / 3
    confluent = (slope.of(values)[..., :, None] - first) / gaps  # f[λᵢ, λᵢ, λₖ]
    confluent = torch.where(close, slope.derivative().of(centres) / 2, confluent)
    apart = (first * a) @ b + (first * b) @ a
    together = (confluent * a) @ b + (confluent * b) @ a
    return torch.where(close, (together + together.mH) / 2, (apart - apart.mH) / gaps)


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
    def derivative(context: Any, change: Tensor, matrix: Tensor, *pairs: Tensor) -> Tensor:
        raise NotImplementedError

    @classmethod
    def vmap(cls, _: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        pairs = zip(inputs, in_dims, strict=True)
        return cls.apply(
            *(each if axis is None else each.movedim(axis, 0) for each, axis in pairs)
        ), 0


class _MatrixFunction(_OfEigenpairs):
    @staticmethod
    def forward(matrix: Tensor, function: Scalar, values: Tensor, vectors: Tensor) -> Tensor:
        return (vectors * function.of(values)[..., None, :]) @ vectors.mH

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None, None]:
        # The derivative is its own adjoint.
        return _MatrixFunction.derivative(context, outer, *context.saved_tensors), None, None, None

    @staticmethod
    def derivative(context: Any, change: Tensor, matrix: Tensor, *pairs: Tensor) -> Tensor:
        values, vectors = pairs
        function, tracked = context.function, is_tracked(matrix)
        diagonal = torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)
        repeats = tracked and anywhere(
            (function.gaps(values, 2)[1] | values.isnan()[..., None]) & ~diagonal
        )
        if tracked and not repeats:  # Further derivatives can go through the eigenpairs.
            values, vectors = eigh(matrix)
            differences = function.divided_differences(values)
        elif (differences := context.differences) is None:  # Each Hessian product comes here.
            differences = function.divided_differences(values)
            context.differences = None if is_under_a_transform() else differences
        rotated = vectors.mH @ ((change + change.mH) / 2) @ vectors
        image = rotated * differences
        if repeats:
            moved = vectors.mH @ variation((matrix + matrix.mH) / 2) @ vectors
            image = image + _second_derivative(function, values, differences, moved, rotated)
        return vectors @ image @ vectors.mH


class _TraceFunction(_OfEigenpairs):
    @staticmethod
    def forward(matrix: Tensor, function: Scalar, values: Tensor, vectors: Tensor) -> Tensor:
        return function.of(values).sum(-1)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None, None]:
        matrix, *pairs = context.saved_tensors
        slope = _MatrixFunction.apply(matrix, context.function.derivative(), *pairs)
        return outer[..., None, None] * slope, None, None, None

    @staticmethod
    def derivative(context: Any, change: Tensor, matrix: Tensor, *pairs: Tensor) -> Tensor:
        slope = _MatrixFunction.apply(matrix, context.function.derivative(), *pairs)
        return (slope.conj() * change).real.sum((-2, -1))
