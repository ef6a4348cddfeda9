"""A diagonal scaling that takes the units out of an operator which is too large to form."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.lazy import cached_property
from . import NonFiniteProductError, Operator
from .norms import read
from .operator import SymmetricOperator

# Enough for the norm of nearly every row to within a factor of three.
PROBES = 6
# Each round halves the logarithm of the imbalance, so these cover rows 60 orders apart.
MOST_ROUNDS = 8
# Row norms within this factor count as balanced; the estimates alone scatter nearly as much.
BALANCED_WITHIN = 100.0
# A coordinate with less of its length in the subspace than this has a row of rounding errors.
LEAST_SHARE = 1e-3


@dataclass
class Scaling:
    """S = P · Diag(scales), for the projector P. The rows of SHS have norms near 1.

    Attributes:
        scales: one number, if the operator was balanced as it came.
    """

    scales: Tensor | float
    project: Operator

    @property
    def is_uniform(self) -> bool:
        return isinstance(self.scales, float)

    @property
    def smallest(self) -> float:
        return self.scales if isinstance(self.scales, float) else self.scales.min().item()

    def __call__(self, vector: Tensor) -> Tensor:
        scaled = self.scales * vector
        return scaled if self.is_uniform else self.project(scaled)

    def adjoint(self, vector: Tensor) -> Tensor:
        """Sᵀv."""
        return self(vector)

    def precondition(self, vector: Tensor) -> Tensor:
        """A multiple of S², which stands in for H⁻¹."""
        return self.project(self._relative * self.project(self._relative * vector))

    def transform(self, operator: SymmetricOperator) -> SymmetricOperator:
        """SHS, whose eigenvalues have the signs of H's."""
        product = operator.unprojected if self.is_uniform else operator.apply

        def scaled(vector: Tensor) -> Tensor:
            return self.scales * product(self(vector))

        return dataclasses.replace(operator, unprojected=scaled, term=None, at_once=None)

    @cached_property
    def _relative(self) -> Tensor | float:
        return 1.0 if isinstance(self.scales, float) else self.scales / self.scales.max()


def equilibrate(operator: SymmetricOperator, *, rounds: int = MOST_ROUNDS) -> Scaling:
    """Ruiz's iteration, with row norms from random products (after Bradley and Murray)."""
    samples = [operator.probe() for _ in range(PROBES)]
    # A coordinate that is nearly normal has a short row, whatever its units.
    share = (4 * _root_mean_square(samples)).clamp_max(1)
    scales = torch.ones_like(share)
    for done in range(rounds):
        if done:
            samples = [operator.project(scales * operator.probe()) for _ in range(PROBES)]
        rows = _root_mean_square([operator.apply(sample) for sample in samples])
        if operator.term:
            rows = rows.hypot(_root_mean_square([operator.term(sample) for sample in samples]))
        known = (rows >= torch.finfo(rows.dtype).tiny) & (share > LEAST_SHARE)
        norms = scales * rows / share
        extremes = norms.where(known, math.inf).min(), norms.where(known, 0).max()
        largest_row, least, most = read(rows.max(), *extremes)
        if not math.isfinite(largest_row):
            raise NonFiniteProductError
        if least > most:  # No row is known.
            return Scaling(scales if done else 1.0, operator.project)
        balanced = most <= BALANCED_WITHIN * least
        if balanced and not done:
            return Scaling(norms.where(known, math.nan).nanmean().item() ** -0.5, operator.project)
        scales = (scales / norms.sqrt()).where(known, math.nan)
        scales = scales.where(known, scales.nanmedian())
        if balanced:
            break
    return Scaling(scales, operator.project)


def _root_mean_square(vectors: list[Tensor]) -> Tensor:
    total = vectors[0].square()
    for vector in vectors[1:]:
        total.addcmul_(vector, vector)
    least, most = read(*total.aminmax())
    if least > torch.finfo(total.dtype).tiny and most < math.inf:
        return total.div_(len(vectors)).sqrt_()
    # The squares have left the dtype's range, which hypot avoids at several times the cost.
    return functools.reduce(torch.hypot, vectors).abs() / len(vectors) ** 0.5
