"""Gradient descent with a fixed step (paper, Algorithm 1), and momentum."""

import math

from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd as torch_sgd

from ..._kernels.steps import Coefficients
from ..._support.options import check_number
from ..base import Group
from .base import GradientOptimizer, Work
from .blocks import Block
from .fused import Fused, Moments
from .gradients import totals
from .steps import Rule, Step


class RiemannianSGD(GradientOptimizer):
    """`torch.optim.SGD` on manifolds; on plain parameters it makes the same iterates.

    Args:
        params: constrained and plain parameters, or groups of them.
        lr, momentum, dampening, weight_decay, nesterov, maximize, foreach: as in torch. Momentum
            is transported to each new point. Weight decay adds weight_decay · ‖x‖²/2 to the cost,
            so it has no effect where the norm is fixed.
        differentiable, fused: accepted as in torch, but must be left off.
        max_step: ϱ, the longest step of a group's parameters together.
        eps_g: `minimize` stops when ‖grad‖ ≤ eps_g. None is as in `RiemannianArmijo`.

    These notes hold for `RiemannianAdam` too:

    - Weight decay acts strongly on large entries of `Positive` and of positive definite points, and
      far out on the hyperboloid. It acts weakly near the rim of the ball.
    - A step raises ValueError, and changes nothing, if a gradient or the state holds NaN or inf, if
      the step overflows, or if the storage of a constrained parameter's gradient or state was
      freed. As in torch, Ctrl-C can end a step between two parameters.
    - A constrained parameter that is listed twice takes one step. One that shares its memory with
      another parameter is refused.
    - A sparse gradient is made dense on manifolds whose rows cannot move alone, such as `Stiefel`.
    - A parameter that was moved off its manifold is projected at the next step, with one warning.
      After the first step, an in-place write through `.data` goes unnoticed.
    - The state of `torch.optim.SGD` or `Adam` loads too. Loading raises ValueError for a state on
      the meta device, with a negative `step`, or of another shape than its constrained parameter.

    >>> x = ManifoldParameter(torch.ones(3), Sphere())
    >>> optimizer = RiemannianSGD([x], lr=0.1, momentum=0.5)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     x[0].backward()
    ...     optimizer.step()
    >>> round(x[0].item(), 4)
    -1.0
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
        max_step: float | None = None,
        eps_g: float | None = None,
    ) -> None:
        options = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "foreach": foreach,
            "differentiable": differentiable,
            "fused": fused,
            "max_step": max_step,
            "eps_g": eps_g,
        }
        super().__init__(params, options)

    def _rule(self, group: Group, blocks: list[Block]) -> Rule:
        lr = float(group["lr"])
        if not group["max_step"]:
            return lambda block: self._step_of(block, group, lr)
        steps = {block: self._step_of(block, group, lr) for block in blocks}
        squares = [(b, b.tangent.squared_lengths(step.direction)) for b, step in steps.items()]
        length = math.sqrt(sum(totals(group["params"], squares)))
        # η = -min(lr, ϱ/‖direction‖) · direction, the step of the paper's fixed-step theorem.
        factor = -lr if lr * length <= group["max_step"] else -group["max_step"] / length
        return lambda block: steps.pop(block)._replace(factor=factor)

    def _step_of(self, block: Block, group: Group, lr: float) -> Step:
        gradient, momentum = self._gradient(block, group, group["weight_decay"]), group["momentum"]
        if not momentum:
            return Step(gradient, -lr, rests=lr == 0)
        if block.has("momentum_buffer"):
            kept = (1 - group["dampening"]) * gradient if group["dampening"] else gradient
            velocity = kept.add(block.load("momentum_buffer", gradient), alpha=momentum)
        else:
            velocity = gradient.clone()
        direction = gradient.add(velocity, alpha=momentum) if group["nesterov"] else velocity
        return Step(direction, -lr, {"momentum_buffer": velocity}, rests=lr == 0)

    def _moments(self, group: Group) -> Moments | None:
        if group["max_step"]:
            return None
        return "momentum_buffer" if group["momentum"] else None, None

    def _coefficients(self, group: Group, fused: Fused) -> Coefficients:
        return Coefficients(
            sign=-1 if group["maximize"] else 1,
            decay=group["weight_decay"],
            keep=group["momentum"],
            take=1 if fused.is_new else 1 - group["dampening"],
            ahead=group["momentum"] if group["nesterov"] else 0,
            lr=float(group["lr"]),
        )

    def _finish(self, work: Work) -> None:
        group, parameters = work.group, work.plain
        if not parameters:
            return
        states: list[Group] = [self.state[p] if group["momentum"] else {} for p in parameters]
        buffers = [state.get("momentum_buffer") for state in states]
        names = ("lr", "momentum", "dampening", "weight_decay", "nesterov", "maximize", "foreach")
        gradients = [p.grad for p in parameters if p.grad is not None]
        torch_sgd(parameters, gradients, buffers, **{name: group[name] for name in names})
        for state, buffer in zip(states, buffers, strict=True):
            state["momentum_buffer"] = buffer

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("momentum", group["momentum"], ends="[)")
        check_number("dampening", group["dampening"], 0, 1, ends="[]")
        check_number("max_step", group["max_step"], ends="(]", optional=True)
        if group["nesterov"] and (group["momentum"] == 0 or group["dampening"] != 0):
            raise ValueError("nesterov=True needs momentum above 0 and dampening=0.")
