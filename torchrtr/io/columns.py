"""Which columns of an edge list hold the ends and the weights."""

import itertools
import re
from collections import Counter
from operator import itemgetter

from .attributed import WEIGHT_NAME, Columns
from .fields import Row, looks_numeric, marks_missing, shorten
from .graph import option
from .heading import (
    ROW_LABEL,
    counts_rows,
    ends_in,
    find_heading,
    fitted,
    names_a_quantity,
    pairs_of_ends,
    plain_names,
)
from .table import Table

TOTALS = r"(grand )?totals?:?|sum:?"
_NO_WEIGHT = re.compile(r".*(time|stamp|date|year|epoch|id|index|key|type|label)|ts?|unnamed\d*|")
# Numbers that a wrong separator has left joined to each other, or to punctuation.
_DEBRIS = re.compile(r"(?=.*[\s,;:()\[\]])[\d\s,;:.()\[\]+-]+")
# Seconds since 1970, from 1985 to 2040.
_TIMES = 4.7e8, 2.2e9


def edges_and_columns(
    table: Table, header: bool | None, columns: Columns
) -> tuple[Table, list[int]]:
    """The rows that are edges, and the columns of their tail, head and perhaps weight."""
    width = Counter(len(fields) for _, fields in reversed(table.rows)).most_common(1)[0][0]
    if columns is None:
        _check_not_a_matrix(table)
    names, first = find_heading(table, header, width, columns)
    body, file = table.after(first), table.file
    if not body:
        raise file.error(file.last_line, "the file has no edges.")
    if names:
        names, body = fitted(names, body, width, columns)
    width = len(names[1]) if names and (len(names[1]) > width or ends_in(names[1])) else width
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
    line, titles = names or (0, [])
    for name in (title for place, title in enumerate(titles) if place in places[:2]):
        if names_a_quantity(*plain_names([name])):
            raise file.error(
                line,
                f"{name!r} names no vertices, which leaves only one column of vertices; an edge "
                f"has two. If it does name them, give {option('columns', tuple(places))}.",
            )
    _check_ends(body, places[:2])
    line, (label, *_) = body.rows[-1]
    if 0 not in places and re.fullmatch(TOTALS, label, re.IGNORECASE):
        raise file.error(line, "this row holds totals, not an edge. Remove it.")
    return body, places


def _check_not_a_matrix(table: Table) -> None:
    """Refuse a square of numbers with names along two sides. They differ, or it had been read."""
    (line, (corner, *labels)), rows = table.rows[0], [row for _, row in table.rows[1:]]
    if len(rows) != len(labels) or (corner and len(labels) < 3) or not rows:
        return
    firsts = [row[0] for row in rows]
    is_named = sorted(firsts) == sorted(labels) or not (corner or any(map(looks_numeric, firsts)))
    is_square = all(looks_numeric(cell) or not cell for row in rows for cell in row[1:])
    if is_named and is_square and firsts != labels and not ends_in([corner, *labels]):
        raise table.file.error(
            line,
            "this looks like an adjacency matrix, but its rows and its columns are named "
            "differently. Give both the same names, in the same order.",
        )


def _check_ends(body: Table, places: list[int]) -> None:
    """Refuse names that show a wrong split, or one row of words among numbered vertices."""
    last, ends_of = max(places), itemgetter(*places)
    rows = [row for row in body.rows if len(row[1]) > last]
    advice = f"If these are the names of vertices, give {option('columns', tuple(places))}."
    sample = [ends_of(fields) for _, fields in rows[:200]]
    shares = [sum(bool(_DEBRIS.fullmatch(ends[k][:80])) for ends in sample) for k in (0, 1)]
    unpaired = sum(
        any(end.count("(") + end.count("[") != end.count(")") + end.count("]") for end in ends)
        for ends in sample
    )
    if 2 * max(abs(shares[0] - shares[1]), unpaired) > len(sample):
        raise body.file.error(
            rows[-1][0],
            f"the row splits into {shorten(' | '.join(ends_of(rows[-1][1])))}. Use one separator "
            f"between all fields, and no brackets. {advice}",
        )
    if len(rows) <= 20:
        return
    worded = (row for row in rows[1:] if not all(map(looks_numeric, ends_of(row[1]))))
    line, ends = rows[-1][0], ends_of(rows[-1][1])
    if next(worded, None) is rows[-1] and not any(map(marks_missing, ends)):
        raise body.file.error(
            line, f"{shorten(' '.join(ends))} may be a footer. Remove it. {advice}"
        )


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
    (line, names), plain, file = heading, plain_names(heading[1]), body.file
    ends, rivals = ends_in(names), pairs_of_ends(names)[1:]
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
    if ends and rivals:
        rival = max(rivals, key=lambda pair: len(set(pair).union(ends or ())))
        first, second = (option("columns", (*pair, *weights[:1])) for pair in (ends, rival))
        raise file.error(line, f"two pairs of columns may be the ends. Give {first} or {second}.")
    if ends is None:
        if len(names) != 3 or len(weights) > 1:
            return None
        if not weights and ROW_LABEL.fullmatch(plain[0]):
            raise file.error(
                line,
                f"the column {names[0]!r} may label the rows. If so, give "
                f"{option('columns', (1, 2))}; if it holds vertices, "
                f"{option('columns', (0, 1, 2))}.",
            )
        ends = [k for k in range(3) if k not in weights][:2]
        stems = [name[:-1] for name in plain]  # As of item1 and item2.
        twins = [k for k, stem in enumerate(stems) if stem and stems.count(stem) == 2]
        if not weights and twins and twins != ends:
            rest = tuple(k for k in range(3) if k not in twins)
            raise file.error(
                line,
                f"{names[twins[0]]!r} and {names[twins[1]]!r} may be the ends. If so, give "
                f"{option('columns', (*twins, *rest))}, or {option('columns', tuple(twins))} for "
                f"no weights; if not, {option('columns', (0, 1, 2))}.",
            )
        file.notes.append(f"used the columns {names[ends[0]]!r} and {names[ends[1]]!r} as the ends")
    if not weights:
        sample = body.rows[0][1]
        numeric = [
            k for k in others if k not in ends and k < len(sample) and looks_numeric(sample[k])
        ]
        # A second pair, such as from and to beside source and target, is a range.
        span = ends_in([name if k in numeric else "" for k, name in enumerate(names)]) or []
        weights = [
            k
            for k in numeric
            if not (k in span or _NO_WEIGHT.fullmatch(plain[k]) or _holds_times(body, k))
        ]
        if not weights and len(names) == 3 and not numeric and not ends_in(names):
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
            # The first row may be a header.
            leads = all(looks_numeric(row[0]) for row in rows[1:] or rows)
            advised: tuple[int, ...] = (0, 1)
            if leads and not any(map(looks_numeric, middles)):
                advised = (1, 2) if counts_rows(body.rows) else (1, 2, 0)
            raise file.error(
                line,
                f"{shorten(rows[0][2])} is no weight. Say which columns hold the ends and any "
                f"weight, as in {option('columns', advised)}.",
            )
        is_path = all(row[1] == following[0] for row, following in itertools.pairwise(rows))
        if len(rows) > 3 and counts_rows(body.rows) and len(lasts) > 1 and not is_path:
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
