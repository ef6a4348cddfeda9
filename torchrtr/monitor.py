"""Watching an optimizer in TensorBoard."""

import math
import os
from collections.abc import Callable
from typing import Any, Literal

from torch.optim import Optimizer

from ._support.options import check_callable, check_integer
from .objective import Closure, Point
from .objective.data_parallel import is_first_rank
from .objective.space import check_solvable
from .optim import Record, Result
from .optim.base import parameters_of
from .optim.gradient.wrapper import listeners_of, unwrapped
from .optim.listeners import Details

# First-order steps are far cheaper than an eigenvalue, so it is estimated less often there.
_FIRST_ORDER_LAMBDA_MIN_EVERY = 50
# The charts of the Custom Scalars tab, as regular expressions for their tags.
_CHARTS = {
    "loss": ["loss"],
    "log10 of the gradient norm": ["log10_grad_norm"],
    "ends of the Hessian's spectrum": ["lambda_min", "lambda_max"],
    "step length and trust region": ["step_norm", "radius"],
    "error in the constraint": ["constraint_error"],
    "gradient norms by parameter": ["grad_norm/.+"],
}


class TensorBoardLogger:
    """Writes an optimizer's records as the scalars `torchrtr/<field>`, until it is closed.

    It never changes the iterates. Under `torch.distributed`, only rank 0 writes.

    Args:
        optimizer: any of torchrtr's, or one that `riemannian` has wrapped.
        writer_or_dir: a `SummaryWriter`, which is left open and keeps its own layout of charts, or
            a directory to write to.
        every: log every so many iterations. The end of `minimize` is always logged.
        lambda_min_every: estimate λmin and λmax every so many iterations; 0 or None for never.
            "auto" is `every` for second-order methods, 50 if `closure` is given, and else never.
            For second-order methods it also holds the curve to about the solver's own work.
        closure: gives the loss and λmin when `step()` is called without a closure.

    >>> x = ManifoldParameter(torch.ones(3), Sphere())
    >>> optimizer = RTR([x])
    >>> with TensorBoardLogger(optimizer, "runs/example"):
    ...     result = optimizer.minimize(lambda: x[0])
    """

    def __init__(
        self,
        optimizer: Optimizer,
        writer_or_dir: Any,
        every: int = 1,
        lambda_min_every: int | Literal["auto"] | None = "auto",
        closure: Closure | None = None,
    ) -> None:
        optimizer = unwrapped(optimizer)
        if (listeners := listeners_of(optimizer)) is None:
            raise TypeError(
                f"TensorBoardLogger cannot attach to a plain {type(optimizer).__name__}. Wrap it "
                "with riemannian(optimizer), or use RiemannianSGD, which takes plain parameters."
            )
        check_integer("every", every)
        check_callable("closure", closure)
        is_thrifty = lambda_min_every == "auto" and getattr(optimizer, "is_second_order", False)
        if lambda_min_every == "auto":
            occasionally = max(every, _FIRST_ORDER_LAMBDA_MIN_EVERY) if closure else 0
            lambda_min_every = (
                every if getattr(optimizer, "is_second_order", False) else occasionally
            )
        check_integer("lambda_min_every", lambda_min_every, 0, optional=True)
        if closure or lambda_min_every:
            check_solvable(parameters_of(optimizer.param_groups))
        self._owns_writer = isinstance(writer_or_dir, str | os.PathLike)
        if not self._owns_writer and not hasattr(writer_or_dir, "add_scalar") and is_first_rank():
            raise TypeError(
                f"writer_or_dir must be a SummaryWriter or a path, not {writer_or_dir!r}."
            )

        self._listeners = listeners.members
        self._listener: _Writer | None = None
        if is_first_rank():
            writer = open_writer(writer_or_dir) if self._owns_writer else writer_or_dir
            self._listener = _Writer(writer, every, lambda_min_every or 0, closure, is_thrifty)
            self._listeners.append(self._listener)

    def close(self) -> None:
        """Detach from the optimizer and write everything out."""
        listener, self._listener = self._listener, None
        if listener:
            self._listeners.remove(listener)
            if self._owns_writer:
                listener.writer.close()
            else:
                listener.flush()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Writer:
    """The listener that does the writing."""

    def __init__(
        self,
        writer: Any,
        every: int,
        lambda_min_every: int,
        closure: Closure | None,
        is_thrifty: bool = False,
    ) -> None:
        self.writer, self.closure, self.is_thrifty = writer, closure, is_thrifty
        self._every, self._lambda_min_every = every, lambda_min_every
        self._last_written: dict[str, int] = {}

    def wants(self, iteration: int, *, final: bool) -> bool:
        return (
            final or iteration % self._every == 0 or self.wants_lambda_min(iteration, final=final)
        )

    def wants_lambda_min(self, iteration: int, *, final: bool) -> bool:
        if not self._lambda_min_every or self._last_written.get("lambda_min") == iteration:
            return False
        return final or iteration % self._lambda_min_every == 0

    def receive(self, record: Record, details: Details, *, final: bool) -> None:
        on_schedule = final or record.iteration % self._every == 0
        logarithm = math.log10(record.grad_norm) if record.grad_norm > 0 else None
        for name, value in {**vars(record), "log10_grad_norm": logarithm, **details}.items():
            due = on_schedule or name in ("lambda_min", "lambda_max")
            # One run's last point is the next one's first.
            if name == "iteration" or not due or self._last_written.get(name) == record.iteration:
                continue
            if isinstance(value, int | float) and math.isfinite(value):
                self.writer.add_scalar(f"torchrtr/{name}", float(value), record.iteration)
                self._last_written[name] = record.iteration
        if final:
            self.flush()

    def conclude(self, result: Result, iteration: int) -> None:
        if hasattr(self.writer, "add_text"):
            self.writer.add_text("torchrtr/verdict", str(result), iteration)
            self.flush()

    def flush(self) -> None:
        if hasattr(self.writer, "flush"):
            self.writer.flush()


def record_writer(writer: Any) -> Callable[..., None]:
    """Logs every record of a run that no optimizer drives."""
    listener = _Writer(writer, 1, 0, None)

    def write(record: Record, point: Point | None = None, *, final: bool = False) -> None:
        if is_first_rank():
            listener.receive(record, {}, final=final)

    return write


def open_writer(directory: str | os.PathLike[str]) -> Any:
    """A writer with our charts. A run has only one layout, so a user's own writer gets none."""
    from torch.utils.tensorboard import SummaryWriter  # Slow to import, and often not needed.

    # With the default queue of 10 events, each iteration would wait for the writer's thread.
    writer = SummaryWriter(os.fspath(directory), max_queue=1000, flush_secs=5)
    if is_first_rank():
        charts = {
            title: ["Multiline", [f"^torchrtr/{tag}$" for tag in tags]]
            for title, tags in _CHARTS.items()
        }
        writer.add_custom_scalars({"torchrtr": charts})
    return writer
