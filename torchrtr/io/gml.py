"""GML: keys, each with a number, a string or a bracketed list of further keys."""

import html
import re
from typing import Any

from .attributed import Columns, Edge, attributed_graph, by_name, first_graph
from .fields import shorten, whole_number
from .graph import Graph
from .text import TextFile

Entry = tuple[int, str, Any]
"""A key's line, the key, and its value: a string or a list of entries."""

_TOKEN = re.compile(r'"[^"]*"?|#.*|[\[\]\n]|[^\s\[\]"]+')


def read_gml(file: TextFile, columns: Columns) -> Graph:
    graph = first_graph(file, _lists(_parse(file), "graph"))
    labels: dict[str, str] = {}
    for line, node in _lists(graph, "node"):
        values = _attributes(node)
        if (vertex := _vertex(values.get("id"))) is None or vertex in labels:
            raise file.error(line, "this node has no id, or that of an earlier node.")
        labels[vertex] = values.get("label", vertex)
    edges, is_directed = [], _attributes(graph).get("directed", "0") != "0"
    for line, edge in _lists(graph, "edge"):
        values = _attributes(edge)
        tail, head = (_vertex(values.pop(end, None)) for end in ("source", "target"))
        if tail not in labels or head not in labels:
            raise file.error(line, "this edge's source or target is not the id of a node.")
        edges.append(Edge(line, tail, head, is_directed, values))
    return attributed_graph(file, labels, edges, columns, {})


def _lists(entries: list[Entry], wanted: str) -> list[tuple[int, list[Entry]]]:
    return [(n, value) for n, key, value in entries if key == wanted and isinstance(value, list)]


def _attributes(entries: list[Entry]) -> dict[str, str]:
    return by_name(
        (key, value if isinstance(value, str) else "a list") for _, key, value in entries
    )


def _vertex(name: str | None) -> Any:
    """1 and +1 are the same one, but 007 is a label."""
    number = None if name is None or name.isdecimal() else whole_number(name)
    return name if number is None else str(number)


def _parse(file: TextFile) -> list[Entry]:
    lists: list[list[Entry]] = [[]]
    line, key = 1, None
    for token in (match[0] for match in _TOKEN.finditer(file.text)):
        if token[0] in "#\n":
            pass
        elif key is None and token == "]" and len(lists) > 1:
            lists.pop()
        elif key is None and token[0].isidentifier():
            key = token
        elif key is None or token == "]":
            wanted = "a key" if key is None else f"a value for {shorten(key)}"
            raise file.error(line, f"expected {wanted}, but found {shorten(token)}.")
        else:
            value = [] if token == "[" else _unescaped(token.strip('"'))
            lists[-1].append((line, key, value))
            lists += [value] if isinstance(value, list) else []
            key = None
        line += token.count("\n")
    if len(lists) > 1:
        raise file.error(file.last_line, "the file ends inside a list. It looks truncated.")
    return lists[0]


def _unescaped(text: str) -> str:
    return re.sub(r"&#?\w{1,30};", lambda m: html.unescape(m[0]), text) if "&" in text else text
