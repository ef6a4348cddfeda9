"""Any constraint that can be written down: {x : h(x) = 0} (paper, appendix A)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.precision import epsilon
from .._support.random import private_generator
from ._formulas.branching import is_tracked
from .base import Manifold, flatten, real_entries
from .retraction import Retraction, RetractionError
from .tangent_space import Curvature, TangentSpace

_MAX_NEWTON = 60


class _Equations:
    """h as a map between flat real vectors, near a given point.

    It is also evaluated a little way off. That tells a symmetric value, whose lower half repeats
    the upper one, from one that is merely zero; and a gradient that vanishes from a small one.
    """

    def __init__(self, h: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self._h, self._like = h, x
        flat = flatten(x.detach())
        offset = torch.empty_like(flat).normal_(generator=private_generator(x.device))
        self._nearby = flat + 0.01 * offset * flat.abs().mean()
        value = self._evaluate(self._nearby)
        is_square = value.ndim >= 2 and value.shape[-1] == value.shape[-2]
        self._is_symmetric = is_square and bool(
            (value - value.mH).norm() <= epsilon(x) ** 0.5 * value.norm()
        )

    def __call__(self, flat: Tensor) -> Tensor:
        value = self._evaluate(flat)
        if not self._is_symmetric:
            return flatten(value)
        parts = [value.real, value.imag] if value.is_complex() else [value]
        size = value.shape[-1]
        uppers = (torch.triu_indices(size, size, offset, device=value.device) for offset in (0, 1))
        return torch.cat(
            [part[..., i, j].flatten() for part, (i, j) in zip(parts, uppers, strict=False)]
        )

    def unflatten(self, flat: Tensor) -> Tensor:
        entries = torch.complex(flat[::2], flat[1::2]) if self._like.is_complex() else flat
        return entries.view(self._like.shape)

    def linearize(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the Jacobian."""
        with torch.enable_grad():
            flat = flat.detach().requires_grad_()
            values = self(flat)
            if not values.requires_grad:
                raise ValueError(
                    "The constraint h(x) is detached from x. Compute it with torch operations."
                )
            seeds = torch.eye(len(values), dtype=values.dtype, device=values.device)
            try:
                (jacobian,) = torch.autograd.grad(
                    values, flat, seeds, retain_graph=True, is_grads_batched=True
                )
            except RuntimeError:  # Not every operation can be batched.
                jacobian = torch.stack(
                    [torch.autograd.grad(values, flat, s, retain_graph=True)[0] for s in seeds]
                )
        return values.detach().to(flat.dtype), jacobian

    def is_regular(self, jacobian: Tensor) -> bool:
        """Whether the constraints' gradients are independent."""
        if len(jacobian) > jacobian.shape[1] or not jacobian.isfinite().all():
            return False
        usual = self.linearize(self._nearby)[1].norm(dim=1).nan_to_num(0, 0)
        scales = jacobian.norm(dim=1).maximum(usual).clamp_min(torch.finfo(usual.dtype).tiny)
        return bool(torch.linalg.svdvals(jacobian / scales[:, None])[-1] > epsilon(jacobian) ** 0.5)

    def _evaluate(self, flat: Tensor) -> Tensor:
        value = self._h(self.unflatten(flat))
        if not isinstance(value, Tensor) or not value.numel():
            raise TypeError(
                f"The constraint h must return a tensor with entries, not {type(value).__name__}. "
                "Join several constraints with torch.stack or torch.cat."
            )
        return value.to(flat.device)


class _Kernel(TangentSpace):
    """The kernel of h's Jacobian J, with Jᵀ = QR."""

    def __init__(self, manifold: "LevelSet", x: Tensor) -> None:
        super().__init__(manifold, x)
        self.equations = _Equations(manifold.h, x)
        self._normals, self._triangle = torch.linalg.qr(self.equations.linearize(flatten(x))[1].T)

    def project(self, coordinates: Tensor) -> Tensor:
        flat = flatten(coordinates)
        return self.equations.unflatten(flat - self._normals @ (flat @ self._normals))

    def curvature(self, euclidean_gradient: Tensor) -> Curvature | None:
        """Minus the Hessian of λ · h, for the multipliers λ that best explain the gradient."""
        normal_part = (flatten(euclidean_gradient) @ self._normals)[:, None]
        multipliers = torch.linalg.solve_triangular(self._triangle, normal_part, upper=True)[:, 0]
        with torch.enable_grad():
            flat = flatten(self.x).detach().requires_grad_()
            lagrangian = -(multipliers * self.equations(flat)).sum()
            (slope,) = torch.autograd.grad(lagrangian, flat, create_graph=True)
        if not slope.requires_grad:
            return None
        return lambda u, base: (
            base
            + self.equations.unflatten(
                torch.autograd.grad(
                    slope, flat, flatten(u), retain_graph=True, materialize_grads=True
                )[0]
            )
        )


class _Nearest(torch.autograd.Function):
    """The nearest point, without derivatives. It iterates, so `vmap` gets a loop."""

    @staticmethod
    def forward(x: Tensor, manifold: "LevelSet") -> tuple[Tensor, _Equations]:
        return manifold._nearest(x), _Equations(manifold.h, x)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.mark_non_differentiable(output[0])

    @staticmethod
    def vmap(_: Any, in_dims: Any, x: Tensor, manifold: "LevelSet") -> tuple[Any, Any]:
        found = [_Nearest.apply(each, manifold) for each in x.unbind(in_dims[0])]
        return (torch.stack([point for point, _ in found]), found[0][1]), (0, None)

    @staticmethod
    def jvp(*_: Any) -> tuple[None, None]:
        return None, None


@dataclass(frozen=True)
class LevelSet(Manifold):
    """The tensors x with h(x) = 0, under the Euclidean metric. The whole tensor is one point.

    `h` is a twice differentiable torch function that returns a tensor of constraints. Their
    gradients must be independent; a symmetric matrix counts by its upper half. The retraction,
    "projection", is of second order. Where it does not converge, a solver rejects the step.

    In that case SGD and Adam raise ValueError and change nothing. Dependent gradients raise
    ValueError too. To pickle the manifold, `h` must be a named function.

    >>> ellipse = LevelSet(lambda x: x[0] ** 2 / 4 + x[1] ** 2 - 1)
    >>> ellipse.project(torch.tensor([3.0, 0.0]))
    tensor([2., 0.])
    """

    h: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        if not callable(self.h):
            raise TypeError(f"h must be a function of the point, not {type(self.h).__name__}.")

    def __repr__(self) -> str:
        return f"LevelSet({getattr(self.h, '__name__', type(self.h).__name__)})"

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.tangent_space_at(x).project(u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        # Newton's shortest corrections end within O(‖u‖⁴) of the nearest point.
        equations = _Equations(self.h, x)
        return equations.unflatten(self._solve(equations, flatten((x + u).detach())))

    def named_retractions(self) -> list[Retraction]:
        return [Retraction(self.retract, order=2, name="projection")]

    def tangent_space_at(self, x: Tensor) -> _Kernel:
        return _Kernel(self, x)

    def _project(self, x: Tensor) -> Tensor:
        nearest, equations = _Nearest.apply(x.detach(), self)
        if not is_tracked(x):
            return nearest
        # Newton's method on the conditions y − x + Jᵀλ = 0 and h(y) = 0. At the solution its steps
        # are zero, and two of them have the right derivatives up to the third.
        target, y = flatten(x), flatten(nearest)
        jacobian = torch.func.jacrev(equations)(y)
        multipliers = torch.linalg.solve(jacobian @ jacobian.T, jacobian @ (target.detach() - y))

        def lagrangian(both: Tensor) -> Tensor:
            point, weights = both[: len(y)], both[len(y) :]
            return (point - target).square().sum() / 2 + (weights * equations(point)).sum()

        both, conditions = torch.cat([y, multipliers]), torch.func.grad(lagrangian)
        for _ in range(2):
            both = both - torch.linalg.solve(torch.func.jacrev(conditions)(both), conditions(both))
        moved = equations.unflatten(both[: len(y)])
        return nearest + (moved - moved.detach())

    def _nearest(self, x: Tensor) -> Tensor:
        """Reach the set, then slide along it for as long as that brings the point nearer to x."""
        x, equations = x.detach(), _Equations(self.h, x)
        point, share = equations.unflatten(self._solve(equations, flatten(x))), 1.0
        slide = self.project_tangent(point, x - point)
        for _ in range(_MAX_NEWTON):
            if share * slide.norm() <= 16 * epsilon(x) * x.norm():
                break
            try:
                candidate = self.retract(point, share * slide)
            except RetractionError:
                candidate = point
            further = self.project_tangent(candidate, x - candidate)
            farther_off = (x - candidate).norm() > (1 + 4 * epsilon(x)) * (x - point).norm()
            if farther_off or further.norm() > (1 - share / 8) * slide.norm():
                share /= 2
            if not farther_off:
                point, slide = candidate, further
        return point

    def _solve(self, equations: _Equations, flat: Tensor) -> Tensor:
        """A zero of h near `flat`, by a damped Gauss-Newton iteration."""
        previous = torch.inf
        for _ in range(_MAX_NEWTON):
            values, jacobian = equations.linearize(flat)
            correction, error = _correction(values, jacobian, flat)
            if not error < torch.inf:
                break
            # Converged, or so close that only rounding in h keeps the error from falling.
            if error <= 2 * epsilon(flat) or previous / 1.5 < error <= 32 * epsilon(flat):
                if equations.is_regular(jacobian):
                    return flat
                break
            weights, previous = jacobian.norm(dim=1).reciprocal(), error
            for _ in range(30 if error > epsilon(flat) ** 0.5 else 0):
                if (weights * equations(flat - correction)).norm() < (weights * values).norm():
                    break
                correction = correction / 2
            flat = flat - correction
        if values.norm().isfinite() and not equations.is_regular(jacobian):
            raise RetractionError(
                f"Cannot project onto {self}: the constraint's Jacobian is rank deficient here. "
                "Remove redundant equations, do not square them, and start where their gradients "
                "do not vanish."
            )
        raise RetractionError(
            f"The projection onto {self} did not converge. Check that h(x) = 0 has solutions, and "
            "start nearer to one or take shorter steps."
        )

    def _violation(self, x: Tensor) -> Tensor:
        equations = _Equations(self.h, x)
        values, jacobian = equations.linearize(flatten(x))
        error = (
            _correction(values, jacobian, flatten(x))[1]
            if equations.is_regular(jacobian)
            else torch.inf
        )
        return jacobian.new_tensor(error)

    def tangent_dimension(self, x: Tensor) -> int:
        return real_entries(x) - len(_Equations(self.h, x)(flatten(x)))


def _correction(values: Tensor, jacobian: Tensor, flat: Tensor) -> tuple[Tensor, float]:
    """The shortest step that zeroes the linearized constraints, and its size relative to x."""
    if len(values) > len(flat):
        return flat, torch.inf
    normals, triangle = torch.linalg.qr(jacobian.T)
    correction = (
        normals @ torch.linalg.solve_triangular(triangle.T, values[:, None], upper=False)[:, 0]
    )
    return correction, (
        correction.norm() / flat.norm().clamp_min(torch.finfo(flat.dtype).tiny ** 0.5)
    ).item()
