"""The SDP solver and its certificate, against closed forms and dense eigenvalues."""

import csv
import itertools
import math
import tracemalloc
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrtr as rt
from torchrtr import _kernels, sdp
from torchrtr.linalg.lanczos import Lanczos
from torchrtr.sdp import certificate, cholesky

from helpers.problems import DATA, needs_data, randn, scalars


def adjacency(graph):
    return nx.to_scipy_sparse_array(graph, dtype=float)


def random_cost(n, seed=0, density=1.0):
    generator = np.random.default_rng(seed)
    half = np.triu(generator.normal(size=(n, n)) * (generator.random((n, n)) < density))
    return half + half.T


def dual_bound(cost, solution):
    """The certificate's formula, with a dense eigenvalue."""
    y = solution.factor.numpy()
    z = (cost @ y * y).sum(1)
    return z.sum() + len(y) * min(0, np.linalg.eigvalsh(cost - np.diag(z))[0])


def signs(n):
    return np.array(list(itertools.product([1, -1], repeat=n)))


@pytest.mark.parametrize(
    ("graph", "relaxed", "best"),
    [
        (nx.complete_graph(9), 81 / 4, 20),
        (nx.cycle_graph(31), 31 / 2 * (1 + math.cos(math.pi / 31)), 30),
        (nx.petersen_graph(), 12.5, 12),
        (nx.grid_2d_graph(20, 30), 1150, 1150),
        (nx.path_graph(400), 399, 399),
        (nx.star_graph(300), 300, 300),
        (nx.path_graph(2), 1, 1),
        (nx.empty_graph(1), 0, 0),
        (nx.empty_graph(4), 0, 0),
        (nx.disjoint_union(nx.cycle_graph(3), nx.empty_graph(500)), 9 / 4, 2),
    ],
    ids=str,
)
def test_max_cut_in_closed_form(graph, relaxed, best):
    cut = sdp.max_cut(graph)
    relaxation = cut.relaxation
    assert relaxation.certified
    assert relaxation.value - 1e-9 <= relaxed <= relaxation.bound <= relaxed * (1 + 1e-6)
    assert (
        cut.value
        == best
        == nx.cut_size(graph, [v for v, s in zip(cut.names, cut.assignment, strict=True) if s > 0])
    )
    assert torch.allclose(relaxation.factor.norm(dim=1), torch.ones(1).double())


@given(
    seed=st.integers(0, 999),
    n=st.integers(2, 40),
    density=st.sampled_from([0.1, 1]),
    rank=st.sampled_from([None, 1, 2, 3]),
)
def test_the_bound_is_true_at_any_rank(seed, n, density, rank):
    cost = random_cost(n, seed, density)
    solution = sdp.solve(cost, rank=rank, seed=seed)
    y = solution.factor.numpy()
    assert solution.value == pytest.approx((cost @ y * y).sum())
    assert solution.rank == y.shape[1] == (rank or solution.rank)
    assert solution.certified == (solution.gap <= 1e-6) == (solution.status == "certified")
    assert solution.certified or rank
    assert solution.bound <= sdp.solve(cost, 1e-9).value
    if (
        solution.certificate == "factorization"
        and (abs(cost - np.diag(cost.diagonal())).sum(1) > 0).all()
    ):
        assert solution.bound <= dual_bound(cost, solution)


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize(
    ("options", "status"),
    [({}, "certified"), ({"rank": 2}, "rank_too_low"), ({"max_time": 0}, "max_time")],
)
def test_both_kinds_of_proof_are_true_and_tight(monkeypatch, randomized, options, status):
    if randomized:
        monkeypatch.setattr(cholesky, "LARGEST_CORE", 100)
        monkeypatch.setattr(cholesky, "_MOST_ENTRIES", 1000)
    cost = adjacency(nx.random_regular_graph(8, 400, seed=0))
    solution = sdp.solve(cost, **options)
    assert solution.status == status
    assert solution.bound <= sdp.solve(cost).value
    best = dual_bound(cost.toarray(), solution)
    assert solution.bound >= best - 0.2 * (solution.value - best) - 1e-6 * abs(best)
    if status != "max_time":
        assert solution.bound <= best
        assert solution.certificate == ("randomized" if randomized else "factorization")
        assert (0 < solution.failure_probability < 1e-7) == randomized


@given(seed=st.integers(0, 99), degree=st.sampled_from([2, 3, 6]), side=st.sampled_from([-1, 1]))
def test_the_factorization_decides_definiteness_to_the_last_digits(seed, degree, side):
    matrix = adjacency(nx.random_regular_graph(degree, 500, seed=seed))
    diagonal = np.random.default_rng(seed).random(500)
    lowest = np.linalg.eigvalsh(matrix.toarray() + np.diag(diagonal))[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cholesky, "_FLOPS_PER_ENTRY", 1)
        patch.setattr(cholesky, "has_small_separators", lambda _: False)
        in_rounds = cholesky.Cholesky.plan(matrix)
        patch.setattr(cholesky, "has_small_separators", lambda _: True)
        by_supernodes = cholesky.Cholesky.plan(matrix)
    assert in_rounds.rounds
    assert by_supernodes.supernodal or _kernels.native is None
    for plan in (in_rounds, by_supernodes):
        assert plan.succeeds(diagonal - lowest + side * 1e-11) == (side > 0)


def test_the_margin_counts_every_term_of_a_grids_factor():
    matrix = adjacency(nx.convert_node_labels_to_integers(nx.grid_2d_graph(15, 20)))
    plan = cholesky.Cholesky.plan(matrix)
    if not plan.supernodal:
        pytest.skip("the kernels were not built")
    order = plan.supernodal[0].old_rows
    factor = np.linalg.cholesky(5 * np.eye(300) - matrix.toarray()[order][:, order])
    assert (plan.terms[order] >= np.count_nonzero(factor, axis=1)).all()


def is_definite(matrix, shift):
    """In exact arithmetic."""
    rows = [[Fraction(entry) for entry in row] for row in matrix.tolist()]
    for k, pivot_row in enumerate(rows):
        if (pivot := pivot_row[k] + Fraction(shift)) <= 0:
            return False
        for row in rows[k + 1 :]:
            row[k + 1 :] = [
                a - row[k] * b / pivot
                for a, b in zip(row[k + 1 :], pivot_row[k + 1 :], strict=True)
            ]
    return True


def test_the_margin_covers_indefinite_matrices_that_rounding_lets_pass():
    generator, passed = np.random.default_rng(0), 0
    for _ in range(60):
        factor = generator.normal(size=(8, 7))
        matrix = np.triu(factor @ factor.T) + np.triu(factor @ factor.T, 1).T
        plan = cholesky.Cholesky.plan(matrix - np.diag(diagonal := matrix.diagonal()))
        if plan.succeeds(diagonal) and not is_definite(matrix, 0):
            passed += 1
            assert is_definite(matrix, plan.rounding_margin(diagonal))
    assert passed


def test_the_randomized_certificate_has_the_risk_that_it_states(monkeypatch):
    n = 400
    eigenvalues = torch.cat([torch.tensor([-0.01 - 1e-9]), torch.linspace(0, 1, n - 1)]).double()
    start = torch.full((n,), (n - 1) ** -0.5, dtype=torch.float64)
    start[0] = 1.01 * scipy.stats.beta.ppf(1e-9, 0.5, (n - 1) / 2) ** 0.5
    certifier = certificate.Certifier(sdp.cost.Cost.of(np.zeros((n, n))), torch.device("cpu"), 0)
    monkeypatch.setattr(certifier, "_factorization", None)
    monkeypatch.setattr(
        certifier, "lanczos", lambda _: Lanczos(eigenvalues.mul, lambda v: v, start)
    )
    slack = certificate.Slack(torch.zeros_like, start[:, None].sign(), 0.0)
    assert certifier.prove(slack, 0.01, lambda: False) is None
    assert certifier.prove(slack, 0.02, lambda: False).kind == "randomized"


@pytest.mark.slow
def test_heavy_fill_in_is_foreseen():
    generator = np.random.default_rng(0)
    edges = scipy.sparse.coo_array(
        (np.ones(300_000), generator.integers(60_000, size=(2, 300_000))), (60_000,) * 2
    )
    assert cholesky.Cholesky.plan(sdp.cost.Cost.of(edges.tocsr()).matrix) is None


def test_a_large_sparse_problem_is_never_dense():
    n = 30_000
    tracemalloc.start()
    solution = sdp.solve(
        scipy.sparse.diags_array(np.arange(n - 1) % 3 > 0, offsets=1, dtype=float), rank=3
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (solution.certificate, solution.value) == (
        "factorization",
        pytest.approx(1 - 2 * n / 3, rel=1e-6),
    )
    assert peak < 1000 * n


@pytest.mark.parametrize("start", [torch.ones(60, 1), randn(60, 2)], ids=["critical", "random"])
def test_the_staircase_climbs_from_a_rank_that_is_too_low(start):
    cost = random_cost(60)
    solution = sdp.solve(cost, start=start)
    assert solution.certified
    assert solution.rank > 2
    assert solution.value == pytest.approx(sdp.solve(cost).value, rel=1e-6)


def test_a_fixed_rank_escapes_a_start_of_lower_rank():
    solution = sdp.solve(random_cost(60), rank=12, start=torch.ones(60, 1))
    assert (solution.certified, solution.rank) == (True, 12)


def test_a_warm_start_saves_work_and_a_loose_tolerance_too():
    cost = random_cost(150)
    cold = sdp.solve(cost)
    assert sdp.solve(cost, start=cold.factor).hessian_evaluations < cold.hessian_evaluations / 2
    assert sdp.solve(cost, 1e-2).hessian_evaluations < cold.hessian_evaluations


def test_a_tolerance_below_rounding_stalls_with_a_true_bound():
    solution = sdp.solve(adjacency(nx.petersen_graph()), 1e-17)
    assert (solution.status, solution.certified) == ("stalled", False)
    assert -20 - 1e-9 < solution.bound <= -20


def test_an_optimum_of_zero_can_be_certified():
    solution = sdp.solve(nx.laplacian_matrix(nx.petersen_graph()))
    assert solution.certified
    assert solution.bound <= 0 <= solution.value + 1e-12


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize(
    "convert",
    [
        torch.tensor,
        lambda c: torch.tensor(c, dtype=torch.float32, requires_grad=True),
        lambda c: torch.tensor(c).to_sparse(),
        lambda c: torch.tensor(c).to_sparse_csr(),
        scipy.sparse.csc_matrix,
        scipy.sparse.coo_array,
        lambda c: c.astype(int),
        lambda c: c.tolist(),
        lambda c: np.triu(c) + np.triu(c, 1),
    ],
)
def test_every_kind_of_matrix_gives_the_same_result(convert):
    cost = (3 * random_cost(30, density=0.1)).round()
    with torch.random.fork_rng():
        state = torch.get_rng_state()
        assert sdp.solve(convert(cost)).value == pytest.approx(sdp.solve(cost).value, rel=1e-12)
        assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1e8, 1e200])
def test_scale_changes_nothing(scale):
    solution = sdp.solve(scale * adjacency(nx.petersen_graph()))
    assert solution.certified
    assert solution.value / scale == pytest.approx(-20)


def test_weights_of_very_different_sizes():
    graph = nx.barabasi_albert_graph(300, 2, seed=0)
    for k, (u, v) in enumerate(graph.edges):
        graph[u][v]["weight"] = 10.0 ** (k % 7 - 3)
    assert sdp.max_cut(graph).relaxation.certified


def test_one_huge_penalty_does_not_loosen_the_gap():
    weights = np.triu(np.random.default_rng(0).random((60, 60)) < 0.1, 1) * 1.0
    weights[0, 1] = -1e6
    relaxation = sdp.max_cut(weights, max_time=20).relaxation
    assert relaxation.gap == pytest.approx(relaxation.bound / relaxation.value - 1)


def test_follows_the_inputs_device():
    cost = torch.tensor(random_cost(300, density=0.02))
    with torch.device("meta"):
        assert sdp.max_cut(cost).assignment.device == cost.device
        assert sdp.solve(cost.to_sparse(), start=cost[:, :1] + 1).certified


@pytest.mark.parametrize(
    ("cost", "options", "cause"),
    [
        (np.ones((2, 3)), {}, "square"),
        (np.ones((0, 0)), {}, "with entries"),
        (np.full((2, 2), np.nan), {}, "NaN"),
        (np.eye(2) * 1j, {}, "real"),
        ("G1.txt", {}, "not str"),
        (np.ones((2, 2)), {"tol": 0}, "tol"),
        (np.ones((2, 2)), {"rank": 0}, "rank"),
        (np.ones((2, 2)), {"start": np.ones((3, 2))}, "2 rows"),
        (np.ones((2, 2)), {"start": np.zeros((2, 2))}, "zero vector"),
    ],
)
def test_bad_input(cost, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        sdp.solve(cost, **options)


def test_log_and_progress(tmp_path, capsys):
    solution = sdp.solve(random_cost(60), start=randn(60, 2), log=tmp_path, progress=True)
    logged = scalars(tmp_path)
    ranks = list(logged["sdp/rank"].values())
    assert (ranks[0], ranks[-1]) == (2, solution.rank)
    assert list(logged["loss"].values())[-1] == pytest.approx(solution.value)
    assert "grad_norm" in capsys.readouterr().err


@pytest.mark.parametrize(
    "eps_h", [1, *(pytest.param(e, marks=pytest.mark.slow) for e in (0.1, 0.01))]
)
def test_the_papers_gap_bound_at_rank_n_plus_one(eps_h):
    n, cost = 10, torch.tensor(adjacency(nx.petersen_graph()).toarray())
    y = rt.ManifoldParameter(randn(n, n + 1), rt.Oblique(), "exp")
    result = rt.RTR([y], eps_g=math.inf, eps_h=eps_h).minimize(lambda: (y * (cost @ y)).sum())
    assert result.status == "second_order"
    assert 0 <= result.loss + 20 <= n * eps_h / 2


@given(seed=st.integers(0, 999))
def test_applications_bracket_the_exhaustive_optimum(seed):
    weights, every = random_cost(9, seed), signs(9)
    np.fill_diagonal(weights, 0)
    edges = (weights > 0).astype(float)
    problems = [
        (sdp.max_cut(weights), lambda x: (weights.sum() - x @ weights @ x) / 4),
        (sdp.synchronize(weights), lambda x: x @ weights @ x / 2),
        (sdp.detect_communities(edges), lambda x: x @ (edges - edges.mean()) @ x / 2),
    ]
    for found, objective in problems:
        x = found.assignment.numpy()
        assert found.value == pytest.approx(objective(x))
        assert max(map(objective, x * (1 - 2 * np.eye(9)))) <= found.value + 1e-9
        assert found.value - 1e-9 <= max(map(objective, every)) <= found.relaxation.bound


def test_robust_pca_against_all_sign_patterns():
    data = randn(10, 4).numpy()
    found = sdp.robust_pca(data, 3)
    assert torch.allclose(found.components @ found.components.T, torch.eye(3).double())
    for k, v in enumerate(found.components.numpy()):
        best = np.linalg.norm(signs(10) @ data, axis=1).max()
        assert found.values[k] == pytest.approx(best)
        assert best <= found.bounds[k] <= math.sqrt(math.pi / 2) * best
        data = data - np.outer(data @ v, v)
    with pytest.raises(ValueError, match="has rank 4"):
        sdp.robust_pca(randn(10, 4), 5)


def test_a_low_rank_term_is_not_written_out_at_large_size(monkeypatch):
    monkeypatch.setattr(certificate, "_WRITE_OUT_UP_TO", 100)
    found = sdp.detect_communities(nx.planted_partition_graph(2, 100, 0.3, 0.03, seed=0))
    assert (found.relaxation.certified, found.relaxation.certificate) == (True, "randomized")
    assert found.assignment.tolist() == [1] * 100 + [-1] * 100


def test_what_the_entries_of_a_graph_mean():
    multi = nx.MultiDiGraph([("a", "b"), ("a", "b"), ("b", "c"), ("c", "b"), ("c", "c")])
    assert sdp.max_cut(multi).value == sdp.max_cut([[0, 2, 0], [0, 0, 1], [0, 1, 5]]).value == 3
    with pytest.raises(ValueError, match="not symmetric"):
        sdp.max_cut([[0, 1], [2, 0]])


def public_problems():
    if not DATA.is_dir():
        return [None]
    with (DATA / "optima.csv").open() as file:
        return [
            pytest.param(row, id=row["file"])
            for row in csv.DictReader(file)
            if int(row["n"]) <= 5000
        ]


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("row", public_problems())
def test_public_optima(row):
    optimum = float(row["sdp_optimum"])
    if row["file"].endswith(".dat-s"):
        solution = sdp.solve(-sdp.read_sdpa(DATA / row["file"]))
    else:
        cut = sdp.max_cut(sdp.read_graph(DATA / row["file"]))
        solution = cut.relaxation
        assert row["file"] != "gset/G1.txt" or cut.value >= 0.99 * 11624
    assert (solution.certified, solution.certificate) == (True, "factorization")
    assert abs(solution.value) == pytest.approx(optimum, rel=1e-6)
    assert optimum <= abs(solution.bound) <= optimum * (1 + 1e-6)


def test_a_cuts_value_keeps_its_digits_beside_a_huge_penalty():
    weights = [[0, -1e12, 0.1], [0, 0, 0.2], [0, 0, 0]]
    assert sdp.max_cut(weights).value == 0.1 + 0.2


def test_isolated_vertices_are_left_out_of_the_rounding(monkeypatch):
    sizes, search = [], sdp.rounding._search
    monkeypatch.setattr(
        sdp.rounding, "_search", lambda cost, *rest: sizes.append(cost.size) or search(cost, *rest)
    )
    one_edge = scipy.sparse.coo_array(([2.0], ([5], [7])), (10**6, 10**6))
    assert (sdp.max_cut(one_edge).value, sizes) == (2, [2])


def test_trust_regions_finish_what_the_sweeps_leave(monkeypatch):
    monkeypatch.setattr(sdp.staircase, "_MOST_LEADING", 1)
    solution = sdp.solve(adjacency(nx.cycle_graph(101)))
    assert (solution.certified, solution.value) == (
        True,
        pytest.approx(-202 * math.cos(math.pi / 101)),
    )


def test_a_large_problem_skips_ranks(monkeypatch):
    weights = nx.to_scipy_sparse_array(nx.gnm_random_graph(1500, 30_000, seed=0), dtype=float)
    expected = sdp.solve(weights)
    monkeypatch.setattr(sdp.staircase, "_LARGE", 100)
    found = sdp.solve(weights, start=randn(1500, 3))
    assert found.certified
    assert found.rank % 8 == 0
    assert found.value == pytest.approx(expected.value, rel=1e-6)


def uneven_graph(kind, size=1200):
    generator = np.random.default_rng(0)
    ends, weights = generator.integers(size, size=(2, 5 * size)), np.ones(5 * size)
    if kind == "hub":
        ends[0, : 2 * size] = 0
    elif kind == "power law":
        ends[0] = size * generator.random(5 * size) ** 4
    else:
        weights = generator.lognormal(0, 2, 5 * size)
    return sdp.cost.Cost.of(scipy.sparse.csr_array((weights, tuple(ends)), (size, size))).matrix


@pytest.mark.parametrize("kind", ["hub", "power law", "heavy weights"])
@pytest.mark.parametrize("proof", ["randomized", "factorization"])
def test_the_bound_after_max_time_is_tight_at_uneven_degrees(monkeypatch, kind, proof):
    cost = uneven_graph(kind)
    optimum = sdp.solve(cost, 1e-5)
    if proof == "randomized":
        monkeypatch.setattr(cholesky.Cholesky, "plan", lambda _: None)
    proved = sdp.solve(cost, 1e-3)
    stopped = sdp.solve(cost, start=proved.factor, max_time=0)
    assert proved.certified
    assert stopped.certificate == proof
    assert stopped.bound <= optimum.value
    assert stopped.gap < 2 * proved.gap


@pytest.mark.parametrize("kind", ["hub", "power law", "heavy weights"])
def test_a_shift_that_is_larger_in_heavy_rows_is_paid_for_in_full(monkeypatch, kind):
    monkeypatch.setattr(cholesky.Cholesky, "plan", lambda _: None)
    cost = uneven_graph(kind, 300).toarray()
    solution = sdp.solve(cost, rank=3)
    y, sums = solution.factor.numpy(), abs(cost).sum(1)
    diagonal = np.diag(np.maximum(sums / sums.mean() / 2, 1))
    lowest = scipy.linalg.eigvalsh(cost - np.diag((cost @ y * y).sum(1)), diagonal)[0]
    assert solution.certificate == "randomized"
    assert 1 <= (solution.bound - solution.value) / (lowest * diagonal.trace()) < 1.6


def test_the_proof_after_max_time_keeps_to_its_budget(monkeypatch):
    cost = uneven_graph("hub")
    start, steps, extend = sdp.solve(cost).factor, [], Lanczos.extend
    monkeypatch.setattr(cholesky.Cholesky, "plan", lambda _: None)
    monkeypatch.setattr(certificate, "_MOST_FREE_STEPS", 500)
    monkeypatch.setattr(Lanczos, "extend", lambda self, k: steps.append(k) or extend(self, k))
    sdp.solve(cost, start=start, max_time=0)
    assert sum(steps) == 500
    steps.clear()
    sdp.solve(cost, max_time=0)  # At a random point the first steps settle it.
    assert sum(steps) == 200


@pytest.mark.parametrize(
    "dominate",
    [
        lambda noise: noise + 0.5,
        lambda noise: noise + 5,
        lambda noise: noise < 0.4,
        lambda noise: noise + 3 * np.outer(*[np.linspace(0, 1, len(noise))] * 2),
        lambda noise: noise + np.outer(*[np.sign(noise[0])] * 2),
    ],
    ids=["uniform", "far from zero", "nearly complete", "outer product", "signed"],
)
def test_a_dominant_eigenvalue_costs_few_more_products(dominate):
    noise = np.random.default_rng(0).random((400, 400)) - 0.5
    centred, found = (sdp.solve(np.triu(each, 1)) for each in (noise, dominate(noise)))
    assert found.certified
    assert found.hessian_evaluations < 4 * centred.hessian_evaluations
