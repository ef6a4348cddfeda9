"""A cost for one problem and its arguments, as a function of many problems' points."""

from typing import Any

import torch
from torch import Tensor

from .._support.random import RandomState
from ..objective.backward import as_loss
from ..objective.space import Values
from .problem import Problem, map_tensors, require_reverse_mode

_ADVICE = (
    "The cost cannot be mapped over the problems with torch.func.vmap. Use torch.where in place of "
    "`if` on a tensor; avoid .item(), NumPy, boolean indexing and writing into a new tensor; draw "
    "random numbers beforehand; and put modules into eval mode. Or call minimize in a loop."
)


class MappedCost:
    def __init__(self, problem: Problem, in_dims: Any, count: int) -> None:
        self._problem, self._count = problem, count
        self._mapped: list[Tensor] = []
        # Each tensor with a problem axis moves into `_mapped`, and leaves its place there.
        with torch.set_grad_enabled(problem.wants_gradient):
            self._template = self._take_mapped(problem.args, in_dims)

    def __call__(self, rows: Tensor, points: Values) -> Tensor:
        # Rows come in order, so all of them need no copy.
        mapped = [
            each if len(rows) == self._count else each[rows.to(each.device)]
            for each in self._mapped
        ]
        try:
            losses = torch.func.vmap(self._of_one)(points, mapped)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            raise
        except (RuntimeError, TypeError) as error:
            before = RandomState()
            try:  # A plain mistake in the cost raises here.
                self._of_one([x[0] for x in points], [each[0] for each in mapped])
            finally:
                before.restore()
            cause = str(error).partition("\n")[0]
            raise RuntimeError(f"{_ADVICE} The cause: {cause}") from error
        return require_reverse_mode(losses)

    def args_of(self, row: int) -> Any:
        return _filled(self._template, [each[row] for each in self._mapped])

    def _of_one(self, point: Values, mapped: list[Tensor]) -> Tensor:
        return as_loss(self._problem.cost(point, *_filled(self._template, mapped)))

    def _take_mapped(self, args: Any, in_dims: Any) -> Any:
        if in_dims is None:
            return args
        if isinstance(in_dims, int):
            return map_tensors(lambda tensor: self._take(tensor, in_dims), args)
        if isinstance(in_dims, dict) and isinstance(args, dict) and in_dims.keys() == args.keys():
            return {key: self._take_mapped(value, in_dims[key]) for key, value in args.items()}
        if (
            isinstance(in_dims, tuple | list)
            and isinstance(args, tuple | list)
            and len(in_dims) == len(args)
        ):
            taken = list(map(self._take_mapped, args, in_dims))
            return getattr(args, "_make", type(args))(taken)
        raise ValueError(
            f"in_dims must be an axis, None, or a tuple of these with one for each argument, not "
            f"{in_dims!r}."
        )

    def _take(self, tensor: Tensor, axis: int) -> "_Place":
        if not -tensor.ndim <= axis < tensor.ndim or tensor.shape[axis] != self._count:
            raise ValueError(
                f"An argument of shape {tuple(tensor.shape)} does not have the {self._count} "
                f"problems on axis {axis}. If they all share it, give it None in in_dims. If "
                "they share the start, expand that to have a first axis for the problems."
            )
        self._mapped.append(tensor.movedim(axis, 0))
        return _Place(len(self._mapped) - 1)


class _Place(int):
    """Stands for a mapped tensor among the arguments."""


def _filled(template: Any, mapped: list[Tensor]) -> Any:
    return map_tensors(lambda place: mapped[place], template, kind=_Place)
