"""Positive definite matrices."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._precision import epsilon
from .base import Manifold
from .branching import anywhere
from .capabilities import CLOSED_FORM
from .matrices import add_product, hermitian_part, identity_like
from .retraction import Retraction
from .spectral import matrix_function, trace_function
from .tangent_space import Curvature, TangentSpace


class _Whitened(TangentSpace):
    """With X = LLᴴ, the tangent vector LCLᴴ has the coordinates C."""

    def __init__(self, manifold: Manifold, x: Tensor) -> None:
        super().__init__(manifold, x)
        root, failures = torch.linalg.cholesky_ex(hermitian_part(x))
        # NaN, unlike an exception, lets a solver reject the step that led here.
        self.root = root.masked_fill(failures[..., None, None] != 0, math.nan)

    def vector(self, coordinates: Tensor) -> Tensor:
        return hermitian_part(self.root @ coordinates @ self.root.mH)

    def coordinates(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.root, vector, upper=False)
        return torch.linalg.solve_triangular(self.root.mH, half, upper=True, left=False)

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self.root.mH @ derivative @ self.root

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        gradient = hermitian_part(self.pull_back(euclidean_gradient))
        return lambda coordinates, base: add_product(base, coordinates, gradient)


@dataclass(frozen=True)
class SymmetricPositiveDefinite(Manifold):
    """Positive definite matrices under the affine-invariant metric tr(X⁻¹U X⁻¹V).

    Retractions: "quadratic" (default), X + U + UX⁻¹U/2, and "exp" of second order; "linear",
    X + U, of first order. SGD and Adam cut a step to length 1.

    The set is open, so an indefinite matrix has no nearest point in it. `project` raises its
    eigenvalues to a small fraction of the largest.

    >>> SymmetricPositiveDefinite().dist(torch.eye(1), 2 * torch.eye(1))  # log 2
    tensor(0.6931)
    """

    _point_ndim = 2
    # Beyond this, the quadratic curve turns round, and a step that should shrink X grows it.
    capabilities = replace(CLOSED_FORM, can_fail=True, longest_fixed_step=1.0)

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return hermitian_part(u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        # As X/2 + (X + U)X⁻¹(X + U)/2, which is visibly positive definite.
        half = torch.linalg.solve_triangular(self.tangent_space_at(x).root, x + u, upper=False)
        return _kept_definite(hermitian_part(x + half.mH @ half) / 2)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(torch.matrix_exp(space.coordinates(u)))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(matrix_function(hermitian_part(space.coordinates(y)), torch.log))

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        # One inverse serves every y that meets an x; products differentiate faster than solves.
        root = self.tangent_space_at(x).root
        inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        relative = hermitian_part(inverse @ y @ inverse.mH)
        return trace_function(relative, lambda values: values.log().square())

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="quadratic"),
            # A step of length r multiplies the condition number by up to exp(√2 r).
            Retraction(self.exp, order=2, radius=8.0, name="exp"),
            # At length 1 the sum can be singular.
            Retraction(self._add, order=1, radius=0.5, name="linear"),
        ]

    def _add(self, x: Tensor, u: Tensor) -> Tensor:
        return hermitian_part(x + u)

    def tangent_space_at(self, x: Tensor) -> _Whitened:
        return _Whitened(self, x)

    def _project(self, x: Tensor) -> Tensor:
        x = hermitian_part(x)
        indefinite = torch.linalg.cholesky_ex(x).info != 0
        if not anywhere(indefinite):
            return x
        values, vectors = torch.linalg.eigh(x)
        largest = values.abs().amax(-1, keepdim=True)
        if anywhere(largest == 0):
            raise ValueError(
                f"Cannot project onto {self}: the matrix's symmetric part is zero. "
                "Start from another matrix, such as torch.eye."
            )
        raised = values.maximum(epsilon(x) ** 0.25 * largest)
        mended = hermitian_part((vectors * raised[..., None, :]) @ vectors.mH)
        return torch.where(indefinite[..., None, None], mended, x)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return hermitian_part(
            torch.matrix_exp(hermitian_part(noise) / (2 * noise.shape[-1]) ** 0.5)
        )

    def _violation(self, x: Tensor) -> Tensor:
        asymmetry = self._sum((x - x.mH).abs()) / self._sum(x.abs())
        return asymmetry.masked_fill(torch.linalg.cholesky_ex(x).info != 0, math.inf).max()

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() if x.is_complex() else math.prod(x.shape[:-1]) * (x.shape[-1] + 1) // 2

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        self._check_square(x)


def _kept_definite(x: Tensor) -> Tensor:
    """Raise the diagonal by its own rounding error where rounding has cost definiteness."""
    lost = torch.linalg.cholesky_ex(x.detach()).info != 0
    lifted = x + 4 * x.shape[-1] * epsilon(x) * identity_like(x) * x
    return torch.where(lost[..., None, None], lifted, x)
