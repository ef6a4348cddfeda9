"""A learned curvature whose module gets another parameter in its place, as loading may do."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._support.warnings import warn
from .base import Manifold

# The parameters that have lost their place in a module, and whether a warning is still due.
_replaced = WeakIdKeyDictionary()


def note_replacement(old: Tensor | None, new: Tensor | None) -> None:
    if old is new or not _may_be_curvature(old) or new is None:
        return
    if new in _replaced:  # It is back, as after `functional_call`; the other was only lent.
        del _replaced[new]
    else:
        _replaced[old] = True


def follow_replacement(module: nn.Module, old: Tensor | None, new: Tensor | None) -> None:
    """Give the new curvature to those attributes of the module and its parts that had the old."""
    if old is new or not (_may_be_curvature(old) and _may_be_curvature(new)):
        return
    for attributes in map(vars, module.modules()):
        for name, value in attributes.items():
            if isinstance(value, Manifold) and getattr(value, "c", None) is old:
                attributes[name] = copy.copy(value)  # Others may hold the manifold too.
                vars(attributes[name])["c"] = new


def was_replaced(c: Tensor) -> bool:
    return c in _replaced


def warn_if_replaced(c: Tensor) -> None:
    if not torch.compiler.is_compiling() and _replaced.get(c):
        _replaced[c] = False
        warn(
            "This manifold holds a curvature c that its module has since replaced, as to_empty "
            "and functional_call do. So it ignores the module's c, which gets no gradient from it. "
            "Build the manifold in forward, as in `PoincareBall(self.c)`."
        )


def _may_be_curvature(parameter: Any) -> bool:
    if torch.compiler.is_compiling() or parameter is None or nn.parameter.is_lazy(parameter):
        return False
    return bool(parameter.numel() == 1)
