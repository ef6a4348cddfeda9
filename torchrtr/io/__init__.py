"""Reading graphs and SDPs from files as people really save them."""

import os
from dataclasses import replace

from .._options import check_choice
from .edge_list import read_edge_list
from .fields import Table, is_comment
from .graph import Graph, Matrix, from_edges
from .gset import has_gset_header, read_gset
from .matrix_market import banner_position, read_matrix_market
from .sdpa import looks_like_sdpa, read_sdpa_objective
from .text import FileError, TextFile

__all__ = ["FORMATS", "FileError", "read_graph", "read_sdpa"]

FORMATS = ("gset", "edges", "mtx")


def read_graph(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
) -> Graph:
    """Read a Gset file, a Matrix Market file or an edge list, gzipped or not.

    Args:
        path: the file.
        format: "gset", "edges" or "mtx". Default: what the content shows.
        header: whether an edge list's first row names its columns. Default: what it looks like.
        encoding: default: what a byte-order mark says, else UTF-8, else Windows-1252.

    Raises:
        FileError: a ValueError that names the file, the line and the cause.
    """
    if format is not None:
        check_choice("format", format, FORMATS)
    file = TextFile(path, encoding)
    if format == "mtx" or (
        format is None and (banner_position(file) is not None or file.suffix == ".mtx")
    ):
        matrix, lines = read_matrix_market(file)
        names = range(1, matrix.shape[0] + 1)
        graph = from_edges(
            matrix.row, matrix.col, matrix.data, names, lambda k, cause: file.error(lines[k], cause)
        )
    elif format is None and looks_like_sdpa(file):
        raise file.error(
            file.lines[0][0],
            "rows of one number are no edges. If this is an SDPA file, use `torchrtr sdp`, or "
            "read_sdpa.",
        )
    else:
        table = Table(file, [(number, text) for number, text in file.lines if not is_comment(text)])
        if not table.rows:
            raise file.error(file.last_line, "the file holds only comments.")
        is_gset = format == "gset" or (format is None and header is None and has_gset_header(table))
        graph = read_gset(table) if is_gset else read_edge_list(table, header)
    return replace(graph, notes=(*file.notes, *graph.notes))


def read_sdpa(path: str | os.PathLike[str], *, encoding: str | None = None) -> Matrix:
    """Read a sparse SDPA file whose constraints are diag(X) = 1, and return F₀ as a SciPy array.

    The format maximizes tr(F₀X), so its optimum is `-solve(-read_sdpa(path)).value`.
    """
    file = TextFile(path, encoding)
    if not looks_like_sdpa(file) and file.suffix != ".dat-s":
        raise file.error(
            file.lines[0][0],
            "this does not start as an SDPA file does. For a graph, use `torchrtr maxcut`, or "
            "read_graph.",
        )
    return read_sdpa_objective(file)
