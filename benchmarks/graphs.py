"""The certified SDP solver and its cuts, beside Pymanopt."""

from functools import partial

import numpy as np
import pymanopt
import scipy.sparse

from torchrtr import sdp

from .report import Table
from .timing import DEFAULT, in_turns, require_agreement, timed

# Gset's graphs, with the best cuts in the literature.
BEST_CUTS = {"G1": 11624, "G11": 564, "G14": 3064, "G22": 13359, "G32": 1410}
BEST_CUTS |= {"G48": 6000, "G55": 10299, "G70": 9591, "G81": 14060}
# Pymanopt takes from ten seconds to many minutes on the others.
FOR_PYMANOPT = "G1", "G11", "G14", "G22"


def with_hubs(seed, size=5000, links=3):
    """Barabási and Albert's graph: a new vertex joins the ends of random earlier edges."""
    generator, ends = np.random.default_rng(seed), [0, 1]
    for vertex in range(2, size):
        for other in {ends[k] for k in generator.integers(len(ends), size=links)}:
            ends += [vertex, other]
    half = scipy.sparse.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), (size, size))
    return half + half.T


def cost_matrix(weights):
    """−L/4, so that the minimum is minus the relaxed cut."""
    return scipy.sparse.csr_array((weights - scipy.sparse.diags_array(weights.sum(1))) / 4)


def certified(matrix, seed):
    def solve():
        solution = sdp.solve(matrix, seed=seed)
        assert solution.certified, solution
        return solution

    return solve


def theirs(matrix, rank, seed):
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
        min_gradient_norm=1e-4, max_iterations=10_000, verbosity=0
    )
    return lambda: optimizer.run(task, initial_point=start)


def run(arguments):
    seed, columns = arguments.seed, ["graph", "n", "rank", "torchrtr", "over Pymanopt"]
    solves = Table("Max-Cut relaxations", columns, columns[-1])
    cuts = Table("Cuts", ["graph", "cut", "below the best known", "time"])
    graphs = {
        name: sdp.read_graph(arguments.data / "gset" / f"{name}.txt").weights for name in BEST_CUTS
    }
    sdp.max_cut(graphs["G14"])
    for name, weights in (graphs | {"with hubs": with_hubs(seed)}).items():
        matrix, size, over_peer = cost_matrix(weights), weights.shape[0], ""
        (us,) = in_turns({0: (certified(matrix, seed), DEFAULT)}, arguments.rounds).values()
        if name in FOR_PYMANOPT:
            (peer,) = in_turns({0: (theirs(matrix, us.answer.rank, seed), (1, 1))}, 1).values()
            require_agreement(name, us.answer.value, float(peer.answer.cost), 1e-6)
            over_peer = peer.over(us)
        solves.add(name, f"{size:,}", us.answer.rank, us, over_peer)
        if name in BEST_CUTS:
            seconds, cut = timed(partial(sdp.max_cut, weights, seed=seed))
            miss = 1 - cut.value / BEST_CUTS[name]
            cuts.add(name, f"{cut.value:.0f}", f"{miss:.2%}", f"{seconds:.2f} s")
    return [solves, cuts]
