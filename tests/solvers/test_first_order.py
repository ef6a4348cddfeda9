"""The fixed step, momentum, and Armijo's line search."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.objective import Derivatives, Objective, Point
from torchrtr.solvers.iterate import Iterate
from torchrtr.solvers.steps.judge import StepJudge
from torchrtr.solvers.steps.line_search import LineSearch

from helpers.problems import F64, Recorded, randn, rayleigh, symmetric


def tangent(x, u):
    return u - (x @ u) * x


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": 0.9},
        {"momentum": 0.9, "nesterov": True},
        {"momentum": 0.5, "dampening": 0.3},
    ],
    ids=str,
)
def test_sgd_on_the_sphere_matches_the_formulas(options):
    matrix, _ = symmetric(range(6))
    parameter = rt.ManifoldParameter(randn(6), rt.Sphere())
    optimizer = rt.RiemannianSGD([parameter], lr=0.05, **options)
    x, velocity, momentum = parameter.data.clone(), None, options.get("momentum", 0)
    for _ in range(8):
        optimizer.step(lambda: parameter @ matrix @ parameter)
        gradient = tangent(x, 2 * matrix @ x)
        kept = 1 - options.get("dampening", 0)
        velocity = gradient if velocity is None else momentum * velocity + kept * gradient
        x = x - 0.05 * (gradient + momentum * velocity if "nesterov" in options else velocity)
        x = x / x.norm()
        velocity = tangent(x, velocity)
        assert_close(parameter.data, x)
    if momentum:
        assert_close(optimizer.state[parameter]["momentum_buffer"], velocity)


def test_max_step_limits_a_groups_parameters_together():
    a, b, c = (nn.Parameter(torch.zeros(1)) for _ in range(3))
    optimizer = rt.RiemannianSGD(
        [{"params": [a, b]}, {"params": [c], "lr": 0.1}], 1.0, max_step=0.5
    )
    optimizer.step(lambda: 3 * a + 4 * b + c)
    assert [a.item(), b.item(), c.item()] == pytest.approx([-0.3, -0.4, -0.1])


def test_weight_decay_is_the_gradient_of_a_penalty():
    def run(decay, penalty):
        x = rt.ManifoldParameter(symmetric([1, 2, 3])[0], rt.SymmetricPositiveDefinite())
        optimizer = rt.RiemannianSGD([x], 0.01, momentum=0.5, weight_decay=decay)
        for _ in range(3):
            optimizer.step(lambda: x[0, 1] + penalty * x.square().sum() / 2)
        return x.data

    assert_close(run(0.3, 0), run(0, 0.3))


def test_a_bad_gradient_changes_nothing():
    x, cost = rayleigh()
    plain = nn.Parameter(torch.ones(2))
    optimizer, before = rt.RiemannianSGD([plain, x], 0.1, momentum=0.9), x.detach().clone()
    with pytest.raises(ValueError, match="no parameter was changed"):
        optimizer.step(lambda: cost() * math.nan + plain.sum())
    assert torch.equal(x, before)
    assert plain.tolist() == [1, 1]
    assert not any(optimizer.state.values())


def test_a_diverging_fixed_step_ends_at_the_last_finite_point():
    x = nn.Parameter(torch.tensor([3.0]))
    result = rt.RiemannianSGD([x], 1.0).minimize(lambda: (x**4).sum())
    assert (result.status, result.loss) == ("stalled", (x**4).sum().item())
    assert "Lower lr" in result.message


@pytest.mark.parametrize("max_step", [None, 0.3])
def test_armijo_matches_algorithm_2(max_step):
    matrix, _ = symmetric(range(6))
    parameter = rt.ManifoldParameter(randn(6), rt.Sphere())
    optimizer = rt.RiemannianArmijo([parameter], 2.0, 0.3, 0.7, max_step=max_step)
    x = parameter.data.clone()
    for _ in range(8):
        loss = optimizer.step(lambda: parameter @ matrix @ parameter)
        assert_close(loss, x @ matrix @ x)
        gradient = tangent(x, 2 * matrix @ x)
        t = min(2.0, (max_step or math.inf) / gradient.norm())
        while True:
            y = nn.functional.normalize(x - t * gradient, dim=0)
            if loss - y @ matrix @ y >= 0.3 * t * gradient @ gradient:
                break
            t = 0.7 * t
        x = y
        assert_close(parameter.data, x)


def test_armijo_never_evaluates_a_point_twice():
    x, cost = rayleigh()
    cost = Recorded(x, cost)
    result = rt.RiemannianArmijo([x], eps_g=1e-5).minimize(cost)
    assert (result.status, result.lambda_min, result.hessian) == ("first_order", None, None)
    assert len(set(cost.points)) == len(cost.points) == result.cost_evaluations
    assert result.cost_evaluations == 1 + sum(record.inner_iterations for record in result.history)
    assert result.gradient_evaluations == result.iterations + 1


def test_armijo_goes_below_the_root_of_the_machine_precision():
    x, cost = rayleigh()
    assert rt.RiemannianArmijo([x], eps_g=1e-12).minimize(cost).converged


def test_the_line_search_takes_any_descent_direction_and_no_other():
    x = nn.Parameter(torch.tensor([1.0, 1.0], dtype=F64))
    point = Point.current(Objective([x], lambda: x @ x, Derivatives()), second_order=False)
    search, direction = LineSearch(0.5, 0.5, None), torch.tensor([-3.0, 0.0], dtype=F64)
    iterate = Iterate(point, StepJudge(point, 0.0))
    assert search.search(iterate, direction, 1.0, "any").point.values[0].tolist() == [0.25, 1]
    assert search.search(iterate, -direction, 1.0, "any") is None


def test_a_long_fixed_step_does_not_blow_up_a_positive_definite_matrix():
    x = rt.ManifoldParameter(torch.eye(2), rt.SymmetricPositiveDefinite())
    optimizer = rt.RiemannianSGD([x], lr=3.0)
    losses = [optimizer.step(x.trace).item() for _ in range(8)]
    assert losses == sorted(losses, reverse=True)
    x.data.neg_()
    with pytest.raises(ValueError, match="off its manifold"):
        optimizer.step(x.trace)
    x.data = x.data + torch.tensor([[2.0, 1], [0, 2]])
    with pytest.warns(UserWarning, match="Projected"):
        optimizer.step(x.trace)


def test_a_detached_loss_does_not_reuse_the_last_gradient():
    x, cost = rayleigh()
    optimizer = rt.RiemannianSGD([x], 0.01)
    optimizer.step(cost)
    with pytest.raises(ValueError, match="detached"):
        optimizer.step(lambda: cost().detach())


def test_minimize_refuses_weight_decay():
    x, cost = rayleigh()
    with pytest.raises(ValueError, match="Add the penalty"):
        rt.RiemannianSGD([x], weight_decay=0.1).minimize(cost)
