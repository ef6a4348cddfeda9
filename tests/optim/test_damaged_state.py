"""Gradients and states that no step could read are refused, and nothing changes."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchrtr as rt

over_makers = pytest.mark.parametrize(
    "make", [rt.RiemannianAdam, lambda parameters: rt.riemannian(torch.optim.Adam(parameters))]
)


def stepped(make, manifold, dtype=torch.float32):
    x = rt.ManifoldParameter(manifold.random(60, 30, dtype=dtype), manifold)
    x.grad, optimizer = torch.randn_like(x), make([x])
    optimizer.step()
    return x, optimizer


@over_makers
@pytest.mark.parametrize("size", [0, 8])
@pytest.mark.parametrize(
    ("manifold", "dtype", "name", "lr"),
    [
        (rt.Stiefel(), torch.float32, "gradient", 0.1),
        (rt.Stiefel(), torch.float32, "exp_avg", 0.1),
        (rt.Simplex(), torch.float32, "gradient", 0.0),
        (rt.Simplex(), torch.float32, "exp_avg_sq", 0.1),
        (rt.Simplex(), torch.bfloat16, "float32_copy", 0.1),
    ],
)
def test_a_freed_storage_is_refused(make, size, manifold, dtype, name, lr):
    x, optimizer = stepped(make, manifold, dtype)
    start, optimizer.param_groups[0]["lr"] = x.detach().clone(), lr
    optimizer.state[x].get(name, x.grad).untyped_storage().resize_(size)
    with pytest.raises(ValueError, match=f"The {name} of .* freed or shrunk"):
        optimizer.step()
    assert torch.equal(x, start)


@over_makers
@pytest.mark.parametrize(
    "gradient", [lambda: torch.randn(30).expand(60, 30), lambda: torch.randn(31, 60)[1:].T]
)
def test_a_view_has_all_the_memory_that_it_needs(make, gradient):
    x, optimizer = stepped(make, rt.Simplex())
    y, reference = copy.deepcopy((x, optimizer))
    x.grad = gradient()
    y.grad = x.grad.contiguous()
    optimizer.step()
    reference.step()
    assert_close(x, y)


@over_makers
@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("exp_avg", torch.ones(1, 30), r"exp_avg in the shape \(1, 30\)"),
        ("exp_avg_sq", torch.ones(59, 1), r"exp_avg_sq in the shape \(59, 1\)"),
        ("exp_avg", torch.ones(60, 30, device="meta"), "meta device"),
        ("step", torch.tensor(-1.0), "counted -1 steps"),
    ],
)
def test_a_state_that_does_not_fit_is_not_loaded(make, name, value, cause):
    _, optimizer = stepped(make, rt.Oblique())
    before, damaged = (copy.deepcopy(optimizer.state_dict()) for _ in range(2))
    damaged["state"][0][name] = value
    with pytest.raises(ValueError, match=cause):
        optimizer.load_state_dict(damaged)
    assert_close(optimizer.state_dict()["state"], before["state"], rtol=0, atol=0)
