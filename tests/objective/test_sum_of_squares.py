"""`sum_of_squares` as a scalar, and the matrix that is assembled from its structure."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.objective import Derivatives, Objective, Point
from torchrtr.objective.hessian import Hessian

from helpers.cases import CASES, both_precisions, over
from helpers.graphs_of_poses import plain_sum
from helpers.problems import F64, randn

LOSSES = [None, "huber", "cauchy"]
FIRST, SECOND = torch.tensor([0, 1, 2, 3, 0, 2, -1]), torch.tensor([1, 2, 3, 0, 2, 2, 1])


@given(st.integers(0, 999), st.sampled_from(LOSSES), st.floats(0.1, 10), st.booleans())
def test_the_value_and_gradient_are_the_definitions(seed, loss, scale, is_complex):
    x = randn(4, 2, 3, seed=seed, dtype=torch.complex128 if is_complex else F64).requires_grad_()
    weight = randn(3, seed=seed).requires_grad_()
    arguments = (lambda a, b, w: w * a - b.sin()), (x, FIRST), (x, SECOND), weight
    ours, plain = (
        add(*arguments, loss=loss, scale=scale) for add in (rt.sum_of_squares, plain_sum)
    )
    assert_close(ours, plain)
    assert_close(*(torch.autograd.grad(each, [x, weight]) for each in (ours, plain)))


@pytest.mark.parametrize("loss", LOSSES)
def test_the_derivatives_at_zero_residuals_are_those_of_squares(loss):
    def cost(x):
        return rt.sum_of_squares(lambda a: a, (x, [0, 1]), loss=loss)

    assert_close(torch.func.grad(cost)(torch.zeros(2)), torch.zeros(2))
    assert_close(torch.autograd.functional.hessian(cost, torch.zeros(2)), 2 * torch.eye(2))


def test_no_terms_add_nothing():
    assert rt.sum_of_squares(lambda a: a, (torch.ones(3, 2), [])) == 0


@pytest.mark.parametrize(
    "index", [np.arange(3)[::-1], np.broadcast_to(1, 4), np.zeros((2, 0), int), slice(1, None)]
)
def test_an_index_picks_the_rows_that_it_does_in_numpy(index):
    x = randn(4, 2)
    assert rt.sum_of_squares(lambda a: a, (x, index)) == pytest.approx(
        (x.numpy()[index] ** 2).sum()
    )


def test_half_precision_is_summed_in_single():
    assert rt.sum_of_squares(lambda a: a, torch.full((9,), 300.0).half()) == 810_000


@pytest.mark.parametrize(
    ("residuals", "indices", "options", "error", "pattern"),
    [
        (torch.sub, ([0, 4], [0, 1]), {}, IndexError, "input 1 is out of range.*4 rows"),
        (torch.sub, ([0, 1], [0, -5]), {}, ValueError, "input 2 is out of range"),
        (torch.sub, ([0, 1], [0, 1, 2]), {}, ValueError, r"unequal lengths, \[2, 3\]"),
        (torch.sub, ([0.0], [1]), {}, TypeError, "integer row"),
        (torch.sub, ([True], [1]), {}, TypeError, "mask"),
        (torch.dist, ([0], [1]), {}, ValueError, "first axis"),
        (lambda a, b: (a - b).flatten(), ([0], [1]), {}, ValueError, "first axis"),
        (lambda a, b: (a, b), ([0], [1]), {}, TypeError, "one tensor"),
        (torch.sub, ([0], [1]), {"loss": "l1"}, ValueError, "cauchy"),
        (torch.sub, ([0], [1]), {"scale": 0}, ValueError, "scale"),
        (torch.sub, ([0], [1]), {"loss": "huber", "scale": torch.ones(4)}, ValueError, "4 entries"),
        (torch.sub, ([0, 1], [1, 2]), {"scale": np.ones(2)}, TypeError, "torch.tensor"),
        (torch.sub, ([1j], [1]), {}, TypeError, "integer row"),
        (torch.sub, ([0], None), {}, TypeError, "input 2.*no index"),
        (torch.sub, ([[0], [1, 2]], [0, 1]), {}, TypeError, "input 1.*equally many"),
    ],
)
def test_bad_input_is_named(residuals, indices, options, error, pattern):
    with pytest.raises(error, match=pattern):
        rt.sum_of_squares(residuals, *[(torch.ones(4, 3), index) for index in indices], **options)


def hessian_at(parameters, closure):
    return Hessian(Point.current(Objective(parameters, closure, Derivatives()), second_order=True))


def assert_assembled(hessian):
    """The matrix has the size of the tangent space, and autograd's products."""
    structure, point = hessian.structure, hessian.point
    matrix, _, error = structure.exact
    assert error < math.inf
    u = point.tangent.sample(torch.Generator().manual_seed(7))
    pieces = zip(point.space.split(u, point.values), point.space.boxes, strict=True)
    held = sum(int((piece == 0).sum()) for piece, box in pieces if box)  # They keep their rows.
    assert matrix.pattern.size == point.tangent.dimension + held
    product, truth = structure.expand(matrix @ structure.reduce(u)), hessian(u)
    assert (product - truth).norm() <= 1000 * point.epsilon * truth.norm()


def is_stack(case):
    """Whether the first axis runs over separate points."""
    axes = case.manifold.factor_axes(case.point())
    return all(axis % len(case.shape) for axis in axes)


@both_precisions
@over(list(filter(is_stack, CASES)))
def test_the_blocks_give_the_hessian_on_rows_of_any_manifold(case, real):
    x = rt.ManifoldParameter(case.point(real=real), case.manifold)
    gains = torch.nn.Parameter(randn(3, dtype=real))
    i, j = FIRST % len(x), SECOND % len(x)

    def residuals(a, b, gain):
        return gain.prod() * case.features(a) - case.features(b).sin()

    assert_assembled(
        hessian_at([x, gains], lambda: rt.sum_of_squares(residuals, (x, i), (x, j), gains))
    )


@over(CASES)
def test_the_blocks_give_the_hessian_for_a_whole_point_of_any_manifold(case):
    x = rt.ManifoldParameter(case.point(), case.manifold)

    def residuals(whole):
        return case.features(whole).flatten().sin() - 0.5

    assert_assembled(hessian_at([x], lambda: rt.sum_of_squares(residuals, x, loss="cauchy")))


def edges(x, **options):
    return rt.sum_of_squares(lambda a, b: a * b - 0.3, (x, FIRST), (x, SECOND), **options)


COSTS = {
    "huber": lambda x: edges(x, loss="huber", scale=0.7),
    "a scale for each term": lambda x: edges(x, loss="cauchy", scale=torch.arange(1.0, 8)),
    "weights": lambda x: 3 * edges(x) - edges(x.flip(0)) / 7,
    "a prior on each row": lambda x: edges(x) + x.sum(1).cos().sum(),
    "a fixed first row": lambda x: edges(torch.cat([x.new_ones(1, 3), x])),
    "slices": lambda x: rt.sum_of_squares(torch.mul, (x[:, :2], FIRST), (x[:, 1:].exp(), SECOND)),
    "triangles": lambda x: rt.sum_of_squares(lambda a: a.prod(1), (x, [[0, 1, 2], [1, 2, 3]])),
    "an input without a slope": lambda x: edges(x) + edges(x.sign()),
    "in place": lambda x: rt.sum_of_squares(lambda a, b: a.mul_(b), (x, FIRST), (x, SECOND)).add_(
        1
    ),
}


@pytest.mark.parametrize("name", COSTS)
def test_everyday_costs_keep_their_structure(name):
    x = rt.ManifoldParameter(randn(4, 3), rt.Sphere())
    assert_assembled(hessian_at([x], lambda: COSTS[name](x)))


@pytest.mark.parametrize(
    ("shape", "manifold", "width"),
    [((12,), rt.Euclidean(), 3), ((2, 300, 3), rt.Sphere(), 3), ((4, 3), rt.Sphere(), 1)],
)
def test_a_parameter_in_another_shape_keeps_its_structure(shape, manifold, width):
    x = rt.ManifoldParameter(randn(*shape), manifold)
    assert_assembled(hessian_at([x], lambda: edges(x.view(-1, width))))


COUPLED = {
    "a mean": lambda x: rt.sum_of_squares(lambda a: (a - a.mean(0)).sin(), (x, FIRST)),
    "a row closed over": lambda x: rt.sum_of_squares(lambda a: a * x[0], (x, FIRST)),
    "a further term": lambda x: edges(x) + 1e-6 * x[0] @ x[3],
    "a function of the sum": lambda x: edges(x).log(),
}


@pytest.mark.parametrize("name", COUPLED)
def test_a_matrix_that_is_not_the_hessian_is_found_out(name):
    x = rt.ManifoldParameter(randn(4, 3), rt.Sphere())
    hessian = hessian_at([x], lambda: COUPLED[name](x))
    assert hessian.structure.exact.error == math.inf


def test_the_gauss_newton_matrix_is_twice_the_jacobians_square():
    x = torch.nn.Parameter(randn(4, 3))
    hessian = hessian_at([x], lambda: edges(x))
    jacobian = torch.func.jacrev(lambda y: y[FIRST] * y[SECOND])(x.detach()).view(-1, 12).numpy()
    assert hessian.structure.gauss_newton.matrix @ np.eye(12) == pytest.approx(
        2 * jacobian.T @ jacobian
    )
