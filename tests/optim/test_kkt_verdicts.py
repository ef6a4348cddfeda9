"""What AugmentedLagrangian claims: in corners, and on Hock and Schittkowski's problems."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian

import torchrtr as rt

from helpers.hock_schittkowski import PROBLEMS
from helpers.problems import F64

SLOW = pytest.mark.slow


def solve(start, cost, equality=None, inequality=None, make=rt.RTR, real=F64, **limits):
    x = start if isinstance(start, nn.Parameter) else nn.Parameter(torch.tensor(start, dtype=real))
    closures = [each and (lambda each=each: each(x)) for each in (equality, inequality)]
    return rt.AugmentedLagrangian(make([x]), *closures).minimize(lambda: cost(x), **limits)


def solve_problem(problem, *, in_a_box=False, real=F64, make=rt.RTR, **limits):
    """The bounds are a Box, or further inequalities of which some are infinite."""
    manifold = rt.Box(problem.lower, problem.upper) if in_a_box else rt.Euclidean()
    x = rt.ManifoldParameter(torch.tensor(problem.start, dtype=real), manifold)
    inequality = problem.inequality if in_a_box else with_walls(problem)
    return x, solve(x, problem.cost, problem.equality, inequality, make, **limits)


def with_walls(problem):
    return lambda x: torch.cat([problem.inequality(x), problem.walls(x)])


def unit_cube(x):
    return torch.cat([-x, x - 1])


@pytest.mark.parametrize("in_a_box", [False, pytest.param(True, marks=SLOW)])
@pytest.mark.parametrize(
    ("make", "real"),
    [
        (rt.RTR, F64),
        pytest.param(rt.ARC, F64, marks=SLOW),
        pytest.param(rt.RTR, torch.float32, marks=SLOW),
    ],
)
def test_the_saddle_of_problem_33_is_left(in_a_box, make, real):
    _, result = solve_problem(PROBLEMS[33], in_a_box=in_a_box, real=real, make=make)
    assert (result.status, result.loss) == ("second_order", pytest.approx(2**0.5 - 6, rel=1e-5))


@pytest.mark.filterwarnings("error")
def test_the_knee_of_a_penalty_is_not_taken_for_a_wrong_hessian():
    def inequality(x):
        return torch.stack([-x[1] - 0.01 * x[0] ** 2, x[0] - 1, -x[0]])

    result = solve([0.0, 1.0], lambda x: x[1], inequality=inequality)
    assert (result.status, result.hessian) == ("second_order", "autograd")
    assert result.loss == pytest.approx(-0.01)


# The size, the cost, the inequalities and the lowest cost. All start at 0, where no constraint has
# a multiplier.
CORNERS = {
    "closed saddle": (2, lambda x: x[0] * x[1], torch.neg, 0),
    "open saddle": (2, lambda x: -x[0] * x[1], unit_cube, -1),
    "hidden": (3, lambda x: 5 * x[0] * (x[1] + x[2]) + x @ x - 3 * x[1] * x[2], unit_cube, -1),
    "repeated": (2, lambda x: x[0] - x[1] ** 2, lambda x: torch.cat([-x, unit_cube(x)]), -1),
    "slanted": (
        2,
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: torch.stack([x[1], -x[1]]) - x[0] / 2,
        0,
    ),
}


@pytest.mark.parametrize(
    ("real", "unit"),
    [(torch.float32, 1), pytest.param(F64, 30, marks=SLOW)],
)
@pytest.mark.parametrize("corner", CORNERS)
def test_second_order_in_a_corner_means_its_optimum(corner, real, unit):
    size, cost, inequality, best = CORNERS[corner]
    units = unit ** torch.linspace(-1, 1, size, dtype=real)
    result = solve(
        [0] * size, lambda x: cost(x / units), None, lambda x: inequality(x / units), real=real
    )
    assert (result.status, result.loss) == ("second_order", pytest.approx(best, abs=1e-4))


@SLOW
@pytest.mark.parametrize(("sign", "best"), [(1, 0), (-1, -1)])
def test_a_corner_too_large_for_the_matrix(sign, best):
    result = solve([0] * 1100, lambda x: x[1:] @ x[1:] + sign * x[0] ** 2, None, unit_cube)
    assert (result.status, result.loss) == ("second_order", pytest.approx(best))


@SLOW
def test_a_corner_that_cannot_be_decided_is_first_order():
    result = solve([0] * 30, lambda x: x.sum() ** 2 - x @ x, None, torch.neg)
    assert (result.status, result.converged, result.loss) == ("first_order", False, 0)
    assert "no multiplier" in result.message


@pytest.mark.parametrize("make", [rt.RTR, rt.RiemannianLBFGS])
@pytest.mark.parametrize("cost", [lambda x: 0 * x.sum(), lambda x: x.new_tensor(5.0)])
def test_a_search_for_a_feasible_point_converges(make, cost):
    result = solve([0.3, 0.4, 0.2], cost, lambda x: x @ x - 1, lambda x: 0.8 - x[0], make)
    assert (result.converged, result.violation < 1e-8) == (True, True)


def test_a_run_from_a_solution_without_multipliers_converges_again():
    x = nn.Parameter(torch.tensor([0.3, 2, 0.2], dtype=F64))
    for _ in range(3):
        result = solve(x, lambda x: (x - x.roll(1)).cosh().sum(), lambda x: x @ x - 1)
        assert (result.status, result.loss) == ("second_order", pytest.approx(3))


def test_a_detached_cost_is_not_taken_for_a_constant():
    x = nn.Parameter(torch.ones(2))
    with pytest.raises(ValueError, match="detached"):
        solve(x, lambda x: x.detach().sum(), None, torch.neg)
    assert x.tolist() == [1, 1]


def test_an_infinite_bound_is_no_bound_but_an_infinite_violation_is_refused():
    result = solve([3, 3], lambda x: x @ x, None, lambda x: x.new_tensor([1, -math.inf]) - x)
    assert (result.converged, result.loss) == (True, pytest.approx(1))
    assert result.inequality_multipliers.tolist() == pytest.approx([2, 0])
    with pytest.raises(ValueError, match="NaN or inf"):
        solve([3, 3], lambda x: x @ x, None, lambda x: math.inf - x)


@SLOW
@pytest.mark.parametrize("make", [rt.RTR, rt.ARC])
def test_a_logarithm_does_not_hold_the_run_at_its_edge(make):
    _, result = solve_problem(PROBLEMS[112], make=make, max_iter=60)
    assert (result.converged, result.loss) == (True, pytest.approx(-47.76109086))
    logits = torch.tensor([0, -8, 2, -3, -12], dtype=F64)
    parts = (lambda x: x @ (x.log() - logits)), (lambda x: x.sum() - 1), torch.neg
    result = solve([0.2] * 5, *parts, make, max_iter=120)
    assert (result.converged, result.loss) == (True, pytest.approx(-logits.logsumexp(0).item()))


def is_solved(problem, x):
    x = torch.as_tensor(x).detach()
    violation = torch.cat([problem.equality(x).abs(), with_walls(problem)(x)]).max()
    return bool(
        violation < 1e-6
        and abs(problem.cost(x) - problem.optimum) < 1e-6 * (1 + abs(problem.optimum))
    )


def by_slsqp(problem):
    """With exact derivatives, and at the better of its default and a tight tolerance."""

    def pair(function):
        return {
            "fun": lambda x: function(torch.tensor(x)).numpy(),
            "jac": lambda x: jacobian(function, torch.tensor(x)).numpy(),
        }

    constraints = [{"type": "eq", **pair(problem.equality)}] if problem.h else []
    constraints += [{"type": "ineq", **pair(lambda x: -problem.inequality(x))}] if problem.g else []
    options = {
        "bounds": scipy.optimize.Bounds(problem.lower, problem.upper),
        "constraints": constraints,
    }
    options |= {"x0": problem.start, "method": "SLSQP", "options": {"maxiter": 500}}
    runs = (scipy.optimize.minimize(**pair(problem.cost), **options, tol=t) for t in (1e-6, 1e-12))
    return any(run.success and is_solved(problem, run.x) for run in runs)


def assert_kkt(problem, x, result):
    """By autograd's own derivatives, with the multipliers that were returned."""
    equality, inequality = result.equality_multipliers, result.inequality_multipliers

    def constraints(x):
        return torch.cat([problem.equality(x), with_walls(problem)(x).clamp_min(-1)])

    def lagrangian(x):
        return problem.cost(x) + torch.cat([equality, inequality]) @ constraints(x)

    values, slope = constraints(x), 1 + jacobian(problem.cost, x).norm()
    assert torch.cat([values[: len(equality)].abs(), values[len(equality) :]]).max() < 1e-6
    assert inequality.min() >= 0
    assert (inequality * values[len(equality) :]).abs().max() < 1e-6 * slope
    assert jacobian(lagrangian, x).norm() < 1e-5 * slope
    tangents = scipy.linalg.null_space(jacobian(constraints, x)[values.abs() < 1e-6].numpy())
    curvatures = np.linalg.eigvalsh(tangents.T @ hessian(lagrangian, x).numpy() @ tangents)
    assert curvatures.min(initial=0) > -1e-5 * slope


@SLOW
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SLSQP's own.
def test_hock_schittkowski_without_a_false_claim_and_as_many_as_slsqp():
    ours, theirs = set(), {number for number, problem in PROBLEMS.items() if by_slsqp(problem)}
    for number, problem in PROBLEMS.items():
        x, result = solve_problem(problem)
        if result.converged:
            assert_kkt(problem, x.detach(), result)
            assert is_solved(problem, x), number
            ours.add(number)
    assert len(ours) >= len(theirs) >= 30


@SLOW
def test_hock_schittkowski_with_the_bounds_as_a_box():
    for number, problem in PROBLEMS.items():
        has_bounds = (problem.lower, problem.upper) != (-math.inf, math.inf)
        if has_bounds and (problem.h or problem.g) and number != 13:  # Its optimum is no KKT point.
            x, result = solve_problem(problem, in_a_box=True)
            assert (result.status, is_solved(problem, x)) == ("second_order", True), number
