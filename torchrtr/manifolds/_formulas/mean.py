"""The Fréchet mean, from a manifold's `log` alone. The first axis lists the points.

The mean is a zero of the field Σ wₖ log(x, pₖ), which is minus half the cost's gradient. Steps
along it have Barzilai and Borwein's length, since Karcher's length of 1 diverges for far points
under negative curvature, and crawls under positive curvature.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..._support.options import check_tensor
from ..._support.precision import epsilon, precise
from ..._support.warnings import warn
from ..tangent_space import Formulas, TangentSpace
from .branching import anywhere, everywhere, is_tracked
from .implicit import variation
from .stationary import dot, full_accuracy, solve, zero_of

_MOST_STEPS = 200
# By this share of its size, or of 1, a start is moved off the cut locus, or off a saddle.
_NUDGE = 1e-3
# The error of a logarithm or of a cost, in roundings.
_ROUNDINGS = 16
# A step grows or shrinks by at most this factor from one try to the next.
_STEP_FACTOR = 4


class Geodesics(Formulas, Protocol):
    """The part of a `Manifold` that a mean needs."""

    def log(self, x: Tensor, y: Tensor) -> Tensor: ...

    def retract(self, x: Tensor, u: Tensor) -> Tensor: ...

    def tangent_space_at(self, x: Tensor) -> TangentSpace: ...

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor | None: ...


def check_listing(points: Any, dim: Any) -> None:
    check_tensor("points", points)
    if not hasattr(dim, "__index__"):
        raise TypeError(
            f"dim must be one axis, not {dim!r}. For a mean over several, flatten them first."
        )


def listed(points: Tensor, weights: Any, dim: int, leading: int) -> tuple[Tensor, Tensor]:
    """Both with `dim` first. The weights sum to 1, and broadcast against the points."""
    if not (-points.ndim <= dim < points.ndim and dim % points.ndim < leading):
        raise ValueError(
            f"dim={dim} is no leading axis of the shape {tuple(points.shape)}, in which a point "
            f"fills the last {points.ndim - leading}. Stack the points along a new first axis."
        )
    dim %= points.ndim
    if not (count := points.shape[dim]):
        raise ValueError("An empty set has no mean. Pass at least one point.")
    if not everywhere(points.isfinite()):
        raise ValueError("The points hold NaN or inf, so they have no mean. Leave those out.")
    if weights is None:
        weights = points.real.new_full((count,), 1 / count)
    else:
        weights = _shares(weights, points, dim, leading)
    shape = *weights.shape, *[1] * (points.ndim - weights.ndim)
    return points.movedim(dim, 0), weights.reshape(shape)


def _shares(weights: Any, points: Tensor, dim: int, leading: int) -> Tensor:
    if not isinstance(weights, Tensor):
        weights = torch.tensor(weights, dtype=points.dtype.to_real(), device=points.device)
    # Beside complex points, real weights arrive as complex ones.
    if weights.is_complex() and anywhere(weights.imag != 0):
        raise ValueError("weights must be real. Pass their moduli.")
    if not weights.ndim:
        raise ValueError(
            "weights is a single number. Give one for each point, or write dim= to name an axis."
        )
    weights = weights.real.to(points.device, points.dtype.to_real())
    if dim < weights.ndim <= leading and weights.shape == points.shape[: weights.ndim]:
        weights = weights.movedim(dim, 0)
    elif weights.shape != (points.shape[dim],):
        raise ValueError(
            f"weights has the shape {tuple(weights.shape)}. Give one for each of the "
            f"{points.shape[dim]} points, or the shape {tuple(points.shape[:leading])}."
        )
    largest = weights.detach().amax(0)
    if not everywhere((weights >= 0) & weights.isfinite() & (largest > 0)):
        raise ValueError(
            "weights must be finite and not negative, and one in each mean must be positive. "
            "For scores of any sign, pass their softmax."
        )
    weights = weights / largest  # Keeps the sum in range.
    return weights / weights.sum(0)


def warn_unconverged(manifold: object) -> None:
    warn(
        f"The mean on {manifold} did not converge, so the result is only the best point found. "
        "Check that the points are on the manifold, use float64, or leave out the farthest ones."
    )


def frechet_mean(
    manifold: Geodesics, points: Tensor, weights: Tensor, radius: float, *, broadcasts: bool
) -> Tensor:
    """In double precision, so that the result is right to the points' own rounding.

    Args:
        radius: a local minimum is the only mean if all points are nearer than this (Afsari, 2011).
        broadcasts: whether the manifold's methods take leading axes.
    """
    cost = _Cost(manifold, manifold.factor_axes(points[0]), epsilon(points), broadcasts)
    dtype = points.dtype
    if broadcasts:  # A user's own formulas may hold constants of the data's dtype.
        points, weights = precise(points), precise(weights)
    # A point without weight must not matter, not even by lying on the cut locus.
    counted = points.where(weights > 0, _picked(points, weights))
    with torch.no_grad():
        x = cost.minimum(counted.detach(), weights.detach(), radius)
    points = points if is_tracked(weights) else counted
    return cost.with_derivatives(x.detach(), points, weights).to(dtype)


def _picked(points: Tensor, scores: Tensor) -> Tensor:
    """For each copy, the point with the highest score."""
    return points.take_along_dim(scores.argmax(0, keepdim=True), 0)[0]


class _Iterate(NamedTuple):
    x: Tensor
    field: Tensor  # A tangent vector.
    slope: Tensor  # Its length.
    cost: Tensor
    squares: Tensor  # Of the distance to each point.

    def where(self, condition: Tensor, other: "_Iterate") -> "_Iterate":
        return _Iterate(*(a.where(condition, b) for a, b in zip(self, other, strict=True)))


class _Cost(NamedTuple):
    """Σ wₖ dist²(x, pₖ). Each part of x that can move alone has its own steps."""

    manifold: Geodesics
    axes: tuple[int, ...]
    rounding: float  # Of the data.
    broadcasts: bool

    def minimum(self, points: Tensor, weights: Tensor, radius: float) -> Tensor:
        start = self._start(points, weights)
        start = start if radius == math.inf else self._nudged(start, 1)
        best, converged = self._descend(start, points, weights)
        if anywhere(best.squares >= (1 - self.rounding**0.5) * radius**2):
            best, converged = self._against_rivals(best, converged, points, weights)
        if not everywhere(converged):
            warn_unconverged(self.manifold)
        return best.x

    def _against_rivals(
        self, best: _Iterate, converged: Tensor, points: Tensor, weights: Tensor
    ) -> tuple[_Iterate, Tensor]:
        """Descend from two sides of the farthest point. Symmetric data then gives several means."""
        ends, farthest = [best], _picked(points, best.squares)
        for side in (1, -1):
            try:  # A slope that the data's rounding could cause must not choose between means.
                start = self._nudged(farthest, side)
                end, arrived = self._descend(start, points, weights, _ROUNDINGS)
            except ValueError:  # `log` does not reach across the whole set.
                continue
            is_lower = arrived & (end.cost < (1 - _ROUNDINGS * self.rounding) * best.cost)
            if anywhere(is_lower):
                end = self._descend(end.x, points, weights)[0].where(is_lower, end)
            ends.append(end.where(arrived, best))
            best, converged = end.where(is_lower, best), converged | is_lower
        for end in ends:
            is_tied = end.cost <= (1 + _ROUNDINGS * self.rounding) * best.cost
            if anywhere(is_tied & converged & self._are_apart(best, end)):
                raise ValueError(
                    f"These points have no single mean on {self.manifold}: several are equally "
                    "good, as for opposite points of a sphere. Split the set, or change a weight."
                )
        return best, converged

    def _are_apart(self, first: _Iterate, second: _Iterate) -> Tensor:
        """By more than rounding can move a minimum, even one that is flat to the fourth order."""
        # A little off the second point, which may be exactly opposite the first.
        way = self.manifold.log(first.x, self._nudged(second.x, self.rounding**0.5))
        way = self.manifold.tangent_space_at(first.x).coordinates(way)
        doubt = self.rounding**0.5 * first.cost + self.rounding * self._size(first.x).square()
        return dot(way, way, self.axes) > doubt

    def _start(self, points: Tensor, weights: Tensor) -> Tensor:
        """The projected average. It means nothing on a quotient, and may have no projection."""
        heaviest = _picked(points, weights)
        if self.manifold.vertical_slope(heaviest, heaviest) is None:
            with suppress(ValueError):
                return self.manifold.project((weights * points).sum(0))
        return heaviest

    def _nudged(self, x: Tensor, side: float) -> Tensor:
        space = self.manifold.tangent_space_at(x)
        # Irregular entries, without random numbers, which `vmap` refuses.
        noise = torch.arange(1, 2 * x.numel() + 1, device=x.device).square().to(x.real.dtype).sin()
        real, imaginary = noise.view(2, *x.shape)
        way = space.project(torch.complex(real, imaginary) if x.is_complex() else real)
        length = dot(way, way, self.axes).sqrt().clamp_min(epsilon(x))
        wanted = side * _NUDGE * self._size(x).clamp_max(1)
        return self.manifold.retract(x, space.vector(wanted / length * way))

    def _size(self, x: Tensor) -> Tensor:
        """The length by which a change of x by 100% would move it."""
        coordinates = self.manifold.tangent_space_at(x).coordinates(x)
        return dot(coordinates, coordinates, self.axes).sqrt()

    def _descend(
        self, start: Tensor, points: Tensor, weights: Tensor, roundings: float = 1 / _ROUNDINGS
    ) -> tuple[_Iterate, Tensor]:
        """The iterate whose slope is so many roundings of the data, and where it was reached."""
        here, eps = self._at(start, points, weights), epsilon(start)
        if not everywhere(here.cost.isfinite()):
            raise ValueError(
                f"Some of the points are not on {self.manifold}, or too far apart for "
                f"{points.dtype}. Call `project` on them first."
            )
        length, is_stuck = torch.ones_like(here.cost), torch.zeros_like(here.cost, dtype=torch.bool)
        for _ in range(_MOST_STEPS):
            spread, size = here.cost.sqrt(), self._size(here.x)
            enough = roundings * self.rounding * spread + _ROUNDINGS * eps * (spread + size)
            is_near = here.slope <= max(eps**0.5, _ROUNDINGS * self.rounding) * (spread + size)
            if everywhere(is_done := (here.slope <= enough) | (is_near & is_stuck)):
                break
            there = self._at(self.manifold.retract(here.x, length * here.field), points, weights)
            # Near the end the cost changes by less than its noise, and the slope decides.
            is_level = there.cost <= (1 + eps**0.5) * here.cost
            is_lower = there.cost < (1 - _ROUNDINGS * eps) * here.cost
            is_better = (is_lower & ~is_near) | (is_level & (there.slope < here.slope))
            is_stuck = is_done | (~is_better & (length < 1 / _STEP_FACTOR**3))
            secant = length / self._decrease(here, there).clamp_min(1 / _STEP_FACTOR)
            length = secant.where(is_better, length / _STEP_FACTOR)
            here = there.where(is_better & ~is_done, here)
        return here, is_near | is_done

    def _decrease(self, here: _Iterate, there: _Iterate) -> Tensor:
        """The share of the slope along the step that is gone at its end."""
        space = self.manifold.tangent_space_at(there.x)
        before = space.coordinates(self.manifold.transport(here.x, there.x, here.field))
        left = dot(before, space.coordinates(there.field), self.axes)
        return 1 - left / here.slope.square().clamp_min(torch.finfo(left.dtype).tiny)

    def _at(self, x: Tensor, points: Tensor, weights: Tensor) -> _Iterate:
        space, logs = self.manifold.tangent_space_at(x), self._logs(x, points)
        coordinates = space.coordinates(logs)
        squares = dot(coordinates, coordinates, self.axes)
        field = space.project((weights * coordinates).sum(0))
        slope = dot(field, field, self.axes).sqrt()
        return _Iterate(x, space.vector(field), slope, (weights * squares).sum(0), squares)

    def _logs(self, x: Tensor, points: Tensor) -> Tensor:
        if self.broadcasts:
            return self.manifold.log(x, points)
        return torch.stack([self.manifold.log(x, point) for point in points])

    def with_derivatives(self, x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        # The manifold itself may hold a tensor that is learned.
        if not any(map(is_tracked, (points, weights, self.manifold.log(x, points[0])))):
            return x
        fixed = x, points.detach(), weights.detach()
        root = zero_of(lambda c: self._field(c, x, points, weights), x, self._solve, *fixed)
        return x + variation(self._moved(root, x))

    def _moved(self, coordinates: Tensor, x: Tensor) -> Tensor:
        space = self.manifold.tangent_space_at(x)
        return self.manifold.retract(x, space.vector(space.project(coordinates)))

    def _field(self, coordinates: Tensor, x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        """In a chart around x. Normal coordinates are pulled to 0, so that its root is isolated."""
        space = self.manifold.tangent_space_at(x)
        field = (weights * self._logs(self._moved(coordinates, x), points)).sum(0)
        return space.project(space.coordinates(field) + coordinates) - coordinates

    def _solve(self, right: Tensor, is_transposed: bool, *fixed: Tensor) -> Tensor:
        if not anywhere(right.abs() > 0):
            return 0 * right
        zero = torch.zeros_like(fixed[0])
        product = torch.func.vjp(lambda c: -self._field(c, *fixed), zero)[1]
        if not is_transposed:
            transposed = product
            product = torch.func.vjp(lambda u: transposed(u)[0], zero)[1]
        tolerance = max(full_accuracy(right), self.rounding / _ROUNDINGS)
        return solve(lambda u: product(u)[0], right, self.axes, tolerance)
