"""The exact power spectral density of any linear transmitter."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from otfs_torch import functional
from otfs_torch._checks import check_count, check_type
from otfs_torch._tensors import fast_fft_size, power, tones
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.modem.antennas import of_one_antenna
from otfs_torch.modem.symbol_map import SymbolMap
from otfs_torch.precoding.base import Precoder
from otfs_torch.spectrum.dac import DAC
from otfs_torch.spectrum.density import Spectrum, centred_frequencies, check_frequencies

_POINTS_AT_ONCE = 2**18
_DTYPE = torch.complex128


def exact_psd(
    transmitter: nn.Module,
    frequencies: Tensor | None = None,
    *,
    dac: DAC | None = None,
    zero_padding: int = 8,
    channel: AnyChannel | None = None,
) -> Spectrum:
    """The PSD of a stream of independent frames, prefix and pulse included, with no simulation.

    With w_k the waveform of symbol k alone, `S(f) = Σ_k |Σ_t w_k[t]·exp(−j2πft/fs)|² / (T·fs)`. It
    holds between the bins, and has gradients to the precoder and the pulse. A pilot counts as in
    the periodogram of one frame. It is computed in float64, and resolves about 150 dB. With
    antennas it is the mean of their spectra.

    Args:
        transmitter: a `Link`, or a `Precoder` with the rectangular pulse.
        frequencies: `[F]` in Hz, rising. By default they cover the sample rate, or the DAC's.
        dac: its filter then shapes the spectrum and its images.
        zero_padding: the default frequencies are fs/T over this apart.
        channel: one channel, for a link whose precoder adapts to it.

    Example:
        >>> import otfs_torch as ot
        >>> from otfs_torch.spectrum import exact_psd
        >>> grid = ot.Grid(16, 128, "rcp", 144, subcarrier_spacing=1.92e6)
        >>> psd = exact_psd(ot.NSLPPrecoder(grid, ot.band_mask(grid, [(-9e6, 9e6)])))
        >>> round(float(psd.power() * 2048))
        1201
    """
    check_count("zero_padding", zero_padding)
    if dac is not None:
        check_type("dac", dac, DAC)
    correlation = _autocorrelation(transmitter, channel)
    grid: Any = transmitter.grid
    if frequencies is None:
        size, images = zero_padding * grid.num_samples, dac.oversampling if dac else 1
        frequencies = centred_frequencies(
            size * images, grid.sample_rate * images, correlation.device
        )
        sums = torch.fft.fft(correlation, size).repeat(images).roll(size * images // 2)
    else:
        check_frequencies(frequencies)
        frequencies = frequencies.to(correlation.device, torch.float64)
        pieces = (frequencies / -grid.sample_rate).split(1 + _POINTS_AT_ONCE // len(correlation))
        sums = torch.cat([tones(f, 0, len(correlation), _DTYPE) @ correlation for f in pieces])
    density = (2 * sums.real - correlation[0].real).clamp_min(0)
    if dac is not None:
        density = density * dac.power_gain(frequencies / grid.sample_rate)
    return Spectrum(frequencies, density / (grid.num_samples * grid.sample_rate))


def _autocorrelation(transmitter: Any, channel: AnyChannel | None) -> Tensor:
    """E Σ_t s[t+τ]·conj(s[t]) of one frame, for τ from 0."""
    is_precoder = isinstance(transmitter, Precoder)
    # `Link` lies above this package, so it is known by what it offers.
    if not is_precoder and not hasattr(transmitter, "transmit_pulse"):
        raise TypeError(
            f"transmitter must be a Link or a Precoder, got {type(transmitter).__name__}"
        )
    precoder = transmitter if is_precoder else transmitter.precoder
    adapts = precoder is not None and precoder.needs_channel
    if adapts and (is_precoder or channel is None or channel.batch_shape.numel() != 1):
        raise ValueError("this precoder adapts to the channel, so pass a Link and one channel")
    grid = transmitter.grid
    state = [*transmitter.parameters(), *transmitter.buffers()]
    device = state[0].device if state else torch.device("cpu")
    send: Callable[[Tensor], Tensor]
    if is_precoder:
        symbols, send = precoder.symbol_map(_DTYPE), partial(functional.add_prefix, grid=grid)
    else:
        layout = transmitter.layout(_DTYPE, channel)
        single = of_one_antenna(layout)
        symbols, send = single.symbols, single.send
    by_blocks = symbols.num_blocks > 2 and grid.padding != "rcp"
    pieces = (_block_responses if by_blocks else _responses)(symbols, send, device)
    correlation = _summed_correlation(pieces)
    if is_precoder or transmitter.pilot is None:
        return correlation
    pilot = layout.send(layout.pilot_body()).reshape(-1, grid.num_samples)
    missing = grid.num_samples - len(correlation)
    data = layout.data_gain**2 * pad(correlation, (0, missing))
    return data + _summed_correlation(iter([pilot])) / len(pilot)


def _unit_vectors(size: int, length: int, device: torch.device) -> Iterator[Tensor]:
    index = torch.arange(size, device=device)
    for rows in index.split(1 + _POINTS_AT_ONCE // length):
        yield (rows.unsqueeze(-1) == index).to(_DTYPE)


def _responses(
    symbols: SymbolMap, send: Callable[[Tensor], Tensor], device: torch.device
) -> Iterator[Tensor]:
    for probes in _unit_vectors(symbols.num_symbols, symbols.grid.num_samples, device):
        yield send(symbols.forward(probes))


def _block_responses(
    symbols: SymbolMap, send: Callable[[Tensor], Tensor], device: torch.device
) -> Iterator[Tensor]:
    """`_responses` for a map that keeps to OFDM symbols: one probe serves every second of them."""
    blocks, period = symbols.num_blocks, symbols.grid.symbol_period
    parity = torch.arange(blocks, device=device).unsqueeze(-1) % 2
    for probes in _unit_vectors(symbols.num_symbols // blocks, blocks * period, device):
        for first in (0, 1):
            sent = send(symbols.forward(symbols.from_blocks(probes[:, None] * (parity == first))))
            # A pulse reaches no further than into the next symbol.
            pairs = pad(sent[:, first * period :], (0, (blocks - first) % 2 * period))
            yield pairs.reshape(-1, 2 * period)


def _summed_correlation(pieces: Iterator[Tensor]) -> Tensor:
    first = next(pieces)
    length = first.shape[-1]
    size = fast_fft_size(2 * length)
    total = power(torch.fft.fft(first, size)).sum(0)
    for piece in pieces:
        total = total + power(torch.fft.fft(piece, size)).sum(0)
    return torch.fft.ifft(total)[:length]
