"""The stopping rule: what it may claim, what it costs, and that it only decides."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.objective import Derivatives, Objective, Point
from torchrtr.solvers.iterate import Iterate
from torchrtr.solvers.steps.judge import StepJudge
from torchrtr.solvers.stopping.decisions import Continue, Follow, Rescale, Stop
from torchrtr.solvers.stopping.rule import CriticalPointRule

from helpers.cases import both_precisions
from helpers.optimizers import closure_optimizers, second_order_optimizers
from helpers.problems import F64, diagonal_saddle, randn, rayleigh, torch_style


@pytest.mark.parametrize(
    ("start", "kind"),
    [([1.0, 0.0], Stop), ([0.0, 0.0], Follow), ([2.0, 0.0], Continue), ([1.0, 1e-3], Rescale)],
)
def test_the_rule_decides_and_changes_nothing(start, kind):
    x = nn.Parameter(torch.tensor(start, dtype=F64))
    optimizer = rt.RTR([x])
    solver = optimizer._solver()
    objective = Objective([x], lambda: (x[0] ** 2 - 1) ** 2 + 1e-20 * x[1] ** 2, Derivatives())
    with torch.no_grad():
        point = Point.current(objective, second_order=True)
        iterate = Iterate(point, StepJudge(point, 1.0), was_probed=kind is Rescale)
        before = copy.copy(solver.state), dict(vars(iterate)), dict(vars(iterate.judge))
        decision = CriticalPointRule(optimizer._tolerances(), solver).decide(iterate)
    assert type(decision) is kind
    assert solver.state == before[0]
    assert vars(iterate).items() >= before[1].items()
    assert vars(iterate.judge) == before[2]


@second_order_optimizers
@pytest.mark.parametrize("n", [5, 100, 1000])
def test_a_clear_minimum_takes_two_further_costs(make, n):
    x, cost = diagonal_saddle([1.0, *torch.linspace(2, 5, n - 1)], at=0)
    result = make([x]).minimize(cost)
    assert (result.status, result.cost_evaluations) == ("second_order", 3)
    assert result.hessian_evaluations <= (n + 2 if n <= 256 else 50)


@second_order_optimizers
def test_a_step_at_a_solution_does_bounded_work(make):
    weights, calls = torch.logspace(0, 8, 3000, dtype=F64), []
    x = nn.Parameter(torch.zeros(3000, dtype=F64))

    def product(x, u):
        calls.append("product")
        return u * weights + u.roll(1) / 2 + u.roll(-1) / 2

    def cost():
        calls.append("cost")
        return 1 + x @ (x * weights + x.roll(1)) / 2

    make([x], hessian=product).step(cost)
    assert not x.any()
    assert calls.count("cost") < 10
    assert calls.count("product") < 500


@second_order_optimizers
@pytest.mark.parametrize("n", [3, 2000])
def test_a_loop_of_steps_leaves_a_saddle(make, n):
    x, cost = diagonal_saddle([1.0, *torch.linspace(2, 50, n - 1)], at=1)
    optimizer = make([x])
    for _ in range(25):
        optimizer.step(cost)
    assert cost().item() == pytest.approx(1)


@closure_optimizers
@pytest.mark.parametrize("in_torchs_style", [False, True])
@pytest.mark.parametrize("decay", [0, 1e-12])
@pytest.mark.filterwarnings("ignore:The cost changes in a way", "ignore:Autograd's Hessian")
def test_a_forward_pass_outside_the_closure_is_not_certified(make, in_torchs_style, decay):
    w, data = nn.Parameter(randn(3)), randn(20, 3, seed=1)
    optimizer, stale = make([w]), data @ w

    def cost():
        return (stale - data.sum(1)).square().mean() + decay * w @ w

    try:
        result = optimizer.minimize(torch_style(optimizer, cost) if in_torchs_style else cost)
    except RuntimeError as error:  # Autograd itself objects once it has freed that graph.
        assert "a second time" in str(error)  # noqa: PT017
    else:
        assert result.status == "stalled"
        assert "inside the closure" in result.message


@pytest.mark.slow
@closure_optimizers
@pytest.mark.parametrize("spacing", [1.0, 1e-3])
def test_a_coarse_cost_does_not_excuse_a_clean_gradient(make, spacing):
    x = nn.Parameter(torch.tensor([0.3, -0.2], dtype=F64) * spacing**0.5)

    def cost():
        exact = x[0] ** 2 + 2 * x[1] ** 2
        return exact - exact.detach() + spacing * (exact.detach() / spacing + 7).round()

    start = x.detach().norm()
    result = make([x]).minimize(cost, max_iter=200)
    assert not result.converged or x.norm() < 1e-3 * start


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(("offset", "seed", "within"), [(1000, 1, 1.05), (3000, 6, 1.2)])
def test_a_float32_pose_far_from_the_origin_is_claimed_only_at_the_fit(
    batched, offset, seed, within
):
    source = (randn(50, 3, seed=seed) + offset).float()
    turn = torch.tensor(Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix())
    target = (source.double() @ turn.T + 1 + 0.01 * randn(50, 3, seed=9)).float()
    a, b = source.double().numpy(), target.double().numpy()
    least = Rotation.align_vectors(b - b.mean(0), a - a.mean(0))[1] ** 2 / a.size

    def cost(pose):
        return (source @ pose[:3, :3].T + pose[:3, 3] - target).square().mean()

    solve, start = (
        (rt.minimize_batch, torch.eye(4)[None]) if batched else (rt.minimize, torch.eye(4))
    )
    found = solve(cost, start, rt.SpecialEuclidean())
    assert found.converged
    assert found.loss.item() < within * least


@second_order_optimizers
@both_precisions
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("centre", [0, 30])
def test_a_ring_of_minima_converges(make, real, n, centre):
    x = nn.Parameter(torch.full((n,), centre, dtype=real))

    def cost():
        square = (x - centre).square().sum()
        return (-square / 2).exp() + square / 200

    result = make([x]).minimize(cost)
    assert (result.status, result.loss) == (
        "second_order",
        pytest.approx((1 + math.log(100)) / 100),
    )


@second_order_optimizers
def test_a_saddle_that_a_large_constant_hides_is_left(make):
    x = nn.Parameter(torch.zeros(2))
    make([x]).minimize(lambda: 1e9 + (x[0] ** 2 - 1) ** 2 + x[1] ** 2)
    assert_close(x.data.abs(), torch.tensor([1.0, 0.0]), rtol=0, atol=1e-3)


@closure_optimizers
@pytest.mark.parametrize(
    "factorize", [torch.linalg.cholesky, lambda m: np.linalg.cholesky(m.detach().numpy())]
)
def test_a_failed_factorization_rejects_a_trial_point_but_not_the_start(make, factorize):
    x, failures = nn.Parameter(torch.tensor([[30.0]], dtype=F64)), []

    def cost():
        failures.append(x.item() <= 0)
        factorize(x)
        return 100 * (x - x.log()).sum()

    assert make([x]).minimize(cost).converged
    assert (x.item(), any(failures)) == (pytest.approx(1), True)
    x.data.neg_()
    with pytest.raises((torch.linalg.LinAlgError, np.linalg.LinAlgError)):
        make([x]).minimize(cost)


@pytest.mark.parametrize("method", ["lbfgs", "cg"])
def test_a_line_search_leaves_a_steep_start(method):
    start = torch.tensor([80.0, 60.0], dtype=F64)
    found = rt.minimize(
        lambda x: x.cosh().sum(), start, rt.Euclidean(), method=method, max_iter=400
    )
    assert (found.converged, found.loss.item()) == (True, pytest.approx(2))


def powell(x):
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-4])
def test_a_singular_minimum_converges_alone_and_in_a_batch(scale):
    start = scale * torch.tensor([3, -1, 0, 1], dtype=F64)
    assert rt.minimize(powell, start, rt.Euclidean(), max_iter=120).converged
    assert rt.minimize_batch(powell, start[None], rt.Euclidean(), max_iter=120).converged.all()


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_time": 0}])
def test_only_an_optimizer_is_told_to_call_minimize_again(limit):
    x, cost = rayleigh()
    assert "again" in rt.RTR([x]).minimize(cost, **limit).message
    start = torch.ones(1, 4, dtype=F64)
    messages = [
        rt.minimize(powell, start[0], rt.Euclidean(), **limit).message,
        *rt.minimize_batch(powell, start, rt.Euclidean(), **limit).message,
    ]
    assert all("returned point" in each and "again" not in each for each in messages)


@pytest.mark.filterwarnings("ignore:.*padding row")
def test_a_padding_row_is_named():
    table, tokens = nn.Embedding(4, 2, padding_idx=0).double(), torch.randint(4, (30, 2))
    result = rt.RTR(table.parameters()).minimize(
        lambda: (table(tokens).sum(1) - randn(30, 2)).square().sum()
    )
    assert (result.status, "padding" in result.message) == ("stalled", True)


@pytest.mark.parametrize("wrap", [lambda value: value, np.asarray])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_numpy_cost_keeps_its_dtype(wrap, dtype):
    weights = np.arange(1, 5, dtype=dtype)
    x = rt.ManifoldParameter(torch.from_numpy(np.ones(4, dtype)), rt.Sphere())
    optimizer = rt.RTR([x], gradient=lambda x: torch.from_numpy(2 * weights * x.numpy()))
    assert optimizer.step(lambda: wrap(weights @ x.data.numpy() ** 2)).dtype == x.dtype
    result = optimizer.minimize(lambda: wrap(weights @ x.data.numpy() ** 2))
    assert (result.status, result.loss) == ("second_order", pytest.approx(1, abs=1e-5))


@second_order_optimizers
def test_a_saddle_of_separate_variables_is_left_in_all_at_once(make):
    x = nn.Parameter(torch.zeros(100, dtype=F64))
    result = make([x]).minimize(lambda: (x * x - 1).square().sum(), max_iter=40)
    assert result.status == "second_order"
    assert_close(x.detach().abs(), torch.ones_like(x))


@second_order_optimizers
def test_a_curvature_that_gains_nothing_does_not_hide_another(make):
    x = nn.Parameter(torch.zeros(3, dtype=F64))
    depths = torch.tensor([1e-12, 1e-12, 1.0], dtype=F64)  # Only the last well is above the noise.
    make([x]).minimize(lambda: 1 + (x**4 - 2 * depths * x * x).sum())
    assert_close(x[2].abs().item(), 1.0)


@pytest.mark.filterwarnings("ignore:.*finite differences")
@pytest.mark.parametrize("start", [[1.0, 1.0, 0.0], [0.0, 0.0, 0.0]])
def test_a_saddle_with_repeated_eigenvalues_is_left(start):
    x = nn.Parameter(torch.diag(torch.tensor(start)))
    result = rt.RTR([x]).minimize(lambda: (torch.linalg.eigvalsh(x @ x.T) - 1).square().sum())
    assert result.loss < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_parabola_in_raw_years_is_fitted_in_float32(seed):
    t = torch.linspace(0, 10, 60)
    columns = torch.stack([(t + 2000) ** k for k in range(3)], 1)
    y = t / 2 + t * t / 10 + randn(60, seed=seed).float() / 10
    w = nn.Parameter(torch.zeros(3))
    result = rt.RTR([w]).minimize(lambda: (columns @ w - y).square().mean())
    assert result.loss < 0.1  # The best straight line leaves 0.55.


@pytest.mark.parametrize("slopes", [[20.0], [20.0, 30.0]])
def test_a_batch_survives_a_failed_factorization_in_every_problem(slopes):
    def cost(x, slope):
        return slope * x[0] - 2 * torch.linalg.cholesky(x[None]).log().sum()

    slopes = torch.tensor(slopes, dtype=F64)
    starts = torch.full((len(slopes), 1), 0.5, dtype=F64)
    minima = rt.minimize_batch(cost, starts, rt.Euclidean(), args=(slopes,))
    assert_close(minima.point[:, 0], 1 / slopes)
