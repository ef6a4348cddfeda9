"""What RTR and ARC share: the stop at a second-order critical point, and judging a step."""

import math

from torch import Tensor

from .._options import check_callable, check_integer, check_number
from ..linalg.smallest_eigenvalue import SmallestEigenvalue, SymmetricOperator, smallest_eigenvalue
from ..linalg.truncated_cg import ModelPath, ModelStep
from ..objective import Closure, Point
from ..objective.objective import FINITE_DIFFERENCE
from ..solvers.iterate import Iterate, Trial, Verdict
from .base import Group
from .closure_optimizer import ClosureOptimizer


class SecondOrderOptimizer(ClosureOptimizer):
    """A closure optimizer with the options eps_h, max_lanczos and seed."""

    _second_order = True
    _step_is_capped = False
    _default_max_iter = 1000
    _default_accuracy = 1e-10
    _patience = 8

    def step(  # type: ignore[override]
        self, closure: Closure | None = None, *, hessian_closure: Closure | None = None
    ) -> Tensor:
        """Make one iteration, and return the loss from before it.

        Args:
            closure: returns the loss. It may differ from call to call.
            hessian_closure: the loss on a smaller batch, for the subproblem's Hessian products.
        """
        check_callable("hessian_closure", hessian_closure)
        return self._step(closure, hessian_closure)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        check_number("eps_h", group["eps_h"], ends="[]", optional=True)
        check_integer("max_lanczos", group["max_lanczos"])
        check_integer("seed", group["seed"], 0)

    def _judge(self, iterate: Iterate) -> Verdict | None:
        """When this returns None and `iterate.lowest` is set, the next step follows its vector."""
        verdict = super()._judge(iterate)
        if verdict is None or self._options["eps_h"] == math.inf:
            return verdict

        # A stall is tested too: it may be a saddle whose gradient is only rounding error.
        lowest = iterate.lowest = iterate.lowest or self._test_curvature(iterate)
        assert iterate.eps_h is not None
        if lowest.value < -iterate.eps_h:
            promise = -lowest.value * iterate.point.size**2
            if not iterate.stalls or (
                len(iterate.stalls) == 1 and promise > iterate.point.loss_noise
            ):
                return None
            return Verdict(
                "stalled",
                f"λmin = {lowest.value:.3g} is below -eps_h, but no step along it lowers the cost "
                "by more than rounding. Use float64 or a looser eps_h.",
            )
        if not iterate.is_critical:
            return verdict
        if lowest.lower_bound < -iterate.eps_h:
            return Verdict(
                "first_order",
                f"{verdict.message} Lanczos found no eigenvalue below -{iterate.eps_h:.3g}, but "
                "could not rule one out. Raise max_lanczos, or loosen eps_h.",
            )
        message = f"‖grad‖ ≤ {iterate.eps_g:.3g} and λmin ≥ -{iterate.eps_h:.3g}."
        return Verdict("second_order", message, converged=True)

    def _test_curvature(self, iterate: Iterate) -> SmallestEigenvalue:
        # A new start vector at each iteration: the point must not depend on the one in use.
        seeds = self._options["seed"], self._progress["iteration"]

        def test(operator: SymmetricOperator) -> SmallestEigenvalue:
            eps_h = self._options["eps_h"]
            if eps_h is None:
                eps_h = self._default_eps_h(iterate, operator.norm_estimate())
            iterate.eps_h = eps_h
            return smallest_eigenvalue(
                operator,
                tolerance=max(1e-6, 100 * iterate.point.epsilon),
                max_products=self._options["max_lanczos"],
                threshold=-eps_h,
            )

        return iterate.hessian.confirmed(test, *seeds)

    def _default_eps_h(self, iterate: Iterate, hessian_norm: float) -> float:
        point = iterate.point
        accuracy = point.epsilon**0.5
        if point.objective.hessian_source != FINITE_DIFFERENCE:
            accuracy = min(accuracy, max(self._default_accuracy, 4 * point.rounding_level))
        rounding = accuracy * (hessian_norm + point.euclidean_grad_norm / point.size)
        # Along a symmetry of the cost, a small gradient leaves an eigenvalue of its own size.
        return max(rounding, point.grad_norm if iterate.eps_g != math.inf else 0.0)

    def _inner_tolerance(self, iterate: Iterate) -> float:
        """The factor by which a model's gradient should fall.

        It shrinks with the gradient, for superlinear convergence, but never asks for more than
        eps_g needs or rounding allows.
        """
        point = iterate.point
        largest = max(self._progress.get("largest_grad_norm", 0.0), point.grad_norm)
        self._progress["largest_grad_norm"] = largest
        enough = max(0.8 * (iterate.eps_g or 0.0), point.epsilon * point.euclidean_grad_norm)
        enough, forcing = enough / point.grad_norm, min(0.25, (point.grad_norm / largest) ** 0.5)
        # Close to the goal, a few more products are cheaper than starting another solve.
        return min(0.5, max(enough if forcing < 30 * enough else forcing, 10 * point.epsilon))

    def _ray(self, iterate: Iterate) -> ModelPath:
        """The model along the eigenvector of λmin, with the sign that does not climb."""
        assert iterate.lowest is not None
        vector = iterate.lowest.vector
        return ModelPath.ray(
            vector, iterate.point.gradient.dot(vector).item(), iterate.lowest.value
        )

    def _try(
        self, iterate: Iterate, step: ModelStep, accept_above: float
    ) -> tuple[Point | None, float, bool]:
        """The trial point, ρ, and whether the change in cost was larger than rounding."""
        last = iterate.rejected
        if last and (last.length, last.promise) == (step.length, step.decrease):
            return None, last.rho, last.above_noise  # A smaller region still holds the same step.
        point, rho, above_noise = iterate.point, -math.inf, True
        noise, refuted = self._noise(iterate, step.length), bool(last and last.above_noise)
        if trial := point.retract(step.vector):
            decrease, above_noise = point.decrease_to(
                trial, step.vector, step.decrease, noise, refuted=refuted
            )
            rho = decrease / step.decrease
            if math.isnan(rho) or (rho > accept_above and not trial.is_finite):
                rho = -math.inf
        iterate.rejected = Trial(step.length, step.decrease, rho, above_noise)
        return trial, rho, above_noise

    def _noise(self, iterate: Iterate, step_length: float) -> float:
        """The cost's rounding error, as far as it matters to a step of this length."""
        point = iterate.point
        if step_length > 8 * point.epsilon**0.5 * point.size:
            return point.loss_noise
        # A cost near zero may be a difference of large terms, which only its curvature betrays.
        return (
            point.loss_noise + 8 * point.epsilon * iterate.model_hessian.stiffness * point.size**2
        )
