"""Lines as rows of fields. NumPy reads the bulk of a long file, if that is only plain numbers."""

import csv
import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.warnings import filtered_warnings
from . import fields as parse
from .fields import LARGEST, Row, is_comment, looks_numeric, shorten
from .text import Line, TextFile

# So many lines at the top are split one by one: any titles and headers, and a sample of the rest.
_TOP_LINES = 300

Rewrite = Callable[[list[Line]], list[Line]]


@dataclass(frozen=True)
class Bulk:
    """The rest of a file, as a matrix.

    Attributes:
        lines: the number of each row's line.
        spelling: gives the text of the fields in some rows and columns.
        has_padded_numbers: whether there is one such as 007, which as a vertex is a label.
    """

    values: NDArray[np.float64]
    lines: NDArray[np.int32]
    spelling: Callable[[Any, Any], list[str]]
    has_padded_numbers: bool


@dataclass(frozen=True)
class Table:
    """Rows without comments, split at tabs, semicolons, commas, bars or blanks, as most are.

    `rows` has the first few hundred, and `bulk` the others; or else `rows` has all.
    """

    file: TextFile
    separator: str | None
    rows: list[Row]
    comments: list[Line]
    bulk: Bulk | None = None

    @staticmethod
    def of_file(file: TextFile, rewrite: Rewrite = list) -> "Table":
        top = file.first_lines(_TOP_LINES)
        # A quote further down rules out NumPy, and may close a cell that starts in the top.
        last_quote = file.text.count("\n", 0, file.text.rfind('"') + 1) + 1
        if last_quote <= top[-1][0] < file.last_line and (lines := rewrite(top)) == top:
            table = Table.of_lines(file, lines)
            has_commas = any(
                "," in field and looks_numeric(field) for _, row in table.rows for field in row
            )
            width = len(table.rows[-1][1]) if len(table.rows) > _TOP_LINES // 2 else 0
            if (
                width
                and not has_commas
                and (bulk := _bulk(file.text, top[-1][0], table.separator, width))
            ):
                return replace(table, bulk=bulk)
        return Table.of_lines(file, rewrite(file.lines))

    @staticmethod
    def of_lines(file: TextFile, lines: list[Line]) -> "Table":
        joined = parse.with_quoted_breaks(lines)
        texts = [text for _, text in joined if not is_comment(text)]
        sample = texts[:: 1 + len(texts) // 200]
        # In Asian code pages, the byte of a bar can be half of a letter.
        candidates = "\t;," if file.guessed_encoding else "\t;,|"
        separator = next((each for each in candidates if parse.separates(each, sample)), None)
        table = Table(file, separator, [], [])
        has_comments = len(texts) < len(joined) or len(joined) < len(lines)
        for number, text in joined if separator else lines:
            if has_comments and is_comment(text):
                table.comments.append((number, text))
            elif fields := table.split(number, text):
                table.rows.append((number, fields))
        return table

    def __len__(self) -> int:
        return len(self.rows) + (len(self.bulk.lines) if self.bulk else 0)

    def after(self, count: int) -> "Table":
        return replace(self, rows=self.rows[count:])

    def whole(self) -> "Table":
        """The same with all rows split one by one."""
        if not self.bulk:
            return self
        rest = [(n, text) for n, text in self.file.lines if n >= self.bulk.lines[0]]
        return replace(self, rows=self.rows + [(n, self.split(n, t)) for n, t in rest], bulk=None)

    @cached_property
    def lines(self) -> NDArray[np.int64]:
        top = np.array([line for line, _ in self.rows], dtype=np.int64)
        return np.concatenate([top, self.bulk.lines]) if self.bulk else top

    @property
    def field_count(self) -> int:
        return sum(len(fields) for _, fields in self.rows) + (
            self.bulk.values.size if self.bulk else 0
        )

    def split(self, number: int, text: str) -> list[str]:
        """A line's fields, without the empty ones that spreadsheets pad a row with."""
        try:
            fields = parse.split(text, self.separator)
        except csv.Error as error:
            raise self.file.error(number, f"the quotes do not pair up ({error}).") from None
        if self.separator and " " in text and (self.separator == "\t" or len(fields) == 1):
            words = " ".join(fields).split()
            if all(fields) and all(map(looks_numeric, words)):
                return words  # A line that kept some of its blanks.
        return fields

    def require_width(self, width: int, wanted: str) -> None:
        for line, fields in self.rows:
            if len(fields) != width:
                is_cut = line == self.file.last_line and len(fields) < width
                hint = " The file looks truncated." if is_cut else ""
                raise self.file.error(
                    line, f"expected {wanted}, but found {shorten(' '.join(fields))}.{hint}"
                )

    def numbers(self, *columns: int) -> NDArray[np.float64]:
        """The values in these columns, row by row."""
        cells = [(line, fields[column]) for line, fields in self.rows for column in columns]
        top = np.array(parse.numbers(self.file, cells, self.separator), dtype=np.float64)
        return np.concatenate([top, self.bulk.values[:, columns].ravel()]) if self.bulk else top

    def ends(self, size: int, what: str = "vertex") -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Positions from 0, for the first two columns, which count from 1."""
        found = [
            parse.index(self.file, n, field, size, what)
            for n, row in self.rows
            for field in row[:2]
        ]
        ends = np.array(found, dtype=np.int32).reshape(-1, 2)
        if self.bulk:
            values = self.bulk.values[:, :2]
            rest = values.clip(1, size).astype(np.int32)
            if (is_wrong := rest != values).any():
                row, column = divmod(int(is_wrong.argmax()), 2)
                (field,) = self.bulk.spelling([row], [column])
                parse.index(self.file, self.bulk.lines[row], field, size, what)
            ends = np.concatenate([ends, rest - 1])
        return ends[:, 0], ends[:, 1]


def _bulk(text: str, skipped: int, separator: str | None, width: int) -> Bulk | None:
    """The lines after the first `skipped`, unless one needs a closer look."""
    start = 0
    for _ in range(skipped):
        start = text.index("\n", start) + 1
    data = text[start:].rstrip().encode() + b"\n"
    marks = data.translate(None, b"0123456789- \t\n" + (separator or "").encode())
    if marks.translate(None, b".eE+"):
        return None
    delimiter = None if separator == "\t" and b" " in data else separator
    try:
        with filtered_warnings("error"):  # NumPy only warns of some input that it has mended.
            dtype: Any = np.float64 if marks else np.int64
            values = np.loadtxt(io.BytesIO(data), dtype, None, delimiter, ndmin=2).astype(
                np.float64, copy=False
            )
    except (ValueError, Warning):
        return None
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    starts = np.concatenate([[0], ends[:-1] + 1])
    places = np.flatnonzero(ends > starts).astype(np.int32)  # MAX_BYTES fits.
    starts = starts[places].astype(np.int32)
    if values.shape != (len(places), width) or not max(values.max(), -values.min()) < LARGEST:
        return None

    def spelling(rows: Any, columns: Any) -> list[str]:
        if not marks:
            return list(map(str, values[rows, columns].astype(np.int64).tolist()))
        lines = (data[start : data.index(b"\n", start)] for start in starts[rows].tolist())
        pairs = zip(lines, columns, strict=True)
        return [line.decode().split(delimiter)[column].strip() for line, column in pairs]

    # Find a 0 that starts a field and precedes a digit. Index −1 wraps to the final line break.
    zeros = np.flatnonzero(codes == ord("0"))
    before = codes[zeros - 1]
    is_first = ((before < ord(".")) | (before == ord(separator or " "))) & (
        (codes[zeros - 2] | 32) != ord("e")
    )
    is_padded = is_first & (codes[zeros + 1] - np.uint8(ord("0")) < 10)
    return Bulk(values, places + skipped + 1, spelling, bool(is_padded.any()))
