"""RTR and ARC on mini-batches: each batch is trusted only as far as the next ones bear it out."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.optimizers import second_order_optimizers
from helpers.problems import F64, randn


def regression(dtype=F64):
    """A weight, the loss on some rows, and the least loss on all of them."""
    inputs = randn(2000, 40)
    targets = inputs @ randn(40, seed=1) + randn(2000, seed=2) / 10
    least = (inputs @ torch.linalg.lstsq(inputs, targets).solution - targets).square().mean()
    inputs, targets, w = (
        inputs.to(dtype),
        targets.to(dtype),
        nn.Parameter(torch.zeros(40).to(dtype)),
    )
    return w, lambda rows: (inputs[rows] @ w - targets[rows]).square().mean(), least.item()


def train(optimizer, loss, steps, size=40):
    for step in steps:
        rows = torch.randint(2000, (size,), generator=torch.Generator().manual_seed(step))
        optimizer.step(lambda rows=rows: loss(rows))


@second_order_optimizers
@both_precisions
@pytest.mark.parametrize("factor", [1e-6, 1, 1e6])
def test_batches_that_can_be_fitted_exactly_are_not(make, real, factor):
    w, loss, least = regression(real)
    optimizer = make([w])
    train(optimizer, lambda rows: factor * loss(rows), range(150))
    # Least squares on m rows in n variables adds n / (m − n − 1) times the least loss. So this is
    # as good as a fit to 55 rows, and the exact fit to a batch has no finite expected loss.
    assert loss(slice(None)) < 4 * least
    assert not optimizer.state_dict()["torchrtr"]["scaled"]


@second_order_optimizers
def test_a_fixed_closure_after_mini_batches_gets_newton_steps_at_once(make):
    w, loss, least = regression()
    optimizer = make([w])
    train(optimizer, loss, range(30))
    for _ in range(8):
        optimizer.step(lambda: loss(slice(None)))
    assert_close(loss(slice(None)).item(), least, rtol=1e-10, atol=0)


@second_order_optimizers
def test_a_drifting_cost_is_not_taken_for_noise(make):
    weights, x = torch.logspace(0, 3, 20, dtype=F64), nn.Parameter(torch.zeros(20, dtype=F64))
    optimizer = make([x])
    for step in range(40):
        optimizer.step(lambda step=step: (weights * (x - 1 - step / 100).square()).sum())
    assert_close(x.detach(), torch.full_like(x, 1.39), rtol=0, atol=0.02)


@second_order_optimizers
def test_mini_batches_find_the_top_eigenvector_on_a_sphere(make):
    samples = randn(2000, 20) * torch.linspace(1, 0.3, 20, dtype=F64) * (1 + 2 * torch.eye(20)[0])
    x = rt.ManifoldParameter(torch.ones(20, dtype=F64), rt.Sphere())
    train(make([x]), lambda rows: -(samples[rows] @ x).square().mean(), range(60), size=64)
    assert (x @ torch.linalg.eigh(samples.T @ samples).eigenvectors[:, -1]).abs() > 0.98
    assert_close(x.norm().item(), 1.0)


@second_order_optimizers
def test_a_run_on_mini_batches_resumes_exactly(make):
    (w, loss, _), (v, same_loss, _) = regression(), regression()
    optimizer, resumed = make([w]), make([v])
    train(optimizer, loss, range(10))
    v.data.copy_(w)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(optimizer, loss, range(10, 20))
    train(resumed, same_loss, range(10, 20))
    assert torch.equal(v, w)
