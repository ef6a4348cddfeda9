"""λmin at a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from .._support.modes import outside_the_compiler
from .._support.options import check_integer, check_number
from ..linalg.lanczos import Lanczos, least_overlap
from ..linalg.norms import norm
from ..linalg.operator import SmallestEigenvalue, SymmetricOperator
from ..linalg.smallest_eigenvalue import FAILURE_PROBABILITY
from ..objective import Closure, Derivatives
from ..objective.hessian import Hessian
from ..objective.hessian_check import Agreement
from ..objective.premises import hides_parameters
from ..objective.spectrum import (
    NONLINEARITY,
    cancellation_error,
    confirm,
    is_in_doubt,
    lengths_within,
    plain_operator,
    product_error,
)
from ..solvers.models.checked import checked_model, holds_along
from ..solvers.models.choice import LARGEST_DENSE, for_an_eigenvalue
from .current_point import Parameters, like_params, looking_at

# The Lanczos vectors that are kept, whatever their size. A network's λmin seldom needs more.
_KEPT = 24
# Dropping weights of this share of the tolerance adds less than half of it to the residual.
_NEGLIGIBLE_TAIL = 1 / 8


@dataclass(frozen=True, kw_only=True)
class Eigenpair:
    """The smallest eigenvalue of a Riemannian Hessian.

    Attributes:
        value: λmin. If not `converged`, it is only known to be at least λmin.
        vector: a unit eigenvector, as a tangent vector for each parameter. It is a list, unless
            `params` was a single tensor.
        residual: ‖Hess f[vector] − value · vector‖.
        converged: whether λmin is established to the tolerance: exactly in up to 256 dimensions,
            otherwise with a failure probability of 1e-6. False also if the measured residual is
            larger, as under autocast, where finite differences cannot confirm the Hessian, or
            where a reentrant checkpoint hides layers.
        hessian: where the products came from: "autograd", "finite_difference" or "user".
    """

    value: float
    vector: Any = field(repr=False)
    residual: float
    converged: bool
    hessian: str


@outside_the_compiler
def lambda_min(
    params: Parameters,
    closure: Closure,
    *,
    tol: float | None = None,
    max_lanczos: int = 20_000,
    seed: int = 0,
    gradient: Callable[..., Any] | None = None,
    hessian: str | Callable[..., Any] = "autograd",
) -> Eigenpair:
    """The smallest eigenvalue of the Riemannian Hessian at the point that `params` hold.

    Args:
        params: a parameter or several, with or without names. They are left as they are.
        closure: returns the loss, or calls `backward` for each batch, as in `spectrum`.
        tol: the accuracy, relative to the Hessian's norm. Default: 1e-9, or 1e-5 in float32.
        max_lanczos: the budget of Hessian products. A few more serve the checks.
        seed, gradient, hessian: as in `RTR`.

    Above 1,024 dimensions, or above `max_lanczos`, it keeps 24 vectors or 64 MB of them, and checks
    only the derivatives that you supply.

    >>> x = ManifoldParameter(torch.tensor([0.0, 1.0, 0.0]), Sphere())
    >>> round(lambda_min([x], lambda: x**2 @ torch.tensor([1.0, 2.0, 3.0])).value, 4)
    -2.0
    """
    check_number("tol", tol, 0, 1, optional=True)
    check_integer("max_lanczos", max_lanczos)
    with looking_at(params, closure, Derivatives(gradient, hessian), second_order=True) as point:
        products = Hessian(point)
        tolerance = tol or max(1e-9, min(100 * point.epsilon, 0.01))
        is_small = point.tangent.dimension <= min(max_lanczos, LARGEST_DENSE)
        found = (_by_model if is_small else _by_lanczos)(products, tolerance, max_lanczos, seed)
        vector, residual, converged = torch.zeros_like(point.gradient), 0.0, True
        if point.tangent.dimension:
            vector = found.lowest.vector
            residual = norm(products(vector) - found.lowest.value * vector)
            converged = found.is_established and _is_explained(residual, found, products, tolerance)
        return Eigenpair(
            value=found.lowest.value,
            vector=like_params(params, point, vector),
            residual=residual,
            converged=converged and not hides_parameters(point),
            hessian=point.objective.hessian_source,
        )


class _Found(NamedTuple):
    """`residual` is the one to expect of linear products, and `norm` gives the Hessian's."""

    lowest: SmallestEigenvalue
    is_established: bool
    residual: float
    norm: Callable[[], float]


def _by_model(products: Hessian, tolerance: float, max_products: int, seed: int) -> _Found:
    """The budget covers the whole matrix, which keeps λmin's digits in mixed units."""
    allowed = for_an_eigenvalue(max_products)
    checked = checked_model(products, allowed, seed)
    lowest = checked.model.lowest(tolerance)
    if not holds_along(checked.model, lambda: lowest.vector):
        lowest = checked_model(products, allowed, seed).model.lowest(tolerance)
    is_established = checked.is_reconciled and lowest.is_bounded
    return _Found(lowest, is_established, 0.0, checked.model.operator.norm_estimate)


def _by_lanczos(products: Hessian, tolerance: float, max_products: int, seed: int) -> _Found:
    operator, counts = plain_operator(products, seed), products.point.objective.counts
    found = _lanczos(operator, tolerance, max_products)
    if not is_in_doubt(products):
        return found
    lengths = lengths_within(max_products)
    agreement = confirm(products, operator, found.lowest.vector, found.norm(), lengths)
    if agreement is Agreement.DIFFER:
        return _lanczos(operator, tolerance, max(1, max_products - counts.hessian))
    return found._replace(is_established=found.is_established and agreement is Agreement.AGREE)


def _lanczos(operator: SymmetricOperator, tolerance: float, max_products: int) -> _Found:
    """Without restarts, on which the lower bound rests. The budget includes a second pass."""
    overlap = least_overlap(FAILURE_PROBABILITY, operator.dimension)
    lanczos = Lanczos(operator.unprojected, operator.project, operator.sample(), keep=_KEPT)
    left, bound = max_products, -math.inf
    while True:
        lanczos.extend(max(1, min(2 + len(lanczos) // 16, left // 2)))
        value, residual, weights = lanczos.lowest()
        scale, left = lanczos.norm, max_products - len(lanczos) - lanczos.recomputed
        if lanczos.excludes_below(value - tolerance * scale, overlap):
            bound = value - tolerance * scale
        is_done = -math.inf < bound <= value and residual <= tolerance * scale / 2
        if is_done or lanczos.exhausted or left <= 0:
            break
    # The bound takes more steps than the vector, whose last weights need no second pass.
    tails = np.sqrt(np.cumsum(np.square(weights[::-1])))[::-1]
    needed = int((tails > _NEGLIGIBLE_TAIL * min(tolerance, NONLINEARITY)).sum())
    vector = operator.project(lanczos.combine(weights[:needed]))
    lowest = SmallestEigenvalue(value, bound, FAILURE_PROBABILITY, lambda: vector)
    return _Found(lowest, -math.inf < bound <= value, residual, lambda: scale)


def _is_explained(residual: float, found: _Found, products: Hessian, tolerance: float) -> bool:
    """Whether a measured residual is within the tolerance, and what linear products would leave."""
    residual -= cancellation_error(products)

    def holds_for(scale: float) -> bool:
        is_close = residual <= (tolerance + product_error(products)) * scale
        return is_close and residual <= found.residual + NONLINEARITY * scale

    return holds_for(abs(found.lowest.value)) or holds_for(found.norm())
