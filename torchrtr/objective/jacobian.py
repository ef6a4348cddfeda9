"""The Jacobian of constraints at a point, as products."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.random import private_generator
from .point import Point

# With so many random directions, the norm of a row is right within a factor of 2.
_PROBES = 8


class Jacobian:
    """Vectors with an entry for each constraint are in float64, and tangent vectors are flat."""

    def __init__(self, point: Point, constraints: Callable[[], Tensor]) -> None:
        self._point, space = point, point.space
        with torch.enable_grad():
            self._c = constraints()
            if len(self._c) and not self._c.requires_grad:
                raise ValueError(
                    "The constraints are detached from the parameters. Compute them with torch "
                    "operations, without .item(), .detach(), .data or torch.no_grad()."
                )
            # Jᵀw is linear in w, so its derivative gives the products Jv.
            self._weights = torch.zeros_like(self._c, requires_grad=True)
            images = torch.autograd.grad(
                self._weights @ self._c, space.parameters, create_graph=True, materialize_grads=True
            )
            self._image = space.flatten(space.as_points([each.to_dense() for each in images]))
        self.values = self._c.detach().double()

    def row_norms(self, sizes: Tensor | float) -> Tensor:
        """For each constraint, about ‖∇c ∘ sizes‖, with the Euclidean gradient."""
        space = self._point.space
        generator = private_generator(space.device, "constraints")
        products = [self._times(sizes * space.noise(generator)) for _ in range(_PROBES)]
        return torch.stack(products).nan_to_num(0, 0, 0).square().mean(0).sqrt()

    def slopes_along(self, u: Tensor) -> Tensor:
        point = self._point
        return self._times(point.space.flatten(point.tangent.vectors(point.tangent.project(u))))

    def gradient_of(self, weights: Tensor) -> Tensor:
        """The Riemannian gradient of Σ wᵢcᵢ: the adjoint of `slopes_along`."""
        point = self._point
        gradients = torch.autograd.grad(
            self._c,
            point.space.parameters,
            weights.to(self._c),
            retain_graph=True,
            allow_unused=True,
        )
        return point.tangent.project(point.tangent.pull_back(point.densify(gradients)))

    def _times(self, flat: Tensor) -> Tensor:
        if not self._image.requires_grad:
            return torch.zeros_like(self.values)
        return torch.autograd.grad(
            self._image, self._weights, flat, retain_graph=True, materialize_grads=True
        )[0].double()
