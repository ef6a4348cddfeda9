"""Both ends of a spectrum from one run of Lanczos with thick restarts (Wu and Simon, 2000)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._support.precision import epsilon
from . import NonFiniteProductError, Operator
from .lanczos import Lanczos, least_overlap
from .norms import dot, normalized, unit_of
from .operator import SymmetricOperator

Array = NDArray[np.float64]

# An outermost pair's residual need not fall below this share of the tolerance to reveal an outlier.
_STRICTEST = 0.01
# A vector that keeps this share of its length in a pass of Gram-Schmidt needs no further pass.
_KEPT_SHARE = 0.5**0.5
# The chance that a further copy of a repeated eigenvalue is overlooked.
_MISSED_COPY = 0.01
# The share of its lead over the k-th value that a copy may lose to the deflation.
_LOST_LEAD = 0.25
# A restart rotates so many columns at once, so that it needs no second basis.
_COLUMNS = 2**16


class Ritz(NamedTuple):
    """Ritz values in ascending order, their weights as columns, and the recurrence's residuals."""

    values: Array
    weights: Array
    residuals: Array

    @property
    def norm(self) -> float:
        return float(np.abs(self.values).max())

    def ends(self, k: int) -> list[int]:
        """The places of the k lowest, ascending, and then of the k highest, descending."""
        return [*range(k), *range(len(self.values) - 1, len(self.values) - 1 - k, -1)]


class Krylov:
    """Orthonormal rows V, of which the first `known` have their images in V's span: HVᵀ = VᵀB.

    The other rows wait for their product. There is one, unless a second start was added.

    Attributes:
        start: the first vector's coefficients in the rows.
    """

    def __init__(self, operator: SymmetricOperator, start: Tensor, capacity: int) -> None:
        self.operator, self.products = operator, 0
        capacity = min(capacity + 1, operator.dimension)
        self._rows = start.new_empty(capacity, len(start))
        self._rows[0] = normalized(start)
        self._matrix = np.zeros((capacity, capacity))
        self.start = np.eye(1, capacity)[0]
        self.known, self._count, self._unit = 0, 1, 0.0

    @property
    def is_complete(self) -> bool:
        """Whether the Ritz values are all the eigenvalues."""
        return self.known == self.operator.dimension

    @property
    def waiting(self) -> int:
        return self._count - self.known

    def step(self, k: int) -> None:
        """One product. If the basis is full, it first shrinks to the Ritz vectors at both ends."""
        self._make_room(k)
        image = self.operator.unprojected(self._rows[self.known])
        self._unit = self._unit or unit_of(image)  # Keeps the squares within range.
        coefficients, length, rest = self._orthogonalized(image / self._unit)
        self._matrix[: self._count, self.known] = self._unit * coefficients
        if self._count < self.operator.dimension:
            self._matrix[self._count, self.known] = self._unit * length
            self._append(rest if length else None)
        self.known += 1
        self.products += 1

    def add_start(self, vector: Tensor, k: int) -> None:
        """Grow the space from this vector too, beginning with the next step."""
        self._make_room(k)
        if self._count < self.operator.dimension:
            _, length, rest = self._orthogonalized(vector)
            self._append(rest if length else None)
            first, last = self.known, self._count - 1
            self._rows[first], self._rows[last] = self._rows[last], self._rows[first].clone()
            self._matrix[[first, last]] = self._matrix[[last, first]]

    def ritz(self) -> Ritz:
        known, unit = self.known, self._unit
        matrix = self._matrix[: self._count, :known] / unit
        values, weights = np.linalg.eigh((matrix[:known] + matrix[:known].T) / 2)
        return Ritz(unit * values, weights, unit * np.linalg.norm(matrix[known:] @ weights, axis=0))

    def vector(self, weights: Array) -> Tensor:
        return self._rows.new_tensor(weights) @ self._rows[: len(weights)]

    def expected_image(self, weights: Array) -> Tensor:
        """The product with a Ritz vector, if the operator is linear and symmetric."""
        matrix = self._matrix[: self._count, : self.known].copy()
        matrix[: self.known] = (matrix[: self.known] + matrix[: self.known].T) / 2
        return self.vector(matrix @ weights)

    def across(self, weights: Array) -> Operator:
        """The projector that removes the Ritz vectors whose weights are these columns."""
        rows = self._rows[: self.known]
        mixture = rows.new_tensor(weights @ weights.T)
        return lambda vector: self.operator.project(vector - (rows @ vector) @ mixture @ rows)

    def _orthogonalized(self, vector: Tensor) -> tuple[Array, float, Tensor]:
        """Its coefficients, and the rest's length and direction. A rest of rounding has none."""
        rows, first = self._rows[: self._count], max(self.known - 1, 0)
        # The three-term recurrence removes most of it, so that one full pass is usually enough.
        total = rows.new_zeros(self._count)
        total[first:] = _coefficients(rows[first:], vector)
        vector = vector.addmv_(rows[first:].T, total[first:], alpha=-1)
        for _ in range(3):
            before = vector.dot(vector)
            vector = self.operator.project(vector)
            coefficients = _coefficients(rows, vector)
            vector = vector.addmv_(rows.T, coefficients, alpha=-1)
            total += coefficients
            squares = torch.stack([before, dot(vector, vector)])
            *found, old, new = torch.cat([total, squares]).tolist()
            if not math.isfinite(old + new):
                raise NonFiniteProductError
            if math.sqrt(new) <= epsilon(vector) * math.hypot(*found):
                break
            if new > _KEPT_SHARE**2 * old:
                return np.array(found), math.sqrt(new), vector.div_(math.sqrt(new))
        return np.array(found), 0.0, vector

    def _append(self, vector: Tensor | None) -> None:
        """Where the space is invariant, a random vector goes on to the rest of the spectrum."""
        if vector is None:
            _, _, rest = self._orthogonalized(self.operator.sample())
            vector = normalized(rest)
        self._rows[self._count] = vector
        self._count += 1

    def _make_room(self, k: int) -> None:
        if self._count < len(self._rows) or self._count == self.operator.dimension:
            return
        ritz, known, waiting = self.ritz(), self.known, self.waiting
        # Half of the spare room keeps the next Ritz vectors, which widens the gaps.
        chosen = ritz.ends(k + (known - 2 * k) // 4)
        weights, kept = ritz.weights[:, chosen], len(chosen)
        rotation = self._rows.new_tensor(weights.T)
        for block in self._rows.split(_COLUMNS, dim=1):
            block[: kept + waiting] = torch.cat([rotation @ block[:known], block[known:]])
        couplings = self._matrix[known:, :known] @ weights
        self.start = np.pad(self.start[:known] @ weights, (0, len(self.start) - kept))
        self._matrix[:] = 0
        self._matrix[:kept, :kept] = np.diag(ritz.values[chosen])
        self._matrix[kept : kept + waiting, :kept] = couplings
        self.known, self._count = kept, kept + waiting


def _coefficients(rows: Tensor, vector: Tensor) -> Tensor:
    """rows @ vector, in blocks: one long sum would lose digits in float32."""
    if len(vector) <= _COLUMNS:
        return rows @ vector
    blocks = zip(rows.split(_COLUMNS, dim=1), vector.split(_COLUMNS), strict=True)
    return torch.stack([block @ piece for block, piece in blocks]).sum(0)


class Goal(NamedTuple):
    """The k pairs at each end, with residuals within `tolerance` times the norm.

    Attributes:
        margin: how many times smaller an outermost residual must be, if its value is near zero.
        both: whether to wait for the upper end too.
    """

    k: int
    tolerance: float
    margin: float
    both: bool


def find_ends(krylov: Krylov, goal: Goal, fewest: int, most: int) -> bool:
    """Take between `fewest` and `most` products. False if repeated values may be missing."""
    k = goal.k
    fewest = min(max(fewest, 2 * k), most)
    for _ in range(2 * k - 1):  # Each end can lack k - 1 copies.
        while krylov.products < most and not krylov.is_complete:
            krylov.step(k)
            if krylov.products >= fewest and _has_converged(krylov, goal):
                break
        if k == 1 or krylov.is_complete:
            return True
        copy = _missing_copy(krylov, k, goal.tolerance, most)
        if isinstance(copy, bool):
            return not copy
        krylov.add_start(copy, k)
        fewest = krylov.products + krylov.waiting  # The copy has parts along all rows that wait.
    return False


def _has_converged(krylov: Krylov, goal: Goal) -> bool:
    """An outlier beyond a cluster of m eigenvalues shows √m times less in the cluster's residual.

    Networks have such a cluster at zero. Away from zero, ARPACK's relative test is strict enough.
    """
    ritz, outermost = krylov.ritz(), [0, -1]
    roots = np.abs(krylov.start[: krylov.known] @ ritz.weights[:, outermost])
    roots = np.clip(roots * math.sqrt(krylov.operator.dimension), goal.margin, 1 / _STRICTEST)
    scales = np.full_like(ritz.values, ritz.norm)
    scales[outermost] = np.maximum(np.abs(ritz.values[outermost]), ritz.norm / roots)
    wanted = ritz.ends(goal.k)[: 2 * goal.k if goal.both else goal.k]
    return bool((ritz.residuals <= goal.tolerance * scales)[wanted].all())


def _missing_copy(krylov: Krylov, k: int, tolerance: float, most: int) -> Tensor | bool:
    """A vector that leads to a further copy of a value; or, without one, whether there may be any.

    A Krylov space holds one vector of each eigenspace. So a second run looks for the others, across
    the Ritz vectors that are accurate. The outliers are gone there, and few steps decide.
    """
    ritz, operator = krylov.ritz(), krylov.operator
    accuracy = tolerance * ritz.norm
    low, high = ritz.values[k - 1] - accuracy, ritz.values[-k] + accuracy
    # Only a copy of a value beyond the k-th would change the answer. The nearest hides longest.
    suspects = [(value, low) for value in ritz.values[ritz.values < low][-1:]]
    suspects += [(value, high) for value in ritz.values[ritz.values > high][:1]]
    if not suspects:
        return False
    deflated, lost = _deflation(ritz, k, suspects)
    across = krylov.across(ritz.weights[:, deflated])
    start = across(across(operator.sample()))
    overlap = least_overlap(_MISSED_COPY, operator.dimension - len(deflated))

    def counted(vector: Tensor) -> Tensor:
        krylov.products += 1
        return operator.unprojected(vector)

    lanczos = Lanczos(counted, lambda vector: across(across(vector)), start)
    while krylov.products + lanczos.recomputed + 2 < most:
        lanczos.extend(1)
        values, weights = lanczos.decomposition()
        if values[0] < low or values[-1] > high:
            return lanczos.combine(weights[:, 0 if values[0] < low else -1].tolist())
        if lanczos.off_diagonal[-1] <= epsilon(start) * ritz.norm:
            return False
        if all(_is_excluded(lanczos, float(a + lost * (b - a)), overlap) for a, b in suspects):
            return False
    return True


def _deflation(ritz: Ritz, k: int, suspects: list[tuple[float, float]]) -> tuple[list[int], float]:
    """The Ritz pairs to leave out of the search, and the share of its lead that a copy then loses.

    Each suspect is a value λ and the threshold that it leads. Rounding and further starts bring
    parts of a copy into the space: up to r/|θ − λ| along a Ritz vector with the residual r. Without
    that vector, the copy's Rayleigh quotient moves inwards by up to r²/|θ − λ|.
    """
    values, residuals = ritz.values[k:-k], ritz.residuals[k:-k]
    shares = [
        residuals / (values - value) * (residuals / (edge - value)) for value, edge in suspects
    ]
    harm = np.max(shares, axis=0)
    order = np.argsort(harm)
    chosen = order[np.cumsum(harm[order]) <= _LOST_LEAD / (1 + _LOST_LEAD)]
    total = float(harm[chosen].sum())
    return [*ritz.ends(k), *(k + chosen).tolist()], total / (1 - total)


def _is_excluded(lanczos: Lanczos, value: float, overlap: float) -> bool:
    """An eigenvector's overlap with the start is at most (Σ pⱼ(λ)²)^(−1/2), by Bessel's inequality.

    The pⱼ are the polynomials that give the Lanczos vectors.
    """
    before, current, total, coupling = 0.0, 1.0, 1.0, 0.0
    for alpha, beta in zip(lanczos.diagonal, lanczos.off_diagonal, strict=True):
        before, current = current, ((value - alpha) * current - coupling * before) / beta
        total += current * current
        coupling = beta
        if total * overlap**2 >= 1:
            return True
    return False


def quadrature(operator: SymmetricOperator, steps: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights for the spectrum as one random unit vector sees it."""
    lanczos = Lanczos(operator.unprojected, operator.project, operator.sample())
    lanczos.extend_to(min(steps, operator.dimension))
    values, weights = lanczos.decomposition()
    return values, weights[0] ** 2
