"""`minimize`, and what it shares with `minimize_batch`: structure, modes and errors."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.layers import both_functions
from helpers.problems import F64, randn, symmetric

MATRIX, VECTORS = symmetric([1, 2, 4, 7])


def rayleigh(x, matrix):
    return x @ matrix @ x


@pytest.mark.parametrize("method", ["rtr", "arc", "lbfgs", "cg", "armijo"])
def test_each_method_gives_its_optimizers_result_and_the_right_gradient(method):
    start, matrix = randn(4), MATRIX.clone().requires_grad_()
    found = rt.minimize(rayleigh, start, rt.Sphere(), args=(matrix,), method=method)
    assert torch.equal(start, randn(4))
    assert found.status == ("second_order" if method in ("rtr", "arc") else "first_order")
    assert (found.converged, found.loss.item()) == (True, pytest.approx(1))
    (ours,) = torch.autograd.grad(found.point[0] ** 2, matrix)
    (theirs,) = torch.autograd.grad(torch.linalg.eigh(matrix).eigenvectors[0, 0] ** 2, matrix)
    assert_close(ours, theirs, atol=1e-6, rtol=0)


def test_options_reach_the_optimizer_and_its_run():
    seen = []
    found = rt.minimize(
        rayleigh, randn(4), rt.Sphere(), args=MATRIX, radius=0.01, max_iter=2, callback=seen.append
    )
    assert (found.status, found.iterations, seen[0].radius) == ("max_iter", 2, 0.01)
    with pytest.raises(TypeError, match="history_size"):
        rt.minimize(rayleigh, randn(4), rt.Sphere(), args=MATRIX, history_size=3)
    with pytest.raises(ValueError, match="method"):
        rt.minimize(rayleigh, randn(4), rt.Sphere(), args=MATRIX, method="adam")


@both_functions
def test_a_product_of_manifolds_keeps_its_structure(solve):
    def cost(x, data):
        left, scale, right = x
        return (scale * left.outer(right) - data).square().sum()

    data = randn(4, 3).requires_grad_()
    start = randn(4), torch.tensor(1.0, dtype=F64), randn(3, seed=1)
    found = solve(cost, start, (rt.Sphere(), rt.Euclidean(), rt.Sphere()), args=(data,))
    assert [type(found.point), *(x.shape for x in found.point)] == [tuple, (4,), (), (3,)]
    largest = torch.linalg.svdvals(data)[0]
    assert_close(found.point[1].abs(), largest)
    assert_close(*(torch.autograd.grad(each, data) for each in (found.point[1].abs(), largest)))


@both_functions
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("manifold", [rt.Sphere(), rt.LevelSet(lambda x: x @ x - 1)], ids=str)
def test_without_a_graph(solve, mode, manifold):
    layer = nn.Linear(4, 4).double()
    with mode():
        given, closed_over = 2 * MATRIX, -MATRIX
        found = solve(
            lambda x, a: x @ (a + closed_over) @ x + 0 * layer(x).sum(),
            randn(4),
            manifold,
            args=(given,),
        )
    assert (found.status, found.loss.item()) == ("second_order", pytest.approx(1))
    assert (found.point.requires_grad, found.loss.requires_grad) == (False, False)


@both_functions
def test_under_autocast_the_solve_is_in_single_precision(solve):
    layer, inputs = nn.Linear(3, 4), torch.randn(20, 3)
    with torch.autocast("cpu"):
        features = layer(inputs)
        found = solve(
            lambda x, a: -(a @ x * (features @ x)).sum(),
            torch.ones(4),
            rt.Sphere(),
            args=(features,),
        )
        (ours,) = torch.autograd.grad(found.point[0] ** 2, layer.weight, retain_graph=True)
    values, vectors = torch.linalg.eigh(features.float().T @ features.float())
    assert (features.dtype, found.point.dtype, found.converged) == (
        torch.bfloat16,
        torch.float32,
        True,
    )
    assert_close(-found.loss, values[-1])
    assert_close(
        ours, torch.autograd.grad(vectors[0, -1] ** 2, layer.weight)[0], atol=0.02, rtol=0.05
    )


@both_functions
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's own, at any graph break.
def test_inside_a_compiled_model(solve):
    start = randn(4)

    def model(matrix):
        return solve(rayleigh, start, rt.Sphere(), args=(matrix.sin() + matrix,)).point[0] ** 2

    matrix = MATRIX.clone().requires_grad_()
    gradients = [
        torch.autograd.grad(f(matrix), matrix)
        for f in (model, torch.compile(model, backend="aot_eager"))
    ]
    assert_close(*gradients)


def test_the_derivative_sees_the_solves_dropout_mask():
    target = torch.ones(20, dtype=F64, requires_grad=True)
    found = rt.minimize(
        lambda x: (x - nn.functional.dropout(target)).square().sum(), randn(20), rt.Euclidean()
    )
    assert_close(torch.autograd.grad(found.point.sum(), target)[0], found.point.detach())


@both_functions
@pytest.mark.parametrize(
    ("cost", "start", "manifold", "cause"),
    [
        (None, randn(4), rt.Sphere(), "cost must be a function"),
        (torch.sum, [1.0, 2.0], rt.Sphere(), "must be a tensor"),
        (torch.sum, randn(4), rt.Sphere, "Manifold instance"),
        (torch.sum, randn(4), (rt.Sphere(), rt.Sphere()), "2 manifolds for 1"),
        (torch.sum, randn(4), rt.Stiefel(), "has 2 axes"),
        (torch.sin, randn(4), rt.Sphere(), "must be a scalar"),
        (lambda x: x.detach().sum(), randn(4), rt.Sphere(), "detached"),
    ],
)
def test_bad_input_names_its_cause(solve, cost, start, manifold, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve(cost, start, manifold)
