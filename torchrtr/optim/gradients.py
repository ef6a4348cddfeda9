"""The gradients in `.grad`: filling them from a closure, and checking them on all ranks."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._sharding import is_sharded, largest_over, local_part, sum_over
from ..manifolds.base import flatten
from ..objective import Closure
from ..objective.closure import as_loss, check_closure, differentiate
from .blocks import Block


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


class HasGradient(Protocol):
    @property
    def local_gradient(self) -> Tensor: ...


class Survey(NamedTuple):
    """What all ranks agree on before a step.

    Attributes:
        largest_norm: among the blocks' Euclidean gradients.
        is_logged: whether any rank wants a record of this step.
    """

    largest_norm: float
    is_logged: bool


def survey(
    blocks: Sequence[HasGradient],
    plain: Sequence[Tensor],
    meshes: Sequence[Any],
    *,
    is_logged: bool,
) -> Survey:
    """One look at the device, so that a bad batch raises before it spoils any parameter."""
    parts = [block.local_gradient for block in blocks]
    others = [_entries(parameter.grad) for parameter in plain]
    numbers = [_squared_norm(part) for part in parts]
    numbers += [0 * flatten(each.sum()).sum() for each in others]  # NaN unless it is finite.
    largest = _largest(numbers, meshes)
    if meshes:
        message = torch.stack([largest, torch.full_like(largest, is_logged)])
        square, is_logged = largest_over(meshes, message).tolist()
    else:
        square = largest.item()
    # A sum can also overflow, so only the entries themselves are conclusive.
    if square == math.inf:
        is_spoiled = _largest([(~each.isfinite()).any() for each in (*parts, *others)], meshes)
        if largest_over(meshes, is_spoiled).item():
            raise ValueError(
                "A gradient holds NaN or inf, so no parameter was changed. Check the batch and "
                "the loss, or lower lr; in float16, use a GradScaler."
            )
    return Survey(math.sqrt(square), bool(is_logged))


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


def _entries(gradient: Any) -> Tensor:
    return gradient.coalesce().values() if gradient.is_sparse else local_part(gradient)


def _squared_norm(gradient: Tensor) -> Tensor:
    flat = flatten(gradient)
    return flat.dot(flat)


def _largest(numbers: list[Tensor], meshes: Sequence[Any]) -> Tensor:
    """In float32, with inf in place of NaN."""
    if not numbers:
        return torch.zeros((), device=meshes[0].device_type if meshes else "cpu")
    if len({each.device for each in numbers}) > 1:
        numbers = [each.to(numbers[0].device) for each in numbers]
    return torch.stack(numbers).max().float().nan_to_num(math.inf, math.inf)
