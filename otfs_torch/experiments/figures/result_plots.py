"""Any column of a benchmark's results against SNR, Eb/N0 or a swept setting."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from otfs_torch._checks import check_choice, nearest, warn
from otfs_torch._yaml import plain_key
from otfs_torch.experiments.figures.curves import column_label, draw_curves, legend_entries
from otfs_torch.experiments.figures.panels import EBN0, SNR, SYSTEM, Group, arrange
from otfs_torch.experiments.figures.plots import add_legend, plot_error_rates, results_title
from otfs_torch.experiments.run_files import STREAMS_PICTURE
from otfs_torch.experiments.sweeps import swept
from otfs_torch.experiments.sweeps.columns import NUMERIC_COLUMNS, PAPR_COLUMN, cell
from otfs_torch.experiments.sweeps.overriding import system_and_setting
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.results import Results, load_results

_AXES = {"snr": SNR, "esn0": SNR, "esn0_db": SNR, "ebn0": EBN0} | {
    n: n for n in (SNR, EBN0, SYSTEM)
}
_COLUMNS = {"bler": "fer", "lost_blocks": "fer", "nmse": "nmse_db"}
_COLUMNS |= {"papr": PAPR_COLUMN, "papr99": PAPR_COLUMN}
_WHY_BLANK = {
    PAPR_COLUMN: "run the benchmark with --papr (papr=True)",
    "nmse_db": "it takes a system that estimates the channel from a pilot, and does not refine it",
}
_UNITS = {"_kmh": "km/h", "_db": "dB", "_hz": "Hz"}
# Four columns of twelve rows. More are unreadable, and take a minute to lay out.
_MOST_PANELS = 48
_MOST_COLUMNS = 4
# Values that span this factor would crowd at the left of a linear axis.
_SPAN_FOR_LOG_AXIS = 50
# In inches. The last two are those of a legend's small font.
_PANEL_WIDTH, _PANEL_HEIGHT, _LETTER_WIDTH, _LINE_HEIGHT = 4.6, 3.7, 0.07, 0.19


class TooManyPanelsError(ValueError):
    """The figure would not be readable."""


def plot_results(
    results: Results | str | os.PathLike[str],
    x: str | None = None,
    y: str = "ber",
    *,
    at: Mapping[str, Any] | None = None,
    snr_db: float | Sequence[float] | None = None,
    systems: str | Sequence[str] | None = None,
    title: str | None = None,
) -> Figure:
    """Draw a column of the results against `x`, with a line for each system.

    The SNRs and swept values that are not on the axis get a panel each, and coded systems are
    drawn apart from uncoded ones. A point without errors is a hollow triangle at its upper bound.

    Args:
        results: a `Results`, or what `load_results` takes.
        x: `"snr_db"` for Es/N0 in dB, `"ebn0_db"`, `"system"`, or a swept key or its end, such as
            `"speed_kmh"`. By default the first swept key, or else Es/N0.
        y: a numeric column of `results.csv`, such as `"ber"`, `"fer"`, `"nmse_db"`,
            `"throughput"`, `"mutual_information"` or `"papr99_db"`.
        at: keep one value of these swept keys, as `Results.at` does.
        snr_db: keep only these Es/N0 points, in dB.
        systems: keep only these.
        title: by default the scenario's name.

    Example:
        >>> from otfs_torch.experiments import benchmark, plot_results
        >>> systems, sweep = {"EP": {"detector": "ep"}}, {"order": [4, 16]}
        >>> results = benchmark("reference-8x8", systems, snr_db=10, frames=50, sweep=sweep)
        >>> plot_results(results, "order", "throughput").axes[0].get_ylabel()
        'throughput (bits per sample)'
    """
    results = results if isinstance(results, Results) else load_results(results)
    results = results.at(at)
    x, y = find_axes(results, x, y)
    groups = arrange(results, _chosen_points(results, y, snr_db, systems), x, y)
    count = sum(len(group.panels) for group in groups)
    if count > _MOST_PANELS:
        raise TooManyPanelsError(
            f"the figure would have {count} panels, and {_MOST_PANELS} fit; keep fewer with "
            "--at and --snr-db (at= and snr_db=)"
        )
    most = max(len(group.panels) for group in groups)
    columns = math.ceil(most / math.ceil(most / _MOST_COLUMNS))
    rows = [math.ceil(len(group.panels) / columns) for group in groups]
    figure = Figure(layout="constrained")
    figure.suptitle(results_title(results) if title is None else title, parse_math=False)
    parts = figure.subfigures(len(groups), squeeze=False)[:, 0]
    label = _axis_label(x, results)
    legends = []
    for part, group, own_rows in zip(parts, groups, rows, strict=True):
        axes = [part.add_subplot(own_rows, columns, n + 1) for n in range(len(group.panels))]
        handles, texts = _draw_group(axes, group, results.sweep.get(x), label, y, x != SYSTEM)
        if x in (SNR, EBN0):
            _share_heights(axes)
        if texts:
            add_legend(part, handles, texts, loc="outside right center", handlelength=3)
        legends.append(texts)
    heights = [
        max(own_rows * _PANEL_HEIGHT, _LINE_HEIGHT * (len(texts) + 2))
        for own_rows, texts in zip(rows, legends, strict=True)
    ]
    letters = max((len(text) + 12 for texts in legends for text in texts), default=0)
    figure.set_size_inches(
        columns * _PANEL_WIDTH + _LETTER_WIDTH * letters, len(groups) * max(heights) + 0.4
    )
    return figure


def find_axes(results: Results, x: str | None, y: str) -> tuple[str, str]:
    """The key or column that `x` stands for, and the column that `y` does."""
    sweep, column = results.sweep, _COLUMNS.get(plain_key(y), plain_key(y))
    if column not in NUMERIC_COLUMNS:
        raise ValueError(f"there is no numeric column {y!r}; {nearest(y, NUMERIC_COLUMNS)}")
    if x is None:
        return next((key for key, values in sweep.items() if len(values) > 1), SNR), column
    axis = _AXES.get(plain_key(x).replace("/", "")) or swept.find_key(x, sweep)
    if axis is None:
        raise ValueError(f"{x!r} was not swept; {nearest(x, [*sweep, SNR, EBN0, SYSTEM])}")
    return axis, column


def default_figures(results: Results) -> Iterator[tuple[str, Any]]:
    """The pictures that a benchmark leaves in its folder, with their file names."""
    is_coded = any(point.code_rate is not None for point in results.points)
    for rate in ["ber", "fer"] if is_coded else ["ber"]:
        if not results.sweep:
            yield f"{rate}.png", plot_error_rates(results, rate=rate).figure
            continue
        try:
            yield f"{rate}.png", plot_results(results, y=rate)
        except TooManyPanelsError as error:
            warn(f"{rate}.png is left to `otfs-torch plot`, since {error}")
    if results.has_streams:
        try:
            yield (
                STREAMS_PICTURE,
                plot_results(results.by_stream(), *find_axes(results, None, "ber")),
            )
        except TooManyPanelsError as error:
            warn(f"{STREAMS_PICTURE} is left to `otfs-torch plot --by-stream`, since {error}")


def _chosen_points(
    results: Results,
    column: str,
    snr_db: float | Sequence[float] | None,
    systems: str | Sequence[str] | None,
) -> list[Point]:
    points = [point for point in results.points if point.frames]
    if snr_db is not None:
        known = sorted({point.snr_db for point in points})
        wanted = np.atleast_1d(snr_db).tolist()
        for missing in (value for value in wanted if value not in known):
            raise ValueError(f"snr_db must be among {known}, got {missing}")
        points = [point for point in points if point.snr_db in wanted]
    if systems is not None:
        typed = [systems] if isinstance(systems, str) else systems
        every = results.systems
        names = [n if n in every else check_choice("systems", n, every) for n in typed]
        points = [point for point in points if point.system in names]
    if not points:
        raise ValueError("there are no finished frames to draw")
    points = [point for point in points if cell(point, column) is not None]
    if not points:
        raise ValueError(
            f"no system has {column}; {_WHY_BLANK.get(column, 'it takes a system with a code')}"
        )
    return points


def _draw_group(
    axes: list[Axes], group: Group, values: list[Any] | None, label: str, y: str, named: bool
) -> tuple[list[Any], list[str]]:
    """Fill the group's panels, and give the entries of its legend."""
    every_curve, lines = [], []
    for ax, (title, curves) in zip(axes, group.panels, strict=True):
        lines += draw_curves(ax, curves, y, joined=group.ticks is None, numbered=True)
        every_curve += curves
        if group.ticks is not None:
            _mark_categories(ax, group.ticks)
        elif values:
            _mark_values(ax, values)
        ax.set_title(title, fontsize="medium", parse_math=False)
        ax.set_xlabel(label, parse_math=False)
        ax.set_ylabel(column_label(y))
    return legend_entries(every_curve, lines, y, named=named)


def _share_heights(axes: list[Axes]) -> None:
    """So that swept values can be compared by eye. Panels of SNRs lie too far apart for that."""
    lows, highs = zip(*(ax.get_ylim() for ax in axes), strict=True)
    for ax in axes:
        ax.set_ylim(min(lows), max(highs))


def _mark_categories(ax: Axes, names: list[str]) -> None:
    crowded = _LETTER_WIDTH * max(map(len, names)) * len(names) > 0.7 * _PANEL_WIDTH
    slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, parse_math=False, **(slant if crowded else {}))
    ax.set_xlim(-0.5, len(names) - 0.5)


def _mark_values(ax: Axes, values: list[float]) -> None:
    if min(values) > 0 and max(values) >= _SPAN_FOR_LOG_AXIS * min(values):
        ax.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        ax.locator_params("x", integer=True)


def _axis_label(x: str, results: Results) -> str:
    if x not in results.sweep:
        return "" if x == SYSTEM else column_label(x)
    system, setting = system_and_setting(x, results.systems) or (swept.EVERY_SYSTEM, x)
    for ending, unit in _UNITS.items():
        if setting.endswith(ending):
            setting = (
                f"{setting.rpartition('.')[2].removesuffix(ending).replace('_', ' ')} ({unit})"
            )
    return setting if system == swept.EVERY_SYSTEM else f"{setting} of {system}"
