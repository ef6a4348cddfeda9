"""The blocks of one sum's Hessian. For the sum Σ ρ(‖rₖ‖²) and the Jacobian J of a term r, they are

    2ρ′ JᵀJ  +  4ρ″ Jᵀr rᵀJ  +  2ρ′ Σᵢ rᵢ ∇²rᵢ.

Gauss and Newton keep the first part alone. It is formed in float64, so it stays positive
semidefinite however small its eigenvalues are, even if J has single precision.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ..backward import Gradients, Variable, run_backward
from ..sum_of_squares import Sum
from .nodes import as_rows
from .slots import Slot


class Terms:
    """The terms of one sum at one point.

    Attributes:
        pairs: the places of two slots, for each kind of block.
    """

    def __init__(self, recorded: Sum, place: int, weight: float, slots: list[Slot]) -> None:
        """`place` is the sum's among all, and `weight` the cost's derivative in it."""
        # Along a whole input, each term's derivative in an indexed one can be read. Not vice versa.
        self.slots = sorted(slots, key=lambda slot: not slot.is_whole)
        self.pairs = list(itertools.combinations_with_replacement(range(len(slots)), 2))
        self._sum, self._place, self.weight = recorded, place, weight
        self.number, self._length = recorded.residuals.shape
        self._residuals = as_rows(recorded.residuals, self.number)

    @property
    def passes(self) -> int:
        """The backward passes for the exact blocks."""
        return sum(slot.dimension for slot in self.slots)

    @property
    def jacobian_entries(self) -> int:
        return self.number * self._length * self.passes

    @property
    def graph_entries(self) -> int:
        """Those of the residuals and their inputs, to which a backward pass's work is tied."""
        return self.number * self._length + sum(slot.vectors[:, 0].numel() for slot in self.slots)

    @property
    def size(self) -> float:
        """Σ |2ρ′| ‖r‖², which bounds gᵢ²/Hᵢᵢ for the gradient g and the Gauss-Newton matrix H."""
        return self._slopes.abs().dot(self._residuals.square().sum(1)).item()

    def gradients(self, residuals: Sequence[Tensor]) -> list[Tensor]:
        """2ρ′ Jᵀr for each slot and each of its rows. Of all sums' residuals, r is this one's."""
        weighted = (self._slopes[:, None] * as_rows(residuals[self._place], self.number))[..., None]
        return [
            self._product(weighted, jacobian, slot.is_whole)[:, 0]
            for slot, jacobian in zip(self.slots, self._jacobians, strict=True)
        ]

    def gauss_newton(self) -> list[Tensor]:
        """The blocks of each pair."""
        return self._outer(self._jacobians, self._slopes)

    def second_order(self) -> list[Tensor]:
        """What the exact blocks have beyond those."""
        blocks = []
        for a in range(len(self.slots)):
            later = self.slots[a:]
            found = self._along(a, [each.input.edge for each in later])
            blocks += [each.in_basis(rows) for each, rows in zip(later, found, strict=True)]
        if (bends := self._loss_derivatives[1]) is None:
            return blocks
        slopes = [self._residuals[:, None] @ jacobian for jacobian in self._jacobians]
        return list(map(torch.add, blocks, self._outer(slopes, 4 * self.weight * bends)))

    def _outer(self, factors: list[Tensor], weights: Tensor) -> list[Tensor]:
        weighted = [weights[:, None, None] * each for each in factors]
        return [
            self._product(weighted[a], factors[b], self.slots[b].is_whole) for a, b in self.pairs
        ]

    @staticmethod
    def _product(left: Tensor, right: Tensor, is_summed: bool) -> Tensor:
        return (left.flatten(0, 1).T @ right.flatten(0, 1))[None] if is_summed else left.mT @ right

    @cached_property
    def _loss_derivatives(self) -> tuple[Tensor, Tensor | None]:
        """ρ′, and ρ″ unless it is zero."""
        squares = self._sum.squares
        with torch.enable_grad():
            (first,) = torch.autograd.grad(self._sum.total, squares, create_graph=True)
            second = None
            if first.requires_grad:
                (second,) = torch.autograd.grad(first.sum(), squares, None, True, allow_unused=True)
        return as_rows(first), None if second is None else as_rows(second)

    @cached_property
    def _slopes(self) -> Tensor:
        return 2 * self.weight * self._loss_derivatives[0]

    @cached_property
    def _jacobians(self) -> list[Tensor]:
        """By a pass for each entry of a residual or for each dimension, whichever are fewer.

        The first kind would add up all terms' derivatives in a whole input.
        """
        indexed = [slot for slot in self.slots if not slot.is_whole]
        if self._length >= sum(slot.dimension for slot in indexed):
            indexed = []
        forward = [self._by_dimensions(a) for a in range(len(self.slots) - len(indexed))]
        return forward + (self._by_entries(indexed) if indexed else [])

    def _by_entries(self, slots: list[Slot]) -> list[Tensor]:
        residuals, edges = self._sum.residuals, [slot.input.edge for slot in slots]
        units = torch.eye(self._length, dtype=residuals.dtype, device=residuals.device)
        seeds = units[:, None].expand(-1, self.number, -1)
        found = _backward_passes(residuals, seeds, edges)
        return [slot.in_basis(rows) for slot, rows in zip(slots, found, strict=True)]

    def _by_dimensions(self, a: int) -> Tensor:
        (columns,) = self._along(a, [self._pulled_back[0]])
        if columns[0] is None:
            return self._residuals.new_zeros(self.number, self._length, self.slots[a].dimension)
        return as_rows(torch.stack(columns), len(columns), self.number).permute(1, 2, 0)  # type: ignore[arg-type]

    @cached_property
    def _pulled_back(self) -> tuple[Tensor, Gradients]:
        """c = 2ρ′r as a leaf, and Jᵀc for each slot. Its derivatives are J and Σᵢ cᵢ ∇²rᵢ."""
        residuals, edges = self._sum.residuals, [slot.input.edge for slot in self.slots]
        seed = (self._slopes[:, None] * self._residuals).to(residuals).requires_grad_()
        return seed, run_backward([residuals], [seed], edges, retain_graph=True, create_graph=True)

    def _along(self, a: int, variables: list[Variable]) -> list[Gradients]:
        """For each variable, the derivatives of Jᵀc along each vector of one slot."""
        pulled, slot = self._pulled_back[1][a], self.slots[a]
        if pulled is None or not pulled.requires_grad:
            return [[None] * slot.dimension] * len(variables)
        return _backward_passes(pulled, slot.directions(), variables)


def _backward_passes(
    output: Tensor, seeds: Tensor, variables: Sequence[Variable]
) -> list[Gradients]:
    """For each variable, its gradient from each seed."""
    passes = [
        run_backward([output], [seed], variables, retain_graph=True, create_graph=False)
        for seed in seeds
    ]
    return list(zip(*passes, strict=True))
