"""lambda_min and the Taylor checks, which must be able to fail."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions, every_case
from helpers.problems import F64, randn, rayleigh, symmetric


@pytest.mark.parametrize("n", [8, 400])
def test_lambda_min_matches_a_dense_eigendecomposition(n):
    matrix, _ = symmetric(torch.linspace(0, 5, n))
    x = rt.ManifoldParameter(randn(n), rt.Sphere())
    lowest = rt.lambda_min(x, lambda: x @ matrix @ x)
    basis = torch.linalg.svd(x.data[None]).Vh[1:]
    values, vectors = torch.linalg.eigh(2 * basis @ matrix @ basis.T)
    assert lowest.converged
    assert lowest.value == pytest.approx((values[0] - 2 * x @ matrix @ x).item())
    assert lowest.residual < 1e-7
    assert (lowest.vector @ basis.T @ vectors[:, 0]).abs().item() == pytest.approx(1)


@every_case
def test_the_eigenvector_is_a_unit_tangent_vector_with_that_curvature(case):
    x = rt.ManifoldParameter(case.point(), case.manifold)
    lowest = rt.lambda_min([x], lambda: case.cost(x))
    (u,), t = lowest.vector, 1e-4
    assert case.norm(x.data, u).item() == pytest.approx(1)
    costs = [case.cost(case.manifold.retract(x.data, s * u)).item() for s in (-t, 0, t)]
    assert lowest.value == pytest.approx(
        (costs[0] - 2 * costs[1] + costs[2]) / t**2, rel=1e-4, abs=1e-5
    )


@pytest.mark.parametrize("look", [rt.lambda_min, rt.check_gradient, rt.check_hessian])
def test_looking_leaves_no_trace(look):
    model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout()).double()
    inputs = randn(9, 3)
    model(inputs).sum().backward()

    def snapshot():
        tensors = [*model.state_dict().values(), model[0].weight.grad, torch.get_rng_state()]
        return [tensor.clone() for tensor in tensors]

    before = snapshot()
    assert look(model.parameters(), lambda: model(inputs).sin().sum().backward())
    assert_close(snapshot(), before, rtol=0, atol=0)


@both_precisions
def test_wrong_derivatives_fail(real):
    matrix, _ = symmetric(range(6), dtype=real)
    x = rt.ManifoldParameter(randn(6, dtype=real), rt.Sphere())

    def cost():
        return x @ matrix @ x

    assert rt.check_gradient([x], cost, gradient=lambda x: 2 * matrix @ x).slope == pytest.approx(
        2, abs=0.2
    )
    wrong = rt.check_gradient([x], cost, gradient=lambda x: matrix @ x)
    assert (wrong.passed, wrong.slope) == (False, pytest.approx(1, abs=0.1))
    assert "fails" in str(wrong)
    assert rt.check_hessian([x], cost, hessian=lambda x, u: 2 * matrix @ u)
    wrong = rt.check_hessian([x], cost, hessian=lambda x, u: matrix @ u)
    assert (wrong.passed, wrong.slope) == (False, pytest.approx(2, abs=0.2))
    skew = matrix.triu() - matrix.tril()
    assert "not symmetric" in str(
        rt.check_hessian([x], cost, hessian=lambda x, u: (2 * matrix + skew) @ u)
    )


def test_a_slightly_wrong_gradient_fails():
    x, cost = rayleigh()
    assert not rt.check_gradient([x], lambda: cost() + 1e-4 * x[0].detach())


def test_an_exact_model_passes():
    x = nn.Parameter(randn(4))
    assert rt.check_gradient([x], lambda: x.sum())
    assert rt.check_hessian([x], lambda: x @ x)


def test_check_hessian_does_not_blame_a_first_order_retraction():
    x = rt.ManifoldParameter(randn(5, 3), rt.Stiefel(), "qr")
    assert rt.check_hessian([x], lambda: (x**3).sum())


@pytest.mark.parametrize(
    ("function", "order", "finding"),
    [
        (rt.Stiefel().retraction("qr"), 2, "fails"),
        (lambda x, u: rt.Stiefel().retract(x, 2 * u), 1, "fails"),
        (lambda x, u: x + u, 1, "leaves"),
    ],
)
def test_wrong_retractions_fail(function, order, finding):
    x = rt.ManifoldParameter(randn(5, 3), rt.Stiefel(), rt.Retraction(function, order=order))
    check = rt.check_retraction(x)
    assert not check
    assert finding in check.message


def test_an_infeasible_point_is_refused():
    x = rt.ManifoldParameter(torch.ones(3, dtype=F64), rt.Sphere())
    x.data.mul_(2)
    with pytest.raises(ValueError, match="not on Sphere"):
        rt.lambda_min([x], lambda: x[0])
