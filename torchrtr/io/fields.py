"""The fields of one line, and the numbers in fields, however they were separated and spelled."""

import csv
import re
from collections.abc import Callable, Iterable

from .text import Line, TextFile

Row = tuple[int, list[str]]
"""A line's number and its fields."""

LARGEST = 1e280
"""Sums of larger weights could overflow."""

_SPREADSHEET_ERROR = r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
_MISSING = re.compile(rf"{_SPREADSHEET_ERROR}|[+-]?(nan|inf|infinity)|n/?a|null|none|[-?]", re.I)
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|//)")
_TRAILING_COMMENT = re.compile(r"(?<!\s)\s+(#|%|//)(\s.*)?$|(?<=\d)\s+(#|%|//).*$")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NUMBER_LIKE = re.compile(
    r"[+\-−–]?([.,]?\d[\d.,' \u00a0\u202f]*([eEdD][+\-−]?\d+)?|nan|inf(inity)?)", re.I
)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+"
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_CELL = re.compile(r'(^|[\t;,|]) *"([^"]|"")*$')
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def marks_missing(field: str) -> bool:
    return _MISSING.fullmatch(field) is not None


def is_spreadsheet_error(field: str) -> bool:
    return re.fullmatch(_SPREADSHEET_ERROR, field) is not None


def whole_number(field: str) -> int | None:
    """The value of 12, +12, 12.0 or 1.2E+01; not of 12.000, which may be thousands."""
    if len(field) > 100:
        return None
    if field.isdecimal():
        return int(field)
    if whole := re.fullmatch(r"\+?(-?\d+)([.,](0{0,2}|0{4,}))?", field):
        return int(whole[1])
    if re.fullmatch(r"\d(\.\d+)?[eE]\+?\d\d?", field) and float(field).is_integer():
        return int(float(field))
    return None


def looks_numeric(field: str) -> bool:
    return _NUMBER_LIKE.fullmatch(field) is not None


def numbers(file: TextFile, cells: list[Line], separator: str | None) -> list[float]:
    """A column's values. One decimal mark holds for all of them."""
    parse, values = _parser(file, cells, separator), []
    for line, field in cells:
        text = parse(field)
        if not _PLAIN_NUMBER.fullmatch(text) or not abs(value := float(text)) < LARGEST:
            raise file.error(
                line, f"expected a finite number below 1e280, but found {shorten(field)}."
            )
        values.append(value)
    return values


def integer(file: TextFile, line: int, field: str) -> int:
    if (value := whole_number(field)) is None:
        raise file.error(line, f"expected a whole number, but found {shorten(field)}.")
    return value


def index(file: TextFile, line: int, field: str, size: int, what: str = "vertex") -> int:
    """A position from 0, for a field that counts from 1."""
    if not 1 <= (value := integer(file, line, field)) <= size:
        raise file.error(
            line, f"{what} {value} is out of range: they are numbered from 1 to {size}."
        )
    return value - 1


def _parser(file: TextFile, cells: list[Line], separator: str | None) -> Callable[[str], str]:
    if all(_PLAIN_NUMBER.fullmatch(field) for _, field in cells):
        dotted = [field for _, field in cells if "." in field] if separator == ";" else []
        if dotted and not any(_shows_decimal(".", ",", field) for field in dotted):
            file.notes.append(f"read the point in {dotted[0]} as a decimal mark, not as thousands")
        return str
    cleaned = [(line, field.translate(_SPELLINGS)) for line, field in cells]
    commas = [(line, field) for line, field in cleaned if "," in field and looks_numeric(field)]
    decimal = "."
    if any(_shows_decimal(",", ".", field) for _, field in commas):
        decimal = ","
    elif commas and not any(_shows_decimal(".", ",", field) for _, field in cleaned):
        if separator != ";":
            line, field = commas[0]
            raise file.error(
                line,
                f"{field!r} may have a decimal comma or a thousands separator. Write it with a "
                "decimal point, or without the comma.",
            )
        decimal = ","
    grouping = "[' \u00a0\u202f" + ("." if decimal == "," else ",") + "]"
    grouped = re.compile(_GROUPED.format(separator=grouping) + rf"({re.escape(decimal)}\d*)?")

    def parse(field: str) -> str:
        field = field.translate(_SPELLINGS)
        if grouped.fullmatch(field):
            field = re.sub(grouping, "", field)
        elif decimal == "," and "." in field:
            return "mixed decimal marks"
        return field.replace(decimal, ".")

    return parse


def shorten(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _shows_decimal(mark: str, other: str, field: str) -> bool:
    """Whether `mark` can only be this number's decimal mark."""
    if field.count(mark) != 1 or field.rfind(other) > field.find(mark):
        return False
    return not re.fullmatch(_GROUPED.format(separator=re.escape(mark)), field)


def with_quoted_breaks(lines: list[Line]) -> list[Line]:
    """Join the lines of a CSV cell that holds line breaks. Inside it nothing is a comment."""
    joined: list[Line] = []
    opened: list[Line] = []
    for line in lines:
        is_odd = line[1].count('"') % 2 == 1
        if opened and is_odd:
            joined.append((opened[0][0], "\n".join(text for _, text in (*opened, line))))
            opened = []
        elif opened or (is_odd and not is_comment(line[1]) and _OPEN_CELL.search(line[1])):
            opened.append(line)
        else:
            joined.append(line)
    return joined + opened


def _trailing_comment(text: str) -> str:
    """The comment at the end of a line, with the blanks before it. Quotes hide its mark."""
    if "#" not in text and "%" not in text and "/" not in text:
        return ""
    comment = _TRAILING_COMMENT.search(_QUOTED.sub(lambda cell: "x" * len(cell[0]), text))
    return text[comment.start() :] if comment else ""


def split(text: str, separator: str | None) -> list[str]:
    if separator is None:
        text = text.removesuffix(_trailing_comment(text))
        if '"' not in text:
            return text.split()
        return [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(text)]
    if '"' in text:
        padding = re.escape(separator)
        text = re.sub(rf'" +(?={padding}|$)', '"', text)
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    else:
        fields = text.split(separator)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    if (
        fields
        and (comment := _TRAILING_COMMENT.search(fields[-1]))
        and _trailing_comment(text)
        and looks_numeric(fields[-1][: comment.start()])
    ):
        fields[-1] = fields[-1][: comment.start()]
    return fields


def separates(separator: str, lines: Iterable[str]) -> bool:
    """Whether this character separates the fields of most lines."""
    votes = []
    for text in lines:
        words = _QUOTED.sub("quoted", text.removesuffix(_trailing_comment(text))).strip(" ")
        parts = words.split()
        # In "1 2 0,5" the comma is a decimal mark, and in "1 2<tab>3" the tab is a blank.
        if separator == ",":
            is_other = (
                len(parts) > 2 and "," not in "".join(parts[:-1]) and looks_numeric(parts[-1])
            )
        else:
            is_other = separator == "\t" and " " in words and all(map(looks_numeric, parts))
        votes.append(separator in words.strip() and not is_other)
    return 2 * sum(votes) > len(votes) or (len(votes) == 2 and votes[1])
