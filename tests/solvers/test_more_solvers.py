"""Conjugate gradients, L-BFGS and cubic regularization."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.linalg.cubic import cubic_step
from torchrtr.linalg.lanczos import Lanczos
from torchrtr.solvers.steps import directions, line_search

from helpers.cases import every_case
from helpers.problems import F64, brockett, randn, rosenbrock, symmetric

line_searches = pytest.mark.parametrize("make", [rt.RiemannianCG, rt.RiemannianLBFGS])
all_three = pytest.mark.parametrize("make", [rt.RiemannianCG, rt.RiemannianLBFGS, rt.ARC])


@all_three
@every_case
def test_reaches_a_target_on_every_manifold(make, case):
    target = case.features(case.point(7))
    x = rt.ManifoldParameter(case.point(), case.manifold)
    result = make([x]).minimize(lambda: ((d := case.features(x) - target).conj() * d).real.sum())
    assert (result.converged, result.iterations < 150) == (True, True)
    assert_close(case.features(x.data), target, rtol=0, atol=1e-5)


@all_three
def test_rosenbrocks_valley(make):
    x = nn.Parameter(torch.tensor([-1.2, 1.0], dtype=F64))
    result = make([x], eps_g=1e-10).minimize(lambda: rosenbrock(x))
    assert (result.converged, result.iterations < 100) == (True, True)
    assert x.tolist() == pytest.approx([1, 1])


@pytest.mark.slow
@line_searches
def test_far_fewer_iterations_than_gradient_descent(make):
    counts = []
    for optimizer in (make, rt.RiemannianArmijo):
        x, cost, _ = brockett(30, 3)
        counts.append(optimizer([x], eps_g=1e-6).minimize(cost).iterations)
    assert counts[0] < counts[1] / 3


def test_cg_ends_in_n_steps_on_a_quadratic():
    matrix, x = symmetric([1, 2, 3, 4, 5, 6])[0], nn.Parameter(randn(6) / 10)
    assert rt.RiemannianCG([x], eps_g=1e-10).minimize(lambda: x @ matrix @ x).iterations == 6


def test_lbfgs_direction_is_that_of_the_dense_bfgs_update():
    matrix, x = symmetric(range(1, 7))[0], nn.Parameter(randn(6))
    optimizer, points = rt.RiemannianLBFGS([x], history_size=2), [x.detach().clone()]
    result = optimizer.minimize(
        lambda: x @ matrix @ x / 2, max_iter=5, callback=lambda _: points.append(x.detach().clone())
    )
    steps = [after - before for before, after in itertools.pairwise(points)]
    inverse = (
        torch.eye(6, dtype=F64)
        * (steps[3] @ matrix @ steps[3])
        / (matrix @ steps[3]).square().sum()
    )
    for s in steps[2:4]:
        y = matrix @ s
        left = torch.eye(6) - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    assert_close(steps[4], -result.history[4].step_size * inverse @ matrix @ points[4])


@line_searches
@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d,
        torch.neg,
        lambda d: 1e20 * d,
        lambda d: 1e-20 * d,
        lambda d: math.nan * d,
        "sideways",
    ],
)
def test_every_search_is_along_a_gradient_related_direction(make, spoil, monkeypatch):
    x, searched = nn.Parameter(randn(2)), []
    method = type(make([x])._solver())
    search, propose = line_search.LineSearch.search, method._propose

    def spoiled(self, point, *rest):
        if spoil == "sideways":
            return point.gradient.flip(0) * torch.tensor([1, -1]) - 1e-9 * point.gradient
        return spoil(propose(self, point, *rest))

    def watched(self, iterate, direction, *rest):
        searched.append((iterate.point.gradient, direction))
        return search(self, iterate, direction, *rest)

    monkeypatch.setattr(method, "_propose", spoiled)
    monkeypatch.setattr(line_search.LineSearch, "search", watched)
    assert make([x], eps_g=1e-6).minimize(lambda: x[0] ** 2 + 3 * x[1] ** 2 + x[0] ** 4).converged
    for gradient, direction in searched:
        assert (
            -gradient @ direction >= directions.SMALLEST_COSINE * gradient.norm() * direction.norm()
        )
        assert 1e-14 < direction.norm() / gradient.norm() < 1e14


@given(seed=st.integers(0, 999), lowest=st.floats(-3, 1), sigma=st.sampled_from([1e-2, 1, 1e3]))
def test_the_cubic_step_meets_the_global_optimality_conditions(seed, lowest, sigma):
    matrix, gradient = symmetric(torch.linspace(lowest, 9, 6), seed)[0], randn(6, seed=seed + 1000)
    lanczos = Lanczos(matrix.mv, lambda v: v, gradient)
    lanczos.extend(6)
    step = cubic_step(lanczos, gradient.norm().item(), sigma, tolerance=0, max_products=6)
    s, shift = step.vector, sigma * step.length
    assert (matrix @ s + shift * s + gradient).norm() < 1e-4 * (1 + shift * step.length)
    assert shift >= -lowest - 1e-5
    assert step.decrease == pytest.approx(-(gradient @ s + s @ matrix @ s / 2 + shift * s @ s / 3))


def test_arc_adapts_sigma_and_reuses_its_products():
    x = nn.Parameter(torch.tensor([-1.2, 1.0], dtype=F64))
    history = rt.ARC([x], eps_g=1e-8, sigma=1e-3).minimize(lambda: rosenbrock(x)).history
    assert history[0].sigma == 1e-3
    assert not all(record.accepted for record in history)
    for now, then in itertools.pairwise(history):
        assert (then.sigma > now.sigma) == (not now.accepted)
        assert now.accepted or then.inner_iterations == 0
