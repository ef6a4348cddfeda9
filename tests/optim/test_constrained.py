"""AugmentedLagrangian, against closed forms, SLSQP and the problems of Hock and Schittkowski."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.problems import F64, randn

solvers = pytest.mark.parametrize("make", [rt.RTR, rt.ARC, rt.RiemannianLBFGS])


def stack(*values):
    return torch.stack(values)


# By their numbers: the start, the cost, the equalities, the inequalities and the optimum.
HOCK_SCHITTKOWSKI = {
    6: ([-1.2, 1], lambda x: (1 - x[0]) ** 2, lambda x: 10 * (x[1] - x[0] ** 2), None, 0.0),
    7: (
        [2, 2],
        lambda x: (1 + x[0] ** 2).log() - x[1],
        lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
        None,
        -(3**0.5),
    ),
    10: (
        [-10, 10],
        lambda x: x[0] - x[1],
        None,
        lambda x: 3 * x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1,
        -1.0,
    ),
    14: (
        [2, 2],
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        lambda x: x[0] - 2 * x[1] + 1,
        lambda x: x[0] ** 2 / 4 + x[1] ** 2 - 1,
        9 - 2.875 * 7**0.5,
    ),
    29: (
        [1, 1, 1],
        lambda x: -x.prod(),
        None,
        lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 - 48,
        -16 * 2**0.5,
    ),
    37: (
        [10, 10, 10],
        lambda x: -x.prod(),
        None,
        lambda x: torch.cat([stack(x[0] + 2 * x[1] + 2 * x[2] - 72), -x, x - 42]),
        -3456.0,
    ),
    39: (
        [2, 2, 2, 2],
        lambda x: -x[0],
        lambda x: stack(x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2),
        None,
        -1.0,
    ),
    40: (
        [0.8] * 4,
        lambda x: -x.prod(),
        lambda x: stack(x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]),
        None,
        -0.25,
    ),
    71: (
        [1, 5, 5, 1],
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        lambda x: x @ x - 40,
        lambda x: torch.cat([stack(25 - x.prod()), 1 - x, x - 5]),
        17.0140173,
    ),
}


def solve(make, x, cost, equality=None, inequality=None, **options):
    closures = [each and (lambda each=each: each(x)) for each in (equality, inequality)]
    return rt.AugmentedLagrangian(make([x]), *closures, **options).minimize(lambda: cost(x))


@pytest.mark.slow
@solvers
@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
@pytest.mark.parametrize(("real", "accuracy"), [(F64, 1e-7), (torch.float32, 2e-4)])
def test_hock_schittkowski(make, number, real, accuracy):
    start, cost, equality, inequality, optimum = HOCK_SCHITTKOWSKI[number]
    x = nn.Parameter(torch.tensor(start, dtype=real))
    result = solve(make, x, cost, equality, inequality)
    assert result.converged, result
    assert result.loss == pytest.approx(optimum, rel=accuracy, abs=accuracy)
    lagrangian = cost(x)
    if equality:
        lagrangian = lagrangian + (result.equality_multipliers * equality(x)).sum()
    if inequality:
        lagrangian = lagrangian + (result.inequality_multipliers * inequality(x)).sum()
        assert (result.inequality_multipliers >= 0).all()
    slope = torch.autograd.grad(cost(x), x)[0].norm()
    assert torch.autograd.grad(lagrangian, x)[0].norm() <= 30 * accuracy * (1 + slope)


@pytest.mark.slow
@solvers
@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_program_in_mixed_units_agrees_with_slsqp(make, seed):
    root, slopes, rows = (
        randn(8, 6, seed=seed),
        randn(6, seed=seed + 10),
        randn(7, 6, seed=seed + 20),
    )
    units = torch.logspace(-6, 6, 7, dtype=F64)

    def cost(x):
        return (root @ x).square().sum() + 5 * slopes @ x

    reference = scipy.optimize.minimize(
        lambda x: cost(torch.tensor(x)).item(),
        np.zeros(6),
        method="SLSQP",
        constraints=[
            {"type": "eq", "fun": lambda x: rows[:2].numpy() @ x - 0.1},
            {"type": "ineq", "fun": lambda x: 0.3 - rows[2:].numpy() @ x},
        ],
        tol=1e-12,
    )
    x = nn.Parameter(torch.zeros(6, dtype=F64))
    result = solve(
        make,
        x,
        lambda x: 1e5 * cost(x),
        lambda x: units[:2] * (rows[:2] @ x - 0.1),
        lambda x: units[2:] * (rows[2:] @ x - 0.3),
    )
    assert result.converged
    assert_close(x.data, torch.tensor(reference.x), rtol=0, atol=1e-5)


@solvers
@both_precisions
def test_the_nonnegative_unit_vector_nearest_to_a_target(make, real):
    target = randn(2, 5).to(real)
    x = rt.ManifoldParameter(torch.ones(2, 5, dtype=real), rt.Sphere())
    result = solve(make, x, lambda x: -(target * x).sum(), inequality=torch.neg)
    assert result.converged
    assert_close(x.data, rt.Sphere().project(target.relu()), rtol=0, atol=1e-4)
    assert_close(result.inequality_multipliers, (-target).relu(), rtol=0, atol=1e-3)
    assert (result.equality_multipliers.shape, result.violation < 1e-4) == ((0,), True)


@solvers
@both_precisions
@pytest.mark.parametrize(
    ("manifold", "equality", "inequality"),
    [
        (rt.Sphere(), lambda x: x[0] - 2, None),
        (rt.Euclidean(), None, lambda x: stack(x[0] + 1, 1 - x[0])),
        (rt.Euclidean(), lambda x: x @ x + 1, None),
        (rt.Simplex(), None, lambda x: x - 0.1),
    ],
)
def test_infeasible_constraints_are_named(make, real, manifold, equality, inequality):
    x = rt.ManifoldParameter(torch.ones(3, dtype=real), manifold)
    result = solve(make, x, lambda x: (x - 0.5).square().sum(), equality, inequality)
    assert (result.converged, result.violation > 0.2) == (False, True)
    assert "appear to be infeasible" in result.message
    assert manifold.contains(x)


def test_an_explicit_tolerance_and_a_closure_in_torchs_style():
    x = nn.Parameter(torch.zeros(2, dtype=F64))
    method = rt.AugmentedLagrangian(rt.RTR([x]), lambda: x.sum() - 2, tol=1e-13)

    def closure():
        method.optimizer.zero_grad()
        (loss := x @ x).backward()
        return loss.item()

    result = method.minimize(closure)
    assert (result.converged, result.violation <= 1e-13) == (True, True)
    assert (result.loss, result.equality_multipliers.item()) == pytest.approx((2, -2))
    assert method.minimize(closure).iterations < result.iterations / 3


def test_limits_count_all_rounds_and_the_run_can_go_on():
    start, cost, equality, inequality, optimum = HOCK_SCHITTKOWSKI[71]
    x = nn.Parameter(torch.tensor(start, dtype=F64))
    method = rt.AugmentedLagrangian(rt.RTR([x]), lambda: equality(x), lambda: inequality(x))
    for limit, status in [
        ({"max_iter": 3}, "max_iter"),
        ({"max_time": 0}, "max_time"),
        ({"callback": lambda _: True}, "stopped"),
    ]:
        result = method.minimize(lambda: cost(x), **limit)
        assert (result.status, result.converged, result.iterations <= 3) == (status, False, True)
    assert method.minimize(lambda: cost(x)).loss == pytest.approx(optimum)


def test_a_complex_equality():
    z = rt.ManifoldParameter(torch.tensor([1, 1j], dtype=torch.complex128), rt.Sphere())
    result = solve(rt.RTR, z, lambda z: z[1].real, lambda z: z[0] - 0.6j)
    assert (result.converged, result.loss) == (True, pytest.approx(-0.8))


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x: x > 0, "return a - b"),
        (lambda x: x.detach(), "detached"),
        (lambda x: x * math.nan, "NaN"),
    ],
)
def test_bad_constraints(constraint, message):
    x = nn.Parameter(torch.ones(2))
    with pytest.raises((TypeError, ValueError), match=message):
        solve(rt.RTR, x, torch.sum, inequality=constraint)
    assert x.tolist() == [1, 1]


def test_optimizers_that_cannot_serve_are_refused():
    x = nn.Parameter(torch.ones(2))
    with pytest.raises(TypeError, match="closure optimizer"):
        rt.AugmentedLagrangian(rt.RiemannianAdam([x]), lambda: x)
    with pytest.raises(ValueError, match="leave out the penalty"):
        rt.AugmentedLagrangian(rt.RTR([x], gradient=lambda x: x), lambda: x)


def at(*values, real=F64):
    return nn.Parameter(torch.tensor(values, dtype=real))


@pytest.mark.slow
@solvers
@pytest.mark.parametrize(("real", "unit"), [(torch.float32, 1e3), (F64, 1e7)])
def test_variables_in_mixed_units(make, real, unit):
    units = torch.tensor([unit, 1 / unit], dtype=real)
    x = at(0, 0, real=real)
    result = solve(
        make, x, lambda x: (x / units - 2).square().sum(), None, lambda x: (x / units).sum() - 1
    )
    assert (result.converged, result.loss) == (True, pytest.approx(4.5, rel=1e-4))
    y = at(unit**2, 0, real=real)
    result = solve(
        make, y, lambda y: (y[0] / unit**2 - 1) ** 2 + (y[1] - 2) ** 2, None, lambda y: y[1] - 1
    )
    assert (result.converged, result.loss) == (True, pytest.approx(1, rel=1e-4))


def test_a_hard_start_is_not_taken_for_infeasibility():
    steep = solve(
        rt.RTR, at(15, 0), lambda x: (x - 3).square().sum(), None, lambda x: x.exp().sum() - 2
    )
    assert (steep.converged, steep.loss) == (True, pytest.approx(18))
    x = rt.ManifoldParameter(at(1, 1e-8, 1e-8).data, rt.Simplex())
    corner = solve(
        rt.RTR, x, lambda x: x[1] + 2 * x[2], None, lambda x: x[:2] - x.new_tensor([0.3, 0.4])
    )
    assert (corner.converged, corner.loss) == (True, pytest.approx(1))
