"""The contract that solvers rely on, as a test that users can run on their own manifolds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._support.modes import full_precision
from .._support.precision import epsilon, widen
from .._support.random import private_generator
from ..manifolds import Manifold
from ..manifolds.own_metric import tangent_space
from ..parameter import ManifoldParameter
from .taylor import check_gradient, check_hessian, check_retraction


@dataclass(frozen=True)
class ManifoldCheck:
    """The outcome of `check_manifold`. It is true if everything holds.

    Attributes:
        results: for each requirement, whether it holds.
    """

    results: dict[str, bool]

    @property
    def passed(self) -> bool:
        return all(self.results.values())

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return "\n".join(
            f"{'ok    ' if holds else 'FAILED'} {what}" for what, holds in self.results.items()
        )


def check_manifold(manifold: Manifold, data: Tensor, *, seed: int = 0) -> ManifoldCheck:
    """Test a manifold's projections, retractions, transport and Hessian near `data`.

    `data` gives the shape and dtype, and is projected if it is not feasible. Use float64.

    >>> check_manifold(Stiefel(), torch.randn(5, 2, dtype=torch.float64)).passed
    True
    """
    with full_precision([data.device]):
        return _check(manifold, data, seed)


def _check(manifold: Manifold, data: Tensor, seed: int) -> ManifoldCheck:
    parameter = ManifoldParameter(widen(data), manifold)
    x, generator = parameter.data, private_generator(data.device, "manifold", seed)
    a, b, weights = (torch.empty_like(x).normal_(generator=generator) for _ in range(3))
    space = tangent_space(manifold, x)
    u = manifold.project_tangent(x, a)
    length = manifold.inner(x, u, u).sum().sqrt()
    y = parameter.retraction(
        x, min(0.1, parameter.retraction.radius_at(x)) * u / length.clamp_min(1)
    )
    carried = manifold.transport(x, y, u)

    def close(first: Tensor, second: Tensor) -> bool:
        return bool((first - second).norm() <= epsilon(x) ** 0.5 * (1 + second.norm()))

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first.conj() * second).real.sum()

    def cost() -> Tensor:
        entries = (weights.conj() * parameter).real
        return entries.sum() + entries.sin().sum().square() / (4 * x.numel())

    results = {
        "project gives a feasible point": manifold.contains(x),
        "project leaves a feasible point in place": close(manifold.project(x), x),
        "project_tangent leaves a tangent vector as it is": close(
            manifold.project_tangent(x, u), u
        ),
        "project_tangent is linear": close(
            manifold.project_tangent(x, 2 * a + b), 2 * u + manifold.project_tangent(x, b)
        ),
        "project_tangent is orthogonal": close(dot(space.project(a), b), dot(a, space.project(b))),
        "transport gives a tangent vector": close(manifold.project_tangent(y, carried), carried),
        "the gradient passes its Taylor test": _holds(
            lambda: check_gradient(parameter, cost, seed=seed)
        ),
        "the Hessian passes its Taylor test": _holds(
            lambda: check_hessian(parameter, cost, seed=seed)
        ),
    }
    for retraction in manifold.offered_retractions():
        moving = ManifoldParameter(x, manifold, retraction)
        claim = f"the retraction {retraction.name!r} is feasible and of order {retraction.order}"
        results[claim] = _holds(partial(check_retraction, moving, seed=seed))
    return ManifoldCheck(results)


def _holds(check: Callable[[], object]) -> bool:
    """A broken manifold can keep a check from even starting."""
    try:
        return bool(check())
    except ValueError:
        return False
