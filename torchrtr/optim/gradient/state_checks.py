"""Refusing gradients and optimizer states that no step could read."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...parameter import geometry_of, is_constrained
from ..state_dicts import StateDict, stored_states
from .blocks import State, stored_names

_SECOND_MOMENTS = "exp_avg_sq", "max_exp_avg_sq"


def require_memory(parameters: Iterable[Tensor], state: Mapping[Tensor, State]) -> None:
    """Torch reads past the end of a storage that was freed, which ends the interpreter."""
    for parameter in parameters:
        for name, value in (("gradient", parameter.grad), *state.get(parameter, {}).items()):
            if type(value) is Tensor and _lacks_memory(value):
                raise ValueError(
                    f"The {name} of a parameter of shape {tuple(parameter.shape)} has lost its "
                    "memory: its storage was freed or shrunk. No parameter was changed. If it was "
                    "offloaded, bring it back before the step."
                )


def _lacks_memory(tensor: Tensor) -> bool:
    try:
        held = tensor.untyped_storage().nbytes()
    except RuntimeError:  # A sparse or a transformed tensor has no storage of its own.
        return False
    if tensor.is_contiguous():
        span = tensor.numel()
    else:
        span = 1 + sum((n - 1) * k for n, k in zip(tensor.shape, tensor.stride(), strict=True))
    if (tensor.storage_offset() + span) * tensor.itemsize <= held:
        return False
    return bool(tensor.numel()) and not (tensor.is_meta or torch._is_zerotensor(tensor))


def check_stored_states(optimizer: Optimizer, state_dict: StateDict) -> None:
    """Before a state dict of ours, or of one of torch's optimizers, is loaded."""
    stored, own = (
        [len(group["params"]) for group in groups]
        for groups in (state_dict["param_groups"], optimizer.param_groups)
    )
    if stored != own:  # Torch names that cause.
        return
    for parameter, state in stored_states(optimizer, state_dict):
        if cause := _misfit(parameter, state):
            raise ValueError(
                f"The state for a parameter of shape {tuple(parameter.shape)} {cause}. Nothing "
                "was loaded. Load a state that was saved for these parameters, in this order."
            )


def _misfit(parameter: Tensor, state: dict[str, Any]) -> str | None:
    if not parameter.is_meta and any(getattr(each, "is_meta", False) for each in state.values()):
        return "is on the meta device, so it has no values"
    step = state.get("step", 0)
    if not getattr(step, "is_meta", False) and not step >= 0:
        return f"has counted {float(step):g} steps"
    if not is_constrained(parameter):
        return None
    point = geometry_of(parameter).as_point(torch.empty(parameter.shape, device="meta")).shape
    for name in stored_names(state):
        shape = state[name].shape
        is_summed = name in _SECOND_MOMENTS and _broadcasts(shape, point)
        if shape not in (parameter.shape, point) and not is_summed:
            return f"has its {name} in the shape {tuple(shape)}"
    return None


def _broadcasts(shape: torch.Size, to: torch.Size) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, full) for size, full in pairs)
