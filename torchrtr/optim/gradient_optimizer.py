"""Optimizers that step along the gradients in `.grad`, as most of torch's do."""

import cmath
import copy
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from .._modes import full_precision, outside_the_compiler
from .._options import check_number
from .._precision import working_dtype
from ..manifolds.retraction import RetractionError
from ..objective import Closure, Objective
from ..objective.closure import as_loss, check_closure, differentiate
from ..parameter import FLAT, geometry_of, restore_feasibility
from ..solvers.fixed_step import FixedStep
from ..solvers.result import Record
from .base import Group, RiemannianOptimizer
from .blocks import Block, split

Work = tuple[Group, list[Tensor], list[Block]]
"""A group, its plain parameters, and the blocks of its others."""


class GradientOptimizer(RiemannianOptimizer):
    """A method defines `_update`, which moves one group's parameters."""

    @outside_the_compiler
    def step(self, closure: Closure | None = None) -> Any:
        """Make one step along `.grad`, or along the gradient of the closure's loss.

        Returns the closure's loss, or None without one.
        """
        parameters = self._parameters
        with torch.no_grad(), full_precision(p.device for p in parameters):
            restore_feasibility(self._touched(parameters))
        loss = None if closure is None else _call(closure, parameters)
        with torch.no_grad(), full_precision(p.device for p in parameters):
            work = self._split()
            _check_finite(work)
            if self.listeners.wants(self._solver_state.iteration):
                self.listeners.publish(self._record(loss), parameters, closure)
            self._update_all(work)
        self._solver_state.iteration += 1
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # torch has cast the state to each parameter's dtype, but ours can be wider, or real.
        indices = chain.from_iterable(group["params"] for group in state_dict["param_groups"])
        for index, parameter in zip(indices, self._parameters, strict=True):
            geometry = geometry_of(parameter)
            for name, value in state_dict["state"].get(index, {}).items():
                if not isinstance(value, Tensor) or name == "step":
                    continue
                dtype = working_dtype(parameter.dtype)
                if geometry is FLAT and value.dtype != dtype:
                    dtype = parameter.dtype
                dtype = dtype if value.is_complex() else dtype.to_real()
                self.state[parameter][name] = value.to(parameter.device, dtype, copy=True)

    def _update(self, group: Group, plain: list[Tensor], blocks: list[Block]) -> None:
        raise NotImplementedError

    def _split(self) -> list[Work]:
        # torch's rule knows no step limit.
        return [
            (group, *split(group["params"], self.state, keep_plain=not group.get("max_step")))
            for group in self.param_groups
        ]

    def _update_all(self, work: list[Work]) -> None:
        parameters = self._parameters
        with _undone_on_failure(parameters, self.state):
            for group, plain, blocks in work:
                self._update(group, plain, blocks)
        self._versions = {id(p): _mark(p) for p in parameters if p.requires_grad}

    def _touched(self, parameters: list[Tensor]) -> list[Tensor]:
        """The parameters that anything but this optimizer may have written to."""
        versions = vars(self).get("_versions", {})
        return [p for p in parameters if versions.get(id(p)) != _mark(p) and p.requires_grad]

    def _gradient(self, block: Block, group: Group, weight_decay: float) -> Tensor:
        """The Riemannian gradient of the cost to minimize. It may be `.grad` itself."""
        gradient = -block.euclidean_gradient if group["maximize"] else block.euclidean_gradient
        if weight_decay:
            gradient = gradient.add(block.x, alpha=weight_decay)
        return block.tangent.gradient(gradient)

    def _record(self, loss: Any) -> Record:
        squared_norm = 0.0
        for block in split(self._parameters, defaultdict(dict), keep_plain=False)[1]:
            gradient = block.tangent.gradient(block.euclidean_gradient)
            squared_norm += block.tangent.squared_lengths(gradient).sum().item()
        return Record(
            iteration=self._solver_state.iteration,
            loss=None
            if loss is None
            else float(loss.detach() if isinstance(loss, Tensor) else loss),
            grad_norm=math.sqrt(squared_norm),
            step_size=float(self._options["lr"]),
        )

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
        self._update_all(self._split())
        self.zero_grad()

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("lr", group["lr"], ends="[)")
        check_number("weight_decay", group["weight_decay"], ends="[)")
        for name in ("differentiable", "capturable", "fused"):
            if group.get(name):
                raise ValueError(f"{type(self).__name__} does not offer {name}=True. Leave it out.")


def _mark(parameter: Tensor) -> tuple[int, int] | None:
    """Changes when a constrained parameter is written to, unless that is in place on `.data`."""
    return None if geometry_of(parameter) is FLAT else (parameter._version, parameter.data_ptr())


@contextmanager
def _undone_on_failure(parameters: list[Tensor], state: dict[Tensor, Any]) -> Iterator[None]:
    """Where a retraction can fail halfway through a step, keep a copy to go back to."""
    geometries = map(geometry_of, parameters)
    if not any(each.capabilities.can_fail for each in geometries):
        yield
        return
    saved = [(p, p.clone(), copy.deepcopy(state.get(p, {}))) for p in parameters]
    try:
        yield
        if not all(parameter.isfinite().all() for parameter in parameters):
            raise RetractionError(
                "A retraction gave NaN or inf, so no parameter was changed. Lower lr."
            )
    except BaseException:
        for parameter, values, own_state in saved:
            parameter.copy_(values)
            state[parameter] = own_state
        raise


def _call(closure: Closure, parameters: list[Tensor]) -> Any:
    """Call the closure, and fill `.grad` from its loss unless it has called `backward` itself."""
    check_closure(closure, "step")
    trainable = [parameter for parameter in parameters if parameter.requires_grad]
    reached: list[Tensor] = []
    before = [(p.grad, None if p.grad is None else p.grad._version) for p in trainable]
    with ExitStack() as hooks, torch.enable_grad():
        for parameter in trainable:
            hooks.enter_context(parameter.register_post_accumulate_grad_hook(reached.append))
        loss = closure()
        # Lightning's closure returns None to skip a batch; others fill `.grad` by hand.
        has_graph = isinstance(loss, Tensor) and loss.requires_grad
        by_hand = not has_graph and any(
            p.grad is not None and (p.grad is not grad or p.grad._version != version)
            for p, (grad, version) in zip(trainable, before, strict=True)
        )
        if reached or loss is None or by_hand or not trainable:
            return loss
        loss = as_loss(loss)
        if not has_graph:
            differentiate(loss, trainable)
        for parameter in trainable:
            parameter.grad = None
        loss.backward()
    return loss


def _check_finite(work: list[Work]) -> None:
    """One look at the device, so that a bad batch raises before it spoils any parameter."""
    entries = [block.euclidean_gradient for *_, blocks in work for block in blocks]
    entries += [p.grad for _, plain, _ in work for p in plain if p.grad is not None]
    if not entries:
        return
    sums = [each.sum() for each in entries]
    if len({each.device for each in sums}) > 1:
        sums = [each.to(sums[0].device) for each in sums]
    # A sum can also overflow, so only the entries themselves are conclusive.
    if not cmath.isfinite(torch.stack(sums).sum().item()) and not all(
        each.isfinite().all() for each in entries
    ):
        raise ValueError(
            "A gradient holds NaN or inf, so no parameter was changed. Check the batch and the "
            "loss, or lower lr; in float16, use a GradScaler."
        )
