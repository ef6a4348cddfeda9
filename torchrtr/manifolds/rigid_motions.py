"""Rigid motions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .capabilities import CLOSED_FORM
from .orthonormal import WithFrameRetractions
from .retraction import PolarForm
from .rotations import SpecialOrthogonal
from .tangent_space import Curvature

_ROTATIONS = SpecialOrthogonal()


@dataclass(frozen=True)
class SpecialEuclidean(WithFrameRetractions):
    """Homogeneous matrices [[R, t], [0, 1]] of a rotation R and a translation t.

    The metric is the Euclidean one, so geodesics turn and move independently; `exp` is not the
    group's exponential. Its retractions are those of `SpecialOrthogonal`. The metric is that of
    Park, "Distance metrics on the rigid-body motions" (1995).

    >>> shift = torch.tensor([[1.0, 0.0, 3.0], [0.0, 1.0, 4.0], [0.0, 0.0, 1.0]])
    >>> SpecialEuclidean().dist(torch.eye(3), shift)
    tensor(5.)
    """

    capabilities = CLOSED_FORM
    _point_ndim = 2
    _real_only = True
    _cayley_order = 2

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return _join(_ROTATIONS.project_tangent(_turn(x), _turn(u)), _shift(u), 0)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return _along(_ROTATIONS.retract, x, u)

    def _polar_form(self, x: Tensor, u: Tensor) -> PolarForm:
        moved = x + u
        return _turn(moved), lambda factor: _join(_ROTATIONS._orient(factor), _shift(moved), 1)

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return _join(_ROTATIONS.transport(_turn(x), _turn(y), _turn(u)), _shift(u), 0)

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return _join(_ROTATIONS.parallel_transport(_turn(x), _turn(y), _turn(u)), _shift(u), 0)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return _along(_ROTATIONS.exp, x, u)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return _join(_ROTATIONS.log(_turn(x), _turn(y)), _shift(y - x), 0)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return _ROTATIONS.squared_dist(_turn(x), _turn(y)) + self._sum(_shift(y - x).square())

    def _qr(self, x: Tensor, u: Tensor) -> Tensor:
        return _along(_ROTATIONS._qr, x, u)

    def _cayley(self, x: Tensor, u: Tensor) -> Tensor:
        return _along(_ROTATIONS._cayley, x, u)

    def curvature_term(self, x: Tensor, euclidean_gradient: Tensor) -> Curvature:
        curvature = _ROTATIONS.curvature_term(_turn(x), _turn(euclidean_gradient))
        return lambda u, base: _join(curvature(_turn(u), _turn(base)), _shift(base), 0)

    def _project(self, x: Tensor) -> Tensor:
        return _join(_ROTATIONS._project(_turn(x)), _shift(x), 1)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return _join(_ROTATIONS._from_noise(_turn(noise)), _shift(noise), 1)

    def _violation(self, x: Tensor) -> Tensor:
        last_row_error = (x - _join(_turn(x), _shift(x), 1)).abs().max()
        return _ROTATIONS._violation(_turn(x)).maximum(last_row_error)

    def rounding_scale(self, x: Tensor) -> Tensor:
        """A far translation does not blur the rotation."""
        return _join(torch.ones_like(_turn(x)), _shift(x).abs(), 0)

    def tangent_dimension(self, x: Tensor) -> int:
        return math.prod(x.shape[:-1]) * (x.shape[-1] - 1) // 2

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        self._check_square(x)
        if x.shape[-1] < 2:
            raise ValueError(f"{self} needs (n + 1) × (n + 1) matrices for motions of n ≥ 1 axes.")


def _turn(matrix: Tensor) -> Tensor:
    return matrix[..., :-1, :-1]


def _shift(matrix: Tensor) -> Tensor:
    return matrix[..., :-1, -1:]


def _join(turn: Tensor, shift: Tensor, corner: float) -> Tensor:
    top = torch.cat([turn, shift.expand(*turn.shape[:-1], 1)], dim=-1)
    bottom = torch.zeros_like(top[..., :1, :])
    bottom[..., -1] = corner
    return torch.cat([top, bottom], dim=-2)


def _along(curve: Callable[[Tensor, Tensor], Tensor], x: Tensor, u: Tensor) -> Tensor:
    return _join(curve(_turn(x), _turn(u)), _shift(x + u), 1)
