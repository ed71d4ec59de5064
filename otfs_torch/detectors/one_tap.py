"""The one-tap equaliser of OFDM."""

import torch
from torch import Tensor

from otfs_torch._tensors import fft, ifft, power
from otfs_torch.channel.response_base import transfer_function
from otfs_torch.detectors.base import Detector
from otfs_torch.kernels.cells import cell_inverses, diagonal
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.streams import cell_grams
from otfs_torch.modem.constellations import Constellation
from otfs_torch.modem.layout import Layout
from otfs_torch.modem.stream_map import StreamMap


class OneTapDetector(Detector):
    """Weights each time-frequency cell by `conj(H) / (|H|² + σ² + interference)`.

    H is the channel's mean over one symbol. What it leaves out, between subcarriers and between
    symbols, counts as noise. It needs rectangular pulses, and plain OTFS or OTSM, OFDM,
    DFT-s-OFDM, or `NSLPPrecoder` with identity mixing, where the whole frame is one OFDM symbol.
    With antennas H is a matrix, and this is the usual LMMSE receiver of MIMO-OFDM.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=ot.OneTapDetector(), waveform="ofdm")
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 0.1]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
    """

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        estimate, precision = one_tap_estimate(y, operator, noise_var)
        return constellation.llr_from_evidence(estimate * precision, precision, prior)


def one_tap_estimate(y: Tensor, operator: LinkOperator, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """The unbiased symbol estimates `[B, K]` and their precision `[B, K or 1]`."""
    grid, symbols = operator.grid, operator.symbols
    symbols = symbols.stream if isinstance(symbols, StreamMap) else symbols
    keeps_tones = symbols.tone_length or symbols.on_delay_rows or symbols.within_symbols
    if symbols.cells is None or not keeps_tones:
        raise ValueError(
            "the one-tap equaliser needs plain OTFS or OTSM, OFDM, DFT-s-OFDM or identity mixing, "
            "and this link's waveform or precoder spreads its symbols; use LMMSEDetector"
        )
    size = symbols.tone_length or grid.num_delay
    transfer, noise = _cell_model(y, operator, noise_var, size)
    spectrum = fft(operator.layout.from_cells(y).unflatten(-1, (-1, size)))
    if isinstance(operator.symbols, StreamMap):
        weighted, shares = _combined(spectrum, transfer, noise, operator.layout)
    else:
        total = power(transfer) + noise
        weighted = spectrum * transfer.conj() / total
        shares = torch.stack([power(transfer) / total, noise / total])
    equalized = symbols.adjoint(ifft(weighted).flatten(-2))
    if symbols.tone_length:
        gain, rest = shares.flatten(2)[..., symbols.cells]
    elif symbols.within_symbols:
        shares = symbols.in_band(shares)
        gain, rest = shares.mean(-1)[..., symbols.cells // shares.shape[-1]]
    else:
        gain, rest = shares.flatten(2).mean(-1, keepdim=True)
    gain = gain.clamp_min(1e-12)
    estimate, precision = equalized / gain, gain / rest
    if isinstance(operator.symbols, StreamMap):
        return operator.symbols.joined(estimate), operator.symbols.spread(
            operator.symbols.joined(precision)
        )
    return estimate, precision


def _cell_model(
    y: Tensor, operator: LinkOperator, noise_var: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """H `[B, blocks, size]` of each block, and the noise and interference `[B, blocks, 1]`.

    With antennas, B counts their pairs, each with its share of the receiver's noise.
    """
    grid, layout = operator.grid, operator.layout
    noise_var = noise_var.repeat_interleave(layout.num_rx * layout.num_tx, 0) / layout.num_tx
    taps = operator.taps(y)
    gains = taps.gains.unflatten(-1, (-1, size))
    stray = taps.leftover
    if grid.padding == "rcp" or (grid.padding == "zp" and size == grid.num_delay):
        # A sample from the previous symbol takes the place of the one that a prefix would bring.
        block = torch.arange(grid.num_cells, device=y.device) // size
        sent = taps.sources % grid.num_delay < grid.num_data_rows
        foreign = (taps.sources // size != block) & sent
        stray = stray + (power(taps.gains) * foreign).sum(1)
        gains = gains * ~foreign.view(gains.shape)
    mean_taps = gains.mean(-1)
    drift = power(gains - mean_taps.unsqueeze(-1)).sum(1).mean(-1, keepdim=True)
    noise = noise_var.unsqueeze(-1) + drift + stray.unflatten(-1, (-1, size)).mean(-1, keepdim=True)
    return transfer_function(mean_taps.mT, taps.lags.unsqueeze(1), size), noise


def _combined(
    spectrum: Tensor, transfer: Tensor, noise: Tensor, layout: Layout
) -> tuple[Tensor, Tensor]:
    """LMMSE across the antennas in each cell, with each stream as a frame of the results.

    They are the estimates, and the shares of a symbol that those pass and miss.
    """
    pairs = len(spectrum), layout.num_rx, layout.num_tx
    scale = noise.unflatten(0, pairs).sum(2, keepdim=True).rsqrt()
    white = transfer.unflatten(0, pairs) * scale
    received = spectrum.unflatten(1, (layout.num_rx, 1, -1)) * scale
    inverse, gain = cell_inverses(cell_grams(white), scale.new_ones(1, 1, 1, 1))
    weighted = (inverse * (white.conj() * received).sum(1, keepdim=True)).sum(2)
    return weighted.flatten(0, 1), torch.stack([gain, diagonal(inverse)]).flatten(1, 2)
