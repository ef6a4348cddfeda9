"""Matrix building blocks that several geometries share. All act on the last two axes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.factorizations import q_factor
from ..._support.precision import epsilon
from .branching import everywhere, greatest_of_each, is_tracked
from .implicit import eigenpairs, sylvester_solver, with_derivatives

# The polar iteration converges for errors below 1. Larger ones are scaled down, up to where an SVD
# is quicker; on an accelerator, Newton's method stands in for that.
_ITERATE_BELOW = 0.8
_RESCALE_BELOW = 50.0
# A rescaled pass that leaves a larger error did not start from a tangent step.
_AFTER_RESCALING = 1e-3


def hermitian_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) * 0.5


def skew_part(matrix: Tensor) -> Tensor:
    return (matrix - matrix.mH) * 0.5


def add_product(base: Tensor, left: Tensor, right: Tensor, alpha: float = 1) -> Tensor:
    """base + alpha · left @ right, in one kernel where the shapes allow."""
    if base.ndim == left.ndim == right.ndim == 2:
        return torch.addmm(base, left, right, alpha=alpha)
    if (
        left.ndim == right.ndim == 3
        and left.shape[0] == right.shape[0]
        and base.shape[:-2] in ((), left.shape[:1])
    ):
        return torch.baddbmm(base, left, right, alpha=alpha)
    return torch.add(base, left @ right, alpha=alpha)


def identity_like(matrix: Tensor) -> Tensor:
    """The identity with as many columns as `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def exponential(matrix: Tensor) -> Tensor:
    """`torch.matrix_exp`, accurate to rounding at every norm.

    For a single matrix torch picks its polynomial by the 1-norm, and that of degree 8 loses up to
    six digits. exp(diag(A, 1)) = diag(exp A, e), and its norm is beyond that polynomial's range.
    """
    if matrix.shape[:-2].numel() != 1:
        return torch.matrix_exp(matrix)
    corner = torch.nn.functional.pad(matrix.new_ones(1, 1), (matrix.shape[-1], 0) * 2)
    padded = torch.nn.functional.pad(matrix, (0, 1, 0, 1)) + corner
    return torch.matrix_exp(padded)[..., :-1, :-1]


def gram_error(tall: Tensor) -> Tensor:
    """YᴴY − I."""
    return add_product(-identity_like(tall), tall.mH, tall)


def random_unitary(tall: Tensor, generator: torch.Generator) -> Tensor:
    """For each matrix, a random Q ≠ I by which it can be multiplied from the right."""
    size = tall.shape[-1]
    if size == 1 and not tall.is_complex():
        return -identity_like(tall)
    return q_factor(tall.new_empty(*tall.shape[:-2], size, size).normal_(generator=generator))


def polar_factor(tall: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns, Y (YᴴY)^(-1/2); NaN where Y is not finite."""
    return with_polar_derivatives(polar_factors([tall.detach()])[0], tall)


def prompt_polar_factor(tall: Tensor) -> Tensor:
    """The same without a wait for the device, at the price of more launches."""
    if tall.is_cpu:
        return polar_factor(tall)
    return with_polar_derivatives(_newton_pass(tall.detach()), tall)


def with_polar_derivatives(factor: Tensor, tall: Tensor) -> Tensor:
    """U with the derivatives in Y that follow from UᴴU = I and Y = UP, for a Hermitian P.

    They divide by sums of singular values, never by differences.
    """
    if not is_tracked(tall):
        return factor
    values, vectors = eigenpairs(hermitian_part(factor.mH @ tall))
    solve = sylvester_solver(values, vectors)
    inverse = solve(2 * identity_like(tall)) if tall.shape[-2] > tall.shape[-1] else None

    def newton_step(frame: Tensor) -> Tensor:
        orthonormal = frame - frame @ gram_error(frame) / 2
        overlap = orthonormal.mH @ tall
        moved = orthonormal + factor @ solve(overlap - overlap.mH)
        if inverse is not None:
            moved = moved + (tall - orthonormal @ overlap) @ inverse
        return moved - frame

    return with_derivatives(factor, newton_step)


def polar_factors(talls: Sequence[Tensor]) -> list[Tensor]:
    """Those of several tensors, without derivatives. They wait for the device together."""
    errors = list(map(gram_error, talls))
    starts = list(zip(talls, errors, _norm_bounds(errors), strict=True))
    nearer = {}
    for k, (tall, error, bound) in enumerate(starts):
        if _ITERATE_BELOW <= bound < _RESCALE_BELOW:
            nearer[k] = _rescaled_pass(tall, error, bound)
        elif bound >= _RESCALE_BELOW and not tall.is_cpu:  # Each SVD would be one more wait.
            nearer[k] = _newton_pass(tall)
    left_over = list(map(gram_error, nearer.values()))
    for k, error, bound in zip(nearer, left_over, _norm_bounds(left_over), strict=True):
        if bound < _AFTER_RESCALING:
            starts[k] = nearer[k], error, bound
    return [_polar_factor(*start) for start in starts]


def _rescaled_pass(tall: Tensor, error: Tensor, bound: float) -> Tensor:
    """After a tangent step YᴴY ⪰ I, so this centres its spectrum on 1.

    Whether that was so shows in the result's error, which also has none of this pass's rounding.
    """
    scale, identity = 2 / (2 + bound), identity_like(error)
    root = _inverse_root(torch.add((scale - 1) * identity, error, alpha=scale), 1 - scale)
    return tall @ (root * scale**0.5)


def _newton_pass(tall: Tensor) -> Tensor:
    """The polar factor of QR's triangle by X ← (ζX + (ζX)⁻ᴴ) / 2, which Q then multiplies.

    The scales ζ are those of Byers and Xu (2008). They need only an interval that holds the
    singular values, and about ten steps serve the widest, so the device is never asked.
    """
    tiny, eps = torch.finfo(tall.dtype).tiny, epsilon(tall)
    tall = tall / tall.abs().amax((-2, -1), keepdim=True).clamp_min(tiny)
    basis = q_factor(tall)
    square = (basis.mH @ tall).triu()
    square = square / torch.linalg.matrix_norm(square, keepdim=True).clamp_min(tiny)
    # A change of the size of rounding keeps it regular. Its singular values can still be below ε.
    diagonal = square.diagonal(dim1=-2, dim2=-1).real
    square = square + (eps - diagonal).relu().diag_embed()
    low, high = eps**2, 1.0
    while high > (1 + eps) * low:
        scale = (low * high) ** -0.5
        inverse = torch.linalg.inv_ex(square).inverse
        square = torch.add(square * (scale / 2), inverse.mH, alpha=0.5 / scale)
        low, high = 1.0, (scale * high + 1 / (scale * high)) / 2
    return orthonormal_product(basis, square)


def _polar_factor(tall: Tensor, error: Tensor, bound: float) -> Tensor:
    if bound < _ITERATE_BELOW:
        return tall @ _inverse_root(error, bound)
    if not math.isfinite(bound) and not everywhere(tall.isfinite()):
        is_finite = tall.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        stand_in = torch.eye(*tall.shape[-2:], dtype=tall.dtype, device=tall.device)
        return polar_factor(torch.where(is_finite, tall, stand_in)).masked_fill(
            ~is_finite, math.nan
        )
    left, _, right = torch.linalg.svd(tall, full_matrices=False)
    return orthonormal_product(left, right)


def orthonormal_product(left: Tensor, right: Tensor) -> Tensor:
    """An SVD's factors are some ten roundings from orthonormal; one more step removes those."""
    nearly = left @ right
    return add_product(nearly, nearly, gram_error(nearly), -0.5)


def orientation(square: Tensor) -> Tensor:
    """The determinant's sign. The determinant itself can overflow on the way, even if it is 1."""
    return torch.linalg.slogdet(square.detach()).sign


def _norm_bounds(errors: Sequence[Tensor]) -> list[float]:
    """For each tensor, at least the largest spectral norm among its matrices."""
    return greatest_of_each(
        [torch.linalg.vector_norm(each.detach(), dim=(-2, -1)) for each in errors]
    )


def _inverse_root(error: Tensor, bound: float) -> Tensor:
    """(I + E)^(-1/2) for ‖E‖ ≤ bound < 1, by a Newton-Schulz iteration of third order.

    A step turns an error e into at most (5e³ + 3e⁴)/8, so the bound tells when to stop and the
    device is not asked again.
    """
    identity = identity_like(error)
    root = None
    while True:
        if 0.375 * bound**2 <= epsilon(error) / 2:  # The quadratic term is below rounding.
            factor = torch.add(identity, error, alpha=-0.5)
        else:
            factor = add_product(torch.add(identity, error, alpha=-0.5), error, error, 0.375)
        root = factor if root is None else root @ factor
        bound = bound**3 * (5 + 3 * bound) / 8
        if bound <= epsilon(error):
            return root
        error = add_product(-identity, add_product(factor, factor, error), factor)
