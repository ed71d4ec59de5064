"""Every shipped scenario with all its systems, in one table and one figure."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from otfs_torch.experiments.figures.plots import plot_error_rates, results_title
from otfs_torch.experiments.sweeps.results import Point, Results
from otfs_torch.experiments.sweeps.swept import combinations
from otfs_torch.experiments.sweeps.tables import REFERENCE_NOTE, marked, target_cells

_TARGET_BER = 1e-3
_COLUMNS = 3


def leaderboard_figure(boards: Sequence[Results]) -> Figure:
    """One panel of BER curves for each benchmark, and for each of its swept values."""
    boards = _unswept(boards)
    columns = min(_COLUMNS, len(boards))
    rows = math.ceil(len(boards) / columns)
    figure = Figure(figsize=(4.8 * columns, 4 * rows), layout="constrained")
    for panel, results in enumerate(boards, 1):
        plot_error_rates(results, figure.add_subplot(rows, columns, panel))
    return figure


def leaderboard_markdown(boards: Sequence[Results]) -> str:
    """A section for each benchmark: its systems, then its models against their rivals."""
    parts = []
    for results in _unswept(boards):
        description = results.scenario["description"]
        parts += [f"### {results_title(results)}", description and f"{description}."]
        parts += [_systems_table(results), _users_table(results), _target_table(results)]
        # Unescaped, the mark would start a list.
        parts += [f"\\{REFERENCE_NOTE}."] * bool(results.references)
        parts += [*results.notes(), _paired_table(results)]
    return "\n\n".join(part for part in parts if part) + "\n"


def _unswept(boards: Sequence[Results]) -> list[Results]:
    return [results.at(values) for results in boards for values in combinations(results.sweep)]


def _systems_table(results: Results) -> str:
    """Each system's BERs, the SNR that it needs for 1e-3, its time and what it knew."""
    points = sorted({point.snr_db for point in results.points})
    heading = ["System", *(f"{snr:g} dB" for snr in points), "SNR for 1e-3", "ms a frame"]
    rows = [[*heading, "Told"], ["---", *["--:"] * (len(heading) - 1), "---"]]
    for system in results.systems:
        curve = results.curve(system)
        needed = results.snr_for(system, _TARGET_BER)
        beyond = f"> {points[-1]:g}" if curve[-1].ber > _TARGET_BER else f"< {points[-1]:g}"
        milliseconds = 1e3 * sum(point.seconds_per_frame for point in curve) / len(curve)
        rows.append(
            [
                marked(system, curve[0].label in results.references),
                *(markdown_ber(point) for point in curve),
                beyond if needed is None else f"{needed:.1f}",
                f"{milliseconds:.2f}",
                results.told(system),
            ]
        )
    return _markdown(rows)


def _users_table(results: Results) -> str:
    """Each user's BER at the highest SNR. Empty for one array, whose streams fare alike."""
    if not results.has_streams or not results.scenario["channel"].get("users"):
        return ""
    last = [curve[-1] for curve in results.curves().values()]
    users = [f"User {user}" for user in range(len(last[0].streams or ()))]
    rows = [[f"At {last[0].snr_db:g} dB", *users], ["---", *["--:"] * len(users)]]
    return _markdown(rows + [[p.system, *map(markdown_ber, p.streams or ())] for p in last])


def _target_table(results: Results) -> str:
    """What each coded system needs for the target block error rate. Empty if there is none."""
    (_, *headings), *rows = target_cells(results)
    headings = [heading[0].upper() + heading[1:] for heading in headings]
    first = f"At {100 * results.target_fer:g}% lost blocks"
    return _markdown([[first, *headings], ["---", *["--:"] * len(headings)], *rows]) if rows else ""


def markdown_ber(point: Point) -> str:
    """The BER as the manual's tables give it, or its upper bound if no error was seen."""
    text = f"< {point.ber_high:.0e}" if point.is_upper_bound else f"{point.ber:.1e}"
    return text.replace("e-0", "e-")


def _paired_table(results: Results) -> str:
    """Each shipped model's errors over each rival's, on the same frames. Empty if there is none."""
    settings = results.scenario["benchmark"]["systems"]
    learned = [name for name in results.systems if "model" in settings[name]]
    points = sorted({point.snr_db for point in results.points})
    rows = [["Errors of", "over those of", *(f"{snr:g} dB" for snr in points)]]
    rows.append(["---", "---", *["--:"] * len(points)])
    for name in learned:
        for rival in results.systems:
            if rival not in learned:
                ratios = (results.error_ratio(name, rival, snr) for snr in points)
                rows.append([name, rival, *(_ratio(*ratio) for ratio in ratios)])
    return _markdown(rows) if learned else ""


def _ratio(ratio: float, low: float, high: float) -> str:
    digits = 2 if ratio >= 0.1 else 3
    return (
        f"{ratio:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"
        if math.isfinite(high)
        else "too few"
    )


def _markdown(rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in rows)
