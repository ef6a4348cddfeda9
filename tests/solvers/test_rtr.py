"""Algorithm 3 and its options."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions, every_case
from helpers.problems import (
    F64,
    Recorded,
    brockett,
    diagonal_saddle,
    randn,
    rayleigh,
    rosenbrock,
    symmetric,
)


@every_case
@both_precisions
def test_reaches_a_target_on_every_manifold(case, real):
    target = case.features(case.point(7, real))
    x = rt.ManifoldParameter(case.point(0, real), case.manifold)
    result = rt.RTR([x]).minimize(lambda: ((d := case.features(x) - target).conj() * d).real.sum())
    assert (result.status, result.converged) == ("second_order", True)
    assert case.manifold.contains(x)
    assert_close(case.features(x.data), target, rtol=0, atol=1e-7 if real == F64 else 1e-3)


@pytest.mark.parametrize("retraction", ["polar", "qr", "cayley", "exp"])
@pytest.mark.parametrize(
    "options",
    [{}, {"subproblem": "cauchy"}, {"hessian": "finite_difference"}, {"max_inner": 3}],
    ids=str,
)
def test_every_variant_solves_brocketts_problem(options, retraction):
    x, cost, minimum = brockett(retraction=retraction)
    result = rt.RTR([x], eps_g=1e-7, **options).minimize(cost)
    assert result.status == "second_order"
    assert result.loss == pytest.approx(minimum, abs=1e-11)
    assert result.lambda_min == pytest.approx(1, abs=1e-5)
    assert result.hessian == options.get("hessian", "autograd")


@given(seed=st.integers(0, 999), at=st.integers(0, 5))
def test_from_any_eigenvector_it_reaches_the_lowest(seed, at):
    matrix, vectors = symmetric([1, 2, 4, 7, 11, 16], seed)
    x = rt.ManifoldParameter(vectors[:, at], rt.Sphere())
    result = rt.RTR([x]).minimize(lambda: x @ matrix @ x)
    assert (result.loss, result.lambda_min) == pytest.approx((1, 2))


def test_mixed_manifolds_dtypes_and_plain_parameters():
    frame = rt.ManifoldParameter(randn(5, 2, dtype=torch.complex128), rt.Stiefel())
    shift = nn.Parameter(torch.zeros(3))
    spread = rt.ManifoldParameter(torch.eye(2, dtype=F64), rt.SymmetricPositiveDefinite())
    target = torch.diag(torch.tensor([2.0, 5.0], dtype=F64))

    def cost():
        alignment = frame.diagonal().real.sum()
        return -alignment + (shift - alignment).square().sum() + (spread - target).square().sum()

    result = rt.RTR([{"params": [shift, frame]}, {"params": [spread]}]).minimize(cost)
    assert result.status == "second_order"
    assert_close(shift.data, torch.full((3,), 2.0), atol=1e-4, rtol=0)
    assert_close(spread.data, target, atol=1e-4, rtol=0)


def test_radius_and_acceptance_follow_algorithm_3():
    x = nn.Parameter(torch.tensor([-1.2, 1.0], dtype=F64))
    result = rt.RTR([x], 1e-6, radius=0.4, max_radius=0.5, rho_prime=0.2).minimize(
        lambda: rosenbrock(x)
    )
    assert {record.accepted for record in result.history} == {True, False}
    for now, then in itertools.pairwise(result.history):
        grows = now.rho > 0.75 and now.step_norm == pytest.approx(now.radius)
        factor = 0.25 if now.rho < 0.25 else 2 if grows else 1
        assert then.radius == min(factor * now.radius, 0.5)
        assert then.accepted == (then.rho > 0.2) == (then.loss < now.loss)


def test_convergence_is_superlinear():
    x, cost = rayleigh(40)
    norms = [r.grad_norm for r in rt.RTR([x], eps_g=1e-12).minimize(cost).history if r.accepted]
    assert sum(1e-12 < norm < 1e-2 for norm in norms) <= 4


@pytest.mark.parametrize("side", [1, -1])
def test_the_eigenstep_goes_downhill_to_the_boundary(side):
    x = nn.Parameter(torch.tensor([side * 1e-3, 0.0], dtype=F64))
    optimizer = rt.RTR([x], eps_g=0.1, radius=0.3)
    optimizer.step(lambda: x[1] ** 2 - x[0] ** 2)
    assert x.tolist() == pytest.approx([side * 0.301, 0])


def test_infinite_eps_h_stops_at_the_saddle_and_claims_nothing():
    x, cost = diagonal_saddle()
    result = rt.RTR([x], eps_h=math.inf).minimize(cost)
    assert (result.status, result.converged, result.lambda_min) == ("first_order", True, None)
    assert (result.loss, result.hessian_evaluations) == (2, 0)


def test_infinite_eps_g_takes_only_eigensteps():
    x, cost = diagonal_saddle(range(1, 7), at=5)
    result = rt.RTR([x], eps_g=math.inf, eps_h=1e-3).minimize(cost)
    assert result.status == "second_order"
    assert {record.kind for record in result.history} == {"eigenstep"}
    assert rt.lambda_min([x], cost).value >= -1e-3


@pytest.mark.parametrize("make", [rt.RTR, rt.RiemannianArmijo, lambda p: rt.RiemannianSGD(p, 0.05)])
def test_no_step_exceeds_the_retractions_radius(make):
    lengths = []

    def retract(x, u):
        lengths.append(u.norm().item())
        return (x + u) / (x + u).norm()

    x, cost = rayleigh(retraction=rt.Retraction(retract, order=2, radius=0.05))
    assert make([x]).minimize(cost).loss == pytest.approx(1)
    assert max(lengths) == pytest.approx(0.05)


def test_the_users_derivatives_replace_autograd():
    matrix, _ = symmetric(range(1, 11))
    x = rt.ManifoldParameter(randn(10), rt.Sphere())

    def cost():
        return float(x.detach().numpy() @ matrix.numpy() @ x.detach().numpy())

    optimizer = rt.RTR([x], gradient=lambda x: 2 * matrix @ x, hessian=lambda x, u: 2 * matrix @ u)
    result = optimizer.minimize(cost)
    assert (result.status, result.hessian) == ("second_order", "user")
    assert (result.loss, result.lambda_min) == pytest.approx((1, 2))
    assert (
        rt.RTR([x], gradient=lambda x: 2 * matrix @ x).minimize(cost).hessian == "finite_difference"
    )


def test_the_users_derivatives_see_lists_that_include_frozen_parameters():
    a, frozen, b = (
        nn.Parameter(randn(2)),
        nn.Parameter(randn(2, seed=1), False),
        nn.Parameter(randn(3)),
    )
    optimizer = rt.RTR(
        [a, frozen, b],
        gradient=lambda xs: [2 * (xs[0] - xs[1]), 0 * xs[1], 2 * xs[2]],
        hessian=lambda xs, us: [2 * u for u in us],
    )
    assert optimizer.minimize(lambda: (a - frozen).square().sum() + b @ b).status == "second_order"
    assert_close(a, frozen)
    with pytest.raises(ValueError, match=r"gradient must return .* \[\(2,\), \(3,\)\]"):
        rt.RTR([a, b], gradient=lambda xs: xs[0]).minimize(lambda: a @ a)


def test_a_rough_user_hessian_steers_but_does_not_certify():
    x, cost = diagonal_saddle()
    with pytest.warns(UserWarning, match="supplied Hessian disagrees"):
        result = rt.RTR([x], hessian=lambda x, u: 10 * u).minimize(cost)
    assert (result.loss, result.hessian) == (pytest.approx(1), "finite_difference")


def test_a_preconditioner_saves_products_at_any_scale():
    weights, products = torch.logspace(0, 5, 300, dtype=F64), []
    for preconditioner in (None, lambda x, u: u / weights, lambda x, u: 1e6 * u / weights):
        x = nn.Parameter(randn(300))
        optimizer = rt.RTR([x], 1e-8, math.inf, preconditioner=preconditioner)
        result = optimizer.minimize(lambda x=x: weights @ x.square())
        assert result.converged
        products.append(result.hessian_evaluations)
    assert products[1] == products[2] < products[0] / 20


def test_an_indefinite_preconditioner_is_an_error():
    x, cost = rayleigh()
    with pytest.raises(ValueError, match="not positive definite"):
        rt.RTR([x], preconditioner=lambda x, u: -u).minimize(cost)


def test_nothing_is_computed_twice():
    x = nn.Parameter(torch.tensor([-1.2, 1.0, 0.5], dtype=F64))
    cost = Recorded(x, lambda: rosenbrock(x))
    result = rt.RTR([x], 1e-6, math.inf, radius=100.0).minimize(cost)
    accepted = sum(record.accepted for record in result.history)
    assert accepted < result.iterations
    assert len(set(cost.points)) == len(cost.points) == result.cost_evaluations
    assert result.cost_evaluations <= result.iterations + 1
    assert result.gradient_evaluations == accepted + 1
    assert result.hessian_evaluations == sum(record.inner_iterations for record in result.history)
    pairs = itertools.pairwise(result.history)
    assert all(then.inner_iterations == 0 for now, then in pairs if not now.accepted)


def test_lanczos_certifies_in_high_dimension_without_the_global_generator():
    x, cost = diagonal_saddle(torch.linspace(1, 50, 1000), at=3)
    random_state = torch.get_rng_state()
    result = rt.RTR([x], eps_g=1e-8, eps_h=1e-6).minimize(cost)
    assert (result.status, result.failure_probability) == ("second_order", 1e-6)
    assert (result.loss, result.lambda_min) == pytest.approx((1, 2 * 49 / 999), rel=1e-4)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_a_far_minimum_is_reached_in_few_iterations():
    x = nn.Parameter(torch.zeros(2, dtype=F64))
    result = rt.RTR([x]).minimize(lambda: (x - 1e6).square().sum())
    assert result.converged
    assert result.iterations < 30


def test_the_default_tolerance_is_not_loosened_by_a_bad_start():
    x = nn.Parameter(torch.tensor([1e3, -1e3], dtype=F64))
    assert rt.RTR([x]).minimize(lambda: (x**4).sum() + (x - 1).square().sum()).grad_norm < 1e-8


def test_an_unbounded_cost_claims_nothing():
    x = nn.Parameter(torch.ones(2, dtype=F64))
    assert not rt.RTR([x]).minimize(lambda: x[0] - x[1] ** 2, max_iter=200).converged


def test_the_seed_chooses_lanczos_start():
    def estimate(seed):
        x, cost = diagonal_saddle(torch.linspace(1, 50, 300), at=0)
        return rt.RTR([x], max_lanczos=5, seed=seed).minimize(cost).lambda_min

    assert estimate(0) == estimate(0) != estimate(1)


@pytest.mark.parametrize("make", [rt.RTR, rt.RiemannianLBFGS])
def test_a_tolerance_below_rounding_is_named_as_the_cause(make):
    x = rt.ManifoldParameter(torch.randn(20), rt.Sphere())
    result = make([x], eps_g=1e-12).minimize(lambda: (x - 1) ** 2 @ torch.arange(1.0, 21))
    assert result.status == "stalled"
    assert result.message.startswith("eps_g = 1e-12 is below the gradient's rounding error")
