"""Which rows of an edge list are edges, and which columns hold their ends and weights."""

import itertools
import re
from collections import Counter
from dataclasses import replace
from typing import Any

from .attributed import WEIGHT_NAME, Columns
from .counted import MOST_TITLES
from .fields import Row, looks_numeric, marks_missing, shorten, whole_number
from .graph import option
from .table import Table

_END = r"(node|vertex|id|name|label|index|end|endpoint|v|u)"
_TAIL = re.compile(rf"(source|src|from|tail|start|origin)({_END}{{0,3}})|{_END}{{1,2}}[1a]|u|i")
_HEAD = re.compile(
    rf"(target|tgt|dst|dest|destination|to|head|end)({_END}{{0,3}})|{_END}{{1,2}}[2b]|v|j"
)
_NO_WEIGHT = re.compile(r".*(time|stamp|date|year|epoch|id|index|key|type|label)|ts?|unnamed\d*|")
# What labels a row, and is no vertex.
_ROW_LABEL = re.compile(r"(edge|row|link)?(id|idx|index|no|nr)|row|time(stamp)?|date|year")
# Numbers that a wrong separator has left joined to each other, or to punctuation.
_DEBRIS = re.compile(r"(?=.*[\s,;:()\[\]])[\d\s,;:.()\[\]+-]+")
# Seconds since 1970, from 1985 to 2040.
_TIMES = 4.7e8, 2.2e9


def edges_and_columns(
    table: Table, header: bool | None, columns: Columns
) -> tuple[Table, list[int]]:
    """The rows that are edges, and the columns of their tail, head and perhaps weight."""
    width = Counter(len(fields) for _, fields in reversed(table.rows)).most_common(1)[0][0]
    names, first = _heading(table, header, width, columns)
    body, file = table.after(first), table.file
    if not body:
        raise file.error(file.last_line, "the file has no edges.")
    if names:
        names, body = _fitted(names, body, width, columns)
    width = len(names[1]) if names and (len(names[1]) > width or _ends_in(names[1])) else width
    for line, fields in body.rows:
        if len(fields) > width and columns is not None:
            file.notes.append(f"ignored the extra fields in rows such as line {line}")
            break
        if len(fields) > width:
            raise file.error(
                line,
                f"expected {width} fields, but found {shorten(' | '.join(fields))}. Give every "
                "edge a weight or none, and quote what holds the separator.",
            )
    if columns is not None:
        return body, [_place(body, column, names, width) for column in columns]
    places = (names and _by_name(body, names)) or _by_position(body, width)
    _check_ends(body, places[:2])
    return body, places


def _fitted(names: Row, body: Table, width: int, columns: Columns) -> tuple[Row, Table]:
    """Drop the header's repeats in joined files, and allow for R's row names, which have none."""
    line, fields = names
    if len(rows := [row for row in body.rows if row[1] != fields]) < len(body.rows) and rows:
        body.file.notes.append(f"skipped the repeats of line {line}")
        body = replace(body, rows=rows)
    if width == len(fields) + 1 and len(body.rows) > 1 and _counts_rows(body.rows):
        return (line, ["", *fields]), body
    if width > len(fields) and any(isinstance(each, str) for each in columns or ()):
        raise body.file.error(
            line,
            f"this names {len(fields)} columns, but the rows have {width}. Give the columns by "
            "their places, counted from 0.",
        )
    return names, body


def _counts_rows(rows: list[Row]) -> bool:
    """Whether the first column runs 0, 1, 2, ... or 1, 2, 3, ..."""
    firsts = [whole_number(fields[0]) for _, fields in rows[:200]]
    return any(firsts == list(range(start, start + len(firsts))) for start in (0, 1))


def _check_ends(body: Table, places: list[int]) -> None:
    """Refuse names that show a wrong split, or one row of words among numbered vertices."""
    rows = [(line, [row[k] for k in places]) for line, row in body.rows if len(row) > max(places)]
    advice = f"If these are the names of vertices, give {option('columns', tuple(places))}."
    sample = [ends for _, ends in rows[:200]]
    shares = [sum(bool(_DEBRIS.fullmatch(ends[k][:80])) for ends in sample) for k in (0, 1)]
    unpaired = sum(
        any(end.count("(") + end.count("[") != end.count(")") + end.count("]") for end in ends)
        for ends in sample
    )
    if 2 * max(abs(shares[0] - shares[1]), unpaired) > len(sample):
        raise body.file.error(
            rows[-1][0],
            f"the row splits into {shorten(' | '.join(rows[-1][1]))}. Use one separator between "
            f"all fields, and no brackets. {advice}",
        )
    worded = (
        [row for row in rows[1:] if not all(map(looks_numeric, row[1]))] if len(rows) > 20 else []
    )
    if len(worded) == 1 and worded[0] is rows[-1] and not any(map(marks_missing, worded[0][1])):
        raise body.file.error(
            worded[0][0],
            f"{shorten(' '.join(worded[0][1]))} may be a footer. Remove it. {advice}",
        )


def _heading(
    table: Table, header: bool | None, width: int, columns: Columns
) -> tuple[Row | None, int]:
    """The row that names the columns, which may be a comment; and the place of the first edge."""
    rows, wanted = table.rows, {each for each in columns or () if isinstance(each, str)}
    if header is False:
        return None, 0
    for position, row in enumerate(rows[: MOST_TITLES + 1]):
        if (wanted and wanted <= set(row[1])) or _is_usual_header(row[1], rows[position + 1 :]):
            _skip_titles(table, position, position + 1)
            return row, position + 1

    first = _first_edge(rows, width, columns)
    comment = _header_in_a_comment(table, rows[first][0], width, wanted)
    is_default = table.separator is not None and rows[first][1] == list(map(str, range(width)))
    if header:
        is_above = comment or (
            first and (len(rows[first - 1][1]) == width or not _stands_apart(rows[first:]))
        )
        if is_default or not is_above:
            first += 1
            if not is_default and any(map(looks_numeric, rows[first - 1][1][:2])):
                table.file.notes.append(
                    f"skipped line {rows[first - 1][0]} as the header, though it looks like an edge"
                )
    else:
        _skip_titles(table, first, first)
    if first and len(rows[first - 1][1]) == width:
        return rows[first - 1], first
    if not header and (is_default or _stands_apart(rows[first:]) or _may_count(table.after(first))):
        table.file.notes.append(
            f"read line {rows[first][0]} as an edge; if it is a header, give "
            f"{option('header', True)}"
        )
    return comment, first


def _plain(names: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", name.lower())[:40] for name in names]


def _ends_in(names: list[str]) -> list[int] | None:
    """The columns of tail and head. Of several pairs it takes the ids: names can repeat."""
    plain = _plain(names)
    tails, heads = (
        [k for k, name in enumerate(plain) if each.fullmatch(name)] for each in (_TAIL, _HEAD)
    )

    def kind(k: int) -> str:
        found = _TAIL.fullmatch(plain[k]) or _HEAD.fullmatch(plain[k])
        return (found[2] or "") if found and found[1] else plain[k][:-1]

    pairs = [[tail, head] for tail in tails[:8] for head in heads[:8]]
    return min(
        pairs, key=lambda p: (kind(p[0]) != kind(p[1]), "id" not in kind(p[0])), default=None
    )


def _is_usual_header(fields: list[str], below: list[Row]) -> bool:
    if not fields[0] and below and _counts_rows(below):  # A data frame's index has no name.
        return True
    if any(map(looks_numeric, fields)):
        return False
    if not (ends := _ends_in(fields)):
        cells = zip(_plain(fields), below[0][1] if below else (), strict=False)
        return len(fields) == 3 and any(
            (name == "weight" or _ROW_LABEL.fullmatch(name)) and looks_numeric(cell)
            for name, cell in cells
        )
    tail = _plain(fields)[ends[0]]
    if len(fields) > 2 or not (len(tail) == 1 or tail[-1] in "1a"):
        return True
    # "v1 v2" or "u v" is an edge if the other vertices have such names.
    like = re.compile(rf"{re.escape(tail[:-1])}(\d+|[a-z])" if len(tail) > 1 else "[a-z]")
    return not any(map(like.fullmatch, _plain([name for _, row in below[:200] for name in row])))


def _header_in_a_comment(table: Table, first_line: int, width: int, wanted: set[str]) -> Row | None:
    for line, text in reversed(
        [each for each in table.comments if each[0] < first_line][-MOST_TITLES:]
    ):
        text = re.sub(r"^[\s#%/]+((columns|format|fields):)?", "", text, flags=re.I).strip()
        fields = re.split(
            r"\s*[\t,;|]\s*" if re.search(r"[\t,;|]", text[:2000]) else r"\s+", text[:2000]
        )
        if len(fields) == width and (
            _ends_in(fields) or "weight" in _plain(fields) or (wanted and wanted <= set(fields))
        ):
            return line, fields
    return None


def _first_edge(rows: list[Row], width: int, columns: Columns) -> int:
    """The first row near the top that has numbers where those below it have."""
    below = [
        row for _, row in rows[min(MOST_TITLES, (len(rows) + 1) // 2) :][:200] if len(row) == width
    ]
    is_numeric = [
        bool(below) and all(looks_numeric(row[k]) for row in below) for k in range(min(width, 64))
    ]
    given: Any = (
        columns
        if columns and all(isinstance(k, int) and k < len(is_numeric) for k in columns)
        else range(min(width, 3))
    )
    ends, weight = given[:2], given[2:]

    def is_edge(fields: list[str]) -> bool:
        if len(fields) != width or any(
            not looks_numeric(fields[k]) and (is_numeric[k] or not below) for k in weight
        ):
            return False
        return not all(is_numeric[k] for k in ends) or any(looks_numeric(fields[k]) for k in ends)

    return next((k for k, (_, row) in enumerate(rows[: MOST_TITLES + 1]) if is_edge(row)), 0)


def _stands_apart(rows: list[Row]) -> bool:
    """Whether the first row shares no vertex with the others, as a title or header would not."""
    later = {name for _, fields in rows[1:] for name in fields[:2]}
    is_among_numbers = len(rows) > 100 and all(map(looks_numeric, rows[0][1]))
    return bool(later) and later.isdisjoint(rows[0][1][:2]) and not is_among_numbers


def _may_count(table: Table) -> bool:
    fields = table.rows[0][1]
    return len(fields) == 3 and len(table) > 3 and whole_number(fields[1]) == len(table) - 1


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
            and dict(table.file.first_lines(200)[:200])
            .get(line, "")
            .rstrip(" ")
            .endswith(table.separator)
        )
        if (
            names_a_vertex
            or lacks_weight
            or (len(fields) > 1 and all(map(looks_numeric, fields[:2])))
        ):
            raise table.file.error(
                line,
                f"{shorten(' | '.join(fields))} looks like an edge, but is not like the edges "
                "below. Complete it, or if it is a header or a count, give "
                f"{option('header', True)}.",
            )
        table.file.notes.append(f"skipped line {line} as a title or header")


def _place(table: Table, column: int | str, names: Row | None, width: int) -> int:
    if isinstance(column, int):
        if column >= width > 1:
            raise table.file.error(
                table.rows[0][0],
                f"there is no column {column}: rows have {width} fields, counted from 0.",
            )
        return column
    if names is None or names[1].count(column) != 1:
        known = f"line {names[0]} has {', '.join(names[1][:20])}" if names else "no row names them"
        raise table.file.error(table.rows[0][0], f"no single column is named {column!r}; {known}.")
    return names[1].index(column)


def _by_name(body: Table, heading: Row) -> list[int] | None:
    (line, names), plain, file = heading, _plain(heading[1]), body.file
    ends = _ends_in(names)
    if not names[0] and ends is None:
        rest = tuple(range(1, min(len(names), 4)))
        raise file.error(
            line,
            "the first column has no name, so it may be a row index. If so, give "
            f"{option('columns', rest)}.",
        )
    others = [k for k in range(len(names)) if k not in (ends or ())]
    weights = [k for k in others if plain[k] in ("weight", "weights", "edgeweight")]
    weights = weights or [k for k in others if WEIGHT_NAME.fullmatch(plain[k])]
    if ends is None:
        if len(names) == 2 and plain[1] == "weight":
            raise file.error(
                line, "there is a weight, but only one column of vertices; an edge has two."
            )
        if len(names) != 3 or len(weights) > 1:
            return None
        if not weights and _ROW_LABEL.fullmatch(plain[0]):
            raise file.error(
                line,
                f"the column {names[0]!r} may label the rows. If so, give "
                f"{option('columns', (1, 2))}; if it holds vertices, "
                f"{option('columns', (0, 1, 2))}.",
            )
        ends = [k for k in range(3) if k not in weights][:2]
    if not weights:
        sample = body.rows[0][1]
        numeric = [
            k for k in others if k not in ends and k < len(sample) and looks_numeric(sample[k])
        ]
        weights = [
            k for k in numeric if not (_NO_WEIGHT.fullmatch(plain[k]) or _holds_times(body, k))
        ]
        if not weights and len(names) == 3 and not numeric and not _ends_in(names):
            return None
        file.notes += [
            f"did not use the column {names[k]!r} as the weight"
            for k in numeric
            if plain[k] and not weights
        ]
    if len(weights) > 1:
        raise file.error(
            line,
            f"any of {', '.join(names[k] for k in weights[:8])} may be the weight. Choose one, as "
            "in "
            f"{option('columns', (*ends, weights[0]))}, or none, with "
            f"{option('columns', tuple(ends))}.",
        )
    if weights and plain[weights[0]] != "weight":
        file.notes.append(f"used the column {names[weights[0]]!r} as the weight")
    if unused := [name for k, name in enumerate(names) if name and k not in ends + weights]:
        file.notes.append(f"ignored the columns {', '.join(unused)} of line {line}")
    return ends + weights


def _by_position(body: Table, width: int) -> list[int]:
    file, rows = body.file, [row for _, row in body.rows[:200] if len(row) == width]
    line = next((line for line, row in body.rows if len(row) == width), body.rows[0][0])
    if width not in (2, 3):
        advice = f"Say which hold the ends and the weight, as in {option('columns', (0, 1, 2))}"
        raise file.error(
            line,
            f"expected two vertices and perhaps a weight, but rows have {width} fields. "
            + (f"{advice}; and quote names that hold blanks." if width > 3 else "An edge has two."),
        )
    if width == 3 and rows:
        firsts, middles, lasts = ({row[k] for row in rows} for k in range(3))
        is_relation = not any(map(looks_numeric, middles)) and middles.isdisjoint(firsts | lasts)
        if is_relation and (
            not any(map(looks_numeric, lasts))
            or (firsts & lasts and len(middles) < min(len(rows), 9))
        ):
            raise file.error(
                line,
                f"{shorten(rows[0][1])} may name a relation, not a vertex. If so, give "
                f"{option('columns', (0, 2))}; if it is a vertex, "
                f"{option('columns', (0, 1, 2) if looks_numeric(rows[0][2]) else (0, 1))}.",
            )
        if not any(looks_numeric(last) or marks_missing(last) for last in lasts):
            is_indexed = all(map(looks_numeric, firsts)) and not any(map(looks_numeric, middles))
            raise file.error(
                line,
                f"{shorten(rows[0][2])} is no weight. Say which columns hold the ends, as in "
                f"{option('columns', (1, 2) if is_indexed else (0, 1))}.",
            )
        is_path = all(row[1] == following[0] for row, following in itertools.pairwise(rows))
        if len(rows) > 3 and _counts_rows(body.rows) and len(lasts) > 1 and not is_path:
            file.notes.append(
                "the first column counts the rows; if it is an index, give "
                f"{option('columns', (1, 2))}"
            )
        if _holds_times(body, 2):
            raise file.error(
                line,
                f"the third column may hold timestamps. If so, give {option('columns', (0, 1))}; "
                f"for weights, {option('columns', (0, 1, 2))}.",
            )
    return list(range(width))


def _holds_times(body: Table, column: int) -> bool:
    """In seconds or in milliseconds."""
    cells = [row[column] for _, row in body.rows[:200] if column < len(row)]
    if not cells or not all(re.fullmatch(r"\d{9,13}(\.\d+)?", cell) for cell in cells):
        return False
    return any(
        all(_TIMES[0] < float(cell) / unit < _TIMES[1] for cell in cells) for unit in (1, 1e3)
    )
