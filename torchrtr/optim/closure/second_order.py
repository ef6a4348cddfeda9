"""What RTR and ARC share as optimizers: the options of the second-order test."""

from torch import Tensor

from ..._support.options import check_callable, check_integer, check_number
from ...objective import Closure
from ...solvers.stopping.thresholds import Tolerances
from ..base import Group
from .base import ClosureOptimizer


class SecondOrderOptimizer(ClosureOptimizer):
    """A closure optimizer with the options eps_h, max_lanczos and seed."""

    is_second_order = True
    _default_max_iter = 1000

    def step(  # type: ignore[override]
        self, closure: Closure | None = None, *, hessian_closure: Closure | None = None
    ) -> Tensor:
        """Make one iteration, and return the loss from before it.

        A step claims nothing, so it measures no noise and proves no bound. Where the gradient is
        small, it still looks for negative curvature, and so leaves saddles. Unless you give
        `eps_h`, it spends at most 256 Lanczos steps on that.

        On mini-batches, it compares the slope along its last step on two successive batches, which
        tells how much of a batch's gradient is noise. Once the noise is a quarter of the gradient's
        norm, it steps along a mean of the last few gradients, and takes only the step's length from
        the batch's curvature, at one Hessian product. A cost that is fixed or drifts steadily gets
        full steps. So does any cost if you give `max_inner` or a `preconditioner`.

        Args:
            closure: returns the loss. It may differ from call to call.
            hessian_closure: the loss on a smaller batch, for the subproblem's Hessian products.
        """
        check_callable("hessian_closure", hessian_closure)
        return self._step(closure, hessian_closure)

    def _tolerances(self) -> Tolerances:
        return Tolerances(*(self._options[name] for name in Tolerances._fields))

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("eps_h", group["eps_h"], ends="[]", optional=True)
        check_integer("max_lanczos", group["max_lanczos"])
        check_integer("seed", group["seed"], 0)
