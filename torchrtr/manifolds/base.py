"""What every manifold offers, and the defaults that suit a submanifold of Euclidean space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass, replace
from inspect import getattr_static, getmembers, isfunction
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from .._support.options import check_tensor
from .._support.precision import epsilon, widen, working_dtype
from ._formulas.branching import everywhere
from ._formulas.from_projector import projector_derivative, projector_rank
from ._formulas.mean import check_listing, frechet_mean, listed
from ._formulas.pairs import all_distances, pair_by_pair
from ._formulas.smooth import real_product, safe_sqrt
from .capabilities import Capabilities
from .precision_rule import (
    Rounding,
    computes_nothing,
    in_working_precision,
    is_ruled,
    rounded,
    to_nearest,
)
from .retraction import Retraction
from .tangent_space import Curvature, TangentSpace

RetractionChoice = str | Retraction | Callable[[Tensor, Tensor], Tensor] | None

# Their answers depend on the dtype in which a point is stored.
_SEE_STORED_DTYPE = {"contains", "require_point_shape"}


class Manifold(ABC):
    """A Riemannian manifold: an immutable value that holds no shape.

    A point fills the trailing axes of a tensor, and leading axes are a product of copies.
    `inner`, `dist` and `squared_dist` return one value for each copy. Every public method, also of
    a subclass, computes in at least float32 whatever autocast says, and takes mixed dtypes.

    A subclass for a submanifold of Euclidean space needs only `project` and `project_tangent`.
    Its retraction is then `project(x + u)`, and its Hessian comes from differentiating
    `project_tangent`. It may define `inner` for a metric of its own. Test it with `check_manifold`.

    A subclass may add a faster `retract`, which counts as first order, and `exp`, `log` and
    `squared_dist`. Its `random` projects Gaussian noise. A subclass of a built-in manifold keeps
    that manifold's speed, such as the stacking of small parameters, unless it overrides a method.
    Its formulas then get one parameter at a time.

    Details of precision:

    - Arguments of mixed dtypes, also real with complex, are promoted as torch promotes them.
    - A point that is rounded back to half precision stays on its manifold: it stays inside the
      ball, its positive entries do not underflow to zero, and a positive definite matrix has its
      diagonal raised if necessary. An optimizer's steps are rounded in the same way. Any other
      result that overflows float16 becomes inf, with a warning.
    - Gradients are computed in float32 even if the backward pass starts inside autocast, as that of
      `torch.func.grad` does. Second derivatives and the backward pass of a compiled graph follow
      autocast. Your own backward passes, and methods that you call inside a compiled graph, follow
      your TF32 setting.
    - `contains` allows for the rounding of the dtype that it is given, so your override of it gets
      the tensor unconverted. So does a method whose name ends in an underscore.

    >>> class UnitNorm(Manifold):
    ...     def project(self, x):
    ...         return x / x.norm()
    ...
    ...     def project_tangent(self, x, u):
    ...         return u - (x * u).sum() * x
    >>> check_manifold(UnitNorm(), torch.randn(4, dtype=torch.float64)).passed
    True
    """

    capabilities: ClassVar[Capabilities] = Capabilities()
    # On a quotient, the end of "The cost changes from 1 to 2 ...".
    invariance: ClassVar[str] = (
        "when X becomes XQ for an orthogonal Q, which is the same point. Make it depend on XXᴴ "
        "alone, or use Stiefel() for orthonormal columns and a plain parameter for a factor."
    )
    _point_ndim: ClassVar[int | None] = None  # None: the whole tensor is one point.
    _real_only: ClassVar[bool] = False
    _give_points: ClassVar[frozenset[str]] = frozenset(["project", "retract", "exp", "mean"])
    _convexity_radius: ClassVar[float] = 0.0  # Points in a ball of this radius have one mean.
    # Whether `squared_dist` goes through a factorization, whose rounding parts equal matrices.
    _parts_equal_points: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that overrides a formula loses its parent's `capabilities`."""
        super().__init_subclass__(**options)
        _apply_precision_rule(cls)
        declarer = next(base for base in cls.__mro__ if "capabilities" in vars(base))
        formulas = (name for name, _ in getmembers(declarer, isfunction) if name[:2] != "__")
        if any(getattr(cls, name) is not getattr(declarer, name) for name in formulas):
            cls.capabilities = replace(
                cls.capabilities, copywise=False, can_fail=True, fixed_norm=None
            )

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or vars(self).keys() != vars(other).keys():
            return False
        return all(_same(value, vars(other)[name]) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def project(self, x: Tensor) -> Tensor:
        """A point for `x`: the nearest, unless the manifold's docstring says otherwise.

        Raises ValueError for NaN, and where no single point is nearest, as to a zero vector.
        """
        self.require_point_shape(x)
        if not everywhere(x.isfinite()):
            raise ValueError(
                f"Cannot project onto {self}: the data holds NaN or inf. Start from finite values."
            )
        return self._project(x) if x.numel() else x

    def contains(self, x: Tensor, *, atol: float | None = None) -> bool:
        """Whether every copy meets the constraint to `atol` (default: rounding in its dtype)."""
        try:
            self.require_point_shape(x)
        except ValueError:
            return False
        if not x.numel():
            return True
        point = widen(x.detach())
        if atol is None:
            # Rounding errors in a sum grow like the root of its length.
            roundings = max(64.0, 2 * max(x.shape, default=1) ** 0.5)
            atol = max(1e-12, roundings * epsilon(point), 2 * epsilon(x))
        return bool(point.isfinite().all()) and bool(self.constraint_error(point) <= atol)

    def random(
        self,
        *shape: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """A random point, uniformly distributed if the manifold is compact."""
        size = [n for part in shape for n in (part if isinstance(part, Sequence) else [part])]
        dtype = dtype or torch.get_default_dtype()
        noise = torch.randn(size, dtype=working_dtype(dtype), device=device, generator=generator)
        self.require_point_shape(noise)
        point = self._from_noise(noise)
        if point.dtype != dtype:
            point = rounded(point, dtype, self._rounded_point)
        return point.contiguous()

    @abstractmethod
    def project_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """The tangent vector at `x` nearest to `u`; on a quotient, the horizontal one."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """The metric at `x`, applied to two tangent vectors."""
        space = self.tangent_space_at(x)
        return self._sum(real_product(space.coordinates(u), space.coordinates(v)))

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        """The default retraction. For every built-in manifold it is of second order."""
        return self._project_sum(x, u)

    def retraction(self, choice: RetractionChoice = None) -> Retraction:
        """The retraction of this name; the default one for None; a function, wrapped."""
        if isinstance(choice, Retraction):
            return choice
        if choice is not None and not isinstance(choice, str):
            known = {
                key: getattr(choice, key) for key in ("order", "radius") if hasattr(choice, key)
            }
            return Retraction(choice, **known)
        offered = self.offered_retractions()
        for retraction in offered:
            if choice in (None, retraction.name):
                return retraction
        names = ", ".join(repr(retraction.name) for retraction in offered)
        raise ValueError(
            f"{self} has no retraction {choice!r}. Choose from {names}, or pass your own."
        )

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Carry the tangent vector `u` from `x` to `y`."""
        there = self.tangent_space_at(y)
        return there.vector(there.project(self.tangent_space_at(x).coordinates(u)))

    def parallel_transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Carry `u` along the shortest geodesic from `x` to `y`, keeping lengths and angles."""
        raise NotImplementedError(
            f"{self} has no closed form for parallel transport here. Use transport(x, y, u)."
        )

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic that leaves `x` with velocity `u`."""
        raise NotImplementedError(f"{self} has no closed form for exp. Use retract(x, u).")

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest tangent vector at `x` whose geodesic ends at `y`.

        Values and gradients are accurate up to the cut locus. Exactly on it (opposite points of a
        sphere, rotations half a turn apart), `log` raises ValueError, while `dist` has a value. For
        subspaces at a right angle, `log` returns one of the shortest vectors.

        `log`, `project` and `squared_dist` have correct first and second derivatives, also at
        repeated eigenvalues and singular values. A third derivative may be wrong there, and a
        fourth anywhere.
        """
        raise NotImplementedError(
            f"{self} has no closed form for log. For near points, use project_tangent(x, y - x)."
        )

    def squared_dist(self, x: Tensor, y: Tensor) -> Tensor:
        """The squared geodesic distance. Unlike `dist(x, y) ** 2` it has a Hessian at x = y."""
        raise NotImplementedError(
            f"{self} has no closed form for the distance. Use the chordal one, (x - y).norm()."
        )

    def dist(self, x: Tensor, y: Tensor) -> Tensor:
        """The geodesic distance. Its gradient at x = y is taken to be zero."""
        squares = self.squared_dist(x, y)
        if self._parts_equal_points:  # The root of that rounding would have a slope of 1.
            is_equal = (x == y).all(-1).all(-1)
            if is_equal.shape == squares.shape:  # A subclass may sum over its copies.
                squares = squares.masked_fill(is_equal, 0)
        return safe_sqrt(squares)

    def cdist(self, x: Tensor, y: Tensor) -> Tensor:
        """The distances (..., P, R) of all pairs from (..., P, *point) and (..., R, *point).

        Where a point could have any shape, as on `Euclidean`, it is the last axis. On a subclass
        that takes the whole tensor as one point, it is all axes but the first.

        Without a gradient, it works through tiles of a few megabytes on the CPU. `cdist(x, x)`
        computes each pair once, and holds two further copies of `x` to do so.
        """
        check_tensor("x", x)
        check_tensor("y", y)
        self.require_point_shape(x)
        ndim = self._point_ndim or (max(x.ndim - 1, 1) if self.factor_axes(x) else 1)
        return all_distances(lambda a, b: self._distances(a, b, ndim), x, y, ndim)

    def mean(self, points: Tensor, weights: Tensor | None = None, dim: int = 0) -> Tensor:
        """The point x that minimizes Σ wₖ dist²(x, pₖ) over the leading axis `dim`.

        `weights` has that axis's length, or the leading axes' shape, and need not sum to 1. The
        result has two derivatives in both arguments. It warns if it does not converge, and raises
        ValueError if it finds several means, as for opposite points of a sphere.

        On a sphere or among rotations, widely spread points can have several local minima. The
        result is then the lowest minimum from three starts. On a quotient such as `Grassmann`, the
        derivatives are those of the subspace, and not of the basis that is returned.
        """
        check_listing(points, dim)
        leading = points.ndim - (self._point_ndim or 0)
        if self._takes_one_point(points):
            leading, points, dim = 1, points.movedim(dim, 0), 0
        points, weights = listed(points, weights, dim, leading)
        self.require_point_shape(points[0])
        return self._mean(points, weights) if points.numel() else points.sum(0)

    # What parameters and solvers ask of a manifold.

    def tangent_space_at(self, x: Tensor) -> TangentSpace:
        """The tangent space at `x`, in coordinates where the metric is the dot product."""
        return TangentSpace(self, x)

    def constraint_error(self, x: Tensor) -> Tensor:
        """The largest error in the constraint over all copies, such as max |XᴴX − I|."""
        return self._violation(x) if x.numel() else x.real.new_zeros(())

    def tangent_dimension(self, x: Tensor) -> int:
        """The real dimension of all copies together; for a large custom manifold, a bound on it."""
        return projector_rank(self, x) if real_entries(x) <= 1024 else real_entries(x)

    def named_retractions(self) -> list[Retraction]:
        """The named retractions, the default first. Of a user's own, no order is known."""
        own = (
            [] if type(self).retract is Manifold.retract else [Retraction(self.retract, name="own")]
        )
        return [*own, Retraction(self._project_sum, order=2, name="projection")]

    def offered_retractions(self) -> list[Retraction]:
        """The same, but a second order holds only for the metric that they were made for."""
        if type(self).inner is Manifold.inner:
            return self.named_retractions()
        return [replace(each, order=1) for each in self.named_retractions()]

    def curvature_term(self, x: Tensor, euclidean_gradient: Tensor) -> Curvature | None:
        """(u, base) ↦ base + W(u), where Hess f[u] = Proj(∇²f[u] + W(u)); None if W is zero.

        ⟨u, W(u)⟩ = ⟨∇f, γ''(0)⟩ for the geodesic γ with velocity u. Work that does not depend on
        u is done here, once. A manifold with its own `TangentSpace` defines it there.
        """
        return projector_derivative(self, x, euclidean_gradient)

    @computes_nothing
    def factor_axes(self, x: Tensor) -> tuple[int, ...]:
        """The axes of the smallest part that can move alone, such as a row of `Oblique`."""
        return self._point_axes(x)

    @computes_nothing
    def has_free_rows(self, x: Tensor) -> bool:
        """Whether some rows can take a step without the others; on `Stiefel` they cannot."""
        return all(axis % x.ndim for axis in self.factor_axes(x))

    @computes_nothing
    def require_point_shape(self, x: Tensor) -> None:
        """Raise ValueError if no point has this tensor's shape and dtype."""
        if not (x.is_floating_point() or x.is_complex()):
            raise ValueError(
                f"{self} needs floating-point data, not {x.dtype}. Call .float() on it."
            )
        if x.layout != torch.strided:
            raise ValueError(f"{self} needs a dense tensor. Call .to_dense() on it.")
        if self._real_only and x.is_complex():
            raise ValueError(f"{self} holds real data, not {x.dtype}. Pass its real part.")
        if x.ndim < (self._point_ndim or 0):
            raise ValueError(
                f"A point of {self} has {self._point_ndim} axes, but the shape is "
                f"{tuple(x.shape)}. Reshape the data, or choose another manifold."
            )

    def rounding_scale(self, x: Tensor) -> Tensor:
        """For each coordinate of a point, the size whose rounding a retraction gives it.

        It normalizes a whole row or matrix, so each entry errs by a rounding of the largest.
        """
        axes = self.factor_axes(x)
        return x.abs().amax(axes, keepdim=True).expand(x.shape) if axes else x.abs()

    def frozen(self) -> "Manifold":
        """The manifold as it is now, if it follows a tensor that may change."""
        return self

    def way_inside(self, x: Tensor, euclidean_gradient: Tensor) -> Tensor | None:
        """Where there is a boundary: a d for which `project(x + t · d)`, 0 < t ≤ 1, may cost less.

        Near a boundary the metric makes the gradient small, also if the cost falls towards the
        inside. So a solver tries this direction before it claims convergence.
        """
        return None

    def clearance(self, x: Tensor) -> Tensor | None:
        """The tangent vector by which the default retraction holds `x` back from the boundary."""
        return None

    def can_stack(self) -> bool:
        """Whether points of manifolds that print alike can be copies along a new first axis."""
        return self.capabilities.copywise and bool(self._point_ndim) and is_dataclass(self)

    def for_stacks_of(self, x: Tensor) -> "Manifold | None":
        """The manifold that acts alike on each of a stack of such tensors, if there is one."""
        return self if self.capabilities.copywise else None

    def equivalent_point(self, x: Tensor, generator: torch.Generator) -> Tensor | None:
        """On a quotient, another tensor that stands for the same point; otherwise None."""
        return None

    def vertical_slope(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """On a quotient, how a function changes among equivalent tensors; otherwise None."""
        return None

    def _project(self, x: Tensor) -> Tensor:
        """`project`, for finite data of a valid shape in its working dtype."""
        raise NotImplementedError(f"{self} must define project(x), which gives the nearest point.")

    def _distances(self, x: Tensor, y: Tensor, point_ndim: int) -> Tensor:
        """`dist` for a tile of `cdist`, in which x and y broadcast."""
        if self._point_ndim:
            return self.dist(x, y)
        return pair_by_pair(self.dist, x, y, point_ndim, maps=self.capabilities.copywise)

    def _mean(self, points: Tensor, weights: Tensor) -> Tensor:
        """`mean` over the first axis, for weights that broadcast and sum to 1."""
        broadcasts = not self._takes_one_point(points)
        return frechet_mean(self, points, weights, self._convexity_radius, broadcasts=broadcasts)

    def _takes_one_point(self, x: Tensor) -> bool:
        """Whether leading axes would be part of the point, and not copies."""
        return not self._point_ndim and bool(self.factor_axes(x))

    def _rounding(self, method: str) -> Rounding:
        """How this method's result returns to half precision."""
        return self._rounded_point if method in self._give_points else to_nearest

    def _rounded_point(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """A point in half precision. On an open set, plain rounding could cross the boundary."""
        return x.to(dtype)

    def _project_sum(self, x: Tensor, u: Tensor) -> Tensor:
        return self.project(x + u)

    def _violation(self, x: Tensor) -> Tensor:
        """The largest error in the constraint, over all copies."""
        scale = x.abs().max().clamp_min(torch.finfo(x.dtype).tiny)
        return (self.project(x) - x).abs().max() / scale

    def _from_noise(self, noise: Tensor) -> Tensor:
        """A random point, made from standard normal entries."""
        return self.project(noise)

    def _point_axes(self, x: Tensor) -> tuple[int, ...]:
        """The axes that one copy fills."""
        return tuple(range(-(self._point_ndim or x.ndim), 0))

    def _sum(self, entries: Tensor) -> Tensor:
        """Add up the entries of each copy."""
        return entries.sum(self._point_axes(entries))

    def _check_square(self, x: Tensor) -> None:
        if x.shape[-1] != x.shape[-2]:
            raise ValueError(
                f"{self} needs square matrices, but the shape is {tuple(x.shape)}. "
                "Reshape the data, or choose another manifold."
            )


def _apply_precision_rule(cls: type) -> None:
    """To all public methods, also those of a mixin, unless that is torch's own, like nn.Module."""
    fields = getattr(cls, "__annotations__", {})  # A field's default is data, even if a function.
    for name in dir(cls):
        member = getattr_static(cls, name, None)
        function = member.__func__ if isinstance(member, staticmethod | classmethod) else member
        if name[0] == "_" or name in fields or not isfunction(function) or is_ruled(function):
            continue
        if not str(function.__module__).startswith("torch."):
            # By torch's convention, a name that ends in _ writes to its argument.
            converts = name not in _SEE_STORED_DTYPE and name[-1] != "_"
            is_static = isinstance(member, staticmethod)
            ruled = in_working_precision(function, name, converts=converts, is_static=is_static)
            setattr(cls, name, ruled if function is member else cast(Any, type(member))(ruled))


_apply_precision_rule(Manifold)


def real_entries(x: Tensor) -> int:
    """How many real numbers the tensor holds."""
    return x.numel() * (2 if x.is_complex() else 1)


def rounded_onto(manifold: Manifold, point: Tensor, dtype: torch.dtype) -> Tensor:
    """The point in this dtype, still on the manifold. It does not wait for the device."""
    if point.dtype == dtype or working_dtype(dtype) == dtype:
        return point.to(dtype)
    return manifold._rounded_point(point, dtype)


def flatten(x: Tensor) -> Tensor:
    """Those numbers as a vector."""
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).flatten()


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first.cpu(), second.cpu())
    return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)
