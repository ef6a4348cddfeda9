"""Linear systems with the Hessian of a mean's cost, and the derivatives that they give the mean.

A mean is the zero of a field, so its derivatives come from Newton steps that leave it where it is,
as in `implicit.py`. Here the Jacobian is known only by its products.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._support.precision import epsilon
from .branching import anywhere, is_tracked, is_under_a_transform
from .implicit import with_derivatives
from .smooth import real_product

Map = Callable[[Tensor], Tensor]
Solver = Callable[..., Tensor]
"""(right side, whether to transpose, *tensors) ↦ solution. It captures no tensor of the data."""

# A Hessian of a loss takes two, and each costs a linear solve.
DERIVATIVES = 2
# A condition number of 10 needs about 60 products for double precision.
_MOST_PRODUCTS = 100


def dot(u: Tensor, v: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The real dot product over these axes, which are kept. There may be none."""
    return real_product(u, v).sum(axes, keepdim=True) if axes else real_product(u, v)


def solve(product: Map, right: Tensor, axes: tuple[int, ...], tolerance: float | Tensor) -> Tensor:
    """For each copy, to a relative residual, by generalized conjugate residuals (Saad, §6.9).

    It needs no symmetry, which a user's metric would take away.
    """
    solution = 0 * right  # It passes NaN on.
    if not anywhere(right.abs() > 0):
        return solution
    size = right.abs().amax(axes, keepdim=True) if axes else right.abs()
    residual = right / size.masked_fill(size == 0, 1)  # Keeps the squares in range.
    enough, earlier = tolerance**2 * dot(residual, residual, axes), list[tuple[Tensor, Tensor]]()
    for _ in range(_MOST_PRODUCTS):
        if not anywhere(is_open := dot(residual, residual, axes) > enough):
            break
        direction, image = residual, product(residual)
        for old_direction, old_image in earlier:
            overlap = dot(old_image, image, axes)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        square = dot(image, image, axes)
        scale = square.rsqrt().where(is_open & (square > 0), 0)
        earlier.append((direction := scale * direction, image := scale * image))
        length = dot(image, residual, axes)
        solution, residual = solution + length * direction, residual - length * image
    return size * solution


def zero_of(
    field: Map, like: Tensor, solver: Solver, *tensors: Tensor, order: int = DERIVATIVES
) -> Tensor:
    """Zero, with the derivatives of the field's root. The solver inverts minus its Jacobian."""
    return with_derivatives(
        torch.zeros_like(like), lambda c: _Solve.apply(field(c), False, solver, *tensors), order
    )


def differentiated_on_demand(
    value: Tensor, variation_of: Callable[..., Tensor], *inputs: Tensor
) -> Tensor:
    """value + variation_of(order, *inputs). A plain backward pass pays only for the first order."""
    with torch.no_grad():
        is_dual = any(map(is_tracked, inputs))
    if is_dual or is_under_a_transform():
        return value + variation_of(DERIVATIVES, *inputs)
    return _OnDemand.apply(value, variation_of, *inputs)


def full_accuracy(like: Tensor) -> float:
    """The relative residual to which a derivative is solved: a few roundings of a product."""
    return 8 * epsilon(like)


class _Solve(torch.autograd.Function):
    """A fixed linear map, whose derivative is the map again and not that of its iteration."""

    generate_vmap_rule = True

    @staticmethod
    def forward(right: Tensor, is_transposed: bool, solver: Solver, *tensors: Tensor) -> Tensor:
        return solver(right, is_transposed, *tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        _, context.is_transposed, context.solver, *tensors = inputs
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        tensors = context.saved_tensors
        solved = _Solve.apply(outer, not context.is_transposed, context.solver, *tensors)
        return solved, None, None, *[None] * len(tensors)

    @staticmethod
    def jvp(context: Any, change: Tensor, *_: Any) -> Tensor:
        # Torch turns forward mode off here, which would hide this from an outer `jacfwd`.
        with torch.autograd.forward_ad._set_fwd_grad_enabled(True):
            tensors = context.saved_tensors
            return _Solve.apply(change, context.is_transposed, context.solver, *tensors)


class _OnDemand(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, value: Tensor, variation_of: Any, *inputs: Tensor) -> Tensor:
        context.variation_of = variation_of
        context.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        goes_on = torch.is_grad_enabled()
        with torch.enable_grad():
            # In a view, one input's gradient has no part that flows through another.
            inputs = [each.view_as(each) for each in context.saved_tensors]
            result = context.variation_of(DERIVATIVES if goes_on else 1, *inputs)
        wanted = [each for each in inputs if each.requires_grad]
        found = iter(torch.autograd.grad(result, wanted, outer, create_graph=goes_on))
        return None, None, *(next(found) if each.requires_grad else None for each in inputs)
