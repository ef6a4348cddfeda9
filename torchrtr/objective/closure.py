"""Calling a closure of either style, and keeping the graph that Hessian products need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backward import BackwardPass, Gradients, as_loss, gradients_kept
from .catchers import BackwardCatcher, ProductCatcher, StreamingCatcher, warn_of_edited_gradients
from .replay import Replay
from .sum_of_squares import Sum

Closure = Callable[[], Any]


@dataclass
class Evaluation:
    """The cost from one call, and its gradients if the closure called `backward`.

    Attributes:
        is_plain: the call did nothing that needs watching or replaying.
        sums: its calls of `sum_of_squares`, if it kept its graph for Hessian products.
    """

    loss: Tensor
    gradients: Gradients | None
    backward_pass: BackwardPass
    is_plain: bool = False
    sums: Sequence[Sum] = ()


def check_closure(closure: Any, caller: str) -> None:
    if not callable(closure):
        raise TypeError(
            f"{caller} needs a closure, a function without arguments that computes the loss and "
            f"returns it, but got {type(closure).__name__}. Pass `lambda: loss_fn(...)`."
        )


def evaluate(
    closure: Closure,
    parameters: Sequence[Tensor],
    replay: Replay,
    *,
    create_graph: bool,
    streams: bool = False,
) -> Evaluation:
    """Call the closure. With `create_graph`, its gradient can be differentiated.

    With `streams`, a closure that calls `backward` more than once keeps none of its graphs.
    """
    backward_pass = BackwardPass(replay)
    catcher = StreamingCatcher if streams else BackwardCatcher
    with replay.call(), catcher(parameters, create_graph, backward_pass) as backward:
        returned = closure()
    if streams and backward.calls > 1:
        backward_pass.stream = partial(_streamed_product, closure, parameters, replay)
    if backward.loss is not None:
        warn_of_edited_gradients(parameters)
        return Evaluation(backward.loss, backward.gradients, backward_pass)
    if backward.has_missed and not isinstance(
        returned, Tensor | float | int | np.floating | np.ndarray
    ):
        raise TypeError(
            "The closure returned no loss, and its calls of backward reached none of these "
            "parameters. Check that they are the ones that it uses, and that checkpoint has "
            "use_reentrant=False."
        )
    is_plain = replay.is_idle and not backward.was_needed
    return Evaluation(_returned_loss(returned), None, backward_pass, is_plain)


def _streamed_product(
    closure: Closure, parameters: Sequence[Tensor], replay: Replay, directions: Sequence[Tensor]
) -> Gradients:
    catcher = ProductCatcher(parameters, directions, BackwardPass(replay))
    with gradients_kept(parameters), torch.enable_grad(), replay.call(), catcher:
        closure()
    if catcher.loss is None:
        raise ValueError(
            "The closure is called for each Hessian product, but only its first call had batches. "
            "Loop over the loader itself, not over an iterator or a generator that runs out."
        )
    return catcher.gradients


def evaluate_plain(closure: Closure, replay: Replay) -> Evaluation:
    """Call a closure whose first call was plain. Watching it would slow each of its operations."""
    torch.clear_autocast_cache()  # The closure's own casts are of weights that have moved since.
    return Evaluation(_returned_loss(closure()), None, BackwardPass(replay), is_plain=True)


def _returned_loss(returned: Any) -> Tensor:
    if isinstance(returned, np.floating | np.ndarray):  # Its dtype tells its noise.
        returned = torch.as_tensor(returned, device="cpu")
    elif isinstance(returned, float | int) and not isinstance(returned, bool):
        returned = torch.tensor(returned, dtype=torch.float64, device="cpu")
    return as_loss(returned)
