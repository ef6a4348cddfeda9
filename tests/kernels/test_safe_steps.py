"""Whatever the gradient, state or aliasing, a step ends on the manifold or changes nothing."""

import copy
import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr import _kernels
from torchrtr._kernels.graph import CompiledMatrix
from torchrtr._kernels.memory import address_of

from helpers.cases import both_precisions
from helpers.optimizers import along_gradients
from helpers.problems import F64, randn

MANIFOLDS = [rt.Sphere(), rt.PoincareBall(), rt.PoincareBall(1e4), rt.Stiefel(), rt.Grassmann()]
served = pytest.mark.parametrize("manifold", MANIFOLDS, ids=str)
powers = st.sampled_from([-44, -30, -12, -3, -1, 0, 0, 1, 3, 5, 7, 9, 12, 18, 19, 25, 37])


@pytest.fixture(params=["kernels", "torch"])
def path(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(_kernels, "native", None)


def with_momentum(parameters, **options):
    return rt.RiemannianSGD(parameters, **{"lr": 0.1, "momentum": 0.9, **options})


def snapshot(optimizer):
    parameters = [p.data for group in optimizer.param_groups for p in group["params"]]
    states = [{**state} for state in optimizer.state.values() if state]
    return copy.deepcopy((parameters, states))


def step_safely(optimizer):
    """Returns whether the step was made."""
    before = snapshot(optimizer)
    try:
        optimizer.step()
    except ValueError:
        assert_close(snapshot(optimizer), before, rtol=0, atol=0, equal_nan=True)
        return False
    for parameter in optimizer.param_groups[0]["params"]:
        assert parameter.manifold.contains(parameter)
        assert all(value.isfinite().all() for value in optimizer.state[parameter].values())
    return True


def gradient_of_kind(kind, x, seed):
    noise = randn(*x.shape, seed=seed)
    return {
        "noise": noise,
        "rank one": noise[..., :1].sign() * noise[..., :1, :].sign(),
        "normal": x.detach().double(),
        "one entry": noise * (noise == noise.max()),
        "mixed scales": noise * 10 ** (-20 * noise.abs().flip(-1)),
        "zero": 0 * noise,
    }[kind]


@st.composite
def methods(draw):
    options = {"lr": 10.0 ** draw(powers), "weight_decay": draw(st.sampled_from([0, 0.1, 1e20]))}
    if draw(st.booleans()):
        eps = draw(st.sampled_from([1e-8, 1e-8, 1e-30, 0]))
        return lambda parameters: rt.RiemannianAdam(parameters, eps=eps, **options)
    momentum = draw(st.sampled_from([0, 0.9, 1e10]))
    nesterov = bool(momentum) and draw(st.booleans())
    return lambda p: rt.RiemannianSGD(p, momentum=momentum, nesterov=nesterov, **options)


@served
@both_precisions
@settings(max_examples=60)
@given(
    make=methods(),
    shape=st.sampled_from([(1, 1), (17, 2), (2, 3, 3), (5, 1), (3, 20), (40, 17), (8, 8)]),
    steps=st.lists(
        st.tuples(
            st.sampled_from(["noise", "rank one", "normal", "one entry", "mixed scales", "zero"]),
            powers,
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_steps_of_any_size(manifold, real, make, shape, steps):
    generator = torch.Generator().manual_seed(0)
    starts = [manifold.random(shape, dtype=real, generator=generator) for _ in range(2)]
    optimizer = make([rt.ManifoldParameter(start, manifold) for start in starts])
    for seed, (kind, power) in enumerate(steps):
        twin = copy.deepcopy(optimizer)
        for each in (optimizer, twin):
            calm, wild = each.param_groups[0]["params"]
            calm.grad = randn(*shape, seed=9).to(real)
            size = 10.0 ** (power * (8 if real == F64 and abs(power) > 17 else 1))
            wild.grad = (size * gradient_of_kind(kind, wild, seed)).to(real)
        was_made = step_safely(optimizer)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_kernels, "native", None)
            assert was_made or not step_safely(twin), "the kernels refuse only what torch does"


@served
@given(
    power=st.integers(-30, 16),
    length=st.floats(1e-3, 3),
    is_adam=st.booleans(),
    shape=st.sampled_from([(17, 2), (2, 4, 3), (3, 20), (40, 17), (2, 1500)]),
)
def test_both_paths_agree_for_gradients_in_any_unit(manifold, power, length, is_adam, shape):
    start, unit, ends = manifold.random(shape), 10.0**power, []
    for native in (_kernels.native, None):
        x = rt.ManifoldParameter(start, manifold)
        lr = length * start.abs().mean().item()
        optimizer = rt.RiemannianAdam([x], lr) if is_adam else with_momentum([x], lr=lr / unit)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_kernels, "native", native)
            for seed in (1, 2, 3):
                x.grad = (unit * randn(*shape, seed=seed) / shape[-1] ** 0.5).float()
                assert step_safely(optimizer)
        ends.append(x.data / start.abs().max())
    assert_close(*ends, rtol=0, atol=2e-4)


@pytest.mark.parametrize("size", [1e3, 1e5, 1e7, 1e12])
def test_a_large_gradient_of_rank_one_turns_the_frame_along_it(path, size):
    x = rt.ManifoldParameter(torch.eye(200, 40), rt.Stiefel())
    left = torch.cat([torch.zeros(40), torch.randn(160).sign()])
    x.grad = size * left[:, None] * (right := torch.randn(40).sign())
    assert step_safely(rt.RiemannianSGD([x], lr=1.0))
    assert_close(x.data @ right / right.norm(), -left / left.norm(), rtol=0, atol=1e-4)


@served
@pytest.mark.parametrize("name", ["exp_avg", "exp_avg_sq"])
@pytest.mark.parametrize("value", [math.nan, math.inf, -1e4, 3e38])
def test_a_spoiled_state(path, manifold, name, value):
    parameters = [rt.ManifoldParameter(manifold.random(20, 4), manifold) for _ in range(3)]
    optimizer = rt.RiemannianAdam(parameters, lr=0.1)
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter)
    optimizer.step()
    optimizer.state[parameters[1]][name].data[-1, -1] = value
    assert not step_safely(optimizer) or math.isfinite(value)


@pytest.mark.parametrize("manifold", [rt.Sphere(), rt.Stiefel()], ids=str)
def test_a_momentum_that_leads_to_the_origin(path, manifold):
    x = rt.ManifoldParameter(torch.eye(3), manifold)
    x.grad, optimizer = torch.zeros(3, 3), with_momentum([x], lr=1.0, momentum=0.5)
    optimizer.state[x]["momentum_buffer"] = 2 * torch.eye(3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        was_made = step_safely(optimizer)
    stayed = was_made and manifold == rt.Sphere()
    assert ["did not move" in str(each.message) for each in caught] == [True] * stayed


def test_a_very_long_row_keeps_its_length(path):
    x = rt.ManifoldParameter(torch.full((2**22,), 2.0**-11), rt.Sphere())
    x.grad = torch.tensor([1e-4, -1e-4]).repeat(2**21)
    rt.RiemannianSGD([x], lr=1.0).step()
    assert x.double().norm().item() == pytest.approx(1, abs=2**12 * torch.finfo().eps)


def unaligned(values):
    memory = torch.frombuffer(bytearray(values.nbytes + 1), dtype=values.dtype, offset=1)
    return memory.view(values.shape).copy_(values)


ODD_GRADIENTS = {
    "without memory": lambda x: torch._efficientzerotensor(x.shape),
    "expanded": lambda x: torch.arange(4.0).expand(x.shape),
    "negated lazily": lambda x: torch._neg_view(randn(*x.shape).float()),
    "at an offset": lambda x: randn(x.numel() + 3).float()[3:].view(x.shape),
    "the parameter itself": lambda x: x.data,
    "copied on write": lambda x: torch._lazy_clone(x.data),
}


@served
@pytest.mark.parametrize("odd", ODD_GRADIENTS.values(), ids=ODD_GRADIENTS)
def test_an_odd_gradient_acts_as_its_values_do(manifold, odd):
    start = manifold.random(6, 4)
    x, y = (rt.ManifoldParameter(start, manifold) for _ in range(2))
    x.grad = odd(x)
    y.grad = torch.empty(6, 4).copy_(x.grad)
    for each in (x, y):
        with_momentum([each], lr=0.01).step()
    assert_close(x, y)


def test_only_whole_aligned_memory_reaches_c():
    whole, freed, shrunk = (torch.ones(6, 4) for _ in range(3))
    freed.untyped_storage().resize_(0)
    shrunk.untyped_storage().resize_(8)
    odd = freed, shrunk, unaligned(whole), torch._efficientzerotensor(6, 4), whole.to("meta")
    addresses = [address_of(each, torch.float32, (6, 4)) for each in (whole, *odd)]
    assert addresses == [whole.data_ptr(), 0, 0, 0, 0, 0]


@pytest.mark.skipif(_kernels.native is None, reason="the kernels were not built")
def test_a_sparse_product_takes_a_zero_without_memory():
    matrix = CompiledMatrix(1 - torch.eye(5).numpy(), None, 0)
    assert not matrix.times(torch._efficientzerotensor(5, 3, dtype=F64)).any()


@served
@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
@pytest.mark.parametrize("make", [with_momentum, rt.RiemannianAdam])
def test_a_parameter_that_is_listed_twice_takes_one_step(path, manifold, make):
    start = manifold.random(600, 64)
    x, y = (rt.ManifoldParameter(start, manifold) for _ in range(2))
    x.grad = y.grad = torch.randn(600, 64)
    for optimizer in (make([x, x]), make([y])):
        for _ in range(2):
            optimizer.step()
    assert torch.equal(x, y)


@served
@pytest.mark.parametrize("shared", ["the momentum", "the gradient", "the other parameter"])
def test_memory_that_a_step_reads_and_writes_gives_torchs_result(manifold, shared, monkeypatch):
    starts, ends = manifold.random(2, 6, 4), []
    for native in (_kernels.native, None):
        monkeypatch.setattr(_kernels, "native", native)
        x, y = (rt.ManifoldParameter(start, manifold) for start in starts)
        x.grad, y.grad = randn(2, 6, 4).float()
        (optimizer := with_momentum([x, y], lr=0.01)).step()
        memory = {
            "the momentum": optimizer.state[x]["momentum_buffer"],
            "the gradient": x.grad,
            "the other parameter": x.data,
        }
        optimizer.state[y]["momentum_buffer"] = memory[shared]
        assert step_safely(optimizer)
        ends.append([x.data, y.data, x.grad])
    assert_close(*ends)


@along_gradients
@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.T, lambda x: x[2:]])
def test_two_parameters_in_one_memory_are_refused(make, view):
    x = rt.ManifoldParameter(torch.randn(6, 4), rt.Oblique())
    y, start = nn.Parameter(view(x.data)), x.data.clone()
    with pytest.raises(ValueError, match="shares its memory"):
        make([x, y]).step(lambda: x[0, 0] + y.sum())
    assert torch.equal(x, start)


@along_gradients
@pytest.mark.parametrize("axis", [0, 1])
def test_parameters_may_be_parts_of_one_buffer(make, axis):
    parameters = [rt.ManifoldParameter(torch.randn(4, 4), rt.Oblique()) for _ in range(2)]
    buffer = torch.cat([each.data for each in parameters], axis)
    start = buffer.clone()
    for parameter, part in zip(parameters, buffer.chunk(2, axis), strict=True):
        parameter.data = part
    make(parameters).step(lambda: sum(each.sum() for each in parameters))
    assert (buffer != start).all()
    assert all(map(rt.Oblique().contains, parameters))


@along_gradients
@pytest.mark.parametrize("manifold", [None, rt.Oblique(), rt.Stiefel()], ids=str)
def test_a_dry_run_on_the_meta_device_makes_the_state(make, manifold):
    layer = nn.Linear(8, 4, device="meta")
    if manifold:
        rt.constrain(layer, "weight", manifold)
    layer(torch.ones(8, device="meta")).sum().backward()
    (optimizer := make(layer.parameters())).step()
    assert any(value.is_meta for value in optimizer.state[layer.weight].values())
