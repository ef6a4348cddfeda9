"""Writing a solution, so that a failure leaves any earlier file whole."""

import csv
import io
import json
import os
import re
import secrets
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

from .._storage import FIRST_FORMAT

_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}", re.ASCII)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What a spreadsheet runs as a formula, or turns into a number, a date or a truth value.
_CONVERTED = re.compile(
    rf"""[=+\-@'\s].*|[\d\s.,:/%$€£()e+-]*\d[\d\s.,:/%$€£()e+-]*([ap]m)?|true|false
    |(\d+[-/\s]?)?({_MONTH})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[-/\s\d,]*\d|\d+[-/\s]?({_MONTH})[a-z]*""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def check_writable(path: Path, source: Path | None) -> None:
    """Fail before the work is done, not after."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"{path}: cannot be written. Name a file in a folder that exists and is writable."
        )
    if source and path.exists() and source.exists() and path.samefile(source):
        raise ValueError(f"{path}: this is the input file. Choose another name for the output.")


def write_table(
    path: Path,
    names: Sequence[Hashable],
    columns: list[str],
    rows: list[list[Any]],
    summary: dict[str, Any],
) -> None:
    """A row for each vertex: as JSON with the summary if the name ends in .json, else as CSV."""
    if path.suffix.lower() == ".json":
        table = {
            "columns": ["vertex", *columns],
            "rows": [[n, *row] for n, row in zip(names, rows, strict=True)],
        }
        content = json.dumps({"format_version": FIRST_FORMAT, **summary, **table}) + "\n"
    else:
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(["vertex", *columns])
        writer.writerows([_as_text(str(name)), *row] for name, row in zip(names, rows, strict=True))
        content = buffer.getvalue()
    # Excel reads UTF-8 only after a byte-order mark.
    _write_whole(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))


def _as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would change or run it."""
    return f"'{name}" if _CONVERTED.fullmatch(name) and not _PLAIN_INTEGER.fullmatch(name) else name


def _write_whole(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        path.write_bytes(content)
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
