"""Both ends of the Hessian's spectrum, its trace and its density."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from .._support.modes import outside_the_compiler
from .._support.options import check_integer, check_number
from ..objective import Closure, Derivatives
from ..objective.data_parallel import DataParallel, is_first_rank
from ..objective.hessian import Hessian
from ..objective.spectrum import QUADRATURE_STEPS, Estimate, Request, estimate_spectrum
from .current_point import Parameters, like_params, looking_at

# Ample for a network's outliers, and enough for a dense edge at the default tolerance.
_PRODUCTS_FOR_EACH_PAIR = 1000


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """The ends of a Riemannian Hessian's spectrum.

    Attributes:
        lowest, highest: k eigenvalues each, from the outermost inwards.
        lowest_vectors, highest_vectors: their unit eigenvectors, each like `Eigenpair.vector`.
        residual: the largest ‖Hess f[vector] − value · vector‖, measured with fresh products.
        converged: whether that is within the tolerance, and the products can be trusted.
        message: the outcome in words, with a remedy if it has not converged.
        products: how many Hessian products were made in all.
        hessian: where they came from: "autograd" or "finite_difference".
        trace, trace_error: with `probes`, an estimate of the trace and its standard error.
        density: with `probes`, ascending nodes and their weights, which sum to 1.
    """

    lowest: Tensor
    highest: Tensor
    lowest_vectors: list[Any] = field(repr=False)
    highest_vectors: list[Any] = field(repr=False)
    residual: float
    converged: bool
    message: str = field(repr=False)
    products: int
    hessian: str
    trace: float | None = None
    trace_error: float | None = None
    density: tuple[Tensor, Tensor] | None = field(default=None, repr=False)


@outside_the_compiler
def spectrum(
    params: Parameters,
    closure: Closure,
    *,
    k: int = 1,
    tol: float = 1e-3,
    probes: int = 0,
    max_products: int | None = None,
    seed: int = 0,
    process_group: Any = None,
    progress: bool = False,
) -> Spectrum:
    """The k lowest and k highest eigenpairs of the Riemannian Hessian where `params` are.

    Args:
        params: a parameter or several, with or without names. They are left as they are.
        closure: returns the loss, or calls `backward` for each batch of a loader. Then it is
            called for each product, and needs the memory of one batch.
        k: how many eigenvalues to find at each end. Repeated ones count as often as they occur.
        tol: the bound on each residual, relative to the Hessian's norm.
        probes: how many random vectors estimate the trace and the density, at 32 products each.
        max_products: the budget, probes and checks included. Default: 1000 · k, plus the probes'.
        seed: for the random vectors.
        process_group: the loss is the mean over its ranks, which must all make this call.
        progress: show a count of the products.

    One run of Lanczos serves both ends. It keeps about 20 vectors, or 6k if that is more. With k >
    1, a second run of some 20 products looks for repeated values, and overlooks one with a chance
    of 1%.

    The trace is unbiased, with a standard deviation of at most √(2/probes) times the Hessian's
    Frobenius norm. Each probe gives a Gauss rule of 32 nodes, or fewer under a tight
    `max_products`. That rule is exact for polynomials up to degree 63, so the density resolves
    about 1/32 of the spectrum's width. The share of the n eigenvalues in a wider interval has a
    standard deviation of at most 1/√(2n · probes). If n is at most 256 and at most 32 · probes, the
    trace and the density are exact.

    A run does not converge if its products miss linearity or symmetry by 5e-4 of the norm. Products
    through a custom `backward` are compared with finite differences, which replace them if they are
    wrong.

    >>> x = ManifoldParameter(torch.tensor([0.0, 1.0, 0.0]), Sphere())
    >>> ends = spectrum(x, lambda: x**2 @ torch.tensor([1.0, 2.0, 4.0]))
    >>> round(ends.lowest.item(), 4), round(ends.highest.item(), 4), ends.converged
    (-2.0, 4.0, True)
    """
    check_integer("k", k)
    check_number("tol", tol, 0, 1)
    check_integer("probes", probes, 0)
    check_integer("seed", seed, 0)
    # Each pair takes a step and a residual, and the probes may have half of the budget.
    check_integer(
        "max_products", max_products, max(8 * k, 2 * probes) if probes else 4 * k, optional=True
    )
    if max_products is None:
        for_probes = QUADRATURE_STEPS * probes
        max_products = max(_PRODUCTS_FOR_EACH_PAIR * k, for_probes) + for_probes
    request = Request(float(tol), max_products, k, probes, seed)
    ranks = DataParallel(process_group)
    with looking_at(params, closure, Derivatives(), second_order=True, ranks=ranks) as point:
        if k > (dimension := point.tangent.dimension):
            remedy = (
                "Lower k" if dimension else "Pass parameters that require a gradient and can move"
            )
            raise ValueError(f"k is {k}, but the Hessian has {dimension} eigenvalues. {remedy}.")
        is_hidden = not (progress and is_first_rank())
        with tqdm(desc="spectrum", unit=" products", disable=is_hidden) as bar:
            found = estimate_spectrum(Hessian(point), request, on_product=bar.update)
        vectors = [like_params(params, point, vector) for vector in found.vectors]
        tensor, density = point.gradient.new_tensor, found.density
        return Spectrum(
            lowest=tensor(found.values[:k]),
            highest=tensor(found.values[k:]),
            lowest_vectors=vectors[:k],
            highest_vectors=vectors[k:],
            residual=max(found.residuals),
            converged=found.is_converged,
            message=_message(found, request),
            products=point.objective.counts.hessian,
            hessian=point.objective.hessian_source,
            trace=density.trace if density else None,
            trace_error=density.trace_error if density else None,
            density=(tensor(density.nodes), tensor(density.weights)) if density else None,
        )


def _message(found: Estimate, request: Request) -> str:
    if found.fault:
        return found.fault
    share = max(found.residuals) / (found.norm or 1.0)
    finding = f"The largest residual is {share:.2g} of the Hessian's norm"
    if found.is_converged:
        return f"{finding}."
    if share <= request.tolerance:
        return f"{finding}, but the budget ended the search for further values. Raise max_products."
    return f"{finding}, which is above tol. Raise max_products or tol, or use float64."
