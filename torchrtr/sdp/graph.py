"""Graphs from matrices or NetworkX."""

from typing import Any

import numpy as np
import scipy.sparse

from ..io.graph import Graph, from_edges
from .cost import as_square_matrix

__all__ = ["Graph", "as_graph"]


def as_graph(data: Any, name: str) -> Graph:
    """A graph from a `Graph`, a NetworkX graph or an adjacency matrix."""
    if isinstance(data, Graph):
        return data
    if hasattr(data, "nodes") and hasattr(data, "edges"):
        names = list(data.nodes)
        index = {vertex: position for position, vertex in enumerate(names)}
        edges = list(data.edges(data="weight", default=1))
        ends = [index[u] for u, _, _ in edges], [index[v] for _, v, _ in edges]
        try:
            weights = np.array([weight for *_, weight in edges], dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Each 'weight' in {name} must be a number: {error}.") from None
        shape = len(names), len(names)
        data = scipy.sparse.coo_array((weights, ends), shape) if names else np.zeros(shape)
    else:
        names = None
    entries = scipy.sparse.coo_array(as_square_matrix(data, name))
    entries.eliminate_zeros()
    names_or_rows = range(entries.shape[0]) if names is None else names

    def complain(_: int, cause: str) -> Exception:
        return ValueError(f"{name} is not symmetric: {cause}")

    return from_edges(entries.row, entries.col, entries.data, names_or_rows, complain)
