"""Matrix Market files. They are tidied and checked here, line by line, and then read by SciPy."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse

from .fields import Table, is_comment, shorten
from .graph import Matrix
from .text import TextFile

_BANNER = re.compile(r'[\s"]*%%?MatrixMarket', re.IGNORECASE)


def banner_position(file: TextFile) -> int | None:
    return next((k for k, (_, text) in enumerate(file.lines[:6]) if _BANNER.match(text)), None)


def read_matrix_market(file: TextFile) -> tuple[Matrix, list[int]]:
    """A square COO array, and the line of each entry. A symmetric one has only the given half."""
    position = banner_position(file)
    if position is None:
        raise file.error(file.lines[0][0], "a Matrix Market file starts with %%MatrixMarket.")
    line, banner = file.lines[position]
    kinds = re.findall(r"[a-z-]+", banner.lower())[1:5]
    allowed = [
        ["matrix"],
        ["coordinate", "array"],
        ["real", "double", "integer", "pattern"],
        ["general", "symmetric"],
    ]
    if len(kinds) != 4 or any(
        kind not in choices for kind, choices in zip(kinds, allowed, strict=True)
    ):
        raise file.error(
            line,
            f"expected a real matrix, general or symmetric, but found {shorten(' '.join(kinds))}.",
        )
    _, layout, field, symmetry = kinds

    content = [
        (n, text) for n, text in file.lines[position + 1 :] if not is_comment(text.lstrip('"'))
    ]
    if not content:
        raise file.error(
            file.last_line, "the file ends before the matrix's size. It looks truncated."
        )
    table = Table(file, content)
    (line, size_text), rows = content[0], table.rows[1:]
    header = re.findall(r'[^\s,;"]+', size_text)  # An array's other rows show no separator.
    if len(header) != (3 if layout == "coordinate" else 2):
        raise file.error(
            line, f"expected the matrix's size, but found {shorten(' '.join(header))}."
        )
    size, columns, *count = (table.integer(line, each) for each in header)
    file.check_size(line, max(size, columns))
    if size != columns or min(count, default=0) < 0:
        raise file.error(
            line, f"expected a square matrix, but its size is given as {' '.join(header)}."
        )
    promised = (
        count[0] if count else size * size if symmetry == "general" else size * (size + 1) // 2
    )

    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    if width == 1 and table.separator == ",":  # With one field in a row, it is a decimal mark.
        rows = [(number, [",".join(fields)]) for number, fields in rows]
    for number, fields in rows:
        if len(fields) != width:
            raise file.error(
                number, f"expected {width} numbers, but found {shorten(' '.join(fields))}."
            )
    lines = [number for number, _ in rows]
    file.check_count(line, promised, lines, "entries")
    values = table.numbers([(number, "1" if width == 2 else fields[-1]) for number, fields in rows])

    if layout == "array":
        clean = [f"array real {symmetry}\n{size} {size}", *map(repr, values)]
    else:
        clean = [f"coordinate real general\n{size} {size} {promised}"] + [
            f"{table.index(number, fields[0], size, 'row') + 1} "
            f"{table.index(number, fields[1], size, 'column') + 1} {value!r}"
            for (number, fields), value in zip(rows, values, strict=True)
        ]
    text = "%%MatrixMarket matrix " + "\n".join(clean) + "\n"
    matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(text.encode())))
    if layout == "array":  # Column by column; only a general one can have a line to complain of.
        lines = [
            lines[min(k, promised - 1)] for k in matrix.col.astype(np.int64) * size + matrix.row
        ]
    return matrix, lines
