"""Parameters that live on a manifold."""

import copy
import sys
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from . import manifolds
from ._support.precision import epsilon, widen
from ._support.random import private_generator
from ._support.sharding import from_whole, is_sharded, whole
from ._support.storage import FIRST_FORMAT, FORMAT_OF_BLOCKS, check_format
from ._support.warnings import warn
from .manifolds import Euclidean, Manifold, Retraction
from .manifolds.base import RetractionChoice, rounded_onto
from .manifolds.capabilities import Capabilities

# A relative change that any projection can undo, and the errors of projecting twice.
_NEARBY, _PROJECTION_ERROR = 0.01, 64


@dataclass(frozen=True, eq=False)
class Geometry:
    """How a stored tensor is seen as a point, and how that point moves.

    Attributes:
        row_axis: for a convolution's kernel, the axis that gives the rows of its matrix.
        blocks: into how many equal parts the first axis is cut. They are copies of the manifold.
    """

    manifold: Manifold
    retraction: Retraction
    row_axis: int | None = None
    blocks: int = 1

    @staticmethod
    def choose(
        manifold: Manifold | None,
        retraction: RetractionChoice,
        row_axis: int | None = None,
        blocks: int = 1,
    ) -> "Geometry":
        if not isinstance(manifold, Manifold):
            raise TypeError(
                f"manifold must be a Manifold instance, such as Stiefel(), not {manifold!r}."
            )
        manifold = manifold.frozen()
        return Geometry(manifold, manifold.retraction(retraction), row_axis, blocks)

    @cached_property
    def is_reshaped(self) -> bool:
        """Whether the point has another shape than the parameter."""
        return self.row_axis is not None or self.blocks > 1

    @property
    def format_version(self) -> int:
        """An earlier release would overlook the blocks, so it must refuse them."""
        return FORMAT_OF_BLOCKS if self.blocks > 1 else FIRST_FORMAT

    @cached_property
    def capabilities(self) -> Capabilities:
        """What the manifold declares, less what a retraction from elsewhere may not keep."""
        declared = self.manifold.capabilities
        if self.retraction in self.manifold.offered_retractions():
            return declared
        return replace(declared, copywise=False, can_fail=True)

    @cached_property
    def stack_key(self) -> Hashable | None:
        """Equal for geometries whose points can be stacked as copies; None if they cannot."""
        if self.capabilities.copywise and self.manifold.can_stack():
            return type(self.manifold), repr(self.manifold), self.retraction.name, self.blocks
        return None

    def has_fixed_norm(self, x: Tensor) -> bool:
        """Whether weight decay has no tangent part. Adam would magnify its rounding errors."""
        if (declared := self.manifold.capabilities.fixed_norm) is not None:
            return declared
        if x.shape not in self._fixed_norms:
            # The norm's gradient also vanishes at its critical points, so look a little way off.
            noise = torch.empty_like(x).normal_(generator=private_generator(x.device))
            nearby = self.manifold.project(x + _NEARBY * x.abs().mean() * noise)
            slope = self.manifold.project_tangent(nearby, nearby)
            self._fixed_norms[x.shape] = bool(
                slope.norm() <= _PROJECTION_ERROR * epsilon(x) * nearby.norm()
            )
        return self._fixed_norms[x.shape]

    @cached_property
    def _fixed_norms(self) -> dict[torch.Size, bool]:
        return {}

    def as_point(self, stored: Tensor) -> Tensor:
        """A tensor of the parameter's shape, in the manifold's shape and the working dtype."""
        if self.is_reshaped:
            stored = self._rows_first(stored)
            stored = stored if self.row_axis is None else stored.flatten(2)
            stored = stored.squeeze(0)
        return widen(stored)

    def as_stored(self, point: Tensor, parameter: Tensor) -> Tensor:
        """The inverse of `as_point`."""
        if self.is_reshaped:
            shape = self._rows_first(torch.empty(parameter.shape, device="meta")).shape
            point = point.reshape(shape).movedim(1, 1 + (self.row_axis or 0)).flatten(0, 1)
        return point if point.dtype == parameter.dtype else point.to(parameter.dtype)

    def _rows_first(self, stored: Tensor) -> Tensor:
        """With the axes (blocks, rows, ...)."""
        blocks = stored.reshape(self.blocks, len(stored) // self.blocks, *stored.shape[1:])
        return blocks.movedim(1 + (self.row_axis or 0), 1)

    def rounded(self, point: Tensor, dtype: torch.dtype) -> Tensor:
        """The point in a parameter's dtype. Plain rounding could take it out of an open set."""
        return rounded_onto(self.manifold, point, dtype)

    def holds(self, stored: Tensor) -> bool:
        """Whether `stored` is feasible, to the rounding of its own dtype."""
        return self.manifold.contains(self.as_point(whole(stored.detach())).to(stored.dtype))

    def place(self, stored: Tensor) -> bool:
        """Project `stored` in place unless it is feasible. Returns whether it had to."""
        if is_sharded(stored):
            gathered = whole(stored)
            if moved := self.place(gathered):
                stored.copy_(from_whole(gathered, stored))
            return moved
        point = self.as_point(stored).to(stored.dtype)
        self.manifold.require_point_shape(point)
        if stored.is_meta:
            return False
        if moved := not self.holds(stored):
            point = self.rounded(self.manifold.project(point), stored.dtype)
            stored.copy_(self.as_stored(point, stored))
        return moved


FLAT = Geometry.choose(Euclidean(), None)
_MAKE_PARAMETER = nn.Parameter.__new__.__code__


class ManifoldParameter(nn.Parameter):
    """An `nn.Parameter` that torchrtr's optimizers keep on a manifold.

    A module to which you assign it keeps the constraint, as after `constrain`. As a convolution's
    kernel it gives a warning, since the manifold then applies to slices of the kernel; use
    `constrain` there. Outside a module, `.to(...)` returns a plain tensor, as for `nn.Parameter`.

    Args:
        data: the starting point, which is copied. Feasible data is kept bit for bit, other data is
            projected, and data with no projection is a ValueError.
        manifold: where it lives.
        retraction: a name that the manifold offers, a function `(x, u) -> point` or a
            `Retraction`. The default is of second order.
        requires_grad: as in `nn.Parameter`. Default: True.

    >>> x = ManifoldParameter(torch.tensor([3.0, 4.0]), Sphere())
    >>> x.data, x.retraction.order
    (tensor([0.6000, 0.8000]), 2)
    """

    _geometry: Geometry | None

    def __new__(
        cls,
        data: Tensor,
        manifold: Manifold | None = None,
        retraction: RetractionChoice = None,
        requires_grad: bool | None = None,
        *,
        _geometry: Geometry | None = None,
    ) -> "ManifoldParameter":
        if not isinstance(data, Tensor):
            raise TypeError(
                f"data must be a tensor, not {type(data).__name__}. Use torch.as_tensor(data)."
            )
        if manifold is None and requires_grad is not None:
            # accelerate moves a parameter p as type(p)(data, requires_grad=...), at times with
            # p's attributes. Otherwise, the module that receives it knows its manifold.
            return _wrap(cls, data.detach(), _geometry, requires_grad)
        geometry = Geometry.choose(manifold, retraction)
        # The kernels need contiguous points, and factorizations return column-major ones. From
        # four axes on, the layout may be channels_last, which the user has chosen.
        point = data.detach().clone()
        point = point.contiguous() if point.ndim < 4 and point.layout is torch.strided else point
        geometry.place(point)
        return _wrap(cls, point, geometry, requires_grad is None or requires_grad)

    @property
    def manifold(self) -> Manifold:
        return geometry_of(self).manifold

    @property
    def retraction(self) -> Retraction:
        return geometry_of(self).retraction

    def __repr__(self) -> str:  # type: ignore[override]
        suffix = ", requires_grad" if self.requires_grad else ""
        return f"ManifoldParameter on {self.manifold}{suffix}:\n{self.data!r}"

    def detach(self) -> Tensor:
        # nn.Parameter(p) insists that this keeps p's class. All others expect a plain tensor.
        if not torch.compiler.is_compiling() and sys._getframe(1).f_code is _MAKE_PARAMETER:
            return _wrap(type(self), self.data, self._geometry, requires_grad=False)
        return Tensor.detach(self)

    def __setattr__(self, name: str, value: Any) -> None:
        # Where `Module.to` swaps tensors, it exchanges these two with a plain parameter's.
        if name == "__class__" and value is nn.Parameter:
            return
        if name == "__dict__":
            value = {**self.__dict__, **value}
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ManifoldParameter":
        if id(self) not in memo:
            twin = _wrap(type(self), self.data.clone(), self._geometry, self.requires_grad)
            memo[id(self)] = twin
            twin.__dict__.update(copy.deepcopy(self._user_attributes(), memo))
        result: ManifoldParameter = memo[id(self)]
        return result

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        stored = {
            "format_version": geometry_of(self).format_version,
            "data": self.data,
            "requires_grad": self.requires_grad,
            "attributes": self._user_attributes(),
            **describe(geometry_of(self)),
        }
        return _restore, (stored,)

    def _user_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_geometry"}


def geometry_of(parameter: Tensor) -> Geometry:
    if (geometry := parameter.__dict__.get("_geometry", FLAT)) is None:
        raise TypeError(
            "This ManifoldParameter has no manifold. Make it as ManifoldParameter(data, manifold)."
        )
    return geometry


def is_constrained(parameter: Tensor) -> bool:
    return getattr(parameter, "_geometry", None) is not None


def is_from_geoopt(thing: object) -> bool:
    """Told by its classes' names, so that Geoopt need not be installed."""
    return any(cls.__module__.partition(".")[0] == "geoopt" for cls in type(thing).__mro__)


def warn_of_geoopt(parameters: Iterable[Tensor]) -> bool:
    """Warn if any of these is on a manifold of Geoopt's, and return whether one is."""
    if "geoopt" not in sys.modules:
        return False
    for parameter in filter(is_from_geoopt, parameters):
        if not _is_flat_in_geoopt(manifold := vars(parameter).get("manifold")):
            warn(
                f"A parameter of shape {tuple(parameter.shape)} is on Geoopt's "
                f"{type(manifold).__name__}, which torchrtr does not see: it and any like it count "
                "as unconstrained. Call torchrtr.constrain(module, name, manifold) on it, or make "
                "it a torchrtr.ManifoldParameter, with one of torchrtr's manifolds."
            )
            return True
    return False


def _is_flat_in_geoopt(manifold: Any) -> bool:
    kind = type(manifold).__name__
    if kind == "Scaled":
        return _is_flat_in_geoopt(manifold.base)
    if kind == "ProductManifold":
        return all(map(_is_flat_in_geoopt, manifold.manifolds))
    return manifold is None or kind == "Euclidean"


def attach_geometry(parameter: Tensor, geometry: Geometry) -> None:
    """Constrain a parameter in place. A sharded one must keep its class."""
    if is_sharded(parameter):
        vars(parameter).update(manifold=geometry.manifold, retraction=geometry.retraction)
    elif not isinstance(parameter, ManifoldParameter):
        if is_from_geoopt(parameter):
            vars(parameter).pop("manifold", None)
        parameter.__class__ = ManifoldParameter
    vars(parameter)["_geometry"] = geometry


def detach_geometry(parameter: Tensor) -> None:
    del vars(parameter)["_geometry"]
    if is_sharded(parameter):
        del vars(parameter)["manifold"], vars(parameter)["retraction"]
    else:
        object.__setattr__(parameter, "__class__", nn.Parameter)


def restore_feasibility(parameters: list[Tensor]) -> None:
    """Project parameters that were initialised or loaded off their manifolds, with one warning."""
    moved = [
        f"{geometry.manifold} {tuple(parameter.shape)}"
        for parameter in parameters
        if (geometry := geometry_of(parameter)) is not FLAT and geometry.place(parameter.detach())
    ]
    if moved:
        warn(
            f"Projected parameters that were off their manifolds: {', '.join(moved)}. After a "
            "cast to a finer dtype that is harmless. Otherwise, to choose the start yourself, "
            "initialise or load weights before constraining them."
        )


def describe(geometry: Geometry) -> dict[str, Any]:
    """What is stored of a geometry. A built-in retraction goes by its name, so it may change."""
    retraction = geometry.retraction
    built_in = retraction in geometry.manifold.offered_retractions()
    return {
        "manifold": geometry.manifold,
        "retraction": retraction.name if built_in else retraction,
        "row_axis": geometry.row_axis,
        "blocks": geometry.blocks,
    }


def from_description(stored: dict[str, Any]) -> Geometry:
    blocks = stored.get("blocks", 1)
    return Geometry.choose(stored["manifold"], stored["retraction"], stored["row_axis"], blocks)


def _wrap(
    cls: type[ManifoldParameter], data: Tensor, geometry: Geometry | None, requires_grad: bool
) -> ManifoldParameter:
    parameter = torch.Tensor._make_subclass(cls, data, requires_grad)
    parameter._geometry = geometry
    return parameter


def _restore(stored: dict[str, Any]) -> ManifoldParameter:
    """Pickles name this function, so it keeps its name and its module."""
    check_format(stored["format_version"], "parameter")
    geometry = from_description(stored)
    parameter = _wrap(ManifoldParameter, stored["data"], geometry, stored["requires_grad"])
    parameter.__dict__.update(stored["attributes"])
    return parameter


# Lets the default `torch.load` open a saved parameter.
torch.serialization.add_safe_globals(
    [_restore, *(getattr(manifolds, name) for name in manifolds.__all__)]
)
