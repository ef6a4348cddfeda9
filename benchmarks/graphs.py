"""The certified SDP solver, beside Pymanopt with hand-written sparse derivatives."""

import math

import numpy as np
import pymanopt
import scipy.sparse

from torchrtr import sdp

from .timing import DEFAULT, best_threads, header, in_turns, require_agreement, row, summarize

GRAPHS = ["G1", "G11", "G14", "G22", "G32", "G55"]


def cost_matrix(folder, name):
    """−L/4, so that the minimum is minus the relaxed cut."""
    weights = sdp.read_graph(folder / "gset" / f"{name}.txt").weights
    return scipy.sparse.csr_array((weights - scipy.sparse.diags_array(weights.sum(1))) / 4)


def ours(matrix, seed):
    def solve():
        solution = sdp.solve(matrix, seed=seed)
        assert solution.certified, solution
        return solution

    return solve


def theirs(matrix, rank, seed, max_iterations=10_000):
    manifold = pymanopt.manifolds.Oblique(rank, matrix.shape[0])  # Its unit vectors are columns.
    wrap, doubled = pymanopt.function.numpy(manifold), 2 * matrix
    task = pymanopt.Problem(
        manifold,
        wrap(lambda y: np.vdot(y.T, matrix @ y.T)),
        euclidean_gradient=wrap(lambda y: (doubled @ y.T).T),
        euclidean_hessian=wrap(lambda y, u: (doubled @ u.T).T),
    )
    # In this memory order the transposes above are free.
    start = np.random.default_rng(seed).normal(size=(matrix.shape[0], rank)).T
    start /= np.linalg.norm(start, axis=0)
    optimizer = pymanopt.optimizers.TrustRegions(
        min_gradient_norm=1e-4, max_iterations=max_iterations, verbosity=0
    )
    return lambda: optimizer.run(task, initial_point=start)


def run(arguments):
    header(
        "Max-Cut relaxations",
        "graph",
        "n",
        "torchrtr",
        "rank",
        "Pymanopt",
        "ratio",
        "Pymanopt at our rank",
        "ratio",
    )
    ratios, seed, rounds = {}, arguments.seed, min(arguments.rounds, 3)
    for name in GRAPHS:
        matrix = cost_matrix(arguments.data, name)
        size, low_rank = matrix.shape[0], ours(matrix, seed)().rank
        contenders = {"ours": (ours(matrix, seed), DEFAULT)}
        for key, rank in (("usual", math.ceil(math.sqrt(2 * size))), ("low", low_rank)):
            setting = best_threads(theirs(matrix, rank, seed, max_iterations=8), uses_torch=False)
            contenders[key] = theirs(matrix, rank, seed), setting
        if name == "G32":
            contenders["G81"] = ours(cost_matrix(arguments.data, "G81"), seed), DEFAULT
        times = in_turns(contenders, rounds)
        us, usual, low = times["ours"], times["usual"], times["low"]
        for peer in (usual, low):
            require_agreement(name, us.answer.value, float(peer.answer.cost), 1e-6)
        ratios[name] = usual.median / us.median
        row(
            name,
            f"{size:,}",
            us,
            low_rank,
            usual,
            f"{ratios[name]:.1f}×",
            low,
            f"{low.median / us.median:.1f}×",
        )
        if "G81" in times:
            large, reference = times["G81"], usual
    summarize(ratios)
    print(f"\nG81 (n = 20,000), certified at rank {large.answer.rank}: {large}.", end=" ")
    print(f"Pymanopt on G32 takes {reference.median / large.median:.2f} times as long.")
    return ratios
