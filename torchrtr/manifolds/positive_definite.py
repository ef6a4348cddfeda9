"""Positive definite matrices."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._kernels.eigenvalues import unordered_eigenvalues
from .._support.precision import epsilon, precise
from ._formulas.boundary import scaled_to_the_point
from ._formulas.branching import anywhere, everywhere, is_tracked, is_under_a_transform
from ._formulas.implicit import eigenpairs, eigenvalues, finite_part, variation
from ._formulas.karcher import karcher_mean
from ._formulas.matrices import add_product, exponential, hermitian_part, identity_like
from ._formulas.mean import warn_unconverged
from ._formulas.smooth import real_product, safe_sqrt, squared_norms
from ._formulas.spectral import Eigenpairs, Scalar, matrix_function, trace_function
from .base import Manifold
from .capabilities import CLOSED_FORM
from .retraction import OffManifoldError, Retraction
from .tangent_space import Curvature, TangentSpace

# A step of length r multiplies the condition number by up to exp(√2 r).
_LONGEST_STEP = 8.0
# With these, the exponent of the longest step is right to some percent.
_SQUARINGS = 3
# Matrices that `cdist` factorizes at once, which bounds its memory.
_CHECKED_TOGETHER = 256
_LOG, _SQUARED_LOG = Scalar(torch.log), Scalar(lambda values: values.log().square())
_ROOT = Scalar(torch.sqrt)


class _Whitened(TangentSpace):
    """With X = LLᴴ, the tangent vector LCLᴴ has the coordinates C."""

    def __init__(self, manifold: Manifold, x: Tensor) -> None:
        super().__init__(manifold, x)
        self.root = _root(x)

    def vector(self, coordinates: Tensor) -> Tensor:
        return hermitian_part(self.root @ coordinates @ self.root.mH)

    def coordinates(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.root, vector, upper=False)
        return torch.linalg.solve_triangular(self.root.mH, half, upper=True, left=False)

    def pull_back(self, derivative: Tensor) -> Tensor:
        return self.root.mH @ derivative @ self.root

    def curvature(self, euclidean_gradient: Tensor) -> Curvature:
        gradient = hermitian_part(self.pull_back(euclidean_gradient))
        return lambda coordinates, base: add_product(base, coordinates, gradient)


@dataclass(frozen=True)
class SymmetricPositiveDefinite(Manifold):
    """Positive definite matrices under the affine-invariant metric tr(X⁻¹U X⁻¹V).

    Retractions of second order: "power" (default), which is nearly "exp" and safe at any length;
    "exp"; and "quadratic", X + U + UX⁻¹U/2, which can at most halve X. Of first order: "linear",
    X + U. SGD and Adam cut a step to length 1. The formulas are from Bhatia, "Positive definite
    matrices" (2007), chapter 6.

    The set is open, so an indefinite matrix has no nearest point in it. `project` raises its
    eigenvalues to a small fraction of the largest.

    The relative error of `dist` is about ε times the condition number. Float32 data is computed in
    float64 where that error would show. A singular matrix raises ValueError; if a closure
    optimizer's step leads to one, the step is rejected.

    >>> SymmetricPositiveDefinite().dist(torch.eye(1), 2 * torch.eye(1))  # log 2
    tensor(0.6931)
    """

    _point_ndim = 2
    _parts_equal_points = True
    # SGD and Adam never test a step, and beyond length 1 the "quadratic" curve turns back.
    capabilities = replace(CLOSED_FORM, can_fail=True, longest_fixed_step=1.0)

    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return hermitian_part(u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        # exp(C/2) by scaling and squaring, as its difference from I, so that short steps survive.
        space = self.tangent_space_at(x)
        step = hermitian_part(space.coordinates(u))
        lengths = squared_norms(step, (-2, -1)).clamp_min(_LONGEST_STEP**2).sqrt()
        step = step * (_LONGEST_STEP / 2 ** (_SQUARINGS + 1) / lengths)
        growth = add_product(step, step, step, 0.5)
        for _ in range(_SQUARINGS):
            growth = add_product(2 * growth, growth, growth)
        root = add_product(space.root, space.root, growth)
        return _kept_definite(hermitian_part(root @ root.mH))

    def _quadratic(self, x: Tensor, u: Tensor) -> Tensor:
        # As X/2 + (X + U)X⁻¹(X + U)/2, which is visibly positive definite.
        half = torch.linalg.solve_triangular(self.tangent_space_at(x).root, x + u, upper=False)
        return _kept_definite(hermitian_part(x + half.mH @ half) / 2)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space_at(x)
        return space.vector(exponential(space.coordinates(u)))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        root, relative, pairs = _relative(x, y, with_vectors=True)
        return hermitian_part(root @ matrix_function(relative, _LOG, pairs) @ root.mH).to(x.dtype)

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        _, relative, pairs = _relative(x, y, with_vectors=False)
        return trace_function(relative, _SQUARED_LOG, pairs).to(x.dtype.to_real())

    def cdist(self, x: Tensor, y: Tensor) -> Tensor:
        table = super().cdist(x, y)
        # A tile that was computed in double precision cannot tell what is singular in single.
        for some in y.flatten(0, -3).split(_CHECKED_TOGETHER):
            _checked_root(some)
        return table

    def _distances(self, x: Tensor, y: Tensor, point_ndim: int) -> Tensor:
        if not self.capabilities.copywise:  # A subclass has formulas of its own.
            return self.dist(x, y)
        _, inverse = _checked_root(x)
        limit, real = epsilon(x) ** (-1 / 3), x.dtype.to_real()  # As in `_relative`.
        if is_tracked(x) or is_tracked(y) or anywhere(_condition(x, inverse) > limit * x.shape[-1]):
            x, y = precise(x), precise(y)
        squares, errors = _from_differences(x, y, _inverse(_root(x)) if is_tracked(x) else inverse)
        if anywhere(is_lost := ~(errors <= epsilon(x) ** (2 / 3) * squares)):
            x, y = torch.broadcast_tensors(x, y)
            if is_under_a_transform() or is_tracked(squares):
                squares = self.squared_dist(x, y).masked_fill((x == y).all((-2, -1)), 0)
            else:
                squares[is_lost] = self._squares_of_far(x[is_lost], y[is_lost]).to(squares.dtype)
        return safe_sqrt(squares).to(real)

    def _squares_of_far(self, x: Tensor, y: Tensor) -> Tensor:
        if precise(x).dtype == x.dtype:
            return self.squared_dist(x, y)
        return self._distances(precise(x)[:, None], precise(y)[:, None], 2).square().squeeze(-1)

    def _mean(self, points: Tensor, weights: Tensor) -> Tensor:
        if not self.capabilities.copywise:
            return super()._mean(points, weights)
        # A point without weight may be padding, which is not definite.
        if not is_tracked(weights) and anywhere(weights == 0):
            points = points.where(weights > 0, identity_like(points))
        points, weights = points.movedim(0, -3), weights.movedim(0, -3)
        mean, converged = karcher_mean(points, weights, *_checked_root(points))
        if not converged:
            warn_unconverged(self)
        return mean

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        root, relative, pairs = _relative(x, y, with_vectors=True)
        carry = torch.linalg.solve(root, root @ matrix_function(relative, _ROOT, pairs), left=False)
        return hermitian_part(carry @ u.to(carry.dtype) @ carry.mH).to(x.dtype)

    def way_inside(self, x: Tensor, euclidean_gradient: Tensor) -> Tensor:
        """Half a step of projected gradient descent, of the size of the point or of 1."""
        target = x + scaled_to_the_point(-hermitian_part(euclidean_gradient), x, (-2, -1))
        return (hermitian_part(matrix_function(target, Scalar(torch.relu))) - x) / 2

    def named_retractions(self) -> list[Retraction]:
        return [
            Retraction(self.retract, order=2, name="power"),
            Retraction(self.exp, order=2, radius=_LONGEST_STEP, name="exp"),
            Retraction(self._quadratic, order=2, name="quadratic"),
            # At length 1 the sum can be singular.
            Retraction(self._add, order=1, radius=0.5, name="linear"),
        ]

    def _add(self, x: Tensor, u: Tensor) -> Tensor:
        return hermitian_part(x + u)

    def tangent_space_at(self, x: Tensor) -> _Whitened:
        return _Whitened(self, x)

    def _project(self, x: Tensor) -> Tensor:
        x = hermitian_part(x)
        indefinite = torch.linalg.cholesky_ex(x).info != 0
        if not anywhere(indefinite):
            return x
        largest = eigenvalues(x).abs().amax(-1)[..., None, None]
        if anywhere(largest == 0):
            raise ValueError(
                f"Cannot project onto {self}: the matrix's symmetric part is zero. "
                "Start from another matrix, such as torch.eye."
            )
        if is_tracked(x):  # The derivatives of the mean of those that tie for largest.
            floor = 1 - epsilon(x) ** 0.5
            ties = trace_function(
                x / largest, Scalar(lambda each: each.abs() * (each.abs() > floor), 1)
            )
            largest = largest * (ties / ties.detach())[..., None, None]
        least = epsilon(x) ** 0.25
        raised = matrix_function(x / largest, Scalar(lambda each: each.clamp_min(least), least))
        mended = hermitian_part(largest * raised)
        return torch.where(indefinite[..., None, None], mended, x)

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Where rounding costs definiteness, the diagonal is raised by its row's errors."""
        plain, limits = x.detach().to(dtype).to(x.dtype), torch.finfo(dtype)
        # Few digits often give an exactly singular matrix, which Cholesky's own errors may hide.
        is_lost = torch.linalg.cholesky_ex(plain - _diagonal_error(plain)).info != 0
        errors = (plain - x.detach()).abs().nan_to_num(0, 0).sum(-1)
        # The raised diagonal is rounded too.
        margin = limits.eps * (plain.diagonal(dim1=-2, dim2=-1).abs() + errors + limits.tiny)
        return (x + (errors + margin).where(is_lost[..., None], 0).diag_embed()).to(dtype)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return hermitian_part(exponential(hermitian_part(noise) / (2 * noise.shape[-1]) ** 0.5))

    def _violation(self, x: Tensor) -> Tensor:
        asymmetry = self._sum((x - x.mH).abs()) / self._sum(x.abs())
        return asymmetry.masked_fill(torch.linalg.cholesky_ex(x).info != 0, math.inf).max()

    def tangent_dimension(self, x: Tensor) -> int:
        return x.numel() if x.is_complex() else math.prod(x.shape[:-1]) * (x.shape[-1] + 1) // 2

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        self._check_square(x)


def _kept_definite(x: Tensor) -> Tensor:
    """Raise the diagonal by its own rounding error where rounding has cost definiteness."""
    lost = torch.linalg.cholesky_ex(x.detach()).info != 0
    return torch.where(lost[..., None, None], x + _diagonal_error(x), x)


def _diagonal_error(x: Tensor) -> Tensor:
    """A diagonal matrix that outweighs the rounding errors of Cholesky's factorization."""
    return 4 * x.shape[-1] * epsilon(x) * identity_like(x) * x


def _root(x: Tensor) -> Tensor:
    """Cholesky's factor. NaN, unlike an exception, lets a solver reject the step that led here."""
    root, failures = torch.linalg.cholesky_ex(hermitian_part(x))
    return root.masked_fill(failures[..., None, None] != 0, math.nan)


def _inverse(root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, identity_like(root), upper=False)


def _condition(x: Tensor, inverse_root: Tensor) -> Tensor:
    """Σ Xᵢᵢ (X⁻¹)ᵢᵢ: within a factor n, the condition number of X in the best units."""
    inverse_root, diagonal = inverse_root.detach(), x.detach().diagonal(dim1=-2, dim2=-1).real
    return (real_product(inverse_root, inverse_root).sum(-2) * diagonal).sum(-1)


def _relative(x: Tensor, y: Tensor, *, with_vectors: bool) -> tuple[Tensor, Tensor, Eigenpairs]:
    """F with X = FFᴴ; the matrix F⁻¹YF⁻ᴴ; and its eigenpairs."""
    # One inverse serves every y that meets an x; products differentiate faster than solves.
    inverse = _inverse(root := _root(x))
    relative = hermitian_part(inverse @ y @ inverse.mH)
    if with_vectors or is_tracked(relative):
        values, vectors = eigenpairs(relative)
    else:
        values = vectors = eigenvalues(relative)
    limit = epsilon(x) ** (-1 / 3)  # Two thirds of the digits are left.
    is_mild = (values[..., -1] < limit * values[..., 0]) & (
        _condition(x, inverse) < limit * x.shape[-1]
    )
    return (root, relative, (values, vectors)) if everywhere(is_mild) else _diagonalized(x, y)


def _from_differences(x: Tensor, y: Tensor, inverse_root: Tensor) -> tuple[Tensor, Tensor]:
    """Squared distances from one x to a row of y, and estimates of their errors.

    They come from the spectrum of X⁻¹(Y − X), which keeps the digits of a short distance.
    """
    first, second = (each.detach().diagonal(dim1=-2, dim2=-1).real for each in (x, y))
    # A power of two takes out a difference in scale, and is exact.
    scale = (second / first).mean(-1, keepdim=True).log2().round().exp2()
    change = torch.addcmul(y, x, scale[..., None], value=-1).transpose(-3, -2)
    # With the matrices side by side, and then one below another, two products serve the whole row.
    inverse_root, sizes = inverse_root.squeeze(-3).to(x.dtype), change.shape[-3:]
    change = (inverse_root @ change.flatten(-2)).unflatten(-1, sizes[1:]).flatten(-3, -2)
    change = (change @ inverse_root.mH).unflatten(-2, sizes[:2]).transpose(-3, -2)
    if is_tracked(change):
        shifts, vectors = eigenpairs(change)
    else:
        found = None if is_under_a_transform() else unordered_eigenvalues(change)
        shifts = eigenvalues(change) if found is None else found
    values, logs = scale + shifts, (shifts / scale).log1p() + scale.log()
    squares = logs.square().sum(-1)
    if is_tracked(change):
        relative = hermitian_part(change) + scale[..., None] * identity_like(x)
        squares = squares + variation(trace_function(relative, _SQUARED_LOG, (values, vectors)))
    # Each eigenvalue errs by a rounding of the largest shift.
    return squares, epsilon(x) * (shifts.abs().amax(-1, keepdim=True) * logs / values).norm(dim=-1)


def _diagonalized(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Eigenpairs]:
    """The same for ill-conditioned matrices, in a basis where both are diagonal.

    The SVD of Lx⁻¹Ly meets only the root of the condition number. In its basis the derivatives
    are accurate entry by entry, and the geometry is the same in every basis.
    """
    (first, inverse), (second, _) = _checked_root(x), _checked_root(y)
    ratio, spoiled = finite_part(inverse @ second)
    left, singular_values, _ = torch.linalg.svd(ratio)
    # In rising order, or the triangular factor below would add large entries to small ones.
    left, singular_values = left.flip(-1), singular_values.flip(-1)
    values, whitening = singular_values.square() + spoiled, left.mH @ inverse
    identity = identity_like(left).expand_as(left)
    root, relative = first @ left, values.diag_embed().to(left.dtype)
    if is_tracked(x) or is_tracked(y):
        dx, dy = (whitening @ variation(precise(each)) @ whitening.mH for each in (x, y))
        change = _inverse(factor := _root(identity + dx))
        root, relative = root @ factor, hermitian_part(change @ (relative + dy) @ change.mH)
    return root, relative, (values, identity)


def _checked_root(x: Tensor) -> tuple[Tensor, Tensor]:
    inverse = _inverse(root := _root(precise(x.detach())))
    is_regular = 4 * epsilon(x) * _condition(x, inverse) < 1
    if anywhere(~is_regular & x.isfinite().all((-2, -1))):
        raise OffManifoldError(
            f"A matrix is singular or indefinite to the precision of {x.dtype}, so it is "
            "infinitely far from any positive definite one. That happens to a covariance with "
            "fewer samples than channels, or after an average reference. Drop a channel, add a "
            "small multiple of the identity, or use float64."
        )
    return root, inverse
