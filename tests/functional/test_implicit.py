"""Gradients through a solution, against finite differences and the derivatives of eigh and svd."""

import gc

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions, every_case
from helpers.layers import both_functions, gradient
from helpers.problems import F64, SquareOnce, randn, symmetric

seeds = st.integers(0, 999)


@pytest.mark.slow
@both_functions
@every_case
def test_gradcheck_on_every_manifold(solve, case):
    start = case.point(7)
    near = case.features(start)
    offsets = 0.02 * near.abs() * randn(2, *near.shape, seed=3, dtype=near.dtype)
    weights = 1 + randn(*near.shape, seed=4).abs()

    def cost(x, theta):
        error = case.features(x) - near - theta[0] * offsets[0] - theta[1] * offsets[1]
        return (weights * (error.conj() * error).real).sum()

    def layer(theta):
        found = solve(cost, start, case.manifold, args=(theta,))
        return (case.features(found.point).real + 1).sin().sum(), found.loss

    theta = torch.tensor([0.7, -0.4], dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(layer, theta, eps=1e-3, atol=1e-7, rtol=1e-4)


@pytest.mark.slow
@both_functions
@pytest.mark.parametrize("manifold", [rt.Grassmann(), rt.Stiefel()], ids=str)
@pytest.mark.parametrize("dtype", [F64, torch.complex128, torch.float32])
@given(seed=seeds)
def test_an_invariant_subspace_has_the_derivative_of_eigh(solve, manifold, dtype, seed):
    """On the Stiefel manifold the Hessian is singular, but the projector does not notice."""
    noise = randn(3, 5, 5, seed=seed, dtype=dtype)
    data = (torch.diag(torch.arange(5.0)) + noise[0] / 8).requires_grad_()
    matrix = data + data.mH
    found = solve(lambda x: (x.conj() * (matrix @ x)).real.sum(), noise[1, :, :2], manifold)
    values, vectors = torch.linalg.eigh(matrix)
    outputs = [(noise[2] * (x @ x.mH)).real.sum() for x in (found.point, vectors[:, :2])]
    tolerance = {"atol": 2e-4 if dtype == torch.float32 else 1e-8, "rtol": 0}
    assert_close(gradient(outputs[0], data), gradient(outputs[1], data), **tolerance)
    assert_close(gradient(found.loss, data), gradient(values[:2].sum(), data), **tolerance)


@both_functions
@given(seed=seeds, scale=st.sampled_from([1e-9, 1, 1e9]))
def test_the_nearest_rotation_has_the_derivative_of_svd(solve, seed, scale):
    data = (scale * (3 * torch.eye(3) + randn(3, 3, seed=seed) / 2)).requires_grad_()
    found = solve(
        lambda r, a: -(r * a).sum(), torch.eye(3, dtype=F64), rt.SpecialOrthogonal(), args=(data,)
    )
    left, _, right = torch.linalg.svd(data)
    ours, theirs = (
        gradient((r * randn(3, 3, seed=1000)).sum(), data)[0] for r in (found.point, left @ right)
    )
    assert_close(scale * ours, scale * theirs)


@pytest.mark.slow
@both_functions
@both_precisions
@pytest.mark.parametrize("n", [4, 300])
def test_least_squares_in_mixed_units(solve, real, n):
    units = torch.logspace(-3, 3, n, dtype=F64)
    natural, targets = randn(3 * n, n), randn(3 * n, seed=1, dtype=real).requires_grad_()
    data = (natural * units).to(real)
    found = solve(
        lambda w, b: (data @ w - b).square().mean(),
        torch.zeros(n, dtype=real),
        rt.Euclidean(),
        args=(targets,),
    )
    (ours,) = gradient(found.point @ units.to(real), targets)
    assert_close(
        ours.double(), torch.linalg.pinv(natural).sum(0), rtol=0, atol=1e-9 if real == F64 else 1e-3
    )


@both_functions
@pytest.mark.parametrize("manifold", [rt.Grassmann(), rt.Stiefel()], ids=str)
def test_in_more_dimensions_than_a_matrix_is_formed_for(solve, manifold):
    matrix = symmetric([0, 1, *torch.linspace(3, 9, 148)])[0].requires_grad_()
    found = solve(lambda x: (x * (matrix @ x)).sum(), randn(150, 2), manifold)
    exact = torch.linalg.eigh(matrix).eigenvectors[:, :2]
    ours, theirs = (gradient((x @ x.T)[0, 1], matrix)[0] for x in (found.point, exact))
    assert_close(ours, theirs, atol=1e-7, rtol=0)
    with pytest.warns(UserWarning, match="flat direction|ill-conditioned"):
        assert not gradient(found.point[0, 0], matrix)[0].any()


@both_functions
def test_gradients_reach_a_module_that_the_cost_closes_over(solve):
    layer = nn.Linear(3, 3).double()
    found = solve(lambda x: (layer(x) - 1).square().sum(), randn(3), rt.Euclidean())
    exact = torch.linalg.solve(layer.weight, 1 - layer.bias)
    assert layer.weight.grad is None
    assert_close(*(gradient(x.sum(), *layer.parameters()) for x in (found.point, exact)))


@both_functions
def test_the_cost_is_not_called_in_the_backward_pass(solve):
    targets, points = randn(3, 2).requires_grad_(), []
    for target in targets:
        points.append(solve(lambda x: (x - target).square().sum(), randn(2), rt.Euclidean()).point)  # noqa: B023
    assert_close(gradient(torch.stack(points).square().sum(), targets)[0], 2 * targets)


@both_functions
@pytest.mark.parametrize("manifold", [rt.Stiefel(), rt.Grassmann()], ids=str)
@both_precisions
def test_a_flat_direction_that_is_met_is_reported(solve, manifold, real):
    matrix = symmetric(range(5), dtype=real)[0].requires_grad_()
    found = solve(lambda x: (x * (matrix @ x)).sum(), randn(5, 2, dtype=real), manifold)
    with pytest.warns(UserWarning, match="flat direction") as caught:
        assert not torch.autograd.grad(found.point[0, 0], matrix)[0].any()
    assert caught[0].filename == __file__
    assert ("use float64" in str(caught[0].message)) == (real != F64)


@both_functions
@pytest.mark.parametrize("output", ["point", "loss"])
def test_no_gradient_flows_through_a_run_that_did_not_converge(solve, output):
    matrix = symmetric(range(5))[0].requires_grad_()
    found = solve(lambda x: x @ matrix @ x, randn(5), rt.Sphere(), max_iter=1)
    with pytest.warns(UserWarning, match="did not converge"):
        assert not gradient(getattr(found, output).sum(), matrix)[0].any()


def test_failures_are_told_by_problem_and_spoil_no_shared_gradient():
    shared = torch.tensor(2.0, dtype=F64, requires_grad=True)
    weights = torch.tensor([[1, 2, 3], [torch.nan, 1, 1], [1, 1, 3], [3, 1, 2]], dtype=F64)
    many = rt.minimize_batch(
        lambda x, w: shared * w @ x**2, randn(4, 3), rt.Sphere(), args=(weights,)
    )
    assert gradient(many.loss[many.converged].sum(), shared)[0].item() == pytest.approx(3)
    with pytest.warns(UserWarning, match="Problem") as caught:
        assert gradient(many.point.sum() + many.loss.sum(), shared)[0].item() == pytest.approx(3)
    assert [str(each.message)[:17] for each in caught] == ["Problem 1 did not", "Problem 2 has a f"]


@pytest.mark.parametrize("method", ["rtr", "lbfgs"])
@pytest.mark.filterwarnings("ignore:Autograd's Hessian disagrees")
def test_a_hessian_that_drops_curvature_gives_no_gradient(method):
    target = randn(3).requires_grad_()
    found = rt.minimize(
        lambda x: x @ x + SquareOnce.apply(x - target).sum(),
        randn(3, seed=1),
        rt.Euclidean(),
        method=method,
    )
    assert_close(gradient(found.loss, target)[0], target)
    with pytest.warns(UserWarning, match="no exact second derivative"):
        assert not gradient(found.point.sum(), target)[0].any()


@both_functions
@pytest.mark.parametrize("output", ["point", "loss"])
def test_second_derivatives_are_refused(solve, output):
    theta = randn(3).requires_grad_()

    def layer(theta):
        return getattr(
            solve(lambda x: (x - theta**2).square().sum() + x @ x, randn(3), rt.Euclidean()), output
        ).sum()

    assert_close(
        torch.autograd.grad(layer(theta), theta, create_graph=True), gradient(layer(theta), theta)
    )
    with pytest.raises(RuntimeError, match="Second derivatives"):
        torch.autograd.functional.hessian(layer, theta)


def forward_mode(layer, matrix):
    with forward_ad.dual_level():
        return layer(forward_ad.make_dual(matrix, matrix))


@both_functions
@pytest.mark.filterwarnings("ignore:`torch.jit.script`")  # Forward mode's own use of it.
def test_forward_mode_is_refused(solve):
    def layer(matrix):
        return solve(lambda x: x @ matrix @ x, torch.ones(3, dtype=F64), rt.Sphere()).loss

    with pytest.raises(TypeError, match="no forward-mode"):
        forward_mode(layer, randn(3, 3))


@both_functions
def test_a_constraint_that_wants_a_gradient_is_refused(solve):
    radius = torch.tensor(2.0, dtype=F64, requires_grad=True)
    with pytest.raises(ValueError, match="none flows through a constraint"):
        solve(torch.sum, randn(3), rt.LevelSet(lambda x: x @ x - radius**2))


@pytest.mark.slow
@both_functions
def test_the_graph_does_not_grow_with_the_iterations_and_is_freed(solve):
    matrix = symmetric(range(5))[0].requires_grad_()

    def tensors():
        return sum(
            isinstance(each, torch.Tensor)
            for each in gc.get_objects()
            if type(each) is torch.Tensor
        )

    held = []
    for radius in (1.0, 1.0, 1e-6):
        gc.collect()
        before = tensors()
        found = solve(lambda x: x @ matrix @ x, randn(5), rt.Sphere(), radius=radius)
        gc.collect()
        held.append((tensors() - before, found.iterations))
        del found
        gc.collect()
        assert tensors() <= before or len(held) == 1
    assert held[2][0] == held[1][0]
    assert held[2][1] > held[1][1] + 10
