"""Edges as programs print them, (1, 2), 1 -> 2 or 1 2 {'weight': 3}, rewritten as plain fields."""

import re
from collections.abc import Callable

from .attributed import Columns, weight_attribute
from .counted import MOST_TITLES
from .fields import is_comment
from .source import Source
from .text import Line

_BRACKETS = re.compile(r"\s*[\[(]+([^\[\]()].*?)(?<![\])])[\])]+,?\s*")
_ARROW = re.compile(r"(?<![\s<-])\s*(<?-{1,2}>|→|—|--(?!-)|(?<=\s)-(?=\s))\s*")
_QUOTED = re.compile(r"(^|(?<=, )|(?<=,))'([^']*)'(?=,|$)")
_ATTRIBUTE = re.compile(r"""['"](\w{1,80})['"]+: (?:np\.\w+\()?([-+.\w]+)""")
_WEIGHTED = re.compile(r"(.*[^\s:,])[\s:,]+([-+]?[\d.]+(?:[eE][-+]?\d+)?)")
_TUPLES = re.compile(r"\s*(\([^()]*\)) (\([^()]*\))(?: (.*))?")
_RULE = re.compile(r"[\s|+:]*[-=]{3}[\s|+:=-]*")
_NUMBER = re.compile(r"[-+]?([\d.]|nan|inf)")
# Longer lines are no edges, and these patterns would be slow on them.
_LONGEST = 2000


def as_fields(source: Source, lines: list[Line], columns: Columns) -> list[Line]:
    """Each notation applies only if all but a few rows at the top have it."""
    # The rule below a table's header, as Markdown and SQL shells draw it.
    if rules := [line for line in lines[: MOST_TITLES + 2] if _RULE.fullmatch(line[1][:_LONGEST])]:
        lines = [line for line in lines if line not in rules]
    rows = [text for _, text in lines if not is_comment(text)]
    sample = rows[min(MOST_TITLES, len(rows) // 2) :: 1 + len(rows) // 200]
    if not sample or any(len(text) > _LONGEST for text in sample):
        return lines

    def rewritten(change: Callable[[str], str]) -> list[Line]:
        return [
            (n, text if is_comment(text) or len(text) > _LONGEST else change(text))
            for n, text in lines
        ]

    if all(map(_TUPLES.fullmatch, sample)):  # NetworkX names a grid's vertices so.
        return as_fields(source, rewritten(lambda text: _TUPLES.sub(r"\1\t\2\t\3", text)), columns)
    if all(map(_is_bracketed, sample)):
        return as_fields(source, rewritten(_without_brackets), columns)
    if all(map(_dictionary, sample)):
        numeric = {
            k
            for text in rows
            for k, v in _ATTRIBUTE.findall(_dictionary(text))
            if _NUMBER.match(v) or k == "weight"
        }
        is_by_place = columns and len(columns) == 3 and isinstance(columns[2], int)
        name = "weight" if is_by_place else weight_attribute(source, numeric, columns)
        source.attribute = name
        lines = rewritten(lambda text: _with_weight(text, name))
    elif all(_has_an_arrow(text) for text in sample):
        lines = rewritten(_without_arrow)
    return lines


def _is_bracketed(text: str) -> bool:
    """Whether one pair of brackets holds the whole row, unlike in (0, 0);(0, 1)."""
    inside = _BRACKETS.fullmatch(text)
    return inside is not None and not re.match(r"[^(\[]*[)\]]", inside[1])


def _without_brackets(text: str) -> str:
    inside = _BRACKETS.fullmatch(text)
    return _QUOTED.sub(r'"\2"', inside[1]) if inside else text


def _dictionary(text: str) -> str:
    """The dictionary at the end of a line, if there is one."""
    return text[text.find("{") :] if "{" in text and text.rstrip(' \t,;"').endswith("}") else ""


def _with_weight(text: str, name: str | None) -> str:
    if not (tail := _dictionary(text)):
        return text
    ends = text.removesuffix(tail)
    ends = ends[:-1] if ends.endswith('"') else ends
    return ends + dict(_ATTRIBUTE.findall(tail)).get(name, "1")


def _has_an_arrow(text: str) -> bool:
    """One that joins two names. In a line with other separators it is part of a name."""
    tail, *rest = _ARROW.split(text.strip(), maxsplit=1)
    if not (rest and tail and rest[1]) or re.search(r"[\t,;|]", tail):
        return False
    is_bare = len(text.split()) == 1 and not re.search(r"[,;|].", rest[1])
    return is_bare or f" {rest[0]} " in text.replace("\t", " ")


def _without_arrow(text: str) -> str:
    tail, *rest = _ARROW.split(text.strip().rstrip(";"), maxsplit=1)
    if not rest:
        return text
    weighted = _WEIGHTED.fullmatch(rest[1])
    return "\t".join([tail, *(weighted.groups() if weighted else rest[1:])])
