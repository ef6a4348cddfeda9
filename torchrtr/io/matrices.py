"""Adjacency matrices: Matrix Market, text or CSV, and NumPy's and SciPy's files."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .._support.warnings import filtered_warnings
from .counted import MOST_TITLES, after_titles, counts_of, header_and_body
from .fields import LARGEST, integer, looks_numeric, numbers, shorten, whole_number
from .graph import Graph, option
from .source import NUMPY_MARK, FileError, Source
from .table import Table
from .text import Line, TextFile

_BANNER = re.compile(r'[\s"]*%%?MatrixMarket', re.IGNORECASE)
_KINDS = re.compile(
    r"matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern) (general|symmetric)"
)


def banner_of(file: TextFile) -> Line | None:
    top = file.first_lines(MOST_TITLES + 1)[: MOST_TITLES + 1]
    return next((line for line in top if _BANNER.match(line[1])), None)


def lacks_only_its_banner(table: Table) -> bool:
    """Whether the first row is `n n k`, above k entries."""
    counts, body = counts_of(table), after_titles(table).after(1)
    if len(counts) != 3 or counts[0] != counts[1] or {len(row) for _, row in body.rows} - {2, 3}:
        return False
    ends = [whole_number(field) for _, row in body.rows for field in row[:2]]
    in_range = all(end is not None and 1 <= end <= counts[0] for end in ends)
    return in_range and bool(body) and (counts[2] == len(body) or len(body.rows[0][1]) == 2)


def read_matrix_market(file: TextFile) -> Graph:
    if (banner := banner_of(file)) is None:
        wanted = "a Matrix Market file starts with %%MatrixMarket, or with a line `n n entries`."
        if len(counts := counts_of(table := Table.of_file(file))) != 3 or counts[0] != counts[1]:
            raise file.error(file.first_lines(1)[0][0], wanted)
        line, counts, body = header_and_body(table, range(3, 4), wanted)
        return _coordinates(line, counts, body, is_pattern=bool(body) and len(body.rows[0][1]) == 2)

    words = " ".join(re.findall(r"[a-z-]+", banner[1].lower())[1:5])
    if not (kinds := _KINDS.fullmatch(words)):
        raise file.error(
            banner[0], f"expected a real matrix, general or symmetric, but found {shorten(words)}."
        )

    def commented(lines: list[Line]) -> list[Line]:
        """Titles, and comments that a spreadsheet has quoted."""
        return [
            (
                n,
                f"% {text}"
                if (n <= banner[0] and text[0] != "%") or re.match('"[%#]', text)
                else text,
            )
            for n, text in lines
        ]

    table = Table.of_file(file, commented)
    if not table:
        raise file.error(
            file.last_line, "the file ends before the matrix's size. It looks truncated."
        )
    line, body = table.rows[0][0], table.after(1)
    header = re.findall(r'[^\s,;"]+', " ".join(table.rows[0][1]))  # An array shows no separator.
    if len(header) != (3 if kinds[1] == "coordinate" else 2):
        raise file.error(
            line, f"expected the matrix's size, but found {shorten(' '.join(header))}."
        )
    counts = [integer(file, line, field) for field in header]
    file.source.check_size(line, max(counts[:2]))
    if counts[0] != counts[1] or min(counts) < 0:
        raise file.error(
            line, f"expected a square matrix, but its size is given as {' '.join(header)}."
        )
    if kinds[1] == "coordinate":
        return _coordinates(line, counts, body, is_pattern=kinds[2] == "pattern")
    return _by_columns(line, counts[0], body, is_symmetric=kinds[3] == "symmetric")


def _coordinates(line: int, counts: list[int], body: Table, *, is_pattern: bool) -> Graph:
    file, (size, _, count), width = body.file, counts, 2 if is_pattern else 3
    body.require_width(width, f"{width} numbers")
    file.check_count(line, count, body.lines, "entries")
    weights = np.ones(count) if is_pattern else body.numbers(2)
    rows, columns = body.ends(size, "index")
    return file.source.graph(rows, columns, weights, range(1, size + 1), body.lines)


def _by_columns(line: int, size: int, body: Table, *, is_symmetric: bool) -> Graph:
    if body.separator == ",":  # With one field in a row, it is a decimal mark.
        body = replace(body.whole(), rows=[(n, [",".join(row)]) for n, row in body.whole().rows])
    body.require_width(1, "1 number")
    body.file.check_count(
        line, size * (size + 1) // 2 if is_symmetric else size * size, body.lines, "entries"
    )
    columns, rows = (
        np.triu_indices(size) if is_symmetric else np.divmod(np.arange(size * size), size)
    )
    places = np.flatnonzero(values := body.numbers(0))
    return body.file.source.graph(
        rows[places], columns[places], values[places], range(1, size + 1), body.lines[places]
    )


def is_adjacency_matrix(table: Table) -> bool:
    """Whether it is square and looks like one. Two or three bare columns may be edges too."""
    if (found := _square_part(table)) is None:
        return False
    body, labels, has_row_labels = found
    if has_row_labels and labels is not None:
        return True
    try:
        values = _entries(body, has_row_labels)
    except FileError:
        return False
    is_hollow, is_symmetric = not values.diagonal().any(), np.allclose(values, values.T, 1e-6, 0)
    if len(values) > 3:
        return is_hollow or is_symmetric or has_row_labels
    is_fractional = is_symmetric and bool((values[:, :2] % 1).any())
    if has_row_labels or labels is not None:
        return (is_hollow and is_symmetric) or is_fractional
    if len(values) > 1 and ((is_hollow and (is_symmetric or len(values) == 3)) or is_fractional):
        raise table.file.error(
            body.rows[0][0],
            "this may be an adjacency matrix or a list of edges. Give "
            f"{option('format', 'matrix')} "
            f"or {option('format', 'edges')}.",
        )
    return False


def read_adjacency_matrix(table: Table) -> Graph:
    if (found := _square_part(table)) is None:
        raise table.file.error(
            table.rows[0][0],
            "expected a square matrix of numbers, with the same labels on its rows as on its "
            "columns if it has any.",
        )
    body, labels, has_row_labels = found
    above = len(table.rows) - len(body.rows) - (labels is not None)
    table.file.notes += [f"skipped line {line} as a title" for line, _ in table.rows[:above]]
    names: Any = (
        [row[0] for _, row in body.whole().rows]
        if has_row_labels
        else labels or range(1, len(body) + 1)
    )
    if has_row_labels and labels is not None:
        rows, columns, weights = _filled_cells(body.whole())
    else:
        rows, columns = (values := _entries(body, has_row_labels)).nonzero()
        weights = values[rows, columns]
    return table.file.source.graph(rows, columns, weights, names, body.lines[rows])


def _square_part(table: Table) -> tuple[Table, list[str] | None, bool] | None:
    """The rows of numbers, the columns' labels, and whether each row starts with its own."""
    if _has_all_labels(table):
        return table.after(1), table.rows[0][1][1:], True
    width = len(table.rows[-1][1])
    for has_row_labels in (False, True):
        size = width - has_row_labels
        if not 0 <= (above := len(table) - size) <= MOST_TITLES + 1 or size < 1 + has_row_labels:
            continue
        body, top = table.after(above), [row for _, row in table.rows[:above]]
        if any(len(row) != width for _, row in body.rows):
            continue
        labels = top.pop()[-size:] if top and size <= len(top[-1]) <= width else None
        if any(len(row) == width or looks_numeric(row[0]) for row in top) or (
            not has_row_labels and not looks_numeric(body.rows[0][1][0])
        ):
            continue
        if has_row_labels:
            firsts = [row[0] for _, row in body.whole().rows]
            is_fit = _folded(firsts) == _folded(labels or []) or (
                labels is None and not any(map(looks_numeric, firsts))
            )
        else:  # Numbers above numbers are labels only if they count, as pandas writes them.
            counts = [[str(k + first) for k in range(size)] for first in (0, 1)]
            is_fit = labels is None or labels in counts or not any(map(looks_numeric, labels))
        names = firsts if has_row_labels else labels or range(size)
        if is_fit and len(set(names)) == size:
            return body, labels, has_row_labels
    return None


def _folded(labels: list[str]) -> list[str]:
    return [label.casefold() for label in labels]


def _has_all_labels(table: Table) -> bool:
    """Whether it is a labelled matrix, whose rows may then end early, as in a spreadsheet."""
    (corner, *labels), width = table.rows[0][1], len(table)
    if looks_numeric(corner) or not 1 < len(set(labels)) == width - 1:
        return False
    rows = [row for _, row in table.rows[1:]]
    return [row[0] for row in rows] == labels and all(len(row) <= width for row in rows)


def _filled_cells(body: Table) -> tuple[Any, Any, Any]:
    """The rows, columns and values of a labelled matrix's nonzero entries."""
    places, cells = [], []
    for row, (line, fields) in enumerate(body.rows):
        for column, field in enumerate(fields[1:]):
            if field not in ("", "0"):
                places.append((row, column))
                cells.append((line, field))
    values = np.array(numbers(body.file, cells, body.separator))
    rows, columns = np.array(places, dtype=np.int32).reshape(-1, 2)[values != 0].T
    return rows, columns, values[values != 0]


def _entries(body: Table, has_row_labels: bool) -> Any:
    columns = range(has_row_labels, len(body) + has_row_labels)
    return body.numbers(*columns).reshape(len(body), len(body))


def is_numpy(source: Source) -> bool:
    return source.is_npz or source.data.startswith(NUMPY_MARK)


def read_numpy(source: Source) -> Graph:
    """One dense array, or a sparse one from `scipy.sparse.save_npz`. Nothing is unpickled."""
    try:
        with filtered_warnings("ignore"):
            matrix = np.load(io.BytesIO(source.data), allow_pickle=False)
            if source.is_npz and "format" in matrix:
                source.check_size(None, int(matrix["shape"].max()))
                matrix = scipy.sparse.load_npz(io.BytesIO(source.data))
                getattr(matrix, "check_format", lambda: None)()
            elif source.is_npz:
                if len(matrix) != 1:
                    raise source.error(
                        None,
                        f"the file holds {len(matrix)} arrays. Save the adjacency matrix alone.",
                    )
                (matrix,) = matrix.values()
    except FileError:
        raise
    except Exception as error:  # Damage shows as any of a dozen kinds.
        raise source.error(
            None, f"NumPy cannot read this without unpickling, or it is damaged ({error})."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise source.error(
            None,
            f"expected a real, square adjacency matrix, but found {matrix.dtype} of shape "
            f"{matrix.shape}. Save a list of edges as text, with numpy.savetxt.",
        )
    source.check_size(None, matrix.shape[0])
    if isinstance(matrix, np.ndarray):  # Only its nonzero entries are widened.
        source.check_unpacked(int(np.count_nonzero(matrix)))
        places = matrix.nonzero()
        matrix = scipy.sparse.coo_array((matrix[places].astype(np.float64), places), matrix.shape)
    source.check_unpacked(matrix.nnz)
    entries = scipy.sparse.coo_array(matrix.astype(np.float64))
    entries.eliminate_zeros()
    if not (abs(entries.data) < LARGEST).all():
        raise source.error(None, "the matrix holds NaN, inf or a number above 1e280.")
    return source.graph(entries.row, entries.col, entries.data, range(1, matrix.shape[0] + 1))
