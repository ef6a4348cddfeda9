"""Choices on a number or on a tensor of them, so that one rule serves a problem and a batch."""

from typing import Any, TypeVar

import torch
from torch import Tensor

Real = TypeVar("Real", float, Tensor)


def where(condition: bool | Tensor, chosen: Any, otherwise: Any) -> Any:
    if isinstance(condition, Tensor):
        return torch.where(condition, chosen, otherwise)
    return chosen if condition else otherwise


def lesser(first: Any, second: Any) -> Any:
    return where(second < first, second, first)


def greater(first: Any, second: Any) -> Any:
    return where(second > first, second, first)
