"""What precedes a step along `.grad`, for our own optimizers and for wrapped ones."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._support.sharding import (
    is_sharded,
    largest_over,
    local_part,
    meshes_of,
    on_any_rank,
    sum_over,
)
from ...manifolds.base import flatten
from ...objective import Closure
from ...parameter import FLAT, is_constrained
from ...solvers.result import Record
from ..base import Group, parameters_of
from ..listeners import Listeners, named_norms
from .aliases import AliasWatch
from .feasibility import FeasibilityWatch
from .gradients import call_closure, require_finite_gradients, totals
from .partition import partition
from .state_checks import require_memory


class Preflight:
    """Puts the parameters on their manifolds, fills and checks `.grad`, and publishes a record.

    Attributes:
        meshes: those over which this step's parameters are sharded.
        is_rehearsal: whether the step is only to create the state. Before a distributed checkpoint
            is loaded, torch makes one with lr 0 and zero gradients, on weights that may be garbage.
    """

    def __init__(self) -> None:
        self._watch, self._aliases = FeasibilityWatch(), AliasWatch()
        self._is_replica: dict[Tensor, bool] = {}
        self.meshes: list[Any] = []
        self.is_rehearsal = False

    def begin(self, groups: list[Group], closure: Closure | None) -> Any:
        """Returns the closure's loss."""
        parameters = parameters_of(groups)
        self.meshes = meshes_of(parameters)
        self.is_rehearsal = closure is None and self._changes_nothing(groups, parameters)
        if not self.is_rehearsal:
            self._aliases.refuse(parameters)
            self._watch.restore(parameters, self.meshes)
        loss = None if closure is None else call_closure(closure, parameters)
        if self.meshes and not self.is_rehearsal:
            self._average_replicas(parameters)
        return loss

    def check(
        self,
        groups: list[Group],
        parameters: Sequence[Tensor],
        listeners: Listeners,
        iteration: int,
        loss: Any,
        closure: Closure | None,
    ) -> None:
        """Raises unless the gradients of these parameters are finite."""
        if parameters or self.meshes:
            require_finite_gradients(parameters, self.meshes)
        if not self.is_rehearsal:
            publish_gradients(groups, self.meshes, listeners, iteration, loss, closure)

    def end(self, groups: list[Group]) -> None:
        if not self.is_rehearsal:
            self._watch.mark(parameters_of(groups))

    def _changes_nothing(self, groups: list[Group], parameters: list[Tensor]) -> bool:
        if not all(group.get("lr") == 0 for group in groups):
            return False
        require_memory(parameters, {})
        gradients = [local_part(p.grad).to_dense() for p in parameters if p.grad is not None]
        return not on_any_rank(self.meshes, any(g.is_meta or g.any() for g in gradients))

    @torch.no_grad()
    def _average_replicas(self, parameters: list[Tensor]) -> None:
        """FSDP does not average the gradients of `ignored_params`, so the ranks would drift."""
        mesh = self.meshes[0]
        for parameter in parameters:
            if is_sharded(parameter) or not (is_constrained(parameter) and parameter.requires_grad):
                continue
            if parameter not in self._is_replica:  # Otherwise each rank has one of its own.
                checksum = flatten(parameter).float().cumsum(0).sum()
                highest, negated = largest_over([mesh], torch.stack([checksum, -checksum]))
                self._is_replica[parameter] = bool(highest == -negated)
            if self._is_replica[parameter]:
                own = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
                mean = sum_over(mesh, own.to_dense()) / mesh.size()
                parameter.grad = mean if parameter.grad is not None or mean.any() else None


def publish_gradients(
    groups: list[Group],
    meshes: list[Any],
    listeners: Listeners,
    iteration: int,
    loss: Any,
    closure: Closure | None,
    scale: Tensor | None = None,
) -> None:
    """Publish a record of `.grad` over `scale`, if a listener on any rank wants one."""
    if on_any_rank(meshes, listeners.wants(iteration)):
        record, details = _measure(groups, meshes, iteration, loss, scale)
        closure = None if meshes else closure  # Only the first rank would call it.
        listeners.publish(record, details, parameters_of(groups), closure)


def _measure(
    groups: list[Group], meshes: list[Any], iteration: int, loss: Any, scale: Tensor | None
) -> tuple[Record, dict[str, float]]:
    parameters = [p for p in dict.fromkeys(parameters_of(groups)) if p.grad is not None]
    squares, errors = [], []
    for block in partition(parameters, defaultdict(dict)):
        gradient = block.tangent.gradient(block.euclidean_gradient)
        lengths = block.tangent.squared_lengths(gradient)
        squares.append((block, lengths if len(block.parameters) > 1 else lengths.sum()))
        if block.geometry is not FLAT:
            errors.append(block.manifold.constraint_error(block.x).float())
        block.release()
    squared_norms = totals(parameters, squares)
    if scale is not None:
        squared_norms = [square / float(scale) ** 2 for square in squared_norms]
    details = named_norms(groups, parameters, squared_norms)
    if errors:
        largest = torch.stack([error.to(errors[0].device) for error in errors]).max()
        details["constraint_error"] = largest_over(meshes, largest).item()
    lr = groups[0].get("lr")
    record = Record(
        iteration=iteration,
        loss=None if loss is None else float(loss.detach() if isinstance(loss, Tensor) else loss),
        grad_norm=math.sqrt(sum(squared_norms)),
        step_size=None if lr is None else float(lr),
    )
    return record, details
