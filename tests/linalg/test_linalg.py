"""Truncated CG and Lanczos against dense linear algebra."""

import dataclasses
import math

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchrtr.linalg import lanczos, smallest_eigenvalue
from torchrtr.linalg.operator import SymmetricOperator
from torchrtr.linalg.truncated_cg import truncated_cg

from helpers.problems import F64, randn, symmetric


def solve(matrix, gradient, radius, **options):
    options = {"tolerance": 1e-12, "max_products": 200, **options}
    return truncated_cg(matrix.mv, lambda v: v, gradient, gradient.norm().item(), radius, **options)


def diagonal(eigenvalues, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return SymmetricOperator(
        unprojected=lambda v: eigenvalues * v,
        project=lambda v: v,
        sample=lambda: torch.randn(len(eigenvalues), dtype=eigenvalues.dtype, generator=generator),
        dimension=len(eigenvalues),
    )


def test_inside_the_region_the_step_is_newtons():
    matrix, gradient = symmetric(range(1, 21))[0], randn(20)
    step = solve(matrix, gradient, 1e3).step(1e3)
    assert not step.on_boundary
    assert_close(step.vector, -torch.linalg.solve(matrix, gradient))


@given(seed=st.integers(0, 999), lowest=st.floats(-3, 1), radius=st.floats(1e-3, 1e3))
def test_step_is_in_the_region_and_beats_the_cauchy_step(seed, lowest, radius):
    matrix, gradient = symmetric(torch.linspace(lowest, 9, 12), seed)[0], randn(12, seed=seed)
    step = solve(matrix, gradient, radius).step(radius)
    assert step.vector.norm().item() == pytest.approx(step.length)
    assert step.length <= radius * (1 + 1e-12)
    assert step.decrease == pytest.approx(-step.vector @ (gradient + matrix @ step.vector / 2))

    bend = gradient @ matrix @ gradient
    alpha = min(radius / gradient.norm(), gradient @ gradient / bend if bend > 0 else math.inf)
    cauchy = solve(matrix, gradient, radius, max_products=1).step(radius)
    assert_close(cauchy.vector, -alpha * gradient)
    assert step.decrease >= cauchy.decrease * (1 - 1e-12)


@given(seed=st.integers(0, 999), shrinks=st.integers(1, 6), preconditioned=st.booleans())
def test_a_path_answers_for_smaller_radii_as_a_new_solve_would(seed, shrinks, preconditioned):
    matrix, gradient = symmetric(torch.logspace(-2, 1, 15), seed)[0], randn(15, seed=seed)
    weights = 0.1 + randn(15, seed=seed + 1).abs()
    options = {"preconditioner": (lambda v: weights * v) if preconditioned else None}
    radius = 100 / 4**shrinks
    reused = solve(matrix, gradient, 100, **options).step(radius)
    assert_close(reused.vector, solve(matrix, gradient, radius, **options).step(radius).vector)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("memory", [2**26, 1], ids=["kept", "recomputed"])
def test_lanczos_finds_the_lowest_pair(monkeypatch, memory, dtype):
    monkeypatch.setattr(lanczos, "_MEMORY_BYTES", memory)
    eigenvalues = torch.linspace(-1, 10, 600, dtype=dtype)
    found = smallest_eigenvalue.smallest_eigenvalue(
        diagonal(eigenvalues), tolerance=1e-5, max_products=2000
    )
    assert found.lower_bound <= -1 <= found.value + 1e-5
    assert found.value - found.lower_bound < 1e-3
    assert found.vector[0].abs() > 0.9999


def test_lanczos_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(lanczos, "_MEMORY_BYTES", 10 * 8 * 500)
    process = lanczos.Lanczos(lambda v: torch.arange(500) * v, lambda v: v, randn(500))
    process.extend(300)
    assert (len(process), len(process._kept)) == (300, 10)


def test_the_eigenvector_survives_copies_of_its_ritz_value():
    eigenvalues = torch.cat([torch.tensor([-100.0]), torch.linspace(0, 1, 499)]).double()
    process = lanczos.Lanczos(lambda v: eigenvalues * v, lambda v: v, randn(500))
    for _ in range(30):
        process.extend(7)
        vector = process.combine(process.lowest()[2])
        assert vector.norm() > 0.1
        assert (vector[0].abs() / vector.norm()).item() == pytest.approx(1, abs=1e-12)


@given(seed=st.integers(0, 999), budget=st.integers(1, 250))
def test_a_hidden_negative_eigenvalue_is_never_ruled_out(seed, budget):
    eigenvalues = torch.cat([torch.tensor([-1e-4]), torch.logspace(-2, 4, 499)]).double()
    found = smallest_eigenvalue.smallest_eigenvalue(
        diagonal(eigenvalues, seed), tolerance=1e-6, max_products=budget, threshold=-1e-6
    )
    assert found.lower_bound == -math.inf


def test_the_stated_failure_probability_holds():
    """At 1e-6 no failure could be seen, so this asks for 0.2 and counts."""
    eigenvalues = torch.cat([torch.tensor([-1e-3]), torch.linspace(0.2, 1, 299)]).double()
    overlap, failures = 0.2 * math.sqrt(math.pi / 600), 0
    for seed in range(300):
        process = lanczos.Lanczos(lambda v: eigenvalues * v, lambda v: v, randn(300, seed=seed))
        claims = []
        for _ in range(12):
            process.extend(1)
            claims.append(process.excludes_below(0.0, overlap))
        failures += any(claims)
    assert 0 < failures <= 0.2 * 300


@pytest.mark.parametrize("n", [300, 3000])
def test_only_the_unluckiest_millionth_of_starts_can_hide_an_eigenvalue(n):
    """|⟨w, v⟩| of a random unit vector has a beta distribution. This start is at its quantile."""
    eigenvalues = torch.cat([torch.tensor([-1e-9]), torch.linspace(1e-3, 1, n - 1)]).double()
    start = torch.full((n,), (n - 1) ** -0.5, dtype=F64)
    start[0] = 1.01 * scipy.stats.beta.ppf(1e-6, 0.5, (n - 1) / 2) ** 0.5
    operator = dataclasses.replace(diagonal(eigenvalues), sample=lambda: start)
    for budget in range(40, 280, 16):
        found = smallest_eigenvalue.smallest_eigenvalue(
            operator, tolerance=1e-6, max_products=budget, threshold=0.0
        )
        assert (found.lower_bound, found.failure_probability) == (-math.inf, 1e-6)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_multiple_of_the_identity_ends_at_once(level):
    operator = diagonal(torch.full((400,), level, dtype=F64))
    found = smallest_eigenvalue.smallest_eigenvalue(
        operator, tolerance=1e-9, max_products=16, threshold=0.0
    )
    assert found.value == pytest.approx(level)
    assert found.lower_bound == 0
