"""Everything follows the parameters' device and dtype, and gives the CPU's answers there."""

import pytest
import torch
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import ONE_OF_EACH, every_case, every_retraction, having, over
from helpers.graphs_of_poses import POSES, Loop
from helpers.optimizers import ALL, ALONG_GRADIENTS
from helpers.problems import scalars

CPU = torch.device("cpu")
OPTIMIZERS = {**ALL, **ALONG_GRADIENTS}


def problem(case, device, real):
    x = rt.ManifoldParameter(case.point(real=real).to(device), case.manifold)
    plain = torch.nn.Parameter(torch.ones(2, dtype=real, device=device))
    return x, plain, lambda: case.cost(x) / 10 + plain @ plain


def iterates(case, device):
    """Where three steps of each optimizer lead."""
    ends = {}
    for name, make in OPTIMIZERS.items():
        x, plain, cost = problem(case, device, torch.float64)
        optimizer = make([x, plain])
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.step(cost)
        ends[name] = case.features(x.detach().cpu()), plain.detach().cpu()
    return ends


def test_the_cases_hold_every_manifold():
    public = {each for each in vars(rt).values() if isinstance(each, type)}
    manifolds = {each for each in public if issubclass(each, rt.Manifold)} - {rt.Manifold}
    assert {type(case.manifold) for case in ONE_OF_EACH} == manifolds


@over(ONE_OF_EACH)
def test_every_optimizer_gives_the_cpus_iterates(case, device):
    assert_close(iterates(case, device), iterates(case, CPU), rtol=1e-9, atol=1e-9)


@every_case
def test_every_optimizer_keeps_the_device_and_dtype(case, device):
    for make in ALL.values():
        x, plain, cost = problem(case, device, torch.float32)
        optimizer = make([x, plain])
        first = optimizer.step(cost)
        assert (first.device, first.dtype) == (device, torch.float32)
        assert optimizer.minimize(cost, max_iter=4).loss < first.item()
        assert (x.device, x.dtype) == (device, case.dtype(torch.float32))
        assert case.manifold.contains(x)


@every_retraction
def test_retractions_and_diagnostics(case, name, device):
    x = rt.ManifoldParameter(case.point().to(device), case.manifold, name)
    assert rt.check_retraction(x)
    assert rt.lambda_min(x, lambda: case.cost(x)).vector.device == device
    assert case.manifold.contains(case.manifold.random(case.shape, dtype=x.dtype, device=device))


@over(having("log"))
def test_closed_forms(case, device):
    x = case.point().to(device)
    y = case.manifold.exp(x, 0.5 * case.tangent(x)).requires_grad_()
    total = case.norm(x, case.manifold.log(x, y)) + case.manifold.dist(x, y).norm()
    assert total.item() == pytest.approx(1)
    assert torch.autograd.grad(total, y)[0].device == device


@pytest.mark.parametrize(
    "options", [{}, {"hessian": "finite_difference"}, {"preconditioner": lambda x, u: u}]
)
def test_lanczos_eigensteps_and_logging(device, options, tmp_path):
    weights = torch.linspace(1, 5, 300, dtype=torch.float64, device=device)
    form = rt.QuadraticForm(weights.diag().to_sparse())
    x = rt.ManifoldParameter((weights == 5).double(), rt.Sphere())
    optimizer = rt.RTR([x], **options)
    with rt.TensorBoardLogger(optimizer, tmp_path, lambda_min_every=5):
        result = optimizer.minimize(lambda: form(x))
    assert (result.status, result.loss) == ("second_order", pytest.approx(1))
    assert scalars(tmp_path)["lambda_min"][0] == pytest.approx(-8, abs=1e-3)


def test_the_spectrum_over_batches_with_restarts_and_probes(device):
    weights = torch.linspace(1, 2, 300, dtype=torch.float64) ** 8
    x = rt.ManifoldParameter(torch.eye(300, dtype=torch.float64)[-20].to(device), rt.Sphere())
    values = 2 * (weights[weights != weights[-20]] - weights[-20])

    def closure():
        for share in 0.25, 0.75:
            (share * weights.to(device) @ x**2).backward()

    found = rt.spectrum(x, closure, k=2, tol=1e-6, probes=2)
    tensors = found.lowest, found.highest, *found.lowest_vectors, *found.density
    assert (found.converged, {tensor.device for tensor in tensors}) == (True, {device})
    assert_close(found.lowest.cpu(), values[:2], rtol=0, atol=1e-3)
    assert_close(found.highest.cpu(), values.flip(0)[:2], rtol=0, atol=1e-3)
    assert found.trace == pytest.approx(values.sum().item(), abs=3 * values.norm().item())


@over(ONE_OF_EACH)
def test_the_default_device_need_not_be_the_parameters(case, device):
    with device:
        x, plain, cost = problem(case, CPU, torch.float32)
        losses = [OPTIMIZERS[name]([x, plain]).step(cost) for name in ("RTR", "Adam", "wrapped")]
    assert {loss.device for loss in losses} == {CPU}
    assert cost() < losses[0]


@pytest.mark.parametrize("real", [torch.float64, torch.float32])
def test_a_sum_of_squares_and_its_gradient(real, device):
    def solved(where):
        loop = Loop(100, d=2)
        start = [x.to(where, real) for x in loop.start]
        loop.shifts = loop.shifts.to(where, real).requires_grad_()
        found = rt.minimize(lambda poses: loop.cost(poses, loss="huber"), start, POSES)
        assert (found.status, found.point[1].device) == ("second_order", where)
        (gradient,) = torch.autograd.grad(found.point[1].var(0).sum(), loop.shifts)
        return found.loss.cpu(), gradient.cpu()

    tolerance = 10 * torch.finfo(real).eps ** 0.5
    assert_close(solved(device), solved(CPU), rtol=tolerance, atol=tolerance)
