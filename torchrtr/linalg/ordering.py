"""Orders of elimination for a graph: a symmetric CSR pattern with a full diagonal."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from .blocks import Indices

# With its small relaxed supernodes and panels, SuperLU is quickest on matrices like ours.
SUPERLU = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 4}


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
