"""What `minimize` and `minimize_batch` return."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Minimum:
    """The solution of one problem.

    Attributes:
        point: a tensor, or a tuple of them, as the start was. It is differentiable.
        loss: the cost there, as a differentiable tensor.
        grad_norm, lambda_min, status, converged, message, iterations: as in `Result`. In a batch,
            the status "failed" means that the problem has no finite cost or gradient.
    """

    point: Any = field(repr=False)
    loss: Tensor
    grad_norm: float
    lambda_min: float | None
    status: str
    converged: bool
    message: str
    iterations: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Minima:
    """The solutions of a batch: `Minimum`'s fields, each with a leading axis.

    `status` and `message` are lists, and the others tensors. `lambda_min` is NaN where it was not
    computed. An integer index gives a `Minimum`, and a slice or a mask gives `Minima`.
    """

    point: Any
    loss: Tensor
    grad_norm: Tensor
    lambda_min: Tensor
    status: list[str]
    converged: Tensor
    message: list[str]
    iterations: Tensor

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: Any) -> Any:
        rows = torch.arange(len(self), device=self.loss.device)[index]
        return self._among(rows) if rows.ndim else self._one(int(rows))

    def _among(self, rows: Tensor) -> "Minima":
        def taken(values: Any) -> Any:
            return [values[k] for k in rows.tolist()] if isinstance(values, list) else values[rows]

        others = {name: taken(values) for name, values in vars(self).items() if name != "point"}
        return Minima(point=self._point_at(rows), **others)

    def _point_at(self, index: Any) -> Any:
        point = self.point
        return point[index] if isinstance(point, Tensor) else type(point)(x[index] for x in point)

    def _one(self, k: int) -> Minimum:
        lambda_min = self.lambda_min[k].item()
        return Minimum(
            point=self._point_at(k),
            loss=self.loss[k],
            grad_norm=self.grad_norm[k].item(),
            lambda_min=None if math.isnan(lambda_min) else lambda_min,
            status=self.status[k],
            converged=bool(self.converged[k]),
            message=self.message[k],
            iterations=int(self.iterations[k]),
        )

    def __iter__(self) -> Iterator[Minimum]:
        return map(self._one, range(len(self)))

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{self.status.count(each)} {each}" for each in dict.fromkeys(self.status)
        )
        return f"Minima({counts})"

    def best(self) -> Minimum:
        """The solution of the lowest cost. Of those that tie to rounding, one that converged."""
        loss = self.loss.detach()
        is_solved = (
            loss.isfinite() & loss.new_tensor([each != "failed" for each in self.status]).bool()
        )
        if not is_solved.any():
            raise ValueError("No problem has a finite cost, so none is best. See `message`.")
        loss = loss.where(is_solved, math.inf)
        ties = self.converged & torch.isclose(
            loss, loss.min(), atol=0, rtol=16 * torch.finfo(loss.dtype).eps
        )
        return self._one(int((loss.where(ties, math.inf) if ties.any() else loss).argmin()))
