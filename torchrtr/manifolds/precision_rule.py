"""The one rule for the precision of a manifold's methods.

A method computes in the common dtype of its tensors, at least float32, without autocast or TF32.
Its result has that common dtype. Under autocast it is not rounded back to half precision, just as
that of `softmax` is not.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch._C import _is_any_autocast_enabled
from torch._C._autograd import _get_sequence_nr
from torch.compiler import is_dynamo_compiling

from .._support.modes import Function, autocast_types, exact_products, products_are_rounded
from .._support.precision import working_dtype
from .._support.warnings import warn
from ._formulas.branching import anywhere

Rounding = Callable[[Tensor, torch.dtype], Tensor]
"""To half precision. Each step of an optimizer runs one, so it must not wait for the device."""

_WORKING_DTYPES = frozenset([torch.float32, torch.float64, torch.complex64, torch.complex128])
# Torch's quick test may leave out Apple's GPUs.
_is_autocast_on: Callable[[], bool] = (
    (lambda: _is_any_autocast_enabled() or torch.is_autocast_enabled("mps"))
    if torch.backends.mps.is_built()
    else _is_any_autocast_enabled
)


def in_working_precision(
    method: Function, name: str = "", *, converts: bool = True, is_static: bool = False
) -> Function:
    """Put a method under the rule.

    Args:
        name: the name for which its object's `_rounding` is asked.
        converts: False if it must see its arguments in their own dtypes.
        is_static: whether its first argument is data, like the others.
    """
    products_need_care = exact_products.is_needed
    others = slice(0 if is_static else 1, -1)

    @functools.wraps(method)
    def ruled(*args: Any, **kwargs: Any) -> Any:
        # Solvers come here many times in a step, with tensors of one working dtype.
        if not (kwargs or is_dynamo_compiling() or _is_autocast_on() or products_need_care()):
            try:
                dtype = args[-1].dtype
                for each in args[others]:
                    if each.dtype is not dtype:
                        dtype = None
            except (AttributeError, IndexError):
                dtype = None
            if dtype in _WORKING_DTYPES:
                return method(*args)
        return _call(method, name, converts, args, kwargs)

    # A decorator copies attributes, so only an attribute that points back identifies the wrapper.
    vars(ruled)["_ruled"] = ruled
    return cast(Function, ruled)


def computes_nothing(method: Function) -> Function:
    """Exempt a method that only reads shapes, or returns views."""
    vars(method)["_ruled"] = method
    return method


def is_ruled(method: Callable[..., Any]) -> bool:
    return getattr(method, "_ruled", None) is method


def _call(
    method: Callable[..., Any], name: str, converts: bool, args: Any, kwargs: dict[str, Any]
) -> Any:
    tensors = _tensors_in([args, list(kwargs.values())])
    autocast = []
    if _is_autocast_on():
        # Without a tensor, as in `random`, the device is an option or the default one.
        located = tensors or [torch.empty(0, device=kwargs.get("device"))]
        autocast = sorted(autocast_types([each.device for each in located]))
    if not (converts and tensors):
        return _unrounded(autocast, method, args, kwargs)

    dtype = _common_dtype(tensors)
    working = working_dtype(dtype)
    first_node = _get_sequence_nr() if autocast and not is_dynamo_compiling() else -1
    args = _mapped(lambda each: each.to(working), args)
    kwargs = {key: _mapped(lambda each: each.to(working), each) for key, each in kwargs.items()}
    result = _unrounded(autocast, method, args, kwargs)
    if first_node >= 0:
        _keep_autocast_from_derivatives(autocast, _tensors_in(result), first_node)
    if autocast or dtype == working:
        return result
    has_rounding = args and hasattr(args[0], "_rounding")
    rounding = args[0]._rounding(name) if has_rounding else to_nearest
    return _mapped(
        lambda each: rounded(each, dtype if each.is_complex() else _real(dtype), rounding), result
    )


def _unrounded(
    autocast: Sequence[str], method: Callable[..., Any], args: Any, kwargs: dict[str, Any]
) -> Any:
    """`full_precision`, in plain `with` statements, which the compiler can trace."""
    if autocast:
        with torch.autocast(autocast[0], enabled=False):
            return _unrounded(autocast[1:], method, args, kwargs)
    if products_are_rounded():
        with exact_products():
            return method(*args, **kwargs)
    return method(*args, **kwargs)


def _keep_autocast_from_derivatives(
    autocast: Sequence[str], results: Sequence[Tensor], first_node: int
) -> None:
    """A backward pass may start inside autocast, as that of `torch.func.grad` does.

    Autograd gives each node the caller's settings anew, so a hook changes them for one node only.
    """

    def disable(_: Any) -> None:
        for kind in autocast:
            torch.set_autocast_enabled(kind, False)

    pending, seen = [each.grad_fn for each in results], set()
    while pending:
        node = pending.pop()
        if node is None or node in seen or node._sequence_nr() < first_node:
            continue
        seen.add(node)
        if node.next_functions:  # A leaf's node outlives the graph, and would collect hooks.
            node.register_prehook(disable)
            pending += [following for following, _ in node.next_functions]


def to_nearest(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype)


def rounded(tensor: Tensor, dtype: torch.dtype, rounding: Rounding) -> Tensor:
    """The tensor in half precision, with a warning if float16 cannot hold it."""
    result = rounding(tensor, dtype)
    can_overflow = dtype == torch.float16 and not (is_dynamo_compiling() or tensor.is_meta)
    if can_overflow and anywhere(result.isinf() & tensor.isfinite()):
        warn(
            "A manifold's result is too large for float16, and has become inf. Call .float() on "
            "the arguments, or use autocast, under which results stay in float32."
        )
    return result


def _real(dtype: torch.dtype) -> torch.dtype:
    return torch.float16 if dtype == torch.complex32 else dtype


def _common_dtype(tensors: Sequence[Tensor]) -> torch.dtype:
    """As in torch, a tensor without axes can make the others complex, but not more precise."""
    deciding = [each for each in tensors if each.ndim] or tensors
    dtype = deciding[0].dtype
    for each in deciding:
        dtype = torch.promote_types(dtype, each.dtype)
    if not dtype.is_complex and any(each.is_complex() for each in tensors):
        return torch.promote_types(dtype, torch.complex64)
    return dtype


def _is_inexact(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


def _tensors_in(value: Any) -> list[Tensor]:
    if type(value) in (tuple, list):
        return [tensor for item in value for tensor in _tensors_in(item)]
    return [value] if _is_inexact(value) else []


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if type(value) in (tuple, list) and _tensors_in(value):
        return type(value)([_mapped(function, item) for item in value])
    return function(value) if _is_inexact(value) else value
