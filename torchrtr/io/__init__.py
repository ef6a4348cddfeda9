"""Reading graphs and SDPs from files as people really save them.

`source.py` turns a path into bytes, `text.py` those into lines, and `table.py` those into fields.
This module then picks the format. Only edge lists need judgement, which is in `heading.py` and
`columns.py`. NumPy reads the bulk of a long file if that is plain numbers.
"""

import operator
import os
import re
from collections.abc import Sequence
from functools import partial

from .._support.options import check_choice
from . import counted, matrices
from .attributed import Columns
from .edge_list import is_konect, read_edge_list, read_konect
from .gml import read_gml
from .graph import Graph, Matrix, option
from .markup import read_markup, root_of
from .notation import as_fields
from .pajek import read_pajek
from .sdpa import looks_like_sdpa, read_sdpa_objective
from .source import FileError, Source, advising
from .table import Table
from .text import TextFile

__all__ = ["FORMATS", "FileError", "read_graph", "read_sdpa"]

FORMATS = (
    *("gset", "edges", "mtx", "dimacs", "metis", "konect", "matrix"),
    *("gml", "graphml", "gexf", "pajek"),
)

_STARTS = {
    "gml": r'(?m)^[ \t]{0,200}(\w+ ("[^"\n]*"|[\d.]+) ){0,9}graph\s{0,200}(#.*\s{1,200})?\[',
    "pajek": r"(?im)^[ \t]{0,200}\*vertices\b",
}
_NOT_READ = {
    r"\s*(strict\s+)?(di)?graph\b[^\n{]{0,100}\n?\{": "Graphviz's DOT",
    r'\s*(\[\s*)?\{\s*"': "JSON",
    r">>((di)?graph|sparse)6<<": "graph6 or sparse6",
    r"(?is)\s*<(!doctype html|html)": "a web page, perhaps in place of a download",
    r"(?s)\s*<\?xml.*<Workbook": "a spreadsheet",
    r"\s*<\?xml": "XML, but neither GraphML nor GEXF",
}
_SUFFIXES_NOT_READ = {
    **dict.fromkeys([".adjlist", ".lgl", ".tgf"], "an adjacency list or a TGF file"),
    **dict.fromkeys([".g6", ".s6", ".d6"], "graph6 or sparse6"),
}
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"([^"]|"")*("(?=[,;\t|\n])|\Z)')
# After any comments, the opening words come within so many characters.
_TOP = 2**14


def read_graph(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    columns: Sequence[int | str] | None = None,
    directed: str | None = None,
) -> Graph:
    """Read an edge list, an adjacency matrix or a graph in a common format, compressed or not.

    Names are compared exactly, but among numbered vertices `1` and `1.0` are the same. The two
    sides of a bipartite KONECT graph are named `left 1`, `right 1` and so on. In GML, GraphML, GEXF
    and Pajek files, the first graph is read, and labels name the vertices unless two are equal. A
    Pajek network may have two modes. A matrix with names needs the same ones on its rows and
    columns, in the same order.

    Args:
        path: the file, or "-" for standard input.
        format: "gset", "edges", "mtx", "dimacs", "metis", "konect", "matrix", "gml", "graphml",
            "gexf" or "pajek". Default: what the content shows.
        header: whether an edge list has a header or a count line. Default: what it looks like.
        encoding: default: what a byte-order mark says, else UTF-8, else Windows-1252.
        columns: those of the two ends and perhaps of the weight, by name or counted from 0. The
            weight may also be the name of an attribute.
        directed: "sum" adds the weights of the two directions. By default they must agree.

    Raises:
        FileError: a ValueError that names the file, the line and the cause.
    """
    if format is not None:
        check_choice("format", format, FORMATS)
    if directed is not None:
        check_choice("directed", directed, ["sum"])
    columns = checked_columns(columns)
    source = Source(path, sums_directions=directed == "sum")
    try:
        if matrices.is_numpy(source):
            _refuse_columns(source, "NumPy", columns)
            return matrices.read_numpy(source)
        return _read_text(TextFile(source, encoding), format, header, columns)
    except MemoryError:
        raise source.error(
            None, "the memory ran out while reading. Plain numbers without comments need the least."
        ) from None


def read_sdpa(path: str | os.PathLike[str], *, encoding: str | None = None) -> Matrix:
    """Read a sparse SDPA file whose constraints are diag(X) = 1, and return F₀ as a SciPy array.

    The format maximizes tr(F₀X), so its optimum is `-solve(-read_sdpa(path)).value`.
    """
    file = TextFile(Source(path), encoding)
    if looks_like_sdpa(file):
        return read_sdpa_objective(file)
    advice = "For a graph, use `torchrtr maxcut`, or read_graph."
    if file.source.suffix != ".dat-s":
        raise file.error(file.lines[0][0], f"this does not start as an SDPA file does. {advice}")
    with advising(lambda: f"Only its name says that this is an SDPA file. {advice}"):
        return read_sdpa_objective(file)


def checked_columns(columns: Columns) -> Columns:
    if columns is None:
        return None
    wanted = f"columns must be two or three different names, or places from 0, not {columns!r}."
    try:
        found = [each if isinstance(each, str) else operator.index(each) for each in columns]
    except TypeError:
        raise TypeError(wanted) from None
    is_negative = any(isinstance(each, int) and each < 0 for each in found)
    if isinstance(columns, str) or is_negative or not 2 <= len(set(found)) == len(found) <= 3:
        raise ValueError(wanted)
    return found


def _read_text(file: TextFile, format: str | None, header: bool | None, columns: Columns) -> Graph:
    was_named, format = format is not None, format or _marked_format(file)
    if format in ("graphml", "gexf"):
        return read_markup(file, format, columns)
    if format in ("gml", "pajek"):
        return (read_gml if format == "gml" else read_pajek)(file, columns)
    if format not in (None, "edges", "konect"):
        _refuse_columns(file.source, format, columns)
    if format == "mtx":
        return matrices.read_matrix_market(file)
    if format == "dimacs":
        return counted.read_dimacs(file)

    table = Table.of_file(file, partial(as_fields, file.source, columns=columns))
    if not table:
        raise file.error(file.last_line, "the file holds only comments.")
    if format is None and file.source.suffix == ".mtx":
        format = "mtx"
    format = format or _format_by_shape(table, header, columns)
    if format == "gset":
        return counted.read_gset(table, was_named=was_named)
    if format in ("mtx", "metis"):
        # The file's name may have decided for these, and a name can be wrong.
        with advising(lambda: "" if was_named else _other_reading(table, format, header, columns)):
            _refuse_columns(file.source, format, columns)
            return (
                matrices.read_matrix_market(file) if format == "mtx" else counted.read_metis(table)
            )
    if format == "matrix":
        return matrices.read_adjacency_matrix(table)
    if file.source.attribute is not None and columns is not None:
        columns = [*columns[:2], *[2] * len(columns[2:])]  # The attribute now stands there.
    return (
        read_konect(table, columns)
        if format == "konect"
        else read_edge_list(table, header, columns)
    )


def _marked_format(file: TextFile) -> str | None:
    """A format that says what it is."""
    if matrices.banner_of(file):
        return "mtx"
    if (root := root_of(file.text)) in ("graphml", "gexf"):
        return root
    content = re.search(r"(?m)^[ \t]*[^\s#%]", file.text)
    top = file.text[content.start() : content.start() + _TOP] if content else ""
    without_cells = _QUOTED_CELL.sub("", top)
    for name, start in _STARTS.items():
        if re.search(start, without_cells):
            return name
    for start, what in _NOT_READ.items():
        if re.match(start, file.text[:_TOP]):
            raise file.error(1, f"this is {what}. Save the graph as an edge list or as GraphML.")
    return "dimacs" if counted.is_dimacs(file) else None


def _other_reading(table: Table, tried: str, header: bool | None, columns: Columns) -> str:
    try:
        other = _format_by_shape(table, header, columns)
    except FileError as error:
        return f"It may be in another format: {error}"
    other = "edges" if other == tried else other
    return f"It was read as {tried}; if it is not, give {option('format', other)}."


def _format_by_shape(table: Table, header: bool | None, columns: Columns) -> str:
    if is_konect(table):
        return "konect"
    is_networkx = any(re.match(r"# GMT \w{3} \w{3} ", text) for _, text in table.comments[:3])
    if what := _SUFFIXES_NOT_READ.get(".adjlist" if is_networkx else table.file.source.suffix):
        raise table.file.error(
            table.rows[0][0],
            f"this is {what}. Save the graph with one edge in each row; if it has that, give "
            f"{option('format', 'edges')}.",
        )
    if columns is None and _lists_neighbours(table):
        raise table.file.error(
            table.rows[0][0],
            "this is an adjacency list. Save the graph with one edge in each row, and no colon.",
        )
    if looks_like_sdpa(table.file) and len(table.rows[-1][1]) not in (2, 3):
        raise table.file.error(
            table.rows[0][0],
            "rows of one number are no edges. If this is an SDPA file, use `torchrtr sdp`, or "
            "read_sdpa.",
        )
    if columns is not None or header is False:
        return "edges"
    if header is None and counted.is_metis(table):
        return "metis"
    if header is None and matrices.lacks_only_its_banner(table):
        return "mtx"
    if matrices.is_adjacency_matrix(table):
        return "matrix"
    return "gset" if header is None and counted.is_gset(table) else "edges"


def _lists_neighbours(table: Table) -> bool:
    """Whether the rows are like `0: 1 2` or `0: 1, 2`."""
    rows = [fields for _, fields in table.rows]
    return all(re.fullmatch(r"[^\s:]+:|\d+: \d+", row[0]) for row in rows) and any(
        len(" ".join(row).split()) > 2 and not row[-2:][0].endswith(":") for row in rows
    )


def _refuse_columns(source: Source, format: str, columns: Columns) -> None:
    if columns is not None:
        raise source.error(
            None, f"a {format} file has no columns to choose. Leave that option out."
        )
