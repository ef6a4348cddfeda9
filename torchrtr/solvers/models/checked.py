"""Models whose products have been compared with finite differences, or replaced by them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.norms import norm
from ...objective.hessian import Hessian
from ...objective.hessian_check import Agreement, Check, check_products, check_unscaled
from ...objective.noise import rounding_noise
from ...objective.products import Secant
from .choice import Allowed, choose_model
from .model import Model


class Checked(NamedTuple):
    """A model and its check.

    Attributes:
        is_reconciled: False if the differences settle at no length, as at a kink.
        secant: the points on both sides at the usual length, if the products agreed there.
    """

    model: Model
    is_reconciled: bool = True
    secant: Secant | None = None


def checked_model(hessian: Hessian, allowed: Allowed, *seeds: int) -> Checked:
    """If the products are wrong, the objective falls back to differences, with a warning."""
    model = choose_model(hessian.point, hessian, allowed, *seeds)
    if not hessian.point.tangent.dimension:
        return Checked(model)
    agreement, secant = _check(model, _within_reach(model))
    if agreement is Agreement.DIFFER:
        model = choose_model(hessian.point, hessian, allowed, *seeds)
    return Checked(model, agreement is not Agreement.UNCLEAR, secant)


def holds_along(model: Model, eigenvector: Callable[[], Tensor]) -> bool:
    """Below double precision, a random direction dilutes an error too much to show it.

    If the products do not hold, the objective has fallen back and the model is to be built anew.
    """
    if model.point.epsilon <= torch.finfo(torch.float64).eps or not model.operator.dimension:
        return True
    return _check(model, norm(model.sample()) * eigenvector()).agreement is not Agreement.DIFFER


def _within_reach(model: Model) -> Tensor:
    """A random direction, in which entries near a wall at 0 move on their own scale.

    They are so soft that they would fill it, and the cost would not respond to it at all.
    """
    point, direction = model.point, model.sample()
    interiors = [each.capabilities.has_boundary for each in point.space.geometries]
    if not any(interiors):
        return direction
    shares = (direction / point.position).abs()[is_interior := point.space.entries_of(interiors)]
    # As for an entry whose curvature is that of the whole cost; the stiffest one is never cut.
    most = max(math.sqrt(point.epsilon / rounding_noise(point)), shares.min().item())
    limit = (most * point.position).where(is_interior, math.inf)
    direction = point.tangent.project(direction.clamp(-limit, limit))
    size = model.scaled_norm(model.hessian(direction))  # The check's tolerance is for a size of 1.
    return direction / size if point.epsilon < size < 1 else direction


def _check(model: Model, direction: Tensor) -> Check:
    check = check_products(model.hessian, direction, model.scaled_norm, 1.0)
    if check.agreement is Agreement.UNCLEAR:
        # The scaling magnifies a row that is all rounding errors, and its differences too.
        return Check(check_unscaled(model.hessian, model.operator).agreement)
    return check
