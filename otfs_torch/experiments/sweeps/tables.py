"""A benchmark's results as the commands print them."""

from typing import TYPE_CHECKING, Any

from rich.table import Table
from rich.text import Text

from otfs_torch.experiments.sweeps.points import Point

if TYPE_CHECKING:
    from otfs_torch.experiments.sweeps.results import Results

REFERENCE_MARK = "*"
REFERENCE_NOTE = f"{REFERENCE_MARK} reference: told the channel"


def rates_table(results: "Results") -> Table:
    """A row for each system and SNR."""
    notes = [REFERENCE_NOTE] * bool(results.references)
    notes += [f"Note: {note}" for note in results.notes()]
    estimates = any(point.nmse_db is not None for point in results.points)
    coded = any(point.code_rate is not None for point in results.points)
    headings = ["SNR", "BER", "95% interval", "errors", "frames", "FER", "ms/frame"]
    headings += ["NMSE dB", "pilot"] * estimates + ["bits/sample"] * coded
    table = _new_table(str(results.scenario.get("name", "")), headings, notes)
    table.add_column("told", overflow="fold")
    for system in results.systems:
        for row, point in enumerate(results.curve(system)):
            nmse = "" if point.nmse_db is None else f"{point.nmse_db:.1f}"
            table.add_row(
                Text("" if row else marked_name(results, system)),
                f"{point.snr_db:g}",
                printed_ber(point),
                "" if point.is_upper_bound else f"{point.ber_low:.1e} to {point.ber_high:.1e}",
                str(point.bit_errors),
                str(point.frames),
                f"{point.fer:.2g}",
                f"{1e3 * point.seconds_per_frame:.2f}",
                *[nmse, f"{point.pilot_overhead:.0%}"] * estimates,
                *[f"{point.throughput:.3f}"] * coded,
                "" if row else results.told(system),
            )
    return table


def target_table(results: "Results") -> Table:
    """A row for each coded system, with what it needs for the target block error rate."""
    headings, *rows = target_cells(results)
    notes = []
    if any(target["ebn0_db"] is None for target in results.targets()):
        notes.append("not spanned: it needs a point on each side that lost some blocks but not all")
    table = _new_table(f"At {100 * results.target_fer:g}% lost blocks", headings[1:], notes)
    for name, *cells in rows:
        table.add_row(Text(name), *cells)
    return table


def target_cells(results: "Results") -> list[list[str]]:
    """The text of `target_table`, its headings first."""
    rows = [["system", "information bits", "Es/N0 dB (95%)", "Eb/N0 dB (95%)"]]
    rows[0].append("raw errors / predicted")
    for target in results.targets():
        system = target["system"]
        needed = [_with_limits(target, name) for name in ("esn0_db", "ebn0_db")]
        bits = str(target["information_bits"])
        rows.append([marked_name(results, system), bits, *needed, _span(results.curve(system))])
    return rows


def marked_name(results: "Results", system: str) -> str:
    """The system's name, with a mark if it is one of the `references`."""
    return f"{system} {REFERENCE_MARK}" if system in results.references else system


def printed_ber(point: Point) -> str:
    """The BER as the commands print it, or its upper bound if no error was seen."""
    return f"<{point.ber_high:.1e}" if point.is_upper_bound else f"{point.ber:.2e}"


def _new_table(title: str, headings: list[str], notes: list[str]) -> Table:
    table = Table(
        title=Text(title),
        caption=Text("\n".join(notes)),
        caption_justify="left",
        box=None,
        pad_edge=False,
    )
    table.add_column("system", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _with_limits(target: dict[str, Any], name: str) -> str:
    value, low, high = (target[f"{name}{end}"] for end in ("", "_low", "_high"))
    return "not spanned" if value is None else f"{value:.2f} ({low:.2f} to {high:.2f})"


def _span(curve: list[Point]) -> str:
    """The range of the detector's errors over those that it predicts."""
    ratios = [point.raw_calibration for point in curve if point.raw_calibration is not None]
    return f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else ""
