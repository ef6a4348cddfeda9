"""Putting a module's existing parameter on a manifold, and taking it off."""

from typing import cast
from weakref import WeakValueDictionary

from torch import Tensor, nn

from .._support.options import check_integer
from .._support.sharding import is_sharded
from ..manifolds import Manifold
from ..manifolds.base import RetractionChoice
from ..parameter import (
    Geometry,
    ManifoldParameter,
    attach_geometry,
    detach_geometry,
    is_constrained,
    is_from_geoopt,
)
from .layouts import manifold_of_blocks, row_axis_of, warn_of_joined_groups
from .table import ConstrainedParameters, check_can_hold, remember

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

    The blocks are copies along a new first axis, which is also how a retraction of your own gets
    them. So a manifold that takes the whole tensor as one point, such as `LevelSet`, is refused.
    Without `blocks`, the matrix of a grouped convolution holds all groups, and you get a warning
    unless each group is then on the manifold too.

    The module keeps the constraint under that name until `unconstrain` or `del`. Tensors that you
    lend it through `torch.func.functional_call` stay as they are.

    >>> layer = torch.nn.Linear(5, 3)
    >>> constrain(layer, "weight", Stiefel()).manifold.contains(layer.weight)
    True
    """
    owner, key, parameter = _find(module, name)
    check_integer("blocks", blocks)
    geometry = Geometry.choose(manifold, retraction, row_axis_of(owner, key))
    if not is_from_geoopt(parameter):
        check_can_hold(key, parameter, geometry)
    if blocks > 1:
        stacked = manifold_of_blocks(owner, parameter, geometry, blocks)
        geometry = Geometry.choose(stacked, retraction, geometry.row_axis, int(blocks))
    warn_of_joined_groups(owner, parameter, geometry)
    try:
        geometry.place(parameter.detach())
    except ValueError:
        _blame_padding(owner, parameter, geometry)
        raise
    attach_geometry(parameter, geometry)
    for holder, held_as in _holders(module, parameter):
        remember(holder, held_as, parameter)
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
        if isinstance(holder._parameters, ConstrainedParameters):
            holder._parameters.geometries.pop(key, None)
            if not holder._parameters.geometries:
                holder._parameters = dict(holder._parameters)
    detach_geometry(parameter)
    return parameter


def was_unconstrained(parameter: Tensor) -> bool:
    """Whether a module holds this parameter from which the user has taken a constraint."""
    modules = list(_UNCONSTRAINED.values())
    return any(held is parameter for module in modules for held in module._parameters.values())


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
