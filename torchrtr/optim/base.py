"""What all optimizers share: options, stored state, the gradient test and `minimize`."""

import math
import time
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._options import check_callable, check_integer, check_number
from .._storage import FORMAT_VERSION, check_format
from ..linalg import NonFiniteProductError
from ..objective import Closure, Derivatives, Objective, Point
from ..objective.closure import check_closure
from ..objective.data_parallel import DataParallel
from ..objective.objective import FINITE_DIFFERENCE
from ..parameter import restore_feasibility
from ..solvers.iterate import Iterate, Move, Verdict
from ..solvers.result import Record, Result
from .listeners import Listeners
from .run import Run

Group = dict[str, Any]


class RiemannianOptimizer(torch.optim.Optimizer):
    """The base of torchrtr's optimizers. A method defines `_check_options` and `_advance`.

    Attributes:
        _progress: the state that belongs to no single parameter, as Python numbers. It is stored
            beside torch's `state`, whose entries are cast to a parameter's dtype on loading.
    """

    _second_order: ClassVar[bool] = False
    _step_is_capped: ClassVar[bool] = True
    _default_max_iter: ClassVar[int] = 10_000
    _default_accuracy: ClassVar[float] = 1e-8
    _patience: ClassVar[int] = 50

    def __init__(
        self,
        params: ParamsT,
        defaults: Group,
        *,
        derivatives: Derivatives | None = None,
        ranks: DataParallel | None = None,
    ) -> None:
        self._check_options(defaults)
        self._derivatives, self._ranks = derivatives or Derivatives(), ranks or DataParallel()
        self._progress: dict[str, Any] = {"iteration": 0}
        self._listeners = Listeners()
        super().__init__(params, defaults)
        self.register_state_dict_post_hook(_add_header)

    def minimize(
        self,
        closure: Closure,
        *,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callable[[Record], Any] | None = None,
        progress: bool = False,
    ) -> Result:
        """Iterate on a fixed closure until a test is met. The parameters hold the solution.

        Args:
            closure: returns the loss, with or without calling `backward`.
            max_iter: the most iterations of this call. Default: 1000 for second-order methods,
                10,000 for the others.
            max_time: the most seconds. It is looked at before each iteration and Hessian product.
            callback: gets each iteration's `Record` while the parameters hold that iterate, and
                stops the run by returning True. It must not change the parameters or the cost.
            progress: show a progress bar.
        """
        started = time.perf_counter()
        check_closure(closure, "minimize")
        check_integer("max_iter", max_iter, 0, optional=True)
        check_number("max_time", max_time, ends="[]", optional=True)
        check_callable("callback", callback)
        objective = self._bind(closure)
        if self._ranks.any(max_time is not None):  # A rank without a limit still joins the vote.
            objective.deadline = started + min(1e18 if max_time is None else max_time, 1e18)
        with objective.replay.outside_closure():
            run = Run(self, Iterate(Point.current(objective, second_order=self._second_order)))
            try:
                limit = self._default_max_iter if max_iter is None else max_iter
                return run.finish(limit, callback, progress, started)
            finally:
                self._release(run.iterate.point)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            self._check_groups()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this optimizer's state dict, or that of its counterpart in `torch.optim`."""
        header = dict(state_dict.get("torchrtr", {}))
        check_format(header.pop("format_version", 0), "optimizer state")
        if (method := header.pop("method", self._method())) != self._method():
            raise ValueError(f"This is the state of {method}. Load it into a {method} optimizer.")
        super().load_state_dict(state_dict)
        for group in self.param_groups:
            group.update({key: value for key, value in self.defaults.items() if key not in group})
        self._progress = {"iteration": 0, **header}

    def __getstate__(self) -> dict[str, Any]:
        own = {"_format_version": FORMAT_VERSION, "_progress": self._progress}
        return {**super().__getstate__(), **own, **self._functions()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        unpickling = "_progress" in state  # torch's `load_state_dict` comes here as well.
        if unpickling:
            check_format(state.pop("_format_version"), "optimizer")
        defaults = dict(state["defaults"] if unpickling else self.defaults)
        super().__setstate__(state)
        self.defaults = defaults  # torch adds an option that not every method has.
        if unpickling:
            self._listeners = Listeners()
            self.register_state_dict_post_hook(_add_header)

    def _functions(self) -> dict[str, Any]:
        """The attributes that a copy of the optimizer keeps, but a state dict cannot hold."""
        return {"_derivatives": self._derivatives, "_ranks": self._ranks}

    def _method(self) -> str:
        """The built-in class behind this optimizer, so that a subclass may load its state."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(__package__))

    def _check_options(self, group: Group) -> None:
        check_number("eps_g", group["eps_g"], ends="[]", optional=True)

    def _check_groups(self) -> None:
        for group in self.param_groups:
            self._check_options(group)
        self._check_shared("eps_g")

    def _check_shared(self, *names: str) -> None:
        for name in names:
            values = [group[name] for group in self.param_groups]
            if any(value != values[0] for value in values):
                raise ValueError(
                    f"{type(self).__name__} cannot honour a different {name} for each parameter "
                    f"group ({values}): it applies to all parameters together. Give it once, "
                    "to the optimizer."
                )

    @property
    def _options(self) -> Group:
        """Where to read the options that all groups share."""
        return self.param_groups[0]

    @property
    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _bind(self, closure: Closure) -> Objective:
        """Start a `step` or `minimize` on this closure."""
        objective = Objective(self._parameters, closure, self._derivatives, ranks=self._ranks)
        if self._progress.get("fell_back"):
            objective.hessian_source = FINITE_DIFFERENCE
        with objective.replay.outside_closure():
            if self._progress["iteration"] == 0:
                self._ranks.share_start(objective.space)
            restore_feasibility(objective.space.parameters)
        return objective

    def _release(self, point: Point) -> None:
        """End a `step` or `minimize`, however it went, with the parameters at this point."""
        point.space.release(point.values)
        if point.objective.hessian_source != self._derivatives.hessian_source:
            self._progress["fell_back"] = True

    def _advance(self, iterate: Iterate) -> Move | None:
        """Try one step. If there is none to try, add the reason to `stalls` and return None."""
        raise NotImplementedError

    def _accept(self, iterate: Iterate, move: Move) -> None:
        """Count the iteration that leaves `iterate`."""
        self._progress["iteration"] += 1
        self._progress["step_norm"] = move.details["step_norm"]

    def _judge(self, iterate: Iterate) -> Verdict | None:
        """The reason to stop at this iterate, if there is one."""
        eps_g = self._options["eps_g"]
        iterate.eps_g = self._default_eps_g(iterate) if eps_g is None else eps_g
        if iterate.is_critical:
            return Verdict("first_order", f"‖grad‖ ≤ {iterate.eps_g:.3g}.", converged=True)
        return Verdict("stalled", iterate.stalls[0]) if iterate.stalls else None

    def _default_eps_g(self, iterate: Iterate) -> float:
        """A small multiple of the gradient's own rounding error at this point.

        That error comes from the projection, and from the Hessian acting on the point's rounding.
        Nothing is measured against the start, which may be far off, or at the solution already.
        """
        point = iterate.point
        accuracy = max(self._default_accuracy, point.rounding_level)
        loose = min(32 * accuracy, max(point.epsilon**0.5, 32 * self._default_accuracy))
        if iterate.stalls:  # The cost is noisier than its dtype suggests.
            accuracy = loose
        tolerance = accuracy * point.euclidean_grad_norm
        # A first-order method pays a gradient for the Hessian's part, so only near the end.
        near_end = iterate.stalls or self._progress.get("step_norm", math.inf) <= loose * point.size
        if point.grad_norm <= tolerance or not (self._second_order or near_end):
            return tolerance
        try:
            stiffness = iterate.model_hessian.stiffness
        except NonFiniteProductError:
            return tolerance
        return tolerance + accuracy * stiffness * max(1.0, point.extent(point.gradient))

    def _publish(self, iterate: Iterate, details: Group, *, final: bool = False) -> Record:
        point = iterate.point
        point.space.load(point.values)
        record = Record(
            iteration=self._progress["iteration"],
            loss=point.loss,
            grad_norm=point.grad_norm,
            lambda_min=iterate.lowest.value if iterate.lowest else None,
            **details,
        )
        self._listeners.publish_point(record, point, final=final)
        return record


def _add_header(optimizer: Any, state_dict: dict[str, Any]) -> None:
    """As the first hook, so that a user's own hooks see the whole state."""
    header = {"format_version": FORMAT_VERSION, "method": optimizer._method()}
    state_dict["torchrtr"] = header | optimizer._progress
