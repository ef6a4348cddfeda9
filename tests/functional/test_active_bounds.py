"""Layers whose solutions have entries on or near a wall, against their closed forms."""

import math
import warnings

import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.layers import both_functions, gradient
from helpers.problems import F64, randn

NONNEGATIVE = pytest.mark.parametrize("manifold", [rt.Positive(), rt.Box(0, math.inf)], ids=str)
MATRIX = randn(12, 6)


class Counted:
    def __init__(self, cost):
        self.cost, self.calls = cost, 0

    def __call__(self, *arguments):
        self.calls += 1
        return self.cost(*arguments)


def assert_matches(cost, start, manifold, data, exact, then=torch.clone, accuracy=1e-3):
    """A batch against `exact` in float64: values and gradients. Returns the cost's calls."""
    theirs, ours = data.clone().requires_grad_(), data.to(start).requires_grad_()
    expected, cost = exact(theirs), Counted(cost)
    found = rt.minimize_batch(cost, start.expand(len(data), *start.shape), manifold, args=(ours,))
    assert found.converged.all()
    assert_close(then(found.point.double()), then(expected), rtol=0, atol=accuracy)
    weights = randn(*expected.shape, seed=7)
    (slopes,), (truth,) = (
        gradient((then(x.double()) * weights).sum(), each)
        for x, each in ((found.point, ours), (expected, theirs))
    )
    errors, sizes = (each.flatten(1).norm(dim=1) for each in (slopes - truth, truth))
    assert (errors <= accuracy * sizes + 1e-6).all(), errors / sizes
    return cost.calls


def entropy(x, logits):
    return x @ (x.log() - logits)


def softmax(logits):
    return logits.softmax(-1)


def nonnegative_fit(matrix, targets):
    """SciPy finds the free entries, and the fit to those is differentiable."""
    fits = []
    for target in targets:
        is_free = torch.tensor(scipy.optimize.nnls(matrix, target.detach())[0] > 0)
        free = matrix[:, is_free].pinverse() @ target
        fits.append(torch.zeros_like(matrix[0]).masked_scatter(is_free, free))
    return torch.stack(fits)


def misfit(matrix):
    return lambda x, target: (matrix.to(x) @ x - target).square().sum()


@both_functions
def test_one_low_logit_leaves_the_others_their_gradient(solve):
    logits = torch.tensor([0.0, -20.0, -1.0], requires_grad=True)
    found = solve(entropy, torch.ones(3), rt.Simplex(), args=(logits,))
    assert_close(gradient(found.point[0], logits), gradient(softmax(logits)[0], logits))


@pytest.mark.slow
@both_precisions
@settings(max_examples=4)
@given(seed=st.integers(0, 999), spread=st.sampled_from([1, 10, 40]))
def test_softmax(real, seed, spread):
    logits = spread * randn(8, 6, seed=seed)
    assert_matches(entropy, torch.ones(6, dtype=real), rt.Simplex(), logits, softmax)


def test_the_logarithm_of_a_tiny_probability_in_float32():
    logits = torch.tensor([[0, -18.0, 1, -9], [3, 2, -11, -20]], dtype=F64)
    assert assert_matches(entropy, torch.ones(4), rt.Simplex(), logits, softmax, torch.log) < 60


@pytest.mark.parametrize("blur", [0.03, pytest.param(0.015, marks=pytest.mark.slow)])
def test_sinkhorn_in_float32(blur):
    def sinkhorn(costs):
        logs = -costs / blur
        for _ in range(int(1 / blur**2)):
            logs = logs.log_softmax(1).log_softmax(2)
        return logs.exp()

    def cost(x, costs):
        return (x * (costs + blur * x.log())).sum()

    costs = torch.cdist(*torch.rand(2, 3, 6, 2, dtype=F64)).square()
    assert_matches(cost, torch.ones(6, 6), rt.DoublyStochastic(), costs, sinkhorn, accuracy=0.01)


@NONNEGATIVE
@pytest.mark.parametrize(
    ("real", "spread"), [(F64, 0), pytest.param(torch.float32, 2, marks=pytest.mark.slow)], ids=str
)
def test_nonnegative_least_squares_stay_in_the_batch(manifold, real, spread):
    units = torch.logspace(-spread, spread, 6, dtype=F64)
    matrix, start = MATRIX * units, torch.ones(6, dtype=real)
    parts = misfit(matrix), start, manifold, randn(8, 12, seed=1)
    calls = assert_matches(*parts, lambda b: nonnegative_fit(matrix, b), lambda x: x * units)
    assert calls < (50 if isinstance(manifold, rt.Box) else 150)


@pytest.mark.slow
@NONNEGATIVE
@both_precisions
def test_zeros_without_a_multiplier_are_reached(manifold, real):
    truth = randn(6, 6, seed=2).relu()
    starts, targets = torch.ones(6, 6, dtype=real), (truth @ MATRIX.T).to(real)
    found = rt.minimize_batch(misfit(MATRIX), starts, manifold, args=(targets,))
    assert found.converged.all()
    assert_close(found.point.double(), truth, rtol=0, atol=50 * torch.finfo(real).eps)


@pytest.mark.slow
def test_a_share_of_5e_5_counts_as_free_in_float32():
    matrix, shares = torch.rand(20, 8, dtype=F64), torch.rand(16, 8, dtype=F64) ** 4 + 0.01
    shares[:, 0] = 5e-5 * shares[:, 1:].sum(1)
    noise = 0.01 * randn(16, 20)
    noise -= noise @ matrix @ matrix.pinverse()
    system = torch.ones(9, 9, dtype=F64)
    system[:8, :8], system[8, 8] = matrix.T @ matrix, 0

    def by_lagrange(targets):
        return torch.cat([targets @ matrix, torch.ones(16, 1)], 1) @ system.inverse()[:, :8]

    targets = shares / shares.sum(1, keepdim=True) @ matrix.T + noise
    assert_matches(misfit(matrix), torch.ones(8), rt.Simplex(), targets, by_lagrange)


@both_functions
@pytest.mark.parametrize("size", [5, pytest.param(300, marks=pytest.mark.slow)])
def test_the_nearest_point_of_a_box_has_the_gradient_of_clamp(solve, size):
    lower, upper = torch.zeros(size), torch.full((size,), 0.8)
    lower[0], upper[1] = -math.inf, 0
    weights = torch.logspace(-3, 3, size)
    for target in (randn(size).float().requires_grad_(), torch.full((size,), 9.0).requires_grad_()):
        found = solve(
            lambda x, t: weights @ (x - t) ** 2,
            0 * lower.exp(),
            rt.Box(lower, upper),
            args=(target,),
        )
        is_free = (lower < target) & (target < upper)
        assert_close(gradient(found.point.sum(), target)[0], is_free.float())


@pytest.mark.slow
def test_a_subspace_of_uncentred_data_has_its_gradient_on_stiefel_in_float32():
    data, weights = (randn(64, 40, 10) + 10).requires_grad_(), randn(64, 10, 10, seed=1)
    start, single = rt.Stiefel().random(64, 10, 3), data.detach().float().requires_grad_()
    found = rt.minimize_batch(
        lambda x, a: -(a @ x).square().sum(), start, rt.Stiefel(), args=(single,)
    )
    top = torch.linalg.eigh(data.mT @ data).eigenvectors[..., -3:]
    (ours,), (truth,) = (
        gradient((x @ x.mT * weights).sum(), each)
        for x, each in ((found.point, single), (top, data))
    )
    assert ((ours - truth).norm(dim=(1, 2)) < 0.05 * truth.norm(dim=(1, 2))).all()


@pytest.mark.parametrize("manifold", [rt.Euclidean(), rt.Box(-1, 3), rt.Positive()], ids=str)
def test_a_degenerate_minimum_inside_is_not_blamed_on_a_boundary(manifold):
    tilt = torch.zeros(1, dtype=F64, requires_grad=True)
    found = rt.minimize(lambda x: (1 + (x - 1) ** 4 - tilt * x).sum(), tilt + 2, manifold)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gradient(found.point.sum(), tilt)
    assert ["does not settle" in str(each.message) for each in caught] == [True]
    assert "boundary" not in str(caught[0].message)
