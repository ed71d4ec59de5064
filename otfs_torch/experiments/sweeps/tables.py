"""A benchmark's results as the commands print them."""

from typing import TYPE_CHECKING, Any

from rich.table import Table
from rich.text import Text

from otfs_torch.experiments.sweeps import conditions
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.titles import scenario_title, short_key, short_value

if TYPE_CHECKING:
    from otfs_torch.experiments.sweeps.results import Results

REFERENCE_MARK = "*"
REFERENCE_NOTE = f"{REFERENCE_MARK} reference: told the channel"


def rates_table(results: "Results") -> Table:
    """A row for each system, swept value and SNR."""
    references, sweep = results.references, results.sweep
    notes = [REFERENCE_NOTE] * bool(references)
    notes += [f"Note: {note}" for note in results.notes()]
    estimates = any(point.nmse_db is not None for point in results.points)
    coded = any(point.code_rate is not None for point in results.points)
    peaks = any(point.papr99_db is not None for point in results.points)
    headings = [short_key(key, sweep) for key in sweep]
    headings += ["SNR", "BER", "95% interval", "errors", "frames", "FER", "ms/frame"]
    headings += ["NMSE dB", "pilot"] * estimates + ["bits/sample"] * coded + ["PAPR99 dB"] * peaks
    table = _new_table(scenario_title(results.scenario, sweep), headings, notes)
    table.add_column("told", overflow="fold")
    above = None
    for label, curve in results.curves().items():
        for row, point in enumerate(curve):
            name = marked(point.system, label in references)
            told = conditions.told(point, results.links, results.scenario)
            is_repeat, above = above == (name, told), (name, told)
            nmse = "" if point.nmse_db is None else f"{point.nmse_db:.1f}"
            papr = "" if row or point.papr99_db is None else f"{point.papr99_db:.2f}"
            table.add_row(
                Text("" if is_repeat else name),
                *(Text("" if row else text) for text in _swept_cells(point.swept or {}, sweep)),
                f"{point.snr_db:g}",
                printed_ber(point),
                "" if point.is_upper_bound else f"{point.ber_low:.1e} to {point.ber_high:.1e}",
                str(point.bit_errors),
                str(point.frames),
                f"{point.fer:.2g}",
                f"{1e3 * point.seconds_per_frame:.2f}",
                *[nmse, f"{point.pilot_overhead:.0%}"] * estimates,
                *[f"{point.throughput:.3f}"] * coded,
                *[papr] * peaks,
                "" if is_repeat else told,
            )
    return table


def target_table(results: "Results") -> Table:
    """A row for each coded system, with what it needs for the target block error rate."""
    headings, *rows = target_cells(results)
    notes = []
    if any(target["ebn0_db"] is None for target in results.targets()):
        notes.append("not spanned: it needs a point on each side that lost some blocks but not all")
    table = _new_table(f"At {100 * results.target_fer:g}% lost blocks", headings[1:], notes)
    for cells in rows:
        table.add_row(*map(Text, cells))
    return table


def target_cells(results: "Results") -> list[list[str]]:
    """The text of `target_table`, its headings first."""
    sweep = results.sweep
    rows = [["system", *(short_key(key, sweep) for key in sweep), "information bits"]]
    rows[0] += ["Es/N0 dB (95%)", "Eb/N0 dB (95%)", "raw errors / predicted"]
    coded = [c for c in results.curves().values() if c and c[0].code_rate is not None]
    for target, curve in zip(results.targets(), coded, strict=True):
        name, bits = marked(target["system"], target["is_reference"]), target["information_bits"]
        needed = [_with_limits(target, column) for column in ("esn0_db", "ebn0_db")]
        rows.append([name, *_swept_cells(target, sweep), str(bits), *needed, _span(curve)])
    return rows


def marked(name: str, is_reference: bool) -> str:
    """The name, with a mark if it is that of one of the `Results.references`."""
    return f"{name} {REFERENCE_MARK}" if is_reference else name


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
        table.add_column(Text(heading), justify="right", no_wrap=True)
    return table


def _swept_cells(values: dict[str, Any], sweep: dict[str, list[Any]]) -> list[str]:
    return [short_value(key, values[key], sweep) if key in values else "" for key in sweep]


def _with_limits(target: dict[str, Any], name: str) -> str:
    value, low, high = (target[f"{name}{end}"] for end in ("", "_low", "_high"))
    return "not spanned" if value is None else f"{value:.2f} ({low:.2f} to {high:.2f})"


def _span(curve: list[Point]) -> str:
    """The range of the detector's errors over those that it predicts."""
    ratios = [point.raw_calibration for point in curve if point.raw_calibration is not None]
    return f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else ""
