"""One column of a benchmark's points as a line, with its intervals and upper bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from otfs_torch.experiments.sweeps.columns import cell
from otfs_torch.experiments.sweeps.intervals import share_interval, unseen_rate
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.tables import REFERENCE_NOTE, marked

BOUND_NOTE = "no errors: 95% upper bound"
# Those of matplotlib's default cycle.
NUM_COLOURS = 10
_RATES = ("ber", "ser", "fer")
_MARKERS = "osD^P<>Xph*"
_LABELS = {
    "snr_db": "Es/N0 (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "ber": "bit error rate",
    "ser": "symbol error rate",
    "fer": "frame error rate",
    "nmse_db": "NMSE of the channel estimate (dB)",
    "mutual_information": "mutual information (bits per sent bit)",
    "throughput": "throughput (bits per sample)",
    "papr99_db": "PAPR99 (dB)",
}


@dataclass(frozen=True)
class Curve:
    """`points` at the positions `x`. Its `number` chooses its marker and dashes."""

    name: str
    number: int
    is_reference: bool
    x: Sequence[float]
    points: Sequence[Point]


def column_label(column: str) -> str:
    return _LABELS.get(column, column.replace("_", " "))


def draw_curves(
    ax: Axes, curves: Sequence[Curve], column: str, *, joined: bool = True, numbered: bool = False
) -> list[Line2D]:
    """Draw each curve's `column`. Colours follow their numbers if `numbered`, else the axes."""
    lines = [_draw(ax, curve, column, joined, numbered) for curve in curves]
    if column in _RATES:
        ax.set_yscale("log")
        points = [point for curve in curves for point in curve.points]
        # The interval of a single burst reaches down for decades, and would squeeze the curves.
        if shown := [_bound(p, column) if p.is_upper_bound else cell(p, column) for p in points]:
            ax.set_ylim(bottom=max(ax.get_ylim()[0], min(shown) / 4))
    ax.grid(which="major", alpha=0.3)
    return lines


def legend_entries(
    curves: Sequence[Curve], lines: Sequence[Line2D], column: str, *, named: bool = True
) -> tuple[list[Any], list[str]]:
    """Handles and texts: each curve once if they are `named`, then what the marks mean."""
    by_number = {curve.number: (line, curve) for curve, line in zip(curves, lines, strict=True)}
    listed = [by_number[number] for number in sorted(by_number)] * named
    handles = [line for line, _ in listed]
    texts = [marked(curve.name, curve.is_reference) for _, curve in listed]
    if any(curve.is_reference for curve in curves):
        handles.append(Line2D([], [], color="grey", linestyle="--", linewidth=1.3))
        texts.append(REFERENCE_NOTE)
    if column in _RATES and any(p.is_upper_bound for curve in curves for p in curve.points):
        handles.append(Line2D([], [], color="grey", linestyle="", marker="v", fillstyle="none"))
        texts.append(BOUND_NOTE)
    return handles, texts


def _draw(ax: Axes, curve: Curve, column: str, joined: bool, numbered: bool) -> Line2D:
    pairs = list(zip(curve.x, curve.points, strict=True))
    clean = [(x, p) for x, p in pairs if column in _RATES and p.is_upper_bound]
    seen = [(x, p) for x, p in pairs if column not in _RATES or not p.is_upper_bound]
    # A line across a point without errors would claim a rate there, so it has a gap.
    inner = [(x, math.nan) for x, _ in clean if seen and seen[0][0] < x < seen[-1][0]]
    drawn = sorted([(x, cell(p, column)) for x, p in seen] + inner, key=lambda pair: pair[0])
    dashes = ("--", ":") if curve.is_reference else ("-", "-.")
    (line,) = ax.plot(
        [x for x, _ in drawn],
        [y for _, y in drawn],
        linestyle=dashes[curve.number >= NUM_COLOURS] if joined else "",
        marker=_MARKERS[curve.number % len(_MARKERS)],
        markersize=4 if joined else 5,
        linewidth=1.3,
        color=f"C{curve.number}" if numbered else None,
    )
    colour = line.get_color()
    if column in ("ber", "fer") and seen:
        low, high = zip(*(_limits(point, column) for _, point in seen), strict=True)
        ax.vlines([x for x, _ in seen], low, high, colors=colour, linewidth=1, alpha=0.6)
    bounds = [_bound(point, column) for _, point in clean]
    ax.plot([x for x, _ in clean], bounds, "v", color=colour, fillstyle="none")
    return line


def _limits(point: Point, column: str) -> tuple[float, float]:
    if column == "ber":
        return point.ber_low, point.ber_high
    return share_interval(point.frames, point.frame_errors)


def _bound(point: Point, column: str) -> float:
    return point.ber_high if column == "ber" else unseen_rate(point.frames)
