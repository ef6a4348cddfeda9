"""From bytes to numbered lines, however they were encoded and ended."""

import codecs
import contextlib
import re
from functools import cached_property
from typing import Any

from .source import FileError, Source

MAX_LINE = 2**24
"""In characters. A row of a dense matrix, or the neighbours of a hub, must fit."""

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CONTENT = re.compile(r"[^\s,;|]")

Line = tuple[int, str]
"""A line's number, from 1, and its text."""


class TextFile:
    """A file's lines, without the empty ones.

    Attributes:
        text: all of it, with "\\n" at the end of each line.
    """

    def __init__(self, source: Source, encoding: str | None = None) -> None:
        self.source, self.notes, self.guessed_encoding = source, source.notes, False
        text = self._decode(source.data, encoding).rstrip("\x1a").replace("\ufeff", "")
        source.data = b""  # A large file need not be held twice.
        # Not `splitlines`, which also breaks at characters that names may hold.
        self.text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        if not self.first_lines(1):
            raise self.error(1, "the file is empty.")

    @cached_property
    def lines(self) -> list[Line]:
        return self.split(self.text)

    def first_lines(self, count: int) -> list[Line]:
        """At least so many, if the file has them, without a look at the rest."""
        end = 2**12
        while end < len(self.text):
            if len(lines := self.split(self.text[: self.text.rfind("\n", 0, end) + 1])) >= count:
                return lines
            end *= 4
        return self.lines

    def split(self, text: str) -> list[Line]:
        """The lines of a start of the text."""
        if control := _CONTROL.search(text):
            raise self.error(
                text.count("\n", 0, control.start()) + 1,
                "this holds a terminal's colour codes. Write the file again with colours off."
                if _COLOUR.match(text, control.start())
                else "this is binary data, not text. Save it as plain text or CSV.",
            )
        lines = []
        for number, line in enumerate(text.split("\n"), 1):
            if len(line) > MAX_LINE:
                raise self.error(number, f"the line is above the limit of {MAX_LINE:,} characters.")
            if line[:1].isalnum() or _CONTENT.search(line.replace('""', "")):
                lines.append((number, line))
        is_excels_hint = lines and re.fullmatch(r'"?sep=.?"?\s*', lines[0][1])
        return lines[1:] if is_excels_hint else lines

    @cached_property
    def last_line(self) -> int:
        return self.text.count("\n", 0, len(self.text.rstrip(' \t\n,;|"'))) + 1

    def error(self, line: int | None, cause: str) -> FileError:
        return self.source.error(line, cause)

    def check_count(self, line: int, promised: int, found: Any, what: str) -> None:
        """Compare the count in a header with the numbers of the lines that follow."""
        if len(found) < promised:
            raise self.error(
                self.last_line,
                f"the file ends after {len(found):,} of the {promised:,} {what} that line {line} "
                "announces. It looks truncated; get it again, or correct that line.",
            )
        if len(found) > promised:
            raise self.error(
                found[promised],
                f"there are {len(found):,} {what}, but line {line} announces {promised:,}. Correct "
                "that line.",
            )

    def _decode(self, data: bytes, encoding: str | None) -> str:
        declared = encoding or _marked_encoding(data)
        try:
            return data.decode(declared or "utf-8")
        except LookupError:
            raise ValueError(
                f"{encoding!r} is not an encoding. Try utf-8, cp1252 or shift_jis."
            ) from None
        except UnicodeDecodeError as error:
            if declared:
                line = data[: error.start].decode(declared, "replace").count("\n") + 1
                cause = (
                    f"this is not valid {declared}. It may be truncated, or in another encoding."
                )
                raise self.error(line, cause) from None
        if named := re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""", data[:200]):
            with contextlib.suppress(LookupError, ValueError):
                return data.decode(named[1].decode())
        # Digits and separators are the same in all code pages; the names may be misspelled.
        self.guessed_encoding = True
        text = data.decode("utf-8", "surrogateescape")
        # Among other such bytes, 0xA0 is a letter, and must not be trimmed as a no-break space.
        text = re.sub("(?<=[\udc80-\udcff])\udca0|\udca0(?=[\udc80-\udcff])", "\ufffd", text)
        return text.translate(_WINDOWS_1252)


# Python stands in for a byte that is not UTF-8 with the code point 0xDC00 + byte.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of UTF-16 betray."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(min(len(data), 4096) / 8, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
