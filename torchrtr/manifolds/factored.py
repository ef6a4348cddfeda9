"""Large matrices of low rank, held as two thin factors."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.factorizations import q_factor
from .._support.options import check_integer
from .._support.random import private_generator
from ._formulas.branching import anywhere
from ._formulas.implicit import finite_part
from ._formulas.matrices import hermitian_part, identity_like, prompt_polar_factor, random_unitary
from ._formulas.smooth import squared_norms
from .base import Manifold, real_entries
from .capabilities import CLOSED_FORM
from .fixed_rank import is_deficient, of_full_rank, singular_floor
from .precision_rule import computes_nothing
from .retraction import Retraction
from .tangent_space import Curvature, TangentSpace

# A factor that is zero, as LoRA starts one, is raised until LRᴴ is at most this large.
_RAISED = 1e-3
# Longer relative steps go straight. Geodesics bend sharply beside a small singular value.
_CURVED_WITHIN = 0.25


class _Factor:
    """L = QT, with orthonormal Q and triangular T."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.basis = matrix, q_factor(matrix)
        self.triangle = (self.basis.mH @ matrix).triu()
        self.inverse = torch.linalg.solve_triangular(
            self.triangle, identity_like(matrix), upper=True
        )


class _Balanced(TangentSpace):
    """The coordinates of (U_L, U_R) are U_L T_Rᴴ above U_R T_Lᴴ, whatever the balance."""

    def __init__(self, manifold: "FactoredFixedRank", x: Tensor) -> None:
        super().__init__(manifold, x)
        self._split = manifold.factors
        self.left, self.right = map(_Factor, manifold.factors(x))

    def vector(self, coordinates: Tensor) -> Tensor:
        return self.times(coordinates, self.right.inverse.mH, self.left.inverse.mH)

    def coordinates(self, vector: Tensor) -> Tensor:
        return self.times(vector, self.right.triangle.mH, self.left.triangle.mH)

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self.times(derivative, self.right.inverse, self.left.inverse)

    def project(self, coordinates: Tensor) -> Tensor:
        # The directions (Q_L Z, −Q_R Zᴴ) change only the balance.
        (upper, lower), left, right = self._split(coordinates), self.left.basis, self.right.basis
        shift = (left.mH @ upper - lower.mH @ right) / 2
        return _joined(upper - left @ shift, lower + right @ shift.mH)

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        """The adjoint of the geodesics' acceleration, applied to the gradient."""
        left, right = self.left.matrix, self.right.matrix
        slope_left, slope_right = self._split(self.vector(self.pull_back(euclidean_gradient)))
        weights_left = hermitian_part(slope_right.mH @ right)
        weights_right = hermitian_part(slope_left.mH @ left)

        def term(coordinates: Tensor, base: Tensor) -> Tensor:
            upper, lower = self._split(self.vector(coordinates))
            images = (
                upper @ weights_left
                - left @ hermitian_part(slope_right.mH @ lower)
                - slope_left @ hermitian_part(right.mH @ lower),
                lower @ weights_right
                - right @ hermitian_part(slope_left.mH @ upper)
                - slope_right @ hermitian_part(left.mH @ upper),
            )
            return base + self.pull_back(_joined(*images))

        return term

    def times(self, stacked: Tensor, for_upper: Tensor, for_lower: Tensor) -> Tensor:
        upper, lower = self._split(stacked)
        return _joined(upper @ for_upper, lower @ for_lower)


@dataclass(frozen=True)
class FactoredFixedRank(Manifold):
    """Matrices LRᴴ of rank r, each held as an (m + n) × r tensor with L above R; m is `rows`.

    The cost must depend on LRᴴ alone. The metric, tr(RᴴR U_LᴴV_L) + tr(LᴴL U_RᴴV_R), is that of
    Mishra, Apuroop and Sepulchre (2012). Under it the iterates of LRᴴ do not depend on how its size
    is shared between L and R. A step takes (m + n)r² operations.

    Its retraction, "damped", is of second order. It at most doubles each factor, so it is safe at
    any length. `project` raises a factor of too low a rank a little, such as LoRA's zero one.

    With a zero factor, LRᴴ therefore starts at a norm of up to about 1e-3. Under CG, L-BFGS and
    `riemannian`, the iterates are independent of a rescaling of the columns of L and R, but not of
    a mixing of those columns.

    >>> manifold = FactoredFixedRank(rows=4)
    >>> left, right = manifold.factors(manifold.random(4 + 3, 2))
    >>> (left @ right.T).shape
    torch.Size([4, 3])
    """

    rows: int

    capabilities = replace(CLOSED_FORM, can_fail=True, curvature_in_steps=False)
    invariance = (
        "when L and R become LA and RA⁻ᴴ, which is the same point. Make it depend on LRᴴ alone, or "
        "use two plain parameters."
    )
    _point_ndim = 2

    def __post_init__(self) -> None:
        check_integer("rows", self.rows)

    @computes_nothing
    def factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L and R, as views of `x`."""
        return x[..., : self.rows, :], x[..., self.rows :, :]

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(space.project(space.coordinates(u)))

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        space, (upper, lower) = self.tangent_space_at(x), self.factors(u)
        return _joined(
            _moved(space.left, upper, space.right, lower),
            _moved(space.right, lower, space.left, upper),
        )

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        here, there = self.tangent_space_at(x), self.tangent_space_at(y)
        # The coordinates of each factor refer to the other's basis, which turns with the balance.
        turns = (
            prompt_polar_factor(a.basis.mH @ b.basis)
            for a, b in ((here.right, there.right), (here.left, there.left))
        )
        return there.vector(there.project(here.times(here.coordinates(u), *turns)))

    def named_retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, name="damped")]

    def tangent_space_at(self, x: Tensor) -> _Balanced:
        return _Balanced(self, x)

    def equivalent_point(self, x: Tensor, generator: torch.Generator) -> Tensor:
        left, right = self.factors(x)
        # Columns are balanced before they are mixed, or the small ones would be lost.
        balance = (_column_norms(right) / _column_norms(left)).sqrt()
        turn = random_unitary(x, generator)
        return _joined(2 * (left * balance) @ turn, (right / balance) @ turn / 2)

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        (left, right), (upper, lower) = self.factors(x), self.factors(gradient)
        return (left.mH @ upper - lower.mH @ right) / 2

    def tangent_dimension(self, x: Tensor) -> int:
        balances = math.prod(x.shape[:-2]) * x.shape[-1] ** 2
        return real_entries(x) - balances * (2 if x.is_complex() else 1)

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        if not x.shape[-1] <= min(self.rows, x.shape[-2] - self.rows):
            raise ValueError(
                f"{self} holds L with {self.rows} rows above R, and each needs at least as many "
                f"rows as the rank, but the shape is {tuple(x.shape)}. Pass torch.cat([L, R])."
            )

    def _project(self, x: Tensor) -> Tensor:
        size = _column_norms(x.detach()).amax(-1, keepdim=True)
        if anywhere(x.abs().amax((-2, -1)) == 0):
            raise ValueError(
                f"Cannot project onto {self}: both factors are zero. Start from random values in "
                "at least one of them, such as torch.randn."
            )
        size = size.minimum(1 / size)  # The product must stay small, whatever the balance.
        return _joined(*(_raised(factor, size) for factor in self.factors(x)))

    def _violation(self, x: Tensor) -> Tensor:
        lacks_rank = torch.stack([_lacks_rank(factor) for factor in self.factors(x)])
        return x.real.new_zeros(()).masked_fill(lacks_rank.any(), torch.inf)


def _moved(own: _Factor, step: Tensor, other: _Factor, other_step: Tensor) -> Tensor:
    """One factor after a step: the geodesic to second order, damped where it is long."""
    # The geodesic's acceleration is (L U_RᴴU_R − U_L (U_RᴴR + RᴴU_R)) (RᴴR)⁻¹.
    bend = own.matrix @ (other_step.mH @ (other_step @ other.inverse))
    bend = bend - step @ (2 * hermitian_part(other_step.mH @ other.matrix) @ other.inverse)
    # Relative to the factor, each is free of units and of the balance.
    bend, step = bend @ (other.inverse.mH @ own.inverse) / 2, step @ own.inverse
    lengths = squared_norms(step, (-2, -1)) + squared_norms(bend, (-2, -1)).sqrt().detach()
    step = step + (bend / (1 + lengths / _CURVED_WITHIN**2)).where(lengths.isfinite(), 0)
    # E (I + EᴴE)^(-1/2) is shorter than 1 in every direction, so the rank cannot drop.
    identity = identity_like(step).expand(*step.shape[:-2], -1, -1)
    step = prompt_polar_factor(_joined(step, identity))[..., : step.shape[-2], :]
    moved = own.matrix + step @ own.triangle
    norms = _column_norms(moved.detach())
    unit_columns = moved / norms
    return moved + _lift(unit_columns) * norms


def _lift(tall: Tensor) -> Tensor:
    """What keeps the singular values near or above the floor δ.

    An SVD would wait for the device. So there each σ gains δ³/(σ + δ)², which vanishes for σ ≫ δ.
    """
    if tall.is_cpu:
        return of_full_rank(tall) - tall
    tall = tall.detach()
    frame = prompt_polar_factor(tall)
    floor = singular_floor(torch.linalg.matrix_norm(tall, keepdim=True))
    shifted = hermitian_part(frame.mH @ tall) / floor + identity_like(tall)
    share = torch.linalg.inv_ex(shifted).inverse
    return floor * frame @ (share @ share)


def _joined(upper: Tensor, lower: Tensor) -> Tensor:
    return torch.cat([upper, lower], -2)


def _column_norms(matrix: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(matrix, dim=-2, keepdim=True)
    return norms.clamp_min(torch.finfo(matrix.dtype).tiny ** 0.5)


def _lacks_rank(factor: Tensor) -> Tensor:
    return is_deficient(torch.linalg.svdvals(finite_part(factor / _column_norms(factor))[0]))


def _raised(factor: Tensor, size: Tensor) -> Tensor:
    if not anywhere(lacks_rank := _lacks_rank(factor)):
        return factor
    noise = torch.empty_like(factor).normal_(generator=private_generator(factor.device, "raise"))
    return factor + lacks_rank[..., None, None] * _RAISED * size * q_factor(noise)
