"""`riemannian(optimizer)`, and the warning for an optimizer that lacks it."""

import copy
import io
import math
import pickle
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import every_case
from helpers.optimizers import Lion, over_optimizers
from helpers.problems import brockett, randn, scalars

FOREIGN = {
    "AdamW": partial(optim.AdamW, lr=0.02),
    "fused": partial(optim.AdamW, lr=0.02, fused=True),
    "Adam": partial(optim.Adam, lr=0.02, weight_decay=0.01, foreach=True),
    "RMSprop": partial(optim.RMSprop, lr=0.005, momentum=0.5),
    "Adafactor": partial(optim.Adafactor, lr=0.05),
    "Lion": partial(Lion, lr=0.01),
}
if hasattr(optim, "Muon"):
    FOREIGN["Muon"] = partial(optim.Muon, lr=0.03, momentum=0.5)
every_foreign = over_optimizers(FOREIGN)


def network(dtype=torch.float32):
    torch.manual_seed(0)
    layers = [nn.Linear(6, 4, bias=False), nn.Tanh(), nn.Linear(4, 2, bias=False)]
    rt.constrain(layers[0], "weight", rt.Stiefel())
    return nn.Sequential(*layers).to(dtype)


def loss_of(model):
    inputs = randn(16, 6).to(model[0].weight.dtype)
    return (model(inputs) - inputs[:, :2].sin()).square().mean()


def train(model, optimizer, steps=4):
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(model).backward()
        optimizer.step()
    return model.state_dict()


@every_foreign
def test_it_finds_the_eigenvectors(make):
    x, cost, minimum = brockett(dtype=torch.float32)
    optimizer = make([x])
    assert rt.riemannian(rt.riemannian(optimizer)) is optimizer
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        optimizer.step(cost)
        schedule.step()
    assert rt.Stiefel().contains(x)
    assert cost().item() == pytest.approx(minimum, rel=2e-3)


def test_a_step_is_the_retracted_tangent_part_of_adams_update():
    x, cost, _ = brockett()
    twin = nn.Parameter(x.detach().clone())
    ours, reference = rt.riemannian(optim.Adam([x], 0.1)), optim.Adam([twin], 0.1)
    for _ in range(4):
        ours.step(cost)
        start = twin.detach().clone()

        def tangent(u, start=start):
            return u - start @ (start.T @ u + u.T @ start) / 2

        twin.grad = tangent(x.grad)  # The Euclidean gradient is still there.
        reference.step()
        left, _, right = torch.linalg.svd(start + tangent(twin.data - start), full_matrices=False)
        twin.data = left @ right
        assert_close(x.data, twin.data)


@every_case
def test_wrapped_sgd_is_riemannian_sgd(case):
    x, y = (rt.ManifoldParameter(case.point(), case.manifold) for _ in range(2))
    wrapped, ours = rt.riemannian(optim.SGD([x], 0.02)), rt.RiemannianSGD([y], 0.02)
    for _ in range(3):
        wrapped.step(lambda: case.cost(x))
        ours.step(lambda: case.cost(y))
    assert_close(x.data, y.data)


@every_case
def test_steps_by_signs_descend_on_every_manifold(case):
    x = rt.ManifoldParameter(case.point(real=torch.float32), case.manifold)
    for _ in range(10):
        before = rt.riemannian(optim.Adam([x], 1e-3)).step(lambda: case.cost(x))
        assert case.cost(x) < before
    assert case.manifold.contains(x)


@pytest.mark.parametrize("unit", [1e-10, 1e6])
def test_covariances_train_alike_in_any_unit(unit):
    manifold, ends = rt.SymmetricPositiveDefinite(), []
    start, target = manifold.random(2, 3, 3)
    for scale in (1, unit):
        x = rt.ManifoldParameter(scale * start, manifold)
        optimizer = rt.riemannian(optim.AdamW([x], 0.03))
        for _ in range(20):
            optimizer.step(lambda x=x, scale=scale: manifold.squared_dist(x, scale * target))
        ends.append(x.data / scale)
    assert manifold.dist(ends[0], target) < 0.6 * manifold.dist(start, target)
    assert_close(*ends, rtol=1e-3, atol=1e-4)


@every_foreign
def test_plain_parameters_move_as_they_did(make):
    ends = []
    for wrap in (rt.riemannian, lambda optimizer: optimizer):
        model = network()
        rt.unconstrain(model, "0.weight")
        ends.append(train(model, wrap(make(model.parameters()))))
    assert_close(*ends, rtol=0, atol=0)


@every_foreign
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("route", ["state dict", "pickle", "deepcopy"])
def test_training_resumes_exactly(make, dtype, route):
    model = network(dtype)
    optimizer = rt.riemannian(make(model.parameters()))
    train(model, optimizer)
    if route == "state dict":
        torch.save(optimizer.state_dict(), buffer := io.BytesIO())
        twin = copy.deepcopy(model)
        resumed = rt.riemannian(make(twin.parameters()))
        resumed.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
    else:
        pair = model, optimizer
        twin, resumed = (
            pickle.loads(pickle.dumps(pair)) if route == "pickle" else copy.deepcopy(pair)
        )
    assert_close(train(twin, resumed), train(model, optimizer), rtol=0, atol=0)
    assert resumed.state_dict()["torchrtr"] == {"format_version": 3, "iteration": 8}


@pytest.mark.parametrize("scheduler_first", [False, True])
def test_schedulers_and_hooks(scheduler_first):
    model, seen = network(), []
    weight, optimizer = model[0].weight, optim.SGD(model.parameters(), 1.0)
    optimizer.register_step_post_hook(lambda *_: seen.append(rt.Stiefel().contains(weight)))
    if not scheduler_first:
        rt.riemannian(optimizer)
    scheduler = optim.lr_scheduler.LambdaLR(optimizer, lambda step: step % 2)
    rt.riemannian(optimizer).register_step_pre_hook(lambda *_: seen.append(weight.grad.clone()))
    for step in range(2):
        before = weight.detach().clone()
        (gradient,) = torch.autograd.grad(loss_of(model), weight)
        train(model, optimizer, 1)
        scheduler.step()
        assert torch.equal(weight, before) == (step == 0)
        assert_close(seen[2 * step :], [gradient, True])


@every_foreign
def test_a_grad_scaler_scales_and_skips(make):
    scaled, plain, scaler = network(), network(), torch.amp.GradScaler("cpu")
    optimizer = rt.riemannian(make(scaled.parameters()))
    for factor in (1, math.inf, 1):
        optimizer.zero_grad()
        scaler.scale(factor * loss_of(scaled)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_close(scaled.state_dict(), train(plain, rt.riemannian(make(plain.parameters())), 2))


def test_the_logger_attaches(tmp_path):
    x, cost, _ = brockett()
    optimizer, truth = rt.riemannian(optim.AdamW([("frame", x)])), rt.lambda_min(x, cost).value
    norm = rt.Stiefel().project_tangent(x, *torch.autograd.grad(cost(), x)).norm().item()
    with rt.TensorBoardLogger(optimizer, tmp_path, lambda_min_every=2):
        losses = [optimizer.step(cost).item() for _ in range(3)]
    logged = scalars(tmp_path)
    assert list(logged["loss"].values()) == pytest.approx(losses)
    first = [logged[name][0] for name in ("grad_norm", "grad_norm/frame", "lambda_min")]
    assert first == pytest.approx([norm, norm, truth])


@pytest.mark.parametrize("manifold", [rt.Oblique(), rt.Stiefel()], ids=str)
def test_sparse_gradients_stay_sparse(manifold):
    table = nn.Embedding(6, 3, sparse=True)
    before = rt.constrain(table, "weight", manifold).detach().clone()
    optimizer = rt.riemannian(optim.SparseAdam(table.parameters(), 0.1))
    optimizer.step(lambda: table(torch.tensor([1, 4, 4])).sin().sum())
    moved = (table.weight != before).any(1).nonzero().flatten().tolist()
    assert moved == ([1, 4] if manifold == rt.Oblique() else list(range(6)))
    assert manifold.contains(table.weight)


class Lookahead(optim.Optimizer):
    """Holds another optimizer and shares its groups, without calling torch's constructor."""

    def __init__(self, base):
        self.base, self.param_groups, self.state = base, base.param_groups, {}
        self.defaults, self.zero_grad = base.defaults, base.zero_grad

    def step(self, closure=None):
        return self.base.step(closure)


class Twice(optim.AdamW):
    def step(self, closure=None):
        return super().step(closure)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("make", [lambda params: Lookahead(optim.AdamW(params)), Twice])
def test_optimizers_that_are_built_on_others(make, dtype):
    model, twin = network(dtype), network(dtype)
    reference = train(twin, rt.riemannian(optim.AdamW(twin.parameters())))
    assert_close(train(model, rt.riemannian(make(model.parameters()))), reference, rtol=0, atol=0)


class SharpnessAware(optim.SGD):
    @torch.no_grad()
    def step(self, closure=None):
        for parameter in self.param_groups[0]["params"]:
            parameter.data += 0.05 * parameter.grad
        closure()


class ScheduleFree(optim.SGD):
    train = eval = lambda self: None


def test_what_cannot_be_right_is_refused():
    model = network()
    for optimizer, remedy in (
        (optim.LBFGS(model.parameters()), "RiemannianLBFGS"),
        (ScheduleFree(model.parameters()), "AdamW"),
        (optim.Adam(model.parameters(), differentiable=True), "use minimize"),
        (optim.AdamW, "takes an optimizer"),
    ):
        with pytest.raises((TypeError, ValueError), match=remedy):
            rt.riemannian(optimizer)
    with pytest.raises(TypeError, match="points of its own"):
        rt.riemannian(SharpnessAware(model.parameters())).step(lambda: loss_of(model))
    assert_close(model.state_dict(), network().state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="state of RiemannianAdam"):
        rt.riemannian(optim.Adam(model.parameters())).load_state_dict(
            rt.RiemannianAdam(model.parameters()).state_dict()
        )


@every_foreign
def test_without_it_there_is_one_warning_even_after_a_warm_up(make):
    model = network()
    optimizer = make(model.parameters())
    lr, optimizer.param_groups[0]["lr"] = optimizer.param_groups[0]["lr"], 0.0
    train(model, optimizer, 3)
    optimizer.param_groups[0]["lr"] = lr
    with pytest.warns(UserWarning, match=r"off Stiefel.*riemannian\(optimizer\)") as caught:
        train(model, optimizer, 20)
    assert [each.filename for each in caught] == [__file__]


class MasterWeights(optim.Optimizer):
    def __init__(self, parameters):
        super().__init__(parameters, {})

    @torch.no_grad()
    def step(self, closure=None):
        for p in self.param_groups[0]["params"]:
            p.copy_(self.state[p].setdefault("master", p.clone()).sub_(p.grad, alpha=0.1))


@pytest.mark.parametrize("manifold", [rt.PoincareBall(), rt.Positive(), rt.Simplex()], ids=str)
def test_a_copy_of_the_weights_is_refused_under_another_metric(manifold):
    x = rt.ManifoldParameter(manifold.random(3), manifold)
    start = x.detach().clone()
    with pytest.raises(TypeError, match="own copy of the weights"):
        rt.riemannian(MasterWeights([x])).step(lambda: x[0])
    assert torch.equal(x, start)


def test_a_copy_of_the_weights_works_under_the_euclidean_metric():
    x = rt.ManifoldParameter(torch.ones(3), rt.Sphere())
    optimizer = rt.riemannian(MasterWeights([x]))
    for _ in range(200):
        optimizer.step(lambda: x[0])
    assert x[0].item() == pytest.approx(-1, abs=1e-3)


def at_distance(manifold, distance):
    direction = torch.tensor([0, 0.6, 0.8], dtype=torch.float64)
    origin = manifold.exp0(0 * direction)
    length = manifold.inner(origin, direction, direction).sqrt()
    return origin, rt.ManifoldParameter(manifold.exp0(distance / length * direction), manifold)


hyperbolic_spaces = pytest.mark.parametrize(
    "manifold", [rt.PoincareBall(), rt.PoincareBall(0.5), rt.Hyperboloid(2.0)], ids=str
)


@hyperbolic_spaces
@pytest.mark.parametrize("distance", [0.01, 1, 8])
@pytest.mark.parametrize("make", [optim.AdamW, optim.SGD])
def test_weight_decay_takes_its_share_of_the_distance_from_the_origin(manifold, distance, make):
    origin, x = at_distance(manifold, distance)
    x.grad = torch.zeros_like(x)
    rt.riemannian(make([x], lr=0.1, weight_decay=0.2)).step()
    assert manifold.dist(origin, x).item() == pytest.approx(0.98 * distance, rel=1e-6)


@hyperbolic_spaces
def test_a_relative_step_is_a_share_of_the_distance_from_the_origin(manifold):
    _, x = at_distance(manifold, 8)
    start = x.detach().clone()
    rt.riemannian(optim.Adafactor([x], lr=0.01)).step(lambda: x[1] - x[2])
    assert 0.04 < manifold.dist(start, x) < 0.081
