"""Constrained parameters inside real modules, through everything that PyTorch does to modules."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import closure_optimizers, every_optimizer


def constrained():
    layer = nn.Linear(5, 3)
    rt.constrain(layer, "weight", rt.Stiefel(), "qr")
    return layer


def assigned():
    layer = nn.Linear(5, 3)
    layer.weight = rt.ManifoldParameter(layer.weight, rt.Stiefel(), "qr")
    return layer


def saved(thing, **options):
    buffer = io.BytesIO()
    torch.save(thing, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), **options)


def loaded_by_assignment(layer):
    layer.load_state_dict(constrained().state_dict(), assign=True)
    return layer


def swapped(layer):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        layer.load_state_dict(constrained().state_dict())
        return layer.double()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


@pytest.mark.parametrize("build", [constrained, assigned])
@pytest.mark.parametrize(
    "change",
    [
        copy.deepcopy,
        lambda layer: pickle.loads(pickle.dumps(layer)),
        lambda layer: saved(layer, weights_only=False),
        lambda layer: layer.to(torch.float64),
        lambda layer: layer.to("meta").to_empty(device="cpu"),
        lambda layer: loaded_by_assignment(copy.deepcopy(layer)),
        loaded_by_assignment,
        swapped,
    ],
)
def test_the_constraint_survives(build, change):
    layer = change(build())
    assert isinstance(layer.weight, rt.ManifoldParameter)
    assert (layer.weight.manifold, layer.weight.retraction.name) == (rt.Stiefel(), "qr")
    assert type(layer.bias) is nn.Parameter
    assert list(layer.state_dict()) == ["weight", "bias"]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, saved])
def test_a_lone_parameter_survives(duplicate):
    x = rt.ManifoldParameter(torch.randn(4, 2), rt.Sphere(dim=0), "exp", requires_grad=False)
    x.note = "mine"
    twin = duplicate(x)
    assert (twin.manifold, twin.retraction, twin.requires_grad) == (x.manifold, x.retraction, False)
    assert (torch.equal(twin, x), twin.note) == (True, "mine")


@every_optimizer
def test_weights_initialised_later_are_projected_with_one_warning(make):
    with torch.device("meta"):
        model = nn.Sequential(constrained(), nn.Linear(3, 3))
        rt.constrain(model[1], "weight", rt.Oblique())
    for layer in model.to_empty(device="cpu"):
        layer.reset_parameters()
    optimizer, inputs = make(model.parameters()), torch.randn(4, 5)
    with pytest.warns(UserWarning, match="Projected") as caught:
        [optimizer.step(lambda: model(inputs).square().sum()) for _ in range(3)]
    assert len(caught) == 1
    assert all(layer.weight.manifold.contains(layer.weight) for layer in model)
    nn.init.normal_(model[0].weight)
    with pytest.warns(UserWarning, match="Projected"):
        optimizer.step(lambda: model(inputs).square().sum())


LAYERS = {
    "linear": (lambda: nn.Linear(4, 6), "weight", lambda m: m(torch.ones(2, 4))),
    "conv": (
        lambda: nn.Conv2d(2, 3, 2),
        "weight",
        lambda m: m(torch.arange(18.0).view(1, 2, 3, 3).sin()),
    ),
    "channels last": (
        lambda: nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last),
        "weight",
        lambda m: m(torch.arange(18.0).view(1, 2, 3, 3).sin()),
    ),
    "transposed conv": (
        lambda: nn.ConvTranspose1d(2, 3, 4),
        "weight",
        lambda m: m(torch.ones(1, 2, 3)),
    ),
    "embedding": (lambda: nn.Embedding(6, 3), "weight", lambda m: m(torch.tensor([0, 2, 2]))),
    "sparse embedding": (
        lambda: nn.Embedding(6, 3, sparse=True),
        "weight",
        lambda m: m(torch.tensor([0, 2, 2])),
    ),
    "gru": (lambda: nn.GRU(2, 3), "weight_hh_l0", lambda m: m(torch.ones(4, 1, 2))[0]),
    "lstm": (lambda: nn.LSTM(2, 3), "weight_hh_l0", lambda m: m(torch.ones(4, 1, 2))[0]),
    "attention": (
        lambda: nn.TransformerEncoderLayer(4, 2, 4, dropout=0),
        "self_attn.in_proj_weight",
        lambda m: m(torch.arange(12.0).view(3, 1, 4).sin()),
    ),
}


@every_optimizer
@pytest.mark.parametrize("kind", LAYERS)
def test_layers_train_in_their_own_storage(make, kind):
    build, name, forward = LAYERS[kind]
    module = build()
    weight = rt.constrain(module, name, rt.Stiefel())
    before, layout = weight.detach().clone(), (weight.data_ptr(), weight.stride())
    optimizer = make(module.parameters())
    losses = [optimizer.step(lambda: (forward(module) - 1).square().mean()) for _ in range(5)]
    assert losses[-1] < losses[0]
    assert module.get_parameter(name) is weight
    assert (weight.data_ptr(), weight.stride()) == layout
    assert not torch.equal(weight, before)
    rows = weight.transpose(0, 1) if kind == "transposed conv" else weight
    assert rt.Stiefel().contains(rows.flatten(1))


@every_optimizer
def test_tied_and_strided_weights(make):
    encoder, decoder = nn.Linear(3, 5, bias=False), nn.Linear(3, 5, bias=False)
    storage = torch.zeros(6, 5)
    storage[::2] = torch.randn(3, 5)
    decoder.weight = encoder.weight = nn.Parameter(storage[::2].T)
    rt.constrain(encoder, "weight", rt.Stiefel())
    optimizer = make(nn.ModuleList([encoder, decoder]).parameters())
    optimizer.step(lambda: (encoder(torch.ones(3)) * decoder(torch.eye(3))).sin().sum())
    assert decoder.weight is encoder.weight
    assert rt.Stiefel().contains(storage[::2])
    assert not storage[1::2].any()


def test_unconstrain():
    layer = constrained()
    weight, values = layer.weight, layer.weight.detach().clone()
    optimizer = rt.RiemannianSGD(layer.parameters(), 0.1)
    assert rt.unconstrain(layer, "weight") is weight
    assert (type(weight), type(layer._parameters)) == (nn.Parameter, dict)
    optimizer.step(lambda: weight.sum())
    assert_close(weight.data, values - 0.1)
    assert type(loaded_by_assignment(layer).weight) is nn.Parameter
    with pytest.raises(ValueError, match="not constrained"):
        rt.unconstrain(layer, "weight")


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "wrap", [torch.clone, nn.Parameter, lambda x: rt.ManifoldParameter(x, rt.Positive())]
)
def test_functional_call_leaves_both_sides_as_they_were(wrap, compiled):
    layer, lent = constrained(), wrap(torch.ones(3, 5))
    before = type(lent), getattr(lent, "manifold", None)

    def call():
        return torch.func.functional_call(layer, {"weight": lent}, torch.ones(5))

    torch.compiler.reset()
    assert_close((torch.compile(call, backend="eager") if compiled else call)(), 5 + layer.bias)
    assert (type(lent), getattr(lent, "manifold", None)) == before
    assert layer.to("meta").weight.manifold == rt.Stiefel()


def test_a_parameter_made_of_a_constrained_one_shares_its_storage_and_manifold():
    weight = constrained().weight
    twin = nn.Parameter(weight)
    assert (twin.manifold, twin.data_ptr()) == (rt.Stiefel(), weight.data_ptr())
    assert (twin.requires_grad, type(weight.detach())) == (True, torch.Tensor)


def test_a_whole_module_loads_with_only_its_own_classes_allowed():
    with torch.serialization.safe_globals([nn.Linear]):
        assert saved(constrained()).to("meta").weight.manifold == rt.Stiefel()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "change",
    [
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        parametrizations.weight_norm,
        parametrizations.orthogonal,
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    ],
)
def test_what_replaces_a_weight_says_that_the_constraint_goes(change):
    with pytest.warns(UserWarning, match="weight does not stay on Stiefel"):
        change(constrained())
    rt.unconstrain(layer := constrained(), "weight")
    change(layer)
    del constrained().weight


def test_an_average_of_weights_says_how_to_project_it():
    with pytest.warns(UserWarning, match="call constrain"):
        average = AveragedModel(constrained())
    layers = constrained(), constrained()
    for layer in layers:
        average.update_parameters(layer)
    rt.constrain(average.module, "weight", rt.Stiefel())
    assert_close(average.module.weight, rt.Stiefel().project(layers[0].weight + layers[1].weight))
    AveragedModel(nn.Linear(2, 2))


@closure_optimizers
def test_one_dropout_mask_and_one_statistics_update_in_a_step(make):
    norms = nn.BatchNorm1d(3), nn.InstanceNorm1d(8, track_running_stats=True)
    model = nn.Sequential(constrained(), *norms, nn.Dropout())
    reference, inputs, masks = copy.deepcopy(model), torch.randn(8, 5), []

    def cost():
        outputs = model(inputs)
        masks.append(outputs == 0)
        return (outputs - 1).square().mean()

    state = torch.get_rng_state()
    reference(inputs)
    after_one_pass = torch.get_rng_state()
    torch.set_rng_state(state)
    optimizer = make(model.parameters())
    optimizer.step(cost)
    assert len(masks) > 1
    assert all(torch.equal(mask, masks[0]) for mask in masks)
    assert_close(dict(model.named_buffers()), dict(reference.named_buffers()), rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), after_one_pass)
    optimizer.step(cost)
    assert not torch.equal(masks[-1], masks[0])


@pytest.mark.skipif(torch.__version__ < "2.7", reason="Dynamo traces no subclass of Parameter")
@every_optimizer
def test_a_compiled_model_gives_the_same_iterates(make):
    eager = nn.Sequential(constrained(), nn.Tanh()).double()
    rt.constrain(eager[0], "weight", rt.Stiefel())
    twin, inputs = copy.deepcopy(eager), torch.randn(8, 5).double()
    for model in (eager, torch.compile(twin, backend="aot_eager", fullgraph=True)):
        model(inputs)
        optimizer = make(model.parameters())
        for _ in range(3):
            optimizer.step(lambda model=model: (model(inputs) - 0.5).square().sum())
    assert_close(twin.state_dict(), eager.state_dict())


@every_optimizer
def test_training_goes_on_after_unconstrain(make):
    layer = constrained()
    optimizer = make(layer.parameters())
    optimizer.step(lambda: (layer.weight - 1).square().sum())
    rt.unconstrain(layer, "weight")
    optimizer.step(lambda: (layer.weight - 1).square().sum())
    assert not rt.Stiefel().contains(layer.weight)


def test_export():
    layer, inputs = constrained(), torch.randn(2, 5)
    assert_close(
        torch.export.export(layer, (inputs,), strict=False).module()(inputs), layer(inputs)
    )
    assert layer.weight.manifold == rt.Stiefel()
