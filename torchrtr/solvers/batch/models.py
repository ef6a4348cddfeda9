"""The second-order models of a batch, without units: whole matrices, or Krylov methods."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.lazy import cached_property
from ...linalg import batched
from ...linalg.batched import dot, norms, unit_rows
from ...linalg.batched_dense import Spectra, diagonalize
from ...linalg.dense import ENTRY_ERROR
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...objective.batch import BatchPoint
from ..models.model import eigenvalue_margin
from ..stopping.thresholds import CLEARLY_NEGATIVE

MOST_LANCZOS_STEPS = 400
"""A problem that needs more is better solved alone, without all its vectors being kept."""

# The projector of a thin manifold in a large space is not worth forming.
_LARGEST_PROJECTOR = 1024
# Along a symmetry of the cost, the curvature is within this factor of the relative gradient.
_TRACE_OF_A_SYMMETRY = 10
# A zero eigenvalue is within so many resolutions. Where it is the difference of the Euclidean
# Hessian and a curvature term, it has the errors of both, and those of the gradient in that term.
_MARGIN, _CURVED_MARGIN = 2, 8
# A larger part along a flat direction is reported, even if rounding might explain it.
_MOST_LEAKAGE = 0.03


class Solutions(NamedTuple):
    """|H|⁻¹v for each problem, on the directions that have curvature.

    Attributes:
        is_complete: whether the iteration got there.
        flat_part: v's part along the other directions, as a direction of unit scaled norm.
        flat_share: that part's share of v's scaled norm.
    """

    vector: Tensor
    is_complete: Tensor
    flat_part: Tensor
    flat_share: Tensor


class Curvatures(NamedTuple):
    """The lower end of each spectrum.

    Attributes:
        direction, curvature: the unit vector u of the lowest scaled eigenvalue, and ⟨u, Hu⟩.
        is_negative: whether that is beyond rounding and the trace of a symmetry.
        is_established: whether `lambda_min` is the smallest eigenvalue, as far as was asked.
        flat: a direction without curvature, of unit scaled norm, or zeros.
    """

    lambda_min: Tensor
    direction: Tensor
    curvature: Tensor
    is_negative: Tensor
    is_established: Tensor
    flat: Tensor


def is_dense(dimension: int, size: int) -> bool:
    return dimension <= EXACT_UP_TO and size <= _LARGEST_PROJECTOR


def entries_per_problem(dimension: int, size: int) -> int:
    """About the memory that a model takes."""
    return size * (4 * size if is_dense(dimension, size) else 2 * MOST_LANCZOS_STEPS)


def batch_model(point: BatchPoint, dimension: int, generator: torch.Generator) -> "BatchModel":
    kind = _Dense if is_dense(dimension, point.space.size) else KrylovModel
    return kind(point, dimension, generator)


class BatchModel(ABC):
    def __init__(self, point: BatchPoint, dimension: int, generator: torch.Generator) -> None:
        self.point, self.dimension, self._generator = point, dimension, generator

    @property
    @abstractmethod
    def stiffness(self) -> Tensor:
        """For each coordinate, about Hᵢᵢ."""

    @property
    @abstractmethod
    def resolution(self) -> Tensor:
        """A scaled eigenvalue below this may be only rounding error."""

    @abstractmethod
    def sample(self) -> Tensor:
        """Random directions of unit scaled norm."""

    @abstractmethod
    def scaled_norm(self, product: Tensor) -> Tensor:
        """The norm, free of units, of a gradient or a Hessian product."""

    @abstractmethod
    def solve(self, vector: Tensor, tolerance: Tensor) -> Solutions:
        """An iteration stops at this relative residual."""

    def solve_closely(self, vector: Tensor, tolerance: Tensor, ignored: Tensor) -> Solutions:
        """`solve` for a derivative. A share `ignored` of the vector may lie along a symmetry."""
        return self.solve(vector, tolerance)

    @abstractmethod
    def curvatures(self, eps_h: Tensor | None, max_products: int) -> Curvatures:
        """Look for negative curvature: below -eps_h, or by default for any."""

    @property
    def leakage(self) -> Tensor:
        """The share of a vector that rounding can put on the flat directions."""
        return torch.zeros_like(self.resolution)

    @cached_property
    def energy(self) -> Tensor:
        """Σ Hᵢᵢ xᵢ²: rounding the point changes the cost by about ε² times this."""
        return dot(self.stiffness, self.point.tangent.magnitudes().square())

    @cached_property
    def relative_gradient(self) -> Tensor:
        """About the relative error of the point, but no more than a symmetry could explain."""
        relative = self.scaled_norm(self.point.gradient) / self.energy.sqrt()
        return relative.nan_to_num(0.0).clamp_max(
            self.point.epsilon**CLEARLY_NEGATIVE / _TRACE_OF_A_SYMMETRY
        )

    @property
    def blur(self) -> Tensor:
        """How far rounding can move a scaled eigenvalue."""
        return (_CURVED_MARGIN if self.point.has_curvature_term else _MARGIN) * self.resolution

    @property
    def _flat_below(self) -> Tensor:
        return self.blur + _TRACE_OF_A_SYMMETRY * self.relative_gradient

    def _tangent_noise(self) -> Tensor:
        """Standard normal tangent vectors."""
        return self.point.tangent.project(self.noise(self.point.gradient))

    def noise(self, like: Tensor) -> Tensor:
        """Standard normal entries. Single precision draws them several times faster."""
        return torch.randn(
            like.shape, dtype=torch.float32, device=like.device, generator=self._generator
        ).double()


class _Dense(BatchModel):
    @cached_property
    def _spectra(self) -> Spectra:
        point = self.point
        return diagonalize(
            point.rough_hessian,
            point.curvature_term,
            point.tangent.project,
            point.gradient,
            self.dimension,
            point.epsilon,
            has_faces=point.space.has_walls,
        )

    @property
    def stiffness(self) -> Tensor:
        return self._spectra.stiffness

    @property
    def resolution(self) -> Tensor:
        return self._spectra.resolution

    @property
    def leakage(self) -> Tensor:
        """An eigenvector errs by the matrix's error over the gap (Davis and Kahan)."""
        gap = self._spectra.values.abs().masked_fill(self._is_flat, math.inf).amin(1)
        return (self._flat_below / gap).clamp_max(_MOST_LEAKAGE) * self._is_flat.any(1)

    def sample(self) -> Tensor:
        return self._spectra.combine(unit_rows(self.noise(self._spectra.values)))

    def scaled_norm(self, product: Tensor) -> Tensor:
        return norms(self._spectra.along(product))

    def solve(self, vector: Tensor, tolerance: Tensor) -> Solutions:
        spectra, parts = self._spectra, self._spectra.along(vector)
        weights = (parts / spectra.values.abs()).where(~self._is_flat, 0)
        flat = parts.where(self._is_flat, 0)
        share = (norms(flat) / norms(parts)).nan_to_num(0.0)
        return Solutions(
            spectra.combine(weights), spectra.is_valid, spectra.combine(unit_rows(flat)), share
        )

    def curvatures(self, eps_h: Tensor | None, max_products: int) -> Curvatures:
        spectra = self._spectra
        value, direction = spectra.values[:, 0], spectra.directions[:, 0]
        flat = spectra.combine(unit_rows(self.noise(spectra.values).where(self._is_flat, 0)))
        return Curvatures(
            spectra.lambda_min(),
            unit_rows(direction),
            value / dot(direction, direction),
            value < -self._flat_below,
            spectra.is_valid,
            flat,
        )

    @cached_property
    def _is_flat(self) -> Tensor:
        return self._spectra.values.abs() <= self._flat_below[:, None]


class KrylovModel(BatchModel):
    @cached_property
    def _scaling(self) -> tuple[Tensor, Tensor]:
        point, project = self.point, self.point.tangent.project
        return batched.equilibrate(
            point.hessian,
            lambda u: project(point.curvature_term(u)),
            project,
            self.noise,
            point.gradient,
        )

    @property
    def stiffness(self) -> Tensor:
        return self._scaling[0] ** -2

    @cached_property
    def resolution(self) -> Tensor:
        image = self._scaled(unit_rows(self._scaled(unit_rows(self._tangent_noise()))))
        return ENTRY_ERROR * self.point.epsilon * norms(image).clamp_min(1)

    def sample(self) -> Tensor:
        return self._scale(unit_rows(self._tangent_noise()))

    def scaled_norm(self, product: Tensor) -> Tensor:
        return norms(self._scale(product))

    def solve(self, vector: Tensor, tolerance: Tensor) -> Solutions:
        scaled = self._scale(vector)
        steps = batched.truncated_cg(
            self._scaled,
            self.point.tangent.project,
            -scaled,
            torch.full_like(tolerance, math.inf),
            tolerance=tolerance,
            max_products=4 * self.dimension,
        )
        # A part of v without curvature shows as a solution that is mostly such a direction.
        is_flat = 2 * steps.decrease < self._flat_below * dot(steps.vector, steps.vector)
        flat_part = self._scale(unit_rows(steps.vector)).where(is_flat[:, None], 0)
        return Solutions(
            self._scale(steps.vector).where(~is_flat[:, None], 0),
            steps.is_solved,
            flat_part,
            is_flat.double(),
        )

    def solve_closely(self, vector: Tensor, tolerance: Tensor, ignored: Tensor) -> Solutions:
        found = self.solve(vector, tolerance)
        # No iteration gets below the vector's share along a symmetry.
        if (failed := ~found.is_complete | (found.flat_share > 0)).any():
            found = self.solve(vector, ignored.clamp_max(0.5).where(failed, tolerance))
        # In mixed units, the residual's norm does not show the stiff entries. Solve for it too.
        if (is_mixed := ~self._scaling[1] & ~failed).any():
            residual = (vector - self.point.hessian(found.vector)).where(is_mixed[:, None], 0)
            more = self.solve(residual, tolerance)
            found = found._replace(
                vector=found.vector + more.vector.where(more.is_complete[:, None], 0)
            )
        return found

    def curvatures(self, eps_h: Tensor | None, max_products: int) -> Curvatures:
        point, (scales, is_uniform) = self.point, self._scaling
        square = scales[:, 0].square()
        margin = self._flat_below + eigenvalue_margin(point.epsilon, point.epsilon)
        lowest = batched.lanczos(
            self._scaled,
            point.tangent.project,
            self._tangent_noise(),
            -margin if eps_h is None else -eps_h * square,
            dimension=self.dimension,
            tolerance=max(1e-6, 100 * point.epsilon),
            max_products=min(max_products, MOST_LANCZOS_STEPS, self.dimension),
        )
        direction = self._scale(lowest.vector)
        curvature = lowest.value / dot(direction, direction)
        return Curvatures(
            curvature,
            unit_rows(direction),
            curvature,
            lowest.value < -margin,
            lowest.is_established & is_uniform,  # In mixed units the value is not λmin.
            direction.where((lowest.value.abs() <= margin)[:, None], 0),
        )

    def _scale(self, vector: Tensor) -> Tensor:
        return self.point.tangent.project(self._scaling[0] * vector)

    def _scaled(self, vector: Tensor) -> Tensor:
        return self._scale(self.point.hessian(self._scale(vector)))
