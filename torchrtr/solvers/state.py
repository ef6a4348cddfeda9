"""What a solver carries from one iteration to the next, and so into a checkpoint.

The fields' names are part of the stored format. A field that is missing there has its default.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass
class State:
    """What all methods keep.

    Attributes:
        step_norm: the length of the last step that was tried.
        fell_back: whether Hessian products have fallen back to finite differences.
        was_held_back: whether the last step was a scaled one that would have gained more if longer.
        highest_loss, largest_entries: over the iterates so far; the latter as a flat vector, and
            only with the default eps_g. They give a scale to a cost and a point that tend to zero.
        most_products: the Hessian products of the costliest subproblem so far.
    """

    iteration: int = 0
    step_norm: float | None = None
    fell_back: bool = False
    was_held_back: bool = False
    highest_loss: float | None = None
    largest_entries: Tensor | None = None
    most_products: int = 0

    def drop_to(self, loss: float) -> float:
        """How far the cost has come down."""
        return 0.0 if self.highest_loss is None else max(self.highest_loss - loss, 0.0)

    def note_entries(self, entries: Tensor) -> None:
        entries, largest = entries.abs(), self.largest_entries
        if largest is not None and largest.shape == entries.shape:
            entries = entries.maximum(largest.to(entries))
        self.largest_entries = entries

    def move_to(self, device: torch.device) -> None:
        """A checkpoint's vectors can be on another device than the parameters."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.to(device))
            elif isinstance(value, list):
                value[:] = [vector.to(device) for vector in value]


@dataclass
class ModelState(State):
    """For methods that minimize a second-order model.

    Attributes:
        scaled: whether the problem has proved ill-conditioned, so that subproblems are scaled.
        next_scaling_check: the iteration at which to look for mixed units. Most runs end before.
        last_decrease: what the last accepted step promised.
        last_loss, last_step, last_slope, noise_share, mean_direction: see `steps/sampling.py`.
    """

    largest_grad_norm: float = 0.0
    scaled: bool = False
    next_scaling_check: int = 32
    last_decrease: float | None = None
    last_loss: float | None = None
    last_step: Tensor | None = None
    last_slope: float | None = None
    noise_share: float | None = None
    mean_direction: Tensor | None = None


@dataclass
class TrustRegionState(ModelState):
    radius: float | None = None


@dataclass
class CubicState(ModelState):
    sigma: float | None = None


@dataclass
class DirectionState(State):
    """For CG and L-BFGS.

    Attributes:
        step_size, first_step_size: the last good factor on the gradient, and the first.
        memory: steps and the gradient's changes along them, in turns, as flat tangent vectors.
    """

    first_step_size: float | None = None
    step_size: float | None = None
    memory: list[Tensor] = field(default_factory=list)
