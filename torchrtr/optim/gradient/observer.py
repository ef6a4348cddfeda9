"""Records of an optimizer that is neither ours nor wrapped, through its step hooks."""

from typing import Any

import torch
from torch.optim import Optimizer

from ..._support.modes import full_precision, outside_the_compiler
from ..._support.sharding import meshes_of
from ...objective import Closure
from ..base import parameters_of
from ..listeners import Listeners
from ..state_dicts import counted_steps
from .preflight import publish_gradients


class Observer:
    """It only reads: unlike `riemannian`, it neither checks nor changes a step."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.listeners = Listeners()
        self._iteration: int | None = None
        self._is_stepping = False
        self._hooks = [
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        ]

    def detach(self) -> None:
        for hook in self._hooks:
            hook.remove()

    @outside_the_compiler
    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
        if self._is_stepping:  # The hooks run again if a subclass calls `super().step`.
            return None
        self._is_stepping = True
        is_positional = len(args) > 1 and callable(args[1])
        if (closure := args[1] if is_positional else kwargs.get("closure")) is None:
            self._publish(optimizer, None, None)
            return None
        is_first_call = True

        def observed() -> Any:
            """The gradients exist only after its first call, and the parameters have not moved."""
            nonlocal is_first_call
            loss = closure()
            if is_first_call:
                is_first_call = False
                self._publish(optimizer, loss, closure)
            return loss

        if is_positional:
            return (args[0], observed, *args[2:]), kwargs
        return args, {**kwargs, "closure": observed}

    def _after_step(self, *_: object) -> None:
        self._is_stepping = False

    def _publish(self, optimizer: Optimizer, loss: Any, closure: Closure | None) -> None:
        if (iteration := self._iteration) is None:  # A checkpoint may be loaded until now.
            iteration = counted_steps({"state": optimizer.state})
        self._iteration = iteration + 1
        groups = optimizer.param_groups
        parameters = parameters_of(groups)
        # A GradScaler leaves the unscaling to a fused optimizer.
        scale = getattr(optimizer, "grad_scale", None)
        with torch.no_grad(), full_precision(p.device for p in parameters):
            meshes = meshes_of(parameters)
            publish_gradients(groups, meshes, self.listeners, iteration, loss, closure, scale)
