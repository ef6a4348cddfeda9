"""Means, tables of distances, layers and blocks give the CPU's answers on a second device."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.nn import SVDLinear

from helpers import checkpoints
from helpers.networks import spd_network
from helpers.problems import F64, randn

SPD = rt.SymmetricPositiveDefinite()


@pytest.mark.parametrize("manifold", [SPD, rt.Sphere(), rt.PoincareBall(), rt.Euclidean()], ids=str)
def test_means_and_distances(manifold, device):
    def outcome(points):
        table = manifold.cdist(points, points)
        points = points.clone().requires_grad_()
        mean, some = manifold.mean(points, [1, 2, 3, 4]), manifold.cdist(points[:1], points)
        return table, mean, some, *torch.autograd.grad(mean.sum() + some.sum(), points)

    points = manifold.random(4, 3, 3)
    found = outcome(points.to(device))
    assert {each.device for each in found} == {device}
    assert_close([each.cpu() for each in found], outcome(points))


def test_layers_and_blocks_train(device):
    def trained(where):
        model, cell = spd_network().to(where), checkpoints.gated().to(where)
        x = SPD.random(4, 4, 4, dtype=F64).to(where)
        both = nn.ModuleList([model, cell])
        optimizer = rt.RiemannianSGD(both.parameters(), 0.1)
        optimizer.step(lambda: (model(x) @ cell.weight_hh.T).sin().sum())
        return both.cpu().state_dict()

    assert_close(trained(device), trained("cpu"))


def test_a_linear_layer_is_factorized_where_it_is(device):
    layer, x = nn.Linear(3, 2, dtype=F64).to(device), randn(3).to(device)
    new = SVDLinear.from_linear(layer)
    assert_close([each(x).cpu() for each in (new, new.to_linear())], [layer(x).cpu()] * 2)
    assert SVDLinear(3, 2, device=device).U.device == device
