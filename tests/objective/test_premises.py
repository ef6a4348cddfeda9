"""Costs on which derivatives mislead: kinks, missing gradients, and no invariance on a quotient."""

import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.optimizers import closure_optimizers, every_optimizer, second_order_optimizers
from helpers.problems import F64, randn

DATA, TARGETS = randn(40, 4), randn(40, seed=1)
KINKS = {
    "least deviations": lambda x: (DATA.to(x) @ x - TARGETS.to(x)).abs().sum(),
    "largest deviation": lambda x: (DATA.to(x) @ x - TARGETS.to(x)).abs().max(),
    "lasso": lambda x: (DATA.to(x) @ x - TARGETS.to(x)).square().sum() + 30 * x.abs().sum(),
    "norm": lambda x: (x - 1).norm(),
}


@pytest.mark.slow
@closure_optimizers
@both_precisions
@pytest.mark.parametrize("kink", KINKS)
@pytest.mark.filterwarnings("ignore:Autograd's Hessian product is not finite")
def test_a_kink_is_named_and_never_certified(make, real, kink):
    x = nn.Parameter(randn(4, seed=2, dtype=real))
    result = make([x]).minimize(lambda: KINKS[kink](x))
    assert (result.status, "smooth" in result.message) == ("stalled", True)
    assert real != F64 or "float64" not in result.message


@second_order_optimizers
def test_a_norm_that_reaches_zero_is_not_blamed_on_autograd(make):
    p, basis = nn.Parameter(randn(12)), rt.ManifoldParameter(randn(12, 3, seed=1), rt.Grassmann())
    result = make([p, basis]).minimize(lambda: (basis.T @ p).norm())
    assert (result.loss < 1e-12, result.hessian) == (True, "autograd")
    assert "is not smooth" in result.message


@pytest.mark.slow
@closure_optimizers
@both_precisions
@pytest.mark.parametrize(
    ("manifold", "opposite"), [(rt.Grassmann(), [0, 1, 0]), (rt.Sphere(dim=0), [-1, 0, 0])]
)
def test_the_farthest_point_is_left_although_its_gradient_is_zero(make, real, manifold, opposite):
    target = torch.eye(3, 1, dtype=real)
    x = rt.ManifoldParameter(torch.tensor(opposite, dtype=real)[:, None], manifold)
    result = make([x]).minimize(lambda: manifold.squared_dist(x, target))
    assert (result.converged, result.loss < 1e-10) == (True, True)


@second_order_optimizers
@both_precisions
@pytest.mark.parametrize("seed", range(3))
def test_a_jump_in_the_curvature_alone_is_no_fault(make, real, seed):
    data, x = randn(30, 5, seed=seed, dtype=real), nn.Parameter(torch.zeros(5, dtype=real))
    signs = (data @ randn(5, seed=9, dtype=real)).sign()
    result = make([x]).minimize(lambda: (1 - signs * (data @ x)).relu().square().sum())
    assert (result.status, result.hessian, result.loss < 1e-10) == (
        "second_order",
        "autograd",
        True,
    )


@second_order_optimizers
@both_precisions
def test_separable_classes_end_soon_and_keep_their_hessian(make, real):
    data, x = DATA.to(real), nn.Parameter(torch.zeros(4, 2, dtype=real))
    result = make([x]).minimize(
        lambda: nn.functional.cross_entropy(data @ x, (data[:, 0] > 0).long())
    )
    assert (result.hessian, result.loss < 1e-7, result.iterations < 300) == ("autograd", True, True)


@every_optimizer
@pytest.mark.parametrize("eps_g", [None, 1e-5])
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (rt.Grassmann(), (4, 4)),
        (rt.Grassmann(), (2, 4)),
        (rt.Grassmann(), (4, 1)),
        (rt.PSDFixedRank(), (4, 2)),
    ],
)
def test_a_cost_that_tells_bases_apart_gets_no_claim(make, eps_g, manifold, shape):
    x = rt.ManifoldParameter(torch.eye(*shape, dtype=F64), manifold)
    with pytest.warns(UserWarning, match="not invariant.*use Stiefel"):
        result = make([x], eps_g=eps_g).minimize(lambda: (x - torch.eye(*shape)).square().sum())
    assert (result.status, "not invariant" in result.message) == ("stalled", True)


@closure_optimizers
@pytest.mark.parametrize("options", [{}, {"eps_g": 1e-3}], ids=str)
@pytest.mark.parametrize("decay", [0, 0.1], ids=["no gradient", "part of it"])
def test_reentrant_checkpointing_is_caught(make, options, decay):
    first, last = nn.Linear(4, 3).double(), nn.Linear(3, 1).double()
    inputs, parameters = DATA.clone().requires_grad_(), [*first.parameters(), *last.parameters()]

    def cost():
        outputs = last(checkpoint(first, inputs, use_reentrant=True))[:, 0]
        penalty = decay * sum(p.square().sum() for p in parameters) if decay else 0
        return (outputs - TARGETS).square().mean() + penalty

    with pytest.warns(UserWarning, match="use_reentrant"):
        assert not make(parameters, **options).minimize(cost, max_iter=100).converged


@closure_optimizers
def test_a_checkpoint_that_hides_no_parameter_raises_no_alarm(make):
    inputs, w = DATA.clone().requires_grad_(), nn.Parameter(torch.zeros(4, dtype=F64))
    result = make([w]).minimize(
        lambda: (checkpoint(torch.sin, inputs, use_reentrant=True) @ w - TARGETS).square().mean()
    )
    assert result.converged


@closure_optimizers
@both_precisions
def test_a_detached_term_is_caught(make, real):
    x = nn.Parameter(randn(4, dtype=real))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = make([x]).minimize(lambda: (x - 1).square().sum() + x.detach().square().sum() / 50)
    assert (result.status, "gradient does not show" in result.message) == ("stalled", True)


@pytest.mark.parametrize("real", [torch.float32, F64])
def test_advice_fits_the_dtype(real):
    x = nn.Parameter(torch.ones(3, dtype=real))
    result = rt.RTR([x], eps_g=0).minimize(
        lambda: (DATA[:, :3].to(x) @ x - TARGETS.to(x)).square().sum()
    )
    assert (result.status, "float64" in result.message) == ("stalled", real != F64)


@every_optimizer
def test_a_detached_entry_is_caught_where_the_gradient_is_exactly_zero(make):
    x = nn.Parameter(torch.tensor([1.0, 0.0], dtype=F64))
    with pytest.warns(UserWarning, match="gradient does not show"):
        result = make([x]).minimize(lambda: (x[0] - 1) ** 2 + (x[1].detach() - 1) ** 2)
    assert result.status == "stalled"


@closure_optimizers
@pytest.mark.filterwarnings("ignore:Autograd's Hessian product is not finite")
def test_a_minimum_at_the_tip_of_a_norm_is_named(make):
    w = nn.Parameter(torch.zeros(5, dtype=F64))
    result = make([w]).minimize(lambda: w.norm() + (w - 0.1).square().sum())
    assert (result.status, "smooth" in result.message) == ("stalled", True)
    assert result.cost_evaluations < 1000
