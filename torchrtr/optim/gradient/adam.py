"""Adam on manifolds, after Bécigneul and Ganea, "Riemannian adaptive optimization methods"."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.optim.adam import adam as torch_adam
from torch.optim.adamw import adamw as torch_adamw
from torch.optim.optimizer import ParamsT

from ..._kernels.steps import Coefficients
from ..._support.options import check_number
from ..base import Group
from .base import GradientOptimizer, Work
from .blocks import Block
from .fused import Fused, Moments
from .steps import Rule, Step


class RiemannianAdam(GradientOptimizer):
    """`torch.optim.Adam` on manifolds; on plain parameters it makes the same iterates.

    A manifold has no preferred coordinates, so the second moment is one number for each unit
    vector or matrix, and each of those moves about `lr` in a step.

    Args:
        params: constrained and plain parameters, or groups of them.
        lr, betas, eps, weight_decay, amsgrad, maximize, foreach, decoupled_weight_decay: as in
            torch. Weight decay has no effect where the norm is fixed.
        capturable, differentiable, fused: accepted as in torch, but must be left off.
        eps_g: `minimize` stops when ‖grad‖ ≤ eps_g. None is as in `RiemannianArmijo`.

    >>> x = ManifoldParameter(torch.ones(3), Sphere())
    >>> optimizer = RiemannianAdam([x], lr=0.1)
    >>> for _ in range(200):
    ...     _ = optimizer.step(lambda: x[0])
    >>> round(x[0].item(), 4)
    -1.0
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = False,
        eps_g: float | None = None,
    ) -> None:
        options = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "foreach": foreach,
            "maximize": maximize,
            "capturable": capturable,
            "differentiable": differentiable,
            "fused": fused,
            "decoupled_weight_decay": decoupled_weight_decay,
            "eps_g": eps_g,
        }
        super().__init__(params, options)

    def _rule(self, group: Group, blocks: list[Block]) -> Rule:
        return partial(self._step_of, group=group)

    def _moments(self, group: Group) -> Moments | None:
        return None if group["amsgrad"] else ("exp_avg", "exp_avg_sq")

    def _coefficients(self, group: Group, fused: Fused) -> Coefficients:
        (beta1, beta2), count = map(float, group["betas"]), fused.steps + 1
        return Coefficients(
            sign=-1 if group["maximize"] else 1,
            decay=0 if group["decoupled_weight_decay"] else group["weight_decay"],
            keep=beta1,
            take=1 - beta1,
            ahead=0,
            lr=float(group["lr"]) / (1 - beta1**count),
            beta2=beta2,
            correction=(1 - beta2**count) ** -0.5,
            eps=group["eps"],
        )

    def _finish(self, work: Work) -> None:
        self._update_plain(work.group, work.plain)
        # The runs of one parameter's rows share its state.
        states = [*{id(state): state for block in work.blocks for state in block.states}.values()]
        states += [state for fused in work.fused for state in fused.states]
        if states:
            torch._foreach_add_([_counter(state) for state in states], 1)

    def _step_of(self, block: Block, group: Group) -> Step:
        tangent, count = block.tangent, block.steps + 1
        lr, (beta1, beta2) = float(group["lr"]), map(float, group["betas"])
        decay, decoupled = group["weight_decay"], group["decoupled_weight_decay"]

        gradient = self._gradient(block, group, 0 if decoupled else decay)
        squares = tangent.squared_lengths(gradient)
        mean = block.load("exp_avg", gradient).lerp(gradient, 1 - beta1)
        mean_square = block.load("exp_avg_sq", squares).lerp(squares, 1 - beta2)
        block.store("exp_avg_sq", mean_square)
        if group["amsgrad"]:
            mean_square = block.load("max_exp_avg_sq", squares).maximum(mean_square)
            block.store("max_exp_avg_sq", mean_square)

        spread = mean_square.sqrt() / math.sqrt(1 - beta2**count) + group["eps"]
        step = Step(mean, -lr / (1 - beta1**count) / spread, {"exp_avg": mean}, rests=lr == 0)
        if decoupled and decay and not block.geometry.has_fixed_norm(block.x):
            shrinking = torch.add(step.factor * mean, tangent.gradient(block.x), alpha=-lr * decay)
            return step._replace(direction=shrinking, factor=1.0)
        return step

    def _update_plain(self, group: Group, parameters: list[Tensor]) -> None:
        if not parameters:
            return

        def moments(name: str) -> list[Tensor]:
            for parameter in parameters:
                if name not in self.state[parameter]:
                    self.state[parameter][name] = torch.zeros_like(parameter)
            return [self.state[parameter][name] for parameter in parameters]

        options = {
            name: group[name]
            for name in ("lr", "eps", "weight_decay", "amsgrad", "maximize", "foreach")
        }
        (torch_adamw if group["decoupled_weight_decay"] else torch_adam)(
            parameters,
            [p.grad for p in parameters if p.grad is not None],
            moments("exp_avg"),
            moments("exp_avg_sq"),
            moments("max_exp_avg_sq") if group["amsgrad"] else [],
            [_counter(self.state[parameter]) for parameter in parameters],
            has_complex=any(parameter.is_complex() for parameter in parameters),
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            **options,
        )

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("eps", group["eps"], ends="[)")
        if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
            raise ValueError(f"betas must be a pair such as (0.9, 0.999), not {group['betas']!r}.")
        for beta in group["betas"]:
            check_number("each of betas", beta, 0, 1, ends="[)")


def _counter(state: Group) -> Tensor:
    """A parameter's number of steps, held as torch holds it."""
    if "step" not in state:
        state["step"] = torch.zeros((), dtype=torch.float32, device="cpu")
    return state["step"]
