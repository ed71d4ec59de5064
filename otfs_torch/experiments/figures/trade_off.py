"""Errors against peak power and leakage, and the best closed-form window for a limit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from otfs_torch._checks import check_number
from otfs_torch.experiments.antennas import antennas_of
from otfs_torch.experiments.figures.plots import add_legend
from otfs_torch.experiments.figures.spectrum_plots import plot_papr, plot_spectrum
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.benchmarking import benchmark
from otfs_torch.experiments.sweeps.results import Point
from otfs_torch.experiments.transmitters import (
    TransmitterReport,
    hardest_transmitter,
    measure_transmitter,
)
from otfs_torch.link import Link
from otfs_torch.precoding import SpreadPrecoder

_WINDOWS = [(shape, width) for shape in ("cosine", "hann") for width in (1.0, 0.7, 0.5, 0.3)]
# Steps of the search on few frames, then on as many as training checks its limit on.
_SEARCH_FRAMES = (512, 512, 512, 8192, 8192)
_DEEPEST_TAPER_DB = 40.0
_CLOSE_DB = 0.03


@dataclass(frozen=True, eq=False)
class Contender:
    """A link with its transmitter's figures, and its errors if they were counted."""

    link: Link
    report: TransmitterReport
    point: Point | None = None


def compare(
    scenario: Scenario, links: Mapping[str, Link], frames: int, **sweep: Any
) -> tuple[dict[str, Contender], dict[str, tuple[float, float, float]]]:
    """Each link at the scenario's highest SNR, and its errors over the last link's."""
    snr_db, plan = scenario.benchmark.snr_db[-1], scenario.with_sweep(**sweep).benchmark
    uncoded = scenario.with_sweep(information_bits=None, sweep=None)
    results = benchmark(uncoded, links, snr_db=[snr_db], frames=frames, progress=True, **sweep)
    contenders = {
        name: Contender(
            link.cpu(),
            measure_transmitter(link, scenario, seed=plan.seed, split=plan.split),
            results.point(name, snr_db),
        )
        for name, link in links.items()
    }
    *others, last = links
    return contenders, {name: results.error_ratio(name, last, snr_db) for name in others}


def tapered_links(scenario: Scenario, papr99_db: float, reserved: int) -> dict[str, Link]:
    """For each window shape and width that can, a fixed `SpreadPrecoder` tapered to `papr99_db`."""
    check_number("papr99_db", papr99_db, positive=True)
    if scenario.mask is None:
        raise ValueError(f"the scenario {scenario.name!r} has no mask, so it has no band to taper")
    given = {**scenario.mask.context(scenario.grid), "reserved": reserved}

    def tapered(shape: str, width: float, depth: float) -> Link:
        window: dict[str, Any] = {"taper_shape": shape, "taper_width": width, "taper_db": depth}
        precoder = SpreadPrecoder(scenario.grid, **given, **window)
        constellation = scenario.plain_constellation()
        return Link(scenario.grid, constellation, precoder=precoder, **antennas_of(scenario))

    def excess(link: Link, frames: int) -> float:
        report = measure_transmitter(
            link, scenario, frames, seed=scenario.benchmark.seed, split="validation"
        )
        return report.papr99_db - papr99_db

    flat = tapered("cosine", 1, 0)
    untapered = excess(flat, _SEARCH_FRAMES[-1])
    if untapered <= 0:
        return {"no taper": flat}
    links = {}
    for shape, width in _WINDOWS:
        depth = 5.0
        for frames in _SEARCH_FRAMES:
            # The peak falls nearly in proportion to the taper.
            left = excess(tapered(shape, width, depth), frames)
            depth = min(_DEEPEST_TAPER_DB, depth * untapered / max(untapered - left, 1e-3))
        if abs(left) < _CLOSE_DB or depth < _DEEPEST_TAPER_DB:
            depth = round(depth, 2)
            links[f"{shape}, width {width:g}, {depth:g} dB"] = tapered(shape, width, depth)
    if not links:
        raise ValueError(f"no window brings PAPR99 down to {papr99_db:g} dB")
    return links


def trade_off_figure(contenders: Mapping[str, Contender], scenario: Scenario) -> Figure:
    """BER against PAPR99, beside the spectra and the distributions of peak power."""
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    errors, spectra, peaks = figure.subplots(1, 3)
    handles = []
    for index, contender in enumerate(contenders.values()):
        point, papr = contender.point, contender.report.papr99_db
        assert point is not None
        ber, marker = (
            (point.ber_high, "v") if point.is_upper_bound else (point.ber, "osD^"[index % 4])
        )
        handles += errors.plot(papr, ber, marker, color=f"C{index}", fillstyle="none")
        if not point.is_upper_bound:
            errors.vlines(papr, point.ber_low, point.ber_high, colors=f"C{index}", linewidth=1)
        errors.set(yscale="log", xlabel="PAPR99 (dB)", ylabel=f"BER at {point.snr_db:g} dB")
    errors.grid(alpha=0.3)
    add_legend(errors, handles, list(contenders), loc="upper left")
    plot_spectrum({name: each.link for name, each in contenders.items()}, scenario, spectra)
    plot_papr({name: each.report.papr_db for name, each in contenders.items()}, peaks)
    for ax in (spectra, peaks):
        legend = ax.get_legend()
        if legend is not None and hardest_transmitter(scenario) is None:
            legend.remove()
    return figure
