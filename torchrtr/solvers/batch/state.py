"""Where each problem of a batch stands."""

import enum
import math

import torch
from torch import Tensor

from ...objective.batch import BatchPoint, chosen
from ...objective.space import Values


class Stage(enum.IntEnum):
    RUNNING = enum.auto()
    CANDIDATE = enum.auto()
    CONFIRMED = enum.auto()
    IN_DOUBT = enum.auto()
    """To be finished alone."""
    FINISHED_ALONE = enum.auto()
    """And not converged."""
    NOT_FINITE = enum.auto()
    OUT_OF_ITERATIONS = enum.auto()


UNFINISHED = Stage.RUNNING, Stage.CANDIDATE, Stage.IN_DOUBT


class BatchState:
    """A number for each problem, or a row. Costs and their derivatives are in its unit.

    Attributes:
        lead, curvature: the direction of an eigenstep and its curvature; 0 if there is none.
        radius, lambda_min: NaN while there is none.
    """

    def __init__(self, starts: Values, size: int, device: torch.device) -> None:
        def filled(value: float, *shape: int) -> Tensor:
            return torch.full((len(starts[0]), *shape), value, dtype=torch.float64, device=device)

        self.values = [x.clone() for x in starts]
        self.stage = filled(Stage.RUNNING).long()
        self.iterations, self.examinations, self.idle = (filled(0).long() for _ in range(3))
        self.loss, self.grad_norm, self.lambda_min, self.radius = (
            filled(math.nan) for _ in range(4)
        )
        self.highest_loss, self.largest_grad_norm = filled(-math.inf), filled(0)
        self.lead, self.curvature = filled(0, size), filled(0)

    def at(self, stage: Stage) -> Tensor:
        return (self.stage == stage).nonzero()[:, 0]

    def move(self, rows: Tensor, mask: Tensor, point: BatchPoint, trial: BatchPoint) -> None:
        for stored, value in zip(
            self.values, chosen(mask, trial.values, point.values), strict=True
        ):
            stored[rows] = value
        moved = rows[mask]
        self.loss[moved], self.lambda_min[moved], self.curvature[moved] = (
            trial.loss[mask],
            math.nan,
            0,
        )
