"""From a file's bytes to numbered lines, however it was compressed, encoded and ended."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path

MAX_VERTICES = 10_000_000
MAX_BYTES = 2**30

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_BLANK = re.compile(r'(?:[\s,;|]|"")*')

Line = tuple[int, str]
"""A line's number, from 1, and its text."""


class FileError(ValueError):
    """A file is wrong or ambiguous. The message is one line: file, line number and cause."""


class TextFile:
    """A file's lines, without the empty ones.

    Attributes:
        notes: what a reader skipped or had to assume, for the user to see.
    """

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        self.path = Path(path)
        self.notes: list[str] = []
        self.guessed_encoding = False
        text = self._decode(self._bytes(), encoding).rstrip("\x1a").replace("\ufeff", "")
        # Not `splitlines`, which also breaks at characters that names may hold.
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if control := _CONTROL.search(text):
            raise self.error(
                text.count("\n", 0, control.start()) + 1,
                "this is binary data, not text. Save it as plain text or CSV, gzipped if you like.",
            )
        numbered = enumerate(text.split("\n"), 1)
        self.lines: list[Line] = [(n, line) for n, line in numbered if not _BLANK.fullmatch(line)]
        if self.lines and re.fullmatch(r'"?sep=.?"?\s*', self.lines[0][1]):  # Excel's hint.
            del self.lines[0]
        if not self.lines:
            raise self.error(1, "the file is empty.")

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @property
    def last_line(self) -> int:
        return self.lines[-1][0]

    def error(self, line: int | None, cause: str) -> FileError:
        return FileError(f"{self.path}{'' if line is None else f', line {line}'}: {cause}")

    def check_size(self, line: int, vertices: int) -> None:
        if not 1 <= vertices <= MAX_VERTICES:
            raise self.error(
                line,
                f"the size is given as {vertices:,}; it must be from 1 to the limit of "
                f"{MAX_VERTICES:,}.",
            )

    def check_count(self, line: int, promised: int, found: list[int], what: str) -> None:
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

    def _bytes(self) -> bytes:
        with self.path.open("rb") as file:
            data = _read_up_to_the_limit(file)
        if data.startswith(b"\x1f\x8b"):
            try:
                data = _read_up_to_the_limit(gzip.GzipFile(fileobj=io.BytesIO(data)))
            except (EOFError, OSError, zlib.error):
                raise self.error(
                    None, "the gzip data is truncated or damaged. Get the file again."
                ) from None
        if len(data) > MAX_BYTES:
            raise self.error(None, f"the content is above the limit of {MAX_BYTES:,} bytes.")
        return data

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


def _read_up_to_the_limit(file: io.BufferedIOBase) -> bytes:
    data = bytearray()
    while len(data) <= MAX_BYTES and (chunk := file.read(2**24)):
        data += chunk
    return bytes(data)


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of UTF-16 betray."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(min(len(data), 4096) / 8, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
