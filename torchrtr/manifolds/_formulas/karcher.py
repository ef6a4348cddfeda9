"""The mean of positive definite matrices, by Newton's method.

Where the mean is I, the field is Σ wₖ log Aₖ. In the eigenbasis of Aₖ, its term's Hessian
multiplies entry (i, j) by δ coth δ, with δ = (log λᵢ − log λⱼ) / 2. So the eigenpairs give
the Hessian too, and two or three factorizations of each matrix are enough.
"""

import torch
from torch import Tensor

from ..._support.factorizations import eigh
from ..._support.precision import epsilon
from .branching import everywhere, greatest, is_tracked
from .implicit import variation
from .matrices import exponential, hermitian_part, identity_like
from .spectral import Eigenpairs, Scalar, matrix_function
from .stationary import differentiated_on_demand, dot, full_accuracy, solve, zero_of

_MOST_STEPS = 50
# The share of the data's digits that the logarithms and the last step must keep.
_DIGITS = 0.8
# Far from the mean, a linear system is not worth more than this relative residual.
_ROUGH = 0.05
# A Newton step leaves about the square of the field, divided by this.
_NEWTON_GAIN = 8
_MATRIX = -2, -1


def karcher_mean(
    points: Tensor, weights: Tensor, roots: Tensor, inverses: Tensor
) -> tuple[Tensor, bool]:
    """The mean over the third axis from the end, and whether it has converged.

    `roots` are the points' Cholesky factors in double precision, and `inverses` are theirs.
    """
    # Scales average by themselves, and what is left has determinant 1.
    logs = roots.diagonal(dim1=-2, dim2=-1).real.log().mean(-1)[..., None, None]
    weights, scales = weights.to(logs.dtype), logs.exp()
    shares, roots = weights.detach(), roots / scales
    factor, roots, condition = _start(roots, inverses * scales, shares)
    dtype, needs_svd = _route(points, roots, condition)
    roots, shares = roots.to(dtype), shares.to(dtype.to_real())

    eps, is_wanted = epsilon(points), is_tracked(points) or is_tracked(weights)
    last = torch.full_like(logs[..., 0, :, :], torch.inf)
    length, converged = torch.ones_like(shares[..., 0, :, :]), False
    for _ in range(_MOST_STEPS):
        values, vectors = _eigenpairs(roots, needs_svd)
        seen_from = factor
        if converged:  # Only the derivative needed these.
            break
        bases, exponents = vectors.mH, values.log()
        field = _gathered(bases, shares * exponents[..., None] * bases)
        size = (dot(field, field, _MATRIX) / field.shape[-1]).sqrt()
        tolerance = (size / _NEWTON_GAIN).maximum(full_accuracy(points) / size).clamp_max(_ROUGH)
        step = _newton_step(field, bases, shares, exponents, tolerance)
        length = (2 * length).clamp_max(1).where(size < last, length / 2)
        length = length.masked_fill(is_last := size.square() <= eps**_DIGITS, 1)
        step, last = hermitian_part(length * step).to(factor.dtype) / 2, size
        forth, back = exponential(torch.stack([step, -step]))
        factor = factor @ forth
        converged = everywhere(is_last)
        if converged and not (is_wanted and greatest(size) > eps ** (2 / 3)):
            break
        roots = _times(roots, back.to(dtype))

    mean = hermitian_part(factor @ factor.mH)
    if is_wanted:

        def variation_of(order: int, points: Tensor, weights: Tensor) -> Tensor:
            normalized = points.to(factor.dtype) / scales.square()
            return _variation(order, normalized, weights, seen_from, (values, vectors))

        mean = differentiated_on_demand(mean, variation_of, points, weights)
    return (mean * (2 * weights * logs).sum(-3).exp()).to(points.dtype), converged


def _start(roots: Tensor, inverses: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, float]:
    """F and R with RᴴR = A = F⁻¹PF⁻ᴴ, for the midpoint FFᴴ of the arithmetic and harmonic means.

    That is right to third order. Last comes the largest tr A tr A⁻¹ / n².
    """
    roots = roots.mH.contiguous()
    lower = torch.linalg.cholesky(_gathered(roots, weights * roots))
    inverses = _times(inverses, lower)
    values, vectors = eigh(_gathered(inverses, weights * inverses))
    logs = values.clamp_min(epsilon(values) * values[..., -1:]).log() / -4
    excess = (logs + lower.diagonal(dim1=-2, dim2=-1).real.log()).mean(-1, keepdim=True)
    stretch = (logs - excess).exp()[..., None, :]  # The mean has determinant 1 too.
    whitening = torch.linalg.solve_triangular(lower.mH, vectors / stretch, upper=True)
    roots, inverses = _times(roots, whitening), _times(inverses, vectors * stretch)
    products = torch.linalg.matrix_norm(roots) * torch.linalg.matrix_norm(inverses)
    return lower @ (vectors * stretch), roots, (greatest(products) / roots.shape[-1]) ** 2


def _route(points: Tensor, roots: Tensor, condition: float) -> tuple[torch.dtype, bool]:
    """The cheapest dtype in which `eigh` is accurate enough, or else the need of an SVD."""
    for each in (points, roots):
        if epsilon(each) * condition <= epsilon(points) ** _DIGITS:
            return each.dtype, False
    return roots.dtype, True


def _eigenpairs(roots: Tensor, needs_svd: bool) -> Eigenpairs:
    """Those of RᴴR. The SVD of R meets only the root of its condition number."""
    if not needs_svd:
        return eigh((roots.mH @ roots).mH)
    _, values, right = torch.linalg.svd(roots)
    return values.square(), right.mH


def _times(stack: Tensor, matrix: Tensor) -> Tensor:
    """Each Sₖ M, as one product."""
    return (stack.flatten(-3, -2) @ matrix).unflatten(-2, stack.shape[-3:-1])


def _gathered(left: Tensor, right: Tensor) -> Tensor:
    """Σₖ Lₖᴴ Rₖ, as one product."""
    return left.flatten(-3, -2).mH @ right.flatten(-3, -2)


def _curvatures(exponents: Tensor) -> Tensor:
    halves = (exponents[..., :, None] - exponents[..., None, :]).abs() / 2
    halves = halves.clamp_min(epsilon(halves))
    return halves / halves.tanh()


def _solved(right: Tensor, bases: Tensor, curvatures: Tensor, tolerance: float | Tensor) -> Tensor:
    def product(change: Tensor) -> Tensor:
        rotated = _times(bases, change) @ bases.mH
        return _gathered(bases, (curvatures * rotated) @ bases)

    return solve(product, right, _MATRIX, tolerance)


def _newton_step(
    field: Tensor, bases: Tensor, weights: Tensor, exponents: Tensor, tolerance: Tensor
) -> Tensor:
    """In single precision, since only the field decides where the iteration ends."""
    single = torch.complex64 if field.is_complex() else torch.float32
    curvatures = weights.float() * _curvatures(exponents.float())
    tolerance = tolerance.clamp_min(full_accuracy(curvatures))
    return _solved(field.to(single), bases.to(single), curvatures, tolerance).to(field.dtype)


def _solver(right: Tensor, _: bool, bases: Tensor, curvatures: Tensor) -> Tensor:
    return _solved(right, bases, curvatures, full_accuracy(right))


def _variation(
    order: int, points: Tensor, weights: Tensor, factor: Tensor, pairs: Eigenpairs
) -> Tensor:
    """That of the mean FFᴴ, in the chart C ↦ F (I − C/2)⁻² Fᴴ."""
    (values, vectors), whitening = pairs, torch.linalg.inv(factor)[..., None, :, :]
    whitened = (whitening @ hermitian_part(points) @ whitening.mH).to(vectors.dtype)
    weights, identity = weights.to(values.dtype), identity_like(vectors)

    def field(coordinates: Tensor) -> Tensor:
        moved = whitened
        if is_tracked(coordinates):
            shrink = (identity - coordinates / 2)[..., None, :, :]
            moved = shrink @ whitened @ shrink.mH
        return (weights * matrix_function(moved, Scalar(torch.log), pairs)).sum(-3)

    curvatures = weights.detach() * _curvatures(values.log())
    root = zero_of(field, vectors[..., 0, :, :], _solver, vectors.mH, curvatures, order=order)
    moved = factor @ torch.linalg.inv(identity - root / 2).to(factor.dtype)
    return variation(hermitian_part(moved @ moved.mH))
