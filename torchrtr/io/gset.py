"""Gset, or rudy, files: a line `n m`, then `i j w` for each edge, with vertices from 1."""

from .fields import Row, Table, looks_numeric, shorten
from .graph import Graph, from_edges


def has_gset_header(table: Table) -> bool:
    """Whether the first numbers are a header, and not an edge."""
    rows = _after_titles(table)
    if not rows or len(rows[0][1]) != 2:
        return False
    (line, header), edges = rows[0], rows[1:]
    if any(len(fields) > 2 for _, fields in edges[:20]) or (not edges and header[1] == "0"):
        return True
    if not all(field.isdecimal() and len(field) < 100 for _, fields in rows for field in fields):
        return False
    size, count = map(int, header)
    in_range = all(1 <= int(field) <= size for _, fields in edges for field in fields)
    if not edges or (in_range and count == len(edges)):
        raise table.file.error(
            line,
            f"'{size} {count}' may be a Gset header{'' if edges else ' whose edges are missing'} "
            "or "
            "an edge. Say which, with the format 'gset' or 'edges'.",
        )
    if in_range and count > len(edges):
        table.file.notes.append(
            f"read line {line} as an edge; as a Gset header it would mean a truncated file"
        )
    return False


def read_gset(table: Table) -> Graph:
    file, rows = table.file, _after_titles(table)
    if not rows or len(rows[0][1]) != 2:
        line = (rows or table.rows)[0][0]
        raise file.error(line, "a Gset file starts with two numbers: its vertices and its edges.")
    file.notes += [f"skipped line {line} as a title" for line, _ in table.rows[: -len(rows)]]
    (header_line, header), edges = rows[0], rows[1:]
    size, count = (table.integer(header_line, field) for field in header)
    file.check_size(header_line, size)
    if count < 0:
        raise file.error(header_line, f"the number of edges is given as {count}.")

    width = 2 if all(len(fields) == 2 for _, fields in edges[:20]) else 3
    tails, heads = [], []
    for line, fields in edges:
        if len(fields) != width:
            hint = (
                " The file looks truncated."
                if line == file.last_line and len(fields) < width
                else ""
            )
            wanted = "'i j w'" if width == 3 else "'i j'"
            raise file.error(
                line, f"expected {wanted}, but found {shorten(' '.join(fields))}.{hint}"
            )
        tails.append(table.index(line, fields[0], size))
        heads.append(table.index(line, fields[1], size))
    lines = [line for line, _ in edges]
    file.check_count(header_line, count, lines, "edges")
    weights = table.numbers([(line, fields[2] if width == 3 else "1") for line, fields in edges])
    return from_edges(
        tails, heads, weights, range(1, size + 1), lambda k, cause: file.error(lines[k], cause)
    )


def _after_titles(table: Table) -> list[Row]:
    """The rows from the first that is all numbers, if only titles come before it."""
    for position, (_, fields) in enumerate(table.rows[:6]):
        if all(map(looks_numeric, fields)):
            return table.rows[position:]
        if len(fields) > 1 and all(map(looks_numeric, fields[:2])):
            break
    return []
