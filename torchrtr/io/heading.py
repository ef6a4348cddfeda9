"""What stands above an edge list's first edge: titles, a count, or the names of its columns."""

import re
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
# These always mean vertices, while the loose names also head columns of times and coordinates.
_PLAIN_ROLES = "source", "src", "target", "tgt", "dst"
_LOOSENESS = dict.fromkeys(["from", "to", *"uvij"], 2) | dict.fromkeys(["start", "end"], 3)
_TIME = r"time(stamp)?|date|year"
# What labels a row, and is no vertex.
ROW_LABEL = re.compile(rf"(edge|row|link)?(id|idx|index|no|nr)|row|{_TIME}")


def find_heading(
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
        if not first and _names_only_the_ends(rows):
            raise table.file.error(
                rows[0][0],
                f"{shorten(' | '.join(rows[0][1]))} may be a header or an edge. Give "
                f"{option('header', True)} or {option('header', False)}.",
            )
    if first and len(rows[first - 1][1]) == width:
        return rows[first - 1], first
    if not header and (is_default or _stands_apart(rows[first:]) or _may_count(table.after(first))):
        table.file.notes.append(
            f"read line {rows[first][0]} as an edge; if it is a header, give "
            f"{option('header', True)}"
        )
    return comment, first


def fitted(names: Row, body: Table, width: int, columns: Columns) -> tuple[Row, Table]:
    """Drop the header's repeats in joined files, and allow for R's row names, which have none."""
    line, fields = names
    if len(rows := [row for row in body.rows if row[1] != fields]) < len(body.rows) and rows:
        body.file.notes.append(f"skipped the repeats of line {line}")
        body = replace(body, rows=rows)
    if width == len(fields) + 1 and len(body.rows) > 1 and counts_rows(body.rows):
        return (line, ["", *fields]), body
    if width > len(fields) and any(isinstance(each, str) for each in columns or ()):
        raise body.file.error(
            line,
            f"this names {len(fields)} columns, but the rows have {width}. Give the columns by "
            "their places, counted from 0.",
        )
    return names, body


def counts_rows(rows: list[Row]) -> bool:
    """Whether the first column runs 0, 1, 2, ... or 1, 2, 3, ..."""
    firsts = [whole_number(fields[0]) for _, fields in rows[:200]]
    return any(firsts == list(range(start, start + len(firsts))) for start in (0, 1))


def plain_names(names: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", name.lower())[:40] for name in names]


def ends_in(names: list[str]) -> list[int] | None:
    """The columns of tail and head."""
    return next(iter(pairs_of_ends(names)), None)


def pairs_of_ends(names: list[str]) -> list[list[int]]:
    """The likeliest columns of tail and head, and then any unrelated pair that is as likely."""
    plain = plain_names(names)
    tails, heads = (
        [k for k, name in enumerate(plain) if each.fullmatch(name)][:8] for each in (_TAIL, _HEAD)
    )
    # "source_id" has the role "source" and the kind "id"; "node1" has "1" and "node".
    roles, kinds, looseness = {}, {}, {}
    for k in tails + heads:
        found: Any = _TAIL.fullmatch(plain[k]) or _HEAD.fullmatch(plain[k])
        roles[k], kinds[k] = (found[1], found[2]) if found[1] else (plain[k][-1], plain[k][:-1])
        looseness[k] = 0 if roles[k] in _PLAIN_ROLES else _LOOSENESS.get(plain[k], 1)

    def rank(pair: list[int]) -> tuple[int, bool, bool]:
        low, high = sorted(looseness[k] for k in pair)
        return high, kinds[pair[0]] != kinds[pair[1]], low < high > 1

    def is_rival(pair: list[int], best: list[int]) -> bool:
        return rank(pair) == rank(best) and any(
            roles[a] != roles[b] or (a != b and kinds[a] == kinds[b])
            for a, b in zip(pair, best, strict=True)
        )

    # Of two kinds it takes the ids, since names can repeat.
    pairs = [[tail, head] for tail in tails for head in heads]
    pairs.sort(key=lambda pair: (rank(pair), "id" not in kinds[pair[0]]))
    return pairs[:1] + [pair for pair in pairs[1:] if is_rival(pair, pairs[0])]


def names_a_quantity(plain: str) -> bool:
    """Whether a column of this name holds weights or times. A bare w may be a vertex."""
    return plain != "w" and bool(WEIGHT_NAME.fullmatch(plain) or re.fullmatch(_TIME, plain))


def _is_usual_header(fields: list[str], below: list[Row]) -> bool:
    if not fields[0] and below and counts_rows(below):  # A data frame's index has no name.
        return True
    if any(map(looks_numeric, fields)):
        return False
    if not (ends := ends_in(fields)):
        cells = zip(plain_names(fields), below[0][1] if below else (), strict=False)
        numeric = [name for name, cell in cells if looks_numeric(cell)]
        if len(fields) == 2:
            return len(below[0][1] if below else ()) == 2 and any(map(names_a_quantity, numeric))
        return len(fields) == 3 and any(
            name == "weight" or ROW_LABEL.fullmatch(name) for name in numeric
        )
    tail = plain_names(fields)[ends[0]]
    if len(fields) > 2 or not (len(tail) == 1 or tail[-1] in "1a"):
        return True
    # "v1 v2" or "u v" is an edge if the other vertices have such names.
    like = re.compile(rf"{re.escape(tail[:-1])}(\d+|[a-z])" if len(tail) > 1 else "[a-z]")
    return not any(
        map(like.fullmatch, plain_names([name for _, row in below[:200] for name in row]))
    )


def _header_in_a_comment(table: Table, first_line: int, width: int, wanted: set[str]) -> Row | None:
    for line, text in reversed(
        [each for each in table.comments if each[0] < first_line][-MOST_TITLES:]
    ):
        text = re.sub(r"^[\s#%/]+((columns|format|fields):)?", "", text, flags=re.I).strip()
        fields = re.split(
            r"\s*[\t,;|]\s*" if re.search(r"[\t,;|]", text[:2000]) else r"\s+", text[:2000]
        )
        if len(fields) == width and (
            ends_in(fields) or "weight" in plain_names(fields) or (wanted and wanted <= set(fields))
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


def _names_only_the_ends(rows: list[Row]) -> bool:
    """Whether the first row is like `source,target,2020`, and no other has those vertices."""
    ends = plain_names(rows[0][1][:2])
    is_named = set(ends) <= {*_PLAIN_ROLES, "from", "to"} and ends_in(ends) is not None
    return is_named and _stands_apart(rows)


def _may_count(table: Table) -> bool:
    fields = table.rows[0][1]
    return len(fields) == 3 and len(table) > 3 and whole_number(fields[1]) == len(table) - 1


def _skip_titles(table: Table, count: int, first_edge: int) -> None:
    """Drop leading rows, unless they look like edges that went wrong."""
    below = table.rows[first_edge:] if count else []
    vertices = {name for _, fields in below if len(fields) > 1 for name in fields[:2]}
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
