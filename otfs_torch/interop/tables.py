"""CSV tables of numbers, as people and spreadsheets save them, with units in the header."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from otfs_torch._checks import warn
from otfs_torch._yaml import decode_text

_DELIMITERS = (",", ";", "\t", "|", " ")
_LARGEST_FILE = 256 * 2**20
_LONGEST_TITLE = 200
_LABELS = re.compile(r"(path|tap|ray|cluster)?(id|index|no|nr|number|name)?|notes?|comments?")
# A spreadsheet's failed cell, such as #N/A or #REF!, starts with a # too, and is no comment.
_COMMENT = re.compile(r"\s*#(?!(N/[A-Z]|NV|[A-Z/0]+[!?])([,;|\s]|$)|#+[,;|\t])")
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average|avg")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"


@dataclass(frozen=True)
class Quantity:
    """A column's names and units, as patterns for a heading of only small letters and digits."""

    names: str
    units: Mapping[str, str] | None = None


class Table:
    """The columns of `quantities` in a file. The header is the first row that names `"delay"`."""

    def __init__(self, path: Path, quantities: Mapping[str, Quantity]) -> None:
        self.path = path
        self.units: dict[str, str] = {}
        self._columns: dict[str, int] = {}
        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path}")
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"{path}: a table may have 256 MiB, and this one has more")
        content = path.read_bytes()
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{path} is a workbook or an archive; save the sheet as CSV")
        lines = re.split(r"\r*\n|\r", decode_text(content).replace("\ufeff", "").rstrip("\x1a\0"))
        line, delimiter = self._find_header(lines, quantities)
        self._header, *_ = _split(lines[line], delimiter)
        self._read_header(quantities, line + 1)
        self._rows = self._read_rows(lines, line + 1, delimiter)
        self._decimal_mark = self._find_decimal_mark()
        # Where commas or spaces separate the cells, a point is never a mark of thousands.
        self._doubtful_marks = "," if delimiter in ", " else ".,"

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def texts(self, name: str) -> list[str]:
        return [self._cell(name, line, row) for line, row in self._rows]

    def numbers(self, name: str, minimum: float = -math.inf) -> list[float]:
        values = []
        for line, row in self._rows:
            text = self._cell(name, line, row)
            value = self._parse(text, line)
            if value is None or not minimum <= value < math.inf or value == -math.inf:
                bound = "" if minimum == -math.inf else f" of at least {minimum:g}"
                heading = self._header[self._columns[name]]
                raise self.error(f"{heading!r} must be a finite number{bound}, got {text!r}", line)
            values.append(value)
        return values

    def error(self, message: str, line: int | None = None) -> ValueError:
        return ValueError(f"{self.path}: {f'line {line}: ' if line else ''}{message}")

    def require(self, name: str, example: str) -> None:
        if name not in self:
            raise self.error(f"a column such as {example} is missing from {self._header}")

    def _find_header(self, lines: list[str], quantities: Mapping[str, Quantity]) -> tuple[int, str]:
        best, most = None, 0
        for number, line in enumerate(lines[:_LONGEST_TITLE]):
            for delimiter in _DELIMITERS:
                cells = [cell for row in _split(line[:4096], delimiter) for cell in row]
                named = [found for cell in cells if (found := _identify(cell, quantities))]
                # A title may mention delays and powers too, but it has fewer units.
                score = len(named) + sum(bool(unit) for _, unit in named)
                if score > most and any(name == "delay" for name, _ in named):
                    best, most = (number, delimiter), score
        if best is None:
            raise self.error("no header names a delay column with its unit, such as delay_ns")
        return best

    def _read_header(self, quantities: Mapping[str, Quantity], line: int) -> None:
        ignored = []
        for column, heading in enumerate(self._header):
            found = _identify(heading, quantities)
            if found is None:
                ignored += [] if _LABELS.fullmatch(_squashed(heading)) else [heading]
                continue
            name, unit = found
            if unit is None:
                raise self.error(
                    f"the heading {heading!r} needs a unit, which is never guessed: one of "
                    f"{', '.join(quantities[name].units or ())}",
                    line,
                )
            if name in self:
                first = self._header[self._columns[name]]
                raise self.error(f"{first!r} and {heading!r} both give the {name}; keep one", line)
            self._columns[name], self.units[name] = column, unit
        if ignored:
            warn(f"{self.path}: these columns are not used: {ignored}")

    def _read_rows(
        self, lines: list[str], first: int, delimiter: str
    ) -> list[tuple[int, list[str]]]:
        text = "\n".join("" if _COMMENT.match(line) else line for line in lines[first:])
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(first + reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise self.error(str(error), first + reader.line_num) from None
        rows = [(line, row) for line, row in rows if any(row) and row != self._header]
        width = max(column for column, heading in enumerate(self._header) if heading) + 1
        for line, row in rows:
            if _SUMMARY.fullmatch(_squashed(row[0])):
                raise self.error(f"the row {row[0]!r} sums up others; remove it", line)
            if any(row[width:]):
                raise self.error(
                    f"this row has more cells than the header's {width}; with decimal commas, "
                    "separate the cells by semicolons",
                    line,
                )
        if not rows:
            raise self.error("there are no rows under the header")
        return rows

    def _cell(self, name: str, line: int, row: list[str]) -> str:
        column = self._columns[name]
        if column >= len(row) or not row[column]:
            raise self.error(f"the cell under {self._header[column]!r} is empty", line)
        return row[column]

    def _find_decimal_mark(self) -> str | None:
        """The mark that some number shows to be decimal: `1,5` does, and `1,500` does not."""
        marks: dict[str, tuple[int, str]] = {}
        columns = [column for name, column in self._columns.items() if name != "channel"]
        for line, row in self._rows:
            for text in (_plain(row[column]) for column in columns if column < len(row)):
                mark = max(".,", key=text.rfind)
                could_group = re.fullmatch(_GROUPED.format(re.escape(mark), "$"), text)
                if mark in text and not could_group:
                    marks.setdefault(mark, (line, text))
        if len(marks) > 1:
            (_, one), (line, other) = marks.values()
            raise self.error(f"{one!r} and {other!r} use different decimal marks", line)
        return next(iter(marks), None)

    def _parse(self, cell: str, line: int) -> float | None:
        text, mark = _plain(cell), self._decimal_mark
        if mark is None and re.fullmatch(rf"[-+]?\d+[{self._doubtful_marks}]\d{{3}}", text):
            raise self.error(
                f"{cell!r} could have decimals or thousands; write decimals with a fourth digit, "
                "and thousands with no mark",
                line,
            )
        group = "." if mark == "," else ","
        if re.fullmatch(_GROUPED.format(re.escape(group), re.escape(mark or ".")), text):
            text = text.replace(group, "")
        text = text.replace(mark or ".", ".")
        return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text) else None


def _split(line: str, delimiter: str) -> list[list[str]]:
    line = line.lstrip("#% ") if delimiter == " " else line
    rows = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def _identify(heading: str, quantities: Mapping[str, Quantity]) -> tuple[str, str | None] | None:
    """The quantity and its unit, which is None if one is due and there is none that is known."""
    squashed = _squashed(heading)
    for name, quantity in quantities.items():
        for unit, spelling in (quantity.units or {"": ""}).items():
            if re.fullmatch(f"({quantity.names})(in)?({spelling})", squashed):
                return name, unit
    without_unit = _squashed(re.sub(r"\s*[(\[/].*|[_ ][^_ ]*$", "", heading))
    for name, quantity in quantities.items():
        if quantity.units and any(
            re.fullmatch(quantity.names, h) for h in (squashed, without_unit)
        ):
            return name, None
    return None


def _squashed(heading: str) -> str:
    text = unicodedata.normalize("NFKC", heading).casefold()
    text = text.replace("μ", "u").replace("°", "deg").replace("τ", "tau")
    # Other letters stay, so that a unit in a wrong encoding cannot shrink to another unit.
    return re.sub(r"[\s_()\[\]{}/#%*:.\"'\u200b-]", "", text)


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).lower().lstrip("'")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    return re.sub("[\u2212\u2013]", "-", text).replace("\u200b", "").strip()
