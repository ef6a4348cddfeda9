"""Orders of elimination for a graph: a symmetric CSR pattern with a full diagonal."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from numpy.typing import NDArray

from .blocks import Indices

# With its small relaxed supernodes and panels, SuperLU is quickest on matrices like ours.
SUPERLU = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 4}
# Once a round leaves this many times the first entries, the trees and chains are gone.
_FILLED = 2


def minimum_degree(graph: Any) -> Indices:
    """An order with little fill. Dense nodes, such as cameras, would slow it and go last."""
    degrees = np.diff(graph.indptr)
    is_dense = degrees > 32 + 2 * math.sqrt(len(degrees))
    dense, sparse = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    if len(sparse) > 2:
        # SciPy orders only as part of a factorization, so ask for one that drops everything.
        rest = graph[sparse][:, sparse] if len(dense) else graph
        empty = incomplete_lu(rest, "MMD_AT_PLUS_A", drop_tol=math.inf, fill_factor=1)
        sparse = sparse[np.argsort(empty.perm_c)]
    return np.concatenate([sparse, dense[np.argsort(degrees[dense], kind="stable")]])


def incomplete_lu(graph: Any, order: str, **dropping: float) -> Any:
    """An incomplete factorization of a diagonally dominant matrix with this pattern."""
    degrees = np.diff(graph.indptr)
    is_diagonal = graph.indices == np.repeat(np.arange(len(degrees)), degrees)
    values = np.where(is_diagonal, np.repeat(degrees - 0.999, degrees), -1.0)
    indices = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    matrix = scipy.sparse.csc_array((values, *indices), graph.shape)
    return scipy.sparse.linalg.spilu(
        matrix, permc_spec=order, options={"SymmetricMode": True}, **SUPERLU, **dropping
    )


def independent_low_degree(pattern: Any) -> NDArray[np.bool_]:
    """Rows that share no entry, among the sparser ones. The pattern includes the diagonal."""
    degrees = np.diff(pattern.indptr)
    # Multiples of the golden ratio break ties evenly, and the same way in every run.
    priority = degrees + np.arange(len(degrees)) * 0.6180339887498949 % 1
    priority[degrees > np.median(degrees)] = np.inf
    chosen = np.zeros(len(degrees), dtype=bool)
    for _ in range(2):
        best_around = np.minimum.reduceat(priority[pattern.indices], pattern.indptr[:-1])
        chosen |= (priority == best_around) & (priority < np.inf)
        priority[pattern @ chosen] = np.inf
    return chosen


def has_small_separators(graph: Any) -> bool:
    """Whether it is no wider than a grid in three dimensions, whose width is about n^(2/3).

    On a wider graph, such as a random one, `minimum_degree` can take quadratic time.
    """
    return bool(_width(graph) <= 2 * graph.shape[0] ** (2 / 3))


def dense_core(graph: Any) -> int:
    """A quick and low guess at the nodes that form a dense block in any order; 0 if they are few.

    Trees and hubs are wide too, but vanish in a few rounds that eliminate nodes of low degree.
    """
    most = _FILLED * graph.nnz
    while not has_small_separators(graph):
        chosen = independent_low_degree(graph)
        if (
            graph.nnz > most
            or np.square(np.diff(graph.indptr)[chosen], dtype=float).sum() > 8 * most
        ):
            return _width(graph) // 2
        if (kept := graph[~chosen]).shape[0] < math.sqrt(most):
            break
        graph = kept[:, ~chosen] + kept[:, chosen] @ kept[:, chosen].T
    return 0


def _width(graph: Any) -> int:
    """The largest level of a breadth-first search of the largest component. Each level cuts it."""
    _, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    start = np.argmax(labels == np.bincount(labels).argmax())
    depths = scipy.sparse.csgraph.dijkstra(graph, indices=start, unweighted=True)
    return int(np.bincount(depths[np.isfinite(depths)].astype(int)).max())
