"""Everything follows the parameters' device and dtype.

With "meta" as the default device, a tensor made without naming its device holds no data, and
fails as soon as it meets a parameter. The same tests run on CUDA where there is one.
"""

import pytest
import torch

import torchrtr as rt

from helpers.cases import every_case, every_retraction, having, over
from helpers.optimizers import ALL
from helpers.problems import randn, scalars
from helpers.stand_ins import Transfers


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    with torch.device("meta"):
        yield request.param


@every_case
def test_every_optimizer(case, device):
    for make in ALL.values():
        x = rt.ManifoldParameter(case.point(real=torch.float32).to(device), case.manifold)
        plain = torch.nn.Parameter(torch.ones(2, device=device))

        def cost(x=x, plain=plain):
            return case.cost(x) / 10 + plain @ plain

        optimizer = make([x, plain])
        first = optimizer.step(cost)
        assert (first.device.type, first.dtype) == (device, torch.float32)
        assert optimizer.minimize(cost, max_iter=4).loss < first.item()
        assert (x.device.type, x.dtype) == (device, case.dtype(torch.float32))
        assert case.manifold.contains(x)


@every_retraction
def test_retractions_and_diagnostics(case, name, device):
    x = rt.ManifoldParameter(case.point().to(device), case.manifold, name)
    assert rt.check_retraction(x)
    assert rt.lambda_min(x, lambda: case.cost(x)).vector.device.type == device
    assert case.manifold.contains(case.manifold.random(case.shape, dtype=x.dtype, device=device))


@over(having("log"))
def test_closed_forms(case, device):
    x = case.point().to(device)
    y = case.manifold.exp(x, 0.5 * case.tangent(x)).requires_grad_()
    total = case.norm(x, case.manifold.log(x, y)) + case.manifold.dist(x, y).norm()
    assert total.item() == pytest.approx(1)
    assert torch.autograd.grad(total, y)[0].device.type == device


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


def test_a_hessian_product_costs_at_most_one_transfer():
    weights = torch.logspace(0, 4, 500, dtype=torch.float64)
    x = rt.ManifoldParameter(randn(500), rt.Sphere())
    with Transfers() as transfers:
        result = rt.RTR([x], 1e-7, 1e-4).minimize(lambda: weights @ x**2)
    inner = sum(record.inner_iterations for record in result.history)
    assert result.hessian_evaluations > inner + 500
    assert transfers.count <= inner + 6 * result.iterations + 80
