"""How often the host waits for the device."""

import pytest
import torch

import torchrtr as rt

from helpers.emulated_device import DEVICE, Counts
from helpers.optimizers import along_gradients
from helpers.problems import randn


def test_a_hessian_product_costs_at_most_one_transfer():
    weights = torch.logspace(0, 4, 500, dtype=torch.float64, device=DEVICE)
    x = rt.ManifoldParameter(randn(500).to(DEVICE), rt.Sphere())
    with Counts() as counts:
        result = rt.RTR([x], 1e-7, 1e-4).minimize(lambda: weights @ x**2)
    inner = sum(record.inner_iterations for record in result.history)
    assert result.hessian_evaluations > inner + 500
    assert counts.reads <= inner + 6 * result.iterations + 80


@along_gradients
@pytest.mark.parametrize("lr", [0.01, 0.3])
@pytest.mark.parametrize(
    "manifold",
    [
        lambda n: rt.Stiefel(),
        lambda n: rt.Grassmann(),
        lambda n: rt.SpecialOrthogonal(),
        lambda n: rt.SpecialEuclidean(),
        lambda n: rt.GeneralizedStiefel(2 * torch.eye(n)),
        lambda n: rt.SymmetricPositiveDefinite(),
        lambda n: rt.Oblique(),
        lambda n: rt.PoincareBall(),
        lambda n: rt.Simplex(),
    ],
)
def test_waits_for_the_device_do_not_grow_with_the_layers(make, manifold, lr):
    points = [
        rt.ManifoldParameter(manifold(n).random(n, n).to(DEVICE), manifold(n)) for n in range(2, 22)
    ]
    optimizer = make(points, lr=lr)
    for point in points:
        point.grad = torch.randn_like(point) / 4
    optimizer.step()
    with Counts() as counts:
        optimizer.step()
    assert counts.reads <= 4, counts.sites


@along_gradients
@pytest.mark.parametrize(
    "manifold", [rt.Oblique(), rt.Hyperboloid(), rt.Simplex(), rt.SymmetricPositiveDefinite()]
)
def test_rounding_to_float16_adds_no_waits(make, manifold):
    starts = [manifold.random(n, n, dtype=torch.float16).to(DEVICE) for n in range(2, 12)]
    optimizer = make(points := [rt.ManifoldParameter(x, manifold) for x in starts], lr=0.01)
    for point in points:
        point.grad = torch.ones_like(point)
    optimizer.step()
    with Counts() as counts:
        optimizer.step()
    assert counts.reads <= 4, counts.sites


@pytest.mark.parametrize(
    "make",
    [
        rt.RiemannianAdam,
        lambda parameters: rt.RiemannianSGD(parameters, momentum=0.9),
        lambda parameters: rt.riemannian(torch.optim.AdamW(parameters)),
    ],
)
def test_plain_parameters_add_no_launches_and_no_waits(make):
    work = []
    for layers in (2, 40):
        model = torch.nn.Sequential(*(torch.nn.Linear(8, 8) for _ in range(layers))).to(DEVICE)
        rt.constrain(model, "0.weight", rt.Stiefel())
        optimizer = make(model.parameters())
        for parameter in model.parameters():
            parameter.grad = randn(*parameter.shape).to(parameter)
        optimizer.step()
        with Counts() as counts:
            optimizer.step()
        work.append((counts.launches, counts.reads))
    assert work[1][0] <= work[0][0] + 10  # The polar iteration's length depends on the start.
    assert work[1][1] == work[0][1]
