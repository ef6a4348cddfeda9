"""The linear solve Hess f[w] = v behind a solution's derivative, and when it has no answer."""

import torch
from torch import Tensor

from ..objective.batch import BatchPoint
from ..objective.space import Values
from ..solvers.batch.models import BatchModel
from ..solvers.batch.polish import shows_a_boundary

# Each ends the sentence "The problem ...".
FLAT = (
    "has a flat direction, along which the solution is not determined, and what follows depends on "
    "it. Use only what the solutions have in common, such as x @ x.T, or add a term that picks one"
)
NOT_SOLVED = "has a Hessian that is too ill-conditioned to solve with. Rescale it"
DEGENERATE = (
    "ends where the Hessian does not settle, as for x**4 at 0. Add a term that makes the minimum "
    "regular, such as a small ridge"
)
ON_THE_BOUNDARY = (
    "ends on the boundary of its manifold, or too near it for the accuracy of the solve. Add a "
    "term that keeps the minimum inside, such as a small -logdet(x), or lower eps_g"
)
MAY_BE_ROUNDING = FLAT, NOT_SOLVED, DEGENERATE, ON_THE_BOUNDARY
# A component along a flat direction below this times the point's relative error counts as 0.
_LEAKAGE = 100


def solve_adjoint(
    model: BatchModel, upstream: Values, asked: Tensor
) -> tuple[Values, dict[str, Tensor]]:
    """Hess f⁻¹[v] as tangent vectors; and for each reason, where zeros stand in for it."""
    point, tangent = model.point, model.point.tangent
    pulled_back = tangent.pull_back(upstream)
    # In its own unit, since an upstream gradient can have any size. NaN passes through.
    unit = pulled_back.abs().amax(1, keepdim=True)
    pulled_back = (pulled_back / unit).nan_to_num(0, 0, 0).where(asked[:, None], 0)
    vector = tangent.project(tangent.project(pulled_back))
    is_flat = _turns_the_basis(point, upstream)
    is_solved, is_biased = torch.ones_like(is_flat), torch.zeros_like(is_flat)
    if model.dimension:
        error = model.relative_gradient.clamp_min(point.epsilon)
        # What projection leaves of a normal vector is rounding error, in any direction.
        residue = tangent.project((pulled_back - vector) * model.noise(vector))
        scale = model.scaled_norm(vector) + model.scaled_norm(residue)
        least = _LEAKAGE * error * scale / model.scaled_norm(vector)
        ignored = least.clamp_min(point.epsilon**0.5).maximum(model.leakage)
        found = model.solve_closely(vector, (least / _LEAKAGE**0.5).clamp_max(0.5), ignored)
        is_flat = is_flat | (found.flat_share > ignored)
        is_biased = shows_a_boundary(model, found.vector, scale)
        is_biased |= shows_a_boundary(model, model.sample())
        vector, is_solved = found.vector, found.is_complete
    failures = {
        FLAT: is_flat,
        NOT_SOLVED: ~is_flat & ~is_solved,
        ON_THE_BOUNDARY: ~is_flat & is_solved & is_biased,
    }
    is_right = asked & ~is_flat & is_solved & ~is_biased
    vector = (vector * (unit / point.units[:, None])).where(is_right[:, None], 0)
    return tangent.vectors(vector), {reason: asked & each for reason, each in failures.items()}


def _turns_the_basis(point: BatchPoint, upstream: Values) -> Tensor:
    """On a quotient, whether the upstream gradient has a vertical part, as that of x[0, 0] has."""
    turns = torch.zeros_like(point.loss, dtype=torch.bool)
    for part, x, v in zip(point.space.parts, point.values, upstream, strict=True):
        if (vertical := part.vertical_slope(x, v)) is not None:
            vertical, x, v = (each.flatten(1).norm(dim=1) for each in (vertical, x, v))
            turns |= (vertical > point.epsilon**0.5 * x * v).to(turns.device)
    return turns
