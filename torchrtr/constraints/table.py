"""Keeping a module's constraints when its parameters are replaced."""

from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake

from .._support.callers import calling_modules
from .._support.sharding import is_sharded
from .._support.storage import FIRST_FORMAT, check_format
from .._support.warnings import warn
from ..manifolds.replaced import follow_replacement, note_replacement
from ..parameter import (
    Geometry,
    ManifoldParameter,
    attach_geometry,
    describe,
    from_description,
    geometry_of,
    is_constrained,
    is_from_geoopt,
)
from .layouts import warn_of_sliced_kernel

# The part of torch through which `functional_call` and `export` lend tensors to a module.
_LENDER = "torch.nn.utils._named_member_accessor"


class ConstrainedParameters(dict[str, nn.Parameter | None]):
    """A module's table of parameters, which passes a constraint on to a replacement.

    `to_empty`, `load_state_dict(assign=True)`, accelerate and FSDP put new parameters into this
    table, and PyTorch has no hook that sees them all.
    """

    def __init__(self, parameters: Any = ()) -> None:
        super().__init__(parameters)
        self.geometries: dict[str, Geometry] = {}

    def __setitem__(self, key: str, parameter: nn.Parameter | None) -> None:
        note_replacement(self.get(key), parameter)
        if key in self.geometries and parameter is not None and not _is_lent(parameter):
            if is_constrained(parameter):
                self.keep(key, parameter)
            elif parameter is not self.get(key) and not _was_released(self.get(key)):
                check_can_hold(key, parameter, self.geometries[key])
                attach_geometry(parameter, self.geometries[key])
                self.keep(key, parameter)
        super().__setitem__(key, parameter)

    def __delitem__(self, key: str) -> None:
        if key in self.geometries and (caller := _caller()).startswith("torch."):
            warn(
                f"{caller} replaces the parameter {key!r}, so the module's {key} does not stay on "
                f"{self.geometries[key].manifold}. Use one of the two; to drop the constraint, "
                "call unconstrain first."
            )
        self.geometries.pop(key, None)
        super().__delitem__(key)

    def __reduce__(self) -> tuple[Any, ...]:
        descriptions = {key: describe(geometry) for key, geometry in self.geometries.items()}
        versions = (geometry.format_version for geometry in self.geometries.values())
        return _restore_table, (max(versions, default=FIRST_FORMAT), dict(self), descriptions)

    def keep(self, key: str, parameter: nn.Parameter) -> None:
        self.geometries[key] = geometry_of(parameter)
        if is_sharded(parameter):
            self.__class__ = _ShardedParameters


class _ShardedParameters(ConstrainedParameters):
    """`Module.to` and `to_empty` strip a sharded parameter of its attributes, but not of its place.

    FSDP looks each parameter up right afterwards, and that gives the constraint back.
    """

    def __getitem__(self, key: str) -> nn.Parameter | None:
        parameter = super().__getitem__(key)
        if parameter is not None and key in self.geometries and _was_stripped(parameter):
            attach_geometry(parameter, self.geometries[key])
        return parameter


def remember(module: nn.Module, key: str, parameter: nn.Parameter | None) -> None:
    """Make the module keep this parameter's constraint, if it has one."""
    if parameter is not None and is_constrained(parameter) and isinstance(module._parameters, dict):
        if not isinstance(module._parameters, ConstrainedParameters):
            module._parameters = ConstrainedParameters(module._parameters)
        module._parameters.keep(key, parameter)


def check_can_hold(key: str, parameter: nn.Parameter, geometry: Geometry) -> None:
    if nn.parameter.is_lazy(parameter):
        raise ValueError(f"{key!r} has no shape yet. Run the lazy module once, then constrain it.")
    is_plain = type(parameter) is nn.Parameter or isinstance(parameter, ManifoldParameter)
    if not (is_plain or is_sharded(parameter)):
        kind = "parameter of Geoopt's" if is_from_geoopt(parameter) else type(parameter).__name__
        raise TypeError(
            f"{key!r} cannot stay on {geometry.manifold} as a {kind}. Keep it an nn.Parameter, or "
            "call unconstrain first."
        )


def _on_assignment(module: nn.Module, key: str, parameter: nn.Parameter | None) -> None:
    if parameter is not None and is_constrained(parameter):
        known = getattr(module._parameters, "geometries", {}).get(key)
        if geometry_of(parameter) is not known:
            warn_of_sliced_kernel(module, key, parameter)
        remember(module, key, parameter)
    old = module._parameters.get(key) if isinstance(module._parameters, dict) else None
    follow_replacement(module, old, parameter)
    if not isinstance(module._parameters, ConstrainedParameters):  # Ours notes it by itself.
        note_replacement(old, parameter)


def _restore_table(
    version: int, parameters: dict[str, Any], descriptions: dict[str, Any]
) -> ConstrainedParameters:
    """Pickles name this function as `torchrtr.constraints._restore_table`."""
    check_format(version, "module")
    table = ConstrainedParameters(parameters)
    table.geometries = {key: from_description(stored) for key, stored in descriptions.items()}
    return table


def _caller() -> str:
    """The Python module that is changing a table, itself or through `nn.Module`'s attributes."""
    others = (name for name in calling_modules() if name not in (__name__, nn.Module.__module__))
    return next(others, "")


def _is_lent(tensor: Tensor) -> bool:
    """Such a tensor belongs to someone else, and stays as it is."""
    if not isinstance(tensor, nn.Parameter) or torch.compiler.is_compiling():
        return True
    return is_fake(tensor) or _caller() == _LENDER


def _was_released(previous: Tensor | None) -> bool:
    """Whether a tied weight was unconstrained through its other module."""
    return type(previous) is nn.Parameter


def _was_stripped(parameter: nn.Parameter) -> bool:
    return (
        is_sharded(parameter)
        and not is_constrained(parameter)
        and not torch.compiler.is_compiling()
    )


# So that a ManifoldParameter which is assigned to a module is as safe as one from `constrain`.
nn.modules.module.register_module_parameter_registration_hook(_on_assignment)
torch.serialization.add_safe_globals([_restore_table])
