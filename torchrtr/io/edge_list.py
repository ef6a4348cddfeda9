"""Edge lists as text or CSV, KONECT's among them: two vertices and perhaps a weight in each row."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np

from .attributed import Columns
from .columns import TOTALS, edges_and_columns
from .fields import (
    is_comment,
    is_spreadsheet_error,
    looks_numeric,
    marks_missing,
    shorten,
    whole_number,
)
from .graph import Graph
from .table import Table

_KONECT = re.compile(r'[\s"]*%[\s",;]*(sym|asym|bip)[\s",;]+[a-z]+[\s",;]*', re.IGNORECASE)
# A spreadsheet's totals, an SQL shell's count, or the fence that ends a block of Markdown.
_FOOTER = re.compile(rf"{TOTALS}|\(\d+ rows?\)|```", re.IGNORECASE)
# float64 holds every whole number below this.
_EXACT = 2**53


def is_konect(table: Table) -> bool:
    return any(_KONECT.fullmatch(text[:200]) for _, text in table.comments[:6])


def read_edge_list(table: Table, header: bool | None, columns: Columns) -> Graph:
    file, (body, places) = table.file, edges_and_columns(table, header, columns)
    _require_fields(body, places)
    names, ends = _vertices(body, places[:2])
    _check_comments(body, names)
    weights = body.numbers(places[2]) if len(places) == 3 else np.ones(len(body))
    return file.source.graph(ends[::2], ends[1::2], weights, names, body.lines)


def read_konect(table: Table, columns: Columns) -> Graph:
    """`% sym|asym|bip ...`, perhaps `% m n₁ n₂`, then `i j [weight [time]]`."""
    file, texts = table.file, [(line, text[:200]) for line, text in table.comments[:7]]
    is_bipartite = any(
        (kind := _KONECT.fullmatch(text)) and kind[1].lower() == "bip" for _, text in texts
    )
    for line, text in texts:
        counts = re.fullmatch(r'[\s"]*%[\s",;]*(\d+)([\s",;]+\d+){2}[\s",;]*', text)
        if counts and len(table) < int(counts[1]):
            file.check_count(line, int(counts[1]), table.lines, "edges")
    width = min(max(len(fields) for _, fields in table.rows[-2:]), 3)
    body, places = edges_and_columns(table, None, columns or range(max(width, 2)))
    _require_fields(body, places)
    weights = body.numbers(places[2]) if len(places) == 3 else np.ones(len(body))
    if not is_bipartite:
        names, ends = _vertices(body, places[:2])
        return file.source.graph(ends[::2], ends[1::2], weights, names, body.lines)
    (left, tails), (right, heads) = (_vertices(body, [place]) for place in places[:2])
    names = [f"left {name}" for name in left] + [f"right {name}" for name in right]
    return file.source.graph(tails, heads + len(left), weights, names, body.lines)


def _require_fields(body: Table, places: list[int]) -> None:
    last = max(places)
    for line, fields in body.rows:
        if len(fields) <= last or not all(fields[place] for place in places):
            what = "two vertices and a weight" if len(places) == 3 else "two vertices"
            hint = ""
            if _FOOTER.fullmatch(fields[0]):
                hint = " This is a footer. Remove it."
            elif line == body.file.last_line:
                hint = " If this is a footer, remove it; otherwise the file may be truncated."
            raise body.file.error(
                line, f"expected {what}, but found {shorten(' | '.join(fields))}.{hint}"
            )


def _vertices(body: Table, places: list[int]) -> tuple[list[Any], Any]:
    """The names in the order in which they first appear, and each cell's place among them."""
    names, ends = (body.bulk and _numbered(body, places)) or _named(body.whole(), places)
    body.file.source.check_size(body.file.last_line, len(names))
    return names, ends


def _numbered(body: Table, places: list[int]) -> tuple[list[str], Any] | None:
    """The same by NumPy; None unless all are plain whole numbers."""
    assert body.bulk
    cells = [fields[place] for _, fields in body.rows for place in places]
    top = [None if re.match(r"0\d", cell) else whole_number(cell) for cell in cells]
    if body.bulk.has_padded_numbers or any(each is None or abs(each) >= _EXACT for each in top):
        return None
    values = body.bulk.values[:, places].ravel()
    if (
        max(values.max(), -values.min()) >= _EXACT
        or ((keys := values.astype(np.int64)) != values).any()
    ):
        return None
    keys = np.concatenate([np.array(top, dtype=np.int64), keys])
    keys -= keys.min()
    if keys.max() > 4 * len(keys):  # Otherwise a table with a place for each number is quicker.
        keys = np.unique(keys, return_inverse=True)[1]
    firsts = np.full(keys.max() + 1, len(keys))
    np.minimum.at(firsts, keys, np.arange(len(keys)))
    firsts = np.sort(firsts[firsts < len(keys)])
    positions = np.zeros(keys.max() + 1, dtype=np.int32)
    positions[keys[firsts]] = np.arange(len(firsts))
    rows, ends = np.divmod(firsts[firsts >= len(cells)] - len(cells), len(places))
    names = [cells[k] for k in firsts[firsts < len(cells)]]
    return names + body.bulk.spelling(rows, np.array(places)[ends]), positions[keys]


def _named(body: Table, places: list[int]) -> tuple[list[str], Any]:
    file, index = body.file, dict[str, int]()
    cells = (unicodedata.normalize("NFC", row[place]) for _, row in body.rows for place in places)
    ends = np.fromiter((index.setdefault(cell, len(index)) for cell in cells), np.int32)
    names = list(index)
    if file.guessed_encoding and not all(name.isascii() for name in names):
        file.notes.append("read the names as Windows-1252; if they look wrong, give the encoding")
    is_numbered = all(whole_number(name) is not None or marks_missing(name) for name in names)
    for vertex, name in enumerate(names):
        if not marks_missing(name):
            continue
        if not (is_numbered or is_spreadsheet_error(name)):
            file.notes.append(f"read {name!r} as the name of a vertex, not as a missing value")
            continue
        what = (
            f"{name!r} stands where a vertex's number belongs"
            if is_numbered
            else f"{name} is an error, not a vertex"
        )
        raise file.error(
            body.lines[(ends == vertex).argmax() // len(places)],
            f"{what}. Fill it in, or remove the row.",
        )
    if not is_numbered:
        return names, ends
    # Among numbered vertices 1 and 1.0 are the same one, but 007 is a label.
    firsts: dict[Hashable, tuple[int, str]] = {}
    keys = (name if re.match(r"0\d", name) else whole_number(name) for name in names)
    merged = [
        firsts.setdefault(key, (len(firsts), name))[0]
        for key, name in zip(keys, names, strict=True)
    ]
    return [name for _, name in firsts.values()], np.array(merged, dtype=np.int32)[ends]


def _check_comments(body: Table, names: list[str]) -> None:
    """A vertex such as #python makes its own edges look like comments."""
    marked = [
        (line, text.strip()) for line, text in body.comments if re.match(r"\s*[#%][^\s#%]", text)
    ]
    if not marked or all(map(looks_numeric, names[:200])):
        return
    vertices, width = set(names), len(body.rows[0][1])
    has_marked_names = any(map(is_comment, vertices))
    for line, text in marked:
        first, *rest = (field.strip() for field in text.split(body.separator))
        is_alike = len(rest) == width - 1 and (
            width != 3 or looks_numeric(rest[1]) == looks_numeric(body.rows[0][1][2])
        )
        is_joined = bool(rest) and (rest[0] in vertices or is_comment(rest[0]) or has_marked_names)
        is_among_edges = body.separator is not None and line > body.rows[0][0]
        if first in vertices or (
            is_alike and first[1:] not in vertices and (is_joined or is_among_edges)
        ):
            raise body.file.error(
                line,
                f"this may be a comment, or an edge of {shorten(first)}. Put such names in quotes, "
                f"or a blank after the {text[0]} of a comment.",
            )
