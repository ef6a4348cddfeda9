"""λmin at a point."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._support.modes import outside_the_compiler
from .._support.options import check_integer, check_number
from ..linalg.norms import norm
from ..objective import Closure, Derivatives
from ..objective.hessian import Hessian
from ..solvers.models.checked import checked_model, holds_along
from ..solvers.models.choice import for_an_eigenvalue
from .current_point import Parameters, looking_at


@dataclass(frozen=True, kw_only=True)
class Eigenpair:
    """The smallest eigenvalue of a Riemannian Hessian.

    Attributes:
        value: λmin. If not `converged`, it is only known to be at least λmin.
        vector: a unit eigenvector, as a tangent vector for each parameter. It is a list, unless
            `params` was a single tensor.
        residual: ‖Hess f[vector] − value · vector‖.
        converged: whether λmin is established to the tolerance: exactly in up to 256 dimensions,
            otherwise with a failure probability of 1e-6. False also where finite differences
            cannot confirm the Hessian, as at a kink.
        hessian: where the products came from: "autograd", "finite_difference" or "user".
    """

    value: float
    vector: Any = field(repr=False)
    residual: float
    converged: bool
    hessian: str


@outside_the_compiler
def lambda_min(
    params: Parameters,
    closure: Closure,
    *,
    tol: float | None = None,
    max_lanczos: int = 20_000,
    seed: int = 0,
    gradient: Callable[..., Any] | None = None,
    hessian: str | Callable[..., Any] = "autograd",
) -> Eigenpair:
    """The smallest eigenvalue of the Riemannian Hessian at the point that `params` hold.

    Args:
        params: a parameter or several. They are left as they are.
        closure: returns the loss.
        tol: the accuracy, relative to the Hessian's norm. Default: 1e-9, or 1e-5 in float32.
        max_lanczos, seed, gradient, hessian: as in `RTR`.

    >>> x = ManifoldParameter(torch.tensor([0.0, 1.0, 0.0]), Sphere())
    >>> round(lambda_min([x], lambda: x**2 @ torch.tensor([1.0, 2.0, 3.0])).value, 4)
    -2.0
    """
    check_number("tol", tol, 0, 1, optional=True)
    check_integer("max_lanczos", max_lanczos)
    with looking_at(params, closure, Derivatives(gradient, hessian), second_order=True) as point:
        products = Hessian(point)
        tolerance = tol or max(1e-9, min(100 * point.epsilon, 0.01))
        allowed = for_an_eigenvalue(max_lanczos)
        checked = checked_model(products, allowed, seed)
        lowest = checked.model.lowest(tolerance)
        if not holds_along(checked.model, lambda: lowest.vector):
            lowest = checked_model(products, allowed, seed).model.lowest(tolerance)
        vector, residual = torch.zeros_like(point.gradient), 0.0
        if point.tangent.dimension:
            vector = lowest.vector
            residual = norm(products(vector) - lowest.value * vector)
        vectors = iter(point.space.as_stored(point.tangent.vectors(vector)))
        trainable = set(point.space.parameters)
        pieces = [
            next(vectors) if p in trainable else torch.zeros_like(p)
            for p in point.objective.parameters
        ]
        return Eigenpair(
            value=lowest.value,
            vector=pieces[0] if isinstance(params, Tensor) else pieces,
            residual=residual,
            converged=checked.is_reconciled and lowest.is_bounded,
            hessian=point.objective.hessian_source,
        )
