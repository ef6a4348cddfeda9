"""Box as a value, and in training."""

import io
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import along_gradients, every_optimizer
from helpers.problems import F64, randn

INF = math.inf


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        (1, 0, "lower = 1.0 and upper = 0.0. Give the smaller bound first"),
        (torch.tensor([0, 3]), 2, r"lower = 3.0 and upper = 2.0 at index \(1,\)"),
        (INF, INF, "No number lies between"),
        (-INF, -INF, "No number lies between"),
        (0, [1, math.nan], "NaN"),
        (torch.zeros(2), torch.ones(3), "do not broadcast"),
        (None, 1, "lower must be a real number or tensor, not NoneType"),
        (0, 1j, "upper must be a real number"),
    ],
)
def test_bad_bounds_are_refused(lower, upper, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rt.Box(lower, upper)


@pytest.mark.parametrize("shape", [(3,), (2, 1), ()])
def test_bounds_must_broadcast_to_the_point(shape):
    with pytest.raises(ValueError, match="does not broadcast"):
        rt.ManifoldParameter(torch.zeros(shape), rt.Box(torch.zeros(2), 1))


@pytest.mark.parametrize("dtype", [F64, torch.float32, torch.bfloat16], ids=str)
def test_a_point_one_rounding_outside_is_moved_onto_the_wall(dtype):
    box, walls = rt.Box(0.1, 0.3), torch.tensor([0.1, 0.3], dtype=dtype)
    outside = walls.nextafter(torch.tensor([0, 1], dtype=dtype))
    assert (box.contains(walls), box.contains(outside)) == (True, False)
    assert box.contains(outside, atol=0.01)
    assert torch.equal(rt.ManifoldParameter(outside, box), walls)


def test_it_keeps_its_own_bounds_and_opens_with_weights_only():
    upper = torch.tensor([1, INF, 0])
    layer, file = nn.Linear(3, 2), io.BytesIO()
    rt.constrain(layer, "weight", rt.Box(0, upper))
    upper.zero_()
    torch.save(layer.weight, file)
    file.seek(0)
    assert torch.load(file, weights_only=True).manifold == rt.Box(0, [1, INF, 0])


@along_gradients
def test_an_entry_comes_back_from_its_wall_when_the_gradient_turns(make):
    x = rt.ManifoldParameter(torch.tensor([0.5, 0.5]), rt.Box(0, 1))
    optimizer = make([x])
    for targets, expected in (([-0.5, 1.5], [0, 1]), ([0.6, 0.3], [0.6, 0.3])):
        for _ in range(100):
            optimizer.zero_grad()
            (x - torch.tensor(targets)).square().sum().backward()
            optimizer.step()
        atol = 0 if expected == [0, 1] else 0.02
        assert_close(x.data, x.new_tensor(expected), rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(rt.RiemannianSGD, torch.optim.SGD), (rt.RiemannianAdam, torch.optim.Adam)]
)
def test_steps_are_torchs_followed_by_clamping(ours, theirs):
    x, y = rt.ManifoldParameter(randn(3, 4), rt.Box(-0.5, 0.5)), nn.Parameter(randn(3, 4))
    y.data.clamp_(-0.5, 0.5)
    optimizers = ours([x], lr=0.2, weight_decay=0.1), theirs([y], lr=0.2, weight_decay=0.1)
    for seed in range(10):
        x.grad, y.grad = randn(3, 4, seed=seed), randn(3, 4, seed=seed)
        for optimizer in optimizers:
            optimizer.step()
        y.data.clamp_(-0.5, 0.5)
    assert_close(x.data, y.data)


@every_optimizer
def test_steps_on_changing_batches_keep_to_the_box(make):
    box = rt.Box([0, 0.25, -INF], [1, 0.25, 2])
    x = rt.ManifoldParameter(torch.zeros(3, dtype=F64), box)
    optimizer, target = make([x]), torch.tensor([3, 3, -0.2], dtype=F64)
    for seed in range(40):
        batch = target + 0.01 * randn(3, seed=seed)
        optimizer.step(lambda batch=batch: (x - batch).square().sum())
        assert box.contains(x)
    assert_close(x.data, x.new_tensor([1, 0.25, -0.2]), rtol=0, atol=0.1)


@pytest.mark.parametrize("sparse", [True, False])
def test_each_row_keeps_its_own_bounds_when_rows_step_apart(sparse):
    rows, width = (6, 2) if sparse else (2**10, 2**10)  # So large a tensor is cut into runs.
    upper = torch.arange(1.0, rows + 1)[:, None]
    table = nn.Embedding(rows, width, sparse=sparse)
    rt.constrain(table, "weight", rt.Box(-INF, upper))
    chosen = torch.tensor([2, rows - 1])
    (-table(chosen).sum()).backward()
    rt.RiemannianSGD(table.parameters(), lr=1e6).step()
    assert torch.equal(table.weight[chosen], upper[chosen].expand(2, width))


def test_the_taylor_checks_work_on_a_wall():
    x = rt.ManifoldParameter(torch.tensor([0, 1, 0.5], dtype=F64), rt.Box(0, 1))
    assert rt.check_hessian([x], lambda: (x - 0.4).cosh().prod())
    assert not rt.check_gradient([x], lambda: (x[0] - 1) * (x[0].detach() + 1) * -1)
