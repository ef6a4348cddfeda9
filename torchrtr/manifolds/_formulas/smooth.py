"""Entrywise functions whose derivatives stay finite where the textbook formula is 0/0."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .branching import is_tracked

# Below this argument, eight terms of each series give double precision.
_SERIES_BELOW = 1e-2
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(8)]
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_ANGLE_OVER_SINE = [4**k / ((2 * k + 1) * math.comb(2 * k, k)) for k in range(8)]
_ARCSIN_SQUARED = [0.0] + [term / (k + 1) for k, term in enumerate(_ANGLE_OVER_SINE)]
_ANGLE_OVER_SINH = [(-1) ** k * term for k, term in enumerate(_ANGLE_OVER_SINE)]
_COSH, _SINHC = ([abs(term) for term in series] for series in (_COS, _SINC))
_ARCSINH_OVER_ARGUMENT = [(-1 / 4) ** k * math.comb(2 * k, k) / (2 * k + 1) for k in range(8)]
_TANH_OVER_ARGUMENT = [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925, 21844 / 6081075]

# `vector_norm` adds its terms in order, so the error of a longer sum outgrows its root.
_LONGEST_FUSED_SUM = 2**14


def real_product(u: Tensor, v: Tensor) -> Tensor:
    """Re(ū v), entry by entry."""
    return (u.conj() * v).real if u.is_complex() or v.is_complex() else u * v


def squared_norms(vectors: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The sums of squared moduli over these axes, which are kept."""
    if not axes:
        return real_product(vectors, vectors)
    # The fused kernel is the faster one only on long axes, and has no second derivative at zero.
    is_fused = 32 <= vectors.shape[axes[-1]] <= _LONGEST_FUSED_SUM
    if is_tracked(vectors) or vectors.is_complex() or not is_fused:
        return real_product(vectors, vectors).sum(axes, keepdim=True)
    return torch.linalg.vector_norm(vectors, dim=axes, keepdim=True).square()


def safe_sqrt(square: Tensor) -> Tensor:
    """The square root, with zero in place of its infinite slope at 0."""
    vanishes = square <= 0
    return square.masked_fill(vanishes, 1).sqrt().masked_fill(vanishes, 0)


def cos_of_root(square: Tensor) -> Tensor:
    """cos θ as a function of θ²."""
    return _with_series(square, _COS, lambda s: s.sqrt().cos())


def sinc_of_root(square: Tensor) -> Tensor:
    """sin(θ) / θ as a function of θ²."""
    return _with_series(square, _SINC, lambda s: s.sqrt().sin() / s.sqrt())


def arcsin_squared(sine_squared: Tensor) -> Tensor:
    """θ² as a function of sin²θ, for θ up to π/2, where its infinite slope is taken as zero."""
    right_angle = sine_squared >= 1
    inside = sine_squared.masked_fill(right_angle, 0)
    squares = _with_series(inside, _ARCSIN_SQUARED, lambda s: s.sqrt().asin().square())
    return squares.masked_fill(right_angle, math.pi**2 / 4)


def double_angle_over_sine(sine_squared: Tensor) -> Tensor:
    """2θ / sin 2θ as a function of sin²θ, for θ below π/2."""
    return _with_series(
        sine_squared, _ANGLE_OVER_SINE, lambda s: s.sqrt().asin() / (s * (1 - s)).sqrt()
    )


def angle_over_sinh(sinh_squared: Tensor) -> Tensor:
    """θ / sinh θ as a function of sinh²θ."""
    return _of_root(sinh_squared, _ARCSINH_OVER_ARGUMENT, lambda sinh: sinh.asinh() / sinh)


def double_angle_over_sinh(sinh_squared: Tensor) -> Tensor:
    """2θ / sinh 2θ as a function of sinh²θ."""
    return _with_series(
        sinh_squared, _ANGLE_OVER_SINH, lambda s: s.sqrt().asinh() / (s.sqrt() * (1 + s).sqrt())
    )


def tanh_over_argument(square: Tensor) -> Tensor:
    """tanh(θ) / θ as a function of θ²."""
    return _of_root(square, _TANH_OVER_ARGUMENT, lambda angle: angle.tanh() / angle)


def cosh_of_root(square: Tensor) -> Tensor:
    """cosh θ as a function of θ²."""
    return _of_root(square, _COSH, torch.cosh)


def sinh_over_argument(square: Tensor) -> Tensor:
    """sinh(θ) / θ as a function of θ²."""
    return _of_root(square, _SINHC, lambda angle: angle.sinh() / angle)


def _of_root(
    square: Tensor, coefficients: Sequence[float], formula: Callable[[Tensor], Tensor]
) -> Tensor:
    """An even function whose value is accurate near 0, so that only derivatives need the series."""
    if is_tracked(square):
        return _with_series(square, coefficients, lambda s: formula(s.sqrt()))
    return formula(square.clamp_min(torch.finfo(square.dtype).tiny).sqrt())


def _with_series(
    argument: Tensor, coefficients: Sequence[float], formula: Callable[[Tensor], Tensor]
) -> Tensor:
    # Each branch gets a harmless argument where it is not used: `where` would pass its NaN on
    # to the gradient.
    small = argument < _SERIES_BELOW
    near_zero = argument.masked_fill(~small, 0)
    series = torch.zeros_like(argument)
    for coefficient in reversed(coefficients):
        series = series * near_zero + coefficient
    return torch.where(small, series, formula(argument.masked_fill(small, 0.5)))
