"""A benchmark's points as the rows of `results.csv`."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.swept import is_number, value_text

PAPR_COLUMN = "papr99_db"
_POINT_COLUMNS = (
    "snr_db", "ebn0_db", "frames", "bits", "bit_errors", "ber", "ber_low", "ber_high",
    "is_upper_bound", "symbol_errors", "ser", "frame_errors", "fer", "predicted_errors",
    "mutual_information", "bits_per_sample", "throughput", "pilot_overhead", "nmse_db",
    "seconds_per_frame", "code_rate",
)  # fmt: skip
_RAW_COLUMNS = ("raw_bits", "raw_errors", "raw_predicted_errors")
NUMERIC_COLUMNS = (*_POINT_COLUMNS, *_RAW_COLUMNS, PAPR_COLUMN)


def cell(point: Point, column: str) -> Any:
    """The point's entry in one of the `NUMERIC_COLUMNS`, or None where it is blank."""
    return None if column in _RAW_COLUMNS and not point.raw_bits else getattr(point, column)


def row_of(point: Point, told: str) -> dict[str, Any]:
    return {
        "system": point.system,
        **(point.swept or {}),
        **{name: cell(point, name) for name in _POINT_COLUMNS},
        "told": told,
        **{name: cell(point, name) for name in _RAW_COLUMNS},
        **({} if point.papr99_db is None else {PAPR_COLUMN: point.papr99_db}),
    }


def csv_text(rows: list[dict[str, Any]], swept_keys: Iterable[str]) -> str:
    keys = list(swept_keys)
    columns = ["system", *keys, *_POINT_COLUMNS, "told", *_RAW_COLUMNS]
    columns += [PAPR_COLUMN] * any(PAPR_COLUMN in row for row in rows)
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | _typed_cells(row, ["system", *keys]) for row in rows)
    return text.getvalue()


def as_csv_text(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _typed_cells(row: Mapping[str, Any], columns: list[str]) -> dict[str, str]:
    """The cells that hold what a user typed. A negative number stays a number."""
    typed = (name for name in columns if name in row and not is_number(row[name]))
    return {name: as_csv_text(value_text(row[name])) for name in typed}
