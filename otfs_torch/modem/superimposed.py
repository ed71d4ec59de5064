"""A pilot that lies on top of the data, so that it takes no cell and obeys any mask."""

import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_choice, check_number, check_type
from otfs_torch._tensors import complex_dtype, fft, ifft, phasor, power, smooth_gains
from otfs_torch.grid import Grid
from otfs_torch.modem.footprints import probe_symbols
from otfs_torch.modem.named_waveforms import NAMED
from otfs_torch.modem.pilots import Pilot
from otfs_torch.modem.symbol_map import DataCells, SymbolMap

# These define the sent signal, so stored models and recordings depend on them.
_SHAPE_TERMS = 8
_OVERSAMPLING = 4
_FLATTENING_ROUNDS = 40
# A symmetric chirp has samples of 0, whose phase each machine's rounding would otherwise choose.
_ASYMMETRY = 1e-7
# Far above the rounding of an exact null, and below the deepest taper.
_EMPTY_BIN = 1e-9


class SuperimposedPilot(Pilot):
    """A known signal p on top of the data: the body is `√(1 − ρ)·data + √ρ·p`.

    The frame keeps all its symbols and its mean energy. p is a chirp across the bins that the data
    occupies, with its envelope flattened. It is sent through the link's own precoder, so it has the
    data's spectrum and nulls, on any waveform and padding. A link behind it estimates the channel
    with a `JointEstimator` by default. `link.layout(dtype).pilot_body()` gives `√ρ·p`.

    Each of several streams has the chirp at another cyclic delay, or turned from symbol to symbol,
    so far apart that no path within the limits makes one stream's pilot look like another's.

    Args:
        max_delay: the latest path, in samples.
        max_doppler: the largest Doppler shift, in bins.
        early_taps: above 0, the estimators expect fractional delays.
        power: ρ, which costs the data `−10·log10(1 − ρ)` dB. With too little, some frames never
            lock. It does not train, because such frames give no gradient; choose it on
            validation frames.
        trainable: learn the pilot's magnitude and phase, as smooth functions of time and of
            frequency that fit any grid.
        roll_off: of the raised cosine that the estimators expect of fractional delays.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid = ot.Grid(32, 16, "rcp", 2)
        >>> precoder = ot.NSLPPrecoder(grid, ot.band_mask(grid, [(-192e3, 192e3)]), "dft")
        >>> link = ot.Link(grid, precoder=precoder, pilot=ot.SuperimposedPilot(2, 2))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(grid)(link.transmit(bits), paths, 1e-3)
        >>> link.num_bits, int(((link.receive(received) > 0) != bits).sum())
        (818, 0)
    """

    def __init__(
        self,
        max_delay: int,
        max_doppler: float,
        early_taps: int = 0,
        power: float = 0.12,
        trainable: bool = False,
        *,
        roll_off: float = 0.0,
    ) -> None:
        super().__init__(max_delay, max_doppler, early_taps, roll_off=roll_off)
        self.power = check_number("power", power, positive=True, maximum=0.9)
        check_type("trainable", trainable, bool)
        self.trainable = trainable
        self.shape_terms = nn.Parameter(torch.zeros(2, _SHAPE_TERMS, 2)) if trainable else None

    def pattern(self, grid: Grid, waveform: str = "otfs") -> tuple[Tensor, Tensor]:
        """The cells of `√ρ·p` on a link with no precoder, and a mask that reserves none."""
        values, reserved = SuperimposedPilot.stream_patterns(self, grid, waveform, 1)
        return values[0], reserved

    def stream_patterns(self, grid: Grid, waveform: str, num_streams: int) -> tuple[Tensor, Tensor]:
        chosen = NAMED[check_choice("waveform", waveform, NAMED)]
        usable = chosen.usable_cells(grid)
        symbols = chosen.symbol_map(grid, DataCells(usable))
        chirps = self.chirps(grid, occupied_bins(symbols, torch.zeros(0)), num_streams)
        bodies = self.body(chirps, symbols).view(num_streams, -1)
        return chosen.demodulate(bodies, grid) * usable, torch.zeros_like(usable)

    def chirp(self, grid: Grid, occupied: Tensor) -> Tensor:
        """The body `[M·N]` that p starts from, with a flat spectrum on the `occupied` bins.

        `occupied` is bool, in FFT order, over the frame's bins or those of one padded symbol.
        """
        rate = self._clear_delay() | 1 if len(occupied) == grid.num_cells else 1
        return _repeated(_flat_chirp(occupied, rate), grid)

    def chirps(self, grid: Grid, occupied: Tensor, num_streams: int) -> Tensor:
        """A `chirp` for each of several streams, `[num_streams, M·N]`, or `[M·N]` for one."""
        if num_streams == 1:
            return self.chirp(grid, occupied)
        size, band = len(occupied), int(occupied.sum())
        shifts = 2 * math.ceil(self.max_doppler) + 1
        if size == grid.num_cells:
            # The streams share out the delays that lie between two of the chirp's ambiguities.
            self._check_room(num_streams, band // shifts // self._clear_delay())
            rate = num_streams * self._clear_delay() | 1
            block, step = _flat_chirp(occupied, rate), rate * size // (band * num_streams)
            return torch.stack([_repeated(block.roll(t * step), grid) for t in range(num_streams)])
        delays = max(1, size // (self.max_delay + self.early_taps + math.ceil(size / band)))
        self._check_room(num_streams, delays * max(1, grid.num_doppler // shifts))
        dopplers = math.ceil(num_streams / delays)
        block, step = _flat_chirp(occupied, 1), size // math.ceil(num_streams / dopplers)
        places = (divmod(stream, dopplers) for stream in range(num_streams))
        return torch.stack([_repeated(block.roll(d * step), grid, k / dopplers) for d, k in places])

    def _clear_delay(self) -> int:
        """A delay that no path may have, nor the difference of two."""
        return self.max_delay + 2 * self.early_taps + 2

    def _check_room(self, num_streams: int, room: int) -> None:
        if num_streams > room:
            raise ValueError(
                f"with max_delay={self.max_delay}, early_taps={self.early_taps} and "
                f"max_doppler={self.max_doppler:g} this frame keeps the pilots of at most "
                f"{max(room, 1)} apart, and the link sends {num_streams} streams; lower the "
                "limits, or use a larger grid"
            )

    def body(self, chirp: Tensor, symbols: SymbolMap) -> Tensor:
        """`√ρ·p` `[M·N]`: the `chirp` as trained, within the range of the data's map `symbols`.

        Several streams' `chirps` give `[num_streams, M·N]`.
        """
        if self.shape_terms is not None:
            size = chirp.shape[-1]
            by_time, by_bin = smooth_gains(self.shape_terms.to(chirp.device), size).to(chirp.dtype)
            chirp = ifft(fft(chirp * by_time) * by_bin.roll(-(size // 2)))
        body = symbols.forward(symbols.dual().adjoint(chirp.unsqueeze(-2))).squeeze(-2)
        energy = power(body).sum(-1, keepdim=True)
        return body * (self.power * symbols.num_symbols / energy).sqrt()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, power={self.power:g}, trainable={self.trainable}"


def occupied_bins(symbols: SymbolMap, like: Tensor) -> Tensor:
    """Where `symbols` puts power, as bool in FFT order on the CPU. `like` lies on its device.

    The bins are those of one symbol if each has its own padding, and else those of the frame.
    """
    grid, count = symbols.grid, symbols.num_symbols
    probes = probe_symbols(4 * count, like.new_zeros(0, dtype=complex_dtype(like.dtype)))
    with torch.no_grad():
        blocks = symbols.forward(probes.view(4, count))
    if grid.padding != "rcp" and grid.pad_length:
        blocks = blocks.view(-1, grid.num_delay)[:, : grid.num_data_rows]
    powers = power(fft(blocks)).sum(0).cpu()
    return powers > _EMPTY_BIN * powers.mean()


def _flat_chirp(occupied: Tensor, rate: int) -> Tensor:
    """One block. It mistakes a Doppler shift of one bin for a delay of `rate`."""
    size = len(occupied)
    rising = (torch.arange(size) - size // 2) % size
    bins = rising[occupied[rising]]
    cycles = rate * torch.arange(len(bins)).double().square() / (2 * len(bins))
    phases = phasor(cycles, torch.complex128)
    phases = phases + _ASYMMETRY * probe_symbols(len(bins), phases).flatten()
    padded = torch.where(bins < size - size // 2, bins, bins + (_OVERSAMPLING - 1) * size)
    for _ in range(_FLATTENING_ROUNDS):
        spectrum = phases.new_zeros(_OVERSAMPLING * size).index_copy(0, padded, phases)
        phases = _unit(fft(_unit(ifft(spectrum)))[padded])
    return ifft(phases.new_zeros(size).index_copy(0, bins, phases))


def _repeated(block: Tensor, grid: Grid, cycles: float = 0) -> Tensor:
    """The body `[M·N]` of one block, or of one in each symbol that turns by `cycles` a symbol."""
    blocks = 1 if len(block) == grid.num_cells else grid.num_doppler
    # Equal blocks would make spectral lines.
    turns = probe_symbols(blocks, block) * phasor(
        cycles * torch.arange(blocks).double(), block.dtype
    )
    spare = grid.num_cells // blocks - len(block)
    return nn.functional.pad(turns.mT * block, (0, spare)).flatten()


def _unit(values: Tensor) -> Tensor:
    return torch.where(values == 0, 1, values.sgn())
