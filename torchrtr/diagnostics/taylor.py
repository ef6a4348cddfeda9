"""Taylor tests of gradients, Hessians and retractions."""

import itertools
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._support.options import check_integer
from .._support.precision import widen
from .._support.random import private_generator
from ..manifolds._formulas.smooth import real_product
from ..manifolds.own_metric import has_own_metric, tangent_space
from ..objective import Closure, Derivatives, Point
from ..objective.hessian import Hessian
from ..objective.noise import rounding_noise
from ..parameter import Geometry, ManifoldParameter, geometry_of
from .current_point import Parameters, looking_at


@dataclass(frozen=True, kw_only=True)
class TaylorCheck:
    """A Taylor test. It is true if it passed.

    Attributes:
        passed: whether the error falls at least as fast as it should.
        slope: the measured exponent k in error ≈ c · tᵏ; inf if there is only rounding error.
        expected_slope: the exponent that right derivatives give.
        message: the outcome in words.
        steps, errors: the measurements, for a log-log plot.
    """

    passed: bool
    slope: float
    expected_slope: int
    message: str
    steps: list[float] = field(repr=False)
    errors: list[float] = field(repr=False)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.message


def check_gradient(
    params: Parameters,
    closure: Closure,
    *,
    gradient: Callable[..., Any] | None = None,
    seed: int = 0,
) -> TaylorCheck:
    """Test that f(R(tu)) − f(x) − t⟨grad f, u⟩ falls like t², along a random direction.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> check_gradient([x], lambda: x[0] ** 3).passed
    True
    >>> check_gradient([x], lambda: x[0] * x[0].detach()).passed
    False
    """
    with looking_at(params, closure, Derivatives(gradient), second_order=False) as point:
        return _taylor_check("gradient", point, _direction(point, seed), None)


def check_hessian(
    params: Parameters,
    closure: Closure,
    *,
    gradient: Callable[..., Any] | None = None,
    hessian: str | Callable[..., Any] = "autograd",
    seed: int = 0,
) -> TaylorCheck:
    """Test that the second-order model's error falls like t³, and that the Hessian is symmetric.

    It steps with a retraction of second order, whichever one the parameters have.

    >>> x = ManifoldParameter(torch.ones(3, dtype=torch.float64), Sphere())
    >>> check_hessian([x], lambda: x[0] ** 3).passed
    True
    """
    with looking_at(params, closure, Derivatives(gradient, hessian), second_order=True) as point:
        space = point.space
        space.geometries = list(map(_of_second_order, space.geometries))
        products = Hessian(point)
        u, v = _direction(point, seed), _direction(point, seed + 1)
        image_u, image_v = products(u), products(v)
        curvature = u.dot(image_u).item() + _slope_of_acceleration(point, u)
        check = _taylor_check("Hessian", point, u, curvature)
        asymmetry = (v.dot(image_u) - u.dot(image_v)).abs().item()
        scale = (image_u.norm() + image_v.norm()).item() + point.euclidean_grad_norm / point.size
        if not check or asymmetry <= point.epsilon**0.5 * scale:
            return check
        message = f"The Hessian is not symmetric: ⟨v, Hu⟩ and ⟨u, Hv⟩ differ by {asymmetry:.3g}."
        return TaylorCheck(**{**vars(check), "passed": False, "message": message})


def check_retraction(parameter: ManifoldParameter, *, seed: int = 0) -> TaylorCheck:
    """Test that a parameter's retraction stays on the manifold and has the order that it claims.

    >>> x = ManifoldParameter(torch.randn(5, 3, dtype=torch.float64), Stiefel(), "qr")
    >>> round(check_retraction(x).slope)
    2
    """
    if not isinstance(parameter, ManifoldParameter):
        raise TypeError(
            "check_retraction takes a ManifoldParameter(data, manifold, retraction), "
            f"not {type(parameter).__name__}."
        )
    geometry = geometry_of(parameter)
    manifold, retraction = geometry.manifold, geometry.retraction
    probe = ManifoldParameter(
        geometry.as_point(parameter.data).to(parameter.dtype), manifold, retraction
    )
    x = geometry.as_point(parameter.data)

    # A linear cost sees the curve's acceleration. Its coefficients have no normal part, and on a
    # quotient no vertical one, where acceleration does not count.
    generator = private_generator(x.device, "cost", seed)
    noise = torch.randn(x.shape, dtype=x.dtype, device=x.device, generator=generator)
    space = tangent_space(manifold, x)
    weights = space.project(noise)
    with looking_at(
        [probe],
        lambda: real_product(weights, space.coordinates(widen(probe))).sum(),
        Derivatives(),
        second_order=True,
    ) as point:
        u = _direction(point, seed)
        curvature = u.dot(Hessian(point)(u)).item() if retraction.order == 2 else None
        check = _taylor_check(f"retraction of order {retraction.order}", point, u, curvature)
        (vector,) = point.tangent.vectors(u)
        for t in check.steps[::8]:
            if not manifold.contains(retraction(x, t * vector).to(parameter.dtype)):
                message = f"The retraction leaves {manifold} after a step of length {t:.3g}."
                return TaylorCheck(**{**vars(check), "passed": False, "message": message})
        return check


def _of_second_order(geometry: Geometry) -> Geometry:
    retraction = next(each for each in geometry.manifold.named_retractions() if each.order == 2)
    return Geometry(geometry.manifold, retraction, geometry.row_axis, geometry.blocks)


def _slope_of_acceleration(point: Point, u: Tensor) -> float:
    """⟨grad f, c″⟩ for the retraction's curve c. It is zero, unless the metric is a user's."""
    total, parts = 0.0, (point.values, point.euclidean_gradient, point.tangent.vectors(u))
    for geometry, x, gradient, vector in zip(point.space.geometries, *parts, strict=True):
        if has_own_metric(geometry.manifold, x):
            t, space = point.epsilon**0.25, tangent_space(geometry.manifold, x)
            ahead, behind = (geometry.retraction(x, side * vector) - x for side in (t, -t))
            along_curve = real_product(gradient, ahead + behind).sum() / t**2
            c, term = space.coordinates(vector), space.curvature(gradient)
            along_geodesic = real_product(c, term(c, torch.zeros_like(c))).sum() if term else 0
            total += (along_curve - along_geodesic).item()
    return total


def _direction(point: Point, seed: int) -> Tensor:
    """A random unit tangent vector; zero in dimension 0."""
    check_integer("seed", seed, 0)
    vector = point.tangent.sample(private_generator(point.space.device, seed))
    if room := point.room:  # In a Box, each entry keeps to its room. One on a wall heads inside.
        near, far = (
            room.above.minimum(-room.below),
            room.below.clamp_min(-1) + room.above.clamp_max(1),
        )
        vector = torch.where(
            near > point.epsilon * far.abs(), near.clamp_max(1) * vector, far * vector.abs()
        )
    return vector / vector.norm() if point.tangent.dimension else torch.zeros_like(vector)


def _taylor_check(subject: str, point: Point, u: Tensor, curvature: float | None) -> TaylorCheck:
    """Compare the cost along `u` with its model: linear, or quadratic if `curvature` is given."""
    expected = 2 if curvature is None else 3
    slope_along = point.gradient.dot(u).item()
    longest = min(point.size, point.step_limit)
    steps, errors = [], []
    for power in range(math.ceil(-4 * math.log10(point.epsilon))):
        t = longest * 10 ** (-power / 4)
        # On one side the error's next two orders can cancel; on the other they then add up.
        sides = [side for side in (t, -t) if not (point.room and point.room.is_left_by(side * u))]
        trials = {side: point.retract(side * u, second_order=False) for side in sides}
        misses = [
            abs(trial.loss - point.loss - side * slope_along - t * t * (curvature or 0) / 2)
            for side, trial in trials.items()
            if trial
        ]
        if misses:
            steps.append(t)
            errors.append(max(misses))
    if len(steps) < 12:
        raise ValueError("The cost is not finite around this point. Check it at another one.")

    noise = rounding_noise(point) + point.epsilon * point.sensitivities[0]
    slope = _final_slope(steps, errors, noise)
    passed = slope >= expected - 0.3
    finding = "is at rounding level" if slope == math.inf else f"falls like t^{slope:.2f}"
    return TaylorCheck(
        passed=passed,
        slope=slope,
        expected_slope=expected,
        message=f"The {subject} {'passes' if passed else 'fails'}: the Taylor error {finding}, "
        f"and should fall like t^{expected} or faster.",
        steps=steps,
        errors=errors,
    )


def _final_slope(steps: list[float], errors: list[float], noise: float) -> float:
    """The slope on a log-log plot, over the last steps before rounding takes over."""
    # A difference of large terms is noisier than its size suggests; the shortest steps show it.
    floor = 20 * max(noise, *errors[-8:])
    clear = [(t, error) for t, error in zip(steps, errors, strict=True) if error > floor]
    slopes = [
        math.log(error / next_error) / math.log(t / next_t)
        for (t, error), (next_t, next_error) in itertools.pairwise(clear[-6:])
    ]
    return statistics.median(slopes) if slopes else math.inf
