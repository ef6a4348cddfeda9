"""Verdicts and answers do not depend on units, origins, or what else is being optimized."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets
from torch import nn

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.optimizers import closure_optimizers, over_optimizers, second_order_optimizers
from helpers.problems import F64, randn, rosenbrock

F32 = torch.float32
first_order = over_optimizers({"CG": rt.RiemannianCG, "LBFGS": rt.RiemannianLBFGS})


def fit(make, data, targets, **options):
    """The result of least squares from zero, and its cost over the optimum, less 1."""
    w = nn.Parameter(torch.zeros(data.shape[1], dtype=data.dtype))
    result = make([w], **options).minimize(lambda: (data @ w - targets).square().mean())
    data, targets = data.double(), targets.double()
    balanced = data / data.norm(dim=0)
    best = balanced @ torch.linalg.lstsq(balanced, targets[:, None], driver="gelsd").solution[:, 0]
    return result, ((data @ w.double() - targets).norm() / (best - targets).norm()).item() ** 2 - 1


def raw(name, real):
    """UCI's wine and breast cancer data and Efron et al.'s diabetes, from scikit-learn."""
    options = {"scaled": False} if name == "diabetes" else {}
    data, targets = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    return torch.tensor(np.c_[data, np.ones(len(data))]).to(real), torch.tensor(targets).to(real)


@second_order_optimizers
@both_precisions
@pytest.mark.parametrize("name", ["wine", "breast_cancer", "diabetes"])
def test_least_squares_on_raw_data(make, real, name):
    data, targets = raw(name, real)
    result, excess = fit(make, data, targets)
    assert (result.status, result.hessian) == ("second_order", "autograd")
    assert excess < (1e-12 if real == F64 else 1e-5)
    lowest = 2 * torch.linalg.svdvals(data.double())[-1].item() ** 2 / len(data)
    assert result.lambda_min == pytest.approx(lowest, rel=1e-2)


@pytest.mark.slow
@second_order_optimizers
@both_precisions
@pytest.mark.parametrize(("n", "offset"), [(120, 5), (300, 0), (300, 5)])
def test_hundreds_of_features_in_mixed_units(make, real, n, offset):
    natural = randn(3 * n, n) + offset * randn(n, seed=1)
    data = natural * torch.logspace(-3, 4, n, dtype=F64)
    targets = natural @ randn(n, seed=2) + randn(3 * n, seed=3)
    result, excess = fit(make, data.to(real), targets.to(real))
    assert result.status == "second_order"
    assert excess < (1e-10 if real == F64 else 1e-4)


@second_order_optimizers
def test_mixed_units_in_more_dimensions_than_a_matrix_is_formed_for(make):
    units, x = torch.logspace(-5, 5, 2000), nn.Parameter(torch.zeros(2000))

    def cost():
        y = x / units - 1
        return 1 + (y**2 + y**4).sum() + (y - y.roll(1)).square().sum()

    result = make([x]).minimize(cost)
    assert (result.status, result.failure_probability) == ("second_order", 1e-6)
    assert (x / units - 1).abs().max() < 1e-3
    assert result.lambda_min == pytest.approx(6e-10, rel=0.7)


@second_order_optimizers
@pytest.mark.parametrize("options", [{"hessian": "finite_difference"}, {"eps_g": 1e-9}], ids=str)
def test_other_options_reach_the_optimum_of_raw_data_too(make, options):
    result, excess = fit(make, *raw("wine", F64), **options)
    assert (result.status, excess < 1e-10) == ("second_order", True)


@closure_optimizers
@pytest.mark.parametrize(
    ("real", "start", "step"), [(F32, 1990, 1), (F64, 1.7e9, 1e6), (F64, 1.7e9, 60)]
)
def test_a_line_against_dates_converges_only_at_the_fit(make, real, start, step):
    time = torch.arange(35, dtype=F64)
    data, targets = torch.stack([time**0, start + step * time], dim=1), 20 + time / 2 + randn(35)
    result, excess = fit(make, data.to(real), targets.to(real))
    assert result.converged or make is rt.RiemannianArmijo
    assert excess < 1e-4 or not result.converged


@second_order_optimizers
def test_a_repeated_feature_is_a_flat_direction_and_no_obstacle(make):
    data, targets = raw("wine", F32)
    result, excess = fit(make, torch.cat([data, data[:, -2:]], dim=1), targets)
    assert (result.status, abs(excess) < 1e-4) == ("second_order", True)


@pytest.mark.slow
@second_order_optimizers
@given(
    exponents=st.lists(st.integers(-6, 6), min_size=2, max_size=2),
    far=st.sampled_from([0, 1e3, 1e8]),
)
def test_rosenbrocks_valley_in_any_units(make, exponents, far):
    units = 10.0 ** torch.tensor(exponents, dtype=F64)
    x = nn.Parameter(units * (far + torch.tensor([-1.2, 1.0], dtype=F64)))
    result = make([x]).minimize(lambda: rosenbrock(x / units - far))
    assert (result.status, result.loss < 1e-10) == ("second_order", True)


@pytest.mark.slow
@over_optimizers({"RTR": rt.RTR, "ARC": rt.ARC, "CG": rt.RiemannianCG, "LBFGS": rt.RiemannianLBFGS})
@pytest.mark.parametrize(("real", "far"), [(F32, 1e3), (F32, 1e7), (F64, 1.7e9), (F64, 1e15)])
@pytest.mark.parametrize("between", [0, 0.3], ids=["exact", "between two numbers"])
def test_a_large_unrelated_parameter_changes_nothing(make, real, far, between):
    x = nn.Parameter(torch.tensor([-1.2, 1], dtype=real))
    t = nn.Parameter(torch.tensor(far, dtype=real))
    result = make([x, t]).minimize(lambda: rosenbrock(x) + (t - far - between) ** 2)
    assert result.converged
    assert rosenbrock(x) < 1e-5


@second_order_optimizers
@pytest.mark.parametrize(("real", "far", "start"), [(F32, 1e4, 0.3), (F64, 1.7e9, 0.1)])
def test_no_accepted_step_climbs_beside_a_large_parameter(make, real, far, start):
    x, t = (nn.Parameter(torch.tensor(value, dtype=real)) for value in (start, far))

    def cost():
        return (5 * x).cos() + x**2 + (t - far) ** 2

    losses = [cost().item(), *(record.loss for record in make([x, t]).minimize(cost).history)]
    assert max(b - a for a, b in itertools.pairwise(losses)) <= 16 * torch.finfo(real).eps


@second_order_optimizers
@pytest.mark.parametrize(
    ("real", "centre", "width"), [(F64, 5e6, 0.5), (F32, 1e4, 1), (F32, 0, 1e-4), (F64, 0, 1e9)]
)
def test_a_maximum_is_left_and_its_right_hessian_kept(make, real, centre, width):
    x = nn.Parameter(torch.tensor([centre], dtype=real))

    def cost():
        return ((x - centre) / width).cos().sum()

    assert rt.lambda_min(x, cost).value == pytest.approx(-(width**-2))
    result = make([x]).minimize(cost)
    assert (result.status, result.hessian) == ("second_order", "autograd")
    assert result.loss == pytest.approx(-1, abs=1e-4)


@second_order_optimizers
@pytest.mark.parametrize(("real", "stiff"), [(F32, 1e6), (F64, 1e20)])
@pytest.mark.parametrize("n", [2, 1200])
def test_a_saddle_is_left_beside_stiff_directions(make, real, stiff, n):
    x = nn.Parameter(torch.zeros(n, dtype=real))
    result = make([x]).minimize(lambda: stiff * x[1:] @ x[1:] + (x[0] ** 2 - 1) ** 2)
    assert (result.status, result.loss < 1e-10) == ("second_order", True)


@second_order_optimizers
def test_a_rejected_eigenstep_is_shortened(make):
    centre, weights = torch.linspace(0.3, 3, 20), torch.linspace(1, 0.1, 20)
    x = rt.ManifoldParameter(centre, rt.Positive())

    def cost():
        squares = (x - centre) ** 2
        return 1e4 * squares.sum() ** 2 - weights @ squares

    result = make([x]).minimize(cost)
    assert (result.status, result.loss) == ("second_order", pytest.approx(-1 / 4e4, rel=1e-3))


@second_order_optimizers
@both_precisions
def test_a_descent_of_third_order_is_found(make, real):
    x = nn.Parameter(torch.zeros(2, dtype=real))
    result = make([x]).minimize(lambda: x[0] ** 3 + x[0] ** 4 + x[1] ** 2)
    assert (result.status, result.loss) == ("second_order", pytest.approx(-27 / 256))


@second_order_optimizers
@pytest.mark.parametrize(
    ("real", "scale"), [(F32, 1e-22), (F32, 1e22), (F64, 1e-170), (F64, 1e170)]
)
@pytest.mark.parametrize("n", [6, 300])
def test_norms_neither_underflow_nor_overflow(make, real, scale, n):
    weights = scale * torch.arange(1, n + 1, dtype=real)
    x = rt.ManifoldParameter(torch.eye(n, dtype=real)[4], rt.Sphere())
    assert rt.lambda_min(x, lambda: weights @ x**2).value / scale == pytest.approx(-8, rel=1e-3)
    result = make([x]).minimize(lambda: weights @ x**2)
    assert result.status == "second_order"
    assert (result.loss / scale, result.lambda_min / scale) == pytest.approx((1, 2), rel=1e-2)


@first_order
@pytest.mark.parametrize(
    ("real", "scale"), [(F32, 1e-22), (F32, 1e22), (F64, 1e-170), (F64, 1e170)]
)
def test_line_searches_take_any_scale_of_the_cost(make, real, scale):
    weights = scale * torch.arange(1, 7, dtype=real)
    x = rt.ManifoldParameter(randn(6, dtype=real), rt.Sphere())
    result = make([x]).minimize(lambda: weights @ x**2)
    assert (result.converged, result.loss / scale) == (True, pytest.approx(1, rel=1e-5))


@closure_optimizers
def test_a_radius_holds_back_only_its_own_parameter(make):
    x = rt.ManifoldParameter(torch.zeros(2, dtype=F64), rt.PoincareBall())
    y = nn.Parameter(torch.zeros(1, dtype=F64))
    options = {"lr": 1e10} if make is rt.RiemannianArmijo else {}
    result = make([x, y], **options).minimize(lambda: x @ x + ((y - 1e5) / 1e5).square().sum())
    assert (result.converged, y.item()) == (True, pytest.approx(1e5))


@closure_optimizers
def test_a_minimum_of_zero_at_the_origin_is_not_chased_to_underflow(make):
    x, weights = nn.Parameter(randn(5)), torch.arange(1, 6, dtype=F64) / 6
    result = make([x]).minimize(lambda: weights @ x**2)
    assert (result.converged, result.loss < 1e-28, result.iterations < 100) == (True, True, True)


@second_order_optimizers
def test_a_start_at_a_huge_cost_loosens_nothing(make):
    x = nn.Parameter(torch.tensor([120.0, 0], dtype=F64))
    result = make([x]).minimize(lambda: x[0].exp() - x[0] + (x[1] - 2) ** 2)
    assert (result.status, x.tolist()) == ("second_order", pytest.approx([0, 2], abs=1e-7))


@pytest.mark.parametrize("make", [rt.RiemannianSGD, rt.RiemannianArmijo])
@pytest.mark.parametrize(("origin", "shift"), [(1e6, 0), (0, 1e17)])
def test_gradient_descent_does_not_give_up_within_its_bound(make, origin, shift):
    x = nn.Parameter(torch.tensor(origin, dtype=F64))
    limit = rt.bounds.fixed_step(gap=100, lipschitz_g=1, eps_g=0.5)
    result = make([x], lr=1.0, eps_g=0.5).minimize(
        lambda: shift + (1 + (x - origin - 100) ** 2).sqrt(), max_iter=limit
    )
    assert result.status == "first_order"


@first_order
def test_line_searches_do_not_idle_at_the_noise(make):
    basis = torch.linalg.qr(randn(10, 10)).Q
    scatter = (basis * torch.logspace(0, 4, 10) @ basis.T).float()
    x = rt.ManifoldParameter(torch.eye(10), rt.SymmetricPositiveDefinite())
    result = make([x]).minimize(lambda: torch.linalg.solve(x, scatter).trace() + x.logdet())
    assert (result.converged, result.iterations < 150) == (True, True)
    assert result.loss == pytest.approx(10 + 20 * math.log(10), abs=1e-2)


def test_arc_takes_no_more_products_in_float32_than_rounding_can_use():
    def products(real):
        left, right, start_left, start_right = torch.linalg.qr(randn(4, 60, 3)).Q
        target, seen = (left @ right.T).to(real), randn(60, 60, seed=1) > 0
        start = start_left * torch.tensor([1e-3, 1e-4, 1e-5], dtype=F64) @ start_right.T
        x = rt.ManifoldParameter(start.to(real), rt.FixedRank(3))
        result = rt.ARC([x]).minimize(lambda: (seen * (x - target)).square().sum(), max_iter=1)
        return result.hessian_evaluations

    assert products(F32) <= 4 * products(F64)


@second_order_optimizers
@pytest.mark.parametrize(("start", "goal"), [(1.7e18, 1.7e18), (0, 1e9), (1e16, 5)])
def test_a_long_way_in_one_variable_loosens_nothing_for_the_others(make, start, goal):
    time = torch.linspace(0, 50, 30, dtype=F64)
    w, z = nn.Parameter(torch.ones(2, dtype=F64)), nn.Parameter(torch.tensor(start, dtype=F64))
    result = make([w, z]).minimize(
        lambda: (
            ((w[0] + w[1] * time).exp() - (-time / 10).exp()).square().sum() + (z - goal) ** 2 + 1
        )
    )
    assert not result.converged or result.history[-1].grad_norm < 1e-5
    assert (result.converged, z.item()) == (True, pytest.approx(goal))


@over_optimizers({"RTR": rt.RTR, "ARC": rt.ARC, "LBFGS": rt.RiemannianLBFGS})
@both_precisions
@pytest.mark.parametrize(("origin", "shift"), [(0, 0), (1, 0), (0, 1)])
@pytest.mark.slow
def test_a_flat_minimum_converges_wherever_it_lies(make, real, origin, shift):
    x = nn.Parameter(torch.tensor([3.0, -1.0], dtype=real))
    result = make([x]).minimize(lambda: ((x - origin) ** 4).sum() + shift)
    assert result.converged
    assert result.loss - shift <= 16 * torch.finfo(real).eps


@closure_optimizers
@pytest.mark.parametrize(("real", "tiny"), [(F32, 1e-7), (F32, 1e-14), (F64, 1e-20)])
@pytest.mark.parametrize(("manifold", "goal"), [(rt.Positive(), 2.0), (rt.Simplex(), 0.5)])
def test_an_entry_near_zero_grows_back(make, real, tiny, manifold, goal):
    x = rt.ManifoldParameter(torch.tensor([tiny, 1], dtype=real), manifold)
    result = make([x]).minimize(lambda: (x - goal).square().sum())
    assert result.converged == (result.loss < 1e-8)
    assert result.converged or "Raise lr" in result.message


@over_optimizers({"RTR": rt.RTR, "CG": rt.RiemannianCG})
def test_the_tail_of_a_bell_curve_is_no_minimum(make):
    x = nn.Parameter(torch.tensor([2.0]))
    assert make([x]).minimize(lambda: 1 - (-((x - 7) ** 2)).exp().sum()).loss < 1e-6
