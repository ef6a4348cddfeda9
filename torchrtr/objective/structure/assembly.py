"""The Hessian of a cost with sums of squares as a sparse matrix, checked against autograd's."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ..._support.random import private_generator
from ...linalg import Operator
from ...linalg.blocks import Array, BlockMatrix, Blocks, Pattern, inner
from ...linalg.cholesky import Analysis, LazyAnalysis, memory_bytes
from ..backward import run_backward
from ..point import Point
from .nodes import Nodes, as_blocks, as_stack, cut
from .slots import parameters_behind, slot_for
from .terms import Terms

# An entry of a true product and of the matrix's agree to this many roundings of their terms.
_ROUNDINGS_IN_A_PRODUCT = 64
# A Hessian product takes as long as this many operations of a factorization: for each entry of the
# residuals and their inputs, and for autograd's own overhead.
_WORK_AN_ENTRY, _WORK_A_PRODUCT = 600, 4e6
# The blocks, their places and their temporaries take about this many bytes for each entry.
_BYTES_AN_ENTRY = 80


class Assembled(NamedTuple):
    """A matrix in the nodes' bases.

    Attributes:
        sizes: positive weights D, for which D^-½ · matrix · D^-½ is free of units.
        error: its measured distance from the Hessian in those coordinates; inf if it is another.
    """

    matrix: BlockMatrix
    sizes: Array
    error: float = math.inf


class _Parts(NamedTuple):
    """Blocks to be added up: on each parameter's diagonal, and those that join two slots."""

    diagonals: list[Tensor]
    couplings: list[Tensor]


def structure_of(point: Point, product: Operator) -> "Structure | None":
    """None if the cost has no sums that can be used. `product` is the true Hessian's."""
    if not point.sums or point.objective.ranks.group is not None:
        return None
    point.space.load(point.values)
    parameters, totals = point.space.parameters, [each.total for each in point.sums]
    loss = point.loss_with_graph
    weights = run_backward(
        [loss], [torch.ones_like(loss)], totals, retain_graph=True, create_graph=True
    )
    uses = {
        place: [(x, k) for x in each.inputs for k in parameters_behind(x.tensor, parameters)]
        for place, each in enumerate(point.sums)
        if weights[place] is not None
    }
    indexed: list[list[Tensor]] = [[] for _ in parameters]
    for given, k in itertools.chain(*uses.values()):
        if given.rows is not None:
            indexed[k].append(given.tensor)
    cuts = [cut(point, k, tensors) for k, tensors in enumerate(indexed)]
    nodes = [each for each in cuts if each is not None]
    if len(nodes) < len(cuts):
        return None
    terms = []
    for place, (recorded, weight) in enumerate(zip(point.sums, weights, strict=True)):
        slots = [slot_for(given, k, parameters[k], nodes[k]) for given, k in uses.get(place, [])]
        # Any other sum counts as a further term of the cost.
        if weight is not None and slots and all(slots):
            terms.append(Terms(recorded, place, weight.item(), list(filter(None, slots))))
    if not terms:
        return None
    # A function of one sum has that sum's level sets. One of several may curve across them.
    is_additive = len(uses) == 1 or not any(
        weight is not None and weight.requires_grad and parameters_behind(weight, parameters)
        for weight in weights
    )
    return Structure(point, product, nodes, terms, is_additive=is_additive)


class Structure:
    """The sums at one point. Its vectors are float64 arrays in the nodes' bases."""

    def __init__(
        self,
        point: Point,
        product: Operator,
        nodes: list[Nodes],
        terms: list[Terms],
        *,
        is_additive: bool,
    ) -> None:
        self._is_additive = is_additive
        self._point, self._product, self._nodes, self._terms = point, product, nodes, terms
        self._lengths = [each.number * each.dimension for each in nodes]

    def reduce(self, flat: Tensor) -> Array:
        pieces = zip(self._nodes, self._point.space.split(flat, self._point.values), strict=True)
        return torch.cat([nodes.reduce(piece).flatten() for nodes, piece in pieces]).numpy()

    def expand(self, vector: Array) -> Tensor:
        pieces = torch.from_numpy(vector).split(self._lengths)
        parts = zip(self._nodes, pieces, self._point.values, strict=True)
        return self._point.space.flatten([nodes.expand(piece, x) for nodes, piece, x in parts])

    def analysis(self, price: float) -> Analysis | None:
        """None if assembling and factorizing would not fit in memory, or would take too long.

        `price` is the time allowed for that, in Hessian products.
        """
        terms = self._terms
        entries = self._lazy.pattern.entries + sum(each.jacobian_entries for each in terms)
        if _BYTES_AN_ENTRY * entries > memory_bytes():
            return None
        product = _WORK_A_PRODUCT + _WORK_AN_ENTRY * sum(each.graph_entries for each in terms)
        passes = max(each.passes for each in terms) / 2
        blocks = sum(2 * each.jacobian_entries * each.passes for each in terms)
        return self._lazy.within((price - passes) * product - blocks)

    @cached_property
    def _lazy(self) -> LazyAnalysis:
        return self._point.objective.analyses.of(self._pattern())

    @cached_property
    def gauss_newton(self) -> Assembled:
        """Positive semidefinite, as each part counts with its absolute value. It is not checked."""
        parts = [self._first_order]
        if any(each.weight < 0 for each in self._terms):
            parts = [
                self._collect(lambda x: [math.copysign(1, x.weight) * b for b in x.gauss_newton()])
            ]
        if not self.is_whole_cost:
            parts.append(_Parts(list(map(_absolute, self._remainder.diagonals)), []))
        return self._assemble(parts)

    @cached_property
    def exact(self) -> Assembled:
        """The Hessian, if its `error` is finite."""
        if self.is_whole_cost and (own := self._checked(self._own)).error < math.inf:
            return own
        return self._checked(self._assemble([*self._own_parts, self._remainder]))

    def bend(self, step: Tensor, residuals: Sequence[Tensor]) -> Array:
        """2ρ′ Jᵀ(r₊ − r − Jη), for the residuals r₊ after a step η. Only for the whole cost."""
        here = [each.residuals for each in self._point.sums]
        if [each.shape for each in residuals] != [each.shape for each in here]:
            return np.zeros(sum(self._lengths))
        changes = [
            after.detach() - now.detach() for after, now in zip(residuals, here, strict=True)
        ]
        return self._gradient(changes) - self.gauss_newton.matrix @ self.reduce(step)

    def _gradient(self, residuals: Sequence[Tensor]) -> Array:
        gradients = [each.basis.new_zeros(each.number, each.dimension) for each in self._nodes]
        for terms in self._terms:
            for slot, rows in zip(terms.slots, terms.gradients(residuals), strict=True):
                _add_rows(gradients[slot.parameter], slot.nodes, rows)
        return np.concatenate([x.flatten() for x in gradients])

    def _pattern(self) -> Pattern:
        numbers = [each.number for each in self._nodes]
        firsts = np.cumsum(numbers) - numbers
        groups = []
        for first, each in zip(firsts, self._nodes, strict=True):
            own = first + np.arange(each.number)
            groups.append(Blocks(own, own, each.dimension, each.dimension))
        for terms in self._terms:
            for a, b in ((terms.slots[a], terms.slots[b]) for a, b in terms.pairs if a != b):
                ends = np.broadcast_arrays(*(firsts[x.parameter] + x.nodes.numpy() for x in (a, b)))
                groups.append(Blocks(ends[0], ends[1], a.dimension, b.dimension))
        return Pattern(np.repeat([each.dimension for each in self._nodes], numbers), groups)

    def _collect(self, blocks_of: Callable[[Terms], list[Tensor]]) -> _Parts:
        self._point.space.load(self._point.values)
        diagonals = [
            each.basis.new_zeros(each.number, *[each.dimension] * 2) for each in self._nodes
        ]
        couplings = []
        for terms in self._terms:
            with self._point.backward_pass():
                found = blocks_of(terms)
            for (a, b), blocks in zip(terms.pairs, found, strict=True):
                if a == b:
                    slot = terms.slots[a]
                    _add_rows(diagonals[slot.parameter], slot.nodes, blocks)
                else:
                    couplings.append(blocks)
        return _Parts(diagonals, couplings)

    def _assemble(self, parts: list[_Parts]) -> Assembled:
        diagonals = list(zip(*(each.diagonals for each in parts), strict=True))
        couplings = zip(*(each.couplings for each in parts if each.couplings), strict=True)
        # Parts that cancel leave their rounding errors, which must not pass for small units.
        sizes = np.concatenate(
            [_total([x.diagonal(0, 1, 2).abs() for x in each]).flatten() for each in diagonals]
        )
        is_known = sizes > self._point.tiny
        sizes[~is_known] = sizes[is_known].min(initial=math.inf) if is_known.any() else 1.0
        own = [_total(each) for each in diagonals]
        for k, size in enumerate(torch.from_numpy(sizes).split(self._lengths)):
            if self._point.space.boxes[k]:  # A held entry's row is that of a variable at rest.
                is_held = ~self._nodes[k].basis.any(2)
                own[k] = size.view_as(is_held).diag_embed().where(is_held[..., None], own[k])
        blocks = [each / 2 for each in own] + list(map(_total, couplings))
        values = torch.cat([each.flatten() for each in blocks]).numpy()
        return Assembled(BlockMatrix(self._lazy.pattern, values), sizes)

    @cached_property
    def _first_order(self) -> _Parts:
        return self._collect(Terms.gauss_newton)

    @cached_property
    def _own_parts(self) -> list[_Parts]:
        """All that the sums and the manifolds give to the Hessian."""
        curvatures = _Parts(list(map(self._curvature, range(len(self._nodes)))), [])
        return [self._first_order, self._collect(Terms.second_order), curvatures]

    @cached_property
    def _own(self) -> Assembled:
        return self._assemble(self._own_parts)

    def _curvature(self, index: int) -> Tensor:
        point, nodes = self._point, self._nodes[index]
        term = point.tangent.factors[index].curvature(point.euclidean_gradient[index])
        if term is None:
            return nodes.basis.new_zeros(nodes.number, nodes.dimension, nodes.dimension)
        stack = as_stack(nodes.basis, point.values[index])
        images = point.tangent.on_stacks(index, term, stack, torch.zeros_like(stack))
        return as_blocks(images, nodes.number) @ nodes.basis.mT

    @cached_property
    def _remainder(self) -> _Parts:
        """The rest of the Hessian, if that has only diagonal blocks, as a prior on each row has.

        One product then gives a column of all of a parameter's blocks.
        """
        (matrix, sizes, _), blocks, first = self._own, [], 0
        for nodes, length in zip(self._nodes, self._lengths, strict=True):
            columns = []
            for k in range(nodes.dimension):
                # Scaled, or the rounding of a stiff neighbour's share would swamp a soft node.
                u, places = np.zeros_like(sizes), slice(first + k, first + length, nodes.dimension)
                u[places] = np.exp2(np.round(np.log2(sizes[places]) / -2))
                rest = (self._true_product(u) - matrix @ u)[first : first + length]
                columns.append(torch.from_numpy(rest.reshape(nodes.number, -1) / u[places, None]))
            blocks.append(torch.stack(columns, 1))
            first += length
        return _Parts(blocks, [])

    @cached_property
    def is_whole_cost(self) -> bool:
        """Whether the terms' Jacobians give the cost's gradient. Coupled rows would spoil them."""
        if not self._is_additive or any(each.weight < 0 for each in self._terms):
            return False
        diagonal = np.concatenate(
            [x.diagonal(0, 1, 2).flatten() for x in self._first_order.diagonals]
        )
        own = self._gradient([each.residuals for each in self._point.sums])
        gap = own - self.reduce(self._point.gradient)
        size = math.sqrt(self._point.epsilon * sum(each.size for each in self._terms))
        return bool((abs(gap) <= size * np.sqrt(abs(diagonal))).all())

    def _checked(self, assembled: Assembled) -> Assembled:
        """Compare a random product. Its entries have a mean, to show a coupling through a mean."""
        matrix, roots = assembled.matrix, np.sqrt(assembled.sizes)
        generator = private_generator(torch.device("cpu"), "structure")
        z = 1 + torch.randn(len(roots), generator=generator, device="cpu").double().numpy()
        u = self.reduce(self.expand(z / roots))  # As the parameters' dtype rounds it.
        gap = abs(self._true_product(u) - matrix @ u) / roots
        terms = 1 + (abs(matrix) @ (1 / roots)) / roots
        is_right = (gap <= _ROUNDINGS_IN_A_PRODUCT * self._point.epsilon * terms).all()
        return assembled._replace(error=math.sqrt(inner(gap, gap)) if is_right else math.inf)

    def _true_product(self, u: Array) -> Array:
        return self.reduce(self._product(self.expand(u)))


def _total(tensors: Sequence[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])


def _add_rows(target: Tensor, nodes: Tensor, rows: Tensor) -> None:
    """`index_add_`, which is several times slower on short rows."""
    flat = rows.flatten(1)
    target.view(len(target), -1).scatter_add_(0, nodes[:, None].expand_as(flat), flat)


def _absolute(blocks: Tensor) -> Tensor:
    """Each symmetric block with the absolute values of its eigenvalues."""
    values, vectors = torch.linalg.eigh(((blocks + blocks.mT) / 2).nan_to_num(0, 0, 0))
    absolute: Tensor = vectors * values.abs()[:, None] @ vectors.mT
    return absolute
