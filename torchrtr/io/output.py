"""Writing a solution, so that a failure leaves any earlier file whole."""

import csv
import io
import json
import os
import re
import secrets
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from .._support.storage import FIRST_FORMAT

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
    if _is_a_stream(path):
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"{path}: cannot be written. Name a file in a folder that exists and is writable."
        )
    if source and path.exists() and source.exists() and path.samefile(source):
        raise ValueError(f"{path}: this is the input file. Choose another name for the output.")


class Rows(NamedTuple):
    """Some values for each vertex."""

    names: Sequence[Hashable]
    columns: list[str]
    values: list[list[Any]]

    def as_json(self, summary: dict[str, Any]) -> str:
        rows = [[name, *row] for name, row in zip(self.names, self.values, strict=True)]
        table = {"columns": ["vertex", *self.columns], "rows": rows}
        return json.dumps({"format_version": FIRST_FORMAT, **summary, **table}) + "\n"

    def as_csv(self) -> str:
        writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
        writer.writerow(["vertex", *self.columns])
        pairs = zip(self.names, self.values, strict=True)
        writer.writerows([_as_text(str(name)), *row] for name, row in pairs)
        return buffer.getvalue()

    def write(self, path: Path, summary: dict[str, Any]) -> None:
        """As JSON with the summary if the name ends in .json, else as CSV."""
        content = self.as_json(summary) if path.suffix.lower() == ".json" else self.as_csv()
        # Excel reads UTF-8 only after a byte-order mark.
        _write_whole(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))


def _is_a_stream(path: Path) -> bool:
    """A pipe, a device, or a descriptor that the shell has opened, such as /dev/stdout."""
    for link in (path, Path(os.readlink(path)) if path.is_symlink() else path):
        if re.fullmatch(r"/dev/(std(out|err)|fd/\d+)|/proc/\w+/fd/\d+", os.path.abspath(link)):
            return True
    return path.exists() and not path.is_file() and not path.is_dir()


def _descriptor_of(path: Path) -> int | None:
    """1 or 2, if this is the file to which standard output or standard error goes."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would change or run it."""
    is_converted = not _PLAIN_INTEGER.fullmatch(name) and _CONVERTED.fullmatch(name[:200])
    return f"'{name}" if is_converted else name


def _write_whole(path: Path, content: bytes) -> None:
    # A stream cannot be replaced, and its earlier content is not ours. Opening it anew would
    # write at another position than the one that the shell's descriptor has.
    if (descriptor := _descriptor_of(path)) or _is_a_stream(path):
        with open(os.dup(descriptor) if descriptor else path, "ab") as stream:
            stream.write(content)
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
