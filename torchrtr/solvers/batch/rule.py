"""The stopping rule for a batch of candidates. It settles only the cases that are clear.

A problem passes if every test finds what a smooth cost shows at a minimum. Anything else is a
doubt, and that problem is handed to the solver for one, whose rule has an answer for each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.batch import BatchPoint
from .evidence import BatchEvidence


class Decisions(NamedTuple):
    """For each problem at most one of the first three is set. Otherwise it is in doubt.

    Attributes:
        stops: it has passed every test.
        jumps: the Newton step, to `target`, was still of use.
        follows: there is negative curvature, `curvature` along `direction`.
        lambda_min: NaN where it was not computed.
    """

    stops: Tensor
    jumps: Tensor
    follows: Tensor
    target: BatchPoint
    direction: Tensor
    curvature: Tensor
    lambda_min: Tensor


def decide(evidence: BatchEvidence) -> Decisions:
    """The tests of `stopping/rule.py`. It changes nothing: the loop acts on the decisions."""
    point, (eps_g, eps_h, max_lanczos, _) = evidence.point, evidence.tolerances
    passes = evidence.premises_hold() & ~evidence.falls_inside()
    none, unknown = torch.zeros_like(passes), torch.full_like(point.loss, math.nan)
    found = Decisions(passes, none, none, point, point.gradient, unknown, unknown)
    if not evidence.model.dimension:
        return (
            found if eps_h == math.inf else found._replace(lambda_min=unknown.nan_to_num(math.inf))
        )
    if eps_g is not None and eps_h == math.inf:  # A derivative may still need the Hessian.
        return found._replace(stops=passes & evidence.is_smooth(passes))

    flat_directions = []
    if eps_g is None:
        decrement = evidence.decrement()
        found = found._replace(jumps=decrement.is_improved, target=decrement.improved)
        passes = passes & decrement.is_settled
        flat_directions.append(decrement.flat_slope)

    bound = None if eps_h is None or eps_h == math.inf else eps_h / point.units
    wide, is_cornered = (evidence, none) if eps_h == math.inf else evidence.on_the_critical_face()
    lowest = wide.model.curvatures(bound, max_lanczos)
    if bound is None and wide.primal_dual is not wide.model:
        lowest = wide.primal_dual.curvatures(None, max_lanczos)._replace(
            lambda_min=lowest.lambda_min
        )
    is_negative = lowest.is_negative if bound is None else lowest.lambda_min < -bound
    passes = passes & ~is_negative & ~found.jumps
    if eps_h != math.inf:
        can_follow = is_negative if bound is None else lowest.curvature < -bound
        found = found._replace(
            follows=can_follow & ~found.jumps & ~is_cornered,
            direction=lowest.direction,
            curvature=lowest.curvature,
            lambda_min=lowest.lambda_min,
        )
        passes = passes & lowest.is_established
    if eps_h is None:
        flat_directions.append(lowest.flat)

    # These call the cost again, so they come last, and only for the problems that are left.
    passes = passes & evidence.is_smooth(passes)
    for direction in flat_directions:
        passes = passes & ~wide.falls_along(direction, passes)
    return found._replace(stops=passes)
