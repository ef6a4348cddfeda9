"""Putting a module's existing parameter on a manifold, and taking it off again."""

from typing import Any, cast

from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake

from ._storage import FIRST_FORMAT, check_format
from .manifolds import Manifold
from .manifolds.base import RetractionChoice
from .parameter import Geometry, ManifoldParameter, describe, from_description


def constrain(
    module: nn.Module, name: str, manifold: Manifold, retraction: RetractionChoice = None
) -> ManifoldParameter:
    """Turn the parameter `module.<name>` into a `ManifoldParameter`, in place, and return it.

    It stays the same object with the same storage, so ties, state-dict keys and optimizers that
    hold it are unaffected. Its values are projected unless they are feasible. A convolution's
    kernel is seen as an (out channels × rest) matrix. `name` may be a dotted path.

    >>> layer = torch.nn.Linear(5, 3)
    >>> constrain(layer, "weight", Stiefel()).manifold.contains(layer.weight)
    True
    """
    owner, key, parameter = _find(module, name)
    row_axis = None
    if isinstance(owner, nn.modules.conv._ConvNd) and key == "weight":
        row_axis = 1 if owner.transposed else 0
    geometry = Geometry.choose(manifold, retraction, row_axis)
    _check_can_hold(key, parameter, geometry)
    geometry.place(parameter.detach())
    _remember(owner, key, _convert(parameter, geometry))
    return cast(ManifoldParameter, parameter)


def unconstrain(module: nn.Module, name: str) -> nn.Parameter:
    """Undo `constrain`: the parameter keeps its values and is a plain `nn.Parameter` again.

    >>> layer = torch.nn.Linear(5, 3)
    >>> _ = constrain(layer, "weight", Stiefel())
    >>> type(unconstrain(layer, "weight")) is torch.nn.Parameter
    True
    """
    owner, key, parameter = _find(module, name)
    if not isinstance(parameter, ManifoldParameter):
        raise ValueError(f"{name!r} is not constrained, so there is nothing to undo.")
    del parameter._geometry
    object.__setattr__(parameter, "__class__", nn.Parameter)
    if isinstance(owner._parameters, _ConstrainedParameters):
        owner._parameters.geometries.pop(key, None)
        if not owner._parameters.geometries:
            owner._parameters = dict(owner._parameters)
    return parameter


class _ConstrainedParameters(dict[str, nn.Parameter | None]):
    """A module's table of parameters, which passes a constraint on to a replacement.

    `to_empty`, `load_state_dict(assign=True)` and FSDP put new plain parameters into this table,
    and PyTorch has no hook that sees them all.
    """

    def __init__(self, parameters: Any = ()) -> None:
        super().__init__(parameters)
        self.geometries: dict[str, Geometry] = {}

    def __setitem__(self, key: str, parameter: nn.Parameter | None) -> None:
        # `functional_call` and `export` lend plain or fake tensors, which stay as they are.
        is_real = isinstance(parameter, nn.Parameter) and not is_fake(parameter)
        if key in self.geometries and parameter is not None and is_real:
            if isinstance(parameter, ManifoldParameter):
                self.geometries[key] = parameter._geometry
            elif parameter is not self.get(key) and not _was_released(self.get(key)):
                _check_can_hold(key, parameter, self.geometries[key])
                _convert(parameter, self.geometries[key])
        super().__setitem__(key, parameter)

    def __delitem__(self, key: str) -> None:
        self.geometries.pop(key, None)
        super().__delitem__(key)

    def __reduce__(self) -> tuple[Any, ...]:
        descriptions = {key: describe(geometry) for key, geometry in self.geometries.items()}
        return _restore_table, (FIRST_FORMAT, dict(self), descriptions)


def _remember(module: nn.Module, key: str, parameter: nn.Parameter | None) -> None:
    """Make the module keep this parameter's constraint, if it has one."""
    if isinstance(parameter, ManifoldParameter) and isinstance(module._parameters, dict):
        if not isinstance(module._parameters, _ConstrainedParameters):
            module._parameters = _ConstrainedParameters(module._parameters)
        module._parameters.geometries[key] = parameter._geometry


# So that a ManifoldParameter which is assigned to a module is as safe as one from `constrain`.
nn.modules.module.register_module_parameter_registration_hook(_remember)


def _restore_table(
    version: int, parameters: dict[str, Any], descriptions: dict[str, Any]
) -> _ConstrainedParameters:
    """Pickles name this function, so it keeps its name and its module."""
    check_format(version, "module")
    table = _ConstrainedParameters(parameters)
    table.geometries = {key: from_description(stored) for key, stored in descriptions.items()}
    return table


def _was_released(previous: Tensor | None) -> bool:
    """Whether a tied weight was unconstrained through its other module."""
    return type(previous) is nn.Parameter


def _find(module: nn.Module, name: str) -> tuple[nn.Module, str, nn.Parameter]:
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"module must be an nn.Module, not {type(module).__name__}. "
            "For a bare tensor, use ManifoldParameter."
        )
    parameters = dict(module.named_parameters(remove_duplicate=False))
    if name not in parameters:
        raise ValueError(
            f"{type(module).__name__} has no parameter {name!r}. "
            f"Its parameters are: {', '.join(parameters) or 'none'}."
        )
    path, _, key = name.rpartition(".")
    return module.get_submodule(path), key, parameters[name]


def _check_can_hold(key: str, parameter: nn.Parameter, geometry: Geometry) -> None:
    if nn.parameter.is_lazy(parameter):
        raise ValueError(f"{key!r} has no shape yet. Run the lazy module once, then constrain it.")
    if type(parameter) is not nn.Parameter and not isinstance(parameter, ManifoldParameter):
        raise TypeError(
            f"{key!r} cannot stay on {geometry.manifold} as a {type(parameter).__name__}: the "
            "constraint needs the whole tensor. With FSDP, pass it in ignored_params, or use "
            "DistributedDataParallel."
        )


def _convert(parameter: nn.Parameter, geometry: Geometry) -> ManifoldParameter:
    if not isinstance(parameter, ManifoldParameter):
        parameter.__class__ = ManifoldParameter
    assert isinstance(parameter, ManifoldParameter)
    parameter._geometry = geometry
    return parameter
