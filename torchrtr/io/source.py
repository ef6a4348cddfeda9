"""From a path to bytes, however they were compressed; and the errors and notes about them."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from numpy.typing import ArrayLike

from .graph import Graph, from_edges

MAX_VERTICES = 10_000_000
MAX_BYTES = 2**30
NUMPY_MARK = b"\x93NUMPY"

# Compressed graphs unpack to 3 to 50 times their size, and a matrix of mostly zeros to about 350.
_MOST_EXPANSION = 400
# Any file may unpack to about a second's work: so many bytes of text, or of arrays.
_FREE_TEXT, _FREE_ARRAYS = 2**20, 2**25
# `zipfile` unpacks all that it has read of a bzip2 or LZMA member, so it gets so many bytes a time.
_SIP = 64

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8)": bz2, rb"\xfd7zXZ\x00": lzma}
_COMPRESSED_SUFFIX = re.compile(r"(\.(gz|bz2|xz|zip))+$")
_DAMAGE = (
    EOFError,
    OSError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
# What archives hold beside the graph.
_ASIDE = re.compile(r"(^|/)(__macosx/|\.|readme|licen[sc]e|meta\.|ent\.)|/$")
_SPREADSHEET = "this is a spreadsheet. Save the sheet with the edges as CSV."
_NOT_READ = {
    rb"version https://git-lfs": "this is a Git LFS pointer, not the file. Run `git lfs pull`.",
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"\x80[\x02-\x05]": "this is a pickle, which could run code. Save the graph as an edge list.",
    rb"MATLAB \d\.\d MAT": "this is a MATLAB file. Save its matrix with mmwrite, or as .npz.",
    rb"PAR1[\x00-\x08\x0e-\x1f]": "this is a Parquet file. Save its edges as CSV.",
    rb"(?s).{257}ustar *\0": "this is a tar archive. Unpack it, and name the file with the graph.",
}


class FileError(ValueError):
    """A file is wrong or ambiguous. The message is one line: file, line number and cause."""


@contextmanager
def advising(advice: Callable[[], str]) -> Iterator[None]:
    """Add a sentence to a refusal."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{error} {advice()}".rstrip()) from None


class Source:
    """A file's content. The path "-" is standard input.

    Attributes:
        notes: what a reader skipped or had to assume, for the user to see.
        is_npz: whether the content is NumPy's archive of arrays.
        attribute: the attribute of the edges that was chosen as their weight.
    """

    def __init__(self, path: str | os.PathLike[str], *, sums_directions: bool = False) -> None:
        self.notes, self.is_npz, self._sums_directions = list[str](), False, sums_directions
        self._label = "standard input" if path == "-" else str(Path(path))
        self._name = Path(path).name
        self.attribute: str | None = None
        self._stored = MAX_BYTES
        if path == "-":
            data = self._read(sys.stdin.buffer)
        else:
            with open(path, "rb") as file:
                data = self._read(file)
        self._stored = len(data)
        self.data = self._decompressed(self._unzipped(self._decompressed(data)))
        for start, cause in _NOT_READ.items():
            if re.match(start, self.data):
                raise self.error(None, cause)

    @property
    def suffix(self) -> str:
        return Path(_COMPRESSED_SUFFIX.sub("", self._name.lower())).suffix

    def error(self, line: int | None, cause: str) -> FileError:
        cause = " ".join(cause.splitlines())  # It may quote another library.
        return FileError(f"{self._label}{'' if line is None else f', line {line}'}: {cause}")

    def check_size(self, line: int | None, vertices: int) -> None:
        if not 1 <= vertices <= MAX_VERTICES:
            raise self.error(
                line,
                f"the size is given as {vertices:,}; it must be from 1 to the limit of "
                f"{MAX_VERTICES:,}.",
            )

    def graph(
        self,
        tails: ArrayLike,
        heads: ArrayLike,
        weights: ArrayLike,
        names: Sequence[Hashable],
        lines: Any = None,
    ) -> Graph:
        """The graph of these edges. `lines` has the number of each one's line."""
        self.data = b""  # A large file's bytes need not outlive its numbers.

        def complain(position: int, cause: str) -> FileError:
            return self.error(None if lines is None else lines[position], cause)

        found = from_edges(
            tails, heads, weights, names, complain, sums_directions=self._sums_directions
        )
        return Graph(found.weights, names, (*self.notes, *found.notes, *_near_duplicates(names)))

    def check_unpacked(self, size: int, free: int = _FREE_TEXT) -> None:
        """Refuse so many bytes, or entries, if they are out of proportion to the file."""
        if size > MAX_BYTES:
            raise self.error(None, f"the content is above the limit of {MAX_BYTES:,} bytes.")
        if size > free + _MOST_EXPANSION * self._stored:
            raise self.error(
                None,
                f"these {self._stored:,} bytes unpack to more than the limit of {_MOST_EXPANSION} "
                "times as many. If you trust the file, unpack it first.",
            )

    def _read(self, file: IO[bytes]) -> bytes:
        chunks, size = [], 0
        while chunk := file.read(_FREE_TEXT):
            chunks.append(chunk)
            size += len(chunk)
            is_array = chunks[0].startswith(NUMPY_MARK)
            self.check_unpacked(size, _FREE_ARRAYS if is_array else _FREE_TEXT)
        return b"".join(chunks)

    def _decompressed(self, data: bytes) -> bytes:
        for start, module in _COMPRESSIONS.items():
            if re.match(start, data):
                with self._unpacking():
                    return self._read(module.open(io.BytesIO(data)))
        return data

    def _unzipped(self, data: bytes) -> bytes:
        if not data.startswith(b"PK\x03\x04"):
            return data
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except _DAMAGE:
            raise self.error(1, "this binary data is a truncated or damaged zip file.") from None
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise self.error(None, _SPREADSHEET)
        self.is_npz = bool(names) and all(name.endswith(".npy") for name in names)
        declared = sum(member.file_size for member in archive.infolist())
        self.check_unpacked(declared, _FREE_ARRAYS)
        with self._unpacking():
            _check_declared_sizes(archive)
        if self.is_npz:
            return data
        if len(found := [name for name in names if not _ASIDE.search(name.lower())]) != 1:
            raise self.error(
                None,
                f"the zip file holds {len(found)} files ({', '.join(found[:5])}). Unpack it, and "
                "name the one with the graph.",
            )
        self._name = found[0]
        with self._unpacking():
            return self._read(archive.open(found[0]))

    @contextmanager
    def _unpacking(self) -> Iterator[None]:
        try:
            yield
        except FileError:
            raise
        except _DAMAGE:
            raise self.error(
                None, "the compressed data is truncated, damaged or locked. Get the file again."
            ) from None


def _check_declared_sizes(archive: zipfile.ZipFile) -> None:
    """A member that is longer than it says fails its checksum here, before it fills the memory."""
    for member in archive.infolist():
        if member.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
            content: Any = archive.open(member)
            content.MIN_READ_SIZE = _SIP
            while content.read1(_SIP):
                pass


def _near_duplicates(names: Sequence[Any]) -> list[str]:
    """A note on names that differ only in case or blanks, as a mistyped one does."""
    if not isinstance(names, list) or "".join(names).isdecimal():
        return []
    firsts: dict[str, str] = {}
    pairs = ((firsts.setdefault("".join(name.casefold().split()), name), name) for name in names)
    alike = [f"{first!r} and {name!r}" for first, name in pairs if first != name]
    more = f", and {len(alike) - 3} more" if len(alike) > 3 else ""
    note = f"kept names apart that differ only in case or blanks: {', '.join(alike[:3])}{more}"
    return [note] if alike else []
