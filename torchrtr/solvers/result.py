"""What an optimizer reports: a record for each iteration, and a result for each run."""

from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

Status = Literal["second_order", "first_order", "max_iter", "max_time", "stalled", "stopped"]


@dataclass(frozen=True, kw_only=True)
class Record:
    """One iteration. A field that the method does not have, or did not compute, is None.

    In `minimize`, the first four fields describe the point that the step led to. In `step`, they
    describe the point that it started from, like the loss that `step` returns.

    Attributes:
        iteration: how many iterations the optimizer had made on reaching that point.
        loss, grad_norm: the cost and the norm of its Riemannian gradient.
        lambda_min: the Hessian's smallest eigenvalue.
        kind: the kind of step, such as "tcg", "cauchy", "eigenstep" or "gradient". A "probe" is a
            step that the test for convergence found to lower the cost, and "inward" one back from a
            boundary.
        accepted: whether the step was taken.
        step_norm: its length.
        step_size: the factor t in η = t · direction.
        radius: the trust region's radius Δ for this step.
        sigma: the weight σ of the cubic penalty for this step.
        rho: ρ, the actual decrease over the model's; -inf if the trial point was not finite.
        inner_iterations: the Hessian products, or the line search's trials, spent on this step.
    """

    iteration: int
    loss: float | None
    grad_norm: float
    lambda_min: float | None = None
    kind: str | None = None
    accepted: bool | None = None
    step_norm: float | None = None
    step_size: float | None = None
    radius: float | None = None
    sigma: float | None = None
    rho: float | None = None
    inner_iterations: int | None = None


@dataclass(frozen=True, kw_only=True)
class StepDetails:
    """The fields of a `Record` that describe the step."""

    kind: str
    accepted: bool
    step_norm: float
    step_size: float | None = None
    radius: float | None = None
    sigma: float | None = None
    rho: float | None = None
    inner_iterations: int | None = None


@dataclass(frozen=True, kw_only=True)
class Result:
    """How `minimize` ended. The parameters hold the point that it describes.

    Attributes:
        status: "second_order", "first_order", "max_iter", "max_time", "stalled" or "stopped".
        converged: whether every test that was asked for is met.
        message: the reason in words, and what to try if it did not converge.
        loss, grad_norm: the cost and the norm of its Riemannian gradient.
        lambda_min: the Hessian's smallest eigenvalue, or None if it was not computed at this
            point. From Lanczos it is an estimate from above; in dimension 0 it is inf.
        eps_g, eps_h: the tolerances that applied at this point, or None if they were not needed.
        failure_probability: for "second_order", the chance that λmin < -eps_h all the same.
        hessian: where Hessian products came from in the end: "autograd", "finite_difference" or
            "user". None for first-order methods.
        iterations: outer iterations of this run, rejected steps included.
        cost_evaluations, gradient_evaluations, hessian_evaluations: the work done.
        seconds: the time it took.
        history: a `Record` for each iteration.
    """

    status: Status
    converged: bool
    message: str
    loss: float
    grad_norm: float
    lambda_min: float | None
    eps_g: float | None
    eps_h: float | None
    failure_probability: float | None
    hessian: str | None
    iterations: int
    cost_evaluations: int
    gradient_evaluations: int
    hessian_evaluations: int
    seconds: float = field(compare=False)
    history: list[Record] = field(repr=False)

    def __str__(self) -> str:
        curvature = "" if self.lambda_min is None else f", λmin {self.lambda_min:.3g}"
        return (
            f"{self.status} after {self.iterations} iterations ({self.seconds:.2f} s): "
            f"loss {self.loss:.12g}, ‖grad‖ {self.grad_norm:.3g}{curvature}. {self.message}"
        )


@dataclass(frozen=True, kw_only=True)
class ConstrainedResult(Result):
    """A `Result` with multipliers, for the Lagrangian L = f + λ·h + μ·g.

    `loss` is f, and `grad_norm` is that of L. `lambda_min` and `history` describe the penalized
    costs. The counts add up all rounds.

    Attributes:
        violation: the largest |h| or positive g.
        equality_multipliers, inequality_multipliers: λ and μ ≥ 0, shaped like h and g; empty
            without such constraints.
    """

    violation: float
    equality_multipliers: Tensor = field(compare=False, repr=False)
    inequality_multipliers: Tensor = field(compare=False, repr=False)
