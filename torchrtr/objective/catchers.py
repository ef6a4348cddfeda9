"""Standing in for `backward` inside a closure in torch's style, so that its graph survives."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._support.warnings import warn
from .backward import BackwardPass, Gradients, as_loss, differentiate, run_backward
from .kernels import SWITCH_FOR


class BackwardCatcher(TorchFunctionMode):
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


class StreamingCatcher(BackwardCatcher):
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


class ProductCatcher(BackwardCatcher):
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


def warn_of_edited_gradients(parameters: Sequence[Tensor]) -> None:
    grads = (parameter.grad for parameter in parameters)
    if any(grad is not None and _was_written(grad) and grad.any() for grad in grads):
        warn(
            "Changes to .grad inside the closure, such as clipping, are ignored: this optimizer "
            "needs the true gradient. Limit its steps with max_step or max_radius instead."
        )
