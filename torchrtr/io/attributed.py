"""Graphs whose edges have named attributes, and which of those is the weight."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeVar

from .fields import LARGEST, shorten
from .graph import Graph, option
from .source import Source
from .text import TextFile

T = TypeVar("T")
Columns = Sequence[int | str] | None

WEIGHT_NAME = re.compile(
    r"(edge)?(weights?|value|cost|capacity|strength|rating|score|sign|count)|w"
)

# Numbers that identify or date an edge.
_NO_WEIGHT = {"id", "key", "start", "end", "networkx_key"}


class Edge(NamedTuple):
    line: int
    tail: str
    head: str
    is_directed: bool
    values: dict[str, str]


def weight_attribute(source: Source, numeric: Collection[str], columns: Columns) -> str | None:
    """Which of the edges' numeric attributes is the weight. It says so, unless that is plain."""
    if columns is not None:
        if len(columns) == 3 and columns[2] not in numeric:
            raise source.error(None, f"no edge has the numeric attribute {columns[2]!r}.")
        return str(columns[2]) if len(columns) == 3 else None
    if "weight" in numeric:
        return "weight"
    likely = [name for name in numeric if name.lower() == "weight"]
    likely = likely or [name for name in numeric if WEIGHT_NAME.fullmatch(name.lower())]
    if len(likely) > 1:
        raise source.error(
            None,
            f"any of {', '.join(sorted(likely))} may be the weight. Choose one, as in "
            f"{option('columns', (0, 1, min(likely)))}.",
        )
    if likely:
        source.notes.append(f"used the attribute {likely[0]!r} as the weight")
    elif numeric:
        source.notes.append(
            "gave each edge the weight 1; for an attribute, give "
            f"{option('columns', (0, 1, min(numeric)))}"
        )
    return likely[0] if likely else None


def by_name(cells: Iterable[tuple[str, str]]) -> dict[str, str]:
    """An attribute that is given twice, as one that changes with time is, has no one value."""
    values: dict[str, str] = {}
    for name, value in cells:
        values[name] = value if values.get(name, value) == value else "several values"
    return values


def first_graph(file: TextFile, graphs: list[tuple[int, T]]) -> T:
    """Of the graphs in a file, each with its line."""
    if not graphs:
        raise file.error(file.last_line, "the file holds no graph.")
    if len(graphs) > 1:
        file.notes.append(f"read only the first graph; ignored those from line {graphs[1][0]} on")
    return graphs[0][1]


def attributed_graph(
    file: TextFile,
    labels: dict[str, str],
    edges: list[Edge],
    columns: Columns,
    defaults: dict[str, str],
) -> Graph:
    """The vertices are named by their labels, or by their ids if two share a label."""
    numeric = {
        name
        for values in (defaults, *(edge.values for edge in edges))
        for name, value in values.items()
        if _is_number(value) or name.lower() == "weight"
    }
    name = weight_attribute(file.source, numeric - _NO_WEIGHT, columns)
    places = {vertex: place for place, vertex in enumerate(labels)}
    tails, heads, weights = [], [], []
    for edge in edges:
        weight = edge.values.get(name, defaults.get(name, "1")) if name else "1"
        if not _is_number(weight):
            raise file.error(
                edge.line,
                f"expected a finite weight below 1e280, but found {shorten(weight)}. To do without "
                f"weights, give {option('columns', (0, 1))}.",
            )
        ends = [places.setdefault(end, len(places)) for end in (edge.tail, edge.head)]
        # Undirected edges between the same vertices are repeats, whichever end comes first.
        tail, head = ends if edge.is_directed else sorted(ends)
        tails.append(tail)
        heads.append(head)
        weights.append(float(weight))
    file.source.check_size(None, len(places))
    names = [labels.get(vertex, vertex) for vertex in places]
    names = names if len(set(names)) == len(names) else list(places)
    return file.source.graph(tails, heads, weights, names, [edge.line for edge in edges])


def _is_number(text: str) -> bool:
    try:
        return math.fabs(float(text)) < LARGEST
    except ValueError:
        return False
