"""Edge lists as text or CSV: two vertex names and perhaps a weight in each row."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable

from .fields import (
    Row,
    Table,
    is_comment,
    is_spreadsheet_error,
    looks_numeric,
    marks_missing,
    shorten,
    whole_number,
)
from .graph import Graph, from_edges

_END = r"(node|vertex|id|name|end|endpoint|v|u)"
_TAIL = re.compile(rf"(source|src|from|tail|start|origin){_END}*|{_END}+[1a]")
_HEAD = re.compile(rf"(target|dst|dest|destination|to|head|end){_END}*|{_END}+[2b]")
_WEIGHT = re.compile(r"(edge)?(weights?|value|cost|capacity|strength)|w")
_MOST_TITLES = 5

Ends = tuple[list[int], list[int]]


def read_edge_list(table: Table, header: bool | None) -> Graph:
    """`header` says whether the first full row names the columns; None works that out."""
    file = table.file
    if problem := next(
        (
            n
            for n, fields in table.rows[:200]
            if fields[:1] == ["p"] and len(fields) == 4 and fields[1].isalpha()
        ),
        None,
    ):
        raise file.error(
            problem, "this is the DIMACS format. Remove the letters p and e to get a Gset file."
        )
    rows, columns = _body(table, header)
    index: dict[str, int] = {}
    ends: Ends = [], []
    for line, fields in rows:
        if len(fields) <= max(columns) or not all(fields[column] for column in columns):
            what = "two vertices and a weight" if len(columns) == 3 else "two vertices"
            hint = " The file may be truncated." if line == file.last_line else ""
            raise file.error(
                line, f"expected {what}, but found {shorten(' | '.join(fields))}.{hint}"
            )
        for end, column in zip(ends, columns, strict=False):
            end.append(index.setdefault(unicodedata.normalize("NFC", fields[column]), len(index)))
    file.check_size(file.last_line, len(index))
    _check_comments(table, index)
    if file.guessed_encoding and not all(name.isascii() for name in index):
        file.notes.append("read the names as Windows-1252; if they look wrong, give the encoding")

    weights = table.numbers(
        [(line, fields[columns[2]] if len(columns) == 3 else "1") for line, fields in rows]
    )

    def complain(position: int, cause: str) -> Exception:
        return file.error(rows[position][0], cause)

    names = list(index)
    if all(whole_number(name) is not None or marks_missing(name) for name in names):
        names, ends = _by_number(names, ends, complain)
    for vertex, name in enumerate(names):
        if is_spreadsheet_error(name):
            raise complain(
                _first_edge(ends, vertex),
                f"{name} is an error, not a vertex. Fill it in, or remove the row.",
            )
        if marks_missing(name):
            file.notes.append(f"read {name!r} as the name of a vertex, not as a missing value")
    return from_edges(*ends, weights, names, complain)


def _first_edge(ends: Ends, vertex: int) -> int:
    return next(k for k, pair in enumerate(zip(*ends, strict=True)) if vertex in pair)


def _by_number(
    names: list[str], ends: Ends, complain: Callable[[int, str], Exception]
) -> tuple[list[str], Ends]:
    """Among numbered vertices, 1 and 1.0 are the same one, and NaN is none."""
    first_spelling: dict[object, tuple[int, str]] = {}
    positions = []
    for vertex, name in enumerate(names):
        if marks_missing(name):
            edge = _first_edge(ends, vertex)
            raise complain(
                edge,
                f"{name!r} stands where a vertex's number belongs. Fill it in, or remove the row.",
            )
        key = name if re.match(r"0\d", name) else whole_number(name)  # 007 is a label.
        positions.append(first_spelling.setdefault(key, (len(first_spelling), name))[0])
    tails, heads = ([positions[vertex] for vertex in end] for end in ends)
    return [name for _, name in first_spelling.values()], (tails, heads)


def _body(table: Table, header: bool | None) -> tuple[list[Row], list[int]]:
    """The rows that are edges, and the columns of their tail, head and weight."""
    file, rows = table.file, table.rows
    for position, (line, fields) in enumerate(
        rows[: _MOST_TITLES + 1] if header is not False else []
    ):
        if columns := _named_columns(fields):
            _skip_titles(table, position, position + 1)
            body = _require_edges(table, rows[position + 1 :], len(fields))
            if columns in ([0, 1], [1, 0]) and len(fields) == 3 and looks_numeric(body[0][1][-1]):
                columns.append(2)
                file.notes.append(f"used the column {fields[2]!r} as the weight")
            if unused := [name for k, name in enumerate(fields) if name and k not in columns]:
                file.notes.append(f"ignored the columns {', '.join(unused)} of line {line}")
            return body, columns

    width = Counter(len(fields) for _, fields in reversed(rows)).most_common(1)[0][0]
    if width not in (2, 3):
        raise file.error(
            next(line for line, fields in rows if len(fields) == width),
            f"expected two vertices and perhaps a weight, but rows have {width} fields. Name the "
            "columns source, target and weight in a header, and quote names that hold blanks.",
        )
    if header is not False and width == 2 and rows[0][1][-1].lower() == "weight":
        raise file.error(
            rows[0][0], "there is a weight, but only one column of vertices; an edge has two."
        )
    is_edge = _edge_test(rows, width)
    first = (
        0
        if header is False
        else next((k for k, row in enumerate(rows[: _MOST_TITLES + 1]) if is_edge(row[1])), 0)
    )
    if header and (first == 0 or len(rows[first - 1][1]) != width):
        first += 1
    elif header is None:
        _skip_titles(table, first, first)
    if header is not False and first and len(heading := rows[first - 1][1]) == width:
        if not heading[0]:
            raise file.error(
                rows[first - 1][0],
                "the first column has no name, so it may be a row index. Remove it, or name the "
                "columns source, target and weight.",
            )
    elif header is None and _stands_apart(rows[first:]):
        file.notes.append(f"read line {rows[first][0]} as an edge; if it is a header, say so")
    return _require_edges(table, rows[first:], width), list(range(width))


def _stands_apart(rows: list[Row]) -> bool:
    """Whether the first row shares no vertex with the others, as a title or header would not."""
    later = {name for _, fields in rows[1:] for name in fields[:2]}
    return bool(later) and later.isdisjoint(rows[0][1][:2])


def _edge_test(rows: list[Row], width: int) -> Callable[[list[str]], bool]:
    """A test of whether a row near the top is like those below it."""
    below = rows[min(_MOST_TITLES, (len(rows) + 1) // 2) :][:200]
    numbered = bool(below) and all(
        looks_numeric(name) for _, fields in below for name in fields[:2]
    )

    def is_edge(fields: list[str]) -> bool:
        if len(fields) != width or (width == 3 and not looks_numeric(fields[2])):
            return False
        return not numbered or any(map(looks_numeric, fields[:2]))

    return is_edge


def _named_columns(fields: list[str]) -> list[int] | None:
    """The columns of tail, head and perhaps weight, if this row is a header with usual names."""
    names = [re.sub(r"[\W_]", "", field.lower()) for field in fields]
    tail, head, weight = (
        next((k for k, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (_TAIL, _HEAD, _WEIGHT)
    )
    # "v1 v2" and "node1 node2" are as likely to be an edge.
    if tail is None or head is None or any(map(looks_numeric, fields)):
        return None
    if weight is None and names[tail][-1] == "1":
        return None
    return [tail, head] if weight is None else [tail, head, weight]


def _skip_titles(table: Table, count: int, first_edge: int) -> None:
    """Drop leading rows, unless they look like edges that went wrong."""
    vertices = (
        {name for _, fields in table.rows[first_edge:] for name in fields[:2]} if count else set()
    )
    for line, fields in table.rows[:count]:
        names_a_vertex = (len(fields) <= 4 and fields[0] in vertices) or (
            1 < len(fields) <= 3 and fields[1] in vertices and not looks_numeric(fields[1])
        )
        lacks_weight = (len(fields) == 3 and marks_missing(fields[2])) or (
            len(fields) == 2
            and table.separator is not None
            and len(table.rows[-1][1]) == 3
            and dict(table.file.lines[:200]).get(line, "").rstrip(" ").endswith(table.separator)
        )
        if (
            names_a_vertex
            or lacks_weight
            or (len(fields) > 1 and all(map(looks_numeric, fields[:2])))
        ):
            raise table.file.error(
                line,
                f"{shorten(' | '.join(fields))} looks like an edge, but is not like the edges "
                "below. "
                "Complete it, or mark it as a comment with #.",
            )
        table.file.notes.append(f"skipped line {line} as a title or header")


def _require_edges(table: Table, rows: list[Row], width: int) -> list[Row]:
    if not rows:
        raise table.file.error(table.file.last_line, "the file has no edges.")
    for line, fields in rows:
        if len(fields) > width:
            raise table.file.error(
                line,
                f"expected {width} fields, but found {shorten(' | '.join(fields))}. Give every "
                "edge "
                "a weight or none, and quote what holds the separator.",
            )
    return rows


def _check_comments(table: Table, vertices: dict[str, int]) -> None:
    """A vertex such as #python makes its own edges look like comments."""
    if marked := {name for name in vertices if is_comment(name)}:
        for line, text in table.file.lines:
            if is_comment(text) and (name := text.split(table.separator)[0].strip()) in marked:
                raise table.file.error(
                    line, f"this may be a comment, or an edge of {name!r}. Put the name in quotes."
                )
