"""Watching an optimizer in TensorBoard."""

import math
import os
import time
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from torch.optim import Optimizer

from ._support.options import check_callable, check_integer
from ._support.warnings import warn
from .objective import Closure, Point
from .objective.data_parallel import is_first_rank
from .objective.space import check_solvable
from .objective.spectrum import Density
from .optim import Record, Result
from .optim.base import parameters_of
from .optim.curve import Effort, Reading
from .optim.gradient.observer import Observer
from .optim.gradient.wrapper import listeners_of, unwrapped
from .optim.listeners import Details

# By default, the fewest first-order steps between two spectra, and between two losses from the
# logger's closure. A spectrum costs some ten backward passes, and a loss most of one step.
_SPECTRUM_EVERY, _LOSS_EVERY = 50, 10
# By default, the backward passes for the curve, for each step of the training.
_PASSES_FOR_EACH_STEP = 0.22
# A closure may be far dearer than a step. So its shares of the time are bounded too, beyond an
# amount that nobody would notice. With one share for both, each spectrum would silence the loss.
_SPECTRUM_TIME, _LOSS_TIME, _FREE_SECONDS = 0.13, 0.05, 0.5
# TensorBoard draws any histogram with this many bins.
_BINS = 30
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
        optimizer: any torch optimizer, with or without constrained parameters.
        writer_or_dir: a `SummaryWriter`, which is left open and keeps its own layout of charts, or
            a directory to write to.
        every: log every so many iterations. The end of `minimize` is always logged.
        lambda_min_every: estimate λmin and λmax every so many iterations; 0 or None for never.
            "auto" gives rough values for a small share of the work: at each logged iteration of a
            second-order method, and otherwise at most every 50 steps, if `closure` is given.
        closure: gives the loss and the spectrum when `step()` is called without a closure.
        probes: with each spectrum, log its trace and density from so many random vectors.

    With "auto" and `closure`, the logger skips spectra to stay within about 22% of the training's
    backward passes and 13% of its time. It always takes the first, so a very short run pays more.
    It takes the loss from `closure` at every tenth step at most, for another 5% of the time. With a
    number for `lambda_min_every`, it takes the loss at every logged step. With `probes`, it skips
    no spectrum.

    With "auto" and `RTR` or `ARC`, each iteration gets a few Hessian products, which start from the
    last eigenvector. The curve then shows where λmin is negative by more than a few percent of the
    Hessian's norm. Its λmin is too high and its λmax too low, at times by half of that norm. Where
    the solver has tested λmin itself, the lower value is logged.

    Modules that the closure calls run on copies of their buffers, such as BatchNorm's statistics.
    Under FSDP with a plain optimizer, create the logger on every rank.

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
        *,
        probes: int = 0,
    ) -> None:
        optimizer = unwrapped(optimizer)
        listeners = listeners_of(optimizer)
        if listeners is None and not hasattr(optimizer, "_optimizer_step_pre_hooks"):
            raise TypeError(
                "TensorBoardLogger needs a torch optimizer with step hooks, such as "
                f"torch.optim.AdamW(params), not {type(optimizer).__name__}. If that wraps an "
                "optimizer, pass the one inside."
            )
        check_integer("every", every)
        check_callable("closure", closure)
        check_integer("probes", probes, 0)
        effort = Effort.ACCURATE
        if lambda_min_every == "auto" and getattr(optimizer, "is_second_order", False):
            effort, lambda_min_every = Effort.FOLLOWING, every
        elif lambda_min_every == "auto":
            effort = Effort.LIGHT
            lambda_min_every = max(every, _SPECTRUM_EVERY) if closure or probes else 0
        check_integer("lambda_min_every", lambda_min_every, 0, optional=True)
        if probes and not lambda_min_every:
            raise ValueError("probes needs the spectrum. Give lambda_min_every a positive number.")
        if closure or lambda_min_every:
            check_solvable(parameters_of(optimizer.param_groups))
        self._owns_writer = isinstance(writer_or_dir, str | os.PathLike)
        if not self._owns_writer and not hasattr(writer_or_dir, "add_scalar") and is_first_rank():
            raise TypeError(
                f"writer_or_dir must be a SummaryWriter or a path, not {writer_or_dir!r}."
            )

        self._observer: Observer | None = None
        if listeners is None:
            self._observer = Observer(optimizer)
            listeners = self._observer.listeners
        self._listeners = listeners.members
        self._listener: _Writer | None = None
        if is_first_rank():
            writer = open_writer(writer_or_dir) if self._owns_writer else writer_or_dir
            self._listener = _Writer(writer, every, lambda_min_every or 0, effort, closure, probes)
            self._listeners.append(self._listener)

    def close(self) -> None:
        """Detach from the optimizer and write everything out."""
        if self._observer:
            self._observer.detach()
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


class _Allowance:
    """Keeps what the defaults add to a first-order method within a share of its work and time."""

    def __init__(self) -> None:
        self._first: tuple[int, float] | None = None
        self._passes, self._on_spectra, self._on_losses = 0, 0.0, 0.0

    def charge(self, iteration: int, reading: Reading) -> None:
        if self._first is None or iteration < self._first[0]:  # An earlier checkpoint was loaded.
            self._first = iteration, time.perf_counter() - reading.seconds
            self._passes, self._on_spectra, self._on_losses = 0, 0.0, 0.0
        if reading.products:
            self._passes += reading.products + 1
            self._on_spectra += reading.seconds
        else:
            self._on_losses += reading.seconds

    def covers_spectrum(self, iteration: int) -> bool:
        steps = 0 if self._first is None else iteration - self._first[0]
        has_passes = self._passes <= _PASSES_FOR_EACH_STEP * steps
        return has_passes and self._on_spectra <= self._seconds_for(_SPECTRUM_TIME)

    def covers_loss(self) -> bool:
        return self._on_losses <= self._seconds_for(_LOSS_TIME)

    def _seconds_for(self, share: float) -> float:
        elapsed = 0.0 if self._first is None else time.perf_counter() - self._first[1]
        return _FREE_SECONDS + share * (elapsed - self._on_spectra - self._on_losses)


class _Writer:
    """The listener that does the writing."""

    def __init__(
        self,
        writer: Any,
        every: int = 1,
        lambda_min_every: int = 0,
        effort: Effort = Effort.NONE,
        closure: Closure | None = None,
        probes: int = 0,
    ) -> None:
        self.writer, self.closure, self.probes = writer, closure, probes
        self._every, self._lambda_min_every, self._effort = every, lambda_min_every, effort
        self._allowance = _Allowance()
        self._last_written: dict[str, int] = {}
        self._explained: set[str] = set()

    def wants(self, iteration: int, *, final: bool) -> bool:
        return final or iteration % self._every == 0 or bool(self.effort(iteration, final=final))

    def wants_loss(self, iteration: int) -> bool:
        if self._effort is not Effort.LIGHT:
            return iteration % self._every == 0
        every = self._every * math.ceil(_LOSS_EVERY / self._every)
        return iteration % every == 0 and self._allowance.covers_loss()

    def effort(self, iteration: int, *, final: bool) -> Effort:
        if not self._lambda_min_every or self._last_written.get("lambda_min") == iteration:
            return Effort.NONE
        is_due = iteration % self._lambda_min_every == 0
        if is_due and self._effort is Effort.LIGHT and not self.probes:
            is_due = self._allowance.covers_spectrum(iteration)
        return self._effort if final or is_due else Effort.NONE

    def receive(self, record: Record, details: Details, reading: Reading, *, final: bool) -> None:
        iteration, scalars = record.iteration, dict[str, Any](reading.scalars)
        self._allowance.charge(iteration, reading)
        if record.lambda_min is not None:  # Both are upper bounds, so the lower one is nearer.
            scalars["lambda_min"] = min(record.lambda_min, scalars.get("lambda_min", math.inf))
        if final or iteration % self._every == 0:
            logarithm = math.log10(record.grad_norm) if record.grad_norm > 0 else None
            scalars = {**vars(record), "log10_grad_norm": logarithm, **details, **scalars}
            del scalars["iteration"]
        for name, value in scalars.items():
            # One run's last point is the next one's first.
            is_new = self._last_written.get(name) != iteration
            if is_new and isinstance(value, int | float) and math.isfinite(value):
                self.writer.add_scalar(f"torchrtr/{name}", float(value), iteration)
                self._last_written[name] = iteration
        if reading.density and self.probes:
            self._write_density(reading.density, reading.dimension, iteration)
        if reading.gap and self._lambda_min_every:
            self._explain(f"The Hessian's spectrum is not logged. {reading.gap}", iteration)
        if final:
            self.flush()

    def _write_density(self, density: Density, dimension: int, iteration: int) -> None:
        if not hasattr(self.writer, "add_histogram_raw"):
            self._explain("The density is not logged: it needs a SummaryWriter.", iteration)
            return
        unit = np.abs(density.nodes).max() or 1.0
        # Nodes that differ only by rounding would leave no room for the bins.
        nodes = np.round(density.nodes / unit, 9)
        counts, edges = np.histogram(nodes, _BINS, weights=dimension * density.weights)
        edges, centres = unit * edges, unit * (edges[1:] + edges[:-1]) / 2
        # Nearly all of a network's eigenvalues are near zero. Only a logarithm shows the others.
        for name, heights in ("density", counts), ("log10_density", np.log10(1 + counts)):
            self.writer.add_histogram_raw(
                f"torchrtr/{name}",
                min=edges[0],
                max=edges[-1],
                num=heights.sum(),
                sum=heights @ centres,
                sum_squares=heights @ centres**2,
                bucket_limits=edges[1:].tolist(),
                bucket_counts=heights.tolist(),
                global_step=iteration,
            )

    def _explain(self, message: str, iteration: int) -> None:
        """Once for each reason, in a warning and in the Text tab."""
        if message not in self._explained:
            self._explained.add(message)
            if hasattr(self.writer, "add_text"):
                self.writer.add_text("torchrtr/gaps", message, iteration)
            warn(message)

    def conclude(self, result: Result, iteration: int) -> None:
        if hasattr(self.writer, "add_text"):
            self.writer.add_text("torchrtr/verdict", str(result), iteration)
            self.flush()

    def flush(self) -> None:
        if hasattr(self.writer, "flush"):
            self.writer.flush()


def record_writer(writer: Any) -> Callable[..., None]:
    """Logs every record of a run that no optimizer drives."""
    listener = _Writer(writer)

    def write(record: Record, point: Point | None = None, *, final: bool = False) -> None:
        if is_first_rank():
            listener.receive(record, {}, Reading({}), final=final)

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
