"""Solving in a Box, against closed forms and SciPy's lsq_linear and L-BFGS-B."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.linalg.cone import negative_in_cone

from helpers.cases import both_precisions
from helpers.layers import as_a_batch, both_functions
from helpers.problems import F64, randn

INF, UNIT = math.inf, rt.Box(0, 1)
METHODS = "rtr", "arc", "lbfgs", "cg", "batch"


def solve(method, cost, start, box, **options):
    if method == "batch":
        return as_a_batch(cost, start, box, **options)
    return rt.minimize(cost, start, box, method=method, **options)


class Fit:
    """Least squares with a condition number of 1e4. An exact fit has walls without multipliers."""

    def __init__(self, seed, real=F64, size=8, spread=0, is_exact=False):
        rng = np.random.default_rng(seed)
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
        self.matrix = rng.normal(size=(3 * size, size)) * np.logspace(0, -2, size) @ turn
        lower, upper, truth = -rng.random(size), rng.random(size), 2 * rng.normal(size=size)
        lower[::4], upper[::3] = -INF, INF
        self.targets = self.matrix @ (truth.clip(lower, upper) if is_exact else truth)
        self.best = scipy.optimize.lsq_linear(
            self.matrix, self.targets, (lower, upper), "bvls", 1e-15, max_iter=10_000
        )
        self.units = 10 ** rng.uniform(-spread, spread, size)
        self.box = rt.Box(lower * self.units, upper * self.units)
        self.start = torch.tensor(rng.choice([0, 100]) * rng.normal(size=size) * self.units).to(
            real
        )
        self._data = torch.tensor(self.matrix / self.units), torch.tensor(self.targets)

    def residuals(self, x):
        return self._data[0].to(x) @ x - self._data[1].to(x)

    def cost(self, x):
        return self.residuals(x).square().sum()

    def check(self, found):
        eps, best = torch.finfo(found.point.dtype).eps, 2 * self.best.cost
        assert found.converged, found
        assert self.box.contains(found.point)
        reached = np.sum((self.matrix @ (found.point.numpy() / self.units) - self.targets) ** 2)
        assert reached - best <= 100 * eps * (best + 10 * eps * self.targets @ self.targets)


@pytest.mark.parametrize("method", METHODS)
@both_precisions
def test_entries_end_exactly_on_their_walls(method, real):
    fit = Fit(1, real)
    fit.check(found := solve(method, fit.cost, fit.start, fit.box))
    sides = (found.point == fit.box.upper.to(real)).int() - (
        found.point == fit.box.lower.to(real)
    ).int()
    assert sides.tolist() == fit.best.active_mask.tolist()
    assert sides.any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rtr", "arc", "batch", "whole sum"])
@settings(max_examples=12)
@given(
    seed=st.integers(0, 999),
    real=st.sampled_from([F64, torch.float32]),
    spread=st.sampled_from([0, 3]),
    is_exact=st.booleans(),
)
def test_least_squares_agree_with_lsq_linear(method, seed, real, spread, is_exact):
    fit = Fit(seed, real, spread=spread, is_exact=is_exact)
    if method == "whole sum":
        fit.check(rt.minimize(lambda x: rt.sum_of_squares(fit.residuals, x), fit.start, fit.box))
    else:
        fit.check(solve(method, fit.cost, fit.start, fit.box))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rtr", "arc", "batch"])
def test_walls_take_no_more_iterations_than_the_inside(method):
    fits = [Fit(seed, size=20) for seed in range(4)]
    bounded = sum(solve(method, f.cost, f.box.project(f.start), f.box).iterations for f in fits)
    free = sum(
        solve(method, f.cost, f.box.project(f.start), rt.Euclidean()).iterations for f in fits
    )
    assert bounded <= free


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rtr", "batch"])
def test_a_problem_too_large_for_a_dense_model(method):
    fit = Fit(0, size=300)
    fit.check(solve(method, fit.cost, fit.start, fit.box))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in METHODS),
        ("rtr", {"hessian": "finite_difference"}),
        ("rtr", {"preconditioner": lambda x, u: u / 100}),
    ],
)
def test_rosenbrocks_valley_agrees_with_l_bfgs_b(method, options):
    lower, upper = [-1, -1, 0.2, 0.3], [0.6, 2, 0.2, INF]
    reference = scipy.optimize.minimize(
        scipy.optimize.rosen,
        np.zeros(4),
        jac=scipy.optimize.rosen_der,
        bounds=list(zip(lower, upper, strict=True)),
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-12},
    )

    def cost(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    found = solve(method, cost, torch.zeros(4, dtype=F64), rt.Box(lower, upper), **options)
    assert found.converged
    assert_close(found.point, torch.tensor(reference.x), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_sum_of_squares_by_rows_is_solved_with_its_factor():
    size, targets = 250, randn(250, 2)
    rows, box = torch.arange(size), rt.Box([0, -INF], [0.1, 0.05])
    x = rt.ManifoldParameter(torch.zeros(size, 2, dtype=F64), box)

    def cost():
        smoothness = rt.sum_of_squares(lambda a, b: 9 * (a - b), (x, rows[:-1]), (x, rows[1:]))
        return smoothness + rt.sum_of_squares(lambda a: a - targets, (x, rows))

    result = rt.RTR([x]).minimize(cost)
    matrix = np.vstack([9 * np.diff(np.eye(size), axis=0), np.eye(size)])
    for k in range(2):
        values = np.concatenate([np.zeros(size - 1), targets[:, k]])
        best = scipy.optimize.lsq_linear(
            matrix, values, (box.lower[k], box.upper[k]), "bvls", 1e-14
        )
        assert best.active_mask.any()
        assert_close(x.data[:, k], torch.tensor(best.x))
    # Only a factorization proves λmin, and it takes fewer products than one per free entry.
    assert (result.status, result.failure_probability) == ("second_order", 0)
    assert result.hessian_evaluations < size


def hidden_saddle(x):
    """At 0 the lowest eigenvector leaves the box on both sides, but (0, 1, 1) leads down."""
    return 5 * x[0] * (x[1] + x[2]) + x @ x - 3 * x[1] * x[2]


# The cost, the start, the box and the lowest cost.
CORNERS = {
    "maximum": (lambda x: -(x @ x), [0] * 4, UNIT, -4),
    "open saddle": (lambda x: -x[0] * x[1], [0] * 2, UNIT, -1),
    "closed saddle": (lambda x: x[0] * x[1], [0] * 2, UNIT, 0),
    "hidden saddle": (hidden_saddle, [0] * 3, UNIT, -1),
    "third order": (lambda x: -x.prod(), [0] * 3, UNIT, -1),
    "rounded multiplier": (lambda x: x.cos().sum(), [0, 9], rt.Box(2 * math.pi, 3 * math.pi), -2),
    "mirrored": (lambda x: x.cos().sum(), [0, 9], rt.Box(math.pi, 2 * math.pi), -2),
    "linear": (lambda x: 1e6 * x[0] - 1e-3 * x[1], [0.5] * 2, UNIT, -1e-3),
    "beside a wall": (lambda x: 1 + x[0] + (x[1] - 0.5) ** 2, [1e-30, 0.5], UNIT, 1),
    "all fixed": (lambda x: x @ x, [3, 3], rt.Box(1, 1), 2),
    "narrow": (lambda x: (x - 1.0000005).cosh().sum(), [0, 3], rt.Box(1, 1.000001), 2),
    "undefined on a wall": (lambda x: x @ (x.log() + 3), [0.5], UNIT, -math.exp(-4)),
}


@pytest.mark.parametrize(
    ("solve", "real"),
    [(rt.minimize, F64), pytest.param(as_a_batch, torch.float32, marks=pytest.mark.slow)],
    ids=["one", "batch in float32"],
)
@pytest.mark.parametrize("corner", CORNERS)
def test_a_verdict_in_a_corner_is_the_optimum(solve, real, corner):
    cost, start, box, best = CORNERS[corner]
    found = solve(cost, torch.tensor(start, dtype=real), box)
    assert found.status == "second_order", found
    assert abs(found.loss - best) <= 30 * torch.finfo(real).eps * max(abs(best), 1)


def test_explicit_tolerances_see_the_hidden_saddle():
    found = rt.minimize(hidden_saddle, torch.zeros(3, dtype=F64), UNIT, eps_g=1e-8, eps_h=1e-4)
    assert (found.status, found.loss) == ("second_order", -1)


@pytest.mark.slow
def test_a_corner_with_too_many_faces_is_not_certified():
    found = rt.minimize(lambda x: x.sum() ** 2 - x @ x, torch.zeros(30, dtype=F64), UNIT)
    assert (found.status, found.converged) == ("first_order", False)
    assert "no multiplier" in found.message


@both_functions
def test_lambda_min_is_that_of_the_free_entries(solve):
    weights = torch.tensor([-1, 0.5, 3], dtype=F64)
    found = solve(lambda x: weights @ (x - x.new_tensor([0, -1, 0.5])) ** 2, weights.abs(), UNIT)
    assert (found.point.tolist(), found.lambda_min) == ([1, 0, 0.5], pytest.approx(6))


@pytest.mark.slow
@given(seed=st.integers(0, 999), shift=st.floats(0, 2))
def test_the_cone_search_agrees_with_a_fine_grid(seed, shift):
    root = randn(3, 3, seed=seed)
    matrix, axes = (root + root.T) / 2 + shift * torch.eye(3), torch.eye(3, dtype=F64)
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 21, dtype=F64)] * 3)
    direction, is_decided = negative_in_cone(matrix, axes, torch.zeros(3, dtype=torch.bool), 1e-8)
    assert is_decided
    if direction is None:
        assert (grid @ matrix * grid).sum(1).min() >= 0
    else:
        assert direction.min() >= -1e-8
        assert direction @ matrix @ direction < 0


@pytest.mark.parametrize("method", ["arc", "lbfgs", "cg"])
@pytest.mark.parametrize("power", [1, 2])
def test_a_cost_that_falls_until_it_overflows_has_not_converged(method, power):
    found = solve(method, lambda x: -(x**power).sum(), torch.ones(2), rt.Box(1, INF))
    assert found.status == "stalled"
    assert "unbounded below" in found.message


def test_a_minimum_of_a_huge_cost_is_not_taken_for_an_overflow():
    target = torch.tensor([0.3, 2.0])
    found = solve("rtr", lambda x: 1e30 * x @ (x - 2 * target), torch.zeros(2), UNIT)
    assert found.status == "second_order"
    assert_close(found.point, target.clamp(0, 1))
