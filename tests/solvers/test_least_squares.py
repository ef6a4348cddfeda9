"""Solving sums of squares. The structure must save products, and never change an answer."""

import math
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torchrtr as rt
from torchrtr import _kernels
from torchrtr.linalg import cholesky
from torchrtr.objective.structure import assembly
from torchrtr.solvers.stopping import rule

from helpers.cases import both_precisions
from helpers.graphs_of_poses import POSES, Loop, plain_sum
from helpers.problems import F64, SquareOnce, randn

both_methods = pytest.mark.parametrize("method", [rt.RTR, rt.ARC])
FEW_PRODUCTS = 100


def solve(loop, method=rt.RTR, real=F64, **options):
    poses = loop.parameters(real)
    return poses, method(poses).minimize(lambda: loop.cost(poses, **options))


def shape_of(translations):
    """What no rigid motion changes."""
    return torch.pdist(translations.detach().double())


@both_methods
@both_precisions
@pytest.mark.parametrize("d", [2, 3])
def test_exact_measurements_give_back_the_poses(method, real, d):
    poses, result = solve(loop := Loop(d=d, noise=0), method, real)
    assert result.status == "second_order"
    assert result.hessian_evaluations < FEW_PRODUCTS
    error = (shape_of(poses[1]) - shape_of(loop.truth[1])).abs().max()
    assert error < 3000 * torch.finfo(real).eps


@both_methods
@both_precisions
@pytest.mark.parametrize("unit", [1, 1e-4, 1e5])
def test_rotations_in_a_ring_share_its_misfit_equally(method, real, unit):
    count, misfit = 400, 2.0
    angles = torch.zeros(count, dtype=real).index_fill(0, torch.tensor(0), misfit)
    turns = torch.matrix_exp(angles[:, None, None] * torch.tensor([[0, -1], [1, 0]]))
    x, i = (
        rt.ManifoldParameter(torch.eye(2, dtype=real).repeat(count, 1, 1), POSES[0]),
        torch.arange(count),
    )
    result = method([x]).minimize(
        lambda: rt.sum_of_squares(lambda a, b: unit * (b - a @ turns), (x, i), (x, i.roll(1)))
    )
    assert result.status == "second_order"
    assert result.hessian_evaluations < FEW_PRODUCTS
    least = 8 * count * math.sin(misfit / count / 2) ** 2 * unit**2
    assert result.loss == pytest.approx(least, rel=3000 * torch.finfo(real).eps)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_ends_where_the_plain_cost_has_its_minimum(loss):
    options = {"loss": loss, "scale": 0.2}
    poses, result = solve(loop := Loop(100, d=2, false=4), **options)
    assert result.status == "second_order"
    assert result.iterations < 100
    cost = partial(loop.cost, add=plain_sum, **options)
    again = rt.minimize(cost, [x.detach() for x in poses], POSES)
    assert again.loss.item() == pytest.approx(result.loss, rel=1e-12)


def test_cauchys_loss_ignores_false_loop_closures():
    loop = Loop(d=2, noise=0.002, false=8)
    robust, plain = (solve(loop, loss=loss, scale=0.02)[0][1] for loss in ("cauchy", None))
    errors = [(shape_of(x) - shape_of(loop.truth[1])).abs().max() for x in (robust, plain)]
    assert errors[0] < 0.3 < 3 < errors[1]


def chain_matrix(count):
    return torch.eye(count, dtype=F64).diff(dim=0)


def differences(x, gaps):
    return rt.sum_of_squares(lambda a, b: b - a - gaps, (x, slice(-1)), (x, slice(1, None)))


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e-3, 1, 1e3])
@pytest.mark.parametrize("kind", ["prior", "dense", "inside"])
def test_further_terms_and_coupled_rows_give_the_dense_solution(kind, weight):
    count, x = 300, torch.nn.Parameter(torch.zeros(300, dtype=F64))
    gaps, rows = randn(count - 1), {"prior": torch.eye(count, dtype=F64)}.get(kind, randn(3, count))

    def cost():
        if kind == "inside":
            mixed = rt.sum_of_squares(
                lambda a: torch.cat([rows @ a - 1, 0 * a[3:]]), (x, slice(None))
            )
            return differences(x, gaps) + weight * mixed
        return differences(x, gaps) + weight * (rows @ x - 1).square().sum()

    result = rt.RTR([x]).minimize(cost)
    matrix = torch.cat([chain_matrix(count), weight**0.5 * rows])
    targets = torch.cat([gaps, weight**0.5 * torch.ones(len(rows), dtype=F64)])
    assert result.status == "second_order"
    assert_close(x.detach(), torch.linalg.lstsq(matrix, targets).solution, rtol=0, atol=1e-5)


@both_methods
@both_precisions
def test_a_saddle_that_gauss_newton_cannot_see_is_left(method, real):
    x = torch.nn.Parameter(torch.zeros(300, dtype=real))
    result = method([x]).minimize(
        lambda: differences(x, 0) + rt.sum_of_squares(lambda a: a * a - 1, (x, [150]))
    )
    assert result.status == "second_order"
    assert result.hessian_evaluations < FEW_PRODUCTS
    assert_close(x.detach().abs(), torch.ones_like(x), rtol=0, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"eps_g": 1e-9, "eps_h": 1e-6}])
def test_lambda_min_is_that_of_the_dense_hessian(options):
    x, gaps = torch.nn.Parameter(torch.zeros(300, dtype=F64)), randn(299) / 10

    def cost(y):
        return differences(y.sinh(), gaps) + rt.sum_of_squares(lambda a: a - 1, (y, [0, 299]))

    result = rt.RTR([x], **options).minimize(lambda: cost(x))
    hessian = torch.autograd.functional.hessian(cost, x.detach(), vectorize=True)
    assert result.status == "second_order"
    assert result.hessian_evaluations < FEW_PRODUCTS
    assert result.lambda_min == pytest.approx(torch.linalg.eigvalsh(hessian)[0].item(), rel=1e-4)


def test_a_backward_pass_that_drops_curvature_does_not_hide_a_saddle():
    x = torch.nn.Parameter(torch.zeros(300, dtype=F64))

    def cost():
        well = rt.sum_of_squares(lambda a: SquareOnce.apply(a) - 1, (x, slice(None)))
        return differences(x, 0) + well

    with pytest.warns(UserWarning, match="finite differences"):
        rt.RTR([x]).minimize(cost)
    assert x.detach().abs().mean() > 0.5


def test_without_the_kernels_the_run_is_the_same(monkeypatch):
    _, compiled = solve(Loop())
    monkeypatch.setattr(_kernels, "native", None)
    _, result = solve(Loop())
    assert (result.status, result.iterations) == ("second_order", compiled.iterations)
    assert result.loss == pytest.approx(compiled.loss, rel=1e-12)


@pytest.mark.parametrize("module", [cholesky, assembly], ids=["the factor", "the blocks"])
def test_krylov_methods_go_on_where_memory_is_short(module, monkeypatch):
    x, gaps = torch.nn.Parameter(torch.zeros(300, dtype=F64)), randn(299)
    monkeypatch.setattr(module, "memory_bytes", lambda: 1000)
    result = rt.RTR([x], eps_g=1e-9).minimize(lambda: differences(x, gaps))
    assert result.status == "second_order"
    assert result.hessian_evaluations > FEW_PRODUCTS
    assert_close(x.detach().diff(), gaps)


def test_a_loop_of_steps_follows_indices_that_change():
    x, targets = torch.nn.Parameter(torch.zeros(300, dtype=F64)), randn(300) / 10
    optimizer = rt.RTR([x])

    def cost(i, j):
        return rt.sum_of_squares(lambda a, b: a - b - targets[i] + targets[j], (x, i), (x, j))

    for seed in range(12):
        order = randn(300, seed=seed).argsort()
        optimizer.step(partial(cost, order[1:], order[:-1]))
    assert_close(x.detach().diff(), targets.diff())


def test_a_curved_valley_takes_few_iterations():
    x = torch.nn.Parameter(torch.tensor([-1.2, 1], dtype=F64))
    result = rt.RTR([x]).minimize(
        lambda: rt.sum_of_squares(lambda y: torch.stack([1e4 * (y[1] - y[0] ** 2), 1 - y[0]]), x)
    )
    assert result.iterations < 30
    assert_close(x.detach(), torch.ones(2, dtype=F64))


@both_precisions
@pytest.mark.parametrize("loss", [None, "huber", "cauchy"])
def test_a_curve_fit_in_mixed_units_agrees_with_scipy(real, loss):
    t, truth = torch.linspace(0, 4e3, 60, dtype=F64), torch.tensor([2e5, 1e-3, 3e4], dtype=F64)

    def model(b):
        return b[0] * (-b[1] * t.to(b)).exp() + b[2]

    y = model(truth) + 2e3 * randn(60) ** 3
    found = rt.minimize(
        partial(rt.sum_of_squares, lambda b: model(b) - y.to(b), loss=loss, scale=3e3),
        (1.5 * truth).to(real),
        rt.Euclidean(),
    )
    theirs = scipy.optimize.least_squares(
        lambda b: (model(truth * torch.from_numpy(b)) - y).numpy(),
        np.ones(3),
        "3-point",
        loss=loss or "linear",
        f_scale=3e3,
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    assert found.status == "second_order"
    assert (found.point / truth).numpy() == pytest.approx(
        theirs.x, rel=4 * torch.finfo(real).eps ** 0.5
    )


@pytest.mark.parametrize(("real", "count"), [(F64, 20_000), (torch.float32, 500)])
@pytest.mark.parametrize("is_anchored", [True, False])
def test_the_gradient_through_a_long_chain(real, count, is_anchored):
    gaps, weights = randn(count - 1, dtype=real).requires_grad_(), randn(count, seed=1, dtype=real)

    def cost(x):
        return differences(x, gaps) + is_anchored * rt.sum_of_squares(lambda a: a, (x, [0]))

    x = rt.minimize(cost, torch.zeros(count, dtype=real), rt.Euclidean()).point
    (gradient,) = torch.autograd.grad((x - x[0]) @ weights, gaps)
    truth = weights.flip(0).cumsum(0).flip(0)[1:]
    assert (gradient - truth).norm() < 10 * torch.finfo(real).eps ** 0.5 * truth.norm()


def test_the_gradient_through_a_pose_graph_matches_finite_differences():
    loop = Loop(100, d=2)
    shifts, direction = loop.shifts, randn(*loop.shifts.shape, seed=9)

    def spread(t):
        loop.shifts = shifts + t * direction
        found = rt.minimize(partial(loop.cost, loss="cauchy", scale=0.3), loop.start, POSES)
        return found.point[1].var(0).sum()

    (slope,) = torch.autograd.grad(spread(t := torch.zeros((), dtype=F64, requires_grad=True)), t)
    assert slope.item() == pytest.approx((spread(1e-4) - spread(-1e-4)).item() / 2e-4, rel=1e-4)


def test_a_batch_and_a_first_order_method_take_it_as_any_scalar():
    gaps = randn(2, 4)
    batch = rt.minimize_batch(
        differences, torch.zeros(2, 5, dtype=F64), rt.Euclidean(), args=(gaps,)
    )
    alone = rt.minimize(
        differences, batch.point[0] * 0, rt.Euclidean(), args=(gaps[0],), method="lbfgs"
    )
    assert_close(batch.point.diff(), gaps)
    assert_close(alone.point.diff(), gaps[0], rtol=0, atol=1e-6)


@both_methods
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_large_residuals_do_not_make_the_steps_creep(method, seed):
    """Angles that no unit vectors have. Gauss-Newton steps alone take thousands of iterations."""
    generator = torch.Generator().manual_seed(seed)
    i, j = torch.randint(140, (2, 260), generator=generator)
    products = 1.8 * torch.rand(260, generator=generator, dtype=F64) - 0.9
    x = rt.ManifoldParameter(randn(140, 3, seed=seed), rt.Sphere())
    result = method([x]).minimize(
        lambda: rt.sum_of_squares(lambda a, b: (a * b).sum(1) - products, (x, i), (x, j))
    )
    assert result.status == "second_order"
    assert result.iterations < 500  # Rounding alone moves the count by a factor of two.


def test_a_penalty_on_another_sum_does_not_make_the_steps_creep():
    """Gauss and Newton's matrix has none of the penalty's curvature, though it has its gradient."""
    gaps, rows = randn(29), torch.arange(30)

    def cost(x):
        return differences(x, gaps) + (rt.sum_of_squares(lambda a: a, (x, rows)) - 30) ** 2

    found = rt.minimize(cost, randn(30, seed=1), rt.Euclidean(), max_iter=60)
    assert found.status == "second_order"


def test_a_plain_term_that_closes_a_chain_leaves_the_factor_of_use():
    gaps, x = randn(count := 400), torch.nn.Parameter(torch.zeros(count + 1, dtype=F64))
    result = rt.RTR([x], max_lanczos=1).minimize(lambda: differences(x, gaps) + (x[0] - x[-1]) ** 2)
    assert_close(x.diff(), gaps - gaps.sum() / (count + 1))
    assert sum(each.inner_iterations for each in result.history) < 2 * FEW_PRODUCTS


def test_a_negative_weight_does_not_damp_the_steps_of_other_entries():
    """The second column starts on a saddle. A shift that covers it would slow the first."""
    gaps, rows = randn(149), torch.arange(150)

    def cost(x):
        wells = rt.sum_of_squares(torch.square, (x[:, 1], rows))
        wells = wells - 2 * rt.sum_of_squares(torch.clone, (x[:, 1], rows))
        return differences(x[:, 0], gaps) + differences(x[:, 1], 0) + wells

    found = rt.minimize(cost, torch.zeros(150, 2, dtype=F64), rt.Euclidean(), max_iter=40)
    assert found.status == "second_order"
    assert found.loss < -140


@pytest.mark.parametrize("seed", [3, 4, 8])
def test_entries_at_their_rounding_limit_do_not_delay_a_preconditioned_verdict(seed):
    gaps, x = randn(399, seed=seed, dtype=torch.float32), torch.nn.Parameter(torch.zeros(400))

    def cost():  # The first entry is held by a sum, so that the factor serves the verdict.
        held = rt.sum_of_squares(lambda a: a, (x, [0]))
        return differences(x, gaps) + held + 1e-3 * (x[1] - x[-1] + gaps[1:].sum()) ** 2

    result = rt.RTR([x]).minimize(cost)
    assert result.status == "second_order"
    assert result.hessian_evaluations < 2 * len(x)  # The budget of one solve that does not end.


@pytest.mark.parametrize("seed", [3, 4, 8])
def test_entries_at_their_rounding_limit_cost_no_more_than_a_few_matrices(seed):
    """The plain term is far from the factor, so the verdict may have to do without that."""
    gaps, x = randn(399, seed=seed, dtype=torch.float32), torch.nn.Parameter(torch.zeros(400))
    with patch.object(rule, "Evidence", wraps=rule.Evidence) as examinations:
        result = rt.RTR([x]).minimize(lambda: differences(x, gaps) + (x[0] + x[-1]) ** 2)
    assert result.status == "second_order"
    # Each may pay n products for the Newton step, the matrix and Lanczos, and 2n for frozen solves.
    assert result.hessian_evaluations < examinations.call_count * 5 * len(x)


def test_a_saddle_that_only_a_second_search_finds_is_left():
    """The first search ends on a direction that is flat to rounding."""
    nodes, extra = torch.arange(150), torch.randint(150, (450,))
    i = torch.cat([nodes[:-1], extra])
    j = torch.cat([nodes[1:], (extra + torch.randint(2, 9, (450,))) % 150])
    start, gaps = (torch.randn(count, 2, dtype=F64).float() for count in (150, len(i)))
    x, gaps = torch.nn.Parameter(pad(start, (0, 1))), pad(gaps, (0, 1))

    def cost():
        well = 15 * (x[:, 2].mean() ** 2 - 1) ** 2
        return rt.sum_of_squares(lambda a, b: a - b - gaps, (x, i), (x, j)) + well

    assert rt.RTR([x]).minimize(cost).status == "second_order"
    assert x[:, 2].mean().abs().item() == pytest.approx(1, abs=1e-2)
