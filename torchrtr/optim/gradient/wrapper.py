"""`riemannian`: any torch optimizer, kept on the manifolds."""

import inspect
import sys
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._support.modes import full_precision, outside_the_compiler
from ..._support.precision import working_dtype
from ..._support.storage import FORMAT_VERSION, check_format
from ...objective import Closure
from ...parameter import ManifoldParameter, is_constrained
from ..base import RiemannianOptimizer, parameters_of
from ..listeners import Listeners
from ..lost_constraints import warn_of_lost_constraints
from ..state_dicts import HEADER, StateDict, around_loading, counted_steps, stored_states
from .blocks import FLOAT32_COPY, State
from .foreign_step import ForeignStep
from .preflight import Preflight
from .state_checks import check_stored_states

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)

# torch's optimizers take their foreach route only if every parameter's class is on this list.
sys.modules[Optimizer.__module__]._foreach_supported_types.append(ManifoldParameter)

# Their optimizer classes only decide when the one inside makes its step.
_FRAMEWORKS = {"accelerate", "lightning", "lightning_fabric", "pytorch_lightning"}
# Lookahead copies the weights only after some steps, five or six as a rule.
_EARLY_STEPS = 16


def riemannian(optimizer: AnyOptimizer) -> AnyOptimizer:
    """Make a torch optimizer keep constrained parameters on their manifolds, and return it.

    In each step it gets their Riemannian gradients, and the tangent part of its update is
    retracted. Its state is not transported. Plain parameters move as they did.

    - The optimizer's moments stay as it left them, in the parameter's shape. The part that no
      longer fits the tangent space is projected out of the next update.
    - Where the metric is not the Euclidean one, the optimizer works in orthonormal coordinates, so
      `lr` is a length on the manifold.
    - Weight decay shrinks a point along the manifold by about `lr · weight_decay` of its size. In
      hyperbolic space, that size is the distance from the origin.
    - If any parameter is constrained, a step copies the parameters once. If the step fails, they
      are restored, but the optimizer's state is not.
    - It refuses `differentiable=True`, optimizers that evaluate the loss at points of their own
      (`LBFGS`, SAM), and those that swap in averages (schedule-free ones). Under a metric that is
      not Euclidean, it also refuses those whose state holds a copy of the weights (Lookahead,
      MADGRAD, master weights).

    >>> layer = torch.nn.Linear(5, 3)
    >>> _ = constrain(layer, "weight", Stiefel())
    >>> optimizer = riemannian(torch.optim.AdamW(layer.parameters(), lr=0.1))
    >>> layer(torch.ones(5)).sum().backward()
    >>> optimizer.step()
    >>> Stiefel().contains(layer.weight)
    True
    """
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"riemannian takes an optimizer, such as torch.optim.AdamW(params), not {optimizer!r}."
        )
    inner = unwrapped(optimizer)
    # ZeroRedundancyOptimizer steps on this rank's parameters, and then sends them to the others.
    inner = inner.optim if hasattr(inner, "consolidate_state_dict") else inner
    if listeners_of(inner) is None:
        _check_suitable(optimizer, inner)
        Wrapper(inner)
    return optimizer


def unwrapped(optimizer: Any) -> Any:
    """The optimizer inside what accelerate or Lightning have made of it."""
    packages = {cls.__module__.partition(".")[0] for cls in type(optimizer).__mro__}
    if packages & _FRAMEWORKS and hasattr(optimizer, "optimizer"):
        return unwrapped(optimizer.optimizer)
    return optimizer


def listeners_of(optimizer: Any) -> Listeners | None:
    """None for an optimizer that is neither ours nor wrapped."""
    if isinstance(optimizer, RiemannianOptimizer):
        return optimizer.listeners
    wrapper = getattr(optimizer, "__dict__", {}).get("_riemannian")
    return wrapper and wrapper.listeners


class Wrapper:
    """Puts itself in the place of one optimizer's `step` and `load_state_dict`."""

    def __init__(self, optimizer: Optimizer, iteration: int = 0) -> None:
        self._optimizer, self._iteration = optimizer, iteration
        self._own_step, self._own_load = optimizer.step, optimizer.load_state_dict
        self.listeners, self._preflight = Listeners(), Preflight()

        @outside_the_compiler
        def step(_: Optimizer, *args: Any, **kwargs: Any) -> Any:
            return self._step_with_hooks(args, kwargs)

        # A scheduler needs a bound method, and marks one that it has seen.
        if hasattr(self._own_step, "_wrapped_by_lr_sched"):
            vars(step)["_wrapped_by_lr_sched"] = True
        vars(optimizer).update(
            _riemannian=self,
            step=MethodType(step, optimizer),
            load_state_dict=self._load_state_dict,
            __reduce_ex__=self._reduce,
            # So that a GradScaler unscales and skips by itself, for a fused optimizer too.
            _step_supports_amp_scaling=False,
        )
        if hasattr(optimizer, "_optimizer_state_dict_post_hooks"):
            optimizer.register_state_dict_post_hook(self._add_header, prepend=True)

    def _step_with_hooks(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The user's step hooks see Euclidean gradients before, and feasible points after."""
        optimizer = self._optimizer
        with (
            _set_aside(optimizer, "_optimizer_step_pre_hooks") as pre_hooks,
            _set_aside(optimizer, "_optimizer_step_post_hooks") as post_hooks,
        ):
            args = optimizer, *args
            for hook in pre_hooks:
                args, kwargs = hook(optimizer, args, kwargs) or (args, kwargs)
            loss = self._step(*args[1:], **kwargs)
        for hook in post_hooks:
            hook(optimizer, args, kwargs)
        return loss

    def _step(self, closure: Closure | None = None, *args: Any, **kwargs: Any) -> Any:
        optimizer, preflight = self._optimizer, self._preflight
        groups = optimizer.param_groups
        loss = preflight.begin(groups, closure)
        if not preflight.is_rehearsal:
            warn_of_lost_constraints(optimizer, expects_some=True)
        devices = {parameter.device for parameter in parameters_of(groups)}
        with self._float32_copies() as copies:
            step = ForeignStep(optimizer, copies, is_early=self._iteration < _EARLY_STEPS)
            with torch.no_grad(), full_precision(devices):
                preflight.check(groups, step.moving, self.listeners, self._iteration, loss, closure)
                step.prepare()
            with step.undone_on_failure():
                with step.handed_over():
                    if closure is not None:
                        args = step.stand_in_closure(loss), *args
                    returned = self._own_step(*args, **kwargs)
                with torch.no_grad(), full_precision(devices):
                    step.retract(preflight.meshes, rests=preflight.is_rehearsal)
        preflight.end(groups)
        self._iteration += not preflight.is_rehearsal
        return returned if closure is None else loss

    @contextmanager
    def _float32_copies(self) -> Iterator[dict[Tensor, State]]:
        """Our float32 copies are in the optimizer's state between steps, but not during one."""
        state, copies = self._optimizer.state, defaultdict[Tensor, State](dict)
        for parameter in filter(_is_rounded, parameters_of(self._optimizer.param_groups)):
            if FLOAT32_COPY in state.get(parameter, ()):
                copies[parameter][FLOAT32_COPY] = state[parameter].pop(FLOAT32_COPY)
        try:
            yield copies
        finally:
            for parameter, copy in copies.items():
                if copy:
                    state.setdefault(parameter, {}).update(copy)

    def _add_header(self, _: Optimizer, state_dict: StateDict) -> None:
        state_dict[HEADER] = {"format_version": FORMAT_VERSION, "iteration": self._iteration}

    def _load_state_dict(self, state_dict: StateDict, *args: Any, **kwargs: Any) -> Any:
        with ExitStack() as stack:
            if hasattr(self._optimizer, "_optimizer_load_state_dict_pre_hooks"):
                stack.enter_context(
                    around_loading(self._optimizer, self._before_loading, self._after_loading)
                )
            return self._own_load(state_dict, *args, **kwargs)

    def _before_loading(self, state_dict: StateDict) -> StateDict:
        header = state_dict.get(HEADER, {})
        check_format(header.get("format_version", 0), "optimizer state")
        if method := header.get("method"):
            raise ValueError(f"This is the state of {method}. Load it into a {method} optimizer.")
        # Other libraries may keep other shapes under torch's names.
        if type(self._optimizer).__module__.startswith("torch.optim"):
            check_stored_states(self._optimizer, state_dict)
        return state_dict

    def _after_loading(self, state_dict: StateDict) -> None:
        header = state_dict.get(HEADER)
        self._iteration = header["iteration"] if header else counted_steps(state_dict)
        for parameter, stored in stored_states(self._optimizer, state_dict):
            for name, value in stored.items() if _is_rounded(parameter) else ():
                if isinstance(value, Tensor) and name != "step":
                    self._optimizer.state[parameter][name] = value.to(parameter.device, copy=True)

    def _reduce(self, _: int) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """torch would copy and pickle the optimizer without its wrapper."""
        optimizer = self._optimizer
        state = {k: v for k, v in optimizer.__getstate__().items() if k not in _OUR_ATTRIBUTES}
        return _restore, (FORMAT_VERSION, type(optimizer), state, self._iteration)


_OUR_ATTRIBUTES = "_riemannian", "step", "load_state_dict", "__reduce_ex__"


def _restore(version: int, cls: type[Optimizer], state: StateDict, iteration: int) -> Optimizer:
    """Pickles name this function, so it keeps its name; see `_moved`."""
    check_format(version, "optimizer")
    optimizer = cls.__new__(cls)
    optimizer.__setstate__(state)
    Wrapper(optimizer, iteration)
    return optimizer


def _is_rounded(parameter: Tensor) -> bool:
    return is_constrained(parameter) and working_dtype(parameter.dtype) != parameter.dtype


@contextmanager
def _set_aside(optimizer: Optimizer, name: str) -> Iterator[list[Callable[..., Any]]]:
    """Yields the hooks of this name, which torch does not call meanwhile."""
    hooks = vars(optimizer).get(name, OrderedDict())
    vars(optimizer)[name] = OrderedDict()
    try:
        yield list(hooks.values())
    finally:
        hooks.update(vars(optimizer)[name])
        vars(optimizer)[name] = hooks


def _check_suitable(given: Optimizer, optimizer: Optimizer) -> None:
    name = type(optimizer).__name__
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if closure and closure.default is closure.empty:
        raise TypeError(
            f"{name} evaluates the loss at points of its own, which are off the manifold. Use "
            "RiemannianLBFGS, RiemannianCG or RTR."
        )
    if all(callable(getattr(optimizer, mode, None)) for mode in ("train", "eval")):
        raise TypeError(
            f"{name} swaps the parameters with averages in train() and eval(), and those are off "
            "the manifold. Use an optimizer with a schedule, such as torch.optim.AdamW."
        )
    if any(group.get("differentiable") for group in optimizer.param_groups):
        raise ValueError(
            "No gradient flows through a retracted step, so differentiable=True cannot work. "
            "To differentiate through a solve, use minimize."
        )
    if given is not optimizer and vars(given).get("scaler") is not None:
        raise ValueError(
            "With a GradScaler, accelerate keeps the step that it was given. Wrap the optimizer "
            "first: accelerator.prepare(riemannian(optimizer))."
        )
