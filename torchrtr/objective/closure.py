"""Calling a closure of either style, and keeping the graph that Hessian products need."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, _engine_run_backward
from torch.overrides import TorchFunctionMode, has_torch_function

from .._support.modes import Switch
from .._support.warnings import warn
from .kernels import SWITCH_FOR
from .replay import Replay
from .sum_of_squares import Sum

Closure = Callable[[], Any]
Gradients = Sequence[Tensor | None]
Variable = Tensor | GradientEdge


@dataclass
class Evaluation:
    """The cost from one call, and its gradients if the closure called `backward`.

    Attributes:
        is_plain: the call did nothing that needs watching or replaying.
        sums: its calls of `sum_of_squares`, if it kept its graph for Hessian products.
    """

    loss: Tensor
    gradients: Gradients | None
    backward_pass: "BackwardPass"
    is_plain: bool = False
    sums: Sequence[Sum] = ()


class BackwardPass:
    """The context for differentiating one call, in which checkpointed layers run as they did then.

    Attributes:
        switches: those under which some of the call's functions ran.
        stream: if the call's graphs were freed batch by batch, gives ∇²f[u] from another call.
        has_custom_backward, has_reentrant_checkpoint: whether one of those graphs had such a node.
    """

    def __init__(self, replay: Replay) -> None:
        self._replay, self.switches = replay, set[Switch]()
        self.stream: Callable[[Sequence[Tensor]], Gradients] | None = None
        self.has_custom_backward = self.has_reentrant_checkpoint = False

    def note_graph(self, loss: Tensor) -> None:
        """For one that is about to be freed."""
        if has_custom_backward(loss):
            self.has_custom_backward = True
            self.has_reentrant_checkpoint |= has_reentrant_checkpoint(loss)

    def __call__(self) -> AbstractContextManager[Any]:
        if not self.switches:
            return self._replay.statistics_kept()
        stack = ExitStack()
        for switch in self.switches:
            stack.enter_context(switch())
        stack.enter_context(self._replay.statistics_kept())
        return stack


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
    catcher = _StreamingCatcher if streams else _BackwardCatcher
    with replay.call(), catcher(parameters, create_graph, backward_pass) as backward:
        returned = closure()
    if streams and backward.calls > 1:
        backward_pass.stream = partial(_streamed_product, closure, parameters, replay)
    if backward.loss is not None:
        _warn_of_edited_gradients(parameters)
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
    catcher = _ProductCatcher(parameters, directions, BackwardPass(replay))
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


def as_loss(loss: Any) -> Tensor:
    """The loss as a tensor without axes, or an error that says what it is instead."""
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The closure returned {type(loss).__name__}. It must return the loss as a real "
            "scalar tensor."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar, but has shape {tuple(loss.shape)}. "
            "Reduce it with .sum() or .mean()."
        )
    if not loss.is_floating_point():
        raise ValueError(
            f"The loss must be a real floating-point scalar, but its dtype is {loss.dtype}. "
            "Of a complex value, return .real or .abs()."
        )
    return loss.reshape(()) if loss.ndim else loss


def check_attached(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise ValueError(
            "The loss is detached from the parameters, so it has no gradient. Compute it from them "
            "with torch operations, without .item(), .detach(), .data or torch.no_grad()."
        )


def differentiate(
    loss: Tensor,
    parameters: Sequence[Tensor],
    *,
    create_graph: bool = False,
    retain_graph: bool = False,
) -> Gradients:
    """The loss's gradients; None for a parameter that it does not use."""
    if not parameters:
        return []
    check_attached(loss)
    retain_graph = retain_graph or create_graph
    one = torch.ones_like(loss)
    return run_backward(
        [loss], [one], parameters, retain_graph=retain_graph, create_graph=create_graph
    )


def run_backward(
    outputs: Sequence[Tensor],
    directions: Sequence[Tensor],
    parameters: Sequence[Any],
    *,
    retain_graph: bool,
    create_graph: bool,
) -> Gradients:
    """`torch.autograd.grad` without its checks, which take as long as a small backward pass."""
    if has_torch_function((*outputs, *parameters)):
        return torch.autograd.grad(
            outputs, parameters, directions, retain_graph, create_graph, allow_unused=True
        )
    return _engine_run_backward(
        tuple(outputs),
        tuple(directions),
        retain_graph,
        create_graph,
        tuple(parameters),
        True,
        accumulate_grad=False,
    )


def has_reentrant_checkpoint(loss: Tensor) -> bool:
    """Whether the graph hides part of itself. `autograd.grad` skips that part without an error."""
    return any("CheckpointFunction" in node.name() for node in _nodes(loss))


def has_custom_backward(loss: Tensor) -> bool:
    """Whether the graph has a node that is not torch's own, and so may drop curvature."""
    nodes = _nodes(loss)
    return any(isinstance(node, BackwardCFunction) or "CppNode" in node.name() for node in nodes)


def _nodes(loss: Tensor) -> Iterator[Any]:
    pending, seen = [loss.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            yield node
            seen.add(node)
            pending += [following for following, _ in node.next_functions]


@contextmanager
def gradients_kept(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Set `.grad` aside, so that a closure in torch's style cannot change it."""
    gradients = [parameter.grad for parameter in parameters]
    try:
        for parameter in parameters:
            parameter.grad = None
        yield
    finally:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient


class _BackwardCatcher(TorchFunctionMode):
    """Stands in for `backward`, which would free the graph. The cost is the sum over its calls."""

    def __init__(
        self, parameters: Sequence[Tensor], create_graph: bool, backward_pass: BackwardPass
    ) -> None:
        super().__init__()
        self._parameters, self._create_graph = parameters, create_graph
        self._backward_pass = backward_pass
        self.was_needed, self.has_missed, self.calls = False, False, 0
        self.loss: Tensor | None = None
        self.gradients: Gradients = [None] * len(parameters)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        is_backward = function is Tensor.backward or function is torch.autograd.backward
        self.was_needed = self.was_needed or is_backward or function in SWITCH_FOR
        if is_backward:
            outputs = args if function is Tensor.backward else args[0]
            weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
            with self._backward_pass():
                retains = bool(kwargs.get("retain_graph") or kwargs.get("create_graph"))
                if not self._backward(outputs, weights, kwargs.get("inputs"), retains):
                    self.has_missed = True
                    function(*args, **{**kwargs, "retain_graph": True})
        elif self._create_graph and (switch := SWITCH_FOR.get(function)):
            self._backward_pass.switches.add(switch)
            with switch():
                return function(*args, **kwargs)
        else:
            return function(*args, **kwargs)
        return None

    def _backward(
        self, outputs: Sequence[Tensor], weights: Any, inputs: Any, retains: bool
    ) -> bool:
        """Add these outputs to the cost. False if they do not concern our parameters."""
        if weights is None or isinstance(weights, Tensor):
            weights = [weights] * len(outputs)
        pairs = zip(outputs, weights, strict=True)
        terms = [as_loss(each if w is None else (each * w.detach()).sum()) for each, w in pairs]
        term = sum(terms[1:], terms[0])
        gradients = self._differentiate(term, retains)
        reached = {
            p
            for p, gradient in zip(self._parameters, gradients, strict=True)
            if gradient is not None
        }
        if inputs is not None:
            named = (
                {inputs}
                if isinstance(inputs, Tensor)
                else set(inputs.values() if isinstance(inputs, dict) else inputs)
            )
            if reached & named and reached - named:
                raise ValueError(
                    "backward(inputs=...) leaves out some of the optimizer's parameters that the "
                    "loss depends on. Freeze those, or give the optimizer only the others."
                )
            reached &= named
        if not reached:
            return False

        self.calls += 1
        term, summands = self._summands(term, gradients, retains)
        if self.loss is None:
            _warn_of_outside_gradients(self._parameters)
        elif self._was_cleared():
            self.loss, self.gradients = None, [None] * len(self._parameters)
        self.loss = _add(self.loss, term if self.loss is None else term.to(self.loss.device))
        self.gradients = list(map(_add, self.gradients, summands))
        for parameter, gradient in zip(self._parameters, gradients, strict=True):
            _accumulate(parameter, gradient)
        return True

    def _differentiate(self, term: Tensor, retains: bool) -> Gradients:
        return differentiate(
            term, self._parameters, create_graph=self._create_graph, retain_graph=True
        )

    def _summands(
        self, term: Tensor, gradients: Gradients, retains: bool
    ) -> tuple[Tensor, Gradients]:
        """What this call adds to `loss` and to `gradients`."""
        return term, gradients

    def _was_cleared(self) -> bool:
        """Whether `zero_grad` has discarded the earlier calls."""
        filled = [
            p.grad for p, g in zip(self._parameters, self.gradients, strict=True) if g is not None
        ]
        return all(grad is None or (_was_written(grad) and not grad.any()) for grad in filled)


class _StreamingCatcher(_BackwardCatcher):
    """Keeps the first graph only until a second call of `backward` shows that there are batches."""

    def _differentiate(self, term: Tensor, retains: bool) -> Gradients:
        if not self.calls:
            return super()._differentiate(term, retains)
        self._backward_pass.note_graph(term)
        return differentiate(term, self._parameters, retain_graph=retains)

    def _summands(
        self, term: Tensor, gradients: Gradients, retains: bool
    ) -> tuple[Tensor, Gradients]:
        if self.loss is None:
            return term, gradients
        self._backward_pass.note_graph(self.loss)
        self.loss = self.loss.detach()
        self.gradients = [None if g is None else g.detach() for g in self.gradients]
        return term.detach(), gradients


class _ProductCatcher(_BackwardCatcher):
    """Sums each batch's Hessian product in place of its gradient, and frees that batch's graph."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        directions: Sequence[Tensor],
        backward_pass: BackwardPass,
    ) -> None:
        super().__init__(parameters, True, backward_pass)
        self._directions = directions

    def _summands(
        self, term: Tensor, gradients: Gradients, retains: bool
    ) -> tuple[Tensor, Gradients]:
        pairs = zip(gradients, self._directions, strict=True)
        curved = [(g, u) for g, u in pairs if g is not None and g.requires_grad]
        # With the loss among the outputs, the pass frees all that the forward pass has saved.
        outputs, directions = zip((term, torch.zeros_like(term)), *curved, strict=True)
        return term.detach(), run_backward(
            outputs, directions, self._parameters, retain_graph=retains, create_graph=False
        )


def _add(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    return term if total is None else total if term is None else total + term


def _accumulate(parameter: Tensor, gradient: Tensor | None) -> None:
    """Fill `.grad` as `backward` would, for closures that go on to read it."""
    if gradient is not None:
        gradient = gradient.detach()
        total = gradient.clone() if parameter.grad is None else parameter.grad + gradient
        total.__dict__["_closure_version"] = total._version
        parameter.grad = total


def _warn_of_outside_gradients(parameters: Sequence[Tensor]) -> None:
    grads = (parameter.grad for parameter in parameters)
    if any(g is not None and not hasattr(g, "_closure_version") and g.any() for g in grads):
        warn(
            "Gradients accumulated outside the closure are ignored: this optimizer evaluates the "
            "cost at several points. To accumulate batches, call backward for each of them inside "
            "the closure."
        )


def _was_written(grad: Tensor) -> bool:
    return getattr(grad, "_closure_version", grad._version) != grad._version


def _warn_of_edited_gradients(parameters: Sequence[Tensor]) -> None:
    grads = (parameter.grad for parameter in parameters)
    if any(grad is not None and _was_written(grad) and grad.any() for grad in grads):
        warn(
            "Changes to .grad inside the closure, such as clipping, are ignored: this optimizer "
            "needs the true gradient. Limit its steps with max_step or max_radius instead."
        )
