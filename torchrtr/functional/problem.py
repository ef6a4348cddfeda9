"""A user's cost, starts and manifolds, checked and in the form that the solvers take."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode

from .._support.modes import autocast_types, eager_models, full_precision
from .._support.precision import widen
from .._support.random import devices_in_use
from ..manifolds import Manifold
from ..objective.kernels import plain_attention
from ..objective.space import Values, check_solvable

REVERSE_MODE_ONLY = (
    "minimize and minimize_batch have no forward-mode derivative. Use backward(), "
    "torch.autograd.grad, or grad, vjp or jacrev from torch.func."
)


def require_reverse_mode(value: Any) -> Any:
    """A solve would drop a forward-mode tangent unnoticed."""
    if isinstance(value, Tensor) and unpack_dual(value).tangent is not None:
        raise TypeError(REVERSE_MODE_ONLY)
    return value


def map_tensors(function: Callable[[Any], Any], tree: Any, kind: type = Tensor) -> Any:
    """Apply a function to the tensors, or whatever is of this kind, in tuples, lists and dicts."""
    if isinstance(tree, kind):
        return function(tree)
    if type(tree) is dict:
        return {key: map_tensors(function, value, kind) for key, value in tree.items()}
    if type(tree) in (tuple, list) or (isinstance(tree, tuple) and hasattr(tree, "_make")):
        return getattr(tree, "_make", type(tree))(
            map_tensors(function, item, kind) for item in tree
        )
    return tree


@contextmanager
def solving_modes(devices: Iterable[torch.device]) -> Iterator[None]:
    """For a solve and its derivative: no graph, full precision, and plain attention."""
    with (
        torch.no_grad(),
        full_precision(devices_in_use(devices)),
        eager_models(),
        plain_attention(),
    ):
        yield


class Problem:
    """Keeps the caller's modes away from the solve, which needs autograd and full precision.

    Attributes:
        starts, manifolds: one for each part of the point.
        wants_gradient: whether the caller is recording a graph.
    """

    def __init__(self, cost: Any, start: Any, manifold: Any, args: Any) -> None:
        if not callable(cost):
            raise TypeError(f"cost must be a function cost(x, *args), not {type(cost).__name__}.")
        self._cost, self._structure = cost, type(start) if isinstance(start, list) else tuple
        self._is_product = isinstance(start, tuple | list)
        starts, self.manifolds = _parts(start, manifold)
        check_solvable(starts)
        map_tensors(require_reverse_mode, (starts, args))
        self._devices = devices_in_use(x.device for x in starts)
        self._autocast = autocast_types(self._devices)
        self._dtypes = [x.dtype for x in starts]
        self._widens = bool(self._autocast) or any(widen(x) is not x for x in starts)
        self._is_inference = torch.is_inference_mode_enabled()
        self.wants_gradient = torch.is_grad_enabled() and not self._is_inference
        with self.solving():
            self.starts = [self._plain(x.detach()).clone() for x in starts]
            with torch.set_grad_enabled(self.wants_gradient):
                self.args = map_tensors(
                    self._plain, tuple(args) if isinstance(args, tuple | list) else (args,)
                )

    @contextmanager
    def solving(self) -> Iterator[None]:
        with torch.inference_mode(False), solving_modes(self._devices):
            yield

    def cost(self, parts: Values, *args: Any) -> Any:
        with Converted(self._plain) if self._widens or self._is_inference else nullcontext():
            return self._cost(self._packed(parts), *args)

    def as_point(self, parts: Values) -> Any:
        """In the start's structure and dtype. Under autocast, in single precision at least."""
        pairs = zip(parts, self._dtypes, strict=True)
        return self._packed(parts if self._autocast else [x.to(dtype) for x, dtype in pairs])

    def _packed(self, parts: Values) -> Any:
        return self._structure(parts) if self._is_product else parts[0]

    def _plain(self, tensor: Tensor) -> Tensor:
        """Autograd cannot keep an inference tensor, and half precision would limit the solve."""
        if self._widens and tensor.dtype in (torch.float16, torch.bfloat16):
            return widen(tensor)
        return tensor.clone() if tensor.is_inference() else tensor


class Converted(TorchFunctionMode):
    """Converts the tensors that a cost closes over, as it uses them."""

    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._convert = convert

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = map_tensors(self._convert, (args, kwargs or {}))
        return function(*args, **kwargs)


def _parts(start: Any, manifold: Any) -> tuple[Values, list[Manifold]]:
    starts = list(start) if isinstance(start, tuple | list) else [start]
    if not starts or not all(isinstance(x, Tensor) for x in starts):
        raise TypeError("The start must be a tensor, or a tuple of tensors. Use torch.as_tensor.")
    manifolds = list(manifold) if isinstance(manifold, tuple | list) else [manifold] * len(starts)
    if len(manifolds) != len(starts):
        raise ValueError(
            f"There are {len(manifolds)} manifolds for {len(starts)} start tensors. Give a tuple "
            "of each, with Euclidean() for a part without a constraint."
        )
    for each in manifolds:
        if not isinstance(each, Manifold):
            raise TypeError(
                f"manifold must be a Manifold instance, such as Stiefel(), not {each!r}."
            )
    return starts, [each.frozen() for each in manifolds]
