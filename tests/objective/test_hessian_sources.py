"""Closures whose second derivative autograd lacks, loses or finds hard."""

import inspect
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import second_order_optimizers
from helpers.problems import F64, SquareOnce, brockett, randn, symmetric, without_double_backward


@second_order_optimizers
@pytest.mark.parametrize(
    "distances",
    [
        lambda x: torch.pdist(without_double_backward(x)),
        pytest.param(
            lambda x: torch.cdist(x, x)[tuple(torch.triu_indices(4, 4, 1))],
            marks=pytest.mark.skipif(torch.__version__ >= "2.14", reason="cdist has one there"),
        ),
    ],
)
def test_missing_double_backward_falls_back_with_one_warning(make, distances):
    x = rt.ManifoldParameter(randn(4, 3), rt.Oblique())
    optimizer = make([x])
    with pytest.warns(UserWarning, match="finite differences") as caught:  # noqa: PT031
        optimizer.step(lambda: distances(x).reciprocal().sum())
        result = optimizer.minimize(lambda: distances(x).reciprocal().sum())
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.status, result.hessian) == ("second_order", "finite_difference")
    assert result.loss == pytest.approx(6 / math.sqrt(8 / 3))  # The regular tetrahedron.


class SquareDetached(SquareOnce):
    @staticmethod
    def backward(context, outer):
        return 2 * context.saved_tensors[0].detach() * outer


@pytest.mark.slow
@second_order_optimizers
@pytest.mark.parametrize("square", [SquareOnce, SquareDetached])
@pytest.mark.parametrize(
    ("dtype", "n", "depth"),
    [(F64, 3, 1), (torch.float32, 3, 1), (F64, 500, 1e-3), (torch.float32, 2000, 1e-2)],
)
def test_dropped_curvature_is_caught_before_any_claim(make, square, dtype, n, depth):
    x = nn.Parameter(torch.zeros(n, dtype=dtype))

    def cost():  # Without the custom square's curvature, the origin looks like a minimum.
        return x[1:] @ x[1:] + depth * (x[0] ** 2 + x[0] ** 4 - 3 * square.apply(x[0]))

    with pytest.warns(UserWarning, match="drops curvature"):
        assert rt.lambda_min([x], cost).value == pytest.approx(-4 * depth, rel=1e-3)
    with pytest.warns(UserWarning, match="drops curvature"):
        result = make([x]).minimize(cost)
    assert (result.loss, result.hessian) == (pytest.approx(-depth), "finite_difference")


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
@pytest.mark.parametrize("seed", range(3))
def test_kinks_and_noise_raise_no_false_alarm(dtype, activation, seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(4, 8), activation(), nn.Linear(8, 1)).to(dtype)
    inputs = torch.randn(300, 4, dtype=dtype)
    lowest = rt.lambda_min(model.parameters(), lambda: (model(inputs) - 1).square().mean())
    assert lowest.hessian == "autograd"


def test_a_product_that_is_nan_falls_back():
    x = nn.Parameter(torch.tensor([0.0, 1.0], dtype=F64))
    with pytest.warns(UserWarning, match="not finite"):
        result = rt.RTR([x]).minimize(lambda: x[:1].abs().pow(1.5).sum() + x[1] ** 2)
    assert result.loss == pytest.approx(0, abs=1e-12)


def test_a_users_product_that_is_nan_is_an_error():
    x, cost, _ = brockett()
    with pytest.raises(ValueError, match="Hessian product holds NaN"):
        rt.RTR([x], hessian=lambda x, u: u * math.nan).minimize(cost)


def test_attention_gets_exact_products():
    query, values = nn.Parameter(randn(1, 1, 3, 4)), randn(1, 1, 5, 4, seed=1)

    def by_hand(query):
        return ((query @ values.mT / 2).softmax(-1) @ values).square().sum()

    expected = torch.autograd.functional.hessian(by_hand, query).reshape(12, 12)
    attend = nn.functional.scaled_dot_product_attention
    lowest = rt.lambda_min([query], lambda: attend(query, values, values).square().sum())
    assert lowest.hessian == "autograd"
    assert lowest.value == pytest.approx(torch.linalg.eigvalsh(expected)[0].item(), rel=1e-12)


@pytest.mark.parametrize(
    "backward",
    [
        lambda a, b: (a.backward(), b.backward()),
        pytest.param(
            lambda a, b: torch.autograd.backward([a, b]),
            marks=pytest.mark.skipif(
                "handle_torch_function" not in inspect.getsource(torch.autograd.backward),
                reason="this torch lets no mode see the call",
            ),
        ),
        lambda a, b: torch.stack([a / 2, b]).backward(torch.tensor([2.0, 1.0], dtype=F64)),
    ],
)
def test_several_backward_calls_add_up(backward):
    x, cost, minimum = brockett()
    optimizer = rt.RTR([x])

    def closure():
        optimizer.zero_grad()
        parts = 3 * cost(), -2 * cost()
        backward(*parts)
        assert_close(x.grad, torch.autograd.grad(cost(), x)[0])
        return sum(part.item() for part in parts)

    result = optimizer.minimize(closure)
    assert (result.hessian, result.loss, result.lambda_min) == (
        "autograd",
        pytest.approx(minimum),
        pytest.approx(1),
    )


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("fast", [False, True])
def test_sparse_matrices_give_the_dense_result(layout, fast):
    dense = symmetric(range(12))[0].tril(3).triu(-3)
    matrix = dense if layout == torch.strided else dense.to_sparse(layout=layout)
    x, form = rt.ManifoldParameter(randn(12, 2), rt.Grassmann()), rt.QuadraticForm(matrix)
    result = rt.RTR([x]).minimize(lambda: form(x) if fast else (x * (matrix @ x)).sum())
    values = torch.linalg.eigvalsh(dense).numpy()
    assert result.hessian == "autograd"
    assert (result.loss, result.lambda_min) == pytest.approx(
        (values[:2].sum(), 2 * (values[2] - values[1]))
    )


@pytest.mark.parametrize("dtype", [F64, torch.complex128])
@pytest.mark.parametrize("shape", [(4,), (4, 2)])
def test_quadratic_form_of_any_square_matrix(dtype, shape):
    matrix, x = randn(4, 4, dtype=dtype), randn(*shape, seed=1, dtype=dtype).requires_grad_()
    form = rt.QuadraticForm(matrix.to_sparse())
    assert_close(form(x), (x.conj() * (matrix @ x)).sum().real)
    assert torch.autograd.gradcheck(form, x)
    assert torch.autograd.gradgradcheck(form, x)
    with pytest.raises(ValueError, match="4 rows"):
        form(x[:3])


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_backward_that_is_discarded_or_concerns_others_is_no_part_of_the_cost(set_to_none):
    x, y, other = (nn.Parameter(torch.zeros(1, dtype=F64)) for _ in range(3))
    optimizer = rt.RTR([x])

    def closure():
        optimizer.zero_grad()
        (x + 5).square().backward()
        optimizer.zero_grad(set_to_none)
        (7 * other).backward()
        (x * other).backward(inputs=[other])
        (x - 3).square().backward()

    assert optimizer.minimize(closure).loss == pytest.approx(0)
    assert (x.item(), other.grad.item() > 0) == (pytest.approx(3), True)
    with pytest.raises(ValueError, match="leaves out some"):
        rt.RTR([x, y]).step(lambda: (x * y).backward(inputs=[x]))
