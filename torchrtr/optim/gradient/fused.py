"""Steps that a compiled kernel makes in one pass, in place of the rule that torch runs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import attrgetter

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from ... import _kernels
from ..._kernels.steps import FRAMES, Coefficients, Kind, Tensors, are_apart
from ...manifolds import Grassmann, Hyperboloid, Oblique, PoincareBall, Sphere, Stiefel
from ...manifolds.hyperbolic.shared import rim
from ...parameter import Geometry, geometry_of
from .blocks import Field, State
from .partition import step_counts

Moments = tuple[str | None, str | None]
"""The state's names for the momentum and for the second moment, if the method has them."""

# The manifolds themselves, since a subclass may change a formula; and their default retractions.
_KINDS = {
    (Sphere, "projection"): Kind.SPHERE,
    (Oblique, "projection"): Kind.SPHERE,
    (PoincareBall, "exp"): Kind.BALL,
    (Hyperboloid, "exp"): Kind.HYPERBOLOID,
    (Stiefel, "polar"): Kind.STIEFEL,
    (Grassmann, "polar"): Kind.GRASSMANN,
}


class Fused:
    """Parameters that one call of the kernel steps.

    Attributes:
        steps: how many steps their states have counted.
        is_new: whether the states have no moments yet.
    """

    def __init__(
        self, first: Tensor, kind: Kind, names: Moments, steps: float, is_new: bool
    ) -> None:
        self.steps, self.is_new, self._names = steps, is_new, names
        self.parameters, self.states = list[Tensor](), list[State]()
        self._geometry = geometry_of(first)
        shape, blocks = first.shape, self._geometry.blocks
        shape = shape if blocks == 1 else torch.Size([blocks, shape[0] // blocks, *shape[1:]])
        self.tensors = Tensors(kind, shape, first.dtype)
        self._new_moments: list[dict[str, Tensor]] = []

    def add(self, parameter: Tensor, gradient: Tensor, state: State) -> None:
        """Leaves it out if the kernel cannot take its tensors."""
        (first, second), x, moments = self._names, self._as_point(parameter.data), state
        gradient = self._as_point(gradient)
        if self.is_new:
            shapes = (first, x.shape), (second, self.tensors.reduced_shape)
            moments = {name: x.new_zeros(shape) for name, shape in shapes if name}
        if self.tensors.add(x, gradient, moments.get(first), moments.get(second)):  # type: ignore[arg-type]
            self.parameters.append(parameter)
            self.states.append(state)
            if self.is_new:
                self._new_moments.append(moments)

    def _as_point(self, tensor: Tensor) -> Tensor:
        """With an axis for the blocks, if that takes no copy. The kernel declines any other."""
        is_cut = self._geometry.blocks > 1 and type(tensor) is Tensor
        is_viewed = is_cut and not tensor.is_sparse and tensor.is_contiguous()
        return tensor.view(self.tensors.shape) if is_viewed else tensor

    def prepare(self, coefficients: Coefficients) -> bool:
        """Changes nothing. Returns whether `commit` may follow."""
        geometry, ball = self._geometry, (0.0, 0.0, 0.0)
        if isinstance(geometry.manifold, PoincareBall | Hyperboloid):
            ball = float(geometry.manifold.c), rim(self.parameters[0]), geometry.retraction.radius
        return self.tensors.prepare(coefficients, ball)

    def commit(self) -> int:
        """Returns how many rows had no new point, and stayed where they were."""
        stayed = self.tensors.commit()
        for state, moments in zip(self.states, self._new_moments, strict=False):
            state.update(moments)
        torch.autograd.graph.increment_version(self.parameters)
        return stayed


def fuse(
    parameters: Sequence[Tensor],
    state: Mapping[Tensor, State],
    names: Moments | None,
    *,
    fixed_norm_only: bool,
    gradient_of: Field = attrgetter("grad"),
) -> list[Fused]:
    """Those of the parameters whose manifolds and tensors suit a kernel.

    No kernel has decoupled weight decay, which does nothing where the norm is fixed.
    """
    # A dispatch mode, such as a tracer's, must see every operation.
    if names is None or _kernels.native is None or is_in_torch_dispatch_mode():
        return []
    alike = dict[tuple[object, ...], Fused]()
    states, (first, second) = [state[parameter] for parameter in parameters], names
    for parameter, own, steps in zip(parameters, states, step_counts(states), strict=True):
        geometry, is_new = geometry_of(parameter), own.get(first) is None  # type: ignore[arg-type]
        is_whole = second is None or (own.get(second) is None) == is_new
        if not (is_whole and (geometry.capabilities.fixed_norm or not fixed_norm_only)):
            continue
        layout = geometry.row_axis, parameter.shape, parameter.dtype
        alone = (gradient := gradient_of(parameter)).is_sparse and id(parameter)
        key = geometry.stack_key, layout, alone, steps, is_new
        if key not in alike and (kind := _kind_of(geometry, parameter)) is not None:
            alike[key] = Fused(parameter, kind, names, steps, is_new)
        if key in alike:
            alike[key].add(parameter, gradient, own)
    return [each for each in alike.values() if each.parameters]


def fused_retractions(updates: Mapping[Tensor, Tensor]) -> list[Fused]:
    """Prepared retractions of the updates' tangent parts, for orthonormal parameters.

    One that has a matrix without an update is left out, since that must keep its bits.
    """
    frames = [
        parameter
        for parameter, update in updates.items()
        if type(parameter.data) is Tensor
        and _kind_of(geometry_of(parameter), parameter) in FRAMES
        and _moves_each_matrix(geometry_of(parameter).as_point(update))
    ]
    offers = fuse(
        frames,
        defaultdict(dict),
        (None, None),
        fixed_norm_only=True,
        gradient_of=updates.__getitem__,
    )
    along = Coefficients(sign=-1, decay=0, keep=0, take=0, ahead=0, lr=1)
    is_safe = are_apart(each.tensors for each in offers)
    return [each for each in offers if is_safe and each.prepare(along)]


def _moves_each_matrix(update: Tensor) -> bool:
    return bool(update[..., 0, 0].all() or update.flatten(-2).any(-1).all())


def _kind_of(geometry: Geometry, parameter: Tensor) -> Kind | None:
    manifold = geometry.manifold
    is_served = (
        geometry.stack_key is not None
        and geometry.row_axis is None
        and getattr(manifold, "dim", -1) == -1
        and parameter.dtype in (torch.float32, torch.float64)
        and parameter.is_cpu
        and parameter.numel()
    )
    return _KINDS.get((type(manifold), geometry.retraction.name)) if is_served else None
