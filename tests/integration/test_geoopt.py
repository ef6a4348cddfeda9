"""Real Geoopt parameters, left over in a model that was ported."""

import pickle
import warnings

import pytest
import torch
from torch import nn

import torchrtr as rt

from helpers.optimizers import ALL, ALONG_GRADIENTS, over_optimizers
from helpers.problems import warns_once

pytestmark = pytest.mark.slow
every_kind = over_optimizers({**ALL, **ALONG_GRADIENTS})


@pytest.fixture
def geoopt():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It uses TorchScript, which is deprecated.
        import geoopt
    return geoopt


@pytest.fixture
def leftover(geoopt):
    return geoopt.ManifoldParameter(rt.Stiefel().random(4, 2), geoopt.Stiefel())


def train(optimizer, *parameters):
    for _ in range(3):
        optimizer.zero_grad()
        optimizer.step(lambda: sum((p - 2).square().sum() for p in parameters))


@every_kind
@pytest.mark.parametrize("joins", ["at once", "as a group", "unfrozen"])
def test_a_leftover_parameter_gets_one_warning(leftover, make, joins):
    x = rt.ManifoldParameter(torch.randn(3), rt.Sphere())
    optimizer = make([x] if joins == "as a group" else [x, leftover])
    if joins != "at once":
        leftover.requires_grad_(False)
        train(optimizer, x)
        leftover.requires_grad_()
    if joins == "as a group":
        optimizer.add_param_group({"params": [leftover]})
    with warns_once(r"Geoopt's \w*Stiefel.*torchrtr.constrain"):
        train(optimizer, x, leftover)


@pytest.mark.parametrize("look", [rt.lambda_min, rt.check_gradient, rt.check_hessian])
def test_diagnostics_warn_too(leftover, look):
    with warns_once("Geoopt's"):
        look(leftover, lambda: leftover.sin().sum())


@every_kind
def test_geoopts_euclidean_is_no_loss(geoopt, make):
    flat = geoopt.Euclidean(1)
    manifolds = flat, geoopt.Scaled(flat), geoopt.ProductManifold((flat, 1), (flat, 2))
    parameters = [geoopt.ManifoldParameter(torch.randn(3), each) for each in manifolds]
    train(make(parameters), *parameters)


def test_a_wrapped_geoopt_optimizer_keeps_both_kinds(geoopt, leftover):
    x = rt.ManifoldParameter(torch.randn(3), rt.Sphere())
    train(rt.riemannian(geoopt.optim.RiemannianSGD([x, leftover], 0.01)), x, leftover)
    assert rt.Sphere().contains(x)
    assert rt.Stiefel().contains(leftover)


def test_the_remedies_work(leftover):
    layer = nn.Linear(2, 4)
    layer.weight = leftover
    made = rt.ManifoldParameter(leftover, rt.Stiefel())
    found = rt.minimize(torch.sum, leftover, rt.Stiefel()).point
    assert rt.constrain(layer, "weight", rt.Stiefel()) is leftover
    train(rt.RiemannianAdam([leftover, made], 0.1), leftover, made)
    assert all(map(rt.Stiefel().contains, (leftover, made, found)))
    assert b"geoopt" not in pickle.dumps((layer, made, found))


def test_one_cannot_take_the_place_of_a_constrained_weight(leftover):
    layer = nn.Linear(2, 4)
    rt.constrain(layer, "weight", rt.Oblique())
    with pytest.raises(TypeError, match="as a parameter of Geoopt's"):
        layer.weight = leftover
