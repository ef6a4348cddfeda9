"""Formats that start with the numbers of vertices and edges, and number the vertices from 1."""

import re
from typing import Any

import numpy as np

from .fields import index, integer, looks_numeric, numbers, shorten, whole_number
from .graph import Graph, option
from .source import FileError
from .table import Table
from .text import TextFile

MOST_TITLES = 5
_PROBLEM_LINE = re.compile(r'[\s"]*p[\s",;]+([a-z_-]+)[\s",;]+\d+[\s",;]+\d', re.IGNORECASE)
_QUBO = "a QUBO, whose linear terms a cut would drop as self-loops. Convert it to Max-Cut."


def after_titles(table: Table) -> Table:
    """The rows from the first that is all numbers; none, unless only titles come before it."""
    for position, (_, fields) in enumerate(table.rows[: MOST_TITLES + 1]):
        if all(map(looks_numeric, fields)):
            return table.after(position)
        if len(fields) > 1 and all(map(looks_numeric, fields[:2])):
            break
    return Table(table.file, table.separator, [], [])


def counts_of(table: Table) -> list[int]:
    """The first row after any titles, if it holds only counts."""
    rows = after_titles(table).rows
    counts = [whole_number(field) for field in rows[0][1]] if rows else []
    return [] if any(each is None or each < 0 for each in counts) else counts  # type: ignore[return-value]


def header_and_body(table: Table, widths: range, wanted: str) -> tuple[int, list[int], Table]:
    file, rest = table.file, after_titles(table)
    if not rest.rows or len(rest.rows[0][1]) not in widths:
        raise file.error((rest.rows or table.rows)[0][0], wanted)
    file.notes += [f"skipped line {line} as a title" for line, _ in table.rows[: -len(rest.rows)]]
    line, fields = rest.rows[0]
    counts = [integer(file, line, field) for field in fields]
    file.source.check_size(line, counts[0])
    if min(counts) < 0:
        raise file.error(line, f"a count is given as {min(counts)}.")
    return line, counts, rest.after(1)


def is_gset(table: Table) -> bool:
    """Whether the first row is `n m`, and not an edge. Above unweighted edges it may be either."""
    rest = after_titles(table)
    if not rest.rows or len(rest.rows[0][1]) != 2:
        return False
    (line, header), edges = rest.rows[0], rest.after(1)
    if any(len(fields) > 2 for _, fields in edges.rows[:20]) or (not edges and header[1] == "0"):
        return True
    if not all(
        len(row) == 2 and all(f.isdecimal() and len(f) < 20 for f in row) for _, row in rest.rows
    ):
        return False
    (size, count), ends = map(int, header), edges.numbers(0, 1).reshape(-1, 2)
    lowest, highest = ends.min(initial=1), ends.max(initial=0)
    in_range = lowest >= 0 and highest <= size - (lowest == 0)
    is_count = count == len(edges) or (2 * count == len(edges) and _is_mirrored(ends))
    if not edges or (in_range and is_count):
        as_header = option("header", True) if lowest == 0 else option("format", "gset")
        raise table.file.error(
            line,
            f"'{size} {count}' may be a Gset header{'' if edges else ' whose edges are missing'} "
            "or "
            f"an edge. Give {as_header} or {option('format', 'edges')}.",
        )
    if in_range and lowest > 0 and count > len(edges):
        table.file.notes.append(
            f"read line {line} as an edge; as a Gset header it would mean a truncated file"
        )
    return False


def read_gset(table: Table, *, was_named: bool) -> Graph:
    """Gset, or rudy: a line `n m`, then `i j w` for each edge."""
    wanted = "a Gset file starts with two numbers: its vertices and its edges."
    file, (line, (size, count), edges) = table.file, header_and_body(table, range(2, 3), wanted)
    width = 2 if all(len(fields) == 2 for _, fields in edges.rows[:20]) else 3
    edges.require_width(width, "'i j w'" if width == 3 else "'i j'")
    try:
        tails, heads = edges.ends(size)
    except FileError as error:
        advice = f" If they count from 0, give {option('header', True)}."
        raise FileError(f"{error}{advice if 'vertex 0 ' in str(error) else ''}") from None
    if not (2 * count == len(edges) and _is_mirrored(np.stack([tails, heads], 1))):
        file.check_count(line, count, edges.lines, "edges")
    weights = edges.numbers(2) if width == 3 else np.ones(len(edges))
    if (is_term := (tails == heads) & (weights != 0)).any() and not was_named:
        if (weights[is_term] != 1).any() or file.source.suffix in (".sparse", ".qubo"):
            raise file.error(
                edges.lines[is_term.argmax()],
                f"this may be {_QUBO} If it is a graph, give {option('format', 'gset')}.",
            )
        file.notes.append("if this is a QUBO, its linear terms were dropped")
    return file.source.graph(tails, heads, weights, range(1, size + 1), edges.lines)


def _is_mirrored(ends: Any) -> bool:
    """Whether every edge is given in both directions."""
    forth, back = (np.unique(pairs, axis=0) for pairs in (ends, ends[:, ::-1]))
    return bool(np.array_equal(forth, back))


def is_dimacs(file: TextFile) -> bool:
    lines = (
        text for _, text in file.first_lines(1000) if not re.match(r'[\s"]*(c\b|[#%])', text, re.I)
    )
    return any(
        _PROBLEM_LINE.match(text) for _, text in zip(range(MOST_TITLES + 1), lines, strict=False)
    )


def read_dimacs(file: TextFile) -> Graph:
    """A line `p edge n m`, then `e i j` or `a i j w`. Comments and vertex weights are skipped."""
    content = [line for line in file.lines if not re.match(r'[\s"]*[cnvdx]\b', line[1], re.I)]
    start = next((k for k, (_, text) in enumerate(content) if _PROBLEM_LINE.match(text)), None)
    if start is None:
        raise file.error(file.lines[0][0], "a DIMACS file has a line `p edge n m`.")
    table = Table.of_lines(file, content[start:])
    line, (_, kind, *counts) = table.rows[0][0], re.findall(r'[^\s",;]+', content[start][1])
    if kind.lower() in ("qubo", "cnf", "wcnf"):
        raise file.error(
            line, f"this is {_QUBO if kind.lower() == 'qubo' else 'a SAT formula, not a graph.'}"
        )
    size, count = (integer(file, line, field) for field in counts[:2])
    file.source.check_size(line, size)
    rows = [(n, row[1:] if row[0].lower() in ("e", "a") else row) for n, row in table.rows[1:]]
    edges = Table(file, table.separator, rows, [])
    width = 3 if rows and len(rows[0][1]) == 3 else 2
    edges.require_width(width, "'e i j w'" if width == 3 else "'e i j'")
    tails, heads = edges.ends(size)
    if count == 2 * len(edges):  # Some of the DIMACS challenge's own files do this.
        file.notes.append(
            f"line {line} announces twice the edges; unless it counts both ends, the file is "
            "truncated"
        )
    elif not (2 * count == len(edges) and _is_mirrored(np.stack([tails, heads], 1))):
        file.check_count(line, count, edges.lines, "edges")
    weights = edges.numbers(2) if width == 3 else np.ones(len(edges))
    return file.source.graph(tails, heads, weights, range(1, size + 1), edges.lines)


def is_metis(table: Table) -> bool:
    """Whether the counts fit lists of neighbours, and each of those is listed back."""
    counts, body = counts_of(table), after_titles(table).after(1)
    if not 2 <= len(counts) <= 4 or not body or len(body) > counts[0]:
        return False
    widths, is_named = (
        {len(row) for _, row in body.rows},
        table.file.source.suffix in (".graph", ".metis"),
    )
    leading, step = _metis_layout(counts)
    if body.field_count != counts[0] * leading + 2 * counts[1] * step:
        return is_named and len(widths) > 2
    notes = list(table.file.notes)
    try:
        _neighbours(table)
    except FileError:
        return is_named and len(widths) > 1
    finally:
        table.file.notes[:] = notes
    return True


def read_metis(table: Table) -> Graph:
    """METIS: a line `n m [format]`, then a line with the neighbours of each vertex."""
    size, lines, tails, heads, weights = _neighbours(table)
    once = tails < heads
    return table.file.source.graph(
        tails[once], heads[once], weights[once], range(1, size + 1), lines[once]
    )


def _metis_layout(counts: list[int]) -> tuple[int, int]:
    """The fields before a vertex's neighbours, and the fields for each of those."""
    code, vertex_weights = (*counts, 0)[2], (*counts[3:], 1)[0]
    return (code >= 100) + (code // 10 % 10 == 1) * vertex_weights, 1 + (code % 10 == 1)


def _neighbours(table: Table) -> tuple[int, Any, Any, Any, Any]:
    wanted = "a METIS file starts with its numbers of vertices and of edges."
    file, (first, counts, body) = table.file, header_and_body(table.whole(), range(2, 5), wanted)
    (size, count, *_), (leading, step) = counts, _metis_layout(counts)
    # An empty line is a vertex without neighbours, unless every vertex has a line of its own.
    skipped = np.searchsorted([line for line, _ in table.comments if line > first], body.lines)
    vertices = np.arange(size) if len(body) == size else body.lines - first - 1 - skipped
    ends, cells = [], []
    for vertex, (line, fields) in zip(vertices.tolist(), body.rows, strict=True):
        if vertex >= size or len(fields) < leading or (len(fields) - leading) % step:
            raise file.error(
                line, f"{shorten(' '.join(fields))} is not a vertex that line {first} allows."
            )
        for k in range(leading, len(fields), step):
            ends.append((line, vertex, index(file, line, fields[k], size)))
            cells.append((line, fields[k + 1] if step == 2 else "1"))
    lines, tails, heads = np.array(ends, dtype=np.int64).reshape(-1, 3).T
    file.check_count(first, 2 * count, lines, "ends of edges")
    weights = np.array(numbers(file, cells, table.separator))
    forth, back = (
        set(zip(a.tolist(), b.tolist(), weights.tolist(), strict=True))
        for a, b in ((tails, heads), (heads, tails))
    )
    if lone := forth - back:
        i, j, _ = min(lone)
        raise file.error(
            lines[(tails == i).argmax()],
            f"vertex {i + 1} lists {j + 1}, which does not list it back alike.",
        )
    return size, lines, tails, heads, weights
