"""The kernel for many small eigenvalue problems, against LAPACK."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchrtr import _kernels
from torchrtr._kernels.eigenvalues import unordered_eigenvalues

from helpers.problems import F64, randn

pytestmark = pytest.mark.skipif(_kernels.native is None, reason="the kernels were not built")

KINDS = {
    "full": lambda a: a + a.mT,
    "zero": lambda a: 0 * a,
    "diagonal": lambda a: a.tril().triu(),
    "tridiagonal, with zeros": lambda a: (a + a.mT).tril(1).triu(-1).round(),
    "of rank one": lambda a: a[..., :1] * a[..., :1].mT,
    "with two eigenvalues": lambda a: (q := torch.linalg.qr(a).Q[..., ::2]) @ q.mT,
    "graded": lambda a: (
        (a + a.mT) * (s := torch.logspace(0, -99, len(a[0]), dtype=F64)) * s[:, None]
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 999), st.integers(1, 40), st.integers(8, 19), st.booleans(), st.booleans())
def test_they_are_lapacks(kind, seed, size, count, is_double, is_scaled):
    matrices = KINDS[kind](randn(count, size, size, seed=seed))
    if is_scaled:
        extent = 250 if is_double else 30
        matrices *= torch.logspace(-extent, extent, count, dtype=F64)[:, None, None]
    matrices = matrices if is_double else matrices.float()
    truth = torch.linalg.eigvalsh(matrices.double())
    errors = (unordered_eigenvalues(matrices).sort().values - truth).abs()
    assert (errors <= 100 * torch.finfo(matrices.dtype).eps * truth.abs().amax(1, True)).all()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [(0, 0), (2, 1), (3, 3)])
def test_a_matrix_that_is_not_finite_is_declined(bad, place):
    matrices = KINDS["full"](randn(9, 4, 4))
    matrices[8][place] = bad
    assert unordered_eigenvalues(matrices) is None
