"""What all optimizers share: options, stored state, and `minimize`."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._support.lazy import cached_property
from .._support.modes import outside_the_compiler
from .._support.options import check_callable, check_integer, check_number
from .._support.storage import FORMAT_VERSION, check_format
from ..linalg.cholesky import LastAnalysis
from ..objective import Closure, Derivatives, Objective, Point
from ..objective.closure import check_closure
from ..objective.data_parallel import DataParallel
from ..objective.objective import FINITE_DIFFERENCE
from ..parameter import restore_feasibility
from ..solvers.loop import Run
from ..solvers.result import Record, Result
from ..solvers.state import State
from ..solvers.steps.solver import Solver
from ..solvers.stopping.rule import CriticalPointRule
from ..solvers.stopping.thresholds import Tolerances
from .listeners import Listeners
from .lost_constraints import warn_of_lost_constraints
from .state_dicts import HEADER, StateDict, around_loading, counted_steps, unpack

Group = dict[str, Any]


class RiemannianOptimizer(torch.optim.Optimizer):
    """An adapter from `torch.optim` to a solver. A method defines `_check_options` and `_solver`.

    Attributes:
        _solver_state: what belongs to no single parameter. It is stored beside torch's `state`,
            whose entries are cast to a parameter's dtype on loading.
    """

    is_second_order: ClassVar[bool] = False
    _state_type: ClassVar[type[State]] = State
    _default_max_iter: ClassVar[int] = 10_000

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
        self._solver_state = self._state_type()
        self.listeners = Listeners()
        super().__init__(params, defaults)
        self.register_state_dict_post_hook(_add_header)

    @outside_the_compiler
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

        The closure must keep the style of its first call. Several calls of `backward` in it add up,
        and fill `.grad` only for the optimizer's own parameters.

        With default tolerances, a well-scaled problem ends at a gradient of about 1e-10 · (‖∇f‖ +
        ‖Hess f‖ ‖x‖) in float64. The factor is 1e-8 for first-order methods, and 2e-6 in float32.
        Once differences in cost fall to rounding level, they are measured from the slopes at both
        ends of a step, so the recorded loss may then rise by a rounding error.
        """
        started = time.perf_counter()
        check_closure(closure, "minimize")
        check_integer("max_iter", max_iter, 0, optional=True)
        check_number("max_time", max_time, ends="[]", optional=True)
        check_callable("callback", callback)
        objective = self._bind(closure)
        if self._ranks.any(max_time is not None):  # A rank without a limit still joins the vote.
            objective.deadline = started + min(1e18 if max_time is None else max_time, 1e18)
        with self._running(objective) as run:
            result = run.finish(
                self._default_max_iter if max_iter is None else max_iter,
                callback=callback,
                progress=type(self).__name__ if progress else None,
                started=started,
            )
        self.listeners.announce(result, self._solver_state.iteration)
        return result

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            self._check_groups()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load this optimizer's state dict, or that of its counterpart in `torch.optim`."""
        with around_loading(self, self._before_loading, self._after_loading):
            super().load_state_dict(state_dict)

    def _before_loading(self, state_dict: StateDict) -> StateDict:
        header = _header_of(state_dict)
        check_format(header.get("format_version", 0), "optimizer state")
        if (method := header.get("method", self._method())) != self._method():
            raise ValueError(f"This is the state of {method}. Load it into a {method} optimizer.")
        groups = [
            {name: value for name, value in group.items() if name != HEADER}
            for group in state_dict["param_groups"]
        ]
        return {**state_dict, "param_groups": groups}

    def _after_loading(self, state_dict: StateDict) -> None:
        for group in self.param_groups:
            group.update({key: value for key, value in self.defaults.items() if key not in group})
        header = _header_of(state_dict) or {"iteration": counted_steps(state_dict)}
        self._solver_state = self._restored_state(header)

    def _add_header(self, state_dict: StateDict) -> None:
        header = {"format_version": FORMAT_VERSION, "method": self._method()}
        state_dict[HEADER] = header | self._stored_state()

    def __getstate__(self) -> dict[str, Any]:
        own = {"_format_version": FORMAT_VERSION, "_progress": self._stored_state()}
        return {**super().__getstate__(), **own, **self._functions()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        unpickling = "_progress" in state  # torch's `load_state_dict` comes here as well.
        if unpickling:
            check_format(state.pop("_format_version"), "optimizer")
            state["_solver_state"] = self._restored_state(state.pop("_progress"))
        defaults = dict(state["defaults"] if unpickling else self.defaults)
        super().__setstate__(state)
        self.defaults = defaults  # torch adds an option that not every method has.
        if unpickling:
            self.listeners = Listeners()
            self.register_state_dict_post_hook(_add_header)

    def _stored_state(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self._solver_state).items() if value is not None
        }

    def _restored_state(self, stored: dict[str, Any]) -> State:
        """Earlier formats lack some of the fields. Their defaults are right for them."""
        names = {field.name for field in dataclasses.fields(self._state_type)}
        return self._state_type(**{name: stored[name] for name in names & stored.keys()})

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
        return parameters_of(self.param_groups)

    @cached_property
    def _analyses(self) -> LastAnalysis:
        """Outlives a `step`. It is not stored, since any point gives it again."""
        return LastAnalysis()

    def _bind(self, closure: Closure) -> Objective:
        """Start a `step` or `minimize` on this closure."""
        warn_of_lost_constraints(self, expects_some=False)
        objective = Objective(self._parameters, closure, self._derivatives, ranks=self._ranks)
        objective.needs_hessian, objective.analyses = self.is_second_order, self._analyses
        self._solver_state.move_to(objective.space.device)
        if self._solver_state.fell_back:
            objective.hessian_source = FINITE_DIFFERENCE
        with objective.replay.outside_closure():
            if self._solver_state.iteration == 0:
                self._ranks.share_start(objective.space)
            restore_feasibility(objective.space.parameters)
        return objective

    def _solver(self) -> Solver:
        """The method, with the options as they are now."""
        raise NotImplementedError

    def _tolerances(self) -> Tolerances:
        return Tolerances(self._options["eps_g"])

    @contextmanager
    def _running(
        self, objective: Objective, hessian_closure: Closure | None = None, *, claims: bool = True
    ) -> Iterator[Run]:
        """However the run ends, the parameters then hold its last accepted point."""
        with objective.replay.outside_closure():
            solver = self._solver()
            run = Run(
                solver,
                CriticalPointRule(self._tolerances(), solver, claims),
                Point.current(objective, second_order=self.is_second_order),
                partial(self.listeners.publish_point, self.param_groups),
                hessian_closure=hessian_closure,
            )
            try:
                yield run
            finally:
                objective.space.release(run.iterate.point.values)
                if objective.hessian_source != self._derivatives.hessian_source:
                    self._solver_state.fell_back = True


def parameters_of(groups: list[Group]) -> list[Tensor]:
    return [parameter for group in groups for parameter in group["params"]]


def _header_of(state_dict: StateDict) -> dict[str, Any]:
    """Closure optimizers also keep it in their first group, with their vectors."""
    return unpack(state_dict["param_groups"][0].get(HEADER, b"{}")) | state_dict.get(HEADER, {})


def _add_header(optimizer: Any, state_dict: StateDict) -> None:
    """As the first hook, so that a user's own hooks see the whole state."""
    optimizer._add_header(state_dict)
