"""Warnings for a comparison that would not mean what its scenario says."""

from collections.abc import Mapping

import torch
from torch import Tensor

from otfs_torch._checks import warn
from otfs_torch._config import describe
from otfs_torch._tensors import power
from otfs_torch.channel.descriptions import Channel, Paths
from otfs_torch.channel.limits import warn_of_grid_limits
from otfs_torch.channel.mimo import pairs_of
from otfs_torch.channel.response import build_response
from otfs_torch.experiments.antennas import num_pairs
from otfs_torch.experiments.paddings import on_grid, roll_off_of
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.systems import System
from otfs_torch.experiments.transmitters import sent_frames
from otfs_torch.grid import Grid
from otfs_torch.learned.distortion import LearnedDistortion
from otfs_torch.link import Link
from otfs_torch.model_files import trained_mixture
from otfs_torch.spectrum.leakage import bin_powers

_SAMPLES_TO_PROBE = 2**15
# Far above the rounding of exact nulls, and below one forbidden bin of the largest usual grid.
_TOLERATED_LEAK = 1e-5
# Half a sample of delay leaves nothing at the band's edge, and whole delays leave it all.
_NOTABLE_DIP = 0.25


def warn_of_system(name: str, system: System, scenario: Scenario, chose_pilot: bool) -> None:
    """Warn if `system` escapes the scenario's pilot or mask, or expects an amplifier in vain.

    It `chose_pilot` if its settings name one, or none, on purpose.
    """
    link, is_genie = system.link, system.known_channel or system.bound
    if scenario.pilot is not None and link.pilot is None and not (chose_pilot or is_genie):
        warn(f"{name!r} has no pilot and gets the true channel, which {scenario.name} withholds")
    distortion = getattr(link.detector, "distortion", None)
    learned = getattr(distortion, "trained_behind", None)
    if scenario.amplifier is None and distortion is not None and not _saw_linear_frames(link):
        warn(f"{name!r} undoes an amplifier's distortion, and {scenario.name} has no amplifier")
    elif learned and learned != describe(scenario.amplifier):
        warn(f"{name!r} was trained behind another amplifier, {learned}")
    if scenario.mask is None:
        return
    allowed = scenario.mask.bins(scenario.grid)
    powers = bin_powers(next(sent_frames(link, scenario, 4)), scenario.grid, allowed).sum(0).cpu()
    share = float(powers[~allowed].sum() / powers.sum())
    if share > _TOLERATED_LEAK:
        warn(
            f"{name!r} breaks the mask of {scenario.name}: {100 * share:.2g}% of its power is in "
            "forbidden bins, so it is no fair rival of the systems that keep to it"
        )


def warn_of_payloads(scenario: Scenario, systems: Mapping[str, System]) -> None:
    """Warn if one code rate gives unequal payloads. Unequal rates are taken to be meant."""
    codes = {name: system.code for name, system in systems.items() if system.code is not None}
    if scenario.benchmark.information_bits is not None and not codes:
        warn("benchmark.information_bits has no effect, since no system has a code")
    for rate in sorted({code.rate for code in codes.values() if code.rate is not None}):
        payloads = {systems[n].num_bits: n for n, code in codes.items() if code.rate == rate}
        if len(payloads) > 1:
            listing = ", ".join(f"{name!r} {bits}" for bits, name in sorted(payloads.items()))
            warn(
                f"at rate {rate:g} the systems carry unequal information bits a frame ({listing}); "
                "set benchmark.information_bits to hold them equal"
            )


def warn_of_channel(scenario: Scenario, links: list[Link]) -> None:
    """Warn of the error floors that the scenario's channel causes at its highest SNR."""
    for grid in dict.fromkeys(link.grid for link in links):
        _warn_of_floors(on_grid(scenario, grid), [link for link in links if link.grid == grid])


def warn_of_pilot(name: str, link: Link, padded: Scenario) -> None:
    """Warn if the channel passes the limits of a system's own pilot, such as a model's.

    `padded` is the scenario on the link's grid, and has already warned of its own pilot's limits.
    """
    own, common = link.pilot, padded.pilot
    if own is None:
        return
    if own.early_taps and own.roll_off != (pulse := roll_off_of(padded.channel)):
        warn(f"{name!r} has roll_off={pulse:g}, and its pilot expects roll_off={own.roll_off:g}")
    delay, doppler = padded.channel.limits(padded.grid)
    if delay > own.max_delay and (common is None or common.max_delay != own.max_delay):
        warn(
            f"for {name!r}, delays reach {delay:.3g} samples and pass its pilot's "
            f"max_delay={own.max_delay}"
        )
    if doppler > own.max_doppler and (common is None or common.max_doppler != own.max_doppler):
        warn(
            f"for {name!r}, Doppler shifts reach {doppler:.3g} of its bins and pass its pilot's "
            f"max_doppler={own.max_doppler:g}"
        )


def _saw_linear_frames(link: Link) -> bool:
    """Whether the link's distortion model was trained on frames without an amplifier too."""
    is_learned = isinstance(getattr(link.detector, "distortion", None), LearnedDistortion)
    return is_learned and None in trained_mixture(link).get("amplifiers", ())


def _warn_of_floors(scenario: Scenario, links: list[Link]) -> None:
    grid, sweep = scenario.grid, scenario.benchmark
    count = max(1, _SAMPLES_TO_PROBE // (grid.num_samples * num_pairs(scenario)))
    frames = scenario.draw(count, 1, sweep.snr_db[-1], seed=sweep.seed, split=sweep.split)
    warn_of_grid_limits(frames.channel, grid, frames.noise_var)
    if any(map(_fills_band, links)) and _has_fractional_delays(pairs_of(frames.channel), grid):
        warn(
            "the signal fills the whole sampled band, whose edge fractional delays weaken; OFDM's "
            "edge subcarriers then set an error floor that a real carrier does not have. Leave "
            f"guard subcarriers with mask: {{allowed: [[{-0.4 * grid.sample_rate:g}, "
            f"{0.4 * grid.sample_rate:g}]]}}, which every waveform but AFDM and OCDM can keep to"
        )


def _fills_band(link: Link) -> bool:
    mask = getattr(link.precoder, "mask", None)
    return not isinstance(mask, Tensor) or bool(mask[len(mask) // 2])


def _has_fractional_delays(channel: Channel, grid: Grid) -> bool:
    if isinstance(channel, Paths):
        return bool((channel.delay != channel.delay.round()).any())
    # Taps do not state their delays, but a sinc starts before lag 0 or dips at the edge.
    response = build_response(channel, grid, channel.batch_shape, torch.complex64)
    middle = torch.tensor([grid.num_samples // 2])
    lags, gains = response.taps_at(middle)
    is_early = (power(gains[..., 0]) * (lags < 0)).sum() > _TOLERATED_LEAK * power(gains).sum()
    spectrum = power(response.spectrum_at(middle, 10)).mean((0, 1))
    return bool(is_early or spectrum[5] < _NOTABLE_DIP * spectrum[[4, 6]].min())
