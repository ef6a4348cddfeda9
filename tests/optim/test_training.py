"""What a training loop relies on: torch's iterates, schedulers, hooks, precision and sparsity."""

import copy
import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.optim.gradient import partition

from helpers.cases import every_case
from helpers.optimizers import closure_optimizers, every_optimizer, gradient_optimizers
from helpers.problems import F64, randn, rayleigh, symmetric, torch_style

PAIRS = (
    [
        (rt.RiemannianSGD, torch.optim.SGD, options)
        for options in (
            {},
            {"momentum": 0.9, "dampening": 0.2, "weight_decay": 0.1},
            {"momentum": 0.9, "nesterov": True, "maximize": True},
        )
    ]
    + [
        (rt.RiemannianAdam, torch.optim.Adam, options)
        for options in (
            {},
            {"amsgrad": True, "weight_decay": 0.1, "maximize": True, "betas": (0.5, 0.6)},
        )
    ]
    + [
        (
            partial(rt.RiemannianAdam, decoupled_weight_decay=True),
            torch.optim.AdamW,
            {"weight_decay": 0.1, "eps": 0.01},
        )
    ]
)


def train(optimizer, parameters, steps=6, scheduler=None):
    for step in range(steps):
        optimizer.zero_grad()
        for half in range(2):  # Accumulated, then clipped.
            sum((p * (step + half + 1)).sin().real.sum() for p in parameters).backward()
        nn.utils.clip_grad_norm_(parameters, 3.0)
        optimizer.step()
        if scheduler:
            scheduler.step()
    return [parameter.data for parameter in parameters]


@pytest.mark.parametrize(("ours", "theirs", "options"), PAIRS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
def test_plain_parameters_get_torchs_iterates(ours, theirs, options, dtype):
    ends = []
    for make in (ours, theirs):
        a, b = nn.Parameter(randn(3, 2, dtype=dtype)), nn.Parameter(randn(4, dtype=dtype))
        optimizer = make([a], lr=0.1, **options)
        optimizer.add_param_group({"params": [b], "lr": 0.03})
        ends.append(train(optimizer, [a, b], scheduler=lr_scheduler.StepLR(optimizer, 2)))
    assert_close(*ends, rtol=0, atol=0)


@pytest.mark.parametrize(("ours", "theirs", "options"), PAIRS)
def test_the_manifold_rule_reduces_to_torchs_on_flat_space(ours, theirs, options):
    x, y = rt.ManifoldParameter(randn(3, 2), rt.Euclidean()), nn.Parameter(randn(3, 2))
    assert_close(
        train(ours([x], lr=0.1, **options), [x]), train(theirs([y], lr=0.1, **options), [y])
    )


@pytest.mark.parametrize("amsgrad", [False, True])
def test_adam_on_spheres_matches_the_formulas(amsgrad):
    parameter, target = rt.ManifoldParameter(randn(4, 3), rt.Oblique()), randn(4, 3, seed=1)
    optimizer = rt.RiemannianAdam([parameter], 0.3, (0.8, 0.5), amsgrad=amsgrad)
    x, mean, square, largest = parameter.data.clone(), 0, 0, torch.zeros(4, 1)
    for t in range(1, 9):
        optimizer.step(lambda: (parameter * target).sum())
        gradient = target - (x * target).sum(1, keepdim=True) * x
        mean = 0.8 * mean + 0.2 * gradient
        square = 0.5 * square + 0.5 * gradient.square().sum(1, keepdim=True)
        largest = largest.maximum(square) if amsgrad else square
        x = x - 0.3 * mean / (1 - 0.8**t) / ((largest / (1 - 0.5**t)).sqrt() + 1e-8)
        x = nn.functional.normalize(x)
        mean = mean - (x * mean).sum(1, keepdim=True) * x
        assert_close(parameter.data, x)


@gradient_optimizers
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=10),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 3),
    ],
)
def test_schedulers_and_maximize(make, schedule):
    ends = []
    for sign in (1, -1):
        x, cost = rayleigh()
        optimizer = make([x], maximize=sign < 0)
        scheduler, lengths = schedule(optimizer), []
        for _ in range(6):
            before, lr = x.detach().clone(), optimizer.param_groups[0]["lr"]
            optimizer.step(lambda sign=sign, cost=cost: sign * cost())
            lengths.append(((x - before).norm().item() > 1e-12) == (lr > 1e-12))
            scheduler.step()
        assert all(lengths)
        ends.append(x.data)
    assert_close(*ends)


def test_a_scheduler_sets_armijos_first_trial():
    x = nn.Parameter(torch.zeros(1))
    optimizer = rt.RiemannianArmijo([x])
    scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        optimizer.step(x.sum)
        scheduler.step()
    assert x.item() == -1.75


@every_optimizer
def test_hooks_run_once_in_a_step(make):
    x, cost = rayleigh()
    optimizer, seen = make([x]), []
    optimizer.register_step_pre_hook(lambda *_: seen.append(cost().item()))
    optimizer.register_step_post_hook(lambda *_: seen.append(cost().item()))
    optimizer.register_state_dict_post_hook(lambda _, state: seen.append("torchrtr" in state))
    loss = optimizer.step(cost)
    optimizer.state_dict()
    assert seen == [loss.item(), cost().item(), True]


@every_optimizer
def test_a_group_can_be_added_later(make):
    (x, first), (y, second) = rayleigh(6), rayleigh(4)
    optimizer = make([x])
    optimizer.minimize(first, max_iter=3)
    optimizer.add_param_group({"params": [y]})
    assert optimizer.minimize(lambda: first() + second(), max_iter=1000).loss == pytest.approx(
        2, abs=1e-3
    )


@closure_optimizers
@pytest.mark.parametrize(
    "option", [{"eps_g": 1.0}, {"lr": 0.3}, {"weight_decay": 0.1}, {"maximize": True}]
)
def test_options_that_cannot_be_honoured_are_refused(make, option):
    optimizer = make([nn.Parameter(torch.ones(1))])
    with pytest.raises(ValueError, match=f"cannot honour .*{next(iter(option))}"):
        optimizer.add_param_group({"params": [nn.Parameter(torch.ones(1))], **option})
    assert len(optimizer.param_groups) == 1


@closure_optimizers
def test_gradients_that_are_edited_or_come_from_outside_get_a_warning(make):
    x, cost = rayleigh()
    optimizer = make([x])
    with pytest.warns(UserWarning, match="clipping"):
        optimizer.step(lambda: (cost().backward(), nn.utils.clip_grad_norm_([x], 0.1)))
    optimizer.zero_grad()
    cost().backward()
    with pytest.warns(UserWarning, match="accumulated outside"):
        optimizer.step(lambda: cost().backward())


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    "manifold", [rt.Stiefel(), rt.Sphere(), rt.SymmetricPositiveDefinite()], ids=str
)
def test_half_precision_parameters(make, dtype, manifold):
    x, target = (
        rt.ManifoldParameter(manifold.random(4, 4, dtype=dtype), manifold),
        manifold.random(4, 4),
    )
    optimizer = make([x])
    losses = [optimizer.step(lambda: (x - target).square().sum()) for _ in range(10)]
    assert (x.dtype, manifold.contains(x)) == (dtype, True)
    assert losses[-1] < 0.9 * losses[0]
    state = copy.deepcopy(optimizer.state_dict())
    optimizer.load_state_dict(state)
    assert_close(optimizer.state_dict()["state"], state["state"], rtol=0, atol=0)


@every_optimizer
@pytest.mark.parametrize("around_the_step", [False, True])
def test_autocast_reaches_the_model_but_not_the_geometry(make, around_the_step):
    layer, inputs = nn.Linear(8, 4), torch.randn(32, 8)
    rt.constrain(layer, "weight", rt.Stiefel())
    optimizer, losses = make(layer.parameters()), []

    def cost():
        with torch.autocast("cpu", enabled=True) if not around_the_step else torch.enable_grad():
            outputs = layer(inputs)
        assert outputs.dtype == torch.bfloat16
        return (outputs.float() - inputs[:, :4]).square().mean()

    for _ in range(10):
        with torch.autocast("cpu", enabled=around_the_step):
            losses.append(optimizer.step(cost))
    assert losses[-1] < 0.9 * losses[0]
    assert rt.Stiefel().contains(layer.weight)


@gradient_optimizers
def test_grad_scaler_scales_and_skips(make):
    (x, scaled), (y, plain) = rayleigh(dtype=torch.float32), rayleigh(dtype=torch.float32)
    optimizer, reference, scaler = make([x]), make([y]), torch.amp.GradScaler("cpu")
    for factor in (1, math.inf, 1):
        optimizer.zero_grad()
        scaler.scale(factor * scaled()).backward()
        scaler.step(optimizer)
        scaler.update()
    reference.step(plain)
    reference.step(plain)
    assert_close(x, y)


@closure_optimizers
@pytest.mark.parametrize("with_closure", [False, True])
def test_grad_scaler_is_refused_by_closure_methods(make, with_closure):
    x, cost = rayleigh()
    optimizer, scaler = make([x]), torch.amp.GradScaler("cpu")
    scaler.scale(cost()).backward()
    with pytest.raises(RuntimeError, match="cannot be used with a GradScaler"):
        scaler.step(optimizer, *[cost] * with_closure)
    optimizer.step(torch_style(optimizer, cost))


@gradient_optimizers
@pytest.mark.parametrize("manifold", [None, rt.Sphere(), rt.Oblique()], ids=str)
def test_sparse_gradients_touch_only_their_rows(make, manifold):
    sparse, dense = nn.Embedding(6, 3, sparse=True), nn.Embedding(6, 3)
    for layer in (sparse, dense) if manifold else ():
        rt.constrain(layer, "weight", manifold)
    dense.load_state_dict(sparse.state_dict())
    optimizers = [make(layer.parameters(), weight_decay=0.1) for layer in (sparse, dense)]
    for _ in range(3):
        for layer, optimizer in zip((sparse, dense), optimizers, strict=True):
            optimizer.step(lambda layer=layer: layer(torch.tensor([1, 4, 4])).sin().sum())
    assert_close(sparse.weight[[1, 4]], dense.weight[[1, 4]])

    def others():
        tensors = [sparse.weight, *optimizers[0].state[sparse.weight].values()]
        return [tensor[1:].clone() for tensor in tensors if tensor.ndim]

    before, first_row = others(), sparse.weight[0].clone()
    optimizers[0].step(lambda: sparse(torch.tensor([0])).sum())
    assert_close(others(), before, rtol=0, atol=0)
    assert not torch.equal(sparse.weight[0], first_row)


@pytest.mark.slow
@gradient_optimizers
def test_ten_thousand_float32_steps_keep_every_core_constraint(make):
    manifolds = [
        rt.Sphere(),
        rt.Oblique(),
        rt.Stiefel(),
        rt.Grassmann(),
        rt.SpecialOrthogonal(),
        rt.SymmetricPositiveDefinite(),
    ]
    shapes = [(32,), (8, 8), (32, 8), (32, 8), (8, 8), (4, 4)]
    points = [rt.ManifoldParameter(m.random(s), m) for m, s in zip(manifolds, shapes, strict=True)]
    optimizer = make(points, lr=1e-3)
    for _ in range(10_000):
        for point in points:
            point.grad = torch.randn_like(point)
        optimizer.step()
    assert all(point.manifold.contains(point.double(), atol=1e-5) for point in points)


@pytest.mark.slow
@gradient_optimizers
@every_case
def test_training_reaches_a_target_on_every_manifold(make, case):
    start = case.point()
    x = rt.ManifoldParameter(start, case.manifold)
    target = case.features(case.manifold.retract(start, 0.3 * case.tangent(start)))
    optimizer = make([x])
    losses = [
        optimizer.step(lambda: (case.features(x) - target).abs().square().sum()) for _ in range(60)
    ]
    assert losses[-1] < 0.5 * losses[0]
    assert case.manifold.contains(x)


@closure_optimizers
def test_nothing_stale_survives_a_step(make):
    x = nn.Parameter(torch.zeros(2, dtype=F64))
    optimizer = make([x])
    for target in (1.0, -3.0, 0.5):
        for _ in range(30):
            before = x.detach().clone()
            assert (
                optimizer.step(lambda t=target: (x - t).square().sum())
                == (before - target).square().sum()
            )
        assert x.tolist() == pytest.approx([target] * 2)


@pytest.mark.parametrize("make", [rt.RTR, rt.RiemannianArmijo])
def test_steps_do_not_collapse_over_a_long_noisy_run(make):
    data = torch.randn(4000, 8) * torch.tensor([3.0, 1, 1, 1, 1, 1, 1, 1])
    x = rt.ManifoldParameter(torch.ones(8), rt.Sphere())
    optimizer, moves = make([x]), []
    for _ in range(600):
        batch, before = data[torch.randint(4000, (64,))], x.detach().clone()
        optimizer.step(lambda batch=batch: -(batch @ x).abs().mean())
        moves.append((x - before).norm().item())
    assert sum(moves[-100:]) > 0.5 * sum(moves[50:150]) > 1
    assert x[0].abs() > 0.9


def test_hessian_products_can_come_from_a_smaller_batch():
    data, x = randn(2000, 5) @ symmetric(range(1, 6))[0], nn.Parameter(torch.zeros(5, dtype=F64))
    targets, products = randn(2000, seed=3), {2000: 0, 200: 0}

    def loss(count):
        residuals = data[:count] @ x - targets[:count]
        residuals.register_hook(lambda _: products.__setitem__(count, products[count] + 1))
        return residuals.square().mean()

    optimizer = rt.RTR([x], eps_g=1e-9, eps_h=math.inf)
    for _ in range(30):
        optimizer.step(lambda: loss(2000), hessian_closure=lambda: loss(200))
    assert_close(x.data, torch.linalg.lstsq(data, targets).solution)
    assert products[2000] <= 2 * 30 < products[200]


@pytest.mark.parametrize("optimizer_type", [rt.RTR, rt.ARC])
@pytest.mark.parametrize(("size", "decades"), [(5, 0), (30, 4), (300, 2)])
def test_a_smaller_batch_lends_its_hessian_but_not_its_gradient(optimizer_type, size, decades):
    units = torch.logspace(-decades, decades, size, dtype=F64)
    data, targets = randn(4000, size) * units, randn(4000, seed=3)
    x = nn.Parameter(torch.zeros(size, dtype=F64))

    def loss(count):
        return (data[:count] @ x - targets[:count]).square().mean()

    optimizer = optimizer_type([x], eps_g=1e-9, eps_h=math.inf)
    for _ in range(60):
        optimizer.step(lambda: loss(4000), hessian_closure=lambda: loss(2000))
    best = torch.linalg.lstsq(data / units, targets).solution
    assert (x * units - best).norm() < 1e-4 * best.norm()


@gradient_optimizers
@pytest.mark.parametrize(
    "manifold", [rt.Sphere(), rt.Oblique(), rt.Stiefel(), rt.PoincareBall(), rt.Simplex()], ids=str
)
def test_stacking_and_cutting_do_not_change_the_iterates(make, manifold, monkeypatch):
    starts, ends = manifold.random(4, 9, 3, dtype=F64), []
    for entries in (8, 54, 2**19):  # Cut into rows; whole; stacked.
        monkeypatch.setattr(partition, "_CPU_BLOCK_ENTRIES", entries)
        points = [rt.ManifoldParameter(start, manifold) for start in starts]
        optimizer = make(points, weight_decay=0.1)
        for step in range(4):  # One parameter joins late, so its state differs from the others'.
            optimizer.step(lambda ps=points[step < 2 :]: sum((9 * p).sin().sum() for p in ps))
        ends.append(([p.data for p in points], optimizer.state_dict()["state"]))
    assert_close(ends[0], ends[1])
    assert_close(ends[2], ends[1])
