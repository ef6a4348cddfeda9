"""Frames that are orthonormal in another inner product, and their spans.

With B = RᴴR, the map X ↦ RX is an isometry onto the ordinary manifold, whose formulas then serve.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from .._support.precision import epsilon
from ._formulas.matrices import hermitian_part, random_unitary, skew_part
from .capabilities import CLOSED_FORM
from .constants import Constant, DefinedByTensors
from .grassmann import Grassmann
from .orthonormal import Orthonormal, WithFrameRetractions
from .retraction import PolarForm
from .stiefel import Stiefel
from .tangent_space import Curvature, TangentSpace


class _Orthonormalized(TangentSpace):
    """The point is the frame RX, and U has the coordinates RU."""

    def __init__(self, manifold: "_Generalized", x: Tensor) -> None:
        super().__init__(manifold, x)
        self._root, self._ordinary = manifold._root.like(x), manifold._ordinary
        self.frame = self._root @ x

    def vector(self, coordinates: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, coordinates, upper=True)

    def coordinates(self, vector: Tensor) -> Tensor:
        return self._root @ vector

    def pull_back(self, derivative: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.mH, derivative, upper=False)

    def project(self, coordinates: Tensor) -> Tensor:
        return self._ordinary.project_tangent(self.frame, coordinates)

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        return self._ordinary.curvature_term(self.frame, self.pull_back(euclidean_gradient))


class _Generalized(DefinedByTensors, WithFrameRetractions):
    _point_ndim = 2
    _ordinary: ClassVar[Orthonormal]
    _root: Constant
    _condition: float

    def __init__(self, B: Tensor) -> None:
        (matrix,) = self._keep(B=B)
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
            raise ValueError(f"B must be a square matrix, but has shape {tuple(B.shape)}.")
        root, failed = torch.linalg.cholesky_ex(hermitian_part(matrix), upper=True)
        asymmetry = (matrix - matrix.mH).norm()
        if failed or not asymmetry <= epsilon(self._arguments["B"]) ** 0.5 * matrix.norm():
            raise ValueError(
                "B must be symmetric (Hermitian), positive definite and finite. If it is only "
                "semidefinite, add a small multiple of the identity."
            )
        condition = torch.linalg.cond(root / torch.linalg.vector_norm(root, dim=0)).item()
        vars(self).update(_root=Constant(root), _condition=condition)

    @property
    def B(self) -> Tensor:
        return self._arguments["B"].clone()

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._mapped(self._ordinary.retract, x, u)

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self.project_tangent(y, u)

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self._mapped(self._ordinary.parallel_transport, x, y, u)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self._mapped(self._ordinary.exp, x, u)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self._mapped(self._ordinary.log, x, y)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return self._ordinary.squared_dist(space.frame, space.coordinates(y))

    def tangent_space_at(self, x: Tensor) -> _Orthonormalized:
        return _Orthonormalized(self, x)

    def tangent_dimension(self, x: Tensor) -> int:
        return self._ordinary.tangent_dimension(x)

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        size = len(self._arguments["B"])
        if not x.shape[-1] <= x.shape[-2] == size:
            raise ValueError(
                f"{self} needs {size} rows and at most as many columns, but the shape is "
                f"{tuple(x.shape)}."
            )

    def _mapped(self, formula: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(formula(space.frame, *map(space.coordinates, others)))

    def _polar_form(self, x: Tensor, u: Tensor) -> PolarForm:
        space = self.tangent_space_at(x)
        return space.frame + space.coordinates(u), space.vector

    def _qr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._mapped(self._ordinary._qr, x, u)

    def _cayley(self, x: Tensor, u: Tensor) -> Tensor:
        return self._mapped(self._ordinary._cayley, x, u)

    def _project(self, x: Tensor) -> Tensor:
        return self._mapped(self._ordinary._project, x)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.tangent_space_at(noise).vector(self._ordinary._from_noise(noise))

    def _violation(self, x: Tensor) -> Tensor:
        # Rounding X already moves RX by this much more.
        error = self._ordinary._violation(self.tangent_space_at(x).frame)
        return error / max(1.0, self._condition / 16)


class GeneralizedStiefel(_Generalized):
    """Tall matrices with XᴴBX = I, under the metric tr(UᴴBV), for a positive definite B.

    It keeps a copy of B, and no gradient flows to it. Its retractions are those of `Stiefel`.
    `project` gives the nearest point in the norm of B. The
    geometry is that of Sato and Aihara (2019).

    >>> B = torch.diag(torch.tensor([4.0, 1.0]))
    >>> GeneralizedStiefel(B).project(torch.tensor([[3.0], [0.0]]))
    tensor([[0.5000],
            [0.0000]])
    """

    capabilities = replace(CLOSED_FORM, fixed_norm=None)
    _ordinary = Stiefel()

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return u - x @ hermitian_part(space.frame.mH @ space.coordinates(u))


class GeneralizedGrassmann(_Generalized):
    """The spans of the points of `GeneralizedStiefel(B)`, as in a generalized eigenproblem.

    The cost must depend on the span alone. Its retractions are those of `Grassmann`. The geometry
    is that of Edelman, Arias and Smith (1998), §4.5.

    >>> spans = GeneralizedGrassmann(torch.diag(torch.tensor([4.0, 1.0])))
    >>> spans.dist(torch.tensor([[0.5], [0.0]]), torch.tensor([[0.0], [1.0]]))  # π/2
    tensor(1.5708)
    """

    capabilities = replace(CLOSED_FORM, fixed_norm=None)
    _ordinary = Grassmann()
    _qr_order = _cayley_order = 2

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return u - x @ (space.frame.mH @ space.coordinates(u))

    def equivalent_point(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return x @ random_unitary(x, generator)

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        return skew_part(x.mH @ gradient)
