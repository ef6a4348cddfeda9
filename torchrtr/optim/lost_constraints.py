"""Noticing parameters that were meant to be constrained, and reach an optimizer as plain ones."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._support.precision import widen, working_dtype
from .._support.warnings import warn
from ..constraints import was_unconstrained
from ..parameter import is_constrained, is_from_geoopt, warn_of_geoopt

# How many trainable parameters each optimizer had at its last step; None once it was warned of.
_COUNTS: WeakKeyDictionary[Optimizer, int | None] = WeakKeyDictionary()
# So many rows or columns meet an equation by design, not by chance, and cost nothing to test.
_SAMPLE = 16
# The error that a retraction leaves in such an equation, in roundings of the working dtype.
_RETRACTION_ROUNDINGS = 64
# A term's rounding error has a deviation below 0.6 ε of its size, so this is five of the sum's.
_DEVIATIONS = 3


def warn_of_lost_constraints(optimizer: Optimizer, *, expects_some: bool) -> None:
    """Before a step. It looks at the first, and again when parameters are added or unfrozen.

    Args:
        expects_some: whether plain weights on a manifold are a sign that a constraint was lost.
    """
    if (last_count := _COUNTS.get(optimizer, 0)) is None:
        return
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    trainable = [p for p in parameters if p.requires_grad]
    if len(trainable) == last_count:
        return
    _COUNTS[optimizer] = len(trainable)
    if is_from_geoopt(optimizer):  # It keeps Geoopt's parameters on their manifolds itself.
        return
    may_be_reloaded = expects_some and not last_count and not any(map(is_constrained, parameters))
    if warn_of_geoopt(trainable) or (may_be_reloaded and _warn_of_reloading(trainable)):
        _COUNTS[optimizer] = None


def _warn_of_reloading(parameters: list[Tensor]) -> bool:
    """A state dict holds only values, so they are all that is left of a constraint."""
    for parameter in parameters:
        if (trait := _trait(parameter)) and not was_unconstrained(parameter):
            warn(
                "None of this optimizer's parameters is constrained, though one of shape "
                f"{tuple(parameter.shape)} {trait}. Saved weights hold no constraints: after "
                "from_pretrained, or load_state_dict into a new model, call constrain again. If it "
                "was only initialized so, as by nn.init.orthogonal_, ignore this warning."
            )
            return True
    return False


def _trait(parameter: Tensor) -> str | None:
    """An equation of a common manifold that the parameter meets. Orthonormal vectors are unit."""
    if type(parameter) is not nn.Parameter or parameter.is_meta or parameter.is_sparse:
        return None
    x = parameter.detach()
    if not x.ndim or not x.numel() or _is_patterned(x):
        return None
    storing = torch.finfo(x.dtype).eps
    retracting = _RETRACTION_ROUNDINGS * torch.finfo(working_dtype(x.dtype)).eps

    def add_up_to(total: Tensor | float, terms: Tensor) -> bool:
        """Along the last axis. The terms were rounded one by one, so their errors partly cancel."""
        if len(terms) == 1 and storing > retracting:  # In half precision, one sum may be chance.
            return False
        size = terms.abs().sum(-1)
        tolerance = storing * size.minimum(_DEVIATIONS * terms.norm(dim=-1)) + retracting * size
        return bool(((terms.sum(-1) - total).abs() <= tolerance).all())

    rows = _sample(x.reshape(-1, x.shape[-1]))
    vectors = [rows]
    if x.ndim > 1:  # Filters, those of a transposed kernel, and columns.
        vectors += [_sample(each).flatten(1) for each in (x, x.transpose(0, 1), x.flatten(1).T)]
    if any(add_up_to(1, each.abs().square()) for each in vectors):
        return "has rows or columns of unit length"
    if not x.is_complex() and (rows[:, 0] > 0).all():
        if (rows > 0).all() and add_up_to(1, rows):
            return "has rows that sum to 1"
        squares = torch.cat([rows[:, :1].square(), -rows[:, 1:].square()], dim=1)
        inverse_curvature = squares.sum(1).mean()
        if min(rows.shape) > 2 and inverse_curvature > 0 and add_up_to(inverse_curvature, squares):
            return "has its rows on a hyperboloid"
    if x.ndim > 1 and x.shape[-1] == x.shape[-2] > 2:
        corner = _sample(x[(0,) * (x.ndim - 2)][:, :_SAMPLE])
        gap = min((corner - sign * corner.mH).abs().max().item() for sign in (1, -1))
        if gap <= (storing + retracting) * corner.abs().max():
            return "is symmetric or skew-symmetric"
    return None


def _sample(x: Tensor) -> Tensor:
    return widen(x[:_SAMPLE].cpu())


def _is_patterned(x: Tensor) -> bool:
    """Constants, signs and identities meet those equations too, and are common first values."""
    return len(_sample(x.flatten()).abs().unique()) <= 2
