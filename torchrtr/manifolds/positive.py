"""Positive numbers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.precision import epsilon
from ._formulas.boundary import scaled_to_the_point
from ._formulas.branching import anywhere
from .base import Manifold
from .capabilities import CLOSED_FORM
from .precision_rule import computes_nothing
from .retraction import Retraction
from .tangent_space import Curvature, Scaled


class _Relative(Scaled):
    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        weights = self.x * euclidean_gradient
        return lambda coordinates, base: torch.addcmul(base, weights, coordinates)

    def project(self, coordinates: Tensor) -> Tensor:
        return coordinates


@dataclass(frozen=True)
class Positive(Manifold):
    """Tensors of positive entries, under the metric Σ uv/x², in which zero is infinitely far.

    Retractions, both of second order: "hyperbola" (default), u + √(x² + u²), and "exp".
    `project` raises entries that are not positive to a small fraction of the largest. The
    geometry is that of diagonal positive definite matrices (Bhatia, 2007).

    >>> Positive().dist(torch.tensor([1.0]), torch.tensor([2.0]))  # log 2
    tensor(0.6931)
    """

    capabilities = replace(CLOSED_FORM, can_fail=True, has_boundary=True)
    _real_only = True

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.exp(x, x * (u / x).asinh())

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return (x * (u / x).exp()).clamp_min(torch.finfo(x.dtype).tiny)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return x * (y / x).log()

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        return (y / x).log().square().sum()

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return u / x * y

    def way_inside(self, x: Tensor, euclidean_gradient: Tensor) -> Tensor:
        return scaled_to_the_point((-euclidean_gradient).relu(), x, ())

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="hyperbola"),
            Retraction(self.exp, order=2, radius=8.0, name="exp"),
        ]

    def tangent_space_at(self, x: Tensor) -> _Relative:
        return _Relative(self, x, x)

    def _project(self, x: Tensor) -> Tensor:
        return made_positive(self, x)

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_above_zero(x, dtype)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return noise.exp()

    def _violation(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).masked_fill((x <= 0).any(), torch.inf)

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel()

    @computes_nothing
    def factor_axes(self, x: Tensor) -> tuple[int, ...]:
        return ()


def rounded_above_zero(x: Tensor, dtype: torch.dtype) -> Tensor:
    """An entry that would underflow becomes the dtype's smallest number."""
    limits = torch.finfo(dtype)
    return x.clamp_min(limits.tiny * limits.eps).to(dtype)


def made_positive(manifold: Manifold, x: Tensor) -> Tensor:
    """The set is open, so it has no point nearest to zero; a start close to zero would be slow."""
    largest = x.abs().amax(manifold._point_axes(x), keepdim=True)
    if anywhere(largest == 0):
        raise ValueError(
            f"Cannot project onto {manifold}: all entries of a point are zero. "
            "Start from positive values, such as torch.ones."
        )
    return torch.where(x > 0, x, epsilon(x) ** 0.25 * largest)
