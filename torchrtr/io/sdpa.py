"""Sparse SDPA files whose constraints are diag(X) = 1. The format maximizes tr(F₀X)."""

import math
import re

import scipy.sparse

from .fields import Row, index, integer, is_comment, looks_numeric, numbers, shorten
from .graph import Matrix
from .table import Table
from .text import Line, TextFile

_ONLY = "Only SDPs whose constraints are diag(X) = 1 can be solved."


def looks_like_sdpa(file: TextFile) -> bool:
    """Whether the content starts as SDPA does: twice a number alone, or before a remark."""
    starts = [_words(text.partition("=")[0]) for _, text in _content(file.first_lines(100))[:3]]
    alone = [bool(w) and w[0].isdecimal() and not any(map(looks_numeric, w[1:])) for w in starts]
    return (
        len(alone) > 1 and all(alone[:2]) and (all(alone) or all(len(w) == 1 for w in starts[:2]))
    )


def read_sdpa_objective(file: TextFile) -> Matrix:
    """F₀, as a symmetric CSR array."""
    lines = _content(file.lines)
    if len(lines) < 4:
        raise file.error(
            file.last_line,
            "the file ends before its entries. It is truncated, or not in sparse SDPA format.",
        )
    count, blocks, size = (
        integer(file, line, (_words(text) or [text])[0]) for line, text in lines[:3]
    )
    file.source.check_size(lines[0][0], count)
    if blocks != 1:
        raise file.error(lines[1][0], f"X has {blocks} blocks. {_ONLY}")
    if size < 0:
        raise file.error(
            lines[2][0], f"X is a diagonal block, so this is a linear program. {_ONLY}"
        )
    file.source.check_size(lines[2][0], size)
    if count != size:
        raise file.error(
            lines[0][0], f"there are {count} constraints on a matrix of size {size}. {_ONLY}"
        )

    right_sides, rest = _right_sides(file, lines[3:], count)
    table = Table.of_lines(file, [(line, re.sub(r"[{}()]", " ", text)) for line, text in rest])
    for line, fields in table.rows:
        if len(fields) != 5:
            raise file.error(
                line, f"expected 'matrix block i j value', but found {shorten(' '.join(fields))}."
            )
    values = numbers(
        file, right_sides + [(line, fields[4]) for line, fields in table.rows], table.separator
    )
    return _objective(table, table.rows, values[count:], values[:count])


def _content(lines: list[Line]) -> list[Line]:
    """The lines from the first that starts with a number, without comments."""
    lines = [(n, text) for n, text in lines if not (is_comment(text) or _is_remark(text))]
    first = next(
        (k for k, (_, text) in enumerate(lines[:6]) if looks_numeric((_words(text) or [""])[0])), 0
    )
    return lines[first:]


def _is_remark(text: str) -> bool:
    text = text.lstrip()
    return text.startswith("*") or (
        text.startswith('"') and not re.fullmatch(r'("[-+\d.,eE{}]*"[\s,;]*)+', text)
    )


def _words(text: str) -> list[str]:
    return re.findall(r'[^\s,;{}()="]+', text)


def _right_sides(
    file: TextFile, lines: list[Line], count: int
) -> tuple[list[tuple[int, str]], list[Line]]:
    """The vector c, which may run over several lines, and the lines after it."""
    cells: list[tuple[int, str]] = []
    for position, (line, text) in enumerate(lines):
        words = re.findall(r'[^\s;{}()"]+', text.partition("=")[0])
        # Commas separate, unless blanks or semicolons already give the right count.
        if len(words) != count or any(word.endswith(",") for word in words):
            words = _words(text.partition("=")[0])
        cells += [(line, word) for word in words]
        if len(cells) == count:
            return cells, lines[position + 1 :]
        if len(cells) > count:
            break
    raise file.error(lines[0][0], f"expected {count} right-hand sides. The file may be truncated.")


def _objective(
    table: Table, rows: list[Row], values: list[float], right_sides: list[float]
) -> Matrix:
    file, size = table.file, len(right_sides)
    entries: dict[tuple[int, int], float] = {}
    constrained: dict[int, int] = {}
    for (line, fields), value in zip(rows, values, strict=True):
        index(file, line, fields[1], 1, "block")
        i, j = (index(file, line, field, size, "index") for field in fields[2:4])
        if integer(file, line, fields[0]) == 0:
            if (i, j) in entries or entries.get((j, i), value) != value:
                raise file.error(
                    line, f"entry ({i + 1}, {j + 1}) of F0 is given twice. Give it once."
                )
            entries[i, j] = value
        elif value != 0:
            k = index(file, line, fields[0], size, "constraint")
            if i != j or k in constrained or not math.isclose(value, right_sides[k], rel_tol=1e-15):
                raise file.error(
                    line, f"constraint {k + 1} does not just set one diagonal entry to 1. {_ONLY}"
                )
            constrained[k] = i
    if len(constrained) < size:
        missing = min(set(range(size)) - constrained.keys()) + 1
        raise file.error(
            file.last_line,
            f"constraint {missing} of {size} has no entry. The file looks truncated.",
        )
    if free := set(range(size)) - set(constrained.values()):
        raise file.error(
            file.last_line, f"diagonal entry {min(free) + 1} has no constraint. {_ONLY}"
        )

    entries |= {(j, i): value for (i, j), value in entries.items()}
    places = [i for i, _ in entries], [j for _, j in entries]
    return scipy.sparse.csr_array((list(entries.values()), places), (size, size), dtype=float)
