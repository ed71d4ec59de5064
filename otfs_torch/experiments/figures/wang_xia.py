"""The simulations of Wang and Xia, "On the Spectrum of OTFS/VOFDM Signals".

Frequencies are in units of the sample rate, except in the LTE case.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch import functional, spectrum
from otfs_torch.experiments.scenarios import load_scenario
from otfs_torch.experiments.transmitters import measure_transmitter
from otfs_torch.grid import Grid
from otfs_torch.link import Link
from otfs_torch.modem.constellations import QAM
from otfs_torch.precoding import NSLPPrecoder, band_mask
from otfs_torch.spectrum import DAC, Periodogram, Spectrum

FILTERS = {"dirac": "Dirac", "sinc": "truncated sinc", "hold": "rectangular"}
TABLE_ONE = {
    "dirac": (-48.9872, 0.99999369),
    "sinc": (-18.0664, 0.99221525),
    "hold": (-47.6115, 0.99999440),
}
LTE_GRID = Grid(16, 128, "rcp", 0, subcarrier_spacing=1.92e6)
LTE_BAND = (-9e6, 9e6)
_POINTS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class Agreement:
    """Two spectra that should be equal, after so many simulated frames."""

    frames: int
    estimate: Spectrum
    reference: Spectrum

    @property
    def nmse_db(self) -> float:
        return float(spectrum.nmse_db(self.estimate, self.reference))

    @property
    def cosine_similarity(self) -> float:
        return float(spectrum.cosine_similarity(self.estimate, self.reference))


def example_one() -> Tensor:
    """The powers `[4, 8]` of Example 1: columns 3 to 5 are empty."""
    return torch.tensor([1.0, 1, 1, 0, 0, 0, 1, 1]).expand(4, 8)


def example_two() -> Tensor:
    """The powers `[1, 32]` of Example 2: the 20 subcarriers around DC."""
    return spectrum.zero_setting_pattern(1, 32, 20, "columns").float()


def block_diagonal() -> Tensor:
    """The powers `[4, 8]` of the pattern X₁: row l uses the columns 2l and 2l+1."""
    return torch.eye(4).repeat_interleave(2, -1)


def formula_against_periodogram(
    interpolation: str, frames: int, seed: int = 0, oversampling: int = 100
) -> Agreement:
    """Table I: Example 1 behind a DAC, one frame a segment, over the whole oversampled band."""
    powers, dac = example_one(), DAC(interpolation, oversampling)
    length = powers.numel() * oversampling
    meter = Periodogram(length, oversampling)
    for stream in _streams(powers, [frames], length, seed):
        meter.update(dac(stream)[length:-length])
    estimate = meter.compute()
    return Agreement(frames, estimate, spectrum.otfs_psd(powers, estimate.frequencies, dac=dac))


def component_sums(counts: Sequence[int], seed: int = 0) -> tuple[Spectrum, list[Agreement]]:
    """Figures 8 and 9: the components' periodograms, and their sum against the whole signal's.

    The sums are compared after each of the rising `counts` of frames.
    """
    powers, dac = block_diagonal(), DAC("sinc", oversampling=2)
    length = powers.numel() * dac.oversampling
    whole, *parts = (Periodogram(length, 2, zero_padding=4) for _ in range(1 + len(powers)))
    agreements = []
    for stream in _streams(powers, counts, length, seed):
        whole.update(dac(stream)[length:-length])
        components = dac(spectrum.cep_ofdm_components(stream, len(powers)))
        for meter, component in zip(parts, components, strict=True):
            meter.update(component[length:-length])
        if whole.num_segments in counts:
            reference = whole.compute()
            each = torch.stack([meter.compute().density for meter in parts])
            total = Spectrum(reference.frequencies, each.sum(0))
            agreements.append(Agreement(whole.num_segments, total, reference))
    return Spectrum(reference.frequencies, each), agreements


def lte_spectra() -> dict[str, Spectrum]:
    """Figures 10 to 12: the patterns that keep `"columns"` and `"rows"`, and `"nslp"`."""
    mask = band_mask(LTE_GRID, [LTE_BAND])
    spectra = {"nslp": spectrum.exact_psd(NSLPPrecoder(LTE_GRID, mask))}
    for keep in ("columns", "rows"):
        pattern = spectrum.zero_setting_pattern(*LTE_GRID.shape, int(mask.sum()), keep)
        frequencies = spectra["nslp"].frequencies
        spectra[keep] = spectrum.otfs_psd(pattern, frequencies, LTE_GRID.sample_rate)
    return spectra


def systematic_peaks(frames: int, seed: int = 0) -> dict[str, tuple[float, float | None]]:
    """PAPR99 in dB and the condition number, of U = I and both systematic forms on `lte-mask`."""
    scenario = load_scenario("lte-mask")
    grid, found = scenario.grid, {}
    for mixing in ("identity", "systematic-first-rows", "systematic"):
        precoder = NSLPPrecoder(grid, band_mask(grid, [LTE_BAND]), mixing)
        report = measure_transmitter(Link(grid, precoder=precoder), scenario, frames, seed=seed)
        found[mixing] = report.papr99_db, precoder.condition_number
    return found


def _streams(powers: Tensor, counts: Sequence[int], length: int, seed: int) -> Iterator[Tensor]:
    """Runs of QPSK frames that end at each of `counts`.

    Each has one more frame at either end, to be dropped once it has filled the DAC's filter.
    """
    generator, done = torch.Generator().manual_seed(seed), 0
    points = QAM(4).points()
    for count in counts:
        while done < count:
            size = min(count - done, 1 + _POINTS_AT_ONCE // length)
            labels = torch.randint(4, (size + 2, *powers.shape), generator=generator)
            yield functional.inverse_zak(points[labels] * powers.sqrt()).flatten()
            done += size
