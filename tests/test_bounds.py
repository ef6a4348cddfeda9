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

from problems import F64, diagonal_saddle, rayleigh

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


@given(seed=seeds, subproblem=st.sampled_from(["tcg", "cauchy"]), saddle=st.integers(0, SPREAD))
def test_trust_regions(seed, subproblem, saddle):
    x, cost = rayleigh(SPREAD + 1, retraction="exp", seed=seed)
    if saddle:
        x = rt.ManifoldParameter(torch.eye(SPREAD + 1, dtype=F64)[saddle], rt.Sphere(), "exp")
        cost = lambda: x**2 @ torch.arange(1, SPREAD + 2, dtype=F64)  # noqa: E731
    eps_g, eps_h, radius = 1e-2, 0.1, 3.0
    result, gap, steps = run(
        lambda p: rt.RTR(p, eps_g, eps_h, radius, subproblem=subproblem), x, cost
    )

    lambda_g, lambda_h = min(1 / L_G, 0.5 / (2 * L_G)) / 4, 0.75 * 0.5 / L_H
    for gain, norm, record in steps:
        assert record.radius >= min(radius, lambda_g * eps_g, lambda_h * eps_h)
        assert (record.kind == "eigenstep") == (norm <= eps_g)
        if not record.accepted:
            assert gain == 0
        elif record.kind == "eigenstep":
            assert gain >= 0.1 * 0.5 * record.radius**2 * eps_h
        else:
            assert gain >= 0.1 * 0.5 * min(record.radius, norm / L_G) * norm
    successes = sum(record.accepted for *_, record in steps)
    assert successes >= 2 / 3 * len(steps) - math.log2(radius / (lambda_g * eps_g)) / 3

    constants = {
        "gap": gap,
        "lipschitz_g": L_G,
        "hessian_norm": L_G,
        "eps_g": eps_g,
        "radius": radius,
    }
    first = next((k for k, (_, norm, _) in enumerate(steps) if norm <= eps_g), len(steps))
    assert first <= bounds.rtr_first_order(**constants)
    assert result.iterations <= bounds.rtr_second_order(lipschitz_h=L_H, eps_h=eps_h, **constants)


def test_eigensteps_alone_meet_the_max_cut_appendix_bound():
    constants = {"lipschitz_g": 1, "hessian_norm": 1, "eps_g": math.inf, "radius": 1}
    bound = bounds.rtr_second_order(gap=1, lipschitz_h=1, eps_h=0.01, **constants)
    assert bound == pytest.approx(214 / 0.01**3, rel=0.005)
    x, cost = diagonal_saddle(range(1, SPREAD + 2), at=SPREAD)
    result = rt.RTR([x], math.inf, 0.1, radius=1).minimize(cost)
    assert (
        0
        < result.iterations
        <= bounds.rtr_second_order(gap=SPREAD, lipschitz_h=L_H, eps_h=0.1, **constants)
    )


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
