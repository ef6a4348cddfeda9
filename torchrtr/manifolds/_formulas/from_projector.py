"""What follows from `project_tangent` alone, for manifolds that users define."""

import torch
from torch import Tensor

from ..._support.precision import epsilon
from ..._support.random import private_generator
from ..tangent_space import Curvature, Formulas


def projector_derivative(manifold: Formulas, x: Tensor, gradient: Tensor) -> Curvature | None:
    """The curvature term, from differentiating project_tangent(x, gradient) (paper, appendix A)."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        projected = manifold.project_tangent(x, gradient)
        if not projected.requires_grad:
            _require_flat(manifold, x.detach(), gradient, projected)
            return None
        # Autograd gives the adjoint. That is linear in `probe`, so its own adjoint is the map.
        probe = torch.zeros_like(projected, requires_grad=True)
        (adjoint,) = torch.autograd.grad(projected, x, probe, create_graph=True, allow_unused=True)
    if adjoint is None or not adjoint.requires_grad:
        return None
    return lambda u, base: base + torch.autograd.grad(adjoint, probe, u, retain_graph=True)[0]


def _require_flat(manifold: Formulas, x: Tensor, gradient: Tensor, projected: Tensor) -> None:
    """A projector without a graph is right only if it is the same everywhere."""
    noise = torch.empty_like(x).normal_(generator=private_generator(x.device))
    nearby = manifold.project(x + 0.01 * x.abs().mean() * manifold.project_tangent(x, noise))
    if (manifold.project_tangent(nearby, gradient) - projected).norm() > 64 * epsilon(
        x
    ) * gradient.norm():
        raise ValueError(
            f"The project_tangent of {manifold} cannot be differentiated in x, so its Hessian is "
            "unknown. Write it with torch operations, without .detach() or torch.no_grad()."
        )


def projector_rank(manifold: Formulas, x: Tensor) -> int:
    """The dimension of the tangent space, which is its projector's trace."""
    basis = torch.eye(x.numel(), dtype=x.dtype, device=x.device).view(-1, *x.shape)
    units = [*basis, *(1j * basis if x.is_complex() else [])]
    entries = [(unit.conj() * manifold.project_tangent(x, unit)).real.sum() for unit in units]
    return round(torch.stack(entries).sum().item())
