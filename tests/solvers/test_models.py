"""Every model keeps the same contract, and the matrix is the same however it is formed."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.objective import Derivatives, Objective, Point, products
from torchrtr.objective.hessian import Hessian
from torchrtr.solvers.models.choice import Allowed, choose_model
from torchrtr.solvers.models.model import Subproblem

from helpers.cases import every_case
from helpers.problems import F64, randn, symmetric

MODELS = {
    "plain": Allowed(max_products=500),
    "diagonal": Allowed(diagonal=True, max_products=500),
    "dense": Allowed(dense_up_to=100, max_products=500),
}


def hessian_at(parameters, cost):
    return Hessian(Point.current(Objective(parameters, cost, Derivatives()), second_order=True))


@pytest.mark.parametrize("allowed", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("lowest", [0.5, -0.5])
@torch.no_grad()
def test_a_model_gives_a_step_the_decrement_and_the_softest_direction(allowed, lowest):
    matrix, vectors = symmetric([lowest, *torch.linspace(2, 9, 19)])
    x, slope = nn.Parameter(torch.zeros(20, dtype=F64)), randn(20, seed=4)
    hessian = hessian_at([x], lambda: 1 + slope @ x + x @ matrix @ x / 2)
    model = choose_model(hessian.point, hessian, allowed)

    step = model.path(0.3, Subproblem(1e-10, 40, 0.0)).step(0.3)
    unit = slope / slope.norm()
    assert step.vector.norm().item() == pytest.approx(0.3)
    assert step.decrease == pytest.approx(-(slope + matrix @ step.vector / 2) @ step.vector)
    assert step.decrease >= 0.3 * slope.norm() - 0.3**2 * unit @ matrix @ unit / 2 - 1e-12

    softest = model.softest(0.0)
    direction = softest.direction()
    assert math.copysign(1, softest.curvature) == math.copysign(1, lowest)
    assert softest.curvature == pytest.approx((direction @ matrix @ direction).item(), rel=1e-6)
    assert abs(model.lowest(1e-9).vector @ vectors[:, 0]).item() == pytest.approx(1)
    if lowest > 0:
        decrement = slope @ torch.linalg.solve(matrix, slope) / 2
        assert model.newton(1e-15).decrement == pytest.approx(decrement.item(), rel=1e-6)
        assert softest.failure_probability is not None


@every_case
@torch.no_grad()
def test_batched_products_are_the_single_ones(case):
    x, plain = rt.ManifoldParameter(case.point(), case.manifold), nn.Parameter(randn(2))
    unused = nn.Parameter(randn(1))
    hessian = hessian_at([x, unused, plain], lambda: case.cost(x) * plain.sin().sum())
    operator = hessian.operator()
    noise = randn(3, len(hessian.point.gradient))
    rows = operator.row_wise.project(noise)
    assert_close(rows, torch.stack([operator.project(row) for row in noise]))
    for at_once, single in (
        (operator.row_wise.apply, hessian),
        (operator.row_wise.term, operator.term),
    ):
        if single:
            assert_close(
                operator.row_wise.project(at_once(rows)), torch.stack([*map(single, rows)])
            )


class ThroughNumpy(torch.autograd.Function):
    """The identity, whose backward pass cannot be batched."""

    @staticmethod
    def forward(context, x):
        return torch.from_numpy(x.detach().numpy().copy())

    @staticmethod
    def backward(context, gradient):
        return ThroughNumpy.apply(gradient)


@pytest.mark.parametrize(
    ("through", "entries", "passes"),
    [
        (torch.clone, 2**23, range(1, 5)),
        (torch.clone, 3000, range(6, 30)),
        (ThroughNumpy.apply, 2**23, range(40, 50)),
    ],
    ids=["at once", "in bounded memory", "one by one"],
)
def test_the_matrix_takes_few_backward_passes_where_it_can(through, entries, passes, monkeypatch):
    monkeypatch.setattr(products, "_BATCHED_ENTRIES", entries)
    matrix, x, calls = symmetric(range(1, 41))[0], nn.Parameter(randn(40)), []
    x.register_hook(lambda _: calls.append(None))
    lowest = rt.lambda_min(x, lambda: (y := through(x)) @ matrix @ y / 2)
    assert (lowest.value, lowest.hessian) == (pytest.approx(1), "autograd")
    assert len(calls) - 5 in passes  # Five serve the gradient, the check and the residual.
