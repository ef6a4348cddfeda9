"""The tangent spaces of a manifold whose metric is known only through a user's `inner`."""

import math

import torch
from torch import Tensor

from .._support.precision import epsilon, precise
from .._support.random import private_generator
from ._formulas.smooth import real_product
from .base import Manifold, real_entries
from .tangent_space import Curvature, TangentSpace

# The metric of a copy is a dense matrix, from one backward pass for each of its real entries.
_MOST_ENTRIES = 2048
# Far enough for two metrics that agree at one point to differ.
_NEARBY = 0.01


def tangent_space(manifold: Manifold, x: Tensor) -> TangentSpace:
    """The tangent space under the manifold's `inner`, which a subclass may have replaced."""
    return _FromInner(manifold, x) if has_own_metric(manifold, x) else manifold.tangent_space_at(x)


def has_own_metric(manifold: Manifold, x: Tensor) -> bool:
    if type(manifold).inner is Manifold.inner:
        return False
    generator = private_generator(x.device, "metric")
    a, b = (torch.empty_like(x).normal_(generator=generator) for _ in range(2))
    size = x.abs().mean()
    nearby = manifold.retract(x, _NEARBY * size.where(size > 0, 1) * manifold.project_tangent(x, a))
    for point in (x, nearby):
        u = manifold.project_tangent(point, b)
        theirs, ours = (
            manifold.inner(point, u, u).sum(),
            Manifold.inner(manifold, point, u, u).sum(),
        )
        if (theirs - ours).abs() > 64 * epsilon(x) * ours:
            return True
    return False


class _FromInner(TangentSpace):
    """With P for `project_tangent`, G(u, v) = inner(Pu, Pv) + s⟨u − Pu, v − Pv⟩ is a metric on all
    tensors, in which P is orthogonal. Coordinates are Ru, for its Cholesky factor R.
    """

    manifold: Manifold

    def __init__(self, manifold: Manifold, x: Tensor) -> None:
        super().__init__(manifold, x)
        # `inner` has a value for each copy, and copies do not interact.
        copies = manifold.inner(x, x, x).shape
        while copies and copies[-1] == 1:
            copies = copies[:-1]
        self._copies = copies if copies == x.shape[: len(copies)] else ()
        size = real_entries(x) // math.prod(self._copies)
        if size > _MOST_ENTRIES:
            raise ValueError(
                f"{manifold} has its own metric on points of {size} entries, and at most "
                f"{_MOST_ENTRIES} can be handled. If the tensor holds several points, let `inner` "
                "return a value for each. Otherwise remove `inner`, and give RTR a preconditioner."
            )
        identity = torch.eye(size, dtype=x.dtype.to_real(), device=x.device)
        units = [self._unflat(unit.expand(*self._copies, size)) for unit in identity]
        tangents = [manifold.project_tangent(x, unit) for unit in units]
        projector = precise(torch.stack([self._flat(u) for u in tangents], -1))
        images = precise(torch.stack([self._flat(self._lowered(u)) for u in tangents], -1))
        metric, normal = projector.mT @ images, precise(identity) - projector
        scale = metric.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
        whole = (metric + metric.mT) / 2 + scale.where(scale > 0, 1) * normal.mT @ normal
        root, failed = torch.linalg.cholesky_ex(whole, upper=True)
        is_skewed = (metric - metric.mT).abs().amax((-2, -1)) > epsilon(
            x
        ) ** 0.5 * metric.abs().amax((-2, -1))
        if (((failed != 0) | is_skewed) & whole.isfinite().all((-2, -1))).any():
            raise ValueError(
                f"The `inner` of {manifold} is no metric at this point. It must be symmetric in u "
                "and v, positive for every tangent vector, and written with torch operations."
            )
        inverse = torch.linalg.solve_triangular(root, precise(identity), upper=True)
        self._root, self._inverse = root, inverse
        self._projector = root @ projector @ inverse

    def vector(self, coordinates: Tensor) -> Tensor:
        return self._applied(self._inverse, coordinates)

    def coordinates(self, vector: Tensor) -> Tensor:
        return self._applied(self._root, vector)

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self._applied(self._inverse.mT, derivative)

    def project(self, coordinates: Tensor) -> Tensor:
        return self._applied(self._projector, coordinates)

    def squared_lengths(self, vector: Tensor) -> Tensor:
        # The metric may couple parts that the constraint would let move alone.
        lengths = self._flat(self.coordinates(vector)).square().sum(-1)
        lengths = lengths.view(*self._copies, *[1] * (self.x.ndim - len(self._copies)))
        return lengths.expand_as(super().squared_lengths(vector))

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        """Half the gradient in u of ⟨∇f, γ″⟩, which Koszul's formula gives for the gradient g:

        ⟨n, D_u P u⟩ − D_u G(u, g) + ½ D_g G(u, u), where n is the normal part of ∇f.
        """
        manifold, slope = self.manifold, self.gradient(euclidean_gradient)
        pulled_back = self.pull_back(euclidean_gradient)
        normal = self._applied(self._root.mT, pulled_back - self.project(pulled_back))

        @torch.enable_grad()
        def term(coordinates: Tensor, base: Tensor) -> Tensor:
            x, u = (
                self.x.detach().requires_grad_(),
                self.vector(coordinates).detach().requires_grad_(),
            )
            tangent = manifold.project_tangent(x, u)
            mixed = manifold.inner(x, tangent, manifold.project_tangent(x, slope)).sum()
            form = _derivative(real_product(normal, tangent).sum() - mixed, x, u)
            form = form + _derivative(manifold.inner(x, tangent, tangent).sum(), x, slope) / 2
            if not form.requires_grad:
                return base
            return base + self.pull_back(
                torch.autograd.grad(form, u, materialize_grads=True)[0] / 2
            )

        return term

    def _lowered(self, u: Tensor) -> Tensor:
        """The tensor w with inner(u, v) = ⟨w, v⟩."""
        with torch.enable_grad():
            v = u.detach().clone().requires_grad_()
            value = self.manifold.inner(self.x.detach(), u.detach(), v).sum()
            return torch.autograd.grad(value, v)[0] if value.requires_grad else torch.zeros_like(u)

    def _applied(self, matrix: Tensor, tensor: Tensor) -> Tensor:
        flat = self._flat(tensor)
        return self._unflat((matrix @ precise(flat)[..., None])[..., 0].to(flat.dtype))

    def _flat(self, tensor: Tensor) -> Tensor:
        real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
        return real.reshape(*self._copies, -1)

    def _unflat(self, flat: Tensor) -> Tensor:
        entries = torch.complex(flat[..., ::2], flat[..., 1::2]) if self.x.is_complex() else flat
        return entries.reshape(self.x.shape)


def _derivative(value: Tensor, x: Tensor, direction: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(value, x, create_graph=True, materialize_grads=True)
    return real_product(gradient, direction).sum()
