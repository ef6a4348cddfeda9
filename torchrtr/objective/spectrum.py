"""The Hessian's spectrum at a point, within a budget of products, and how far it can be trusted."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._support.random import private_generator
from ..linalg import NonFiniteProductError
from ..linalg.both_ends import Array, Goal, Krylov, find_ends, quadrature
from ..linalg.norms import norm, normalized
from ..linalg.operator import SymmetricOperator
from ..linalg.smallest_eigenvalue import EXACT_UP_TO
from .hessian import Hessian
from .hessian_check import Agreement, check_products, check_unscaled
from .objective import FINITE_DIFFERENCE, USER
from .premises import hides_parameters

BASIS = 20
"""The vectors that Lanczos keeps, as in ARPACK. Fewer steps can miss an outlier altogether."""

QUADRATURE_STEPS = 32
"""The products for each probe, which make its quadrature exact up to degree 63."""

NONLINEARITY = 5e-4
"""Products that miss linearity by this share of the norm are no matrix's. Half precision does."""

# The errors of right products stay within this many times their accuracy.
_PRODUCT_ERROR = 30
# If the start holds little of an outermost eigenvector, the next pair converges first and hides it.
# On networks that happens in one run of fifty without a margin. This one costs less than ARPACK's.
_MARGIN = 10.0
# The weight of a random vector in a warm start, which lets Lanczos find other eigenvectors.
_STIR = 0.05
# A check of the products needs three lengths to see differences settle, and seldom more than eight.
_FEWEST_LENGTHS, _MOST_LENGTHS = 3, 8
# Beside one product for each length, it takes one for the scale and two for the Hessian's change.
_CHECK_OVERHEAD = 3

_NOT_LINEAR = (
    "The Hessian products are not linear and symmetric. Evaluate the closure in float32 or float64 "
    "without autocast, on the same data in every call; finite differences also need a smooth cost."
)
_HIDDEN_LAYERS = (
    "checkpoint(use_reentrant=True) hides layers from the Hessian products. Use "
    "use_reentrant=False."
)
_UNCONFIRMED = (
    "Finite differences could not confirm the Hessian products of a custom backward. Raise "
    "max_products, use float64, or move away from a kink."
)


@dataclass(frozen=True)
class Request:
    """What to measure, and what it may cost.

    Attributes:
        exact_up_to: the dimension up to which all eigenvalues are found, if the budget allows.
        margin, both: as in `Goal`.
        checks: whether doubtful products are compared with finite differences.
        measures: whether residuals come from fresh products. If not, nothing is claimed.
    """

    tolerance: float
    max_products: int
    k: int = 1
    probes: int = 0
    seed: int = 0
    basis: int = BASIS
    fewest_steps: int = BASIS
    exact_up_to: int = 0
    margin: float = _MARGIN
    both: bool = True
    checks: bool = True
    measures: bool = True


@dataclass(frozen=True)
class Density:
    nodes: Array
    weights: Array
    trace: float
    trace_error: float


@dataclass(frozen=True)
class Estimate:
    """The k lowest pairs, ascending, and then the k highest, descending.

    Attributes:
        rounding: the residual that is left if the terms of a product cancel.
        fault: why the products cannot be trusted, if so.
        is_converged: whether they can, and the residuals are within the tolerance.
    """

    values: list[float]
    vectors: list[Tensor]
    residuals: list[float]
    rounding: float
    fault: str | None
    is_converged: bool
    density: Density | None = None

    @property
    def norm(self) -> float:
        return max(map(abs, self.values))


def estimate_spectrum(
    hessian: Hessian,
    request: Request,
    start: Tensor | None = None,
    on_product: Callable[[], object] = lambda: None,
) -> Estimate:
    """`start` is a vector near the wanted ones. The dimension must be at least `request.k`."""
    operator = plain_operator(hessian, request.seed, on_product)
    counts = hessian.point.objective.counts
    is_doubtful = request.checks and is_in_doubt(hessian)
    budget = _divide(request, operator.dimension, is_doubtful)
    if budget.is_exact:
        request = replace(request, basis=operator.dimension, fewest_steps=operator.dimension)
    limit = counts.hessian + budget.before_probes

    found = _ends(hessian, operator, request, start, budget.before_probes - budget.reserve)
    if is_doubtful:
        agreement = Agreement.UNCLEAR
        if budget.reserve:
            lengths = lengths_within(request.max_products)
            agreement = confirm(hessian, operator, found.vectors[0], found.norm, lengths)
        if agreement is Agreement.DIFFER:
            found = _ends(hessian, operator, request, start, limit - counts.hessian)
        elif agreement is Agreement.UNCLEAR:
            found = replace(found, fault=found.fault or _UNCONFIRMED, is_converged=False)
    if request.checks and hides_parameters(hessian.point):
        found = replace(found, fault=_HIDDEN_LAYERS, is_converged=False)
    if request.probes and found.density is None:
        found = replace(found, density=_density(operator, request.probes, budget.each_probe))
    return found


class _Budget(NamedTuple):
    """How the products are divided.

    Attributes:
        reserve: those of `before_probes` for a check and a second run; 0 if there is no check.
        is_exact: whether all eigenvalues are found, which makes probes needless.
    """

    before_probes: int
    reserve: int
    each_probe: int
    is_exact: bool


def _divide(request: Request, dimension: int, is_doubtful: bool) -> _Budget:
    total = request.max_products
    least = 2 * request.k * (1 + request.measures)  # A step and a residual for each pair.
    each_probe = min(QUADRATURE_STEPS, total // 2 // max(request.probes, 1))
    for_probes = request.probes * each_probe
    reserve = 2 * (lengths_within(total) + _CHECK_OVERHEAD) + least
    if not is_doubtful or total - for_probes - reserve < least:
        reserve = 0
    # A small matrix is known exactly for less than the probes would cost.
    exact_up_to = max(request.exact_up_to, min(for_probes, EXACT_UP_TO))
    is_exact = dimension <= min(exact_up_to, total - reserve - least)
    return _Budget(total if is_exact else total - for_probes, reserve, each_probe, is_exact)


def plain_operator(
    hessian: Hessian, seed: int, on_product: Callable[[], object] = lambda: None
) -> SymmetricOperator:
    """Unlike `Hessian.operator`, it spends no product on learning its accuracy."""
    tangent = hessian.point.tangent
    generator = private_generator(hessian.point.space.device, "spectrum", seed)

    def product(vector: Tensor) -> Tensor:
        on_product()
        return hessian(vector)

    return SymmetricOperator(
        product, tangent.project, lambda: tangent.sample(generator), tangent.dimension
    )


def is_in_doubt(hessian: Hessian) -> bool:
    """Torch's own operations have right second derivatives, or raise. A user's code may not."""
    source = hessian.point.objective.hessian_source
    return source == USER or (source != FINITE_DIFFERENCE and hessian.point.has_custom_backward)


def lengths_within(max_products: int) -> int:
    """How many lengths a check may try. Two checks take six passes for each: half the budget."""
    return max(_FEWEST_LENGTHS, min(max_products // 12, _MOST_LENGTHS))


def confirm(
    hessian: Hessian, operator: SymmetricOperator, vector: Tensor, scale: float, lengths: int
) -> Agreement:
    """Check along a random direction, and along an eigenvector, where an error is not diluted."""
    agreement = check_unscaled(hessian, operator, lengths).agreement
    if agreement is Agreement.DIFFER:
        return agreement
    along = check_products(hessian, vector, norm, scale, lengths).agreement
    return along if along is Agreement.DIFFER else agreement


def product_error(hessian: Hessian) -> float:
    """The most that rounding adds to a residual, relative to the terms of a product."""
    return min(_PRODUCT_ERROR * hessian.source.accuracy, NONLINEARITY)


def cancellation_error(hessian: Hessian) -> float:
    """What rounding leaves where a manifold's curvature term cancels the Euclidean product."""
    point = hessian.point
    if all(point.space.flats):
        return 0.0
    return product_error(hessian) * point.euclidean_grad_norm / point.size


def _ends(
    hessian: Hessian, operator: SymmetricOperator, request: Request, start: Tensor | None, most: int
) -> Estimate:
    k, first = request.k, normalized(operator.sample())
    if start is not None:
        first = operator.project(start.add(first, alpha=_STIR))
    most -= 2 * k * request.measures
    # Each wanted pair needs room for itself, a second start and a step.
    krylov = Krylov(operator, first, min(max(request.basis, 6 * k + 2), most + 1))
    del first
    goal = Goal(k, request.tolerance, request.margin, request.both)
    is_whole = find_ends(krylov, goal, request.fewest_steps, most)
    ritz, vectors, residuals, defect = krylov.ritz(), [], [], 0.0
    for place in ritz.ends(k):
        vector, residual = krylov.vector(ritz.weights[:, place]), float(ritz.residuals[place])
        if request.measures:
            image = operator.unprojected(vector)
            residual = norm(image.sub(vector, alpha=ritz.values[place]))
            defect = max(defect, norm(image - krylov.expected_image(ritz.weights[:, place])))
        vectors.append(vector)
        residuals.append(residual)
    if not math.isfinite(sum(residuals)):
        raise NonFiniteProductError
    rounding = cancellation_error(hessian)
    is_linear = defect <= NONLINEARITY * ritz.norm + rounding
    is_close = max(residuals) <= request.tolerance * ritz.norm + rounding
    # In a few steps, a small residual may only mean that the ends have not yet been seen.
    is_explored = krylov.is_complete or krylov.products >= request.fewest_steps
    density = None
    if request.probes and krylov.is_complete:
        weights = np.full(operator.dimension, 1 / operator.dimension)
        density = Density(ritz.values, weights, float(ritz.values.sum()), 0.0)
    return Estimate(
        ritz.values[ritz.ends(k)].tolist(),
        vectors,
        residuals,
        rounding,
        None if is_linear else _NOT_LINEAR,
        request.measures and is_linear and is_close and is_whole and is_explored,
        density,
    )


def _density(operator: SymmetricOperator, probes: int, steps: int) -> Density:
    """Stochastic Lanczos quadrature. Its mean is Hutchinson's estimate of the trace."""
    rules = [quadrature(operator, steps) for _ in range(probes)]
    traces = [operator.dimension * float(nodes @ weights) for nodes, weights in rules]
    nodes, weights = (np.concatenate(each) for each in zip(*rules, strict=True))
    order = nodes.argsort()
    error = statistics.stdev(traces) / math.sqrt(probes) if probes > 1 else math.inf
    return Density(nodes[order], weights[order] / probes, statistics.fmean(traces), error)
