"""Optimizers that step along the gradients in `.grad`, as most of torch's do."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.steps import Coefficients
from .._modes import full_precision, outside_the_compiler
from .._options import check_number
from .._precision import working_dtype
from ..objective import Closure, Objective
from ..parameter import FLAT, geometry_of
from ..solvers.fixed_step import FixedStep
from .base import Group, RiemannianOptimizer
from .blocks import TENSOR_NAMES, Block, State, stored_names
from .fused import Fused, Moments, fuse
from .gradients import HasGradient, survey
from .partition import partition
from .preflight import Preflight
from .state_dicts import StateDict, stored_states
from .steps import Rule, take_steps

# With gradients times lr below this, no square on the way overflows float32.
_MODERATE = 1e8


class Work(NamedTuple):
    """A group's parameters with gradients: for torch's own rule, for kernels, and the rest."""

    group: Group
    plain: list[Tensor]
    fused: list[Fused]
    blocks: list[Block]


class GradientOptimizer(RiemannianOptimizer):
    """A method defines `_rule` for a group's blocks, and `_finish` for the rest of its step."""

    @outside_the_compiler
    def step(self, closure: Closure | None = None) -> Any:
        """Make one step along `.grad`, or along the gradient of the closure's loss.

        Returns the closure's loss, or None without one.
        """
        groups, preflight = self.param_groups, self._preflight
        loss = preflight.begin(groups, closure)
        with torch.no_grad(), full_precision(p.device for p in self._parameters):
            work, iteration = self._divide(), self._solver_state.iteration
            largest_norm = preflight.check(
                groups, *_joined(work), self.listeners, iteration, loss, closure
            )
            self._update(work, largest_norm, is_rehearsal=preflight.is_rehearsal)
        preflight.end(groups)
        self._solver_state.iteration += not preflight.is_rehearsal
        return loss

    @cached_property
    def _preflight(self) -> Preflight:
        return Preflight()

    def _rule(self, group: Group, blocks: list[Block]) -> Rule:
        raise NotImplementedError

    def _moments(self, group: Group) -> Moments | None:
        """None if a kernel cannot make this group's steps."""
        raise NotImplementedError

    def _coefficients(self, group: Group, fused: Fused) -> Coefficients:
        raise NotImplementedError

    def _finish(self, work: Work) -> None:
        """Move the plain parameters. It is called once no block's step can fail any more."""
        raise NotImplementedError

    def _divide(self, *, may_fuse: bool = True) -> list[Work]:
        work = []
        for group in self.param_groups:
            plain, others = list[Tensor](), list[Tensor]()
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                is_flat = geometry_of(parameter) is FLAT and not parameter.grad.is_sparse
                if is_flat and not group.get("max_step"):  # torch's rule knows no step limit.
                    plain.append(parameter)
                    _fit_plain_state(parameter, self.state[parameter])
                else:
                    others.append(parameter)
            moments = self._moments(group) if may_fuse and group["lr"] else None
            shrinks = bool(group.get("decoupled_weight_decay") and group["weight_decay"])
            fused, others = fuse(others, self.state, moments, fixed_norm_only=shrinks)
            work.append(Work(group, plain, fused, partition(others, self.state)))
        return work

    def _may_fail(self, work: list[Work], largest_norm: float) -> bool:
        """Whether to check all steps before writing any. That takes memory and a second wait."""
        for group, _, _, blocks in work:
            if blocks and _is_risky(group, largest_norm):
                return True
            for block in blocks:
                if block.geometry.capabilities.can_fail or block.parameter.dtype == torch.float16:
                    return True
        return False

    def _update(self, work: list[Work], largest_norm: float, *, is_rehearsal: bool = False) -> None:
        if any(each.fused and _is_risky(each.group, largest_norm) for each in work):
            work = self._divide(may_fuse=False)  # A kernel writes at once.
        may_fail = not is_rehearsal and self._may_fail(work, largest_norm)
        rules = [self._rule(each.group, each.blocks) for each in work]
        take_steps(
            (
                (block, rule)
                for each, rule in zip(work, rules, strict=True)
                for block in each.blocks
            ),
            may_fail=may_fail,
            meshes=self._preflight.meshes,
        )
        for each in work:
            for fused in each.fused:
                fused.step(self._coefficients(each.group, fused))
            self._finish(each)

    def _gradient(self, block: Block, group: Group, weight_decay: float) -> Tensor:
        """The Riemannian gradient of the cost to minimize. It may be `.grad` itself."""
        gradient = -block.euclidean_gradient if group["maximize"] else block.euclidean_gradient
        if weight_decay and not block.geometry.has_fixed_norm(block.x):
            gradient = gradient.add(block.x, alpha=weight_decay)
        return block.tangent.gradient(gradient)

    def _after_loading(self, state_dict: StateDict) -> None:
        super()._after_loading(state_dict)
        for parameter, stored in stored_states(self, state_dict):
            for name in stored_names(stored):  # Ours can be wider than the parameter, or real.
                value, dtype = stored[name], working_dtype(parameter.dtype)
                if geometry_of(parameter) is FLAT and value.dtype != dtype:
                    dtype = parameter.dtype
                dtype = dtype if value.is_complex() else dtype.to_real()
                self.state[parameter][name] = value.to(parameter.device, dtype, copy=True)
            if "step" in stored:  # On a GPU, reading it would be a wait.
                self.state[parameter]["step"] = torch.tensor(float(stored["step"]), device="cpu")

    def _bind(self, closure: Closure) -> Objective:
        if any(group["weight_decay"] for group in self.param_groups):
            raise ValueError(
                "minimize tests the gradient of the closure's loss, which lacks weight_decay. "
                "Add the penalty to that loss, or call step in a loop."
            )
        return super()._bind(closure)

    def _solver(self) -> FixedStep:
        longest = min(group.get("max_step") or math.inf for group in self.param_groups)
        return FixedStep(self._solver_state, self._apply, float(self._options["lr"]), longest)

    def _apply(self, gradients: dict[Tensor, Tensor]) -> None:
        self.zero_grad()
        for parameter, gradient in gradients.items():
            parameter.grad = gradient.clone()
        work = self._divide()
        largest_norm = survey(*_joined(work), [], is_logged=False).largest_norm
        self._update(work, largest_norm)
        self.zero_grad()

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("lr", group["lr"], ends="[)")
        check_number("weight_decay", group["weight_decay"], ends="[)")
        for name in ("differentiable", "capturable", "fused"):
            if group.get(name):
                raise ValueError(f"{type(self).__name__} does not offer {name}=True. Leave it out.")


def _is_risky(group: Group, largest_norm: float) -> bool:
    reach = max(1, largest_norm, group["weight_decay"]) * max(1, float(group["lr"]))
    return reach > _MODERATE or group.get("eps") == 0


def _joined(work: list[Work]) -> tuple[list[HasGradient], list[Tensor]]:
    parts: list[HasGradient] = [part for each in work for part in (*each.fused, *each.blocks)]  # type: ignore[misc]
    return parts, [parameter for each in work for parameter in each.plain]


def _fit_plain_state(parameter: Tensor, state: State) -> None:
    """After `unconstrain`, the state can be a manifold's. Then it starts again."""
    tensors = (state[name] for name in stored_names(state))
    if any(value.shape != parameter.shape or value.dtype != parameter.dtype for value in tensors):
        for name in ("step", *TENSOR_NAMES):
            state.pop(name, None)
