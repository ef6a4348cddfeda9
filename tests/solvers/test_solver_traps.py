"""Problems on which solvers are known to go wrong."""

import gc
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import closure_optimizers, every_optimizer, second_order_optimizers
from helpers.problems import (
    F64,
    Recorded,
    brockett,
    diagonal_saddle,
    randn,
    rayleigh,
    rosenbrock,
    symmetric,
    torch_style,
)


@second_order_optimizers
@pytest.mark.parametrize("options", [{}, {"eps_g": 1e-9, "eps_h": 1e-6}])
def test_leaves_an_exact_saddle(make, options):
    x, cost = diagonal_saddle()
    assert rt.lambda_min([x], cost).value == pytest.approx(-2)
    result = make([x], **options).minimize(cost)
    assert result.status == "second_order"
    assert (result.loss, result.lambda_min) == pytest.approx((1, 2))


@second_order_optimizers
@pytest.mark.parametrize("seed", range(4))
def test_leaves_a_saddle_even_if_eps_g_is_out_of_reach(make, seed):
    matrix, vectors = symmetric([1, 2, 30, 40], seed, torch.float32)
    x = rt.ManifoldParameter(vectors[:, 1], rt.Sphere())
    assert make([x], eps_g=1e-30).minimize(lambda: x @ matrix @ x).loss == pytest.approx(
        1, abs=1e-4
    )


@second_order_optimizers
@pytest.mark.parametrize("n", [5, 2000])
def test_normal_directions_are_no_part_of_the_spectrum(make, n):
    x, c = rt.ManifoldParameter(randn(n), rt.Sphere()), randn(n, seed=1)
    result = make([x]).minimize(lambda: c @ x)
    assert_close(x.data, -c / c.norm())
    assert result.lambda_min == pytest.approx(c.norm().item())


@pytest.mark.parametrize("n", [6, 200])
def test_vertical_directions_are_no_part_of_the_spectrum(n):
    matrix, vectors = symmetric(range(n))
    x = rt.ManifoldParameter(vectors[:, :3], rt.Grassmann())
    lowest = rt.lambda_min([x], lambda: (x * (matrix @ x)).sum())
    assert (lowest.value, lowest.converged) == (pytest.approx(2), True)


@closure_optimizers
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_stops_at_once_at_a_minimizer(make, dtype):
    matrix, vectors = symmetric(range(1, 9), dtype=dtype)
    x = rt.ManifoldParameter(vectors[:, 0], rt.Sphere())
    result = make([x]).minimize(lambda: x @ matrix @ x)
    assert result.converged
    assert result.iterations <= 1
    target = randn(8, dtype=dtype)
    y = nn.Parameter(torch.linalg.solve(matrix.double(), target.double()).to(dtype))
    result = make([y]).minimize(lambda: (matrix @ y - target).square().sum())
    assert result.converged
    assert result.iterations <= 1


@closure_optimizers
def test_probes_seldom_follow_a_gain_that_is_only_rounding(make):
    """The noise is an estimate, so now and then a lucky rounding exceeds it."""
    matrix, probes = symmetric(range(1, 9))[0], 0
    for seed in range(30):
        target = randn(8, seed=seed)
        y = nn.Parameter(torch.linalg.solve(matrix, target))
        result = make([y]).minimize(lambda y=y, t=target: (matrix @ y - t).square().sum())
        assert result.converged
        probes += sum(record.kind == "probe" for record in result.history)
    assert probes <= 5


@every_optimizer
@pytest.mark.parametrize("cost", [lambda x: 0 * x.sum() + 3, lambda x: x.square().sum()])
@pytest.mark.parametrize("n", [4, 400])
def test_a_cost_that_is_constant_on_the_manifold(make, cost, n):
    x = rt.ManifoldParameter(randn(n), rt.Sphere())
    result = make([x]).minimize(lambda: cost(x))
    assert (result.converged, result.iterations) == (True, 0)


@every_optimizer
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (rt.Sphere(), (1,)),
        (rt.Grassmann(), (3, 3)),
        (rt.SpecialOrthogonal(), (1, 1)),
        (rt.Euclidean(), (0,)),
    ],
)
def test_dimension_zero(make, manifold, shape):
    x = rt.ManifoldParameter(manifold.random(shape, dtype=F64), manifold)
    result = make([x]).minimize(lambda: (x.square().sum(-1) ** 3).sum())
    assert (result.converged, result.iterations) == (True, 0)


@every_optimizer
def test_unused_and_frozen_parameters_stay_bit_for_bit(make):
    x, cost = rayleigh(4)
    unused = rt.ManifoldParameter(randn(6, 3), rt.Stiefel())
    frozen = rt.ManifoldParameter(randn(3), rt.Sphere(), requires_grad=False)
    before = unused.clone(), frozen.clone()
    assert make([unused, x, frozen]).minimize(lambda: cost() + frozen[0]).converged
    assert cost().item() == pytest.approx(1)
    assert make([frozen]).minimize(lambda: frozen[0]).converged
    with pytest.warns(UserWarning, match="depends on none"):
        assert make([unused]).minimize(cost).converged
    assert torch.equal(unused, before[0])
    assert torch.equal(frozen, before[1])


@second_order_optimizers
def test_a_small_negative_eigenvalue_under_a_wide_spectrum(make):
    weights = torch.cat([torch.tensor([-1e-4]), torch.linspace(0.01, 1e3, 999)]).double()
    x = nn.Parameter(torch.zeros(1000, dtype=F64))

    def cost():
        return weights @ x**2 / 2 + x[0] ** 4

    starved = make([x], 1e-10, 1e-6, max_lanczos=20).minimize(cost)
    assert (starved.status, starved.converged) == ("first_order", False)
    assert "max_lanczos" in starved.message
    assert not rt.lambda_min([x], cost, max_lanczos=20).converged

    result = make([x], 1e-10, 1e-6).minimize(cost)
    assert result.status == "second_order"
    assert result.loss == pytest.approx(-(1e-4**2) / 16)


@second_order_optimizers
@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(("scale", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e6)])
def test_scale_and_shift_change_nothing(make, dtype, scale, shift):
    x, cost, minimum = brockett(dtype=dtype)
    result = make([x]).minimize(lambda: scale * cost() + shift)
    assert (result.status, result.iterations < 50) == ("second_order", True)
    assert cost().item() == pytest.approx(minimum, rel=10 * torch.finfo(dtype).eps)


@closure_optimizers
@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    ("scale", "shift", "eps_g"), [(1e8, 0, None), (1e-8, 0, None), (1, 1e6, None), (1, 0, 0)]
)
@pytest.mark.slow
def test_no_idle_run_at_rounding_level(make, dtype, scale, shift, eps_g):
    x, cost = rayleigh(6, dtype)
    result = make([x], eps_g=eps_g).minimize(lambda: scale * cost() + shift, max_iter=2000)
    assert result.converged or result.status == "stalled"
    assert result.iterations < (500 if result.hessian is None else 50)
    assert (
        cost().item() == pytest.approx(1, rel=1e-5)
        or "Raise lr" in result.message
        or "raise lr" in result.message
    )


@closure_optimizers
@pytest.mark.parametrize("seed", range(5))
def test_a_cost_that_is_a_difference_of_large_terms(make, seed):
    x = rt.ManifoldParameter(randn(4, 4, seed=seed), rt.SymmetricPositiveDefinite())
    assert make([x]).minimize(lambda: x.trace() - x.logdet() - 4).converged
    assert_close(x.data, torch.eye(4, dtype=F64), atol=1e-6, rtol=0)


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.slow
def test_long_inner_iterations_stay_feasible(n):
    path = torch.diag(torch.ones(n - 1, dtype=F64), 1)
    y = rt.ManifoldParameter(randn(n, 2), rt.Oblique())
    result = rt.RTR([y], eps_g=0, max_inner=500).minimize(lambda: (y * (path @ y)).sum())
    assert max(record.inner_iterations for record in result.history) > n / 2
    assert result.loss == pytest.approx(1 - n, rel=1e-14)
    assert (y.norm(dim=1) - 1).abs().max() < 1e-15


@closure_optimizers
@pytest.mark.parametrize("spoil", [math.nan, math.inf, -math.inf, "gradient"])
def test_a_bad_trial_point_is_rejected(make, spoil):
    x, visits = nn.Parameter(torch.tensor([30.0], dtype=F64)), []

    def cost():
        if x.item() > 0:
            return 100 * (x - x.log()).sum()
        visits.append(x.item())
        return (0 * x).sqrt().sum() if spoil == "gradient" else torch.tensor(spoil)

    assert make([x]).minimize(cost).converged
    assert visits
    assert x.item() == pytest.approx(1)


@every_optimizer
@pytest.mark.parametrize(
    ("closure", "cause"),
    [
        (lambda x: x.sum() * math.nan, "nan at the current point"),
        (lambda x: (x - x.detach()).sqrt().sum(), "gradient holds NaN"),
        (lambda x: x, "must be a scalar"),
        (lambda x: 1j * x.sum(), "real"),
        (lambda x: x.sum().detach(), "detached"),
        (lambda x: x.sum().item(), "detached"),
        (lambda x: None, "returned NoneType"),
    ],
)
def test_a_bad_loss_names_its_cause(make, closure, cause):
    x, _ = rayleigh()
    before = x.clone()
    with pytest.raises((ValueError, TypeError), match=cause):
        make([x]).minimize(lambda: closure(x))
    assert torch.equal(x, before)


@closure_optimizers
def test_no_closure(make):
    x, cost = rayleigh()
    with pytest.raises(TypeError, match="needs a closure"):
        make([x]).step()
    with pytest.raises(TypeError, match="needs a closure"):
        make([x]).minimize(cost())


@closure_optimizers
@pytest.mark.parametrize("trap", ["wrong sign", "jump", "nan"])
def test_a_search_that_cannot_succeed_does_bounded_work(make, trap):
    x, true_cost = rayleigh()
    start = x.detach().clone()

    def cost():
        if trap == "wrong sign":
            return 2 * true_cost().detach() - true_cost()
        return true_cost() + (0 if torch.equal(x, start) else 100 if trap == "jump" else math.nan)

    recorded = Recorded(x, cost)
    result = make([x]).minimize(recorded)
    assert (result.status, result.converged) == ("stalled", False)
    assert len(recorded.points) < 200
    assert torch.equal(x, start)


@every_optimizer
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("failing_call", [2, 3, 7, 9])
def test_an_interruption_leaves_the_last_accepted_point(make, error, failing_call):
    x, true_cost, _ = brockett()
    accepted, calls = [x.detach().clone()], iter(range(1, 100))

    def cost():
        if next(calls) == failing_call:
            raise error
        return true_cost()

    with pytest.raises(error):
        make([x]).minimize(cost, callback=lambda _: accepted.append(x.detach().clone()))
    assert torch.equal(x, accepted[-1])


@closure_optimizers
def test_an_interrupted_step_changes_nothing(make):
    x, cost = rayleigh()
    before, outcomes = x.clone(), iter([cost, lambda: 1 / 0])
    with pytest.raises(ZeroDivisionError):
        make([x]).step(lambda: next(outcomes)())
    assert torch.equal(x, before)


@every_optimizer
def test_one_long_run_equals_ten_short_ones(make):
    histories = []
    for runs in (1, 10):
        x = nn.Parameter(torch.full((200,), -0.3, dtype=F64))
        optimizer = make([x])
        results = [
            optimizer.minimize(lambda x=x: rosenbrock(x) / 100, max_iter=200 // runs)
            for _ in range(runs)
        ]
        histories.append(
            [(r.loss, r.grad_norm, r.radius) for result in results for r in result.history]
        )
    assert len(histories[0]) == 200
    assert histories[0] == histories[1]


@pytest.mark.slow
def test_memory_is_flat_over_500_steps():
    x, cost, _ = brockett()
    optimizer, counts = rt.RTR([x]), []
    closure = torch_style(optimizer, lambda: cost() + (x * torch.randn_like(x)).sum())
    gc.collect()
    gc.disable()  # A graph that only the cycle collector frees would be a leak in practice.
    try:
        for step in range(500):
            optimizer.step(closure)
            if step in (20, 499):
                counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    finally:
        gc.enable()
    assert counts[1] <= counts[0]
    assert not x.grad.requires_grad


@second_order_optimizers
def test_a_shallow_maximum_is_left_in_half_precision(make):
    x, cost = diagonal_saddle(torch.linspace(1, 1.1, 5), at=4, dtype=torch.bfloat16)
    assert make([x]).minimize(cost).loss < 1.07
