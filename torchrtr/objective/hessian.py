"""The Riemannian Hessian at a point."""

import math
import re
import weakref
from functools import partial

import torch
from torch import Tensor

from .._support.lazy import cached_property
from .._support.random import private_generator
from ..linalg.operator import RowWise, SymmetricOperator, in_a_loop
from .objective import AUTOGRAD, FINITE_DIFFERENCE, USER, OutOfTimeError
from .point import Point
from .products import AutogradProducts, FiniteDifferences, ProductSource, UserProducts
from .space import Values
from .structure.assembly import Structure, structure_of
from .tangent import Conversion

_NO_SECOND_DERIVATIVE = re.compile(
    "not implemented|must implement|differentiate twice|double backward|Could not run"
    "|not supported",
    re.IGNORECASE,
)


class Hessian:
    """Products with Hess f at one point.

    Every source gives the Euclidean product; the manifold's curvature term is always exact.
    """

    def __init__(self, point: Point, *, for_steps: bool = False) -> None:
        """`for_steps` leaves out the curvature terms that would only mislead a step."""
        self.point, self._objective, self._for_steps = point, point.objective, for_steps
        self.differences, self._autograd = FiniteDifferences(point), AutogradProducts(point)
        self._sources: dict[str, ProductSource] = {
            AUTOGRAD: self._autograd if point.create_graph else self.differences,
            USER: UserProducts(point),
            FINITE_DIFFERENCE: self.differences,
        }
        self._autograd_works = False
        self._along_gradient: dict[str, Tensor] = {}

    def on_face(self, held: Tensor | None) -> "Hessian":
        return Hessian(self.point.on_face(held), for_steps=self._for_steps)

    @property
    def source(self) -> ProductSource:
        return self._sources[self._objective.hessian_source]

    def __call__(self, u: Tensor) -> Tensor:
        """Hess f[u], as precisely as the source allows."""
        return self.point.tangent.project(self._unprojected(u, precise=True))

    def rough(self, u: Tensor) -> Tensor:
        """Hess f[u] plus a normal part, for truncated CG. Finite differences are one-sided."""
        return self._unprojected(u, precise=False)

    def along_gradient(self, point: Point) -> Tensor:
        """`rough` for the unit gradient of `point`, whose batch may be larger than this one's.

        The stopping rule and truncated CG share it.
        """
        objective = self._objective  # Its source may fall back during any product.
        if objective.hessian_source not in self._along_gradient:
            image = self.rough(point.gradient / point.grad_norm)
            self._along_gradient[objective.hessian_source] = image
        return self._along_gradient[objective.hessian_source]

    def curvature_term(self, u: Tensor) -> Tensor:
        """The part of Hess f[u] that the manifold adds."""
        pieces = self.point.space.split(u, self.point.values)
        return self.point.tangent.project(
            self._convert(pieces, list(map(torch.zeros_like, pieces)))
        )

    def euclidean(self, vectors: Values, *, precise: bool = True) -> Values:
        """∇²f[vectors]. Where autograd has none, it falls back to finite differences."""
        objective, source = self._objective, self.source
        if objective.out_of_time():
            raise OutOfTimeError
        objective.counts.hessian += 1
        product = source(vectors, precise=precise)
        is_in_doubt = self._autograd.error or not self._autograd_works
        if (
            is_in_doubt
            and source is self._autograd
            and (failure := self._autograd_failure(product))
        ):
            objective.fall_back(failure)
            return self.differences(vectors, precise=precise)
        return product

    def operator(self, *seeds: int) -> SymmetricOperator:
        """The Hessian, with a generator of its own for random tangent vectors."""
        space, tangent = self.point.space, self.point.tangent
        generator = private_generator(space.device, *seeds)
        if self.source is self._autograd and not self._autograd_works and tangent.dimension:
            # The accuracy depends on whether autograd can do it.
            self.rough(tangent.probe(private_generator(space.device, "first product")))
        is_flat = all(space.flats)
        return SymmetricOperator(
            partial(self._unprojected, precise=True),
            tangent.project,
            lambda: tangent.sample(generator),
            tangent.dimension,
            self.source.accuracy,
            None if is_flat else self.curvature_term,
            RowWise(self._rows, tangent.project_rows, None if is_flat else self._term_of_rows),
            lambda: tangent.probe(generator),
        )

    @property
    def structure(self) -> Structure | None:
        """What the cost's sums of squares give, for as long as autograd is trusted."""
        return self._structure if self.point.sums and self.source is self._autograd else None

    @cached_property
    def _structure(self) -> Structure | None:
        # Through a proxy, since a cycle would keep the graph and the blocks until a collection.
        return structure_of(self.point, weakref.proxy(self))

    def _rows(self, rows: Tensor) -> Tensor:
        """The products with all rows, short of their last projection."""
        point, objective, tangent = self.point, self._objective, self.point.tangent
        if objective.out_of_time():
            raise OutOfTimeError
        if self.source is self._autograd and self._autograd_works:
            stacks = point.space.split_rows(rows, point.values)
            if (
                products := self._autograd.of_stacks(tangent.vectors_of_stacks(stacks))
            ) is not None:
                objective.counts.hessian += len(rows)
                return self._convert.of_stacks(stacks, products)
        return in_a_loop(partial(self._unprojected, precise=True))(rows)

    def _term_of_rows(self, rows: Tensor) -> Tensor:
        stacks = self.point.space.split_rows(rows, self.point.values)
        return self._convert.of_stacks(stacks, list(map(torch.zeros_like, stacks)))

    def _unprojected(self, u: Tensor, *, precise: bool) -> Tensor:
        point = self.point
        pieces = point.space.split(u, point.values)
        return self._convert(
            pieces, self.euclidean(point.tangent.vectors_of(pieces), precise=precise)
        )

    @cached_property
    def _convert(self) -> Conversion:
        return Conversion(self.point.tangent, self.point.euclidean_gradient, self._for_steps)

    def _autograd_failure(self, product: Values) -> str | None:
        if error := self._autograd.error:
            is_missing = not self._autograd_works and _NO_SECOND_DERIVATIVE.search(str(error))
            if self._objective.needs_hessian and not is_missing:
                raise error
            first_line = str(error).partition("\n")[0].rstrip(".")[:160]
            return f"Autograd has no second derivative for this cost ({first_line})."
        # What spoils one product spoils them all, so only the first is looked at.
        if not (
            self._autograd_works or math.isfinite(self.point.space.flatten(product).sum().item())
        ):
            return "Autograd's Hessian product is not finite at the current point."
        self._autograd_works = True
        return None
