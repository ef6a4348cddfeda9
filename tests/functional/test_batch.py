"""`minimize_batch`, against closed forms and the solver for one problem."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.functional import batch

from helpers.cases import Frames, both_precisions, every_case
from helpers.problems import F64, randn, rosenbrock, scalars, symmetric, without_double_backward


def rayleigh(x, matrix):
    return x @ matrix @ x


def matrices(count, n=5, seed=0, dtype=F64):
    noise = randn(count, n, n, seed=seed, dtype=dtype)
    return noise + noise.mT


@pytest.fixture
def alone(monkeypatch):
    """The problems that were handed to the solver for one."""
    rows, finish = [], batch._Batch._finish_alone
    monkeypatch.setattr(
        batch._Batch, "_finish_alone", lambda self, row: (rows.append(row), finish(self, row))
    )
    return rows


@pytest.mark.slow
@every_case
@both_precisions
def test_every_manifold_gives_the_answers_of_minimize(case, real):
    starts = torch.stack([case.point(seed, real) for seed in range(3)])
    targets = torch.stack([case.features(case.point(seed, real)) for seed in range(7, 10)])

    def cost(x, target):
        error = case.features(x) - target
        return 1 + (error.conj() * error).real.sum()

    many = rt.minimize_batch(cost, starts, case.manifold, args=(targets,))
    assert many.status == ["second_order"] * 3
    for found, start, target in zip(many, starts, targets, strict=True):
        one = rt.minimize(cost, start, case.manifold, args=(target,))
        assert case.manifold.contains(found.point)
        assert_close(
            case.features(found.point),
            case.features(one.point),
            rtol=0,
            atol=1e-6 if real == F64 else 3e-3,
        )
        assert found.lambda_min == pytest.approx(one.lambda_min, rel=1e-2, abs=1e-4)


@both_precisions
@given(seed=st.integers(0, 999))
def test_scales_sixteen_orders_apart_and_saddles(real, seed):
    scales = torch.logspace(-8, 8, 9, dtype=real)
    data = matrices(9, seed=seed, dtype=real)
    values, vectors = torch.linalg.eigh(data)
    many = rt.minimize_batch(
        rayleigh, vectors[..., 2], rt.Sphere(), args=(scales[:, None, None] * data,)
    )
    assert many.converged.all()
    assert_close(many.loss / scales, values[:, 0])
    assert_close(many.lambda_min / scales, 2 * (values[:, 1] - values[:, 0]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "manifold", [rt.Sphere(dim=0), rt.Stiefel(), rt.Grassmann(), Frames()], ids=str
)
@pytest.mark.parametrize("options", [{}, {"eps_g": 1e-7}, {"eps_g": 1e-7, "eps_h": 1e-5}], ids=str)
def test_clear_cases_and_symmetries_need_no_second_solver(alone, manifold, options):
    data, rank = matrices(20), 1 if manifold == rt.Sphere(dim=0) else 2
    many = rt.minimize_batch(
        lambda x, a: (x * (a @ x)).sum(), randn(20, 5, rank), manifold, args=(data,), **options
    )
    assert (many.status, alone) == (["second_order"] * 20, [])
    assert_close(many.loss, torch.linalg.eigvalsh(data)[:, :rank].sum(1))
    assert (many.grad_norm <= options.get("eps_g", 1e-7)).all()


@both_precisions
def test_large_problems_take_lanczos_together(alone, real):
    weights = torch.cat([torch.rand(6, 1), 2 + torch.rand(6, 399)], dim=1).to(real)
    many = rt.minimize_batch(
        lambda x, w: w @ x**2, torch.eye(400, dtype=real)[1:7], rt.Sphere(), args=(weights,)
    )
    assert (many.status, alone) == (["second_order"] * 6, [])
    assert_close(many.loss, weights[:, 0])
    assert_close(many.lambda_min, 2 * (weights[:, 1:].amin(1) - weights[:, 0]), rtol=2e-3, atol=0)


def test_the_iterates_are_those_of_algorithm_3():
    starts, options = (
        randn(8, 3),
        {"eps_g": 1e-9, "radius": 0.3, "max_radius": 0.5, "rho_prime": 0.2},
    )
    many = rt.minimize_batch(rosenbrock, starts, rt.Euclidean(), max_iter=7, **options)
    for found, start in zip(many, starts, strict=True):
        one = rt.minimize(rosenbrock, start, rt.Euclidean(), max_iter=7, **options)
        assert (found.status, found.iterations) == (one.status, one.iterations)
        assert_close(
            (found.point, found.loss, found.grad_norm), (one.point, one.loss, one.grad_norm)
        )


def test_infinite_eps_h_stops_at_a_saddle():
    weights = torch.tensor([1.0, 2.0, 3.0])
    many = rt.minimize_batch(lambda x: weights @ x**2, torch.eye(3), rt.Sphere(), eps_h=math.inf)
    assert (many.status, many.loss.tolist()) == (["first_order"] * 3, [1, 2, 3])
    assert many[1].lambda_min is None


@pytest.mark.parametrize("spoil", ["data", "start", "factorization"])
def test_a_bad_problem_fails_alone(spoil):
    spd = rt.SymmetricPositiveDefinite()
    data, starts = spd.random(7, 4, 3, 3, dtype=F64), torch.eye(3, dtype=F64).repeat(7, 1, 1)

    def cost(x, members):
        return spd.squared_dist(x, members).sum() + 0 * torch.linalg.cholesky(members).sum()

    clean = rt.minimize_batch(cost, starts, spd, args=(data,))
    (starts if spoil == "start" else data)[3] *= -1 if spoil == "factorization" else math.nan
    many = rt.minimize_batch(cost, starts, spd, args=(data,))
    assert many.status == ["second_order"] * 3 + ["failed"] + ["second_order"] * 3
    assert_close(many.point[many.converged], clean.point[many.converged])
    assert many.best().loss == clean.loss[many.converged].min()


def test_doubts_get_the_verdict_of_the_solver_for_one():
    def cost(x, kind):
        costs = (x - 1).square().sum(), (x - 1).abs().sum(), x[0] ** 3 + x[0] ** 4 + x[1] ** 2
        return torch.stack([*costs, x @ x + x.detach()[0]]) @ kind

    with pytest.warns(UserWarning, match="Problem 3.*gradient does not show"):
        many = rt.minimize_batch(
            cost, torch.zeros(4, 2, dtype=F64), rt.Euclidean(), args=torch.eye(4, dtype=F64)
        )
    assert many.status == ["second_order", "stalled", "second_order", "stalled"]
    assert (many[2].loss.item(), "smooth" in many[1].message) == (pytest.approx(-27 / 256), True)


def test_a_cost_that_is_not_invariant_warns_once():
    with pytest.warns(UserWarning, match="not invariant") as caught:
        many = rt.minimize_batch(lambda x: x[0, 0], randn(3, 4, 2), rt.Grassmann())
    assert (len(caught), many.converged.any()) == (1, False)


def test_a_cost_without_a_double_backward_is_still_solved():
    sites = randn(3, 6, 2)
    with pytest.warns(UserWarning, match="finite differences"):
        many = rt.minimize_batch(
            lambda x, p: (without_double_backward(x) - p).square().sum(),
            randn(3, 1, 2, seed=1),
            rt.Euclidean(),
            args=(sites,),
        )
    assert_close(many.point, sites.mean(1, keepdim=True))


def test_finished_problems_are_not_evaluated_again(monkeypatch):
    sizes, call = [], batch.MappedCost.__call__
    monkeypatch.setattr(
        batch.MappedCost,
        "__call__",
        lambda self, rows, x: (sizes.append(len(rows)), call(self, rows, x))[1],
    )
    starts = torch.ones(100, 2, dtype=F64)
    starts[0, 0] = -1.2
    many = rt.minimize_batch(lambda x: 1 + rosenbrock(x), starts, rt.Euclidean())
    assert (many.iterations[0] > 15, many.iterations[1:].max()) == (True, 0)
    assert sum(size > 1 for size in sizes) < 10


def test_chunks_change_no_answer_and_no_gradient(monkeypatch):
    data, results, sizes, call = matrices(10).requires_grad_(), [], [], batch.MappedCost.__call__
    monkeypatch.setattr(
        batch.MappedCost,
        "__call__",
        lambda self, rows, x: (sizes.append(len(rows)), call(self, rows, x))[1],
    )
    for size in (None, 3):
        sizes.clear()
        many = rt.minimize_batch(rayleigh, randn(10, 5), rt.Sphere(), args=(data,), chunk_size=size)
        results.append((many.point, torch.autograd.grad(many.point.sum() + many.loss.sum(), data)))
    assert max(sizes) == 3
    assert_close(*results, atol=1e-6, rtol=0)


def test_in_dims_as_in_vmap():
    def cost(x, shared, named, power):
        return (x - shared - named["columns"] - named["rows"]).pow(power).sum()

    shared, columns, rows = randn(2), randn(2, 5, seed=1), randn(5, 2, seed=2)
    args = shared, {"columns": columns, "rows": rows}, 2
    many = rt.minimize_batch(
        cost,
        randn(5, 2),
        rt.Euclidean(),
        args=args,
        in_dims=(None, {"columns": -1, "rows": 0}, None),
    )
    assert_close(many.point, shared + columns.T + rows)
    for in_dims, cause in [(0, "give it None"), ((0, 0), "one for each argument")]:
        with pytest.raises(ValueError, match=cause):
            rt.minimize_batch(cost, randn(5, 2), rt.Euclidean(), args=args, in_dims=in_dims)


def test_best_makes_a_multistart():
    many = rt.minimize_batch(
        lambda x: ((x**2 - 1) ** 2 + x / 4).sum(),
        torch.tensor([[1.0], [-2.0], [3.0]]),
        rt.Euclidean(),
    )
    assert (len(many), many.best().point.item()) == (3, pytest.approx(-1.0299, abs=1e-3))
    assert many[-1].point.item() > 0
    with pytest.raises(IndexError):
        many[3]


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x.sum() if x[0] > 0 else -x.sum(),
        lambda x: x.sum() * x[0].item(),
        lambda x: x @ torch.randn(3, dtype=F64),
    ],
)
def test_a_cost_that_cannot_be_mapped_says_what_to_change(cost):
    with pytest.raises(RuntimeError, match=r"torch\.where"):
        rt.minimize_batch(cost, randn(2, 3), rt.Sphere())


def test_a_plain_mistake_is_not_blamed_on_vmap():
    with pytest.raises(RuntimeError) as caught:
        rt.minimize_batch(lambda x: x @ randn(4), randn(2, 3), rt.Sphere())
    assert "torch.where" not in str(caught.value)
    with pytest.raises(TypeError, match="no option preconditioner"):
        rt.minimize_batch(torch.sum, randn(2, 3), rt.Sphere(), preconditioner=torch.mul)


def test_limits_and_the_empty_batch():
    def run(count, **options):
        return rt.minimize_batch(
            rayleigh, randn(count, 5), rt.Sphere(), args=matrices(count), **options
        )

    out_of_time, out_of_iterations = run(3, max_time=0), run(3, max_iter=0)
    assert (out_of_time.status, out_of_iterations.status) == (["max_time"] * 3, ["max_iter"] * 3)
    assert_close(out_of_time.loss, torch.func.vmap(rayleigh)(out_of_time.point, matrices(3)))
    assert_close(out_of_time.grad_norm, out_of_iterations.grad_norm)
    assert (len(run(0)), run(0).point.shape) == (0, (0, 5))


def test_the_log_and_the_progress_bar(tmp_path, capsys):
    matrix, vectors = symmetric([1, 2, 4])
    rt.minimize_batch(
        rayleigh, vectors.T, rt.Sphere(), args=matrix, in_dims=None, log=tmp_path, progress=True
    )
    logged = {name: list(curve.values()) for name, curve in scalars(tmp_path).items()}
    assert (logged["share_converged"][0], logged["share_converged"][-1]) == (0, 1)
    assert (logged["lambda_min"][0], logged["lambda_min"][-1]) == pytest.approx((-6, 2))
    assert logged["grad_norm"][-1] < 1e-8 < max(logged["grad_norm"])
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("case", ["one", "dense", "large"])
def test_every_tensor_follows_the_starts_device(case):
    n = 300 if case == "large" else 4
    starts, weights = (
        randn(2, n),
        (1 + torch.arange(n).clamp(max=3)).double().repeat(2, 1).requires_grad_(),
    )
    with torch.device("meta"):
        if case == "one":
            found = rt.minimize(lambda x, w: w @ x**2, starts[0], rt.Sphere(), args=weights[0])
        else:
            found = rt.minimize_batch(
                lambda x, w: w @ x**2, starts, rt.Sphere(), args=weights
            ).best()
        (found.loss + found.point[1]).backward()
    assert weights.grad[:, 0].sum().item() == pytest.approx(1)
