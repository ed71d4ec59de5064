"""Wang and Xia's Figures 2, 3 and 6 to 12 and Table I, drawn from this library's results."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from otfs_torch import spectrum
from otfs_torch._checks import check_count
from otfs_torch.experiments.figures import wang_xia
from otfs_torch.experiments.figures.plots import new_axes, save_figure
from otfs_torch.experiments.figures.wang_xia import FILTERS, LTE_BAND, LTE_GRID, Agreement
from otfs_torch.spectrum import DAC, Spectrum
from otfs_torch.spectrum.density import decibels

PAPER_FRAMES = 10**6
FIGURE_FILES = {number: f"figure-{number:02}.png" for number in (2, 3, *range(6, 13))}
_MOST_TABLE_FRAMES = 150_000
_MOST_PEAK_FRAMES = 8192
_FREQUENCY = "frequency / sample rate"


def redraw_paper(folder: Path, frames: int = PAPER_FRAMES, seed: int = 0) -> list[list[str]]:
    """Write the figures into `folder`. Returns a table of the paper's numbers and ours."""
    check_count("frames", frames)
    check_count("seed", seed, 0)
    table_frames = min(frames, _MOST_TABLE_FRAMES)
    table = {n: wang_xia.formula_against_periodogram(n, table_frames, seed) for n in FILTERS}
    steps = [step * 10**power for power in range(2, 12) for step in (1, 3)]
    parts, sums = wang_xia.component_sums([*(n for n in steps if n < frames), frames], seed)
    lte = wang_xia.lte_spectra()
    figures = {
        2: _kernels(),
        3: _filtered(spectrum.otfs_psd, wang_xia.example_one(), "OTFS, Example 1"),
        6: _filtered(spectrum.ofdm_psd, wang_xia.example_two(), "OFDM, Example 2"),
        7: _estimates(table),
        8: _components(parts, sums[-1]),
        9: _convergence(sums),
        10: _pattern("columns", lte["columns"]),
        11: _pattern("rows", lte["rows"]),
        12: _lte_psd(new_axes(), lte["nslp"], "NSLP with U = I").figure,
    }
    for number, figure in figures.items():
        save_figure(figure, folder / FIGURE_FILES[number])
    peaks = wang_xia.systematic_peaks(min(frames, _MOST_PEAK_FRAMES), seed)
    return _numbers(table, sums, lte, peaks)


def _numbers(
    table: Mapping[str, Agreement],
    sums: Sequence[Agreement],
    lte: Mapping[str, Spectrum],
    peaks: Mapping[str, tuple[float, float | None]],
) -> list[list[str]]:
    rows = [["quantity", "paper", "ours"]]
    for name, found in table.items():
        (nmse, cosine), label = wang_xia.TABLE_ONE[name], f"Table I, {FILTERS[name]}"
        rows.append([f"{label}: NMSE dB", f"{nmse:.2f}", f"{found.nmse_db:.2f}"])
        rows.append([f"{label}: cosine", f"{cosine:.8f}", f"{found.cosine_similarity:.8f}"])
    for found in (sums[0], sums[-1]):
        label = f"CEP-OFDM sum, {found.frames} frames: NMSE dB"
        rows.append([label, "falls with length", f"{found.nmse_db:.1f}"])
    outside = [(-LTE_GRID.sample_rate, LTE_BAND[0]), (LTE_BAND[1], LTE_GRID.sample_rate)]
    cases = {"columns": "Pattern 1", "rows": "Pattern 2", "nslp": "NSLP"}
    for key, name in cases.items():
        share = float(spectrum.out_of_band_db(lte[key], outside))
        claim = "suppressed" if key == "nslp" else "not suppressed"
        rows.append([f"{name}: power beyond 9 MHz, dB", claim, f"{share:.1f}"])
    for mixing, (papr, condition) in peaks.items():
        claims = {"identity": "may be better", "systematic-first-rows": "may be worse"}
        rows.append([f"{mixing}: PAPR99 dB", claims.get(mixing, ""), f"{papr:.1f}"])
        if condition is not None:
            rows.append([f"{mixing}: condition number", "", f"{condition:.1f}"])
    return rows


def _panels(rows: int, columns: int = 1) -> tuple[Figure, list[Axes]]:
    size = (7, 2.2 * rows) if columns == 1 else (5 * columns, 3.6)
    figure = Figure(figsize=size, layout="constrained")
    return figure, list(figure.subplots(rows, columns))


def _axis(reach: float) -> Tensor:
    return torch.linspace(-reach, reach, 2401, dtype=torch.float64)


def _kernels() -> Figure:
    figure, axes = _panels(3)
    for ax, (rows, columns) in zip(axes, [(1, 16), (2, 8), (4, 4)], strict=True):
        ax.plot(_axis(1), spectrum.squared_dirichlet(_axis(1) * rows * columns, columns))
        ax.axvspan(-0.5, 0.5, color="0.92", zorder=0)
        ax.set(title=f"M = {rows}, N = {columns}", ylabel="kernel D²")
    axes[-1].set_xlabel(_FREQUENCY)
    return figure


def _filtered(formula: Callable[..., Spectrum], powers: Tensor, title: str) -> Figure:
    figure, axes = _panels(3)
    for ax, (name, label) in zip(axes, {**FILTERS, "sinc": "ideal sinc"}.items(), strict=True):
        ax.plot(_axis(1.5), formula(powers, _axis(1.5), dac=DAC(name)).density)
        ax.set(title=f"{title}: {label}", ylabel="PSD")
    axes[-1].set_xlabel(_FREQUENCY)
    return figure


def _estimates(table: Mapping[str, Agreement]) -> Figure:
    figure, axes = _panels(3)
    for ax, (name, found) in zip(axes, table.items(), strict=True):
        formula = spectrum.otfs_psd(wang_xia.example_one(), _axis(1.5), dac=DAC(name))
        ax.plot(formula.frequencies, formula.density, label="formula")
        ax.plot(found.estimate.frequencies, found.estimate.density, ".", label="periodogram")
        title = f"{FILTERS[name]}: NMSE {found.nmse_db:.1f} dB after {found.frames:,} frames"
        ax.set(title=title, xlim=(-1.5, 1.5), ylabel="PSD")
    axes[1].legend(fontsize="small")
    axes[-1].set_xlabel(_FREQUENCY)
    return figure


def _components(parts: Spectrum, last: Agreement) -> Figure:
    figure, (above, below) = _panels(2)
    for row, density in enumerate(parts.density):
        above.plot(parts.frequencies, density, label=f"row {row}")
    above.set_title("Periodograms of the CEP-OFDM components")
    below.plot(parts.frequencies, last.reference.density, label="OTFS")
    below.plot(parts.frequencies, last.estimate.density, "--", label="their sum")
    below.set(title=f"After {last.frames:,} frames", xlabel=_FREQUENCY)
    for ax in (above, below):
        ax.set_ylabel("PSD")
        ax.legend(fontsize="small")
    return figure


def _convergence(sums: Sequence[Agreement]) -> Figure:
    figure, (left, right) = _panels(1, 2)
    blocks = [found.frames / 100 for found in sums]
    left.semilogx(blocks, [found.nmse_db for found in sums], "o-")
    right.loglog(blocks, [1 - found.cosine_similarity for found in sums], "o-")
    for ax, label in ((left, "NMSE (dB)"), (right, "1 − cosine similarity")):
        ax.set(xlabel="blocks of 100 frames", ylabel=label)
        ax.grid(alpha=0.3)
    figure.suptitle("The sum of the components' periodograms against that of OTFS")
    return figure


def _pattern(keep: str, psd: Spectrum) -> Figure:
    figure, (left, right) = _panels(1, 2)
    pattern = spectrum.zero_setting_pattern(*LTE_GRID.shape, 1201, keep)
    left.imshow(pattern, aspect="auto", cmap="Blues", interpolation="nearest")
    left.set(title="Cells that carry symbols", xlabel="Doppler bin", ylabel="delay bin")
    _lte_psd(right, psd, f"The first and last {keep} kept")
    return figure


def _lte_psd(ax: Axes, psd: Spectrum, title: str) -> Axes:
    # Every eighth frequency is a bin, where the nulls are exact. These lie midway between the bins.
    level = decibels(psd.density / psd.density.max())[4::8]
    ax.plot(psd.frequencies[4::8] / 1e6, level, linewidth=1)
    for edge, colour in ((LTE_BAND[1], "red"), (LTE_GRID.sample_rate / 2, "blue")):
        ax.vlines([-edge / 1e6, edge / 1e6], -45, 3, colour, "dotted")
    ax.set(title=title, xlabel="frequency (MHz)", ylabel="PSD between the bins (dB)", ylim=(-45, 3))
    return ax
