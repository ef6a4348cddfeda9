"""Optimizers that step along the gradients in `.grad`, as most of torch's do."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._kernels.steps import Coefficients, are_apart
from ..._support.modes import full_precision, outside_the_compiler
from ..._support.options import check_number
from ..._support.precision import working_dtype
from ..._support.warnings import warn
from ...objective import Closure, Objective
from ...parameter import FLAT, geometry_of
from ...solvers.steps.fixed_step import FixedStep
from ..base import Group, RiemannianOptimizer
from ..lost_constraints import warn_of_lost_constraints
from ..state_dicts import StateDict, stored_states
from .blocks import TENSOR_NAMES, Block, State, stored_names
from .fused import Fused, Moments, fuse
from .gradients import require_finite_gradients
from .partition import partition
from .preflight import Preflight
from .state_checks import check_stored_states, require_memory
from .steps import Rule, take_steps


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
        if not preflight.is_rehearsal:
            # A new run may start from orthogonal weights on purpose, but plain steps leave those.
            warn_of_lost_constraints(self, expects_some=self._solver_state.iteration > 0)
        with torch.no_grad(), full_precision(p.device for p in self._parameters):
            work, iteration = self._divide(), self._solver_state.iteration
            preflight.check(groups, _unchecked(work), self.listeners, iteration, loss, closure)
            stayed = self._update(work, is_checked=not preflight.is_rehearsal)
        preflight.end(groups)
        self._solver_state.iteration += not preflight.is_rehearsal
        if stayed:
            warn(
                "Some rows of a parameter did not move, since their step leads to no point of "
                "the manifold. Check that nothing writes zeros or NaN to it through .data."
            )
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

    def _divide(self) -> list[Work]:
        """Torch's path takes whatever a kernel declines, and names the cause if it fails too."""
        offers, work = [], []
        for group in self.param_groups:
            plain, others = self._plain_and_others(group)
            offers.append((group, plain, others, self._fuse(group, [*others.values()])))
        is_safe = are_apart(fused.tensors for *_, offer in offers for fused in offer)
        for group, plain, others, offer in offers:
            ready = [f for f in offer if is_safe and f.prepare(self._coefficients(group, f))]
            for fused in ready:
                for parameter in fused.parameters:
                    del others[id(parameter)]
            work.append(Work(group, plain, ready, self._blocks([*others.values()])))
        return work

    def _blocks(self, parameters: list[Tensor]) -> list[Block]:
        if not parameters:
            return []
        require_memory(parameters, self.state)
        return partition(parameters, self.state)

    def _plain_and_others(self, group: Group) -> tuple[list[Tensor], dict[int, Tensor]]:
        """The others come by id, so that one that is listed twice still takes one step."""
        plain, others = list[Tensor](), dict[int, Tensor]()
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            is_flat = geometry_of(parameter) is FLAT and not parameter.grad.is_sparse
            if is_flat and not group.get("max_step"):  # torch's rule knows no step limit.
                plain.append(parameter)
                _fit_plain_state(parameter, self.state[parameter])
            else:
                others[id(parameter)] = parameter
        return plain, others

    def _fuse(self, group: Group, parameters: list[Tensor]) -> list[Fused]:
        moments = self._moments(group) if group["lr"] else None
        shrinks = bool(group.get("decoupled_weight_decay") and group["weight_decay"])
        return fuse(parameters, self.state, moments, fixed_norm_only=shrinks)

    def _update(self, work: list[Work], *, is_checked: bool = True) -> int:
        """Returns how many rows the kernels had to leave where they were."""
        rules = [(each.blocks, self._rule(each.group, each.blocks)) for each in work if each.blocks]
        if rules or self._preflight.meshes:  # The other ranks may have blocks, and expect a vote.
            steps = ((block, rule) for blocks, rule in rules for block in blocks)
            take_steps(steps, meshes=self._preflight.meshes, is_checked=is_checked)
        stayed = sum(fused.commit() for each in work for fused in each.fused)
        for each in work:
            self._finish(each)
        return stayed

    def _gradient(self, block: Block, group: Group, weight_decay: float) -> Tensor:
        """The Riemannian gradient of the cost to minimize. It may be `.grad` itself."""
        gradient = -block.euclidean_gradient if group["maximize"] else block.euclidean_gradient
        if weight_decay and not block.geometry.has_fixed_norm(block.x):
            gradient = gradient.add(block.x, alpha=weight_decay)
        return block.tangent.gradient(gradient)

    def _before_loading(self, state_dict: StateDict) -> StateDict:
        state_dict = super()._before_loading(state_dict)
        check_stored_states(self, state_dict)
        return state_dict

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
        require_finite_gradients(_unchecked(work), [])
        self._update(work)
        self.zero_grad()

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("lr", group["lr"], ends="[)")
        check_number("weight_decay", group["weight_decay"], ends="[)")
        for name in ("differentiable", "capturable", "fused"):
            if group.get(name):
                raise ValueError(f"{type(self).__name__} does not offer {name}=True. Leave it out.")


def _unchecked(work: list[Work]) -> list[Tensor]:
    """The parameters whose gradients no kernel has looked at."""
    in_blocks = {id(p): p for each in work for block in each.blocks for p in block.parameters}
    return [*in_blocks.values(), *(parameter for each in work for parameter in each.plain)]


def _fit_plain_state(parameter: Tensor, state: State) -> None:
    """After `unconstrain`, the state can be a manifold's. Then it starts again."""
    tensors = (state[name] for name in stored_names(state))
    if any(value.shape != parameter.shape or value.dtype != parameter.dtype for value in tensors):
        for name in ("step", *TENSOR_NAMES):
            state.pop(name, None)
