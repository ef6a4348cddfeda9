"""Measured noise against the true one, and the equilibrated Hessian against exact arithmetic."""

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchrtr as rt
from torchrtr.objective import Derivatives, Objective, Point
from torchrtr.objective.noise import survey

from helpers.problems import F64, randn, symmetric


def surveyed(cost, start):
    x = nn.Parameter(start)
    with torch.no_grad():
        point = Point.current(Objective([x], lambda: cost(x), Derivatives()), second_order=False)
        return survey(point, 1e-15 * randn(len(start), seed=7))


@pytest.mark.parametrize("hidden", [0, 1e3, 1e8])
@pytest.mark.parametrize("start", [torch.zeros(3, dtype=F64), randn(3)], ids=["minimum", "slope"])
def test_the_noise_of_hidden_cancellation_is_measured(hidden, start):
    found = surveyed(lambda x: (x @ x + 1 + hidden) - hidden, start)
    spacing = torch.finfo(F64).eps * (hidden + 1 + start @ start)
    assert spacing / 20 < found.noise < 20 * spacing
    assert (found.has_kink, found.hidden_decrease) == (False, 0)


def test_a_wrong_gradient_is_not_taken_for_noise():
    found = surveyed(lambda x: x @ x + 1 + x.detach().sum() / 100, torch.zeros(1, dtype=F64))
    assert found.noise < 1e-14
    assert found.hidden_decrease == pytest.approx(0.01**2 / 4, rel=0.01)


@given(seed=st.integers(0, 999), lowest=st.sampled_from([-0.5, 0.5]), orders=st.integers(0, 9))
def test_lambda_min_keeps_its_digits_in_mixed_units(seed, lowest, orders):
    units = 10 ** (orders * randn(5, seed=seed).tanh())
    matrix = units[:, None] * symmetric([lowest, 1, 2, 3, 4], seed)[0] * units
    x = nn.Parameter(torch.zeros(5, dtype=F64))
    with mpmath.workdps(80):
        exact = min(
            mpmath.eigsy(mpmath.matrix(((matrix + matrix.T) / 2).tolist()), eigvals_only=True)
        )
    found = rt.lambda_min(x, lambda: x @ matrix @ x / 2)
    assert (found.converged, found.value) == (True, pytest.approx(float(exact), rel=1e-9, abs=0))
