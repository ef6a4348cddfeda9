"""What is made of sparse factors: shifts, eigenvectors and steps; and foreseeing their fill."""

import networkx as nx
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchrtr.linalg import cholesky
from torchrtr.linalg.blocks import BlockMatrix, Blocks, Pattern
from torchrtr.linalg.shifted import DampedPath, least_shift, lowest_vector


def from_dense(dense):
    half = scipy.sparse.coo_array(dense / 2)
    pattern = Pattern(np.ones(len(dense), int), [Blocks(half.row, half.col, 1, 1)])
    return cholesky.analyse(pattern), BlockMatrix(pattern, half.data)


def with_spectrum(values, rng):
    basis = np.linalg.qr(rng.normal(size=(len(values), len(values))))[0]
    return basis * values @ basis.T, basis


@given(seed=st.integers(0, 999), exponent=st.floats(-10, 2))
def test_the_least_shift_and_the_lowest_vector(seed, exponent):
    rng, lowest = np.random.default_rng(seed), -(10**exponent)
    dense, basis = with_spectrum(np.r_[lowest, np.linspace(1, 9, 11)], rng)
    found = least_shift(*from_dense(dense), 1e-15, np.ones(12))
    assert -lowest < found.amount <= -16.1 * lowest
    vector = lowest_vector(found.factor, np.ones(12), rng.normal(size=12))
    assert abs(vector @ basis[:, 0]) == pytest.approx(1, abs=1e-3)


@given(seed=st.integers(0, 999), exponent=st.floats(-6, 8))
def test_a_damped_step_nearly_solves_the_subproblem(seed, exponent):
    rng, radius, values = np.random.default_rng(seed), 10**exponent, np.logspace(-6, 3, 8)
    (dense, basis), gradient, ones = with_spectrum(values, rng), rng.normal(size=8), np.ones(8)
    analysis, matrix = from_dense(dense)
    undamped = least_shift(analysis, matrix, 1e-20, ones)
    step = DampedPath(analysis, matrix, undamped, gradient, ones, torch.from_numpy).step(radius)

    def exact(damping):
        return -basis @ (gradient @ basis / (values + damping))

    def decrease(vector):
        return -gradient @ vector - vector @ dense @ vector / 2

    is_cut, damping = np.linalg.norm(exact(0)) > radius, 0
    if is_cut:
        damping = scipy.optimize.brentq(lambda mu: np.linalg.norm(exact(mu)) - radius, 0, 1e9)
    assert step.on_boundary == is_cut
    assert step.vector.norm() <= radius * (1 + 1e-12)
    assert step.decrease == pytest.approx(decrease(step.vector.numpy()), rel=1e-6)
    assert step.decrease >= 0.9 * decrease(exact(damping))


@pytest.mark.parametrize(
    ("make", "is_heavy"),
    [
        (lambda: nx.random_regular_graph(6, 4000, seed=0), True),
        (lambda: nx.convert_node_labels_to_integers(nx.grid_2d_graph(60, 60)), False),
        (lambda: nx.balanced_tree(4, 6), False),
        (lambda: nx.star_graph(4000), False),
    ],
    ids=["random", "grid", "tree", "star"],
)
def test_heavy_fill_is_foreseen_without_an_analysis(make, is_heavy, monkeypatch):
    graph = make()
    pattern = Pattern(np.full(len(graph), 3), [Blocks(*np.array(graph.edges).T, 3, 3)])
    if is_heavy:
        monkeypatch.delattr(cholesky, "analyse")
    assert (cholesky.LazyAnalysis(pattern).within(2e9) is None) == is_heavy
