"""The leading singular vectors of a matrix, without a full SVD where the rank is small."""

import torch
from torch import Tensor

from ..._support.factorizations import q_factor
from ..._support.precision import epsilon
from ..._support.random import private_generator
from .branching import everywhere, is_transformed
from .implicit import finite_part, reciprocal_above, variation, with_derivatives
from .matrices import identity_like

Factors = tuple[Tensor, Tensor, Tensor]
"""U, the singular values and Vᴴ."""

# Columns beyond the rank make a sketch exact to rounding, and widen the gap that Lanczos sees.
_SPARE_COLUMNS = 8
# Blocks between two restarts of Lanczos; and restarts, after which an SVD would have been quicker.
_BLOCKS, _MOST_RESTARTS = 6, 16


def sketched_factors(matrix: Tensor, rank: int) -> Factors:
    """The truncated SVD of a matrix whose rank is at most twice `rank` (Halko et al., 2011)."""
    width = 2 * rank + _SPARE_COLUMNS
    if 2 * width > min(matrix.shape[-2:]) or is_transformed(matrix):
        return _truncated(_svd(matrix), rank)
    return _truncated(_within(_sketch(matrix.detach(), width), matrix.detach()), rank)


def leading_factors(matrix: Tensor, rank: int) -> Factors:
    """The same for any matrix, by block Lanczos with thick restarts."""
    matrix, width = matrix.detach(), rank + _SPARE_COLUMNS
    if 2 * (_BLOCKS + 2) * width > min(matrix.shape[-2:]) or is_transformed(matrix):
        return _truncated(_svd(matrix), rank)
    unit = matrix.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(matrix.dtype).tiny)
    matrix = matrix / unit
    basis = _sketch(matrix, width)
    for _ in range(_MOST_RESTARTS):
        left, values, right = _truncated(_within(basis, matrix), 2 * width)
        block = matrix @ right[..., :width, :].mH - (left * values[..., None, :])[..., :width]
        errors = torch.linalg.vector_norm(block[..., :rank], dim=-2)
        if everywhere(errors <= 32 * epsilon(matrix) * values[..., :1]):
            return _truncated((left, values * unit[..., 0], right), rank)
        basis = left
        for _ in range(_BLOCKS):
            for _ in range(2):  # Once is not enough when the block is nearly in the span.
                block = q_factor(block - basis @ (basis.mH @ block))
            basis, block = torch.cat([basis, block], -1), matrix @ (matrix.mH @ block)
        basis = q_factor(basis)
    return _truncated(_svd(matrix * unit), rank)


def row_projector(matrix: Tensor, rank: int) -> Tensor:
    """The projector onto the leading right singular vectors, with derivatives.

    They span [I; Q] in the basis of all of them, where Q solves a Riccati equation (Stewart and
    Sun, "Matrix perturbation theory", §V.2). That divides only by gaps across the cut.
    """
    _, values, right = torch.linalg.svd(finite_part(matrix)[0])
    unit = values[..., :1]
    squares = torch.nn.functional.pad(
        (values / unit).square(), (0, matrix.shape[-1] - values.shape[-1])
    )
    turned = matrix @ right.mH / unit[..., None]
    gram = squares.diag_embed() + variation(turned.mH @ turned)
    gaps = squares[..., None, :rank] - squares[..., rank:, None]
    weights = reciprocal_above(gaps, epsilon(matrix) * squares[..., None, :rank])

    def span(tilt: Tensor) -> Tensor:
        return torch.cat([identity_like(tilt).expand(*tilt.shape[:-2], rank, rank), tilt], -2)

    def newton_step(tilt: Tensor) -> Tensor:
        image = gram @ span(tilt)
        return weights * (image[..., rank:, :] - tilt @ image[..., :rank, :])

    basis = right.mH @ span(
        with_derivatives(torch.zeros_like(weights, dtype=matrix.dtype), newton_step)
    )
    return basis @ torch.linalg.inv(basis.mH @ basis) @ basis.mH


def _svd(matrix: Tensor) -> Factors:
    finite, spoiled = finite_part(matrix)
    left, values, right = torch.linalg.svd(finite, full_matrices=False)
    return left, values + spoiled, right


def _sketch(matrix: Tensor, width: int) -> Tensor:
    probes = matrix.new_empty(matrix.shape[-1], width)
    return q_factor(matrix @ probes.normal_(generator=private_generator(matrix.device)))


def _within(basis: Tensor, matrix: Tensor) -> Factors:
    left, values, right = _svd(basis.mH @ matrix)
    return basis @ left, values, right


def _truncated(factors: Factors, rank: int) -> Factors:
    left, values, right = factors
    return left[..., :rank], values[..., :rank], right[..., :rank, :]
