"""The gradients in `.grad`: filling them from a closure, and checking them on all ranks."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ..._support.sharding import is_sharded, on_any_rank, sum_over
from ...objective import Closure
from ...objective.backward import as_loss, differentiate
from ...objective.closure import check_closure
from .blocks import Block
from .many import are_finite


def call_closure(closure: Closure, parameters: list[Tensor]) -> Any:
    """Call the closure, and fill `.grad` from its loss unless `backward` has been called on it."""
    check_closure(closure, "step")
    trainable = [parameter for parameter in parameters if parameter.requires_grad]
    reached: list[Tensor] = []
    before = [(p.grad, None if p.grad is None else p.grad._version) for p in trainable]
    first_node = torch.autograd._get_sequence_nr()  # type: ignore[attr-defined]
    with ExitStack() as hooks, torch.enable_grad():
        for parameter in trainable:
            hooks.enter_context(parameter.register_post_accumulate_grad_hook(reached.append))
        loss = closure()
        # Lightning's closure returns None to skip a batch; others fill `.grad` by hand.
        has_graph = isinstance(loss, Tensor) and loss.requires_grad
        filled = any(
            p.grad is not None and (p.grad is not grad or p.grad._version != version)
            for p, (grad, version) in zip(trainable, before, strict=True)
        )
        # FSDP fills `.grad` without calling the hooks.
        by_hand = filled and (not has_graph or any(map(is_sharded, trainable)))
        if reached or loss is None or by_hand or not trainable:
            return loss
        if _has_fresh_gradients(loss, trainable, first_node):
            return loss
        loss = as_loss(loss)
        if not has_graph:
            differentiate(loss, trainable)
        _backward(loss, trainable)
    return loss


def _has_fresh_gradients(loss: Any, parameters: list[Tensor], first_node: int) -> bool:
    """Whether the closure only reports a loss, for gradients that were computed before the step."""
    node: Any = getattr(loss, "grad_fn", None)
    if node is not None and node._sequence_nr() >= first_node:
        return False
    gradients = [p.grad for p in parameters if p.grad is not None]
    return any(
        getattr(gradient, "_spent_version", None) != gradient._version and gradient.to_dense().any()
        for gradient in gradients
    )


def _backward(loss: Tensor, parameters: list[Tensor]) -> None:
    earlier = [parameter.grad for parameter in parameters]
    for parameter in parameters:
        parameter.grad = None
    try:
        loss.backward()
    except BaseException as error:
        for parameter, gradient in zip(parameters, earlier, strict=True):
            parameter.grad = gradient
        # Such as `lambda: loss / count`, after `loss.backward()`.
        if "a second time" in str(error) and _has_fresh_gradients(None, parameters, 0):
            return
        raise
    for parameter in parameters:
        if parameter.grad is not None:
            vars(parameter.grad)["_spent_version"] = parameter.grad._version


def require_finite_gradients(parameters: Sequence[Tensor], meshes: Sequence[Any]) -> None:
    """So that a bad batch raises on all ranks before it spoils any parameter."""
    if on_any_rank(meshes, not are_finite(p.grad for p in parameters if p.grad is not None)):
        raise ValueError(
            "A gradient holds NaN or inf, so no parameter was changed. Check the batch and "
            "the loss, or lower lr; in float16, use a GradScaler."
        )


def totals(parameters: Sequence[Tensor], terms: Sequence[tuple[Block, Tensor]]) -> list[float]:
    """For each parameter, the sum of its blocks' entries over all shards."""
    place = {parameter: k for k, parameter in enumerate(parameters)}
    by_mesh: dict[Any, list[tuple[Block, Tensor]]] = defaultdict(list)
    for block, entries in terms:
        by_mesh[getattr(block.parameter, "device_mesh", None)].append((block, entries))
    found = [0.0] * len(parameters)
    for mesh, some in by_mesh.items():
        device = some[0][1].device
        sums = torch.cat([block.share * block.sums(entries).to(device) for block, entries in some])
        owners = (parameter for block, _ in some for parameter in block.parameters)
        for owner, value in zip(
            owners, (sums if mesh is None else sum_over(mesh, sums)).tolist(), strict=True
        ):
            found[place[owner]] += value
    return found
