"""Error-rate plots. Nothing here needs a display or touches pyplot's state."""

import io
import itertools
import os
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_torch._checks import check_choice
from otfs_torch._files import write_atomically
from otfs_torch.experiments.sweeps.results import Results
from otfs_torch.experiments.sweeps.tables import REFERENCE_NOTE, marked_name


def plot_error_rates(results: Results, ax: Axes | None = None, rate: str = "ber") -> Axes:
    """Draw each system's `"ber"` (with 95% intervals) or `"fer"` over Es/N0 in dB on `ax`.

    A point with no errors is a hollow triangle at its upper bound. The `Results.references` are
    dashed, and marked in the legend.
    """
    rate = check_choice("rate", rate, ("ber", "fer"))
    ax = new_axes() if ax is None else ax
    handles: list[Any] = []
    for system, marker in zip(results.systems, itertools.cycle("osD^P<>Xph*"), strict=False):
        seen = [point for point in results.curve(system) if not point.is_upper_bound]
        clean = [point for point in results.curve(system) if point.is_upper_bound]
        snr, values = [point.snr_db for point in seen], [getattr(point, rate) for point in seen]
        style = "-" if len(handles) < 10 else "-."  # There are ten colours.
        if system in results.references:
            style = "--" if len(handles) < 10 else ":"
        (line,) = ax.plot(snr, values, style, marker=marker, markersize=4, linewidth=1.3)
        colour = line.get_color()
        if rate == "ber":
            limits = [point.ber_low for point in seen], [point.ber_high for point in seen]
            ax.vlines(snr, *limits, colors=colour, linewidth=1, alpha=0.6)
        bounds = [point.ber_high * (1 if rate == "ber" else 2) for point in clean]
        ax.plot([point.snr_db for point in clean], bounds, "v", color=colour, fillstyle="none")
        handles.append(line)
    ax.set_yscale("log")
    ax.set(xlabel="Es/N0 (dB)", ylabel="bit error rate" if rate == "ber" else "frame error rate")
    counted = [getattr(p, rate) for p in results.points if p.frames and not p.is_upper_bound]
    if counted:
        ax.set_ylim(bottom=max(ax.get_ylim()[0], min(counted) / 4))
    ax.set_title(str(results.scenario.get("name", "")), parse_math=False)
    ax.grid(which="major", alpha=0.3)
    names = [marked_name(results, system) for system in results.systems]
    if results.references:
        handles.append(Line2D([], [], color="grey", linestyle="--", linewidth=1.3))
        names.append(REFERENCE_NOTE)
    # A longer handle leaves room for the dashes beside the marker.
    add_legend(ax, handles, names, loc="lower left", handlelength=3 if results.references else 2)
    return ax


def new_axes() -> Axes:
    return Figure(figsize=(6.4, 4.4), layout="constrained").subplots()


def add_legend(ax: Axes, handles: list[Any], names: list[str], **options: Any) -> None:
    """A legend that shows each name as typed, even with a `$` or a leading underscore."""
    legend = ax.legend(handles, ["name"] * len(handles), fontsize="small", **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    content = io.BytesIO()
    figure.savefig(content, format=Path(path).suffix[1:] or "png", dpi=130)
    write_atomically(path, content.getvalue())
