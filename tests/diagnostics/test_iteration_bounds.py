"""The theorems, on problems whose constants are known.

For f(x) = xᵀAx on the sphere with the exponential map, f along a unit geodesic is
m + r·cos(2t − φ) with r ≤ s/2, where s is the spread of A's eigenvalues. Hence |f″| ≤ 2s and
|f‴| ≤ 4s: L_g = c₀ = 2s and L_H = 4s.
"""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrtr as rt
from torchrtr import bounds

from helpers.problems import F64, diagonal_saddle, randn, rayleigh, symmetric

SPREAD = 5
L_G, L_H = 2 * SPREAD, 4 * SPREAD
seeds = st.integers(0, 999)


def run(make, x, cost):
    """The result, and for each step the loss and gradient norm before it, and its record."""
    start = rt.RiemannianArmijo([x]).minimize(cost, max_iter=0)
    result = make([x]).minimize(cost, max_iter=10**6)
    assert result.converged
    pairs = itertools.pairwise([start, *result.history])
    return result, start.loss - 1, [(a.loss - b.loss, a.grad_norm, b) for a, b in pairs]


@given(seed=seeds, limit=st.sampled_from([math.inf, 0.02]), eps=st.sampled_from([1e-2, 0.5]))
def test_fixed_step(seed, limit, eps):
    problem = rayleigh(SPREAD + 1, retraction="exp", seed=seed)
    result, gap, steps = run(
        lambda p: rt.RiemannianSGD(p, 1 / L_G, max_step=limit, eps_g=eps), *problem
    )
    assert all(gain >= min(norm / L_G, limit) * norm / 2 for gain, norm, _ in steps)
    assert result.iterations <= bounds.fixed_step(
        gap=gap, lipschitz_g=L_G, eps_g=eps, max_step=limit
    )


@given(seed=seeds, limit=st.sampled_from([math.inf, 0.05]), lr=st.sampled_from([0.05, 1, 30]))
def test_armijo(seed, limit, lr):
    problem, options = (
        rayleigh(SPREAD + 1, retraction="exp", seed=seed),
        {"lr": lr, "c1": 0.4, "tau": 0.6},
    )
    result, gap, steps = run(
        lambda p: rt.RiemannianArmijo(p, eps_g=1e-2, max_step=limit, **options), *problem
    )
    for gain, norm, record in steps:
        assert gain >= 0.4 * min(lr, 2 * 0.6 * 0.6 / L_G, limit / norm) * norm**2
        assert record.inner_iterations <= bounds.armijo_evaluations(lipschitz_g=L_G, **options)
    assert result.iterations <= bounds.armijo(
        gap=gap, lipschitz_g=L_G, eps_g=1e-2, max_step=limit, **options
    )


# A run takes tens of iterations where N₁ and N₂ allow millions, so comparing with them tests
# nothing. The steps of their proof are tested instead.
def assert_the_proof_holds(steps, *, eps_g, eps_h, radius):
    lambda_g, lambda_h = 0.5 / (2 * L_G) / 4, 0.75 * 0.5 / L_H
    least_radius = min(radius, lambda_g * eps_g, lambda_h * eps_h)
    for gain, norm, record in steps:
        is_eigenstep, delta = record.kind == "eigenstep", record.radius
        assert is_eigenstep == (norm <= eps_g)
        assert least_radius <= delta
        assert record.step_norm <= delta * (1 + 1e-12)
        assert record.accepted == (record.rho > 0.1) == (gain > 0)
        # The lemma on Δ: in a small region the model is so good that Δ does not shrink.
        if delta <= 4 * (lambda_h * eps_h if is_eigenstep else lambda_g * norm):
            assert abs(record.rho - 1) <= 0.5
        if record.accepted:  # Sufficient decrease in the model, and the model's error.
            promise = gain / record.rho * (1 + 1e-6)
            if is_eigenstep:
                assert promise >= 0.5 * delta**2 * eps_h
                assert abs(promise - gain) <= L_H / 6 * delta**3 + 2e-6 * promise
            else:
                assert promise >= 0.5 * min(delta, norm / L_G) * norm
                assert abs(promise - gain) <= L_G * record.step_norm**2
    # The lemma on the share of successes.
    for (*_, now), (*_, then) in itertools.pairwise(steps):
        assert then.radius <= (2 if now.accepted else 1 / 4) * now.radius
        assert then.radius >= (now.radius if now.rho >= 1 / 4 else now.radius / 4)


@given(
    seed=seeds,
    subproblem=st.sampled_from(["tcg", "cauchy"]),
    saddle=st.integers(0, SPREAD),
    radius=st.sampled_from([1e-3, 3.0, 100.0]),
)
def test_each_step_of_the_trust_region_proof(seed, subproblem, saddle, radius):
    x, cost = rayleigh(SPREAD + 1, retraction="exp", seed=seed)
    if saddle:
        x = rt.ManifoldParameter(torch.eye(SPREAD + 1, dtype=F64)[saddle], rt.Sphere(), "exp")
        cost = lambda: x**2 @ torch.arange(1, SPREAD + 2, dtype=F64)  # noqa: E731
    options = {"eps_g": 1e-2, "eps_h": 0.1, "radius": radius}
    *_, steps = run(lambda p: rt.RTR(p, subproblem=subproblem, **options), x, cost)
    assert steps
    assert_the_proof_holds(steps, **options)


def test_eigensteps_alone_follow_the_max_cut_appendix():
    constants = {"lipschitz_g": 1, "hessian_norm": 1, "eps_g": math.inf, "radius": 1}
    bound = bounds.rtr_second_order(gap=1, lipschitz_h=1, eps_h=0.01, **constants)
    assert bound == pytest.approx(214 / 0.01**3, rel=0.005)
    x, cost = diagonal_saddle(range(1, SPREAD + 2), at=SPREAD)
    start, options = cost().item(), {"eps_g": math.inf, "eps_h": 0.1, "radius": 1}
    history = rt.RTR([x], **options).minimize(cost).history
    losses = itertools.pairwise([start, *(record.loss for record in history)])
    assert history
    assert_the_proof_holds(
        [(a - b, 0, r) for (a, b), r in zip(losses, history, strict=True)], **options
    )


@given(seed=seeds)
def test_scaled_steps_keep_the_cauchy_decrease_and_the_ball(seed):
    units = torch.logspace(-4, 4, 6, dtype=F64)
    matrix = units[:, None] * symmetric([0.01, 0.1, 1, 2, 3, 4], seed)[0] * units
    x, target = torch.nn.Parameter(torch.zeros(6, dtype=F64)), randn(6, seed=seed) / units
    *_, steps = run(lambda p: rt.RTR(p), x, lambda: 1 + (x - target) @ matrix @ (x - target) / 2)
    c0 = torch.linalg.matrix_norm(matrix, 2).item()
    for gain, norm, record in steps:
        if record.kind == "tcg" and gain > 1e-9:
            assert record.step_norm <= record.radius * (1 + 1e-9)
            assert gain >= 0.499 * min(record.radius, norm / c0) * norm
    assert (x - target).abs().mul(units).max() < 1e-5


def test_the_formulas_worked_by_hand():
    assert bounds.fixed_step(gap=3, lipschitz_g=4, eps_g=0.5) == 96
    assert bounds.fixed_step(gap=3, lipschitz_g=4, eps_g=0.5, max_step=1 / 16) == 192
    line_search = {"lipschitz_g": 4, "lr": 1, "c1": 0.5, "tau": 0.5}
    assert bounds.armijo(gap=3, eps_g=0.5, **line_search) == 192
    assert bounds.armijo(gap=3, eps_g=0.5, max_step=1 / 32, **line_search) == 384
    assert bounds.armijo_evaluations(**line_search) == 4
    # λ_g = 1/16 and λ_H = 1/8.
    shared = {
        "gap": 1,
        "lipschitz_g": 1,
        "hessian_norm": 1,
        "eps_g": 0.25,
        "radius": 1,
        "rho_prime": 1 / 8,
    }
    assert bounds.rtr_first_order(**shared) == 1.5 * 8 * 2 * 16 * 16 + 3
    assert (
        bounds.rtr_second_order(lipschitz_h=3, eps_h=0.5, **shared) == 1.5 * 8 * 2 * 64**2 * 2 + 3
    )
    assert (
        bounds.rtr_second_order(lipschitz_h=3, eps_h=1 / 32, **shared) == 1.5 * 16 * 256**2 * 32 + 4
    )


def test_outside_the_hypotheses_there_is_no_bound():
    with pytest.raises(ValueError, match="eps_g ≤ Δ₀/λ_g"):
        bounds.rtr_first_order(gap=1, lipschitz_g=1, hessian_norm=1, eps_g=1, radius=0.01)
    with pytest.raises(ValueError, match="gap"):
        bounds.fixed_step(gap=-1, lipschitz_g=1, eps_g=1)
