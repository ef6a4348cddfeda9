"""Steps that press a half-precision parameter against the boundary of an open set."""

import pytest
import torch

import torchrtr as rt

from helpers.optimizers import along_gradients
from helpers.problems import randn


def is_positive(x):
    return (x > 0).all()


def is_in_ball(x):
    return (x.norm(dim=-1) < 1).all()


def is_definite(x):
    return (torch.linalg.eigvalsh(x) > 0).all()


OPEN_SETS = [
    (rt.Simplex(), torch.float16, (4, 5), is_positive),
    (rt.DoublyStochastic(), torch.float16, (4, 4), is_positive),
    (rt.Positive(), torch.float16, (4,), is_positive),
    (rt.PoincareBall(), torch.bfloat16, (50, 8), is_in_ball),
    (rt.SymmetricPositiveDefinite(), torch.bfloat16, (4, 3, 3), is_definite),
]


@pytest.mark.parametrize("is_wrapped", [False, True])
@pytest.mark.parametrize(("manifold", "dtype", "shape", "is_inside"), OPEN_SETS)
def test_steps_towards_the_boundary_stay_inside(is_wrapped, manifold, dtype, shape, is_inside):
    points = [rt.ManifoldParameter(manifold.random(shape, dtype=dtype), manifold) for _ in "ab"]
    options = {"params": points, "lr": 0.5, "betas": (0.5, 0.5), "eps": 1e-20}
    optimizer = (
        rt.riemannian(torch.optim.Adam(**options)) if is_wrapped else rt.RiemannianAdam(**options)
    )
    gradient = randn(*shape)
    gradient = gradient[..., :1] * gradient[..., :1].mT if len(shape) == 3 else gradient.abs()
    for _ in range(50):
        for x in points:
            x.grad = gradient.to(dtype)
        optimizer.step()
        assert all(is_inside(x.double()) for x in points)


def test_sparse_rows_stay_inside_and_keep_their_float32_copy(monkeypatch):
    monkeypatch.setattr(rt._kernels, "native", None)  # They would round the twin's steps otherwise.
    ball = rt.PoincareBall()
    x = rt.ManifoldParameter(ball.random(50, 8, dtype=torch.bfloat16), ball)
    exact = rt.ManifoldParameter(x.float(), ball)
    optimizer, gradient = rt.RiemannianAdam([x, exact], lr=0.5), randn(50, 8).bfloat16()
    for _ in range(40):
        x.grad, exact.grad = gradient.to_sparse(1), gradient.float().to_sparse(1)
        optimizer.step()
        assert is_in_ball(x.double())
    assert torch.equal(optimizer.state[x]["float32_copy"], exact)


def test_a_closure_optimizer_stays_inside():
    x = rt.ManifoldParameter(torch.full((5,), 0.2, dtype=torch.float16), rt.Simplex())
    optimizer = rt.RiemannianArmijo([x])
    for _ in range(30):
        optimizer.step(lambda: 100 * x.float() @ torch.arange(5.0))
        assert is_positive(x)
    assert x[0] > 0.99


@along_gradients
def test_float16_stops_at_the_hyperboloids_limit_but_a_resting_point_keeps_its_bits(make):
    start = torch.tensor([[40000.0, 40000.0]], dtype=torch.float16)
    x = rt.ManifoldParameter(start, rt.Hyperboloid())
    x.grad, optimizer = torch.tensor([[-1.0, 0.0]], dtype=torch.float16), make([x], lr=0.0)
    optimizer.step()
    assert torch.equal(x, start)
    optimizer.param_groups[0]["lr"] = 1.0
    optimizer.step()
    assert x.tolist() == [[32752, 32752]]
