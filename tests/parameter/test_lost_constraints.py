"""A constraint that is lost or changed gets one warning, and ordinary use gets none."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import (
    ALONG_GRADIENTS,
    CLOSURE,
    GRADIENT,
    along_gradients,
    over_optimizers,
)
from helpers.problems import rayleigh, warns_once

wrapped = ALONG_GRADIENTS["wrapped"]


def train(optimizer, steps=3):
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.step(lambda: sum((p - 0.3).abs().square().sum() for p in parameters))
    return optimizer


def on(manifold, layer):
    rt.constrain(layer, "weight", manifold)
    return layer


@pytest.mark.parametrize(
    "manifold", [rt.Stiefel(), rt.Grassmann(), rt.Oblique(), rt.Sphere(), rt.Simplex()], ids=str
)
@pytest.mark.parametrize("build", [lambda: nn.Conv1d(4, 4, 3), lambda: nn.ConvTranspose2d(2, 4, 3)])
def test_an_assigned_kernel_says_that_its_slices_are_constrained(manifold, build):
    layer = build()
    with warns_once(r"Each slice of shape .* call constrain"):
        layer.weight = rt.ManifoldParameter(layer.weight.abs(), manifold)
    layer.load_state_dict(copy.deepcopy(layer).state_dict(), assign=True)
    assert manifold.contains(layer.weight)


def test_assigned_kernels_that_mean_the_same_as_constrain():
    first, second = on(rt.Stiefel(), nn.Conv2d(2, 4, 3)), nn.ConvTranspose2d(4, 2, 3)
    second.weight = first.weight
    first.weight = rt.ManifoldParameter(torch.rand(4, 2, 3, 3), rt.Positive())
    first.weight = rt.ManifoldParameter(first.weight, rt.Sphere(dim=0))
    first.bias = rt.ManifoldParameter(first.bias, rt.Sphere())
    assert rt.Stiefel().contains(second.weight.flatten(1))


@pytest.mark.parametrize("manifold", [rt.Stiefel(), rt.Oblique(), rt.Sphere(dim=0)], ids=str)
@pytest.mark.parametrize("kind", [nn.Conv1d, nn.ConvTranspose1d])
@pytest.mark.parametrize("channels", [(2, 2), (4, 24), (8, 2), (2, 8)], ids=str)
def test_each_group_of_a_kernel_is_constrained_or_a_warning_says_so(
    manifold, kind, channels, recwarn
):
    layer = on(manifold, kind(*channels, 3, groups=2))
    groups = [each.transpose(0, 1) if layer.transposed else each for each in layer.weight.chunk(2)]
    holds = all(manifold.contains(group.flatten(1)) for group in groups)
    assert ["2 groups" in str(each.message) for each in recwarn] == ([] if holds else [True])


def block(layer=None):
    return nn.Sequential(
        layer or on(rt.Stiefel(), nn.Linear(4, 3)), on(rt.Oblique(), nn.Linear(3, 2))
    )


@pytest.mark.parametrize(
    "replace",
    [
        lambda model: setattr(model.block, "0", nn.Linear(4, 5)),
        lambda model: model.block.__setitem__(0, nn.Sequential(nn.Dropout(), nn.Linear(4, 3))),
        lambda model: model.add_module("block", block(nn.Linear(4, 3))),
        lambda model: model.update({"block": nn.Linear(4, 2)}),
    ],
)
def test_a_replaced_module_says_that_its_constraint_goes(replace):
    model = nn.ModuleDict({"block": block()})
    with warns_once(r"weight is on Stiefel\(\).*Call constrain"):
        replace(model)


@pytest.mark.parametrize(
    "successor",
    [
        lambda old: old,
        lambda old: None,
        lambda old: nn.Identity(),
        copy.deepcopy,
        lambda old: on(rt.Oblique(), nn.Linear(4, 3)),
        lambda old: nn.Sequential(old, nn.Linear(3, 3)),
        lambda old: nn.Sequential(on(rt.Stiefel(), nn.Linear(4, 3)), nn.LayerNorm(3)),
    ],
)
def test_replacements_that_lose_nothing(successor):
    model = block()
    model[0] = new = successor(model[0])
    rt.unconstrain(model, "1.weight")
    model[1] = nn.Linear(3, 7)
    assert model[0] is new


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    ("manifold", "build"),
    [
        (rt.Stiefel(), lambda: nn.Linear(40, 3)),
        (rt.Grassmann(), lambda: nn.Linear(3, 40)),
        (rt.Stiefel(), lambda: nn.Conv2d(1, 12, 3)),
        (rt.Stiefel(), lambda: nn.ConvTranspose2d(2, 4, 3)),
        (rt.SpecialOrthogonal(), lambda: nn.Linear(30, 30)),
        (rt.Oblique(), lambda: nn.Embedding(50, 4)),
        (rt.Hyperboloid(c=2.0), lambda: nn.Embedding(50, 4)),
        (rt.Simplex(), lambda: nn.Linear(9, 4)),
        (rt.SymmetricPositiveDefinite(), lambda: nn.Linear(20, 20)),
        (rt.SkewSymmetric(), lambda: nn.Linear(4, 4)),
    ],
)
def test_weights_loaded_into_a_plain_model_get_a_warning(manifold, build, dtype):
    saved, loaded = on(manifold, build().to(dtype)), build().to(dtype)
    train(wrapped(saved.parameters()))
    train(wrapped(loaded.parameters()))
    loaded.load_state_dict(saved.state_dict())
    again = on(manifold, copy.deepcopy(loaded))
    assert_close(again.weight, saved.weight, rtol=0, atol=0)
    train(wrapped(again.parameters()))
    with warns_once("call constrain again"):
        train(wrapped(loaded.parameters()))


@along_gradients
def test_a_run_resumed_without_its_constraints_gets_a_warning(make):
    saved, loaded = on(rt.Oblique(), nn.Linear(5, 3)), nn.Linear(5, 3)
    state = train(make(saved.parameters())).state_dict()
    loaded.load_state_dict(saved.state_dict())
    resumed = make(loaded.parameters())
    resumed.load_state_dict(state)
    # As an error, since a state that was made for the manifold need not fit a plain step.
    with pytest.raises(UserWarning, match="call constrain again"):
        train(resumed)


@over_optimizers({**GRADIENT, **CLOSURE})
def test_an_orthogonal_start_is_no_lost_constraint(make):
    layer = nn.Linear(5, 5)
    nn.init.orthogonal_(layer.weight)
    train(make(layer.parameters()))
    assert not rt.Stiefel().contains(layer.weight)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_usual_first_values_are_no_lost_constraint(dtype):
    model = nn.ModuleList(
        [nn.Linear(512, 512), nn.Linear(6, 6), nn.Linear(4, 1), nn.LayerNorm(4), nn.Conv1d(3, 3, 3)]
    ).to(dtype)
    nn.init.xavier_normal_(model[0].weight)
    nn.init.eye_(model[1].weight)
    nn.init.constant_(model[2].weight, 0.5)
    nn.init.dirac_(model[4].weight)
    if dtype == torch.bfloat16:  # About one in a hundred such vectors has length 1 by chance.
        model[0].bias.data /= model[0].bias.data.norm()
    train(wrapped(model.parameters()))


@over_optimizers({name: make for name, make in CLOSURE.items() if name != "Armijo"})
@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: 1),
        lambda optimizer: lr_scheduler.ReduceLROnPlateau(optimizer).step(1.0),
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 1, 9, cycle_momentum=False),
    ],
)
def test_a_scheduler_is_refused_where_there_is_no_learning_rate(make, schedule):
    x, cost = rayleigh()
    resumed = make([x])
    resumed.load_state_dict(make([x]).state_dict())
    for optimizer in (make([x]), resumed, pickle.loads(pickle.dumps(resumed))):
        with pytest.raises(ValueError, match=r"^This optimizer has no learning rate.*closure"):
            (schedule(optimizer), optimizer.step(cost))


def test_groups_without_a_learning_rate_are_stored_as_plain_dicts():
    optimizer = rt.RTR([rayleigh()[0]])
    assert b"closure_optimizer" not in pickle.dumps((optimizer, optimizer.state_dict()))
    with pytest.raises(KeyError):
        optimizer.param_groups[0]["lr"]


def test_an_orthogonal_initialization_is_told_to_ignore_the_warning():
    weight = nn.init.orthogonal_(nn.Parameter(torch.empty(4, 6)))
    with pytest.warns(UserWarning, match="only initialized so.*ignore this"):
        train(wrapped([weight]))


def test_a_padding_row_is_named_with_a_remedy_that_works():
    embedding = nn.Embedding(5, 4, padding_idx=2)
    with pytest.raises(ValueError, match=r"padding_idx.*weight.data\[2\] = 1"):
        rt.constrain(embedding, "weight", rt.Oblique())
    embedding.weight.data[2] = 1
    optimizer = rt.RiemannianAdam([rt.constrain(embedding, "weight", rt.Oblique())])
    optimizer.step(lambda: embedding(torch.arange(5))[:, 0].sum())
    assert_close(embedding.weight.data[2], torch.full((4,), 0.5))
