"""Putting a module's existing parameter on a manifold, and keeping it there."""

from typing import Any, cast
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake
from torch.optim.swa_utils import AveragedModel

from ._support.callers import calling_modules
from ._support.options import check_integer
from ._support.sharding import is_sharded
from ._support.storage import FIRST_FORMAT, check_format
from ._support.warnings import warn
from .manifolds import Grassmann, Manifold, Stiefel
from .manifolds.base import RetractionChoice
from .manifolds.replaced import follow_replacement, note_replacement
from .parameter import (
    Geometry,
    ManifoldParameter,
    attach_geometry,
    describe,
    detach_geometry,
    from_description,
    geometry_of,
    is_constrained,
    is_from_geoopt,
)

# The part of torch through which `functional_call` and `export` lend tensors to a module.
_LENDER = "torch.nn.utils._named_member_accessor"
# The modules that `unconstrain` was called on, by id. A weak reference to the parameter itself
# would make `torch.utils.swap_tensors` refuse it.
_UNCONSTRAINED: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


def constrain(
    module: nn.Module,
    name: str,
    manifold: Manifold,
    retraction: RetractionChoice = None,
    *,
    blocks: int = 1,
) -> ManifoldParameter:
    """Turn the parameter `module.<name>` into a `ManifoldParameter`, in place, and return it.

    It stays the same object with the same storage, so ties, state-dict keys and optimizers that
    hold it are unaffected. Its values are projected unless they are feasible. A convolution's
    kernel is seen as an (out channels × rest) matrix. `name` may be a dotted path. A sharded
    parameter stays a `DTensor`, and one of Geoopt's gives up its manifold.

    Warning:
        The projection destroys a pretrained layer: on `Stiefel`, all its singular values become 1.
        To keep what the layer computes, replace it with `torchrtr.nn.SVDLinear.from_linear(layer)`.

    Args:
        blocks: the rows form so many equal blocks, each on the manifold by itself: the gates of a
            GRU, attention heads, or the groups of a convolution.

    >>> layer = torch.nn.Linear(5, 3)
    >>> constrain(layer, "weight", Stiefel()).manifold.contains(layer.weight)
    True
    """
    owner, key, parameter = _find(module, name)
    check_integer("blocks", blocks)
    geometry = Geometry.choose(manifold, retraction, _row_axis(owner, key))
    if not is_from_geoopt(parameter):
        _check_can_hold(key, parameter, geometry)
    if blocks > 1:
        stacked = _manifold_of_blocks(owner, parameter, geometry, blocks)
        geometry = Geometry.choose(stacked, retraction, geometry.row_axis, int(blocks))
    _warn_of_joined_groups(owner, parameter, geometry)
    try:
        geometry.place(parameter.detach())
    except ValueError:
        _blame_padding(owner, parameter, geometry)
        raise
    attach_geometry(parameter, geometry)
    for holder, held_as in _holders(module, parameter):
        _remember(holder, held_as, parameter)
    return cast(ManifoldParameter, parameter)


def unconstrain(module: nn.Module, name: str) -> nn.Parameter:
    """Undo `constrain`: the parameter keeps its values and is a plain `nn.Parameter` again.

    >>> layer = torch.nn.Linear(5, 3)
    >>> _ = constrain(layer, "weight", Stiefel())
    >>> type(unconstrain(layer, "weight")) is torch.nn.Parameter
    True
    """
    parameter = _find(module, name)[2]
    if not is_constrained(parameter):
        raise ValueError(f"{name!r} is not constrained, so there is nothing to undo.")
    for holder, key in _holders(module, parameter):
        _UNCONSTRAINED[id(holder)] = holder
        if isinstance(holder._parameters, _ConstrainedParameters):
            holder._parameters.geometries.pop(key, None)
            if not holder._parameters.geometries:
                holder._parameters = dict(holder._parameters)
    detach_geometry(parameter)
    return parameter


def was_unconstrained(parameter: Tensor) -> bool:
    """Whether a module holds this parameter from which the user has taken a constraint."""
    modules = list(_UNCONSTRAINED.values())
    return any(held is parameter for module in modules for held in module._parameters.values())


class _ConstrainedParameters(dict[str, nn.Parameter | None]):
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
                _check_can_hold(key, parameter, self.geometries[key])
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


class _ShardedParameters(_ConstrainedParameters):
    """`Module.to` and `to_empty` strip a sharded parameter of its attributes, but not of its place.

    FSDP looks each parameter up right afterwards, and that gives the constraint back.
    """

    def __getitem__(self, key: str) -> nn.Parameter | None:
        parameter = super().__getitem__(key)
        if parameter is not None and key in self.geometries and _was_stripped(parameter):
            attach_geometry(parameter, self.geometries[key])
        return parameter


def _remember(module: nn.Module, key: str, parameter: nn.Parameter | None) -> None:
    """Make the module keep this parameter's constraint, if it has one."""
    if parameter is not None and is_constrained(parameter) and isinstance(module._parameters, dict):
        if not isinstance(module._parameters, _ConstrainedParameters):
            module._parameters = _ConstrainedParameters(module._parameters)
        module._parameters.keep(key, parameter)


def _on_assignment(module: nn.Module, key: str, parameter: nn.Parameter | None) -> None:
    if parameter is not None and is_constrained(parameter):
        known = getattr(module._parameters, "geometries", {}).get(key)
        if geometry_of(parameter) is not known:
            _warn_of_sliced_kernel(module, key, parameter)
        _remember(module, key, parameter)
    old = module._parameters.get(key) if isinstance(module._parameters, dict) else None
    follow_replacement(module, old, parameter)
    if not isinstance(module._parameters, _ConstrainedParameters):  # Ours notes it by itself.
        note_replacement(old, parameter)


def _row_axis(module: nn.Module, key: str) -> int | None:
    """For a convolution's kernel, the axis of the output channels."""
    if isinstance(module, nn.modules.conv._ConvNd) and key == "weight":
        return 1 if module.transposed else 0
    return None


def _manifold_of_blocks(
    module: nn.Module, weight: nn.Parameter, whole: Geometry, blocks: int
) -> Manifold:
    """The manifold that acts on each of the stacked blocks as the given one does on a tensor."""
    if whole.row_axis and blocks != module.groups:
        raise ValueError(
            f"The blocks of a transposed convolution are its groups. Pass blocks={module.groups}."
        )
    if not weight.ndim or len(weight) % blocks:
        raise ValueError(
            f"A parameter of shape {tuple(weight.shape)} has no {blocks} equal blocks of rows. "
            "Choose a number of blocks that divides the length of its first axis."
        )
    shape = len(weight) // blocks, *weight.shape[1:]
    block = whole.as_point(torch.empty(shape, dtype=weight.dtype, device="meta"))
    whole.manifold.require_point_shape(block)
    if (stacked := whole.manifold.for_stacks_of(block)) is not None:
        return stacked
    if not whole.manifold.has_free_rows(block.expand(blocks, *block.shape)):
        raise ValueError(
            f"{whole.manifold} takes a whole tensor as one point, so it cannot hold blocks. Write "
            "the constraint for all blocks together, or give each block a parameter of its own."
        )
    return whole.manifold


def _joined_axes(manifold: Manifold, x: Tensor) -> set[int]:
    """The axes along which the constraint ties entries together."""
    return {axis % x.ndim for axis in manifold.factor_axes(x)}


def _as_matrix(kernel: Tensor, row_axis: int) -> Tensor:
    rows = kernel.shape[row_axis]
    return torch.empty(rows, kernel.numel() // max(rows, 1), dtype=kernel.dtype, device="meta")


def _warn_of_sliced_kernel(module: nn.Module, key: str, kernel: nn.Parameter) -> None:
    """Its slices were projected when it was made, so it is too late to see it as a matrix."""
    geometry, row_axis = geometry_of(kernel), _row_axis(module, key)
    if row_axis is None or geometry.row_axis is not None:
        return
    manifold, sides = geometry.manifold, ({row_axis}, set(range(kernel.ndim)) - {row_axis})
    in_matrix = _joined_axes(manifold, _as_matrix(kernel, row_axis))
    axes = _joined_axes(manifold, kernel)
    if axes != {axis for side in in_matrix for axis in sides[side]}:
        warn(
            f"Each slice of shape {tuple(kernel.shape[axis] for axis in sorted(axes))} of this "
            f"{type(module).__name__}'s kernel is on {manifold} by itself. To constrain the kernel "
            'as an (out channels × rest) matrix, call constrain(module, "weight", manifold) in '
            "place of the assignment."
        )


def _warn_of_joined_groups(module: nn.Module, kernel: nn.Parameter, geometry: Geometry) -> None:
    """A kernel's matrix holds its groups one below another, or side by side if it is transposed."""
    if geometry.row_axis is None:
        return
    groups_in_a_block, rest = divmod(cast(int, module.groups), geometry.blocks)
    if groups_in_a_block < 2 or rest:  # Blocks that cut across groups were not meant for them.
        return
    manifold = geometry.manifold
    matrix = geometry.as_point(torch.empty(kernel.shape, dtype=kernel.dtype, device="meta"))
    matrix = matrix[0] if geometry.blocks > 1 else matrix
    stacking_axis = 1 if module.transposed else 0
    # Some of a set of orthonormal vectors are orthonormal too.
    holds_for_each = isinstance(manifold, Stiefel | Grassmann) and (
        matrix.shape[stacking_axis] <= matrix.shape[1 - stacking_axis]
    )
    if stacking_axis in _joined_axes(manifold, matrix) and not holds_for_each:
        warn(
            f"This {type(module).__name__} has {module.groups} groups, which its "
            f"{len(matrix)} × {matrix.shape[1]} matrix joins. So groups together are on "
            f"{manifold}, and no single group's filters are. To constrain each group, pass "
            f"blocks={module.groups}."
        )


def _blame_padding(module: nn.Module, weight: nn.Parameter, geometry: Geometry) -> None:
    """Raises if an embedding's row of zeros is all that keeps it from being projected."""
    row = getattr(module, "padding_idx", None)
    if not isinstance(module, nn.Embedding | nn.EmbeddingBag) or row is None or is_sharded(weight):
        return
    filled = weight.detach().clone()
    filled[row] = 1
    geometry.place(filled)
    raise ValueError(
        f"Row {row} of this {type(module).__name__}, its padding_idx, has no nearest point on "
        f"{geometry.manifold}. Fill it first, as with `weight.data[{row}] = 1`. It still gets no "
        "gradient, but is no longer zero, so mask the padded positions."
    ) from None


def _warn_of_replacement(parent: nn.Module, name: str, new: nn.Module | None) -> None:
    """A new module is left as it is, since a projection would spoil trained weights."""
    old = parent._modules.get(name)
    if old is None or new is None or new is old:
        return
    constrained = {key: p for key, p in old.named_parameters() if is_constrained(p)}
    if not constrained:
        return
    if new._modules.get("base_layer") is old:  # As PEFT's adapters hold it.
        warn(
            f"An adapter changes what a constrained {type(old).__name__} computes, so the adapted "
            "weight does not stay on its manifold. Adapt other modules; to drop the constraint, "
            "call unconstrain first."
        )
    elif (key := _lost_key(parent, name, constrained, new)) is not None:
        warn(
            f"This replaces a {type(old).__name__} whose {key} is on "
            f"{geometry_of(constrained[key]).manifold}, and the new {type(new).__name__} lacks "
            "that constraint. Call constrain on the new module; before you assign it, if you can. "
            "To drop the constraint, call unconstrain first."
        )


def _lost_key(
    parent: nn.Module, name: str, constrained: dict[str, nn.Parameter], new: nn.Module
) -> str | None:
    """The name of a constrained parameter which leaves `parent`, and has a plain successor."""
    # A tied weight stays, as the output layer's does while transformers resizes an embedding.
    siblings = [each for key, each in parent._modules.items() if each is not None and key != name]
    staying = {id(p) for module in (new, *siblings) for p in module.parameters()}
    known = set(map(id, parent.parameters()))
    arriving = {key: p for key, p in new.named_parameters() if id(p) not in known}
    for key, parameter in constrained.items():
        successors = [arriving[key]] if key in arriving else list(arriving.values())
        if id(parameter) not in staying and successors and not any(map(is_constrained, successors)):
            return key
    return None


def _warn_of_averaging(parent: nn.Module, _: str, child: nn.Module | None) -> None:
    if isinstance(parent, AveragedModel) and child is not None:
        names = [name for name, parameter in child.named_parameters() if is_constrained(parameter)]
        if names:
            warn(
                f"AveragedModel averages entry by entry, which can take {names[0]!r} and other "
                "constrained weights off their manifolds. Before you use the average, project "
                "it: call constrain on those weights of its `module` again."
            )


# So that a ManifoldParameter which is assigned to a module is as safe as one from `constrain`.
nn.modules.module.register_module_parameter_registration_hook(_on_assignment)
nn.modules.module.register_module_module_registration_hook(_warn_of_replacement)
nn.modules.module.register_module_module_registration_hook(_warn_of_averaging)


def _restore_table(
    version: int, parameters: dict[str, Any], descriptions: dict[str, Any]
) -> _ConstrainedParameters:
    """Pickles name this function, so it keeps its name and its module."""
    check_format(version, "module")
    table = _ConstrainedParameters(parameters)
    table.geometries = {key: from_description(stored) for key, stored in descriptions.items()}
    return table


torch.serialization.add_safe_globals([_restore_table])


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


def _holders(module: nn.Module, parameter: nn.Parameter) -> list[tuple[nn.Module, str]]:
    """The submodules that hold this parameter, and under which names. A tied one has several."""
    return [
        (holder, key)
        for holder in module.modules()
        for key, held in holder._parameters.items()
        if held is parameter
    ]


def _check_can_hold(key: str, parameter: nn.Parameter, geometry: Geometry) -> None:
    if nn.parameter.is_lazy(parameter):
        raise ValueError(f"{key!r} has no shape yet. Run the lazy module once, then constrain it.")
    is_plain = type(parameter) is nn.Parameter or isinstance(parameter, ManifoldParameter)
    if not (is_plain or is_sharded(parameter)):
        kind = "parameter of Geoopt's" if is_from_geoopt(parameter) else type(parameter).__name__
        raise TypeError(
            f"{key!r} cannot stay on {geometry.manifold} as a {kind}. Keep it an nn.Parameter, or "
            "call unconstrain first."
        )
