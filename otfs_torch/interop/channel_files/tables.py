"""Finding the header and the rows of numbers in a CSV file that a person or a spreadsheet saved.

`csv` splits the cells. It cannot tell a header from a title, a comment from a failed cell, or data
from a row of totals. Nor can its sniffer tell a separator from a decimal comma, and the header can.
"""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from otfs_torch._checks import warn
from otfs_torch._yaml import decode_text
from otfs_torch.interop.channel_files.headings import Quantity, identify, squashed
from otfs_torch.interop.channel_files.numerals import decimal_mark, is_ambiguous, parse_number

_DELIMITERS = (",", ";", "\t", "|", " ")
_LARGEST_FILE = 256 * 2**20
_LONGEST_TITLE = 200
_LONGEST_HEADER = 4096
_LABELS = re.compile(r"(path|tap|ray|cluster)?(id|index|no|nr|number|name)?|notes?|comments?")
# A spreadsheet's failed cell, such as #N/A or #REF!, starts with a # too, and is no comment.
_COMMENT = re.compile(r"\s*#(?!(N/[A-Z]|NV|[A-Z/0]+[!?])([,;|\s]|$)|#+[,;|\t])")
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average|avg")


class Table:
    """The columns of `quantities` in a file. The header is the first row that names `"delay"`."""

    def __init__(self, path: Path, quantities: Mapping[str, Quantity]) -> None:
        self.path = path
        self.units: dict[str, str] = {}
        self.unused: list[str] = []
        self._columns: dict[str, int] = {}
        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path}")
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"{path}: a table may have 256 MiB, and this one has more")
        content = path.read_bytes()
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{path} is a workbook or an archive; save the sheet as CSV")
        lines = re.split(r"\r*\n|\r", decode_text(content).replace("\ufeff", "").rstrip("\x1a\0"))
        line, delimiter, self._header = self._find_header(lines, quantities)
        self._read_header(quantities, line)
        self._rows = self._read_rows(lines, line, delimiter)
        self._decimal_mark = self._find_decimal_mark()
        # Where commas or spaces separate the cells, a point is never a mark of thousands.
        self._doubtful_marks = "," if delimiter in ", " else ".,"

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(self._rows)

    def texts(self, name: str) -> list[str]:
        return [self._cell(name, line, row) for line, row in self._rows]

    def numbers(self, name: str, minimum: float = -math.inf) -> list[float]:
        values = []
        for line, row in self._rows:
            text = self._cell(name, line, row)
            if self._decimal_mark is None and is_ambiguous(text, self._doubtful_marks):
                raise self.error(
                    f"{text!r} could have decimals or thousands; write decimals with a fourth "
                    "digit, and thousands with no mark",
                    line,
                )
            value = parse_number(text, self._decimal_mark or ".")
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

    def _find_header(
        self, lines: list[str], quantities: Mapping[str, Quantity]
    ) -> tuple[int, str, list[str]]:
        """The header's line number, its separator and its cells."""
        best, most = None, 0
        for number, line in enumerate(lines[:_LONGEST_TITLE], 1):
            for delimiter in _DELIMITERS:
                text = line.lstrip("#% ") if delimiter == " " else line
                ((_, cells),) = self._split([text[:_LONGEST_HEADER]], delimiter, number)
                named = [found for cell in cells if (found := identify(cell, quantities))]
                # A title may mention delays and powers too, but it has fewer units.
                score = len(named) + sum(bool(unit) for _, unit in named)
                if score > most and any(name == "delay" for name, _ in named):
                    best, most = (number, delimiter, text), score
        if best is None:
            raise self.error("no header names a delay column with its unit, such as delay_ns")
        number, delimiter, text = best
        return number, delimiter, next(self._split([text], delimiter, number))[1]

    def _split(
        self, lines: Iterable[str], delimiter: str, first: int
    ) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number, counted from `first`, and its cells."""
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                yield first + reader.line_num - 1, [cell.strip() for cell in row]
        except csv.Error as error:
            raise self.error(str(error), first + reader.line_num - 1) from None

    def _read_header(self, quantities: Mapping[str, Quantity], line: int) -> None:
        for column, heading in enumerate(self._header):
            found = identify(heading, quantities)
            if found is None:
                self.unused += [] if _LABELS.fullmatch(squashed(heading)) else [heading]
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
        if self.unused:
            warn(f"{self.path}: these columns are not used: {self.unused}")

    def _read_rows(
        self, lines: list[str], first: int, delimiter: str
    ) -> list[tuple[int, list[str]]]:
        data = ("" if _COMMENT.match(line) else f"{line}\n" for line in lines[first:])
        rows = list(self._split(data, delimiter, first + 1))
        rows = [(line, row) for line, row in rows if any(row) and row != self._header]
        width = max(column for column, heading in enumerate(self._header) if heading) + 1
        for line, row in rows:
            if _SUMMARY.fullmatch(squashed(row[0])):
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
        marks: dict[str, tuple[int, str]] = {}
        columns = [column for name, column in self._columns.items() if name != "channel"]
        for line, row in self._rows:
            for text in (row[column] for column in columns if column < len(row)):
                if mark := decimal_mark(text):
                    marks.setdefault(mark, (line, text))
        if len(marks) > 1:
            (_, one), (line, other) = marks.values()
            raise self.error(f"{one!r} and {other!r} use different decimal marks", line)
        return next(iter(marks), None)
