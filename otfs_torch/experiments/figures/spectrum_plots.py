"""Spectra of links against a scenario's mask. Nothing here needs a display."""

import os
from collections.abc import Mapping

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from otfs_torch.experiments.figures.plots import add_legend, new_axes, save_figure
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike, load_scenario
from otfs_torch.experiments.sweeps.titles import scenario_title
from otfs_torch.experiments.transmitters import (
    hardest_transmitter,
    link_psd,
    radiated_in_band,
    sent_frames,
)
from otfs_torch.link import Link
from otfs_torch.spectrum import DAC, Spectrum, amplified_psd, ccdf
from otfs_torch.spectrum.density import centred_frequencies, decibels
from otfs_torch.spectrum.leakage import bin_powers

_FEWEST_POINTS = 500
_SAMPLES_TO_MEASURE = 2**18
_STYLES = ("-", "--", "-.", ":")


def plot_spectrum(
    links: Mapping[str, Link],
    scenario: ScenarioLike,
    ax: Axes | None = None,
    dac: DAC | None = None,
) -> Axes:
    """Draw each link's exact PSD on `ax`, with the scenario's forbidden bands shaded.

    If the scenario has an amplifier or a sending mixer, a thin line shows the simulated spectrum
    behind them. Each point is the highest of the frequencies that it stands for.
    """
    scenario, ax = load_scenario(scenario), new_axes() if ax is None else ax
    rate = scenario.grid.sample_rate
    transmitter = hardest_transmitter(scenario)
    stage = "behind the mixer" if scenario.amplifier is None else "amplified"
    handles, names, lowest = [], [], 0.0
    for index, (name, link) in enumerate(links.items()):
        style = f"C{index % 10}{_STYLES[index % len(_STYLES)]}"
        curves = {name: (link_psd(link, scenario, dac), 1.3)}
        if transmitter is not None:
            radiated = amplified_psd(_frames(link, scenario), transmitter, rate, dac)
            curves[f"{name}, {stage}"] = radiated, 0.6
        for label, (psd, width) in curves.items():
            frequencies, level = _envelope(psd)
            handles += ax.plot(frequencies / _unit(rate)[0], level, style, linewidth=width)
            names.append(label)
            lowest = min(lowest, float(level.quantile(0.02)))
    ax.set(ylabel="power density (dB over its peak)", ylim=(max(lowest, -120) - 12, 4))
    _frame_axes(ax, scenario)
    ax.set_title(scenario_title(scenario.settings()), parse_math=False)
    add_legend(ax, handles, names, loc="lower center")
    return ax


def plot_nulls(links: Mapping[str, Link], scenario: ScenarioLike, ax: Axes | None = None) -> Axes:
    """Draw the mean power on the mask's bins, as radiated in each link's own precision."""
    scenario, ax = load_scenario(scenario), new_axes() if ax is None else ax
    if scenario.mask is None:
        raise ValueError(f"the scenario {scenario.name!r} has no mask, so it has no nulls to draw")
    for index, link in enumerate(links.values()):
        radiated = radiated_in_band(_frames(link, scenario), on_grid(scenario, link.grid))
        grid, mask = link.grid, scenario.mask.bins(link.grid)
        frequencies = centred_frequencies(len(mask), grid.sample_rate, mask.device)
        powers = bin_powers(radiated, grid, mask).mean(0).cpu().double()
        level = decibels((powers / powers[mask].mean()).clamp_min(1e-33)).roll(len(mask) // 2)
        ax.plot(frequencies / _unit(grid.sample_rate)[0], level, ".", ms=2, color=f"C{index}")
    ax.set_ylabel("power on the bins (dB)")
    _frame_axes(ax, scenario)
    return ax


def plot_papr(papr_db: Mapping[str, Tensor], ax: Axes | None = None) -> Axes:
    """Draw the CCDF of each named set of `papr_db` values on `ax`."""
    ax = new_axes() if ax is None else ax
    handles = []
    for index, values in enumerate(papr_db.values()):
        ordered = values.detach().flatten().sort().values.cpu()
        style = _STYLES[index % len(_STYLES)]
        handles += ax.plot(ordered[:-1], ccdf(ordered, ordered[:-1]), style, color=f"C{index}")
    ax.set(yscale="log", xlabel="PAPR (dB)", ylabel="share of frames above")
    ax.grid(alpha=0.3)
    add_legend(ax, handles, list(papr_db), loc="lower left")
    return ax


def save_spectrum(
    links: Mapping[str, Link],
    scenario: ScenarioLike,
    path: str | os.PathLike[str],
    dac: DAC | None = None,
) -> None:
    """Write `plot_spectrum` to `path`, above `plot_nulls` if the scenario has a mask."""
    scenario = load_scenario(scenario)
    if scenario.mask is None:
        save_figure(plot_spectrum(links, scenario, dac=dac).figure, path)
        return
    figure = Figure(figsize=(7, 6.2), layout="constrained")
    above, below = figure.subplots(2, height_ratios=(2, 1))
    plot_spectrum(links, scenario, above, dac)
    plot_nulls(links, scenario, below)
    save_figure(figure, path)


def _frames(link: Link, scenario: Scenario) -> Tensor:
    count = max(2, _SAMPLES_TO_MEASURE // link.grid.num_samples)
    return torch.cat(list(sent_frames(link, scenario, count)))


def _envelope(psd: Spectrum) -> tuple[Tensor, Tensor]:
    group = max(1, len(psd.frequencies) // _FEWEST_POINTS)
    density = psd.density.detach().cpu().unfold(0, group, group).amax(-1)
    frequencies = psd.frequencies.cpu().unfold(0, group, group).mean(-1)
    return frequencies, decibels(density / density.max())


def _unit(sample_rate: float) -> tuple[float, str]:
    return (1e6, "MHz") if sample_rate >= 2e6 else (1e3, "kHz") if sample_rate >= 2e3 else (1, "Hz")


def _frame_axes(ax: Axes, scenario: Scenario) -> None:
    scale, unit = _unit(scenario.grid.sample_rate)
    ax.margins(x=0)
    left, right = ax.get_xlim()
    if scenario.mask is not None:
        for low, high in scenario.mask.forbidden_bands(2 * scale * max(-left, right)):
            ax.axvspan(low / scale, high / scale, color="0.92", linewidth=0, zorder=0)
        for low, high in scenario.mask.out_of_band:
            ax.axvspan(low / scale, high / scale, color="0.84", linewidth=0, zorder=0)
    ax.set(xlim=(left, right), xlabel=f"frequency from the carrier ({unit})")
    ax.grid(alpha=0.3)
