"""The solutions of linear equations."""

import torch
from torch import Tensor

from .._support.precision import epsilon
from .base import real_entries
from .capabilities import CLOSED_FORM
from .constants import Constant, DefinedByTensors
from .linear import Flat

# Data that was rounded to its dtype is dependent, or consistent, to within this many roundings.
_DATA_ERROR = 16


class AffineSubspace(DefinedByTensors, Flat):
    """The vectors x with Ax = b, under the Euclidean metric; matrices X, if b is a matrix.

    Equations may be redundant, but not contradictory. It keeps copies of A and b, and no gradient
    flows to them. Its retraction, "exp", is x + u, with the rounding errors projected out. The
    nearest point is x − A⁺(Ax − b) (Golub and Van Loan, "Matrix computations", §5.6).

    >>> AffineSubspace(torch.ones(1, 2), torch.ones(1)).project(torch.tensor([2.0, 0.0]))
    tensor([ 1.5000, -0.5000])
    """

    capabilities = CLOSED_FORM
    _rows: Constant
    _targets: Constant
    _inverse: Constant
    _normals: Constant
    _rank: int

    def __init__(self, A: Tensor, b: Tensor) -> None:
        rows, targets = self._keep(A=A, b=b)
        if rows.ndim != 2 or targets.ndim not in (1, 2) or len(rows) != len(targets):
            raise ValueError(
                "A must be a matrix, and b a vector or matrix with as many rows, but their shapes "
                f"are {tuple(A.shape)} and {tuple(b.shape)}."
            )
        if not (rows.isfinite().all() and targets.isfinite().all()):
            raise ValueError("A and b must be finite, but hold NaN or inf.")
        dtype = torch.promote_types(rows.dtype, targets.dtype)
        rows, targets = rows.to(dtype), (targets if b.ndim == 2 else targets[:, None]).to(dtype)
        lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
        rows, targets = (each / lengths.masked_fill(lengths == 0, 1) for each in (rows, targets))

        # The rank must not depend on the units of the equations, or on those of the variables.
        rounding = _DATA_ERROR * max(map(epsilon, self._arguments.values()))
        units = torch.linalg.vector_norm(rows, dim=0).clamp_min(torch.finfo(dtype).tiny ** 0.5)
        left, values, _ = torch.linalg.svd(rows / units, full_matrices=False)
        rank = int((values > rounding * values[:1]).sum())
        left, solution = left[:, :rank], left[:, :rank].mH @ targets / values[:rank, None]
        if (targets - left @ (left.mH @ targets)).norm() > rounding * (
            targets.norm() + solution.norm()
        ):
            raise ValueError("The equations Ax = b contradict each other, so no point meets them.")
        normals, triangle = torch.linalg.qr(rows.mH @ left)
        inverse = normals @ torch.linalg.solve_triangular(triangle.mH, left.mH, upper=False)
        parts = {"_rows": rows, "_targets": targets, "_inverse": inverse, "_normals": normals}
        vars(self).update({name: Constant(each) for name, each in parts.items()})
        vars(self).update(_rank=rank, _point_ndim=b.ndim)

    @property
    def A(self) -> Tensor:
        return self._arguments["A"].clone()

    @property
    def b(self) -> Tensor:
        return self._arguments["b"].clone()

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        normals = self._normals.like(u)
        return u - self._times(normals, self._times(normals.mH, u))

    def tangent_dimension(self, x: Tensor) -> int:
        size = self._arguments["A"].shape[1]
        return real_entries(x) // max(size, 1) * (size - self._rank)

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        shape = self._arguments["A"].shape[1], *self._arguments["b"].shape[1:]
        if x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"A point of {self} has shape {shape}, but the data has {tuple(x.shape)}."
            )

    def _project(self, x: Tensor) -> Tensor:
        # The second pass removes the first one's rounding, which is that of the largest entries.
        for _ in range(2):
            x = x - self._times(self._inverse.like(x), self._residual(x))
        return x

    def _violation(self, x: Tensor) -> Tensor:
        if not self._rank:
            return x.real.new_zeros(())
        size = x.abs().amax(self._point_axes(x), keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        return (self._residual(x).abs() / size).max()

    def _residual(self, x: Tensor) -> Tensor:
        targets = self._targets.like(x)
        return self._times(self._rows.like(x), x) - (
            targets[:, 0] if self._point_ndim == 1 else targets
        )

    def _times(self, matrix: Tensor, x: Tensor) -> Tensor:
        return x @ matrix.mT if self._point_ndim == 1 else matrix @ x
