"""Curvature at an inequality that is active but has no multiplier.

The point may leave such a wall at no cost to first order, but only to one side. So the directions
that count are a cone, the critical cone (Nocedal and Wright, "Numerical optimization", §12.5).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.elementwise import Real
from ...linalg.batched import unit_rows
from ...linalg.cone import negative_in_cone
from ...linalg.dense import Spectrum
from ...linalg.equilibration import equilibrate
from ...linalg.norms import norm
from ...objective import Point
from ...objective.hessian import Hessian
from ..iterate import Probe
from ..models.model import eigenvalue_margin
from .searches import by_costs
from .thresholds import BEYOND_DOUBT, CLEARLY_NEGATIVE

Search = Callable[[Tensor, float], Probe | None]


class Walls(NamedTuple):
    """Active constraints, in the coordinates of a `Spectrum`'s directions.

    Attributes:
        normals: a row for each, which points to its feasible side.
        is_tight: those that a direction must not leave.
        may_be_tight: those whose multiplier is small, but not zero.
    """

    normals: Tensor
    is_tight: Tensor
    may_be_tight: Tensor


class Corner(NamedTuple):
    """A lower point; or None, and whether feasible negative curvature has been ruled out."""

    probe: Probe | None
    is_decided: bool


UNDECIDED = Corner(None, is_decided=False)


def is_faint(scaled_slope: Tensor, noise: Real) -> Tensor:
    """Whether a multiplier may be zero: slope²/curvature, its worth in cost, is about the noise."""
    return scaled_slope.square() <= BEYOND_DOUBT * noise


def firmly_held(hessian: Hessian, noise: float, eps_g: float, *seeds: int) -> Tensor:
    """Those of the point's held entries whose multipliers are beyond doubt."""
    point, bounds = hessian.point, hessian.point.space.bounds
    assert bounds is not None
    assert point.held is not None
    if not (point.held & ~bounds.fixed).any():
        return point.held
    scales = equilibrate(hessian.on_face(bounds.fixed).operator(*seeds)).scales
    slopes, x = point.flat_gradient.double(), point.flat_values.double()
    noise += (point.epsilon * norm(x / scales)) ** 2  # What rounding the point costs.
    is_loose = is_faint(slopes * scales, noise) | (slopes.abs() <= eps_g)
    return bounds.fixed | (point.held & ~is_loose)


def loose_walls(point: Point, spectrum: Spectrum) -> Walls:
    sides = point.loose_sides
    is_loose = sides != 0
    normals = (spectrum.directions * sides)[:, is_loose].T
    has_multiplier = (sides * point.flat_gradient > 0)[is_loose]
    return Walls(normals, torch.zeros_like(has_multiplier), has_multiplier)


def search_the_cone(
    spectrum: Spectrum, walls: Walls, eps_h: float | None, search: Search
) -> Corner:
    """`search` gets feasible unit directions, and their curvatures, which are below -eps_h.

    Any curvature beyond rounding is tried, but only a clear one that gains nothing leaves a doubt.
    """
    accuracy = spectrum.operator.accuracy
    for margin in (eigenvalue_margin(accuracy, accuracy), accuracy**CLEARLY_NEGATIVE):
        matrix = (spectrum.values + margin * spectrum.norm).diag()
        if eps_h:
            matrix = matrix + eps_h * spectrum.directions @ spectrum.directions.T
        if (corner := _search_below(matrix, spectrum, walls, search)).is_decided:
            break
    return corner


def _search_below(matrix: Tensor, spectrum: Spectrum, walls: Walls, search: Search) -> Corner:
    accuracy, values = spectrum.operator.accuracy, spectrum.values
    normals, is_tight = unit_rows(walls.normals).cpu(), walls.is_tight.cpu()
    while True:
        weights, is_decided = negative_in_cone(matrix.cpu(), normals, is_tight, accuracy**0.5)
        if weights is None:
            return Corner(None, is_decided)
        leaves = walls.may_be_tight.cpu() & ~is_tight & (normals @ weights > accuracy**0.5)
        weights = weights.to(values)
        length = norm(direction := spectrum.combine(weights))
        if probe := search(direction / length, values.dot(weights * weights).item() / length**2):
            return Corner(probe, is_decided=True)
        if not leaves.any():
            return UNDECIDED
        is_tight = is_tight | leaves  # The cost has risen, so those multipliers are real.


def along_a_bend(
    point: Point, unit: Tensor, curvature: float, noise: float, longest: float
) -> Probe | None:
    """From the length at which the curvature promises twice the noise, while the cost falls."""
    shortest = 2 * math.sqrt(noise) / math.sqrt(-curvature)
    longest = min(max(point.size, BEYOND_DOUBT * shortest), longest)
    return by_costs(point, unit, min(shortest, longest), longest, noise)
