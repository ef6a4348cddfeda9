"""The one place where a model is chosen."""

import math
from typing import NamedTuple

from ...linalg import NonFiniteProductError, Operator
from ...linalg.equilibration import equilibrate
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...objective import Point
from ...objective.hessian import Hessian
from .bounded import BoundedModel
from .dense import DenseModel
from .diagonal import DiagonalModel
from .model import Model
from .plain import Line, LineModel, PlainModel
from .preconditioned import PreconditionedModel
from .sparse import SparseModel

# Up to here the matrix takes fewer products than the scaling and a Krylov method do.
_ALWAYS_DENSE = 32
# A larger matrix takes over a second to factorize, or over 64 MB for its basis.
LARGEST_DENSE, _LARGEST_BASIS = 1024, 2**23
# A factor that costs this many Hessian products is used before Krylov methods have been tried.
_CHEAP_FACTOR = 30
# A verdict by Lanczos takes several times the products of a subproblem.
_VERDICT_OVER_STEP = 8


class Allowed(NamedTuple):
    """The models that a caller will pay for, beside the plain one.

    Attributes:
        dense_up_to: the dimension up to which the matrix is always formed.
        dense_if_mixed: the dimension up to which it is formed if the units are mixed.
        diagonal: whether a larger problem is equilibrated.
        max_products: for a test of λmin; 0 if there is none.
        sparse_up_to: the most Hessian products that a factor from sums of squares may cost.
        sparse_above: the dimension up to which the whole matrix is preferred, as it resolves more.
        gauss_newton: whether steps from such a factor are to leave out the second derivatives.
    """

    dense_up_to: int = 0
    dense_if_mixed: int = 0
    diagonal: bool = False
    max_products: int = 0
    sparse_up_to: float = 0
    sparse_above: int = 0
    gauss_newton: bool = False


PLAIN = Allowed()
SCALED = Allowed(dense_up_to=EXACT_UP_TO, diagonal=True)


def for_a_step(*, is_scaled: bool, most_products: int, is_far: bool) -> Allowed:
    """A factor may cost what the costliest subproblem so far did, in `most_products`."""
    allowed = SCALED if is_scaled else PLAIN
    return allowed._replace(sparse_up_to=max(_CHEAP_FACTOR, most_products), gauss_newton=is_far)


def for_a_verdict(
    max_products: int, *, is_free_of_units: bool = False, most_products: int = 0
) -> Allowed:
    dense_up_to = min(max_products, EXACT_UP_TO) or _ALWAYS_DENSE
    dense_if_mixed = (max_products or LARGEST_DENSE) if is_free_of_units else 0
    sparse_up_to = _VERDICT_OVER_STEP * max(_CHEAP_FACTOR, most_products)
    return Allowed(dense_up_to, dense_if_mixed, True, max_products, sparse_up_to, dense_up_to)


def for_an_eigenvalue(max_products: int) -> Allowed:
    """Lanczos finds λmin in the problem's own units, so a diagonal scaling would not serve it."""
    allowed = for_a_verdict(max_products, is_free_of_units=True)
    return allowed._replace(diagonal=False, sparse_up_to=0)


def choose_model(
    point: Point,
    hessian: Hessian,
    allowed: Allowed,
    *seeds: int,
    preconditioner: Operator | None = None,
    line: Line | None = None,
) -> Model:
    """With a `line`, steps keep to it. In a `Box`, each face that a step meets gets a model."""

    def choose(point: Point, hessian: Hessian) -> Model:
        return _on_a_face(point, hessian, allowed, seeds, preconditioner, line)

    model = choose(point, hessian)
    return BoundedModel(model, point.room, choose) if point.room else model


def _on_a_face(
    point: Point,
    hessian: Hessian,
    allowed: Allowed,
    seeds: tuple[int, ...],
    preconditioner: Operator | None,
    line: Line | None,
) -> Model:
    if line:
        return LineModel(point, hessian, seeds, line)
    dimension = point.tangent.dimension
    fits = fits_a_dense_model(point)
    is_small = 0 < dimension <= allowed.dense_up_to
    if model := structured_model(point, hessian, allowed, *seeds):
        return model
    is_dense_if_mixed = fits and 0 < dimension <= allowed.dense_if_mixed
    if not (is_small or is_dense_if_mixed or allowed.diagonal):
        return PlainModel(point, hessian, seeds, allowed.max_products, preconditioner)
    operator = hessian.operator(*seeds)
    dense = DenseModel(point, hessian, operator)
    if is_small:
        return dense
    scaling = equilibrate(operator)
    if is_dense_if_mixed and not scaling.is_uniform:
        return dense
    fallback = dense if fits else None
    return DiagonalModel(point, hessian, operator, scaling, allowed.max_products, fallback)


def fits_a_dense_model(point: Point) -> bool:
    dimension = point.tangent.dimension
    return dimension <= LARGEST_DENSE and dimension * len(point.gradient) <= _LARGEST_BASIS


def structured_model(
    point: Point, hessian: Hessian, allowed: Allowed, *seeds: int
) -> SparseModel | PreconditionedModel | None:
    """The model that the cost's sums of squares give, if it has any and they are worth it."""
    if not (point.sums and allowed.sparse_up_to and point.tangent.dimension > allowed.sparse_above):
        return None
    try:
        structure = hessian.structure
        if not (structure and (analysis := structure.analysis(allowed.sparse_up_to))):
            return None
        parts = point, hessian, structure, analysis, seeds
        is_far = allowed.gauss_newton
        if (is_far and structure.is_whole_cost) or structure.exact.error < math.inf:
            return SparseModel(*parts, prefers_gauss_newton=is_far, is_scaled=allowed.diagonal)
        return PreconditionedModel.of(*parts, allowed.max_products)
    except (RuntimeError, MemoryError, NonFiniteProductError):
        return None  # Such as for an operation without a derivative that only the blocks need.


def sparse_inverse(hessian: Hessian) -> Operator | None:
    """About H⁻¹, for a problem that is too large for a dense model and has a sparse one."""
    dimension = hessian.point.tangent.dimension
    # Conjugate gradients may need a product for each dimension.
    allowed = Allowed(sparse_up_to=dimension, sparse_above=EXACT_UP_TO)
    model = structured_model(hessian.point, hessian, allowed)
    return model.inverse() if model else None


def has_mixed_units(hessian: Hessian, *seeds: int) -> bool:
    return not equilibrate(hessian.operator(*seeds), rounds=1).is_uniform
