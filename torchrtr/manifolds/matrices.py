"""Matrix building blocks that several geometries share. All act on the last two axes."""

import math

import torch
from torch import Tensor

from .._precision import epsilon

# The polar iteration converges below 1; near that it is no faster than an SVD.
_ITERATE_BELOW = 0.8


def hermitian_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) * 0.5


def skew_part(matrix: Tensor) -> Tensor:
    return (matrix - matrix.mH) * 0.5


def identity_like(matrix: Tensor) -> Tensor:
    """The identity with as many columns as `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def gram_error(tall: Tensor) -> Tensor:
    """YᴴY − I."""
    return tall.mH @ tall - identity_like(tall)


def q_factor(tall: Tensor) -> Tensor:
    """Q of the QR factorization in which R has a positive diagonal, which makes it smooth."""
    q, r = torch.linalg.qr(tall)
    phases = r.diagonal(dim1=-2, dim2=-1).sgn()
    return q * phases.masked_fill(phases == 0, 1)[..., None, :]


def polar_factor(tall: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns, Y (YᴴY)^(-1/2); NaN if Y is not finite."""
    error = gram_error(tall)
    bound = torch.linalg.matrix_norm(error.detach()).max().item() if error.numel() else 0.0
    if bound < _ITERATE_BELOW:
        return tall @ _inverse_root(error, bound)
    if not math.isfinite(bound) and not tall.isfinite().all():
        return torch.full_like(tall, math.nan)
    left, _, right = torch.linalg.svd(tall, full_matrices=False)
    # An SVD's factors are some ten roundings from orthonormal; one more step removes those.
    nearly = left @ right
    return nearly - 0.5 * nearly @ gram_error(nearly)


def _inverse_root(error: Tensor, bound: float) -> Tensor:
    """(I + E)^(-1/2) for ‖E‖ ≤ bound < 1, by a Newton-Schulz iteration of third order.

    A step turns an error e into at most (5e³ + 3e⁴)/8, so the bound tells when to stop and the
    device is not asked again.
    """
    identity = identity_like(error)
    root = None
    while True:
        factor = identity + error @ (0.375 * error - 0.5 * identity)
        root = factor if root is None else root @ factor
        bound = bound**3 * (5 + 3 * bound) / 8
        if bound <= epsilon(error):
            return root
        error = factor @ (identity + error) @ factor - identity
