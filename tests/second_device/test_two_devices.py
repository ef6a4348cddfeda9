"""Costs, constraints, parts of a product and random numbers, away from the first parameter."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import ONE_OF_EACH, over
from helpers.emulated_device import DEVICE
from helpers.optimizers import ALL, ALONG_GRADIENTS, closure_optimizers, over_optimizers
from helpers.problems import F64, randn, scalars

CPU = torch.device("cpu")
both_solvers = pytest.mark.parametrize("solve", [rt.minimize, rt.minimize_batch])


@pytest.fixture(params=["cpu first", "device first"])
def devices(request, device):
    return (CPU, device) if request.param == "cpu first" else (device, CPU)


def on_the_cpu(tensors):
    return [each.detach().cpu() for each in tensors]


@over_optimizers({**ALL, **ALONG_GRADIENTS})
def test_parameters_on_two_devices_train_and_log_as_on_one(make, devices, tmp_path):
    def run(first, second, folder):
        x = rt.ManifoldParameter(randn(4).to(first), rt.Sphere())
        y = rt.ManifoldParameter(randn(4, 2).to(second), rt.Grassmann())
        plain = nn.Parameter(randn(4, seed=1).to(second))

        def cost():
            return (x.to(second) @ y).square().sum() + (plain - x.to(second)).square().sum()

        optimizer = make([("x", x), ("y", y), ("plain", plain)])
        with rt.TensorBoardLogger(optimizer, folder, lambda_min_every=1):
            for _ in range(3):
                optimizer.zero_grad()
                optimizer.step(cost)
        return on_the_cpu([x, y, plain]), scalars(folder)

    assert_close(
        run(*devices, tmp_path / "two"), run(CPU, CPU, tmp_path / "one"), rtol=1e-5, atol=1e-7
    )


@over(ONE_OF_EACH)
def test_any_manifold_can_be_the_second_part(case, device):
    first, second = (CPU, device) if ONE_OF_EACH.index(case) % 2 else (device, CPU)
    end = case.point().to(second)
    target = case.features(end)
    starts = randn(3).to(first), case.manifold.retract(end, case.tangent(end) / 100)

    def cost(parts):
        x, y = parts
        difference = case.features(y) - target
        return x[0] + (difference.conj() * difference).real.sum().to(first)

    parts = list(map(rt.ManifoldParameter, starts, (rt.Sphere(), case.manifold)))
    assert rt.check_gradient(parts, lambda: cost(parts))
    assert rt.check_hessian(parts, lambda: cost(parts))
    alone = rt.RTR(parts).minimize(lambda: cost(parts))
    lowest = rt.lambda_min(parts, lambda: cost(parts))
    assert (alone.status, lowest.value) == (
        "second_order",
        pytest.approx(alone.lambda_min, abs=1e-6),
    )
    assert [vector.device for vector in lowest.vector] == [first, second]
    many = rt.minimize_batch(cost, [x[None] for x in starts], (rt.Sphere(), case.manifold))
    assert (many.status, many.loss.item()) == (["second_order"], pytest.approx(alone.loss))
    assert [x.device for x in many.best().point] == [first, second]


@both_solvers
@pytest.mark.parametrize("through", ["point", "loss"])
def test_gradients_flow_from_a_cost_on_another_device(solve, through, devices):
    first, second = devices
    weights = (randn(3, 4) * torch.tensor([[1], [10], [0.1]])).to(second).requires_grad_()
    start = randn(3, 4, seed=1).to(first)
    found = solve(lambda x, w: (x.to(second) * w).sum(), start, rt.Sphere(), args=(weights,))
    lengths = weights.norm(dim=1, keepdim=True)
    exact = -weights / lengths if through == "point" else -lengths
    assert found.point.device == first
    assert_close(found.point.to(second), -weights / lengths)
    assert_close(*(torch.autograd.grad(y.sum(), weights) for y in (getattr(found, through), exact)))


@both_solvers
def test_gradients_flow_through_parts_on_two_devices(solve, devices):
    """One part is on a quotient, and one ends on a boundary."""

    def run(first, second):
        def cost(parts, w):
            x, y, p = parts
            return (w[0].to(first) @ x).to(second) + (w[1] @ p) + (y.mT @ w.square() @ y).sum()

        weights = randn(2, 3, 3).to(second).requires_grad_()
        starts = [randn(2, 3).to(first), randn(2, 3, 1).to(second), torch.ones(2, 3).to(weights)]
        if solve is rt.minimize:
            starts = [x[0] for x in starts]
        manifolds = rt.Sphere(), rt.Grassmann(), rt.Simplex()
        args = (weights[0] if solve is rt.minimize else weights,)
        found = solve(cost, starts, manifolds, args=args)
        x, y, p = found.point
        assert [x.device, y.device, p.device] == [first, second, second]
        total = x.sum().cpu() + (y @ y.mT).sum().cpu() + found.loss.sum().cpu()
        return on_the_cpu([x, p, *torch.autograd.grad(total, weights)])

    assert_close(run(*devices), run(CPU, CPU))


def test_a_failing_problem_is_found_on_another_device(devices):
    first, second = devices
    matrices = torch.stack([torch.eye(2), -torch.eye(2), 4 * torch.eye(2)]).to(second)

    def cost(x, matrix):
        return torch.linalg.cholesky(matrix)[0] @ x.to(second)

    many = rt.minimize_batch(cost, torch.ones(3, 2, device=first), rt.Sphere(), args=(matrices,))
    assert many.status == ["second_order", "failed", "second_order"]
    assert many.loss[many.converged].tolist() == pytest.approx([-1, -2])


def test_a_solve_that_did_not_converge_warns_on_the_way_back(devices):
    first, second = devices
    weights, start = randn(4).to(second).requires_grad_(), randn(4, seed=1).to(first)
    found = rt.minimize(lambda x: x.to(second) @ weights, start, rt.Sphere(), max_iter=0)
    with pytest.warns(UserWarning, match="did not converge"):
        found.loss.backward()


@pytest.mark.parametrize("make", [rt.RTR, rt.RiemannianLBFGS])
@pytest.mark.parametrize("away", ["cost", "equality", "inequality", "one inequality"])
def test_constraints_on_another_device(make, away, devices):
    first, second = devices
    x = nn.Parameter(torch.zeros(3, dtype=F64, device=first))

    def on(name):
        return x.to(second if name == away else first)

    method = rt.AugmentedLagrangian(
        make([x]),
        equality=lambda: on("equality")[:1] - 2,
        inequality=lambda: [on("inequality")[1:2] + 1, on("one inequality")[2:] - 5],
    )
    result = method.minimize(lambda: (on("cost") - 1).square().sum())
    assert (result.converged, x.tolist()) == (True, pytest.approx([2, -1, 1]))
    assert result.equality_multipliers.device == on("equality").device
    multipliers = result.equality_multipliers.tolist() + result.inequality_multipliers.tolist()
    assert multipliers == pytest.approx([-2, 4, 0], abs=1e-6)


@both_solvers
def test_a_level_set_computed_on_another_device(solve, devices):
    first, second = devices
    ellipse = rt.LevelSet(
        lambda x: (x.to(second).flatten() ** 2 / x.new_tensor([4, 1]).to(second)).sum()[None] - 1
    )
    weights = torch.tensor([[1.0, 0.0]], dtype=F64, device=first, requires_grad=True)
    found = solve(lambda x, w: (x * w).sum(), randn(1, 2).to(first), ellipse, args=(weights,))
    found.point[0, 1].backward()
    assert found.point[0].tolist() == pytest.approx([-2, 0], abs=1e-7)
    assert weights.grad[0].tolist() == pytest.approx([0, -0.5], abs=1e-7)


class Dropped:
    """A linear cost under dropout, which keeps its masks."""

    def __init__(self, device):
        self.device, self.masks = device, set()

    def draw(self):
        return tuple(nn.functional.dropout(torch.ones(20, device=self.device)).tolist())

    def __call__(self, x, scale=1):
        self.masks.add(mask := self.draw())
        return scale * (x.new_tensor(mask) @ x)


@closure_optimizers
def test_dropout_on_another_device_has_one_mask_in_a_step(make, devices):
    x, cost = rt.ManifoldParameter(randn(20).to(devices[0]), rt.Sphere()), Dropped(devices[1])
    expected = cost.draw(), cost.draw()
    torch.manual_seed(0)
    rt.lambda_min(x, lambda: cost(x))
    assert rt.check_gradient(x, lambda: cost(x))
    make([x]).step(lambda: cost(x))
    assert (*cost.masks, cost.draw()) == expected


def test_a_solve_and_its_derivative_share_a_mask_on_another_device(devices):
    cost, scale = Dropped(devices[1]), torch.ones((), device=devices[0], requires_grad=True)
    rt.minimize(cost, randn(20).to(devices[0]), rt.Sphere(), args=(scale,)).loss.backward()
    (mask,) = cost.masks
    assert scale.grad.item() == pytest.approx(-torch.tensor(mask).norm().item())


def test_a_device_that_the_closure_initializes_has_one_mask(monkeypatch):
    x, cost = rt.ManifoldParameter(randn(20), rt.Sphere()), Dropped(DEVICE)
    monkeypatch.setattr(torch.emu, "is_initialized", lambda: bool(cost.masks))
    rt.RTR([x]).step(lambda: cost(x))
    assert len(cost.masks) == 1
