"""Gradients through solutions on boundaries, at singular spots and in mixed scales."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.layers import both_functions, gradient
from helpers.problems import F64, randn

seeds = st.integers(0, 999)


def distance(x, target):
    return (x - target).square().sum()


@both_functions
@both_precisions
def test_a_solution_on_a_face_of_the_simplex_has_the_derivative_of_that_face(solve, real):
    target = torch.tensor([0.9, 0.5, -1.0, 0.1], dtype=real, requires_grad=True)
    found = solve(distance, torch.ones(4, dtype=real), rt.Simplex(), args=(target,))
    (slope,) = gradient(found.point[0], target)
    assert_close(slope, target.new_tensor([0.5, -0.5, 0, 0]), atol=1e-4, rtol=0)


@both_functions
@both_precisions
def test_a_solution_on_the_curved_boundary_of_the_cone_is_reported(solve, real):
    target = torch.tensor([[2.0, 1.5], [1.5, 0.5]], dtype=real, requires_grad=True)
    found = solve(
        distance, torch.eye(2, dtype=real), rt.SymmetricPositiveDefinite(), args=(target,)
    )
    with pytest.warns(UserWarning, match="ends on the boundary"):
        (slope,) = gradient(found.point[0, 1], target)
    assert not slope.any()


@both_functions
@both_precisions
def test_a_doubly_stochastic_solution_in_blocks_has_its_derivative_or_a_warning(solve, real):
    rows = [[-1.0, 0.4, 0.6], [-1.5, 0.7, 0.3], [2.0, -0.5, -1.0]]
    target = torch.tensor(rows, dtype=real, requires_grad=True)
    found = solve(distance, torch.ones(3, 3, dtype=real), rt.DoublyStochastic(), args=(target,))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (slope,) = gradient(found.point[0, 1], target)
    within_block = target.new_tensor([[0, 1, -1], [0, -1, 1], [0, 0, 0]]) / 4
    # The projection between blocks that are joined by entries near ε has few digits.
    assert_close(slope, within_block * (not caught), atol=3e-3, rtol=0)


@both_functions
@pytest.mark.parametrize(("n", "weight"), [(4, 1e9), (20, 1e5), (200, 1e3)])
def test_a_light_part_of_a_product_has_the_derivative_of_eigh(solve, n, weight):
    heavy, light = (each + each.T for each in randn(2, n, n, dtype=torch.float32))
    starts, probe = tuple(randn(2, n, seed=1, dtype=torch.float32)), randn(n, seed=2)
    light.requires_grad_()
    found = solve(
        lambda x: weight * (x[0] @ heavy @ x[0]) + x[1] @ light @ x[1], starts, rt.Sphere()
    )
    lowest = torch.linalg.eigh((light + light.T).double())[1][:, 0]
    (ours,), (truth,) = (
        gradient((x @ probe) ** 2, light) for x in (found.point[1].double(), lowest)
    )
    assert (ours - truth).norm() < 0.02 * truth.norm()


@both_functions
def test_stiff_entries_of_a_large_problem_have_their_derivative(solve):
    weights = torch.tensor([1.0, 1e12]).repeat(150)
    target = randn(300, dtype=torch.float32).requires_grad_()
    found = solve(lambda x: weights @ (x - target) ** 2, torch.zeros(300), rt.Euclidean())
    assert_close(gradient(found.point.sum(), target)[0], torch.ones(300), atol=1e-3, rtol=0)


@pytest.mark.slow
@both_functions
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
@given(seed=seeds)
def test_a_residual_of_exactly_zero_keeps_its_curvature(solve, dtype, seed):
    target = randn(3, seed=seed, dtype=dtype).requires_grad_()
    found = solve(lambda x: (x - target).abs().square().sum(), target.detach(), rt.Euclidean())
    assert_close(gradient(found.point.real.sum(), target)[0], torch.ones_like(target))


@both_functions
def test_the_square_of_dist_keeps_its_curvature_at_a_data_point(solve):
    sphere, anchor = rt.Sphere(), torch.tensor([0.6, 0.8, 0], dtype=F64)
    target = anchor.clone().requires_grad_()
    found = solve(lambda x: sphere.dist(x, anchor) ** 2 + distance(x, target), anchor, sphere)
    assert_close(gradient(found.point[2], target)[0], anchor.new_tensor([0, 0, 0.5]))


def test_a_saddle_is_reported():
    matrix = torch.diag(torch.tensor([1.0, 2, 4], dtype=F64)).requires_grad_()
    middle = torch.eye(3, dtype=F64)[1]
    found = rt.minimize(lambda x: x @ matrix @ x, middle, rt.Sphere(), method="lbfgs")
    with pytest.warns(UserWarning, match="ends at a saddle"):
        assert not gradient(found.point[0], matrix)[0].any()


def test_a_degenerate_minimum_is_reported():
    tilt = torch.zeros(1, dtype=F64, requires_grad=True)
    found = rt.minimize(lambda x: (x**4 - tilt * x).sum(), torch.ones_like(tilt), rt.Euclidean())
    with pytest.warns(UserWarning, match="does not settle"):
        assert not gradient(found.point.sum(), tilt)[0].any()


class ProductOnce(torch.autograd.Function):
    @staticmethod
    def forward(context, x, y):
        context.save_for_backward(x, y)
        return x * y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, upstream):
        x, y = context.saved_tensors
        return upstream * y, upstream * x


def test_a_function_that_hides_the_data_from_the_gradient_is_reported():
    tilt = randn(2).requires_grad_()
    found = rt.minimize(
        lambda x: (x * x / 2 - ProductOnce.apply(x, tilt)).sum(), randn(2, seed=1), rt.Euclidean()
    )
    with pytest.warns(UserWarning, match="no exact second derivative"):
        gradient(found.point.sum(), tilt)


def test_a_manifold_says_that_it_takes_no_gradient():
    with pytest.warns(UserWarning, match="none flows into a manifold"):
        rt.GeneralizedStiefel(torch.eye(2, requires_grad=True))


def test_unsolved_problems_can_be_left_out_by_a_mask():
    targets = torch.tensor([[1.0, 2], [torch.nan, 0], [3, 4]], requires_grad=True)
    many = rt.minimize_batch(distance, torch.zeros(3, 2), rt.Euclidean(), args=(targets,))
    solved = many[many.converged]
    assert (solved.status, many[1:].status[0]) == (["second_order"] * 2, "failed")
    assert_close(gradient(solved.point.sum(), targets)[0][:, 0], torch.tensor([1.0, 0, 1]))


def test_an_empty_batch_takes_part_in_a_backward_pass():
    targets = torch.zeros(0, 2, requires_grad=True)
    many = rt.minimize_batch(distance, torch.zeros(0, 2), rt.Euclidean(), args=(targets,))
    assert (many.point.sum() + many.loss.sum()).requires_grad
