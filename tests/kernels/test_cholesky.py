"""The sparse Cholesky factorization, with the kernels and without, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchrtr import _kernels
from torchrtr._kernels import cholesky as kernel
from torchrtr.linalg.blocks import BlockMatrix, Blocks, Pattern
from torchrtr.linalg.cholesky import analyse

needs_kernels = pytest.mark.skipif(_kernels.native is None, reason="the kernels were not built")
both_ways = pytest.mark.parametrize("is_compiled", [pytest.param(True, marks=needs_kernels), False])


def random_matrix(seed, nodes, degree, has_hub=False):
    """Nodes of two sizes, with blocks that repeat and lie on both sides; and it written out."""
    rng = np.random.default_rng(seed)
    kinds, sizes = rng.integers(2, size=nodes), rng.integers(1, 7, size=2)
    ends = rng.integers(nodes, size=(2, int(degree * nodes)))
    if has_hub:
        ends = np.hstack([ends, [np.zeros(nodes, int), np.arange(nodes)]])
    groups = [
        Blocks(*ends[:, (kinds[ends[0]] == a) & (kinds[ends[1]] == b)], sizes[a], sizes[b])
        for a, b in np.ndindex(2, 2)
    ]
    pattern = Pattern(sizes[kinds], groups)
    values, half = [], np.zeros((pattern.size, pattern.size))
    for group in groups:
        for row, column in zip(*pattern.firsts[[group.rows, group.columns]], strict=True):
            values += list((block := rng.normal(size=(group.height, group.width))).flat)
            half[row : row + group.height, column : column + group.width] += block
    return BlockMatrix(pattern, np.array(values, float)), half + half.T


def analysis_of(matrix, is_compiled, *limit):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_kernels, "native", _kernels.native if is_compiled else None)
        return analyse(matrix.pattern, *limit)


@both_ways
@given(st.integers(0, 999), st.integers(1, 60), st.sampled_from([0, 0.5, 1.5, 5]), st.booleans())
def test_it_decides_definiteness_and_solves(is_compiled, seed, nodes, degree, has_hub):
    matrix, dense = random_matrix(seed, nodes, degree, has_hub)
    analysis, vector = analysis_of(matrix, is_compiled), np.cos(np.arange(len(dense)))
    least = np.full(len(dense), -np.linalg.eigvalsh(dense)[0])
    assert analysis.factorize(matrix, least - 1e-10) is None
    assert analysis.factorize(matrix, least + 1e-10) is not None

    factor = analysis.factorize(matrix, least + 1)
    solution, half_way = np.linalg.solve(dense + np.diag(least + 1), vector), factor.forward(vector)
    assert matrix @ vector == pytest.approx(dense @ vector)
    assert factor.solve(vector) == pytest.approx(solution)
    assert factor.backward(half_way) == pytest.approx(solution)
    assert half_way @ half_way == pytest.approx(vector @ solution)


@both_ways
def test_units_do_not_matter(is_compiled):
    matrix, dense = random_matrix(0, 40, 2)
    units = 10.0 ** np.random.default_rng(0).integers(-60, 60, len(dense))
    rows, columns = matrix.pattern.coordinates
    scaled = BlockMatrix(matrix.pattern, matrix.values * units[rows] * units[columns])
    factor = analysis_of(matrix, is_compiled).factorize(scaled, 50 * units**2)
    expected = np.linalg.solve(dense + 50 * np.eye(len(dense)), np.ones(len(dense)))
    assert units * factor.solve(units) == pytest.approx(expected)


@both_ways
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_matrix_that_is_not_finite_has_no_factor(is_compiled, bad):
    matrix, dense = random_matrix(1, 30, 2)
    matrix.values[len(matrix.values) // 2] = bad
    assert analysis_of(matrix, is_compiled).factorize(matrix, np.full(len(dense), 99.0)) is None


@both_ways
def test_a_factor_with_too_many_entries_is_declined(is_compiled):
    matrix, dense = random_matrix(2, 200, 5)
    assert analysis_of(matrix, is_compiled, np.count_nonzero(dense)) is None


@needs_kernels
def test_work_that_is_cut_into_many_calls_gives_the_same_factor(monkeypatch):
    matrix, dense = random_matrix(3, 150, 2, has_hub=True)
    shift = np.full(len(dense), 99.0)
    whole = analyse(matrix.pattern).factorize(matrix, shift).solve(shift)
    monkeypatch.setattr(kernel, "_WORK_A_CALL", 100)
    assert np.array_equal(analyse(matrix.pattern).factorize(matrix, shift).solve(shift), whole)


@needs_kernels
def test_arrays_that_do_not_fit_never_reach_the_kernel():
    matrix, dense = random_matrix(4, 10, 2)
    supernodes = analyse(matrix.pattern).supernodes
    entries = np.zeros(supernodes.entries)
    for shift in (np.ones(len(dense) - 1), np.ones(len(dense), "f"), np.ones(2 * len(dense))[::2]):
        with pytest.raises(ValueError, match="contiguous array"):
            supernodes.factorize(entries, shift)


@needs_kernels
def test_blas_gets_its_threads_back():
    threadpoolctl = pytest.importorskip("threadpoolctl")
    matrix, dense = random_matrix(5, 10, 2)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        analyse(matrix.pattern).factorize(matrix, np.full(len(dense), 99.0))
        assert threadpoolctl.threadpool_info() == before
