"""What a link sends in a scenario: its spectrum, leakage, nulls and peak power."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_count, check_type
from otfs_torch._tensors import complex_dtype
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.experiments.antennas import check_same_antennas
from otfs_torch.experiments.frames import generators
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike, load_scenario
from otfs_torch.link import Link
from otfs_torch.precoding.masks import Band
from otfs_torch.spectrum import (
    DAC,
    Spectrum,
    amplified_psd,
    exact_psd,
    null_depth_db,
    out_of_band_db,
)
from otfs_torch.spectrum.density import decibels
from otfs_torch.spectrum.peaks import oversampled_body, peak_and_mean

_SAMPLES_AT_ONCE = 2**16
# Keeps these draws apart from a split's numbered batches.
_STREAM = 2**32 - 1
_CHANNELS_TO_AVERAGE = 8
# That of `amplified_psd`.
_OVERSAMPLING = 4
# About 80 frames then lie above the 99th percentile, which holds it to about 0.05 dB.
_FRAMES = 8192
# As fine as `exact_psd`. With 2, a band that starts at the mask's edge is off by a decibel.
FINE_PADDING = 8


@dataclass(frozen=True, eq=False)
class TransmitterReport:
    """The result of `measure_transmitter`. Without a mask, the last two are None.

    Attributes:
        papr_db: `[frames]`, before the mixer and the amplifier; see `spectrum.papr_db`. With
            antennas, each one's frame counts as a frame.
        papr99_db: its 99th percentile.
        out_of_band_db: the share of the radiated power in the mask's `out_of_band` bands. It is
            measured on the frames behind an amplifier or a sending mixer, and otherwise exact.
        null_depth_db: of what is radiated, over all frames; see `spectrum.null_depth_db`. It is
            also None if the mask allows every bin.
    """

    papr_db: Tensor
    papr99_db: float
    out_of_band_db: float | None
    null_depth_db: float | None


@torch.no_grad()
def measure_transmitter(
    link: Link,
    scenario: ScenarioLike,
    frames: int = _FRAMES,
    *,
    seed: int = 0,
    split: str = "test",
    dac: DAC | None = None,
) -> TransmitterReport:
    """A link's peak power, nulls and leakage, on seeded frames that are the same on any device.

    Leakage is measured behind `dac`, if it is given, and the scenario's sending mixer and
    amplifier, at four times the sample rate by default. The power beyond ± half the sample rate
    then counts too, unless the mask lists its `out_of_band` bands.

    Example:
        >>> import otfs_torch as ot
        >>> from otfs_torch.experiments import load_scenario, measure_transmitter
        >>> link = ot.Link(load_scenario("paths-32x16").grid)
        >>> 9 < measure_transmitter(link, "paths-32x16", frames=500).papr99_db < 12
        True
    """
    scenario = _for_link(link, load_scenario(scenario))
    grid, mask = scenario.grid, scenario.mask
    bins = None if mask is None else mask.bins(grid)
    peaks, means, depths = [], [], []
    transmitter = hardest_transmitter(scenario)
    amplified: Spectrum | None = None
    for sent in sent_frames(link, scenario, frames, seed, split):
        peak, mean = peak_and_mean(sent, grid)
        peaks.append(peak)
        means.append(mean)
        if bins is not None and not bins.all():
            depths.append(null_depth_db(radiated_in_band(sent, scenario), grid, bins))
        if mask is not None and transmitter is not None:
            psd = amplified_psd(sent, transmitter, grid.sample_rate, dac, FINE_PADDING)
            before = 0 if amplified is None else amplified.density
            amplified = Spectrum(psd.frequencies, before + len(sent) * psd.density)
    papr = _papr_db(peaks, means)
    bands = leakage_bands(scenario, dac)
    return TransmitterReport(
        papr,
        float(papr.quantile(0.99)),
        float(out_of_band_db(amplified or link_psd(link, scenario, dac), bands)) if bands else None,
        float(torch.stack(depths).max()) if depths else None,
    )


def measure_papr99(
    link: Link, scenario: Scenario, *, seed: int, split: str, roll_off: float
) -> float:
    """The `papr99_db` of `measure_transmitter`, without its spectra, and behind any pulse."""
    sent = sent_frames(link, scenario, _FRAMES, seed, split)
    peaks, means = zip(
        *(peak_and_mean(each, link.grid, roll_off=roll_off) for each in sent), strict=True
    )
    return float(_papr_db(peaks, means).quantile(0.99))


def hardest_transmitter(scenario: Scenario) -> nn.Module | None:
    """The sending mixer and amplifier, where their ranges leak the most, or None if ideal."""
    parts = scenario.transmit_iq_imbalance, scenario.amplifier
    hardest = [part.hardest() for part in parts if part is not None]
    return nn.Sequential(*hardest) if hardest else None


def leakage_bands(scenario: Scenario, dac: DAC | None = None) -> tuple[Band, ...]:
    """The bands in Hz where the scenario's transmitter must not radiate."""
    mask, grid = scenario.mask, scenario.grid
    if mask is None:
        return ()
    if mask.out_of_band or (dac is None and hardest_transmitter(scenario) is None):
        return mask.leakage_bands(grid)
    return mask.forbidden_bands(
        grid.sample_rate * (_OVERSAMPLING if dac is None else dac.oversampling)
    )


def radiated_in_band(sent: Tensor, scenario: Scenario) -> Tensor:
    """Waveforms `[B, T]` behind the oversampled `hardest_transmitter` and an ideal low-pass."""
    if (transmitter := hardest_transmitter(scenario)) is None:
        return sent
    fine = transmitter(oversampled_body(sent, scenario.grid, _OVERSAMPLING))
    period = fine.shape[-1] // _OVERSAMPLING
    spectrum = torch.fft.fft(fine, norm="forward").roll(period // 2, -1)[..., :period]
    body = torch.fft.ifft(spectrum.roll(-(period // 2), -1), norm="forward")
    return functional.add_prefix(body.flatten(-2), scenario.grid)


@torch.no_grad()
def link_psd(link: Link, scenario: Scenario, dac: DAC | None = None) -> Spectrum:
    """`exact_psd`; for a precoder that adapts, its mean over some of the scenario's channels."""
    scenario = _for_link(link, scenario)
    if link.precoder is None or not link.precoder.needs_channel:
        return exact_psd(link, dac=dac)
    spectra = [
        exact_psd(link, dac=dac, channel=draw_input(link, scenario, 1, 0, "test", (index,))[1])
        for index in range(_CHANNELS_TO_AVERAGE)
    ]
    return Spectrum(spectra[0].frequencies, torch.stack([s.density for s in spectra]).mean(0))


def sent_frames(
    link: Link, scenario: Scenario, frames: int, seed: int = 0, split: str = "test"
) -> Iterator[Tensor]:
    """Seeded waveforms, some `[B, T]` at a time. Each antenna's frame counts as one of them."""
    scenario = _for_link(link, scenario)
    antennas = link.num_tx or 1
    size = max(1, _SAMPLES_AT_ONCE // (link.grid.num_samples * antennas)) * antennas
    for start in range(0, check_count("frames", frames), size):
        count = min(size, frames - start)
        drawn = draw_input(link, scenario, -(-count // antennas), seed, split, (start,))
        with torch.no_grad():
            sent = link.transmit(*drawn)
        yield sent.flatten(0, -2)[:count]


def draw_input(
    link: Link, scenario: Scenario, frames: int, seed: int, split: str, index: tuple[int, ...]
) -> tuple[Tensor, AnyChannel | None]:
    """Seeded arguments for `link.transmit`, on the link's device.

    Only training draws there. Other frames come from the CPU, so that a limit that held in
    validation holds on the same frames wherever it is checked again.
    """
    like = link.constellation.points()
    source = like.device if split == "train" else torch.device("cpu")
    for_bits, for_channel = generators(seed, split, (_STREAM, *index), 2, source)
    shape = (frames, link.num_bits)
    bits = torch.rand(shape, dtype=torch.float32, device=source, generator=for_bits) < 0.5
    bits = bits.to(like.device)
    if link.precoder is None or not link.precoder.needs_channel:
        return bits, None
    check_same_antennas(link, scenario)
    channel = scenario.draw_channel(frames, split, for_channel, complex_dtype(like.dtype), source)
    return bits, channel.to(like.device)


def _papr_db(peaks: Sequence[Tensor], means: Sequence[Tensor]) -> Tensor:
    return decibels(torch.cat(list(peaks)) / torch.cat(list(means)).mean()).cpu()


def _for_link(link: Link, scenario: Scenario) -> Scenario:
    check_type("link", link, Link)
    return on_grid(scenario, link.grid)
