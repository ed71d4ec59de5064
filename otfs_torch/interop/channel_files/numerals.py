"""Numbers as spreadsheets write them, with either decimal mark and with marks of thousands."""

import re
import unicodedata

_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"


def decimal_mark(cell: str) -> str | None:
    """The mark that `cell` shows to be decimal: `1,5` does, and `1,500` does not."""
    text = _plain(cell)
    mark = max(".,", key=text.rfind)
    could_group = re.fullmatch(_GROUPED.format(re.escape(mark), "$"), text)
    return mark if mark in text and not could_group else None


def is_ambiguous(cell: str, marks: str) -> bool:
    """Whether `cell` has one of `marks` before its last three digits, as `1,500` has."""
    return bool(re.fullmatch(rf"[-+]?\d+[{marks}]\d{{3}}", _plain(cell)))


def parse_number(cell: str, mark: str) -> float | None:
    """The value of `cell` with the decimal `mark`, or None if it is no number."""
    text, group = _plain(cell), "." if mark == "," else ","
    if re.fullmatch(_GROUPED.format(re.escape(group), re.escape(mark)), text):
        text = text.replace(group, "")
    text = text.replace(mark, ".")
    return float(text) if re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", text) else None


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).lower().lstrip("'")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    return re.sub("[\u2212\u2013]", "-", text).replace("\u200b", "").strip()
