"""Orthonormal weights of layers."""

from typing import Any

import torch
from torch import Tensor

from ..manifolds import Stiefel
from ..parameter import ManifoldParameter


def frame(rows: int, columns: int, **factory: Any) -> ManifoldParameter:
    return ManifoldParameter(torch.eye(rows, columns, **factory), Stiefel())


def randomize(weight: Tensor) -> None:
    if not weight.is_meta:
        point = Stiefel().random(weight.shape, dtype=weight.dtype, device=weight.device)
        weight.detach().copy_(point)
