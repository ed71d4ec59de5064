"""The one-tap equaliser of OFDM."""

import torch
from torch import Tensor

from otfs_torch._tensors import fft, ifft, power
from otfs_torch.channel.response import transfer_function
from otfs_torch.detectors.base import Detector
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation


class OneTapDetector(Detector):
    """Weights each time-frequency cell by `conj(H) / (|H|² + σ² + interference)`.

    H is the channel's mean over one symbol. What it leaves out, between subcarriers and between
    symbols, counts as noise. It needs rectangular pulses, and plain OTFS or OTSM, OFDM,
    DFT-s-OFDM, or `NSLPPrecoder` with identity mixing, where the whole frame is one OFDM symbol.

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
    keeps_tones = symbols.tone_length or symbols.on_delay_rows or symbols.within_symbols
    if symbols.cells is None or not keeps_tones:
        raise ValueError(
            "the one-tap equaliser needs plain OTFS or OTSM, OFDM, DFT-s-OFDM or identity mixing, "
            "and this link's waveform or precoder spreads its symbols; use LMMSEDetector"
        )
    size = symbols.tone_length or grid.num_delay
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
    transfer = transfer_function(mean_taps.mT, taps.lags.unsqueeze(1), size)
    total = power(transfer) + noise
    spectrum = fft(operator.layout.from_cells(y).unflatten(-1, (-1, size)))
    equalized = symbols.adjoint(ifft(spectrum * transfer.conj() / total).flatten(-2))
    shares = torch.stack([power(transfer) / total, noise / total])
    if symbols.tone_length:
        gain, rest = shares.flatten(2)[..., symbols.cells]
    elif symbols.within_symbols:
        shares = symbols.in_band(shares)
        gain, rest = shares.mean(-1)[..., symbols.cells // shares.shape[-1]]
    else:
        gain, rest = shares.flatten(2).mean(-1, keepdim=True)
    gain = gain.clamp_min(1e-12)
    return equalized / gain, gain / rest
