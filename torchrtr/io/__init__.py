"""Reading graphs and SDPs from files as people really save them."""

import operator
import os
import re
from collections.abc import Sequence
from functools import partial

from .._options import check_choice
from . import counted, matrices
from .attributed import Columns, attributed_format, read_attributed
from .edge_list import is_konect, read_edge_list, read_konect
from .graph import Graph, Matrix, option
from .notation import as_fields
from .sdpa import looks_like_sdpa, read_sdpa_objective
from .source import FileError, Source
from .table import Table
from .text import TextFile

__all__ = ["FORMATS", "FileError", "read_graph", "read_sdpa"]

_BY_NETWORKX = "gml", "graphml", "gexf", "pajek"
FORMATS = ("gset", "edges", "mtx", "dimacs", "metis", "konect", "matrix", *_BY_NETWORKX)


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
    if not looks_like_sdpa(file) and file.source.suffix != ".dat-s":
        raise file.error(
            file.lines[0][0],
            "this does not start as an SDPA file does. For a graph, use `torchrtr maxcut`, or "
            "read_graph.",
        )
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
    if format in _BY_NETWORKX:
        return read_attributed(file, format, columns)
    if format not in (None, "edges", "konect"):
        _refuse_columns(file.source, format, columns)
    if format == "mtx":
        return matrices.read_matrix_market(file)
    if format == "dimacs":
        return counted.read_dimacs(file)

    table = Table.of_file(file, partial(as_fields, file.source, columns=columns))
    if not table:
        raise file.error(file.last_line, "the file holds only comments.")
    format = format or _format_by_shape(table, header, columns)
    if format == "mtx":
        return matrices.read_matrix_market(file)
    if format == "gset":
        return counted.read_gset(table, was_named=was_named)
    if format == "metis":
        return counted.read_metis(table)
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
    if matrices.banner_of(file) or file.source.suffix == ".mtx":
        return "mtx"
    return attributed_format(file) or ("dimacs" if counted.is_dimacs(file) else None)


def _format_by_shape(table: Table, header: bool | None, columns: Columns) -> str:
    if is_konect(table):
        return "konect"
    is_networkx = any(re.match(r"# GMT \w{3} \w{3} ", text) for _, text in table.comments[:3])
    if is_networkx or table.file.source.suffix in (".adjlist", ".lgl", ".tgf"):
        raise table.file.error(
            table.rows[0][0],
            "this is an adjacency list or a TGF file. Save the graph with one edge in each row; "
            f"if it has that, give {option('format', 'edges')}.",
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


def _refuse_columns(source: Source, format: str, columns: Columns) -> None:
    if columns is not None:
        raise source.error(
            None, f"a {format} file has no columns to choose. Leave that option out."
        )
