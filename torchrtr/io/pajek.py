"""Pajek's networks, of one mode or two, alone or in a project beside partitions and vectors."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .attributed import Columns, weight_attribute
from .fields import index, integer, is_comment, marks_missing, numbers
from .graph import Graph
from .text import Line, TextFile

_OBJECTS = "network", "partition", "vector", "permutation", "cluster", "hierarchy"
_LINKS = "arcs", "edges", "arcslist", "edgeslist", "matrix"
# With more unlabelled vertices than this, their names are made only when they are asked for.
_MOST_UNLABELLED = 2**16


class _Section(NamedTuple):
    line: int
    kind: str
    words: list[str]
    rows: list[Line]


@dataclass(frozen=True)
class _Names(Sequence[str]):
    """Each vertex's label, or else its number."""

    vertices: range
    labels: dict[int, str]

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(found := self.vertices[place], range):
            return _Names(found, self.labels)
        return self.labels.get(found, str(found))


def read_pajek(file: TextFile, columns: Columns) -> Graph:
    vertices, *sections = _first_network(file)
    size, *modes = (integer(file, vertices.line, word) for word in vertices.words[:2] or [""])
    file.source.check_size(vertices.line, size)
    first_mode = modes[0] if modes and 0 < modes[0] < size else 0
    lines, tails, heads, cells = [], [], [], []
    for section in sections:
        links = _matrix if section.kind == "matrix" else _links
        for line, tail, head, weight in links(file, section, size, first_mode):
            if first_mode and (tail < first_mode) == (head < first_mode):
                raise file.error(
                    line,
                    f"this joins two vertices of one mode. Number the second mode from "
                    f"{first_mode + 1}, or remove the second count in line {vertices.line}.",
                )
            lines.append(line)
            tails.append(tail)
            heads.append(head)
            cells.append((line, weight))
    is_weighted = weight_attribute(file.source, {"weight"}, columns)
    weights = numbers(file, cells, None) if is_weighted else [1.0] * len(cells)
    return file.source.graph(tails, heads, weights, _names(file, vertices, size), lines)


def _first_network(file: TextFile) -> list[_Section]:
    """Its vertices, and then its sections of edges."""
    sections: list[_Section] = []
    for line, text in file.lines:
        if start := re.match(r"\s*\*\s*([a-z]*)([^%#]*)", text.lower()):
            sections.append(_Section(line, start[1], start[2].split(), []))
        elif sections and not is_comment(text):
            sections[-1].rows.append((line, text.strip()))
    # A partition or a vector has a *Vertices line too, which the line before it tells apart.
    networks: list[list[_Section]] = []
    announced, is_open = "network", False
    for section in sections:
        if section.kind in _OBJECTS:
            announced, is_open = section.kind, False
        elif section.kind == "vertices":
            announced, is_open = "network", announced == "network"
            networks += [[section]] if is_open else []
        elif section.kind in _LINKS:
            if not is_open:
                raise file.error(section.line, "these edges follow no network's *Vertices line.")
            networks[-1].append(section)
    if not networks:
        raise file.error(file.lines[0][0], "the file holds no Pajek network with a *Vertices line.")
    network = next((each for each in networks if len(each) > 1), networks[0])
    used = {section.line for section in network}
    if rest := [each.line for each in sections if each.line not in used and each.kind != "network"]:
        file.notes.append(
            f"read only the network at line {network[0].line}; ignored {len(rest)} other sections, "
            f"from line {rest[0]} on"
        )
    return network


def _names(file: TextFile, vertices: _Section, size: int) -> Sequence[str]:
    """The labels, unless two vertices would share one."""
    labels: dict[int, str] = {}
    for line, text in vertices.rows:
        number, *label = re.findall(r'"[^"]*"|\S+', text)[:2]
        if (vertex := index(file, line, number, size) + 1) in labels:
            raise file.error(line, f"vertex {vertex} is listed twice. Is this a partition?")
        labels[vertex] = label[0].strip('"') if label else str(vertex)
    taken = [int(label) for label in labels.values() if re.fullmatch(r"[1-9]\d{0,8}", label)]
    if len(set(labels.values())) < len(labels) or any(k <= size and k not in labels for k in taken):
        labels = {}
    names = _Names(range(1, size + 1), labels)
    return names if size - len(vertices.rows) > _MOST_UNLABELLED else list(names)


def _links(
    file: TextFile, section: _Section, size: int, _: int
) -> Iterator[tuple[int, int, int, str]]:
    for line, text in section.rows:
        # A row may start with the number of its relation, and end in a comment.
        words = re.sub(r"^\d+:|[%#].*", "", text).split()
        is_list = section.kind.endswith("list")
        if len(words) < 2 - is_list:
            raise file.error(line, "expected the numbers of two vertices.")
        tail, *heads = (index(file, line, word, size) for word in words[: None if is_list else 2])
        weight = "1" if is_list or len(words) == 2 else words[2]
        if re.match(r"[a-zA-Z\[]", weight) and not marks_missing(weight):
            weight = "1"  # Styles and time intervals may follow without one.
        for head in heads:
            is_turned = section.kind == "edges" and head < tail
            yield (line, head, tail, weight) if is_turned else (line, tail, head, weight)


def _matrix(
    file: TextFile, section: _Section, size: int, first_mode: int
) -> Iterator[tuple[int, int, int, str]]:
    """With two modes, the rows are the first and the columns the second. A row may be wrapped."""
    cells = [(line, word) for line, text in section.rows for word in text.split()]
    offset = 0 if len(cells) == size * size else first_mode
    height, width = offset or size, size - offset
    is_ragged = len(section.rows) == height and any(
        len(text.split()) != width for _, text in section.rows
    )
    if len(cells) != height * width or is_ragged:
        raise file.error(
            section.line,
            f"expected {height:,} rows of {width:,} numbers, but found {len(cells):,} numbers in "
            f"{len(section.rows):,} rows.",
        )
    for place, value in enumerate(numbers(file, cells, None)):
        if value:
            yield cells[place][0], place // width, offset + place % width, repr(value)
