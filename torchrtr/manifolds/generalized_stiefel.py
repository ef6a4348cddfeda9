"""Frames that are orthonormal in another inner product."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._options import warn_if_learnable
from .._precision import epsilon, widen
from .base import Manifold
from .branching import is_transformed
from .capabilities import CLOSED_FORM
from .matrices import hermitian_part
from .retraction import PolarForm, Retraction
from .stiefel import Stiefel
from .tangent_space import Curvature, TangentSpace

_STIEFEL = Stiefel()


class _Orthonormalized(TangentSpace):
    """With B = RᴴR, the point RX is on the Stiefel manifold, and U has the coordinates RU."""

    def __init__(self, manifold: "GeneralizedStiefel", x: Tensor) -> None:
        super().__init__(manifold, x)
        self._root = manifold._root_like(x)
        self.frame = self._root @ x

    def vector(self, coordinates: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, coordinates, upper=True)

    def coordinates(self, vector: Tensor) -> Tensor:
        return self._root @ vector

    def pull_back(self, derivative: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.mH, derivative, upper=False)

    def project(self, coordinates: Tensor) -> Tensor:
        return _STIEFEL.project_tangent(self.frame, coordinates)

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        return _STIEFEL.curvature_term(self.frame, self.pull_back(euclidean_gradient))


class GeneralizedStiefel(Manifold):
    """Tall matrices with XᴴBX = I, under the metric tr(UᴴBV), for a positive definite B.

    It keeps a copy of B, and no gradient flows to it. Its retractions are those of `Stiefel`.

    >>> B = torch.diag(torch.tensor([4.0, 1.0]))
    >>> GeneralizedStiefel(B).project(torch.tensor([[3.0], [0.0]]))
    tensor([[0.5000],
            [0.0000]])
    """

    capabilities = replace(CLOSED_FORM, fixed_norm=None)
    _point_ndim = 2
    _matrix: Tensor
    _root: Tensor
    _converted_roots: dict[tuple[torch.device, torch.dtype], Tensor]
    _condition: float

    def __init__(self, B: Tensor) -> None:
        if not isinstance(B, Tensor):
            raise TypeError(f"B must be a tensor, not {type(B).__name__}. Use torch.as_tensor(B).")
        warn_if_learnable("B", B)
        matrix = widen(B.detach().to_dense()).clone()
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
            raise ValueError(f"B must be a square matrix, but has shape {tuple(B.shape)}.")
        # In double precision, to serve parameters of any dtype; on the CPU, since MPS has none.
        precise = matrix.cpu().to(torch.promote_types(matrix.dtype, torch.float64))
        root, failed = torch.linalg.cholesky_ex(hermitian_part(precise), upper=True)
        if failed or not (matrix - matrix.mH).norm() <= epsilon(matrix) ** 0.5 * matrix.norm():
            raise ValueError(
                "B must be symmetric (Hermitian), positive definite and finite. If it is only "
                "semidefinite, add a small multiple of the identity."
            )
        condition = torch.linalg.cond(root / torch.linalg.vector_norm(root, dim=0)).item()
        vars(self).update(_matrix=matrix, _root=root, _converted_roots={}, _condition=condition)

    @property
    def B(self) -> Tensor:
        return self._matrix.clone()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A manifold is immutable. Make a new one.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GeneralizedStiefel) and (
            self is other or torch.equal(self._matrix.cpu(), other._matrix.cpu())
        )

    def __hash__(self) -> int:
        return hash(self._matrix.shape)

    def __repr__(self) -> str:
        return f"GeneralizedStiefel(B of shape {tuple(self._matrix.shape)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return GeneralizedStiefel, (self._matrix,)

    def _root_like(self, x: Tensor) -> Tensor:
        """R with B = RᴴR, which is moved to each device and dtype once."""
        if torch.compiler.is_compiling():
            return self._root.to(x)
        if (root := self._converted_roots.get((x.device, x.dtype))) is None:
            with torch.inference_mode(False):
                root = self._root.to(x.dtype).to(x.device)
            if type(root) is Tensor and not is_transformed(root):  # Not a tracer's stand-in.
                self._converted_roots[x.device, x.dtype] = root
        return root

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return u - x @ hermitian_part(space.frame.mH @ space.coordinates(u))

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._along(_STIEFEL.retract, x, u)

    def _polar_form(self, x: Tensor, u: Tensor) -> PolarForm:
        space = self.tangent_space_at(x)
        return space.frame + space.coordinates(u), space.vector

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self.project_tangent(y, u)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self._along(_STIEFEL.exp, x, u)

    def _qr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._along(_STIEFEL._qr, x, u)

    def _cayley(self, x: Tensor, u: Tensor) -> Tensor:
        return self._along(_STIEFEL._cayley, x, u)

    def _along(self, curve: Callable[[Tensor, Tensor], Tensor], x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(curve(space.frame, space.coordinates(u)))

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="polar", polar_form=self._polar_form),
            Retraction(self._qr, order=1, name="qr"),
            Retraction(self._cayley, order=1, name="cayley"),
            Retraction(self.exp, order=2, name="exp"),
        ]

    def tangent_space_at(self, x: Tensor) -> _Orthonormalized:
        return _Orthonormalized(self, x)

    def _project(self, x: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(_STIEFEL._project(space.frame))

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.tangent_space_at(noise).vector(_STIEFEL._from_noise(noise))

    def _violation(self, x: Tensor) -> Tensor:
        # Rounding X already moves RX by this much more.
        return _STIEFEL._violation(self.tangent_space_at(x).frame) / max(1.0, self._condition / 16)

    def tangent_dimension(self, x: Tensor) -> int:
        return _STIEFEL.tangent_dimension(x)

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        size = len(self._matrix)
        if not x.shape[-1] <= x.shape[-2] == size:
            raise ValueError(
                f"{self} needs {size} rows and at most as many columns, but the shape is "
                f"{tuple(x.shape)}."
            )
        if self._matrix.is_complex() and not x.is_complex():
            raise ValueError("B is complex, so the data must be complex too.")
