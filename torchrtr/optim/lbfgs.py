"""Limited-memory BFGS."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._options import check_integer
from ..objective import Point
from .base import Group
from .related import RelatedDirections


class RiemannianLBFGS(RelatedDirections):
    """A quasi-Newton method: nearly second-order speed from gradients alone.

    Args:
        params: constrained and plain parameters, or groups of them.
        history_size: how many pairs of a step and its change in gradient are kept.
        eps_g, c1, tau, max_step, gradient, process_group, shard_weight: as in `RiemannianArmijo`.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> round(RiemannianLBFGS([x]).minimize(lambda: x[0]).loss, 10)
    -1.0
    """

    _kind = "quasi_newton"

    def __init__(
        self,
        params: ParamsT,
        eps_g: float | None = None,
        history_size: int = 10,
        *,
        c1: float = 1e-4,
        tau: float = 0.5,
        max_step: float | None = None,
        gradient: Callable[..., Any] | None = None,
        process_group: Any = None,
        shard_weight: float = 1.0,
    ) -> None:
        options = {"eps_g": eps_g, "history_size": history_size, "c1": c1, "tau": tau}
        super().__init__(
            params, options | {"max_step": max_step}, gradient, process_group, shard_weight
        )

    def _propose(self, point: Point, memory: list[Tensor], step_size: float) -> Tensor:
        """The two-loop recursion, for pairs that are scaled to ⟨step, change⟩ = 1.

        The pairs stay in their own tangent spaces. They define a positive definite operator all
        the same, so one projection at the end replaces transporting each at every iteration.
        """
        pairs = list(zip(memory[::2], memory[1::2], strict=True))
        direction, weights = -point.gradient, []
        for step, change in reversed(pairs):
            weights.append(step.dot(direction))
            direction.addcmul_(change, weights[-1], value=-1)
        direction.mul_(step_size)
        for (step, change), weight in zip(pairs, reversed(weights), strict=True):
            direction.addcmul_(step, weight - change.dot(direction))
        return point.tangent.project(direction)

    def _learn(
        self, memory: list[Tensor], step: Tensor, change: Tensor, before: Point, after: Point
    ) -> tuple[list[Tensor], float]:
        change = change / before.grad_norm  # Keeps the products in range.
        length, size, curvature = torch.stack(
            [step.norm(), change.norm(), step.dot(change)]
        ).tolist()
        if (
            not curvature > 1e-8 * length * size
        ):  # No positive curvature: the model is of no use here.
            return [], 2 * length / before.grad_norm
        scale = (curvature * before.grad_norm) ** -0.5
        memory = [*memory, scale * step, scale * before.grad_norm * change]
        return memory[-2 * self._options["history_size"] :], curvature / (
            size * size * before.grad_norm
        )

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_integer("history_size", group["history_size"])
