"""TensorBoardLogger, judged by the event files that it writes."""

import dataclasses
import math
import re
import time
import warnings
from functools import partial
from unittest.mock import ANY, Mock, call

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader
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


class Subclassed(torch.optim.Adam):
    def step(self, closure=None):
        return super().step(closure)


@pytest.mark.parametrize("make", [torch.optim.AdamW, torch.optim.LBFGS, Subclassed])
def test_a_plain_optimizer_keeps_its_iterates(tmp_path, make):
    def train(logged):
        torch.manual_seed(0)
        torch.optim.Adam([torch.zeros(1)])  # Gives the base class its own hooks.
        model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(0.2)).double()
        optimizer, norms = make(model.named_parameters()), []
        loader = DataLoader(randn(20, 4), 10, shuffle=True, generator=torch.Generator())

        def closure():
            optimizer.zero_grad()
            losses = [(model(batch) - batch[:, :3]).square().mean() for batch in loader]
            for loss in losses:
                loss.backward()
            return sum(losses)

        def training_closure():
            loss = closure()
            seen.append(model[0].weight.grad.norm().item())
            return loss

        logger = logged and rt.TensorBoardLogger(optimizer, tmp_path, 1, 2, closure)
        for _ in range(3):
            seen = []
            optimizer.step(training_closure)
            norms.append(seen[0])
        if logger:
            logger.close()
        optimizer.step(closure)
        return norms, [t.tolist() for t in (*model.state_dict().values(), torch.get_rng_state())]

    norms, state = train(logged=False)
    assert train(logged=True) == (norms, state)
    logged = scalars(tmp_path)
    assert logged["grad_norm/0.weight"] == pytest.approx(dict(enumerate(norms)))
    assert list(logged["lambda_min"]) == [0, 2]


class Centred(nn.Module):
    """Updates a buffer that the graph saves, and caches a table beside its length."""

    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.ones(3))
        self.register_buffer("table", torch.zeros(0), persistent=False)
        self.length = 0

    def forward(self, x):
        if len(x) != self.length:
            self.table, self.length = torch.arange(len(x))[:, None] / 10, len(x)
        return x * self.mean.lerp_(x.detach().mean(0), 0.5) + self.table


STATEFUL = {
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 3)),
    "its hook": lambda: nn.utils.spectral_norm(nn.Linear(3, 3)),
    "moving mean": Centred,
}


@pytest.mark.parametrize("layer", STATEFUL)
@pytest.mark.parametrize(
    ("make", "is_checkpointed"),
    [(torch.optim.AdamW, False), (torch.optim.AdamW, True), (rt.RiemannianCG, False)],
)
@pytest.mark.filterwarnings("ignore:.*not linear")
def test_layers_that_update_their_buffers_keep_their_iterates(layer, make, is_checkpointed):
    def train(logged):
        torch.manual_seed(0)
        model, inputs = nn.Sequential(nn.Linear(4, 3), STATEFUL[layer]()), torch.randn(9, 4)
        forward = partial(checkpoint, model, use_reentrant=False) if is_checkpointed else model
        optimizer = make(model.parameters())

        def closure():
            optimizer.zero_grad()
            forward(inputs).sin().sum().backward()

        if logged:
            rt.TensorBoardLogger(optimizer, writer, 1, 1, lambda: forward(inputs[:5]).sin().sum())
        for _ in range(2):
            optimizer.step(closure)
        return [tensor.tolist() for tensor in model.state_dict().values()]

    writer = Mock(SummaryWriter)
    assert train(logged=True) == train(logged=False)
    if make is torch.optim.AdamW:  # CG's own trial points move the buffers under its graph.
        assert call("torchrtr/lambda_max", ANY, 1) in writer.add_scalar.mock_calls


def test_a_resumed_fused_optimizer_under_a_grad_scaler(tmp_path):
    x, scaler = nn.Parameter(torch.ones(4)), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.Adam([x], fused=True)

    def step():
        optimizer.zero_grad()
        scaler.scale(x.sum()).backward()
        scaler.step(optimizer)
        scaler.update()

    step()
    with rt.TensorBoardLogger(optimizer, tmp_path):
        step()
    assert scalars(tmp_path)["grad_norm"] == {1: 2}


def test_the_defaults_add_little_to_a_training_and_follow_its_spectrum(tmp_path):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 4))
    inputs, labels, passes, calls = torch.randn(64, 12), torch.randint(4, (64,)), [], []
    optimizer, truth = torch.optim.AdamW(model.parameters()), {}

    def loss():
        return nn.functional.cross_entropy(model(inputs), labels)

    def counted():
        calls.append(None)
        logits = model(inputs)
        logits.register_hook(lambda _: passes.append(None))
        return nn.functional.cross_entropy(logits, labels)

    with rt.TensorBoardLogger(optimizer, tmp_path, closure=counted):
        for step in range(400):
            if step % 50 == 0:
                ends = rt.spectrum(model.parameters(), loss)
                truth[step] = [ends.lowest.item(), ends.highest.item()]
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
    logged = scalars(tmp_path)
    assert len(passes) <= 100
    assert len(calls) == len(logged["loss"]) <= 40
    assert len(logged["lambda_min"]) >= 4
    for step, lowest in logged["lambda_min"].items():
        ends = pytest.approx(truth[step], abs=0.02 * truth[step][1])  # The stated accuracy.
        assert [lowest, logged["lambda_max"][step]] == ends


def test_a_slow_closure_is_called_less_often(monkeypatch):
    x, clock = nn.Parameter(randn(3)), [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def closure():
        clock[0] += 40
        return x @ x

    optimizer = torch.optim.SGD([x], 0.01)
    with rt.TensorBoardLogger(optimizer, Mock(SummaryWriter), closure=closure):
        for _ in range(1000):
            clock[0] += 1
            optimizer.step()
    assert 1080 < clock[0] <= 1250


def test_a_slow_spectrum_does_not_silence_the_loss(monkeypatch, tmp_path):
    x, clock = nn.Parameter(randn(3)), [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def closure():
        y = x.clone()
        y.register_hook(lambda _: clock.__setitem__(0, clock[0] + 10))
        return y @ y

    optimizer = torch.optim.SGD([x], 0.01)
    with rt.TensorBoardLogger(optimizer, tmp_path, closure=closure):
        for _ in range(60):
            clock[0] += 1
            optimizer.step()
    logged = scalars(tmp_path)
    assert (list(logged["lambda_min"]), list(logged["loss"])) == ([0], [*range(0, 60, 10)])


@pytest.mark.parametrize(
    "reason",
    [
        "no closure",
        "no gradient",
        "not linear",
        "not finite",
        "depends on none",
        "left its manifold",
    ],
)
def test_a_missing_curve_is_explained_once(tmp_path, reason):
    x, inputs = rt.ManifoldParameter(randn(30).float(), rt.Sphere()), randn(50, 30).float()
    closure = {
        "no closure": None,
        "no gradient": lambda: x.sum().item(),
        "not linear": torch.autocast("cpu")(lambda: (inputs @ x[:, None]).float().sin().sum()),
        "not finite": lambda: math.nan * x.sum(),
        "depends on none": nn.Parameter(randn(2)).sum,
    }.get(reason, x.sum)
    optimizer = torch.optim.SGD([x])
    x.data *= 2 if reason == "left its manifold" else 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with rt.TensorBoardLogger(optimizer, tmp_path, 1, 1, closure):
            optimizer.step()
            optimizer.step()
    assert sum(reason in str(each.message) for each in caught) == 1
    assert "lambda_min" not in scalars(tmp_path)


@pytest.mark.parametrize("values", [[-1.0, 2.0, 2.0, 5.0], [3.0] * 400])
def test_the_density_is_a_histogram_of_the_eigenvalues(tmp_path, values):
    x = nn.Parameter(torch.ones(len(values), dtype=torch.float64))
    optimizer, weights = torch.optim.SGD([x]), x.new_tensor(values)
    with rt.TensorBoardLogger(optimizer, tmp_path, closure=lambda: weights @ x**2 / 2, probes=2):
        optimizer.step()
    (event,) = EventAccumulator(str(tmp_path)).Reload().Histograms("torchrtr/density")
    histogram = event.histogram_value
    assert sum(histogram.bucket) == pytest.approx(len(values))
    assert histogram.sum == pytest.approx(sum(values), rel=0.05)
    assert scalars(tmp_path)["hessian_trace"][0] == pytest.approx(sum(values))


def test_bad_arguments(tmp_path):
    x, _ = rayleigh()
    with pytest.raises(TypeError, match="needs a torch optimizer"):
        rt.TensorBoardLogger(nn.Linear(1, 1), tmp_path)
    with pytest.raises(ValueError, match="probes needs the spectrum"):
        rt.TensorBoardLogger(rt.RTR([x]), tmp_path, lambda_min_every=0, probes=1)
    with pytest.raises(ValueError, match="every"):
        rt.TensorBoardLogger(rt.RTR([x]), tmp_path, every=0)
    with pytest.raises(TypeError, match="writer_or_dir"):
        rt.TensorBoardLogger(rt.RTR([x]), None)
