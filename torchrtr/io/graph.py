"""Weighted undirected graphs, and the rules that make one of a list of edges."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

Matrix = Any
"""A SciPy CSR array."""


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph with named vertices.

    Attributes:
        weights: the symmetric adjacency matrix, a SciPy CSR array with a zero diagonal.
        names: the vertices, in the order of its rows.
        notes: what the reader skipped or had to assume.
    """

    weights: Matrix
    names: Sequence[Hashable] = field(repr=False)
    notes: tuple[str, ...] = ()


def option(name: str, value: object) -> str:
    """An option as `read_graph` and the command spell it, for a message."""
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name})"
    flag = ",".join(map(str, value)) if isinstance(value, tuple) else value
    return f"{name}={value!r} (--{name} {flag})".replace("'", '"')


def from_edges(
    tails: ArrayLike,
    heads: ArrayLike,
    weights: ArrayLike,
    names: Sequence[Hashable],
    complain: Callable[[int, str], Exception],
    *,
    sums_directions: bool = False,
) -> Graph:
    """Join edges into a graph. `complain(position, cause)` makes the error for one of them.

    Self-loops are dropped, since no cut contains one. Repeats in one direction add up. A pair
    that is given in both directions is one edge, and its two weights must agree, unless
    they are summed.
    """
    rows, columns = np.asarray(tails, dtype=np.int32), np.asarray(heads, dtype=np.int32)
    values, kept, notes = np.asarray(weights, dtype=np.float64), rows != columns, []
    entries = (
        (values, (rows, columns)) if kept.all() else (values[kept], (rows[kept], columns[kept]))
    )
    directed = scipy.sparse.csr_array(entries, (len(names),) * 2)
    del entries
    if loops := len(kept) - int(kept.sum()):
        notes.append(f"ignored {loops} self-loops")
    if repeats := int(kept.sum()) - directed.nnz:
        notes.append(f"added {repeats} repeated edges to their first occurrence")

    summed = scipy.sparse.csr_array(directed + directed.T)
    if sums_directions or summed.nnz == 2 * directed.nnz:
        return Graph(summed, names, tuple(notes))

    del summed
    # An edge of weight zero still counts as given.
    pattern = np.ones(directed.nnz, dtype=bool), directed.indices, directed.indptr
    both_ways = directed * scipy.sparse.csr_array(pattern, directed.shape).T
    # The tolerance lets through a matrix that was symmetric before it was rounded.
    sizes = abs(both_ways) + abs(both_ways.T)
    noise = 1e-6 * np.median(sizes.data) if sizes.nnz else 0.0
    conflicts = (abs(both_ways - both_ways.T) - 1e-6 * sizes > noise).tocoo()
    if conflicts.nnz:
        i, j = conflicts.row[0], conflicts.col[0]
        last = np.flatnonzero((rows == i) & (columns == j) | (rows == j) & (columns == i))[-1]
        raise complain(
            int(last),
            f"{names[i]!r} to {names[j]!r} weighs {directed[i, j]:g}, but the other direction "
            f"{directed[j, i]:g}. To add the two, give {option('directed', 'sum')}.",
        )
    if both_ways.nnz:
        notes.append(f"counted {both_ways.nnz // 2} edges once that are given in both directions")
    directed = directed - both_ways / 2
    return Graph(scipy.sparse.csr_array(directed + directed.T), names, tuple(notes))
