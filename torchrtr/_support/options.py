"""Checks of user options, so that a bad one fails where it is given."""

import math
import operator
from collections.abc import Collection
from typing import Any

import torch

from .warnings import warn


def check_number(
    name: str,
    value: Any,
    low: float = 0,
    high: float = math.inf,
    *,
    ends: str = "()",
    optional: bool = False,
) -> None:
    """Require a number in an interval, whose brackets `ends` spells: "[)" is low ≤ · < high."""
    if value is None and optional:
        return
    wanted = f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}"
    wanted += " or None" if optional else ""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{wanted}, not {value!r}.")
    above = value >= low if ends[0] == "[" else value > low
    below = value <= high if ends[1] == "]" else value < high
    if not (above and below):
        raise ValueError(f"{wanted}, not {value!r}.")


def warn_if_learnable(name: str, value: Any) -> None:
    """A manifold keeps only the value of what defines it."""
    if torch.is_grad_enabled() and getattr(value, "requires_grad", False):
        warn(
            f"{name} requires a gradient, but none flows into a manifold. Pass {name}.detach(), or "
            "change variables so that it stands in the cost."
        )


def check_integer(name: str, value: Any, low: int = 1, *, optional: bool = False) -> None:
    """Require an integer of at least `low`."""
    if value is None and optional:
        return
    wanted = f"{name} must be an integer of at least {low}, not {value!r}."
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(wanted)
    if operator.index(value) < low:
        raise ValueError(wanted)


def check_tensor(name: str, value: Any) -> None:
    """Require a tensor, where other libraries take an array or a list of points."""
    if not isinstance(value, torch.Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(value).__name__}. Convert an array with "
            "torch.as_tensor, and a list of tensors with torch.stack."
        )


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_callable(name: str, value: Any) -> None:
    """Require a function or None."""
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, not {type(value).__name__}.")
