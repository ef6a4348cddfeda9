"""FactoredFixedRank: the balance between its factors is of no account."""

import pytest
import torch
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.optimizers import every_optimizer
from helpers.problems import F64, randn

MANIFOLD = rt.FactoredFixedRank(7)
TARGET = randn(7, 6)


def product(x):
    left, right = MANIFOLD.factors(x)
    return left @ right.mT


def best_error(rank):
    return torch.linalg.svdvals(TARGET)[rank:].square().sum().item()


@every_optimizer
def test_the_iterates_do_not_depend_on_the_balance(make):
    (left, right), ends = MANIFOLD.factors(randn(13, 2, seed=1)), []
    # The memory of CG and L-BFGS is in coordinates that turn if the columns are mixed.
    shear = 0 if make in (rt.RiemannianCG, rt.RiemannianLBFGS) else 2
    for mix in (torch.eye(2, dtype=F64), torch.tensor([[1e4, shear], [0, 1e-3]], dtype=F64)):
        x = rt.ManifoldParameter(torch.cat([left @ mix, right @ mix.inverse().T]), MANIFOLD)
        optimizer = make([x])
        for _ in range(4):
            optimizer.step(lambda x=x: (product(x) - TARGET).square().sum())
        ends.append(product(x.data))
    assert_close(*ends, rtol=1e-6, atol=1e-6)


@both_precisions
@pytest.mark.parametrize("make", [rt.RTR, rt.RiemannianLBFGS])
def test_from_a_zero_factor_to_the_truncated_svd(make, real):
    x = rt.ManifoldParameter(torch.cat([torch.zeros(7, 2), randn(6, 2)]).to(real), MANIFOLD)
    result = make([x]).minimize(lambda: (product(x) - TARGET.to(real)).square().sum())
    assert (result.converged, result.loss) == (True, pytest.approx(best_error(2), rel=1e-5))


@pytest.mark.slow
def test_adam_trains_it_from_a_zero_factor():
    x = rt.ManifoldParameter(torch.cat([torch.zeros(7, 2), randn(6, 2)]).float(), MANIFOLD)
    optimizer = rt.RiemannianAdam([x], lr=0.1)
    # This start passes close to the saddle that has the third singular value for the second.
    losses = [optimizer.step(lambda: (product(x) - TARGET).square().sum()) for _ in range(1500)]
    assert losses[-1].item() == pytest.approx(best_error(2), rel=1e-2)


def test_a_cost_of_the_factors_themselves_is_reported():
    x = rt.ManifoldParameter(randn(13, 2), MANIFOLD)
    with pytest.warns(UserWarning, match="depend on LRᴴ alone"):
        result = rt.RTR([x]).minimize(
            lambda: (product(x) - TARGET).square().sum() + x.square().sum()
        )
    assert not result.converged
