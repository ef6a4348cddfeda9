"""The smallest eigenvalue of a symmetric operator on a subspace, and how far it can be trusted."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import Operator
from .dense import diagonalize
from .lanczos import Lanczos, least_overlap
from .norms import norm, normalized
from .operator import SmallestEigenvalue, SymmetricOperator

EXACT_UP_TO = 256
"""The largest dimension in which the whole matrix is formed: Lanczos needs as many products."""

FAILURE_PROBABILITY = 1e-6
"""The chance, over its random start, that Lanczos establishes a lower bound that is false."""

# The error of a λmin that is only reported, relative to the norm, which is worth no more steps.
_POLISHED = 1e-6


def smallest_eigenvalue(
    operator: SymmetricOperator,
    *,
    tolerance: float,
    max_products: int,
    threshold: float | None = None,
) -> SmallestEigenvalue:
    """Find λmin to `tolerance` times the operator's norm.

    With a `threshold`, the aim is only to tell on which side of it λmin lies, and the value is
    refined as far as a modest share of further products allows.
    """
    if operator.dimension == 0:
        return SmallestEigenvalue(math.inf, math.inf, 0.0, operator.sample)
    if operator.dimension <= min(EXACT_UP_TO, max_products):
        return diagonalize(operator).lowest()

    overlap = least_overlap(FAILURE_PROBABILITY, operator.dimension)
    lanczos = Lanczos(operator.unprojected, operator.project, operator.sample())
    bound, budget = -math.inf, max_products
    while True:
        _extend(lanczos, budget)
        value, residual, weights = lanczos.lowest()
        accuracy = tolerance * lanczos.norm
        candidate = value - accuracy if threshold is None else threshold
        if lanczos.excludes_below(candidate, overlap):
            bound = candidate
        decided = bound > -math.inf or (threshold is not None and value < threshold)
        if decided:
            budget = min(budget, 2 * len(lanczos) + 100)
        if (decided and residual <= accuracy) or lanczos.exhausted or len(lanczos) >= budget:
            break
    return SmallestEigenvalue(
        value,
        bound if bound <= value else -math.inf,
        FAILURE_PROBABILITY,
        lambda: operator.project(lanczos.combine(weights)),
    )


def is_bounded_below(lanczos: Lanczos, dimension: int, threshold: float, max_products: int) -> bool:
    """Go on with a run from a random start, just until it is known if λmin ≥ `threshold`."""
    overlap = least_overlap(FAILURE_PROBABILITY, dimension)
    while not (is_bounded := lanczos.excludes_below(threshold, overlap)):
        if lanczos.has_value_below(threshold) or lanczos.exhausted or len(lanczos) >= max_products:
            break
        # These tests are cheap, so the blocks are shorter than those of `_extend`.
        lanczos.extend_to(min(len(lanczos) + 2 + len(lanczos) // 16, max_products))
    return is_bounded


def lowest_so_far(
    lanczos: Lanczos, operator: SymmetricOperator, max_products: int
) -> tuple[float, Callable[[], Tensor]]:
    """The lowest Ritz pair; after one more block if it stands apart, and so converges quickly."""
    value, residual, weights = lanczos.lowest()
    gap = lanczos.ritz_value(1) - value if len(lanczos) > 1 else 0.0
    # The value's error is about residual² / gap.
    if 4 * residual < gap and residual * (residual / gap) > _POLISHED * lanczos.norm:
        _extend(lanczos, max_products)
        value, _, weights = lanczos.lowest()
    return value, lambda: normalized(operator.project(lanczos.combine(weights)))


def _extend(lanczos: Lanczos, max_products: int) -> None:
    """By a block of steps, which shares one wait for the device and one look at the results."""
    lanczos.extend_to(min(len(lanczos) + max(8, len(lanczos) // 8), max_products))


def refine(
    operator: SymmetricOperator, precondition: Operator, start: Tensor, max_products: int
) -> float:
    """A lower Rayleigh quotient than `start` has, by Knyazev's LOBPCG.

    Unlike Lanczos it takes a preconditioner, so mixed units do not hold it back.
    """
    vectors = normalized(start)[None].double()
    images = operator.apply(normalized(start))[None].double()
    for _ in range(max_products - 2):
        value = vectors[0].dot(images[0])
        residual = (images[0] - value * vectors[0]).to(start)
        if not norm(residual) > operator.accuracy**0.5 * abs(value):
            break
        new = normalized(precondition(normalized(residual))).double()
        for _ in range(2):  # Orthogonalize twice: one pass leaves errors as large as the remainder.
            new = normalized(new - vectors @ new @ vectors)
        if not new.isfinite().all():
            break
        new = operator.project(new.to(start))
        vectors = torch.cat([vectors, new[None].double()])
        images = torch.cat([images, operator.apply(new)[None].double()])
        matrix = vectors @ images.T
        weights = torch.linalg.eigh((matrix + matrix.T) / 2).eigenvectors[:, 0]
        # The new vector, and the direction in which it has moved.
        mixing = torch.linalg.qr(torch.stack([weights, vectors @ vectors[0]], dim=1)).Q.T
        vectors, images = mixing @ vectors, mixing @ images
    vector = normalized(vectors[0].to(start))
    return vector.dot(operator.apply(vector)).item()
