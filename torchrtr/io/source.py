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
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import IO, Any

from numpy.typing import ArrayLike

from .graph import Graph, from_edges

MAX_VERTICES = 10_000_000
MAX_BYTES = 2**30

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
    rb"PAR1": "this is a Parquet file. Save its edges as CSV.",
    rb"(?s).{257}ustar": "this is a tar archive. Unpack it, and name the file with the graph.",
}


class FileError(ValueError):
    """A file is wrong or ambiguous. The message is one line: file, line number and cause."""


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
        if path == "-":
            data = self._read(sys.stdin.buffer)
        else:
            with open(path, "rb") as file:
                data = self._read(file)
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
        return Graph(found.weights, names, (*self.notes, *found.notes))

    def _read(self, file: IO[bytes]) -> bytes:
        chunks, size = [], 0
        while chunk := file.read(2**24):
            chunks.append(chunk)
            self._check_bytes(size := size + len(chunk))
        return b"".join(chunks)

    def _check_bytes(self, size: int) -> None:
        if size > MAX_BYTES:
            raise self.error(None, f"the content is above the limit of {MAX_BYTES:,} bytes.")

    def _decompressed(self, data: bytes) -> bytes:
        for start, module in _COMPRESSIONS.items():
            if re.match(start, data):
                return self._unpacked(lambda module=module: module.open(io.BytesIO(data)))
        return data

    def _unzipped(self, data: bytes) -> bytes:
        if not data.startswith(b"PK\x03\x04"):
            return data
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except _DAMAGE:
            raise self.error(1, "this binary data is a truncated or damaged zip file.") from None
        names = archive.namelist()
        self._check_bytes(sum(member.file_size for member in archive.infolist()))
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise self.error(None, _SPREADSHEET)
        if names and all(name.endswith(".npy") for name in names):
            self.is_npz = True
            return data
        if len(found := [name for name in names if not _ASIDE.search(name.lower())]) != 1:
            raise self.error(
                None,
                f"the zip file holds {len(found)} files ({', '.join(found[:5])}). Unpack it, and "
                "name the one with the graph.",
            )
        self._name = found[0]
        return self._unpacked(lambda: archive.open(found[0]))

    def _unpacked(self, open_content: Any) -> bytes:
        try:
            return self._read(open_content())
        except FileError:
            raise
        except _DAMAGE:
            raise self.error(
                None, "the compressed data is truncated, damaged or locked. Get the file again."
            ) from None
