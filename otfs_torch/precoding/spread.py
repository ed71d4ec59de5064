"""Precoding across all Doppler columns, for diversity, low peaks and low leakage at once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_choice, check_count, check_memory, check_number
from otfs_torch._tensors import fft, from_pairs, ifft, power, smooth_gains, to_pairs
from otfs_torch.channel.response_base import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.footprints import probe_symbols
from otfs_torch.modem.waveforms import Waveform
from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.cancellation import (
    Cancellation,
    aligned,
    leakiest_directions,
    orthonormal_rows,
)
from otfs_torch.precoding.masks import (
    Band,
    check_spectrum_mask,
    checked_bands,
    forbidden_bins,
    in_frequency_order,
)
from otfs_torch.precoding.shaped_maps import ScrambledMap, SpreadMap
from otfs_torch.precoding.systematic import pivots

_WINDOW_TERMS = 16


class SpreadPrecoder(Precoder):
    """Spreads every symbol `[..., num_symbols]` over all J allowed bins of a DD grid `[..., M, N]`.

    The spectrum on those bins is `w ⊙ F·Q·x`. F is one J-point DFT, which gives each symbol the
    whole band's diversity and a single carrier's envelope. The window w lowers the peaks further.
    Q is an isometry that leaves out the directions that leak most between the bins. The nulls and
    `tr(PᴴP) = num_symbols` hold for any weights, and the cost is that of FFTs.
    It needs an OTFS link, with no pilot or a `SuperimposedPilot`.

    Args:
        grid: `"rcp"`, or any padding of length 0.
        mask: bool `[M·N]` in FFT order, True where power is allowed; see `band_mask`.
        taper_db: how far w falls at the edges of the band.
        taper_width: the share of the band over which it falls, both edges together.
        taper_shape: `"cosine"` falls along a quarter period, and `"hann"` along half a period.
        reserved: how many symbols Q gives up, so `num_symbols = J − reserved`.
        out_of_band: the `(low, high)` bands in Hz whose leakage Q cancels; by default all the
            forbidden bins. Leakage falls much faster if a gap parts them from the mask.
        trainable: learn the window's magnitude and phase and Q's directions, from these settings.
        spreading: with `"frequency"` a symbol is a short pulse, so a fade in time takes it.
            `"time-frequency"` scrambles F's outputs over the bins. Each symbol then lasts the whole
            frame, which gives the diversity of motion too, and the peaks of OFDM.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid = ot.Grid(16, 128, "rcp", 144, subcarrier_spacing=1.92e6)
        >>> mask, outside = ot.band_mask(grid, [(-9e6, 9e6)]), [(-16e6, -10e6), (10e6, 16e6)]
        >>> precoder = ot.SpreadPrecoder(grid, mask, reserved=6, out_of_band=outside)
        >>> round(float(ot.spectrum.out_of_band_db(ot.spectrum.exact_psd(precoder), outside)))
        -70
    """

    mask: Tensor
    window_terms: Tensor | None
    directions: Tensor
    slots: Tensor
    _bins: Tensor
    _order: Tensor
    spreading = "frequency"  # A pickle of an earlier release has none.

    def __init__(
        self,
        grid: Grid,
        mask: Tensor,
        *,
        taper_db: float = 0.0,
        taper_width: float = 1.0,
        taper_shape: str = "cosine",
        reserved: int = 0,
        out_of_band: Sequence[Band] | None = None,
        trainable: bool = False,
        spreading: str = "frequency",
    ) -> None:
        check_spectrum_mask(grid, mask)
        size = int(mask.sum())
        if check_count("reserved", reserved, 0) >= size:
            raise ValueError(f"reserved must be below the {size} allowed bins, got {reserved}")
        super().__init__(grid, size - reserved)
        self.taper_db = check_number("taper_db", taper_db, minimum=0, maximum=60)
        self.taper_width = check_number("taper_width", taper_width, positive=True, maximum=1)
        self.taper_shape = check_choice("taper_shape", taper_shape, ("cosine", "hann"))
        self.reserved, self.trainable = int(reserved), trainable
        if out_of_band is not None:
            checked_bands("out_of_band", out_of_band, grid.sample_rate)
        self.out_of_band = out_of_band
        self.register_buffer("mask", mask.cpu().clone(), persistent=False)
        self.register_buffer("_bins", in_frequency_order(self.mask), persistent=False)
        self.spreading = check_choice("spreading", spreading, ("frequency", "time-frequency"))
        if self.spreading != "frequency":
            # NumPy promises that this generator's stream never changes.
            order = torch.from_numpy(np.random.RandomState(0).permutation(size))
            self.register_buffer("_order", order, persistent=False)
        self.window_terms = nn.Parameter(torch.zeros(_WINDOW_TERMS, 2)) if trainable else None
        if reserved:
            self._register_directions()
        self.to(mask.device)

    def forward(self, symbols: Tensor) -> Tensor:
        self._check_symbols(symbols)
        return functional.zak(self.symbol_map(symbols.dtype).forward(symbols), self.grid)

    def adjoint(self, dd: Tensor) -> Tensor:
        self._check_grid(dd)
        return self.symbol_map(dd.dtype).adjoint(functional.inverse_zak(dd))

    def window(self) -> Tensor:
        """w: complex128 `[J]` with mean power 1, over the allowed bins by rising frequency."""
        size, device = len(self._bins), self._bins.device
        position = (torch.arange(size, dtype=torch.float64, device=device) + 0.5) / size
        inward = (2 * torch.minimum(position, 1 - position) / self.taper_width).clamp_max(1)
        rise = torch.sin(inward * math.pi / 2) ** (2 if self.taper_shape == "hann" else 1)
        edge = 10 ** (-self.taper_db / 20)
        window = (edge + (1 - edge) * rise).to(torch.complex128)
        if self.window_terms is not None:
            window = window * smooth_gains(self.window_terms, size)
        return window * power(window).mean().rsqrt()

    def symbol_map(
        self, dtype: torch.dtype, waveform: Waveform | None = None, response: Response | None = None
    ) -> SpreadMap:
        kind, bins, window = self._outputs()
        if not self.reserved:
            return kind(self.grid, bins, window.to(dtype))
        # Directions are kept as spectra, so that they go on cancelling when the window changes.
        directions = ifft(from_pairs(self.directions, torch.float64) * window.conj())
        directions = orthonormal_rows(directions)
        energy = len(window) - power(fft(directions) * window).sum()
        gains = window * (self.num_symbols / energy).sqrt()
        empty, used = self.slots[: self.reserved], self.slots[self.reserved :]
        cancellation = Cancellation.build(directions, empty, used, dtype)
        return kind(self.grid, bins, gains.to(dtype), cancellation)

    def constructor_arguments(self) -> dict[str, Any]:
        """Leaves out a setting that stored runs lack, so that they resume, while it is unused."""
        return {"spreading": ...} if self.spreading == "frequency" else {}

    def _outputs(self) -> tuple[type[SpreadMap], Tensor, Tensor]:
        """The kind of map, and the bin and the gain of each of F's outputs."""
        window = self.window()
        if self.spreading == "frequency":
            return SpreadMap, self._bins, window
        # Without the chirp, symbol 0 would still be a pulse.
        chirp = probe_symbols(len(window), window)[0]
        return ScrambledMap, self._bins[self._order], window[self._order] * chirp

    def _register_directions(self) -> None:
        grid, size = self.grid, len(self._bins)
        check_memory(
            f"cancelling {self.reserved:,} directions",
            512 * (self.reserved + 8) * grid.num_samples,
            "reserve fewer symbols",
        )
        with torch.no_grad():
            kind, bins, window = self._outputs()
        plain = kind(grid, bins, window)
        bands = self.out_of_band or forbidden_bins(grid, self.mask)
        found = leakiest_directions(plain.forward, plain.adjoint, grid, size, self.reserved, bands)
        empty = pivots(found)
        used = torch.ones(size, dtype=torch.bool).index_fill(0, empty, False).nonzero()[:, 0]
        # Entries of about 1, so that one learning rate suits the window and the directions.
        pairs = to_pairs(fft(aligned(found, empty)) / window.conj() * math.sqrt(size))
        self.register_buffer("slots", torch.cat([empty, used]))
        if self.trainable:
            self.directions = nn.Parameter(pairs.to(torch.get_default_dtype()))
        else:
            # Saved, because rounding decides the directions whose leakage is already negligible.
            self.register_buffer("directions", pairs)

    def extra_repr(self) -> str:
        shape = (
            f"taper_db={self.taper_db:g}, reserved={self.reserved}, spreading={self.spreading!r}"
        )
        return f"{shape}, trainable={self.trainable}"
