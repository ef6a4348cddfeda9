"""Entries between two bounds."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.precision import widen
from .capabilities import CLOSED_FORM
from .constants import Constant, DefinedByTensors
from .linear import Flat
from .precision_rule import computes_nothing
from .retraction import Retraction


class Box(DefinedByTensors, Flat):
    """Tensors with lower ≤ x ≤ upper in each entry, under the Euclidean metric.

    The walls belong to the box. Its retraction, "projection", clamps x + u, and so does `exp`.
    Closure optimizers hold the entries that the gradient presses against a wall, and solve for the
    others (Lin and Moré, "Newton's method for large bound-constrained optimization problems").

    A start outside the box is clamped, and bounds that cross or are NaN raise ValueError. Since
    `exp` clamps, `log` inverts it only up to the first wall. A step to a wall where the cost or its
    gradient is not finite is rejected. At a vertex all entries are held, so λmin is inf.

    `RTR` and `ARC` hold the entries that a step puts on a wall, and solve the subproblem again for
    the others, up to 32 times. So a solution on the walls takes about as many iterations as one
    inside, but more Hessian products. Line searches follow the projection of their direction. SGD
    and Adam keep their momentum at a wall, so an entry leaves it once the mean gradient has turned.

    Args:
        lower, upper: numbers, or tensors that broadcast to the point's shape. They may be infinite,
            and equal ones fix an entry. They are rounded to the point's dtype. The box keeps
            copies, and no gradient flows to them.

    >>> Box(0, torch.tensor([1.0, 2.0, torch.inf])).project(torch.tensor([-1.0, 5.0, 5.0]))
    tensor([0., 2., 5.])
    """

    capabilities = CLOSED_FORM
    _real_only = True
    _lower: Constant
    _upper: Constant
    _is_fixed: Constant | None
    _shape: torch.Size

    def __init__(self, lower: float | Tensor, upper: float | Tensor) -> None:
        low, high = self._keep(lower=_as_bound("lower", lower), upper=_as_bound("upper", upper))
        try:
            shape = torch.broadcast_shapes(low.shape, high.shape)
        except RuntimeError:
            raise ValueError(
                f"lower and upper have the shapes {tuple(low.shape)} and {tuple(high.shape)}, "
                "which do not broadcast. Give each as a number, or in the point's shape."
            ) from None
        if low.isnan().any() or high.isnan().any():
            raise ValueError("A bound is NaN. For no bound, give -math.inf or math.inf.")
        if (is_empty := (low > high) | (low == math.inf) | (high == -math.inf)).any():
            index = tuple(is_empty.nonzero()[0].tolist())
            first, second = (each.expand(shape)[index].item() for each in (low, high))
            raise ValueError(
                f"No number lies between lower = {first} and upper = {second}"
                f"{f' at index {index}' if index else ''}. Give the smaller bound first; for no "
                "bound, lower is -math.inf and upper is math.inf."
            )
        is_fixed = Constant(low == high) if (low == high).any() else None
        vars(self).update(
            _lower=Constant(low), _upper=Constant(high), _is_fixed=is_fixed, _shape=shape
        )

    def __repr__(self) -> str:
        low, high = (
            f"{name} of shape {tuple(bound.shape)}" if bound.ndim else f"{bound.item():g}"
            for name, bound in self._arguments.items()
        )
        return f"Box({low}, {high})"

    @property
    def lower(self) -> Tensor:
        return self._arguments["lower"].clone()

    @property
    def upper(self) -> Tensor:
        return self._arguments["upper"].clone()

    @computes_nothing
    def walls(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds in the shape of `x`, as its dtype rounds them."""
        low, high = (each.like(widen(x)).to(x.dtype) for each in (self._lower, self._upper))
        return low.expand(x.shape), high.expand(x.shape)

    def contains(self, x: Tensor, *, atol: float | None = None) -> bool:
        """Clamping is exact, so by default nothing is allowed for rounding."""
        if not super().contains(x, atol=math.inf):
            return False
        low, high = self.walls(x)
        return bool(((low - x).maximum(x - high) <= (atol or 0)).all())

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u if self._is_fixed is None else u.masked_fill(self._is_fixed.like(u) != 0, 0)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self._project(x + u)

    def named_retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, name="projection")]

    def tangent_dimension(self, x: Tensor) -> int:
        if self._is_fixed is None:
            return x.numel()
        return int((self._is_fixed.like(x) == 0).expand(x.shape).sum())

    @computes_nothing
    def factor_axes(self, x: Tensor) -> tuple[int, ...]:
        return ()

    @computes_nothing
    def has_free_rows(self, x: Tensor) -> bool:
        """Some of the rows would not know which bounds are theirs."""
        return len(self._shape) < x.ndim or self._shape[0] == 1

    @computes_nothing
    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        sizes = zip(reversed(self._shape), reversed(x.shape), strict=False)
        if len(self._shape) > x.ndim or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"The bounds of this Box have the shape {tuple(self._shape)}, which does not "
                f"broadcast to the point's, {tuple(x.shape)}. Reshape them. All problems of a "
                "batch share the bounds, and a convolution's kernel is seen as a matrix."
            )

    def _project(self, x: Tensor) -> Tensor:
        low = self._lower.like(x)
        x = x.clamp(low, self._upper.like(x))
        # On its wall, a clamped entry still passes a derivative. A fixed one has none.
        return x if self._is_fixed is None else x.where(self._is_fixed.like(x) == 0, low)

    def _violation(self, x: Tensor) -> Tensor:
        return (self._project(x) - x).abs().max()

    def _from_noise(self, noise: Tensor) -> Tensor:
        """Uniform between two walls, log-normal beside one, and normal without any."""
        low, high = self.walls(noise)
        share = torch.special.ndtr(noise)
        beside = torch.where(low.isfinite(), low + noise.exp(), high - noise.exp())
        x = beside.where(low.isfinite() | high.isfinite(), noise)
        between = (1 - share) * low + share * high
        return self._project(between.where(low.isfinite() & high.isfinite(), x))


def _as_bound(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor) and np.asarray(value).dtype.kind in "iuf":
        value = torch.from_numpy(np.array(value, dtype=np.float64))
    if not isinstance(value, Tensor) or value.is_complex():
        found = getattr(value, "dtype", type(value).__name__)
        raise TypeError(
            f"{name} must be a real number or tensor, not {found}. "
            "For no bound, give -math.inf or math.inf."
        )
    return value if value.is_floating_point() else value.cpu().double()
