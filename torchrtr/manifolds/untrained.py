"""A warning for a learned curvature that a module holds only through its manifold."""

import functools
import gc
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, register_optimizer_step_post_hook
from torch.utils.weak import WeakIdKeyDictionary

from .._support.warnings import warn
from .base import Manifold
from .replaced import was_replaced

# For each curvature that is still to be checked, whether a formula has used it; and the others.
_pending, _checked = WeakIdKeyDictionary(), WeakIdKeyDictionary()


def watch(c: Tensor, *, is_used: bool) -> None:
    """Check at the first step after its use that something trains `c`."""
    if torch.compiler.is_compiling() or not (c.requires_grad and c.is_leaf) or c in _checked:
        return
    _pending[c] = is_used or _pending.get(c, False)
    _register_hook()


@functools.cache
def _register_hook() -> None:
    register_optimizer_step_post_hook(_check_pending)


def _check_pending(optimizer: Optimizer, *_: Any) -> None:
    if torch.compiler.is_compiling() or not _pending:
        return
    for c, is_used in list(_pending.items()):
        # A compiled formula does not report its use, but leaves a gradient.
        if is_used or c.grad is not None:
            _checked[c] = _pending.pop(c, None)
            if was_replaced(c) or _is_stepped(c, optimizer):
                continue
            if holder := _forgetful_holder(c):
                warn(
                    f"{holder} holds a manifold whose curvature c requires a gradient, but c is "
                    "not trained or saved: a manifold is no module, so parameters() and "
                    "state_dict() leave it out. Assign it to the module too, as in `self.c = c`, "
                    "before you make the optimizer."
                )


def _is_stepped(c: Tensor, optimizer: Optimizer) -> bool:
    groups = getattr(optimizer, "param_groups", ())
    return any(each is c for group in groups for each in group["params"])


def _forgetful_holder(c: Tensor) -> str | None:
    """A module with a manifold of this curvature, unless any module or optimizer lists `c`.

    Torch has no hook for plain attributes, and no register of optimizers. This runs once for a `c`.
    """
    holder = None
    for each in gc.get_objects():
        if issubclass(type(each), Optimizer) and _is_stepped(c, each):
            return None
        if issubclass(type(each), nn.Module):
            attributes = dict(vars(each))
            if isinstance(table := attributes.get("_parameters"), dict) and any(
                parameter is c for parameter in table.values()
            ):
                return None
            if any(_has_curvature(value, c) for value in attributes.values()):
                holder = type(each).__name__
    return holder


def _has_curvature(value: Any, c: Tensor) -> bool:
    items = value.values() if type(value) is dict else value
    candidates = items if type(value) in (dict, list, tuple) else [value]
    return any(isinstance(each, Manifold) and getattr(each, "c", None) is c for each in candidates)
