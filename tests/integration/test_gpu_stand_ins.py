"""Stand-ins for what the emulated device lacks: TF32, collectives, cuDNN and MPS."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchrtr as rt

from helpers.cases import CASES, over
from helpers.optimizers import ALL, along_gradients, closure_optimizers, every_optimizer
from helpers.problems import LOOPBACK, randn
from helpers.stand_ins import Operations, allows_tf32, aten, tf32

# A dispatch mode cannot see through the transforms inside a level set.
CLOSED_FORMS = [case for case in CASES if not isinstance(case.manifold, rt.LevelSet)]


def test_the_stand_in_rounds_products():
    x = rt.Stiefel().random(64, 10)
    with tf32():
        assert 1e-5 < (x.T @ x - torch.eye(10)).abs().max() < 1e-3


@over(CLOSED_FORMS)
def test_tf32_changes_no_formula(case):
    def formulas():
        manifold, x = case.manifold, case.point(real=torch.float32)
        u = 0.1 * case.tangent(x)
        ends = [retraction(x, u) for retraction in manifold.named_retractions()]
        assert manifold.contains(ends[0])
        return x, u, ends, manifold.project(x + u), manifold.transport(x, ends[0], u)

    with tf32():
        rounded = formulas()
    assert_close(rounded, formulas(), rtol=0, atol=0)


@every_optimizer
def test_tf32_reaches_the_closure_but_not_the_geometry(make):
    layer, inputs, allowed = nn.Linear(64, 10), torch.randn(32, 64), []

    def cost():
        allowed.append(allows_tf32())
        return layer(inputs).square().mean()

    with tf32():
        rt.constrain(layer, "weight", rt.Stiefel())
        optimizer = make(layer.parameters())
        losses = [optimizer.step(cost) for _ in range(4)]
        assert rt.Stiefel().contains(layer.weight)
        assert torch.get_float32_matmul_precision() == "high"
    assert all(allowed)
    assert losses[-1] < losses[0]


def test_solves_under_tf32_reach_the_optimum():
    weights, start = torch.arange(100.0)[:, None], torch.randn(100, 3)
    with tf32():
        x = rt.ManifoldParameter(start, rt.Stiefel())
        result = rt.RTR([x]).minimize(lambda: -(weights * x * x).sum())
        found = rt.minimize(lambda y: -(y * (weights[:, 0].diag() @ y)).sum(), start, rt.Stiefel())
    assert (result.status, found.status) == ("second_order", "second_order")
    assert [result.loss, found.loss.item()] == pytest.approx([-294, -294], abs=1e-3)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_newer_tf32_switch_is_honoured_and_put_back():
    seen = []
    torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        rt.Retraction(lambda x, u: seen.append(allows_tf32()))(torch.ones(1), torch.ones(1))
        assert (seen, allows_tf32()) == ([False], True)
    finally:
        torch.backends.fp32_precision = "none"
    assert not allows_tf32()


def test_feasibility_is_judged_outside_autocast():
    with torch.autocast("cpu"):
        assert rt.Stiefel().contains(rt.Stiefel().project(torch.randn(64, 10)))


@closure_optimizers
def test_a_resumed_run_exchanges_on_the_parameters_device(make, tmp_path, monkeypatch):
    def interrupt(rows, mine, group):
        raise InterruptedError(mine.device.type)

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK["GLOO_SOCKET_IFNAME"])
    monkeypatch.setattr(dist, "all_gather", interrupt)
    x, y = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(3, device="meta"))
    first = make([x])
    first.step(lambda: x.square().sum())
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        resumed = make([y], process_group=dist.group.WORLD)
        resumed.load_state_dict(first.state_dict())
        with pytest.raises(InterruptedError, match="meta"):
            resumed.minimize(y.sum)
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize("name", ALL)
def test_a_manifolds_matrix_is_converted_once(name):
    x = rt.ManifoldParameter(torch.randn(50, 2), rt.GeneralizedStiefel(2 * torch.eye(50)))
    with Operations() as operations:
        ALL[name]([x]).step(lambda: x[:3].sin().sum())
    assert (aten._to_copy.default, torch.float32, (50, 50)) not in operations.results


class CudnnWatch(TorchDispatchMode):
    """Notes whether cuDNN is allowed at each of a recurrent layer's gates."""

    def __init__(self):
        super().__init__()
        self.allowed = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket in (aten.tanh, aten.tanh_):
            self.allowed.add(torch.backends.cudnn.enabled)
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_recurrent_layers_avoid_cudnn_where_products_are_needed(kind, checkpointed):
    layer, inputs = kind(2, 3).double(), randn(4, 1, 2)

    def cost():
        outputs = checkpoint(layer, inputs, use_reentrant=False) if checkpointed else layer(inputs)
        return outputs[0].sin().sum()

    for make, allowed in ((rt.RTR, False), (rt.RiemannianArmijo, True)):
        with CudnnWatch() as watch:
            make(layer.parameters()).step(cost)
        assert watch.allowed == {allowed}
    assert torch.backends.cudnn.enabled


@along_gradients
@over(CLOSED_FORMS)
def test_training_needs_no_float64(make, case):
    start = case.point(real=torch.float32)
    with Operations() as operations:
        x = rt.ManifoldParameter(start, case.manifold)
        optimizer = make([x], weight_decay=0.1)
        x.grad = torch.randn_like(x)
        optimizer.step()
    # torch's own scalar tolerances are float64 only where that exists.
    assert not {dtype for _, dtype, shape in operations.results if shape} & {
        torch.float64,
        torch.complex128,
    }


class OnMps(nn.Parameter):
    device = torch.device("mps")


@closure_optimizers
def test_mps_is_refused_where_float64_is_needed(make):
    x = OnMps(torch.ones(3))
    for action in (
        lambda: make([x]).step(x.sum),
        lambda: rt.lambda_min(x, x.sum),
        lambda: rt.minimize(torch.sum, x, rt.Sphere()),
        lambda: rt.minimize_batch(torch.sum, x, rt.Euclidean()),
    ):
        with pytest.raises(TypeError, match="float64, which MPS does not have"):
            action()
