"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..objective import Point
from .related import RelatedDirections

# The most that a probe is stretched: where the cost curves upwards along it, and where it does not.
_MOST_GROWTH, _BLIND_GROWTH = 1e6, 4.0


class RiemannianCG(RelatedDirections):
    """Conjugate gradients after Hestenes and Stiefel, with the memory of two vectors.

    Args:
        params: constrained and plain parameters, or groups of them.
        eps_g, c1, tau, max_step, gradient, process_group, shard_weight: as in `RiemannianArmijo`.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> round(RiemannianCG([x]).minimize(lambda: x[0]).loss, 10)
    -1.0
    """

    _kind = "conjugate"

    def __init__(
        self,
        params: ParamsT,
        eps_g: float | None = None,
        *,
        c1: float = 1e-4,
        tau: float = 0.5,
        max_step: float | None = None,
        gradient: Callable[..., Any] | None = None,
        process_group: Any = None,
        shard_weight: float = 1.0,
    ) -> None:
        options = {"eps_g": eps_g, "c1": c1, "tau": tau, "max_step": max_step}
        super().__init__(params, options, gradient, process_group, shard_weight)

    def _propose(self, point: Point, memory: list[Tensor], step_size: float) -> Tensor:
        direction = -point.gradient
        if memory:
            step, change = memory
            # A negative β restarts; without that the method can cycle.
            direction = (
                direction + (point.gradient.dot(change) / step.dot(change)).clamp_min(0) * step
            )
        return self._to_the_valley_floor(point, step_size * direction)

    def _to_the_valley_floor(self, point: Point, step: Tensor) -> Tensor:
        """Rescale a step to where the slope vanishes, by the secant rule.

        Conjugacy needs steps near the line's minimum, which backtracking alone does not find.
        """
        length, here = torch.stack([step.norm(), point.gradient.dot(step)]).tolist()
        if not here < 0:
            return step
        shrink = min(1.0, min(point.step_limit, self._options["max_step"] or torch.inf) / length)
        step, here = shrink * step, shrink * here
        probe = point.retract(step)
        if probe is None or not probe.is_finite:
            return step
        rise = probe.gradient.dot(step).item() - here
        return step * (min(-here / rise, _MOST_GROWTH) if rise > 0 else _BLIND_GROWTH)

    def _learn(
        self, memory: list[Tensor], step: Tensor, change: Tensor, before: Point, after: Point
    ) -> tuple[list[Tensor], float]:
        length, curvature = torch.stack([step.norm(), step.dot(change)]).tolist()
        if not curvature > 0:
            return [], 2 * length / before.grad_norm
        return [step, change], length * length / curvature
