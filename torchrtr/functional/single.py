"""`minimize`: the optimizers as one differentiable function."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.modes import outside_the_compiler
from .._support.options import check_choice
from ..linalg import NonFiniteProductError, Operator
from ..manifolds._formulas.branching import is_under_a_transform
from ..objective import Derivatives, Objective, Point
from ..objective.backward import as_loss
from ..objective.batch import BatchObjective
from ..objective.batch_space import BatchSpace
from ..objective.hessian import Hessian
from ..objective.objective import AUTOGRAD
from ..objective.replay import Replay
from ..objective.space import Values
from ..optim import ARC, RTR, Result, RiemannianArmijo, RiemannianCG, RiemannianLBFGS
from ..optim.base import RiemannianOptimizer
from ..parameter import ManifoldParameter
from ..solvers.models.checked import checked_model
from ..solvers.models.choice import for_a_verdict, sparse_inverse
from ..solvers.stopping.messages import for_a_function
from .implicit import Solved, with_gradients
from .problem import Problem, map_tensors, require_reverse_mode
from .results import Minimum
from .transforms import below_the_transforms

_METHODS: dict[str, Any] = {
    "rtr": RTR,
    "arc": ARC,
    "lbfgs": RiemannianLBFGS,
    "cg": RiemannianCG,
    "armijo": RiemannianArmijo,
}
_RUN_OPTIONS = set(inspect.signature(RiemannianOptimizer.minimize).parameters) - {"self", "closure"}


@outside_the_compiler
def minimize(
    cost: Callable[..., Tensor],
    start: Any,
    manifold: Any,
    *,
    args: Any = (),
    method: str = "rtr",
    **options: Any,
) -> Minimum:
    """Minimize `cost(x, *args)` over a manifold. Gradients flow through the solution.

    Args:
        cost: returns a real scalar tensor.
        start: a tensor, or a tuple of them for a product of manifolds. `x` has its structure. It
            is projected if it is not feasible, and never changed.
        manifold: a manifold, or a tuple with one for each part of `start`.
        args: further arguments of `cost`. The result is differentiable in these, and in any tensor
            or module that `cost` closes over.
        method: "rtr", "arc", "lbfgs", "cg" or "armijo".
        options: that optimizer's, and those of its `minimize`, such as `max_iter`.

    When a gradient is wanted, Newton steps refine the solution until its Hessian settles. If you
    give `eps_g`, they are left out, and the gradient is only as accurate as `eps_g` makes the
    point. The gradient has these limits, also in `minimize_batch`:

    - The point has no derivative along a flat direction of the cost, and a curvature that the dtype
      cannot tell from zero counts as flat. The backward pass warns if the upstream gradient has a
      part along such a direction. It overlooks a part that is smaller than 100 times the point's
      relative error, which can be a few percent in float32.
    - Where a bound is active without a multiplier, the solution has a kink, and you get the
      derivative from one side. In a `Box`, the cost's second derivatives must be finite on the
      walls too; for a cost such as x^1.5, use `Positive` or `Simplex`.
    - Mark your own autograd function `once_differentiable` if its backward pass has no derivative.
    - `torch.func.grad`, `vjp` and `jacrev` work if the cost gets its tensors through `args`. Second
      derivatives, forward mode, `vmap` around a solve and `vectorize=True` raise an error. So does
      a gradient through the constraint of a `LevelSet`, or through a solve with a `process_group`.
    - If the cost has checkpointed attention, run it under `sdpa_kernel(SDPBackend.MATH)`.

    It works under `no_grad` and `inference_mode`. Under autocast and on half-precision tensors, it
    solves in float32. In a compiled model, it runs outside the graph.

    >>> A = torch.diag(torch.tensor([1.0, 2.0, 3.0])).requires_grad_()
    >>> found = minimize(lambda x, A: x @ A @ x, torch.ones(3), Sphere(), args=(A,))
    >>> found.loss.backward()  # The derivative of the lowest eigenvalue.
    >>> found.status, round(A.grad[0, 0].item(), 4)
    ('second_order', 1.0)
    """
    check_choice("method", method, _METHODS)
    if is_under_a_transform():
        return below_the_transforms(
            lambda f, x, args: minimize(f, x, manifold, args=args, method=method, **options),
            cost,
            start,
            args,
        )
    problem = Problem(cost, start, manifold, args)
    with problem.solving():
        # The derivative must see the dropout mask that the solve had.
        replay = Replay([x.device for x in problem.starts], first_call_counts=False)
        parameters, result = solve_alone(
            problem, problem.starts, problem.args, _METHODS[method], options
        )
        values = [parameter.detach()[None] for parameter in parameters]

        def cost_of_one(_: Tensor, points: Values) -> Tensor:
            with replay.call():
                loss = problem.cost([x[0] for x in points], *problem.args)
            return as_loss(loss if isinstance(loss, Tensor) else values[0].real.new_tensor(loss))[
                None
            ]

        objective = BatchObjective(cost_of_one, BatchSpace(problem.manifolds, problem.starts), 1)
        rows = torch.zeros(1, dtype=torch.long, device=objective.space.device)
        loss = cost_of_one(rows, values).detach().clone().fill_(result.loss)
        if problem.wants_gradient:
            with torch.enable_grad():
                is_differentiable = cost_of_one(rows, values).requires_grad
            if is_differentiable and options.get("process_group") is not None:
                raise ValueError(
                    "No gradient flows through a solve with a process_group. Detach what the cost "
                    "depends on, or call minimize under torch.no_grad()."
                )
            has_hessian = (
                is_differentiable
                and result.converged
                and has_exact_hessian(problem, parameters, problem.args, result)
            )
            converged, exact = (
                torch.tensor([flag], device=rows.device) for flag in (result.converged, has_hessian)
            )
            values, loss = with_gradients(
                Solved(
                    objective=objective,
                    values=values,
                    loss=loss,
                    converged=converged,
                    has_hessian=exact,
                    has_own_eps_g=options.get("eps_g") is not None,
                    is_certified=result.status == "second_order" and options.get("eps_h") is None,
                    is_batch=False,
                    inverse=_sparse_inverse(problem, parameters, replay) if has_hessian else None,
                )
            )
        with torch.set_grad_enabled(problem.wants_gradient):
            point, loss = problem.as_point([x[0] for x in values]), loss[0]
    return Minimum(
        point=point,
        loss=loss,
        grad_norm=result.grad_norm,
        lambda_min=result.lambda_min,
        status=result.status,
        converged=result.converged,
        message=for_a_function(result.message),
        iterations=result.iterations,
    )


def solve_alone(
    problem: Problem, starts: Values, args: Any, method: Any, options: dict[str, Any]
) -> tuple[list[Tensor], Result]:
    """Run an optimizer from these starts. Its parameters then hold the solution."""
    parameters: list[Tensor] = list(map(ManifoldParameter, starts, problem.manifolds))
    optimizer = method(
        parameters, **{name: options[name] for name in options.keys() - _RUN_OPTIONS}
    )
    closure = _closure(problem, parameters, args)
    return parameters, optimizer.minimize(
        closure, **{name: options[name] for name in options.keys() & _RUN_OPTIONS}
    )


def has_exact_hessian(
    problem: Problem, parameters: list[Tensor], args: Any, result: Result
) -> bool:
    """Whether autograd has Hessian products at the solution, and finite differences agree."""
    if result.status == "second_order" and result.hessian == AUTOGRAD:
        return True
    objective = Objective(
        parameters, _closure(problem, parameters, args), Derivatives(), observing=True
    )
    objective.needs_hessian = False
    point = Point(objective, objective.space.read(), second_order=True)
    try:
        is_reconciled = checked_model(Hessian(point), for_a_verdict(0)).is_reconciled
    except NonFiniteProductError:
        return False
    finally:
        objective.space.load(point.values)
    return is_reconciled and objective.hessian_source == AUTOGRAD


def _sparse_inverse(problem: Problem, parameters: list[Tensor], replay: Replay) -> Operator | None:
    closure = replay.call()(_closure(problem, parameters, problem.args))
    objective = Objective(parameters, closure, Derivatives(), observing=True)
    return sparse_inverse(Hessian(Point(objective, objective.space.read(), second_order=True)))


def _closure(problem: Problem, parameters: list[Tensor], args: Any) -> Callable[[], Any]:
    detached = map_tensors(Tensor.detach, args)
    return lambda: require_reverse_mode(problem.cost(parameters, *detached))
