"""TensorBoardLogger, judged by the event files that it writes."""

import dataclasses
import math
import re
from unittest.mock import ANY, Mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchrtr as rt

from helpers.optimizers import every_optimizer, second_order_optimizers
from helpers.problems import brockett, diagonal_saddle, randn, rayleigh, scalars, symmetric


@second_order_optimizers
@pytest.mark.parametrize("n", [3, 400])
def test_lambda_min_is_a_curve_from_the_saddle_to_the_minimum(tmp_path, make, n):
    x, cost = diagonal_saddle([1.0, 2.0, *torch.linspace(3, 9, n - 2)])
    optimizer, truth = make([x]), [-2.0]
    with rt.TensorBoardLogger(optimizer, tmp_path):
        result = optimizer.minimize(
            cost, callback=lambda _: truth.append(rt.lambda_min([x], cost).value)
        )
    logged = scalars(tmp_path)
    assert list(logged["lambda_min"]) == list(logged["loss"]) == list(range(result.iterations + 1))
    assert list(logged["lambda_min"].values()) == pytest.approx(truth, abs=1e-3)
    for name in ("loss", "grad_norm", "rho"):
        for record in result.history:
            assert logged[name][record.iteration] == pytest.approx(getattr(record, name), rel=1e-6)


@every_optimizer
@pytest.mark.parametrize("by_steps", [False, True])
def test_logging_never_changes_the_iterates(tmp_path, make, by_steps):
    def train(logged):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(0.2)).double()
        rt.constrain(model[0], "weight", rt.Stiefel())
        optimizer, inputs = make(model.parameters()), randn(20, 4)

        def cost():
            return (model(inputs) - inputs[:, :3]).square().mean()

        logger = logged and rt.TensorBoardLogger(optimizer, tmp_path, lambda_min_every=1)
        if by_steps:
            outcome = [optimizer.step(cost).item() for _ in range(4)]
        else:
            outcome = dataclasses.replace(optimizer.minimize(cost, max_iter=4), seconds=0)
        if logger:
            logger.close()
        return outcome, [t.tolist() for t in (*model.state_dict().values(), torch.get_rng_state())]

    assert train(logged=True) == train(logged=False)
    assert len(scalars(tmp_path)["lambda_min"]) >= 4


@every_optimizer
def test_steps_log_the_loss_that_they_return(tmp_path, make):
    x, cost, _ = brockett()
    optimizer = make([x])
    with rt.TensorBoardLogger(optimizer, str(tmp_path), every=2):
        losses = [optimizer.step(cost).item() for _ in range(5)]
    optimizer.step(cost)
    optimizer.step(cost)
    assert scalars(tmp_path)["loss"] == pytest.approx({k: losses[k] for k in (0, 2, 4)})


def test_a_training_loop_gets_loss_and_lambda_min_from_the_loggers_closure(tmp_path):
    x, cost = rayleigh()
    optimizer, expected = rt.RiemannianSGD([x], 0.01), []
    with rt.TensorBoardLogger(optimizer, tmp_path, lambda_min_every=3, closure=cost):
        for _ in range(4):
            optimizer.zero_grad()
            cost().backward()
            norm = rt.Sphere().project_tangent(x, x.grad).norm().item()
            expected.append((cost().item(), norm, rt.lambda_min([x], cost).value))
            optimizer.step()
    logged = scalars(tmp_path)
    assert list(logged["lambda_min"]) == [0, 3]
    assert logged["step_size"][1] == pytest.approx(0.01)
    for k in (0, 3):
        assert [logged[name][k] for name in ("loss", "grad_norm", "lambda_min")] == pytest.approx(
            expected[k]
        )


def test_without_a_closure_there_is_no_loss_to_log(tmp_path):
    x, cost = rayleigh()
    optimizer = rt.RiemannianSGD([x], 0.01)
    with rt.TensorBoardLogger(optimizer, tmp_path):
        cost().backward()
        optimizer.step()
    assert set(scalars(tmp_path)) == {
        "grad_norm",
        "log10_grad_norm",
        "step_size",
        "constraint_error",
    }


def test_a_users_writer_stays_open_and_steps_continue_across_runs(tmp_path):
    x, cost, _ = brockett()
    optimizer = rt.RTR([x])
    with SummaryWriter(tmp_path) as writer:
        with rt.TensorBoardLogger(optimizer, writer, every=2, lambda_min_every=None):
            optimizer.minimize(cost, max_iter=2)
            optimizer.minimize(cost, max_iter=3)
        assert writer.all_writers
        logged = scalars(tmp_path)
    assert list(logged["loss"]) == [0, 2, 4, 5]
    assert "lambda_min" not in logged


@every_optimizer
def test_named_norms_the_spectrum_and_the_constraint_are_logged(tmp_path, make):
    x, cost = diagonal_saddle([1.0, 2.0, 7.0])
    y = nn.Parameter(torch.tensor([3.0, 4.0], dtype=torch.float64))
    optimizer = make([("unit", x), ("free", y)])
    with rt.TensorBoardLogger(optimizer, tmp_path, lambda_min_every=1):
        optimizer.step(lambda: cost() + y @ y / 2)
    expected = {
        "grad_norm/unit": 0,
        "grad_norm/free": 5,
        "log10_grad_norm": math.log10(5),
        "lambda_min": -2,
        "lambda_max": 10,
        "constraint_error": 0,
    }
    logged = scalars(tmp_path)
    assert {name: logged[name][0] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_the_verdict_is_text_and_the_layout_finds_its_curves(tmp_path, monkeypatch):
    x, cost = rayleigh()
    optimizer, writer = rt.RTR([("x", x)]), Mock(SummaryWriter)
    monkeypatch.setattr(torch.utils.tensorboard, "SummaryWriter", Mock(return_value=writer))
    with rt.TensorBoardLogger(optimizer, tmp_path):
        result = optimizer.minimize(cost)
    writer.add_text.assert_called_once_with("torchrtr/verdict", ANY, result.iterations)
    assert result.status in writer.add_text.call_args.args[1]
    tags = {call.args[0] for call in writer.add_scalar.call_args_list}
    for _, patterns in writer.add_custom_scalars.call_args.args[0]["torchrtr"].values():
        assert all(any(re.match(pattern, tag) for tag in tags) for pattern in patterns)


@pytest.mark.parametrize(
    "use",
    [
        lambda writer: rt.TensorBoardLogger(rt.RTR([rayleigh()[0]]), writer).close(),
        lambda writer: rt.sdp.max_cut(1 - torch.eye(3), log=writer),
        lambda writer: rt.minimize_batch(torch.sum, torch.eye(2), rt.Sphere(), log=writer),
    ],
)
def test_a_users_writer_keeps_its_own_layout(use, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_custom_scalars({"mine": {"accuracy": ["Multiline", ["train", "test"]]}})
        use(writer)
    (layout,) = EventAccumulator(str(tmp_path)).Reload().Tensors("custom_scalars__config__")
    assert b"mine" in layout.tensor_proto.string_val[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_default_curve_is_thrifty_and_has_the_sign_of_clear_saddles(tmp_path, seed):
    matrix, _ = symmetric(torch.linspace(0, 1, 60) ** 2, seed=seed)
    x, products = rt.ManifoldParameter(randn(60, 3, seed=seed + 5), rt.Grassmann()), []

    def hessian(_, u):
        products.append(None)
        return -2 * matrix @ u

    def cost():
        return -(x * (matrix @ x)).sum()

    optimizer, truth = rt.RTR([x], 1e-8, math.inf, hessian=hessian), [rt.lambda_min(x, cost).value]
    with rt.TensorBoardLogger(optimizer, tmp_path):
        result = optimizer.minimize(
            cost, callback=lambda _: truth.append(rt.lambda_min(x, cost).value)
        )
    assert len(products) < 2 * result.hessian_evaluations + 4 * result.cost_evaluations
    for logged, value in zip(scalars(tmp_path)["lambda_min"].values(), truth, strict=True):
        assert value - 1e-6 <= logged < (0 if value < -0.2 else 2)


def test_bad_arguments(tmp_path):
    x, _ = rayleigh()
    with pytest.raises(TypeError, match="RiemannianSGD"):
        rt.TensorBoardLogger(torch.optim.SGD([x]), tmp_path)
    with pytest.raises(ValueError, match="every"):
        rt.TensorBoardLogger(rt.RTR([x]), tmp_path, every=0)
    with pytest.raises(TypeError, match="writer_or_dir"):
        rt.TensorBoardLogger(rt.RTR([x]), None)
