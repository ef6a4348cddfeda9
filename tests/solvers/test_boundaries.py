"""Costs that pull a point to the edge of its manifold."""

import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.optimizers import every_optimizer, second_order_optimizers
from helpers.problems import F64, randn

PULLS = {
    "ball": (rt.PoincareBall(), None, lambda x: -30 * x[:, 0].sum()),
    "ball, by distance": (
        rt.PoincareBall(),
        None,
        lambda x: -30 * rt.PoincareBall().dist(x, 0 * x).sum(),
    ),
    "hyperboloid": (rt.Hyperboloid(), None, lambda x: -30 * x[:, 0].log().sum()),
    "simplex": (rt.Simplex(), None, lambda x: 30 * x[:, 1:].sum()),
    "simplex, entropy": (rt.Simplex(), None, lambda x: -30 * (x * x.log()).sum()),
    "simplex, exp": (rt.Simplex(), "exp", lambda x: 30 * x[:, 1:].sum()),
    "simplex, linear": (rt.Simplex(), "linear", lambda x: 30 * x[:, 1:].sum()),
    "permutation": (rt.DoublyStochastic(), None, lambda x: -30 * x.trace()),
    "positive": (rt.Positive(), None, lambda x: 30 * x.sum()),
    "rank": (rt.FixedRank(3), None, lambda x: 10 * (x - 1).square().sum()),
    "rank, orthographic": (rt.FixedRank(3), "orthographic", lambda x: 10 * (x - 1).square().sum()),
    "rank, to zero": (rt.FixedRank(3), None, lambda x: 10 * x.square().sum()),
    "factor": (
        rt.PSDFixedRank(),
        None,
        lambda x: 10 * (x.square().sum() - x.sum(0).square().sum() / 4),
    ),
}


@pytest.mark.slow
@every_optimizer
@both_precisions
@pytest.mark.parametrize("pull", PULLS)
def test_no_nan_and_no_escape(make, real, pull):
    manifold, retraction, cost = PULLS[pull]
    x = rt.ManifoldParameter(manifold.random(4, 4, dtype=real), manifold, retraction)
    optimizer = make([x])
    losses = [optimizer.step(lambda: cost(x)).item() for _ in range(30)]
    assert manifold.contains(x)
    assert losses[-1] < losses[0]


@every_optimizer
@pytest.mark.parametrize("pull", ["ball, by distance", "simplex, exp", "rank, orthographic"])
def test_steps_stay_within_the_radius_at_their_point(make, pull):
    manifold, name, cost = PULLS[pull]
    built_in, shares = manifold.retraction(name), []

    def watched(x, u):
        shares.append(manifold.inner(x, u, u).sum().sqrt().item() / built_in.radius_at(x))
        return built_in(x, u)

    retraction = rt.Retraction(
        watched, order=2, radius=built_in.radius / 100, local_radius=built_in.local_radius
    )
    x = rt.ManifoldParameter(manifold.random(4, 4, dtype=F64), manifold, retraction)
    optimizer = make([x])
    for _ in range(10):
        optimizer.step(lambda: cost(x))
    assert 0 < max(shares) <= (1 if built_in.local_radius else 0.01) * (1 + 1e-9)


@second_order_optimizers
def test_a_solution_on_the_simplexs_boundary_is_reached(make):
    target = torch.tensor([0.9, 0.5, -0.3, 0.1], dtype=F64)
    x = rt.ManifoldParameter(torch.ones(4, dtype=F64), rt.Simplex())
    assert make([x]).minimize(lambda: (x - target).square().sum()).status == "second_order"
    assert_close(x.data, torch.tensor([0.7, 0.3, 0, 0], dtype=F64))


@second_order_optimizers
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_cost_on_doubly_stochastic_matrices_finds_the_assignment(make, seed):
    costs = randn(6, 6, seed=seed)
    x = rt.ManifoldParameter(torch.ones(6, 6, dtype=F64), rt.DoublyStochastic())
    result = make([x], eps_g=1e-6).minimize(lambda: (costs * x).sum())
    assert result.converged
    assert result.loss == pytest.approx(
        costs[scipy.optimize.linear_sum_assignment(costs)].sum().item()
    )


def test_a_vanishing_singular_value_does_not_hold_back_the_others():
    target = randn(8, 1) @ randn(1, 7, seed=1)
    start = torch.diag(torch.tensor([3, 1, 1e-9, 0, 0, 0, 0, 0], dtype=F64))[:, :7]
    x = rt.ManifoldParameter(start, rt.FixedRank(3))
    assert rt.RTR([x]).minimize(lambda: (x - target).square().sum()).loss < 1e-15


def assignment(size, real):
    costs = randn(size, size, seed=size).to(real)
    best = costs[scipy.optimize.linear_sum_assignment(costs)].sum().item()
    return rt.DoublyStochastic(), torch.eye(size) + 1e-30, lambda x: (costs * x).sum(), best


def nearest(manifold, start, target, best):
    return lambda real: (manifold, start, lambda x: (x - target.to(real)).square().sum(), best)


def diagonal(*entries):
    return torch.tensor(entries, dtype=F64).diag()


TURN = torch.linalg.qr(randn(3, 3)).Q
LOW_RANK = randn(9, 2) @ randn(2, 8, seed=1)
# Each starts where the metric hides the way to the optimum, or has that on the boundary.
CORNERS = {
    "small assignment": lambda real: assignment(5, real),
    "larger assignment": lambda real: assignment(12, real),
    "simplex": nearest(rt.Simplex(), torch.tensor([1, 1e-30, 1e-30]), torch.tensor([0, 2, 0]), 1),
    "positive": nearest(rt.Positive(), torch.full((2,), 1e-30), torch.tensor([3, -2]), 4),
    "singular start": nearest(
        rt.SymmetricPositiveDefinite(), diagonal(1, 1, 1e-25), TURN @ diagonal(1, 2, 3) @ TURN.T, 0
    ),
    "singular optimum": nearest(
        rt.SymmetricPositiveDefinite(), torch.eye(3), TURN @ diagonal(2, 1, -1) @ TURN.T, 1
    ),
    "rim": nearest(rt.PoincareBall(), torch.tensor([0.9999, 0]), torch.tensor([-0.3, 0.2]), 0),
    "wrong direction": nearest(rt.FixedRank(2), diagonal(3, 0, 0, 3e-5), diagonal(3, 2, 1, 0), 1),
    "too high a rank": nearest(rt.FixedRank(4), randn(9, 8, seed=2), LOW_RANK, 0),
}


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("corner", CORNERS)
@pytest.mark.parametrize("solver", ["rtr", "arc", "lbfgs", "batch"])
def test_a_verdict_at_a_boundary_is_the_optimum(real, corner, solver):
    manifold, start, cost, best = CORNERS[corner](real)
    if solver == "batch":
        found = rt.minimize_batch(cost, start.to(real)[None], manifold)[0]
    else:
        found = rt.minimize(cost, start.to(real), manifold, method=solver, max_iter=400)
    assert found.converged or solver == "lbfgs", found
    if found.converged:
        assert abs(found.loss - best) <= torch.finfo(real).eps * (300 + 50 * abs(best))
    if found.status == "second_order" and "assignment" in corner:
        assert found.lambda_min > -1e-3


@pytest.mark.parametrize("corner", ["small assignment", "simplex", "positive", "singular start"])
def test_explicit_tolerances_do_not_hide_the_way_inside(corner):
    manifold, start, cost, best = CORNERS[corner](F64)
    found = rt.minimize(cost, start.double(), manifold, method="cg", eps_g=1e-6)
    assert found.loss.item() == pytest.approx(best, abs=1e-4)


def test_steps_inside_give_way_to_newtons():
    weights, target = torch.logspace(-3, 3, 5, dtype=F64), torch.tensor([0.5, 0.3, 0.2, 0, 0])
    x = rt.ManifoldParameter(torch.tensor([1e-30] * 4 + [1], dtype=F64), rt.Simplex())
    result = rt.RTR([x]).minimize(lambda: weights @ (x - target) ** 2 + 1e-3, max_iter=120)
    assert (result.converged, result.loss) == (True, pytest.approx(1e-3))


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("c", [1.0, 4.0])
def test_an_optimum_on_the_rim_is_reached_and_an_endless_fall_does_not_converge(real, c):
    ball, start = rt.PoincareBall(c), torch.tensor([0.1, 0.2, 0.3], dtype=real)
    first, second = (rt.minimize(lambda x: x[0], start, ball, method=m) for m in ("lbfgs", "rtr"))
    for found in (first, second):
        assert abs(found.loss + c**-0.5) <= torch.finfo(real).eps ** (2 / 3)
    assert first.converged
    assert "boundary" in second.message
    endless = rt.minimize(lambda x: -ball.dist(start / 2, x), start, ball, method="lbfgs")
    assert not endless.converged


@pytest.mark.parametrize("make", [rt.RTR, rt.RiemannianLBFGS])
def test_a_point_on_the_rim_does_not_creep_along_it(make):
    target = torch.tensor([1.6, 0.0, 1.2], dtype=F64)
    x = rt.ManifoldParameter(torch.tensor([1 - 1e-9, 0, 0], dtype=F64), rt.PoincareBall())
    result = make([x]).minimize(lambda: (x - target).square().sum(), max_iter=100)
    assert result.loss == pytest.approx(1, abs=1e-6)
