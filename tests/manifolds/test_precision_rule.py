"""The edges of the rule for precision. The contract suite applies it to every method."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import Frames
from helpers.problems import randn

both_halves = pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)


class Overlaps:
    def overlap(self, x, y):
        return x.mT @ y


class Extended(Overlaps, Frames):
    @staticmethod
    def product(x, y):
        return x.mT @ y

    @classmethod
    def overlaps(cls, pair):
        return pair[0].mT @ pair[1], pair[1].mT @ pair[0]

    def rows(self, x, index):
        return x[index] @ x.mT

    def negate_(self, x):
        x.neg_()


def test_a_subclass_and_its_mixins_follow_the_rule():
    manifold, (x, y) = Extended(), randn(2, 5, 3).float()
    y = y.bfloat16()
    overlap = x.T @ y.float()
    expected = overlap, overlap.T, (overlap, overlap.T), x[[1]] @ x.T
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            found = manifold.overlap(x, y=y), manifold.product(y, x), manifold.overlaps([x, y])
            assert_close((*found, manifold.rows(x, torch.tensor([1]))), expected)
    assert manifold.project(y).dtype == torch.bfloat16  # There is no SVD in that dtype.


def test_a_method_that_works_in_place_gets_the_tensor_itself():
    Extended().negate_(x := torch.ones(1, dtype=torch.bfloat16))
    assert x == -1


def test_factors_stay_views_in_half_precision():
    x = torch.ones(5, 2, dtype=torch.bfloat16)
    rt.FactoredFixedRank(3).factors(x)[0].zero_()
    assert x.sum() == 4


def test_a_number_in_a_tensor_does_not_raise_the_precision():
    t = torch.tensor(2.0, dtype=torch.float64)
    assert rt.PoincareBall().mobius_scale(t, torch.zeros(2)).dtype == torch.float32


@both_halves
@pytest.mark.parametrize("c", [1.0, 0.01])
def test_far_points_stay_in_hyperbolic_space_in_half_precision(half, c):
    ball, hyperboloid = rt.PoincareBall(c), rt.Hyperboloid(c)
    u = (randn(200, 3) * torch.logspace(-1, 3, 200)[:, None]).to(half)
    x, y = ball.exp0(u), hyperboloid.exp0(torch.nn.functional.pad(u, (1, 0)))
    inside = x, ball.mobius_add(x, x), ball.retraction()(x, u), hyperboloid.to_ball(y)
    assert all(each.dtype == half and ball.contains(each) for each in inside)
    assert all(hyperboloid.contains(each) for each in (y, ball.to_hyperboloid(x)))
    reached = (c**0.5 * y[:, 1:].double().norm(dim=1)).asinh()
    assert (reached > 0.99 * (c**0.5 * u.double().norm(dim=1)).clamp_max(8)).all()


@both_halves
def test_rounding_does_not_cross_the_boundary_of_an_open_set(half):
    x, u = torch.tensor([0.5, 0.5], dtype=half), torch.tensor([-20.0, 20.0], dtype=half)
    assert rt.Simplex().contains(rt.Simplex().retract(x, u))
    assert rt.Positive().contains(rt.Positive().exp(x, -u.abs()))
    spd, steps = rt.SymmetricPositiveDefinite(), randn(50, 6, 6)
    steps = -(steps @ steps.mT).to(half)
    assert spd.contains(spd.retract(torch.eye(6, dtype=half), steps))


def test_an_overflow_of_float16_is_reported():
    x = torch.tensor([300.0], dtype=torch.float16)
    with pytest.warns(UserWarning, match="too large for float16"):
        assert rt.Euclidean().squared_dist(x, -x) == math.inf
    assert rt.Euclidean().dist(x, -x) == 600


def test_transforms_under_autocast_keep_float32():
    spd = rt.SymmetricPositiveDefinite()
    x = spd.random(4, 3, 3)
    slopes = torch.func.vmap(torch.func.grad(lambda x: spd.squared_dist(x, torch.eye(3))))
    with torch.autocast("cpu"):
        found = slopes(x)
        assert torch.is_autocast_enabled("cpu")
    values, vectors = torch.linalg.eigh(x)
    assert_close(found, vectors * (2 * values.log() / values)[:, None] @ vectors.mT)


def test_the_layers_before_a_formula_keep_their_autocast_in_the_backward_pass():
    x, seen = torch.ones(3, requires_grad=True), []
    with torch.autocast("cpu"):
        features = x / 10
        features.grad_fn.register_prehook(lambda _: seen.append(torch.is_autocast_enabled("cpu")))
        rt.PoincareBall().exp0(features).sum().backward()
    assert seen == [True]


@pytest.mark.slow
@pytest.mark.parametrize("enabled", [False, True])
def test_the_rule_compiles_to_one_graph(enabled):
    ball, weight, u = rt.PoincareBall(), randn(3, 3).float(), randn(4, 3).bfloat16()

    def layer(u):
        return ball.mobius_matvec(weight, ball.exp0(u))

    with torch.autocast("cpu", enabled=enabled):
        assert_close(torch.compile(layer, backend="eager", fullgraph=True)(u), layer(u))
