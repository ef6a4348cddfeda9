"""Noticing parameters that something else has moved off their manifolds."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

from ..._support.modes import full_precision, outside_the_compiler
from ..._support.sharding import largest_over, local_part
from ..._support.warnings import warn
from ...parameter import geometry_of, is_constrained, restore_feasibility
from ..base import RiemannianOptimizer

_IS_SUPERVISED = ContextVar("is_supervised", default=False)
# Each foreign optimizer's steps on constrained parameters; None once it has been warned of.
_STEPS: WeakKeyDictionary[Optimizer, int | None] = WeakKeyDictionary()


class FeasibilityWatch:
    """Checks only the parameters that may have been written to since the optimizer's last step."""

    def __init__(self) -> None:
        self._marks: dict[int, tuple[int, int]] = {}

    def restore(self, parameters: Sequence[Tensor], meshes: Sequence[Any]) -> None:
        marks = _marks(parameters)
        if marks == self._marks and not meshes:
            return
        watched = [p for p in parameters if id(p) in marks]
        touched = [self._marks.get(id(p)) != marks[id(p)] for p in watched]
        # Checking a sharded parameter takes all ranks.
        if meshes and largest_over(meshes, torch.tensor(float(any(touched)), device="cpu")).item():
            touched = [True] * len(watched)
        if any(touched):
            with torch.no_grad(), full_precision(p.device for p in watched):
                restore_feasibility(list(itertools.compress(watched, touched)))
            self.mark(parameters)

    def mark(self, parameters: Sequence[Tensor]) -> None:
        self._marks = _marks(parameters)


def _is_watched(parameter: Tensor) -> bool:
    return is_constrained(parameter) and parameter.requires_grad


def _marks(parameters: Sequence[Tensor]) -> dict[int, tuple[int, int]]:
    """A mark changes when its parameter is written to, unless that is in place on `.data`."""
    return {id(p): (p._version, local_part(p).data_ptr()) for p in parameters if _is_watched(p)}


@contextmanager
def supervised() -> Iterator[None]:
    """Foreign optimizers may leave the manifold meanwhile, since a retraction follows."""
    token = _IS_SUPERVISED.set(True)
    try:
        yield
    finally:
        _IS_SUPERVISED.reset(token)


def _after_any_step(optimizer: Optimizer, *_: Any) -> None:
    if not isinstance(optimizer, RiemannianOptimizer):
        parameters = (p for group in optimizer.param_groups for p in group["params"])
        if constrained := [p for p in parameters if is_constrained(p)]:
            _check_foreign(optimizer, constrained)


@outside_the_compiler
def _check_foreign(optimizer: Optimizer, parameters: list[Tensor]) -> None:
    if _IS_SUPERVISED.get() or (steps := _STEPS.get(optimizer, 0)) is None:
        return
    _STEPS[optimizer] = steps = steps + 1
    if steps.bit_count() != 1:  # At steps 1, 2, 4, 8 and so on, the checks cost next to nothing.
        return
    for parameter in parameters:
        if parameter.grad is not None and not (geometry := geometry_of(parameter)).holds(parameter):
            _STEPS[optimizer] = None
            warn(
                f"{type(optimizer).__name__} knows nothing of manifolds, and has left a parameter "
                f"of shape {tuple(parameter.shape)} off {geometry.manifold}. Wrap it: "
                "optimizer = torchrtr.riemannian(optimizer). Give a trainer that makes its own "
                "optimizer a wrapped one instead."
            )
            return


register_optimizer_step_post_hook(_after_any_step)
