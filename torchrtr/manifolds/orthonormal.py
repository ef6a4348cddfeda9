"""What the Stiefel manifold, the Grassmannian and the rotations share: orthonormal columns."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor

from .._support.factorizations import q_factor
from .._support.precision import epsilon
from ._formulas.branching import anywhere, everywhere, is_tracked
from ._formulas.matrices import (
    add_product,
    exponential,
    gram_error,
    hermitian_part,
    identity_like,
    orthonormal_product,
    polar_factor,
    skew_part,
    with_polar_derivatives,
)
from .base import Manifold
from .retraction import PolarForm, Retraction
from .tangent_space import Curvature

Method = TypeVar("Method", bound=Callable[..., Tensor])

# Beyond this length the short formula for geodesics starts to lose digits.
_LONG_STEP = 8.0


def is_wide(matrix: Tensor) -> bool:
    return matrix.shape[-2] < matrix.shape[-1]


def tall(matrix: Tensor) -> Tensor:
    return matrix.mT if is_wide(matrix) else matrix


def on_columns(method: Method) -> Method:
    """Let a formula for orthonormal columns serve the orthonormal rows of wide matrices too."""

    @functools.wraps(method)
    def oriented(self: Any, x: Tensor, *others: Tensor, **named: Tensor) -> Tensor:
        if not is_wide(x):
            return method(self, x, *others, **named)
        named = {name: matrix.mT for name, matrix in named.items()}
        return method(self, x.mT, *(matrix.mT for matrix in others), **named).mT

    return cast(Method, oriented)


class WithFrameRetractions(Manifold):
    """A manifold that offers the four retractions of orthonormal frames, or is built on one."""

    _parts_equal_points = True
    _qr_order: ClassVar[int] = 1
    _cayley_order: ClassVar[int] = 1

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="polar", polar_form=self._polar_form),
            Retraction(self._qr, order=self._qr_order, name="qr"),
            Retraction(self._cayley, order=self._cayley_order, name="cayley"),
            Retraction(self.exp, order=2, name="exp"),
        ]

    @abstractmethod
    def _polar_form(self, x: Tensor, u: Tensor) -> PolarForm: ...

    @abstractmethod
    def _qr(self, x: Tensor, u: Tensor) -> Tensor: ...

    @abstractmethod
    def _cayley(self, x: Tensor, u: Tensor) -> Tensor: ...


class Orthonormal(WithFrameRetractions):
    """Points are matrices with XᴴX = I, under the Euclidean metric.

    Every retraction orthonormalizes its own result, so rounding errors never add up.
    """

    _point_ndim = 2
    _convexity_radius = math.pi / 4  # The Grassmannian's, which is the least.
    _implied: ClassVar[int] = 0  # Columns that the others determine.

    @on_columns
    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._polar(x + u)

    def _polar_form(self, x: Tensor, u: Tensor) -> PolarForm:
        return tall(x + u), (lambda factor: factor.mT) if is_wide(x) else self._orient

    @on_columns
    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        spin = skew_part(x.mH @ u)
        frame = torch.cat([x, u], dim=-1)
        if everywhere(torch.linalg.matrix_norm(u) <= _LONG_STEP):
            # Edelman, Arias and Smith's formula, which is smooth at u = 0.
            top = torch.cat([spin, -u.mH @ u], dim=-1)
            bottom = torch.cat([identity_like(x).expand_as(spin), spin], dim=-1)
            moved = frame @ exponential(torch.cat([top, bottom], dim=-2))[..., : x.shape[-1]]
        else:
            # The same curve as exp(UXᴴ − XUᴴ) X, which stays a rotation. The span of X and U
            # holds it, but QR has no derivative where that span degenerates.
            basis = identity_like(x.mT) if is_tracked(frame) else q_factor(frame)
            start = basis.mH @ x
            moved = basis @ _rotation(2 * skew_part(basis.mH @ u @ start.mH)) @ start
        return self._polar(moved @ _rotation(-spin))

    @on_columns
    def _qr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._orient(q_factor(x + u))

    @on_columns
    def _cayley(self, x: Tensor, u: Tensor) -> Tensor:
        # The n × n Cayley transform, reduced to one p × p solve.
        spin = x.mH @ u
        outward = u - x @ spin
        system = identity_like(x) - skew_part(spin) / 2 + outward.mH @ outward / 4
        solved = torch.linalg.solve_ex(system, 2 * x + outward, left=False).result
        # After an enormous step, rounding can make the system singular.
        return self._polar(torch.where(solved.isfinite(), solved - x, x + u))

    def curvature_term(self, x: Tensor, euclidean_gradient: Tensor) -> Curvature:
        if is_wide(x):
            row_weights = -hermitian_part(euclidean_gradient @ x.mH)
            return lambda u, base: add_product(base, row_weights, u)
        column_weights = -hermitian_part(x.mH @ euclidean_gradient)
        return lambda u, base: add_product(base, u, column_weights)

    @on_columns
    def _project(self, x: Tensor) -> Tensor:
        left, singular_values, right = torch.linalg.svd(x.detach(), full_matrices=False)
        if anywhere(
            singular_values[..., max(x.shape[-1] - 1 - self._implied, 0)]
            <= 2 * epsilon(x) * singular_values[..., 0]
        ):
            raise ValueError(
                f"Cannot project onto {self}: the matrix is rank deficient, so no single point is "
                "nearest. Start from values of full rank, such as torch.randn."
            )
        return with_polar_derivatives(self._nearest(left, right), x)

    def _nearest(self, left: Tensor, right: Tensor) -> Tensor:
        """The nearest point to a matrix with these singular vectors."""
        return orthonormal_product(left, right)

    @on_columns
    def _from_noise(self, noise: Tensor) -> Tensor:
        return self._orient(q_factor(noise))

    def _violation(self, x: Tensor) -> Tensor:
        return gram_error(tall(x)).abs().max()

    def _polar(self, matrix: Tensor) -> Tensor:
        """The nearest point to a tall matrix."""
        return polar_factor(matrix)

    def _orient(self, orthonormal: Tensor) -> Tensor:
        """A point made from orthonormal columns."""
        return orthonormal


def _rotation(skew: Tensor) -> Tensor:
    """exp of a skew-Hermitian matrix, in double precision if single would overflow."""
    if anywhere(torch.linalg.matrix_norm(skew) > epsilon(skew) ** -0.5):
        return exponential(skew.to(torch.promote_types(skew.dtype, torch.float64))).to(skew.dtype)
    return exponential(skew)
