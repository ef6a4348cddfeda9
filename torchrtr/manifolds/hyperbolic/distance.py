"""The ball's distance with its gradient written out, since it is most of an embedding's loss."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._support.precision import epsilon
from .._formulas.branching import is_under_a_transform
from .shared import ROUNDED_OUT, dot

Formula = Callable[[Tensor, Tensor, float], Tensor]


def ball_distance(x: Tensor, y: Tensor, c: float, formula: Formula) -> Tensor:
    """The plain `formula` serves the compiler, forward mode and all further derivatives."""
    if torch.compiler.is_compiling() or is_under_a_transform() or forward_ad._current_level >= 0:
        return formula(x, y, c)
    return _Distance.apply(x, y, c, formula)


def _room(x: Tensor, c: float) -> Tensor:
    """`room_of`, in fewer passes."""
    room = torch.rsub(dot(x, x), 1, alpha=c)
    return torch.threshold_(room, -ROUNDED_OUT, math.nan).clamp_min_(epsilon(x))


class _Distance(torch.autograd.Function):
    """With s = c‖x − y‖² / (room(x) room(y)), it is log(1 + 2s + 2√(s + s²)) / √c."""

    @staticmethod
    def forward(context: Any, x: Tensor, y: Tensor, c: float, formula: Formula) -> Tensor:
        chord, x_room, y_room = x - y, _room(x, c), _room(y, c)
        weight = (x_room * y_room).reciprocal_()
        s = dot(chord, chord).mul_(weight)
        s = s if c == 1 else s.mul_(c)
        root = torch.addcmul(s, s, s).sqrt_()
        context.save_for_backward(x, y, chord, x_room, y_room, weight, s, root)
        context.c, context.formula = c, formula
        half = (s + root).squeeze(-1)
        distance = (half + half).log1p_()
        return distance if c == 1 else distance.div_(c**0.5)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        x, y, chord, x_room, y_room, weight, s, root = context.saved_tensors
        wanted = context.needs_input_grad[:2]
        if torch.is_grad_enabled():
            # In a view, one input's gradient has no part that flows through the other.
            x, y = x.view_as(x), y.view_as(y)
            inputs = [each for each, is_wanted in zip((x, y), wanted, strict=True) if is_wanted]
            distance = context.formula(x, y, context.c)
            found = iter(torch.autograd.grad(distance, inputs, outer, create_graph=True))
            return *(next(found) if is_wanted else None for is_wanted in wanted), None, None
        # Where the points meet, the gradient is taken to be zero.
        slope = outer.unsqueeze(-1) / torch.threshold(root, 0, math.inf) * (2 * context.c**0.5)
        along, outward = slope * weight * chord, slope * s
        of_x = of_y = None
        if wanted[0]:
            stretch = outward.sum_to_size(x_room.shape) / x_room
            of_x = torch.addcmul(along.sum_to_size(x.shape), stretch, x)
        if wanted[1]:
            stretch = outward.sum_to_size(y_room.shape) / y_room
            of_y = stretch * y - along.sum_to_size(y.shape)
        return of_x, of_y, None, None
