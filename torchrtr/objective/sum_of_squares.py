"""`sum_of_squares`: an ordinary scalar, which also tells a listening solver how it was made."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from .._support.options import check_choice, check_number
from .._support.precision import widen
from ..manifolds._formulas.branching import is_under_a_transform


class Input(NamedTuple):
    """A tensor that requires a gradient, and the rows of it that the residuals were given.

    Attributes:
        rows: the row of each term; None if the tensor was given whole.
        edge: those rows in the graph, even if the residuals have since changed them in place.
    """

    tensor: Tensor
    rows: Tensor | None
    edge: GradientEdge


class Sum(NamedTuple):
    """One call of `sum_of_squares`. All are edges or tensors in the closure's graph.

    Attributes:
        residuals: a real matrix, with a row for each term.
        squares: the rows' squared norms.
    """

    inputs: list[Input]
    residuals: Tensor
    squares: Tensor
    total: Tensor


LISTENER: ContextVar[list[Sum] | None] = ContextVar("sums", default=None)
"""While a solver calls a closure, the list that collects its sums."""


class _OutOfRangeError(ValueError, IndexError):
    """A ValueError like all bad input, and an IndexError as from `tensor[index]`."""


def _huber(squares: Tensor, scale: Any) -> Tensor:
    # The root must not see 0, even where it is not chosen: its slope would make the gradient NaN.
    is_far = squares > scale * scale
    return torch.where(is_far, scale * (2 * squares.where(is_far, 1).sqrt() - scale), squares)


def _cauchy(squares: Tensor, scale: Any) -> Tensor:
    return torch.log1p(squares / scale / scale) * scale * scale


_LOSSES = {"huber": _huber, "cauchy": _cauchy}


def sum_of_squares(
    residuals: Callable[..., Tensor],
    *inputs: Tensor | tuple[Tensor, Any],
    loss: str | None = None,
    scale: float | Tensor = 1.0,
) -> Tensor:
    """Σₖ ρ(‖rₖ‖²), for terms rₖ that each depend on a few rows of the parameters.

    The result is an ordinary scalar: any optimizer takes it, and it can be weighted or joined by
    other terms. `RTR`, `ARC` and `minimize` also use its structure, which makes them far quicker.

    Args:
        residuals: gets the inputs, and returns a tensor whose first axis runs over the terms.
            Term k should depend only on row k of each indexed input.
        inputs: each is a pair `(tensor, index)`, of which `residuals` gets `tensor[index]`; or a
            tensor, which it gets whole.
        loss: ρ(s) is s for None. For "huber" it is s up to δ², and 2δ√s − δ² above. For "cauchy"
            it is δ² log(1 + s/δ²).
        scale: δ, the norm of a residual from which on it counts as an outlier. A tensor may hold
            one for each term.

    An index is a tensor, a NumPy array, a list or a slice. It may have several columns, such as the
    three corners of each triangle. An input may be made from a parameter by a slice, by `x.view(-1,
    3)` or by `torch.cat([first, rest])`.

    The solvers use the structure as far as the cost allows:

    - A further term on each row alone, such as a prior, joins the sparse matrix.
    - With terms that couple other rows, or a function of the sum, the factor only preconditions
      Krylov methods, and only if it is close to the Hessian. For steps and gradients, it may be far
      off in up to 8 directions.
    - If a row of an input mixes several rows of a parameter, as in `x - x.mean(0)` or `x.T`, that
      sum counts as such a coupling term.
    - Krylov methods work alone if the factor would not fit in memory or would take longer than they
      do, as on a large random graph. So they do on a manifold whose rows are not separate points,
      and for a row or a whole input of over 512 entries.
    - The sum counts as any other scalar in half precision, in `minimize_batch`, and with
      `process_group`, `hessian`, `preconditioner` or `max_inner`.

    >>> i, j, gaps = torch.tensor([0, 1, 0]), torch.tensor([1, 2, 2]), torch.tensor([1.0, 1.0, 5.0])
    >>> def cost(x):
    ...     return sum_of_squares(lambda a, b: b - a - gaps, (x, i), (x, j))
    >>> minimize(cost, torch.zeros(3), Euclidean()).point.diff().round().tolist()
    [2.0, 2.0]
    """
    _check_options(residuals, inputs, loss, scale)
    pairs = [_as_pair(each, number) for number, each in enumerate(inputs, 1)]
    lengths = [len(index) for _, index in pairs if index is not None]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"The indices have unequal lengths, {lengths}. Each needs one entry for each term. "
            "Terms of another kind belong in a sum_of_squares of their own."
        )
    listener = None if _is_traced() else LISTENER.get()
    noted = None if listener is None else list[Input]()
    matrix = _as_matrix(residuals(*[_gather(*pair, noted) for pair in pairs]), lengths)
    squares = (matrix * matrix).sum(1)
    if isinstance(scale, Tensor) and scale.numel() not in (1, len(squares)):
        raise ValueError(
            f"scale has {len(scale)} entries, but the residuals have {len(squares)} terms. "
            "Give one number, or one for each term."
        )
    total = (_LOSSES[loss](squares, scale) if loss else squares).sum()
    if listener is None or not (noted and total.requires_grad and matrix.numel()):
        return total
    listener.append(Sum(noted, matrix, squares, total))
    return total.clone()  # The caller may add to it in place.


def _check_options(residuals: Any, inputs: tuple[Any, ...], loss: Any, scale: Any) -> None:
    if not callable(residuals) or not inputs:
        raise TypeError(
            "sum_of_squares takes a function and then its inputs, as in "
            "sum_of_squares(lambda a, b: b - a, (x, i), (x, j)) or sum_of_squares(fit, x)."
        )
    if loss is not None:
        check_choice("loss, unless it is None,", loss, _LOSSES)
    if isinstance(scale, list | tuple) or (isinstance(scale, np.ndarray) and scale.ndim):
        raise TypeError("A scale for each term must be a tensor. Use torch.tensor(scale).")
    if not isinstance(scale, Tensor):
        check_number("scale", scale)
    elif scale.ndim > 1 or not (_is_traced() or ((scale > 0) & (scale < math.inf)).all()):
        raise ValueError("scale must be a positive number, or a vector with one for each term.")


def _is_traced() -> bool:
    """Under `torch.compile` and `torch.func`, values cannot be looked at and nobody listens."""
    return torch.compiler.is_compiling() or is_under_a_transform()


def _as_pair(given: Any, number: int) -> tuple[Tensor, Tensor | None]:
    """The tensor and its index, which is checked and counts from the first row."""
    if isinstance(given, Tensor):
        return given, None
    if not (isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], Tensor)):
        raise TypeError(
            f"Input {number} must be a tensor or a pair (tensor, index), not "
            f"{type(given).__name__}. Let the function of the residuals close over other data."
        )
    tensor, index = given
    if not tensor.ndim:
        raise ValueError(f"Input {number} has no rows to index. Give the tensor without an index.")
    rows = len(tensor)
    if isinstance(index, slice):
        return tensor, torch.arange(rows, device=tensor.device)[index]
    index = _as_tensor(index, number).to(tensor.device)
    is_integer = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
    if not index.ndim or not (is_integer or not index.numel()):
        raise TypeError(
            f"The index of input {number} must hold an integer row for each term, but it has the "
            f"shape {tuple(index.shape)} and {index.dtype}. Use .long() for numbers, "
            "mask.nonzero()[:, 0] for a mask, and [row] for a single term."
        )
    index = index.long()
    if _is_traced() or not index.numel():
        return tensor, index.where(index >= 0, index + rows)
    lowest, highest = torch.stack(index.aminmax()).tolist()
    if lowest < -rows or highest >= rows:
        raise _OutOfRangeError(
            f"The index of input {number} is out of range: it runs from {lowest} to {highest}, "
            f"but the tensor has {rows} rows. Number the rows from 0."
        )
    return tensor, index % rows if lowest < 0 else index


def _as_tensor(index: Any, number: int) -> Tensor:
    if isinstance(index, Tensor):
        return index
    try:
        # PyTorch cannot share the memory of an array that is reversed or read-only.
        return torch.as_tensor(index.copy() if isinstance(index, np.ndarray) else index)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"The index of input {number} must be a slice, or a tensor, array or list of integers "
            f"with equally many for each term ({error}). To use a tensor whole, give it no index."
        ) from None


def _gather(tensor: Tensor, index: Tensor | None, noted: list[Input] | None) -> Tensor:
    if index is not None and index.ndim > 1:  # Such as the three corners of each triangle.
        if not index.numel():
            return tensor[index]
        return torch.stack([_gather(tensor, column, noted) for column in index.unbind(1)], 1)
    rows = tensor if index is None else tensor.index_select(0, index)
    if noted is not None and rows.requires_grad:
        rows = rows.clone() if index is None else rows  # A node apart from the tensor's other uses.
        noted.append(Input(tensor, index, get_gradient_edge(rows)))
    return rows


def _as_matrix(returned: Any, lengths: list[int]) -> Tensor:
    if not isinstance(returned, Tensor):
        raise TypeError(
            f"The residuals must be one tensor, not {type(returned).__name__}. Join several with "
            "torch.cat([a.flatten(1), b.flatten(1)], 1)."
        )
    if not returned.ndim or (lengths and len(returned) != lengths[0]):
        terms = f"the {lengths[0]} terms" if lengths else "the terms"
        raise ValueError(
            f"The first axis of the residuals must run over {terms}, but their shape is "
            f"{tuple(returned.shape)}. Return them without summing, squaring or flattening."
        )
    real = torch.view_as_real(returned.resolve_conj()) if returned.is_complex() else returned
    return widen(real).reshape(len(real), math.prod(real.shape[1:]))
