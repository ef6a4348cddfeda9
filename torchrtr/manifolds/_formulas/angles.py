"""Angles between orthonormal matrices, accurate from 0 up to half a turn."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.factorizations import eigh, eigvalsh
from ..._support.precision import epsilon, precise
from .branching import anywhere, is_tracked
from .implicit import eigenpairs, finite_part, variation, with_derivatives
from .matrices import exponential, hermitian_part, identity_like, polar_factor, skew_part
from .smooth import arcsin_squared, double_angle_over_sine, real_product
from .spectral import Scalar, matrix_function, trace_function

# Functions of sin²(θ/2). They are smooth for some tenths around any argument that we give them.
SQUARED_HALF_ANGLE = Scalar(arcsin_squared, unit=0.1)
ANGLE_OVER_SINE = Scalar(double_angle_over_sine, unit=0.1)

# Up to this sin²(θ/2), at 120°, the arcsine loses no more than a bit.
_ARCSINE_UP_TO = 0.75
# Eigenvectors for angles this near to ±π are mixed by rounding.
_NEAR_HALF_A_TURN = 1e-3


def half_sines_squared(x: Tensor, y: Tensor) -> Tensor:
    """The matrix whose eigenvalues are sin²(θ/2), for the angles θ by which xᴴy turns."""
    return (x - y).mH @ (x - y) / 4


def relative_log(x: Tensor, y: Tensor) -> Tensor:
    """The principal logarithm of xᴴy, for unitary matrices or rotations."""
    if not (_is_spatial(x) or _has_wide_angles(*(near := _half_sines(x, y)))):
        return skew_part(skew_part(x.mH @ y) @ matrix_function(near[0], ANGLE_OVER_SINE, near[1]))
    turn = _by_axis(x, y) if _is_spatial(x) else _by_eigenvectors(x, y)
    if anywhere(turn.is_half):
        raise ValueError(
            "log(x, y) has no single value for matrices exactly half a turn apart. "
            "Move one of them a little."
        )
    return turn.log


def squared_angles(x: Tensor, y: Tensor) -> Tensor:
    """The squared norm of `relative_log`, which has a value at half a turn too."""
    if not (_is_spatial(x) or _has_wide_angles(*(near := _half_sines(x, y)))):
        return 4 * trace_function(near[0], SQUARED_HALF_ANGLE, near[1])
    return (_by_axis(x, y) if _is_spatial(x) else _by_eigenvectors(x, y)).squared_norm


class _Turn(NamedTuple):
    log: Tensor
    squared_norm: Tensor
    is_half: Tensor


def _is_spatial(x: Tensor) -> bool:
    return x.shape[-1] == 3 and not x.is_complex()


def _half_sines(x: Tensor, y: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    matrix = half_sines_squared(x, y)
    return matrix, eigenpairs(matrix)


def _has_wide_angles(_: Tensor, pairs: tuple[Tensor, Tensor]) -> bool:
    return anywhere(pairs[0] > _ARCSINE_UP_TO)


def _by_axis(x: Tensor, y: Tensor) -> _Turn:
    """Rodrigues' formula, R = cos θ I + sin θ [a]× + (1 − cos θ) aaᵀ, solved for θa."""
    rotation, half_sine_squared = x.mT @ y, (x - y).square().sum((-2, -1), keepdim=True) / 8
    is_wide, cosine = half_sine_squared > 0.5, 1 - 2 * half_sine_squared
    half_sine_squared, spin = half_sine_squared.masked_fill(is_wide, 0), skew_part(rotation)

    # Near half a turn the skew part vanishes, and the symmetric part has the axis.
    identity = identity_like(x)
    outer = torch.where(is_wide, hermitian_part(rotation) - cosine * identity, identity)
    longest = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    axis = outer.take_along_dim(longest, -2)
    axis = axis / axis.square().sum(-1, keepdim=True).sqrt()
    cross = torch.linalg.cross(identity.expand_as(outer), axis.expand_as(outer))
    sine = (cross * spin).sum((-2, -1), keepdim=True) / 2
    angle = torch.atan2(sine, cosine.masked_fill(~is_wide, 1))

    log = torch.where(is_wide, angle * cross, double_angle_over_sine(half_sine_squared) * spin)
    squared = torch.where(is_wide, angle.square(), 4 * arcsin_squared(half_sine_squared))
    return _Turn(log, 2 * squared[..., 0, 0], is_wide & (spin == 0).all((-2, -1), keepdim=True))


def _by_eigenvectors(x: Tensor, y: Tensor) -> _Turn:
    turn = precise(x).mH @ precise(y)
    finite, spoiled = finite_part(turn)
    angles, vectors = _unitary_eigenpairs(polar_factor(finite))
    angles, is_real = angles + spoiled, not turn.is_complex()

    def from_eigenbasis(matrix: Tensor) -> Tensor:
        matrix = vectors @ matrix @ vectors.mH
        return skew_part(matrix.real if is_real else matrix)

    # A real matrix turns a plane by θ and −θ. Mixing those two eigenvectors shortens its logarithm.
    is_near = (angles.abs() > math.pi - _NEAR_HALF_A_TURN) & is_real
    mixing = vectors.square().sum(-2).abs().masked_fill(~is_near, 0)
    stretch = (1 - mixing.square()).clamp_min(epsilon(angles)).rsqrt()
    log = from_eigenbasis((1j * angles * stretch).diag_embed())
    if is_tracked(turn):
        # The inverse of the derivative of exp (Higham, "Functions of matrices", §10.2).
        halves = (angles[..., :, None] - angles[..., None, :]) / 2
        is_one_plane = is_near & (is_near.sum(-1, keepdim=True) == 2)
        halves = halves.masked_fill(is_one_plane[..., :, None] & is_one_plane[..., None, :], 0)
        weights = (1j * halves).exp() / (halves / math.pi).sinc().clamp_min(epsilon(angles))

        def newton_step(guess: Tensor) -> Tensor:
            miss = skew_part(exponential(-guess) @ turn).to(vectors.dtype)
            return from_eigenbasis(weights * (vectors.mH @ miss @ vectors))

        log = with_derivatives(log, newton_step)
    squared = angles.square().sum(-1) + variation(real_product(log, log).sum((-2, -1)))
    is_half = angles.abs() >= math.pi - 4 * epsilon(angles)
    return _Turn(log.to(x.dtype), squared.to(x.dtype.to_real()), is_half)


def _unitary_eigenpairs(unitary: Tensor) -> tuple[Tensor, Tensor]:
    """The angles, and orthonormal eigenvectors, which `eig` does not give at repeated ones.

    They are those of a Cayley transform, which is Hermitian. Its pole goes into the widest gap.
    """
    unitary = unitary.to(unitary.dtype.to_complex())
    unsigned = eigvalsh(hermitian_part(unitary)).clamp(-1, 1).acos().flip(-1)
    circle = torch.cat([-unsigned[..., :1], unsigned, 2 * math.pi - unsigned[..., -1:]], -1)
    gap, place = circle.diff().max(-1, keepdim=True)
    pole = circle.take_along_dim(place, -1) + gap / 2
    turned, identity = -(-1j * pole).exp()[..., None] * unitary, identity_like(unitary)
    cayley = 1j * torch.linalg.solve(identity + turned, identity - turned)
    vectors = eigh(hermitian_part(cayley))[1]
    return (vectors.conj() * (unitary @ vectors)).sum(-2).angle(), vectors


def parallel_in_the_group(x: Tensor, y: Tensor, u: Tensor) -> Tensor:
    """Parallel transport of u = xΩ: x exp(L/2) Ω exp(L/2), for L = log(xᴴy)."""
    half = exponential(relative_log(x, y) / 2)
    return x @ half @ skew_part(x.mH @ u) @ half
