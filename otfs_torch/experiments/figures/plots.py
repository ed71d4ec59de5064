"""Error-rate plots. Nothing here needs a display or touches pyplot's state."""

import io
import os
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from otfs_torch._checks import check_choice
from otfs_torch._files import write_atomically
from otfs_torch.experiments.figures.curves import Curve, column_label, draw_curves, legend_entries
from otfs_torch.experiments.sweeps.results import Results
from otfs_torch.experiments.sweeps.titles import scenario_title, short_values


def plot_error_rates(results: Results, ax: Axes | None = None, rate: str = "ber") -> Axes:
    """Draw each system's `"ber"` or `"fer"`, with 95% intervals, over Es/N0 in dB on `ax`.

    A point with no errors is a hollow triangle at its upper bound. The `Results.references` are
    dashed, and marked in the legend. Each swept value has a line of its own; see `plot_results`
    for other columns and axes.
    """
    rate = check_choice("rate", rate, ("ber", "fer"))
    ax = new_axes() if ax is None else ax
    sweep, references, curves = results.sweep, results.references, []
    owners = {point.label: point for point in results.points}
    for number, (label, points) in enumerate(results.curves().items()):
        varied = {k: v for k, v in (owners[label].swept or {}).items() if len(sweep[k]) > 1}
        name = ", ".join(filter(None, [owners[label].system, short_values(varied, sweep)]))
        curves.append(Curve(name, number, label in references, [p.snr_db for p in points], points))
    lines = draw_curves(ax, curves, rate)
    ax.set(xlabel=column_label("snr_db"), ylabel=column_label(rate))
    ax.set_title(results_title(results), parse_math=False)
    handles, names = legend_entries(curves, lines, rate)
    # A longer handle leaves room for the dashes beside the marker.
    add_legend(ax, handles, names, loc="lower left", handlelength=3 if references else 2)
    return ax


def results_title(results: Results) -> str:
    """The scenario's title, with the swept settings that have only one value here."""
    sweep = results.sweep
    fixed = {key: values[0] for key, values in sweep.items() if len(values) == 1}
    parts = scenario_title(results.scenario, sweep), short_values(fixed, sweep)
    return ", ".join(filter(None, parts))


def new_axes() -> Axes:
    return Figure(figsize=(6.4, 4.4), layout="constrained").subplots()


def add_legend(ax: Axes | SubFigure, handles: list[Any], names: list[str], **options: Any) -> None:
    """A legend that shows each name as typed, even with a `$` or a leading underscore."""
    legend = ax.legend(handles, ["name"] * len(handles), fontsize="small", **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    content = io.BytesIO()
    figure.savefig(content, format=Path(path).suffix[1:] or "png", dpi=130)
    write_atomically(path, content.getvalue())
