"""GML, GraphML, GEXF and Pajek, which NetworkX reads; and the weight among an edge's attributes."""

import io
import math
import re
from collections.abc import Collection, Sequence
from typing import Any

from .._warnings import filtered_warnings
from .fields import LARGEST, is_comment
from .graph import Graph, option
from .source import FileError, Source
from .text import TextFile

Columns = Sequence[int | str] | None

WEIGHT_NAME = re.compile(
    r"(edge)?(weights?|value|cost|capacity|strength|rating|score|sign|count)|w"
)

_STARTS = {
    "graphml": r"<(\w+:)?graphml\b",
    "gexf": r"<(\w+:)?gexf\b",
    "gml": r"(?m)^[ \t]{0,200}graph\s{0,200}\[",
    "pajek": r"(?im)^[ \t]{0,200}\*vertices\b",
}
_NOT_READ = {
    r"\s*(strict\s+)?(di)?graph\b[^\n{]{0,100}\n?\{": "Graphviz's DOT",
    r'\s*(\[\s*)?\{\s*"': "JSON",
    r"(?is)\s*<(!doctype html|html)": "a web page, perhaps in place of a download",
    r"(?s)\s*<\?xml.*<Workbook": "a spreadsheet",
    r"\s*<\?xml": "XML, but neither GraphML nor GEXF",
}
# The opening words come within so many characters.
_TOP = 2**14


def attributed_format(file: TextFile) -> str | None:
    top = file.text[:_TOP]
    for name, start in _STARTS.items():
        if re.search(start, top):
            return name
    for start, what in _NOT_READ.items():
        if re.match(start, top):
            raise file.error(1, f"this is {what}. Save the graph as an edge list or as GraphML.")
    return None


def weight_attribute(source: Source, numeric: Collection[str], columns: Columns) -> str | None:
    """Which of the edges' numeric attributes is the weight. It says so, unless that is plain."""
    if columns is not None:
        return columns[2] if len(columns) == 3 and columns[2] in numeric else None  # type: ignore[return-value]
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


def read_attributed(file: TextFile, format: str, columns: Columns) -> Graph:
    try:
        import networkx
    except ImportError:
        raise file.error(
            None,
            f"reading {format} needs NetworkX. Install the extra: pip install "
            "'torchrtr[networkx]'.",
        ) from None
    try:
        with filtered_warnings("ignore"):
            graph = _PARSERS[format](networkx, file)
    except FileError:
        raise
    except Exception as error:  # NetworkX lets a dozen kinds through.
        raise file.error(None, f"this is not valid {format}, or is truncated: {error}.") from None

    source, defaults = file.source, graph.graph.get("edge_default")
    source.check_size(None, len(graph))
    defaults = defaults if isinstance(defaults, dict) else {}
    edges = [(u, v, defaults | data) for u, v, data in graph.edges(data=True)]
    numeric = {
        name
        for *_, data in edges
        for name, value in data.items()
        if _is_number(value) or name == "weight"
    }
    name = weight_attribute(
        source, numeric - {"id", "key", "start", "end", "networkx_key"}, columns
    )
    if name is None and columns and len(columns) == 3:
        raise file.error(None, f"no edge has the numeric attribute {columns[2]!r}.")
    weights = [data.get(name, 1) for *_, data in edges]
    if wrong := [weight for weight in weights if not _is_number(weight)]:
        raise file.error(None, f"expected a finite weight below 1e280, but found {wrong[0]!r}.")
    places = {vertex: place for place, vertex in enumerate(graph)}
    labels = [str(data.get("label", vertex)) for vertex, data in graph.nodes(data=True)]
    names = labels if len(set(labels)) == len(labels) else list(map(str, graph))
    tails, heads = ([places[edge[end]] for edge in edges] for end in (0, 1))
    return source.graph(tails, heads, list(map(float, weights)), names)


def _is_number(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and math.fabs(float(value)) < LARGEST
    except (TypeError, ValueError, OverflowError):
        return False


def _xml(file: TextFile) -> io.BytesIO:
    if "<!ENTITY" in file.text:
        raise file.error(
            None, "the XML defines entities, which could fill the memory. Remove them."
        )
    return io.BytesIO(
        re.sub(r"^<\?xml.*?\?>", "", file.text.lstrip(), count=1, flags=re.S).encode()
    )


def _gml(networkx: Any, file: TextFile) -> Any:
    # NetworkX wants ASCII, and refuses repeated edges unless it is told of them.
    text = re.sub(_STARTS["gml"], r"\g<0> multigraph 1 ", file.text, count=1)
    return networkx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)


def _pajek(networkx: Any, file: TextFile) -> Any:
    """NetworkX needs a line for each vertex, and reads only one section of edges at a time."""
    sections: list[tuple[int, list[str], list[str]]] = []
    for number, text in file.lines:
        if text.lstrip().startswith("*"):
            sections.append((number, text.lower().split(), []))
        elif sections and not is_comment(text):
            sections[-1][2].append(text.strip())
    graph, vertices = networkx.MultiDiGraph(), list[str]()
    for number, (kind, *counts), rows in sections:
        if kind == "*vertices" and not graph:
            file.source.check_size(number, int(counts[0]))
            graph.add_nodes_from(map(str, range(1, int(counts[0]) + 1)))
            for vertex, label in re.findall(r'(?m)^(\d+)[ \t]+("[^"\n]*"|\S+)', "\n".join(rows)):
                graph.nodes[vertex]["label"] = label.strip('"')
            vertices = [f"*vertices {len(graph)}", *(f"{vertex} {vertex}" for vertex in graph)]
        elif kind in ("*arcs", "*edges", "*matrix"):
            part = networkx.parse_pajek([*vertices, kind, *rows])
            if len(part) != len(graph) or (
                kind != "*matrix" and part.number_of_edges() != len(rows)
            ):
                raise file.error(number, "this section has an edge without two of the vertices.")
            graph.add_edges_from(
                (u, v, {"weight": w}) for u, v, w in part.edges(data="weight", default=1)
            )
        elif kind in ("*arcslist", "*edgeslist"):
            for first, *others in map(str.split, rows):
                if not all(vertex in graph for vertex in (first, *others)):
                    raise file.error(
                        number, "this section has an edge without two of the vertices."
                    )
                graph.add_edges_from((first, other) for other in others)
        elif graph:  # Partitions and vectors follow in a project file.
            file.notes.append(f"ignored everything from line {number} on")
            break
    return graph


_PARSERS = {
    "graphml": lambda networkx, file: networkx.read_graphml(_xml(file)),
    "gexf": lambda networkx, file: networkx.read_gexf(_xml(file)),
    "gml": _gml,
    "pajek": _pajek,
}
