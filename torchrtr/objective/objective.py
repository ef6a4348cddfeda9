"""A cost function over the parameters: what all points of one run share."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.options import check_callable, check_choice
from .._support.warnings import warn
from ..linalg.cholesky import LastAnalysis
from .buffers import Buffers
from .closure import Closure, Evaluation, evaluate, evaluate_plain
from .data_parallel import DataParallel
from .replay import Replay
from .space import Space, Values
from .sum_of_squares import LISTENER, Sum

AUTOGRAD, FINITE_DIFFERENCE, USER = "autograd", "finite_difference", "user"


class OutOfTimeError(Exception):
    """Ends an inner iteration when the run's time is up. It never reaches the user."""


@dataclass(frozen=True)
class Derivatives:
    """Where the Euclidean derivatives come from: autograd, or the user's functions."""

    gradient: Callable[..., Any] | None = None
    hessian: str | Callable[..., Any] = AUTOGRAD

    def __post_init__(self) -> None:
        check_callable("gradient", self.gradient)
        if not callable(self.hessian):
            check_choice(
                "hessian, unless it is a function,", self.hessian, (AUTOGRAD, FINITE_DIFFERENCE)
            )

    @property
    def hessian_source(self) -> str:
        if callable(self.hessian):
            return USER
        # A user's gradient has no graph to differentiate.
        return FINITE_DIFFERENCE if self.gradient else self.hessian


@dataclass
class Counts:
    cost: int = 0
    gradient: int = 0
    hessian: int = 0


class Objective:
    """A closure, bound to its parameters for one `step` or `minimize`.

    Attributes:
        hessian_source: AUTOGRAD, FINITE_DIFFERENCE or USER; the first and last can fall back.
        needs_hessian: False for first-order methods. They use products only to confirm a claim,
            and fall back without a word.
        can_batch: False once a batched pass for many products has failed.
        streams: whether a closure with several batches is called again for each product.
        analyses: of the Hessian's pattern, if the cost has sums of squares.
        deadline: the `time.perf_counter` value after which a Hessian product is refused.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        closure: Closure,
        derivatives: Derivatives,
        *,
        ranks: DataParallel | None = None,
        observing: bool = False,
    ) -> None:
        """`observing` is for a look from outside, which must leave no trace on the training."""
        self.parameters = parameters
        self.space = Space(parameters)
        self._shapes = [parameter.shape for parameter in parameters]
        self._moves = [bool(p.requires_grad and p.numel()) for p in parameters]
        self.closure, self.derivatives = closure, derivatives
        self.hessian_source = derivatives.hessian_source
        self.ranks = ranks or DataParallel()
        self.ranks.attach(self.space)
        self.replay = Replay([p.device for p in parameters], first_call_counts=not observing)
        self.counts = Counts()
        self.deadline = math.inf
        self.quiet, self.needs_hessian, self.can_batch = False, True, True
        self.streams, self.analyses = False, LastAnalysis()
        self._origin: Objective | None = None
        self._is_plain = False

    @staticmethod
    def for_monitoring(
        parameters: Sequence[Tensor],
        closure: Closure,
        derivatives: Derivatives,
        ranks: DataParallel | None = None,
    ) -> "Objective":
        """An observer of a whole model, which holds one batch at a time and changes no buffer."""
        objective = Objective(parameters, closure, derivatives, ranks=ranks, observing=True)
        objective.streams, objective.replay.buffers = True, Buffers()
        return objective

    def with_closure(self, closure: Closure) -> "Objective":
        """An observer of another cost on the same parameters, which shares this one's counts."""
        other = Objective(
            self.parameters, closure, self.derivatives, ranks=self.ranks, observing=True
        )
        other.replay = self.replay.for_another_closure()
        other.space, other.counts, other.deadline = self.space, self.counts, self.deadline
        other.hessian_source, other._origin = self.hessian_source, self
        return other

    def evaluate(self, values: Values, *, create_graph: bool) -> Evaluation:
        """Call the closure at a point."""
        self.space.load(values)
        self.counts.cost += 1
        sums: list[Sum] = []
        listening = LISTENER.set(sums if create_graph and not self.streams else None)
        try:
            evaluation = self._call_closure(create_graph)
        finally:
            LISTENER.reset(listening)
        evaluation.sums = sums
        return evaluation

    def _call_closure(self, create_graph: bool) -> Evaluation:
        with torch.enable_grad():
            if self._is_plain:
                return evaluate_plain(self.closure, self.replay)
            with self.ranks.guard():
                evaluation = evaluate(
                    self.closure,
                    self.space.parameters,
                    self.replay,
                    create_graph=create_graph,
                    streams=self.streams,
                )
        self._is_plain = evaluation.is_plain and self.counts.cost == 1
        return evaluation

    def call_user(self, name: str, function: Callable[..., Any], *arguments: Values) -> Values:
        """Call a user's derivative, which sees a tensor, or a list for several parameters.

        Frozen parameters keep their place in the lists, with zero for their direction.
        """
        lists = [self._with_frozen(values, is_point=not k) for k, values in enumerate(arguments)]
        returned = function(*[tensors[0] if len(tensors) == 1 else tensors for tensors in lists])
        results = returned if isinstance(returned, list | tuple) else [returned]
        shapes = [r.shape if isinstance(r, Tensor) else [type(r).__name__] for r in results]
        if shapes != self._shapes:
            raise ValueError(
                f"{name} must return a tensor for each parameter, of shapes "
                f"{list(map(tuple, self._shapes))}, but returned {list(map(tuple, shapes))}."
            )
        kept = zip(results, self.parameters, self._moves, strict=True)
        return self.space.as_points([r.detach().to(p) for r, p, moves in kept if moves])

    def _with_frozen(self, values: Values, *, is_point: bool) -> list[Tensor]:
        stored = self.space.as_stored(values)
        if len(stored) == len(self.parameters):
            return stored
        moving, fill = iter(stored), Tensor.detach if is_point else torch.zeros_like
        pairs = zip(self.parameters, self._moves, strict=True)
        return [next(moving) if moves else fill(parameter) for parameter, moves in pairs]

    def fall_back(self, reason: str) -> None:
        """Use finite differences for Hessian products from now on."""
        self.hessian_source = FINITE_DIFFERENCE
        if self._origin:
            self._origin.fall_back(reason)
        elif self.needs_hessian and not self.quiet:
            warn(
                f"{reason} Hessian products now come from finite differences of the gradient. "
                'To choose that from the start, pass hessian="finite_difference".'
            )

    def out_of_time(self) -> bool:
        return self.deadline < math.inf and self.ranks.any(time.perf_counter() >= self.deadline)
