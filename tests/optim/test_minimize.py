"""What `minimize` and `step` promise for every optimizer."""

import math
import time

import pytest
import torch
from torch import nn

import torchrtr as rt

from helpers.optimizers import every_optimizer
from helpers.problems import brockett, rayleigh, torch_style


@every_optimizer
def test_the_result_describes_the_parameters(make):
    x, cost = rayleigh(6)
    result = make([x], eps_g=1e-6).minimize(cost)
    (gradient,) = torch.autograd.grad(cost(), x)
    assert result.converged
    assert result.loss == cost().item() == result.history[-1].loss == pytest.approx(1)
    assert result.grad_norm == pytest.approx((gradient - gradient @ x * x).norm().item(), abs=1e-14)
    assert [record.iteration for record in result.history] == list(range(1, result.iterations + 1))
    assert result.status in str(result)


@every_optimizer
def test_both_closure_styles_and_both_calls_give_the_same_iterates(make):
    ends = []
    for style in (lambda _, cost: cost, torch_style):
        for by_steps in (False, True):
            x, cost, _ = brockett()
            optimizer = make([x])
            closure = style(optimizer, cost)
            if by_steps:
                for _ in range(5):
                    before = cost()
                    assert optimizer.step(closure) == before
            else:
                assert optimizer.minimize(closure, max_iter=5).status == "max_iter"
            ends.append(x.data)
    assert all(torch.equal(end, ends[0]) for end in ends)


@every_optimizer
def test_the_callback_sees_each_iterate_and_can_stop(make):
    x, cost, _ = brockett()

    def callback(record):
        assert cost().item() == record.loss
        return record.iteration == 3

    result = make([x]).minimize(cost, callback=callback)
    assert (result.status, result.converged, result.iterations) == ("stopped", False, 3)


@every_optimizer
def test_time_limit(make, monkeypatch):
    x, cost, _ = brockett()
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = make([x]).minimize(
        cost, max_time=2.5, callback=lambda _: clock.append(clock.pop() + 1)
    )
    assert (result.status, result.iterations, result.loss) == ("max_time", 3, cost().item())


def test_the_time_limit_interrupts_an_inner_iteration(monkeypatch):
    x, clock = nn.Parameter(torch.zeros(1000, dtype=torch.float64)), [0.0]
    weights = torch.logspace(0, 6, 1000, dtype=torch.float64)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow_hessian(x, u):
        clock[0] += 1
        return 2 * weights * u

    result = rt.RTR([x], hessian=slow_hessian).minimize(lambda: weights @ x**2, max_time=30)
    assert (result.status, result.hessian_evaluations) == ("max_time", 30)


def test_the_progress_bar_appears_only_on_request(capsys):
    x, cost = rayleigh()
    rt.RTR([x]).minimize(cost, max_iter=1)
    assert capsys.readouterr() == ("", "")
    rt.RTR([x]).minimize(cost, progress=True)
    assert "grad_norm=" in capsys.readouterr().err


@every_optimizer
def test_works_under_no_grad_and_tells_autograd_of_the_change(make):
    x, cost = rayleigh()
    stale = cost()
    with torch.no_grad():
        make([x]).minimize(cost, max_iter=3)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        *((rt.RTR, {name: value}) for name in ("eps_g", "eps_h") for value in (-1, math.nan, "1")),
        (rt.RTR, {"radius": 0}),
        (rt.RTR, {"radius": 2, "max_radius": 1}),
        (rt.RTR, {"rho_prime": 0.25}),
        (rt.RTR, {"subproblem": "newton"}),
        (rt.RTR, {"hessian": "exact"}),
        (rt.RTR, {"preconditioner": torch.eye(2)}),
        (rt.RTR, {"preconditioner": torch.add, "subproblem": "cauchy"}),
        (rt.RTR, {"max_inner": 1.5}),
        (rt.RTR, {"process_group": "gloo"}),
        (rt.RiemannianArmijo, {"lr": 0}),
        (rt.RiemannianArmijo, {"c1": 1}),
        (rt.RiemannianArmijo, {"tau": 1}),
        (rt.RiemannianArmijo, {"max_step": 0}),
        (rt.RiemannianSGD, {"lr": -1}),
        (rt.RiemannianSGD, {"momentum": -0.1}),
        (rt.RiemannianSGD, {"nesterov": True}),
        (rt.RiemannianSGD, {"weight_decay": math.nan}),
        (rt.RiemannianSGD, {"fused": True}),
        (rt.RiemannianAdam, {"betas": (0.9, 1.0)}),
    ],
)
def test_bad_options_fail_at_construction(optimizer, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        optimizer([nn.Parameter(torch.ones(2))], **options)


@pytest.mark.parametrize("options", [{"max_iter": -1}, {"max_time": math.nan}, {"callback": 3}])
def test_bad_limits_fail_before_any_work(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        rt.RTR([nn.Parameter(torch.ones(2))]).minimize(pytest.fail, **options)


@every_optimizer
@pytest.mark.parametrize("call", ["step", "minimize"])
def test_warnings_point_at_the_callers_line(make, call):
    x, cost = rayleigh(3)
    x.data.mul_(2)
    with pytest.warns(UserWarning, match="Projected") as caught:
        getattr(make([x]), call)(cost)
    assert [warning.filename for warning in caught] == [__file__]
