"""Derivatives of a quantity that solves an equation, however it was computed.

Autograd through an SVD divides by gaps between singular values, and autograd through an iteration
stops when the value has converged, which the derivative has not. So the value is computed without
a graph, and gets its derivatives from Newton steps that leave it where it is. With the Jacobian
held fixed, k steps make k derivatives right (Griewank and Walther, "Evaluating derivatives", §15).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.factorizations import eigh, eigvalsh
from ..._support.precision import epsilon

# A Hessian takes two, and a penalty on a gradient one more.
_DERIVATIVES = 3


def variation(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of `tensor`."""
    return tensor - tensor.detach()


def with_derivatives(
    solution: Tensor, newton_step: Callable[[Tensor], Tensor], steps: int = _DERIVATIVES
) -> Tensor:
    for _ in range(steps):
        solution = solution + variation(newton_step(solution))
    return solution


def eigenpairs(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """Without a graph. A matrix that is not finite gets NaN, where torch would raise for all."""
    matrix, spoiled = finite_part(hermitian)
    values, vectors = eigh(matrix)
    return values + spoiled, vectors


def eigenvalues(hermitian: Tensor) -> Tensor:
    matrix, spoiled = finite_part(hermitian)
    return eigvalsh(matrix) + spoiled


def finite_part(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices with 0 for NaN and inf; and a summand for their spectra, NaN where it was."""
    matrix = matrix.detach()
    return matrix.where(matrix.isfinite(), 0), (0 * matrix).real.sum((-2, -1))[..., None]


def sylvester_solver(values: Tensor, vectors: Tensor) -> Callable[[Tensor], Tensor]:
    """C ↦ Ω with PΩ + ΩP = C, for P with these eigenpairs. Ω is 0 where it is not determined."""
    sums = values[..., :, None] + values[..., None, :]
    weights = reciprocal_above(sums, epsilon(values) * values.abs().amax(-1)[..., None, None])
    return lambda right: vectors @ (weights * (vectors.mH @ right @ vectors)) @ vectors.mH


def reciprocal_above(values: Tensor, noise: Tensor) -> Tensor:
    return values.masked_fill(values.abs() <= noise, torch.inf).reciprocal()
