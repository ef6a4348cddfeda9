"""What users store opens whole: in a new process, and in every later release."""

import copy
import itertools
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.optim.closure import base as closure_optimizer

from helpers import checkpoints
from helpers.optimizers import ALL, every_optimizer, second_order_optimizers
from helpers.problems import LOOPBACK, ROOT, rayleigh, rosenbrock

FIXTURES = ROOT / "tests/fixtures"
OF_FORMAT_1 = {"SGD", "Adam", "Armijo", "CG", "LBFGS", "RTR", "ARC"}


@pytest.mark.slow
def test_five_steps_and_five_in_a_new_process_equal_ten(tmp_path):
    runs = {name: checkpoints.build(name) for name in ALL}
    for name, (model, optimizer) in runs.items():
        checkpoints.train(model, optimizer, range(5))
        torch.save(
            {"model": model.state_dict(), "optimizer": optimizer.state_dict()},
            tmp_path / f"{name}.pt",
        )
        checkpoints.train(model, optimizer, range(5, 10))
    command = sys.executable, "-m", checkpoints.__name__, "resume", tmp_path
    subprocess.run(command, check=True, env=LOOPBACK)
    for name, (model, optimizer) in runs.items():
        stored = torch.load(tmp_path / f"{name}.pt")
        assert_close(stored["model"], model.state_dict(), rtol=0, atol=0)
        assert stored["optimizer"]["torchrtr"]["iteration"] == 10
        assert stored["optimizer"]["param_groups"] == optimizer.state_dict()["param_groups"]


@every_optimizer
def test_a_run_of_minimize_resumes_exactly(make):
    (x, cost), (y, same_cost) = rayleigh(30, torch.float32), rayleigh(30, torch.float32)
    optimizer, resumed = make([x]), make([y])
    optimizer.minimize(cost, max_iter=3)
    y.data.copy_(x)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert (
        resumed.minimize(same_cost, max_iter=3).history
        == optimizer.minimize(cost, max_iter=3).history
    )


def test_large_vectors_are_stored_as_tensors(monkeypatch):
    monkeypatch.setattr(closure_optimizer, "_MOST_PACKED", 100)
    test_a_run_of_minimize_resumes_exactly(rt.RiemannianLBFGS)
    x, cost = rayleigh(30)
    (optimizer := rt.RiemannianLBFGS([x])).step(cost)
    assert "torchrtr" not in optimizer.state_dict()["param_groups"][0]


def test_the_radius_comes_back_exact_beside_half_precision_parameters():
    x = nn.Parameter(torch.zeros(2, dtype=torch.bfloat16))
    optimizer, resumed = rt.RTR([x], radius=0.123456789, subproblem="cauchy"), rt.RTR([x])
    optimizer.step(x.sum)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.param_groups[0]["subproblem"] == "cauchy"
    assert resumed.minimize(x.sum, max_iter=1).history[0].radius == 2 * 0.123456789


@every_optimizer
def test_a_copied_optimizer_goes_on_like_the_original(make):
    x, _ = rayleigh()
    optimizer = make([x])
    optimizer.step(lambda: (x**3).sum())
    y, twin = pickle.loads(pickle.dumps((x, optimizer)))
    optimizer.step(lambda: (x**3).sum())
    twin.step(lambda: (y**3).sum())
    assert torch.equal(x, y)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.pt")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_stored_checkpoints_open_whole(path):
    model, optimizer = checkpoints.resume(path)
    stored, loaded = torch.load(path)["optimizer"], optimizer.state_dict()
    assert_close(loaded["state"], stored["state"], rtol=0, atol=0)
    assert stored["param_groups"][0].items() <= loaded["param_groups"][0].items()
    scalars = {
        k: v for k, v in stored["torchrtr"].items() if isinstance(v, float) or k == "iteration"
    }
    assert scalars.items() <= loaded["torchrtr"].items()
    before = model[0].weight.clone()
    checkpoints.train(model, optimizer, range(5, 7))
    assert not torch.equal(model[0].weight, before)


@pytest.mark.parametrize("name", checkpoints.STACKS)
@pytest.mark.parametrize("folder", ["format-2", "format-3"])
def test_stored_runs_in_half_precision_or_wrapped_go_on_alike(name, folder):
    pickled = pickle.loads((FIXTURES / folder / "stacks.pickle").read_bytes())[name]
    values, state = torch.load(FIXTURES / folder / "stacks.ckpt")[name]
    x, optimizer = checkpoints.stack(name)
    x.data.copy_(values)
    optimizer.load_state_dict(state)
    assert_close(optimizer.state_dict()["state"], state["state"], rtol=0, atol=0)
    for run in (pickled, (x, optimizer)):
        checkpoints.step_stack(*run)
        assert run[1].state_dict()["torchrtr"]["iteration"] == 4
    assert torch.equal(x, pickled[0])
    assert not torch.equal(x, values)


def test_every_optimizer_has_a_stored_checkpoint_in_every_format_since_its_first():
    newest = rt.RTR([nn.Parameter(torch.ones(1))]).state_dict()["torchrtr"]["format_version"]
    stored = [
        {path.stem for path in FIXTURES.glob(f"format-{version}/*.pt")}
        for version in range(1, newest + 1)
    ]
    assert stored[0] == OF_FORMAT_1
    assert all(earlier <= later for earlier, later in itertools.pairwise(stored))
    assert stored[-1] == set(ALL)


@second_order_optimizers
def test_a_run_with_scaled_subproblems_resumes_exactly(make):
    units = torch.tensor([1e-5, 1e5], dtype=torch.float64)
    x, y = (nn.Parameter(units * torch.tensor([-1.2, 1])) for _ in range(2))
    optimizer, resumed = make([x]), make([y])
    while not optimizer.state_dict()["torchrtr"]["scaled"]:
        optimizer.step(lambda: rosenbrock(x / units))
    y.data.copy_(x)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    history = optimizer.minimize(lambda: rosenbrock(x / units)).history
    assert len(history) > 5
    assert resumed.minimize(lambda: rosenbrock(y / units)).history == history


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/objects.pickle")), ids=lambda p: p.parent.name
)
def test_stored_pickles_open_whole(path):
    parameter, model, optimizer = pickle.loads(path.read_bytes())
    assert (parameter.manifold, parameter.retraction.name) == (rt.Sphere(dim=0), "exp")
    assert torch.equal(parameter, torch.eye(3, 2))
    checkpoints.train(model, optimizer, range(5, 7))
    assert optimizer.state_dict()["torchrtr"]["iteration"] == 7
    assert model.to_empty(device="meta")[0].weight.manifold == rt.Stiefel()


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/runs.pickle")), ids=lambda p: p.parent.name
)
def test_every_pickled_optimizer_and_report_opens_whole(path):
    runs, (result, eigenpair, taylor, manifold_check) = pickle.loads(path.read_bytes())
    assert runs.keys() == OF_FORMAT_1
    assert runs["RTR"][1].state_dict()["torchrtr"]["radius"] == pytest.approx(0.7187743074)
    for name, (model, optimizer) in runs.items():
        twin, resumed = checkpoints.build(name)
        twin.load_state_dict(model.state_dict())
        resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        checkpoints.train(model, optimizer, range(5, 7))
        checkpoints.train(twin, resumed, range(5, 7))
        assert optimizer.state_dict()["torchrtr"]["iteration"] == 7
        assert_close(model.state_dict(), twin.state_dict())
    assert (type(result), type(result.history[0])) == (rt.Result, rt.Record)
    assert (result.loss, eigenpair.value) == pytest.approx((-1, 1))
    assert taylor.passed
    assert manifold_check.results["project_tangent is linear"]


def test_a_newer_format_or_another_method_is_refused_and_changes_nothing():
    x, _ = rayleigh()
    optimizer, state = rt.RTR([x]), rt.RTR([x], eps_g=1.0).state_dict()
    with pytest.raises(ValueError, match="state of RTR"):
        rt.RiemannianArmijo([x]).load_state_dict(state)
    state["torchrtr"]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade torchrtr"):
        optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["eps_g"] is None
    restore, (stored,) = x.__reduce_ex__(2)
    with pytest.raises(ValueError, match="Upgrade torchrtr"):
        restore({**stored, "format_version": 99})


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (rt.RiemannianSGD, torch.optim.SGD, {"momentum": 0.9}),
        (rt.RiemannianAdam, torch.optim.Adam, {}),
    ],
)
def test_torchs_own_checkpoint_can_be_continued(ours, theirs, options):
    conv = nn.Conv1d(2, 3, 2)
    old = theirs(conv.parameters(), lr=0.01, **options)

    def step(optimizer, layer):
        optimizer.zero_grad()
        (layer.weight.sin().sum() + layer.bias.sin().sum()).backward()
        optimizer.step()

    step(old, conv)
    twin = copy.deepcopy(conv)
    rt.constrain(twin, "weight", rt.Stiefel())
    new = ours(twin.parameters())
    new.load_state_dict(copy.deepcopy(old.state_dict()))
    step(old, conv)
    step(new, twin)
    assert torch.equal(twin.bias, conv.bias)
    assert rt.Stiefel().contains(twin.weight.flatten(1))


@pytest.mark.parametrize(
    ("public", "module"),
    [
        (rt.PoincareBall, "manifolds.hyperbolic"),
        (rt.Hyperboloid, "manifolds.hyperbolic"),
        (rt.AugmentedLagrangian, "optim.augmented_lagrangian"),
        (rt.ConstrainedResult, "optim.augmented_lagrangian"),
        (rt.RTR, "optim.rtr"),
        (rt.RiemannianAdam, "optim.adam"),
    ],
)
def test_a_class_that_has_moved_is_stored_under_its_released_name(public, module):
    released = f"ctorchrtr.{module}\n{public.__name__}\n".encode()
    assert pickle.dumps(public, 0).startswith(released)
    assert pickle.loads(released + b".") is public
