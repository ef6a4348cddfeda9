"""The one place where a model is chosen."""

from typing import NamedTuple

from ...linalg import Operator
from ...linalg.equilibration import equilibrate
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...objective import Point
from ...objective.hessian import Hessian
from .dense import DenseModel
from .diagonal import DiagonalModel
from .model import Model
from .plain import Line, LineModel, PlainModel

# Up to here the matrix takes fewer products than the scaling and a Krylov method do.
_ALWAYS_DENSE = 32
# A larger matrix takes over a second to factorize, or over 64 MB for its basis.
LARGEST_DENSE, _LARGEST_BASIS = 1024, 2**23


class Allowed(NamedTuple):
    """The models that a caller will pay for, beside the plain one.

    Attributes:
        dense_up_to: the dimension up to which the matrix is always formed.
        dense_if_mixed: the dimension up to which it is formed if the units are mixed.
        diagonal: whether a larger problem is equilibrated.
        max_products: for a test of λmin; 0 if there is none.
    """

    dense_up_to: int = 0
    dense_if_mixed: int = 0
    diagonal: bool = False
    max_products: int = 0


PLAIN = Allowed()
SCALED = Allowed(dense_up_to=EXACT_UP_TO, diagonal=True)


def for_a_verdict(max_products: int, *, is_free_of_units: bool = False) -> Allowed:
    dense_up_to = min(max_products, EXACT_UP_TO) or _ALWAYS_DENSE
    dense_if_mixed = (max_products or LARGEST_DENSE) if is_free_of_units else 0
    return Allowed(dense_up_to, dense_if_mixed, True, max_products)


def for_an_eigenvalue(max_products: int) -> Allowed:
    """Lanczos finds λmin in the problem's own units, so a diagonal scaling would not serve it."""
    return for_a_verdict(max_products, is_free_of_units=True)._replace(diagonal=False)


def choose_model(
    point: Point,
    hessian: Hessian,
    allowed: Allowed,
    *seeds: int,
    preconditioner: Operator | None = None,
    line: Line | None = None,
) -> Model:
    """With a `line`, steps keep to it."""
    if line:
        return LineModel(point, hessian, seeds, line)
    dimension = point.tangent.dimension
    fits = dimension <= LARGEST_DENSE and dimension * len(point.gradient) <= _LARGEST_BASIS
    is_small = 0 < dimension <= allowed.dense_up_to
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


def has_mixed_units(hessian: Hessian, *seeds: int) -> bool:
    return not equilibrate(hessian.operator(*seeds), rounds=1).is_uniform
