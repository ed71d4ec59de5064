"""Power allocation over the allowed bins by a transmitter that knows the channel."""

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._checks import check_choice, check_number, expands_to
from otfs_torch._tensors import gather, power, running_sum
from otfs_torch.channel.dd_channel import check_channel
from otfs_torch.channel.descriptions import Channel
from otfs_torch.channel.response import build_response
from otfs_torch.channel.response_base import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.waveforms import Waveform
from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.masks import check_spectrum_mask, in_frequency_order
from otfs_torch.precoding.shaped_maps import ShapedMap, SpreadMap

_TIMES = 32


class WaterFillingPrecoder(Precoder):
    """NSLP that gives each allowed bin a power to suit the channel: `[..., J]` to `[..., M, N]`.

    With g the bin's |H|²/σ², averaged over the frame, its power is `(μ − 1/g)⁺` for the most
    capacity, or `(μ/√g − 1/g)⁺` for the least mean-square error; μ keeps the mean power at 1. In a
    link, call `link.transmit(bits, channel)`. It helps only where the channel outlasts a frame.
    It needs an OTFS link without a pilot.

    Args:
        grid: `"rcp"`, or any padding of length 0.
        mask: bool `[M·N]` in FFT order, True where power is allowed; see `band_mask`.
        snr_db: the Es/N0 that the transmitter plans for.
        goal: `"capacity"`, the classic rule, or `"mse"`, which suits a fixed constellation.
        spread: put one DFT across the bins first. Without it, a bin with no power loses its symbol,
            which only a code can restore.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid, mask = ot.Grid(2, 2, "rcp", 1), torch.ones(4, dtype=torch.bool)
        >>> precoder = ot.WaterFillingPrecoder(grid, mask, snr_db=0)
        >>> notch = ot.Paths(torch.tensor([1, -1 + 0j]), torch.tensor([0, 1]), torch.zeros(2))
        >>> dd = precoder(torch.ones(4, dtype=torch.complex64), notch)
        >>> [round(p, 2) for p in ot.functional.dd_to_spectrum(dd).abs().square().tolist()]
        [0.0, 1.25, 1.5, 1.25]
    """

    needs_channel = True
    mask: Tensor
    _bins: Tensor

    def __init__(
        self, grid: Grid, mask: Tensor, snr_db: float, goal: str = "capacity", spread: bool = False
    ) -> None:
        check_spectrum_mask(grid, mask)
        super().__init__(grid, int(mask.sum()))
        self.snr_db = check_number("snr_db", snr_db, minimum=-100, maximum=200)
        self.goal = check_choice("goal", goal, ("capacity", "mse"))
        self.spread = spread
        self.register_buffer("mask", mask.clone(), persistent=False)
        self.register_buffer("_bins", in_frequency_order(mask), persistent=False)

    def forward(self, symbols: Tensor, channel: Channel | None = None) -> Tensor:
        """Symbols `[..., J]` to the DD grid. With no `channel`, every bin has power 1."""
        self._check_symbols(symbols)
        batch = symbols.shape[:-1]
        body = self._map_for(channel, symbols, batch).forward(symbols.reshape(-1, self.num_symbols))
        return functional.zak(body.reshape(*batch, self.grid.num_cells), self.grid)

    def adjoint(self, dd: Tensor, channel: Channel | None = None) -> Tensor:
        """The conjugate transpose of `forward` for the same `channel`."""
        self._check_grid(dd)
        body = functional.inverse_zak(dd).reshape(-1, self.grid.num_cells)
        symbols = self._map_for(channel, dd, dd.shape[:-2]).adjoint(body)
        return symbols.reshape(*dd.shape[:-2], self.num_symbols)

    def _map_for(self, channel: Channel | None, like: Tensor, batch: torch.Size) -> ShapedMap:
        if channel is None or not like.numel():
            return self.symbol_map(like.dtype)
        check_channel(channel, self.grid, like, False)
        if not expands_to(channel.batch_shape, batch):
            raise ValueError(
                f"the channel's batch shape {list(channel.batch_shape)} does not match the "
                f"frames' {list(batch)}"
            )
        response = build_response(channel, self.grid, batch, like.dtype)
        return self.symbol_map(like.dtype, response=response)

    def symbol_map(
        self, dtype: torch.dtype, waveform: Waveform | None = None, response: Response | None = None
    ) -> ShapedMap:
        gains = None if response is None else self._gains(response).to(dtype)
        return (SpreadMap if self.spread else ShapedMap)(self.grid, self._bins, gains)

    def _gains(self, response: Response) -> Tensor:
        grid = self.grid
        index = torch.arange(_TIMES, device=self._bins.device)
        centres = grid.prefix_length + (2 * index + 1) * grid.num_cells // (2 * _TIMES)
        transfer = gather(response.spectrum_at(centres, grid.num_cells), self._bins)
        snr = power(transfer.to(torch.complex128)).mean(1) * 10 ** (self.snr_db / 10)
        powers = _fill(snr.clamp_min(1e-9), self.goal)
        # The square root has no gradient at 0.
        return powers.where(powers > 0, 1).sqrt() * (powers > 0)

    def extra_repr(self) -> str:
        return f"snr_db={self.snr_db:g}, goal={self.goal!r}, spread={self.spread}"


def _fill(snr: Tensor, goal: str) -> Tensor:
    """The powers `(μ·width − 1/snr)⁺` `[B, J]` whose mean is 1."""
    floor = 1 / snr
    width = floor.sqrt() if goal == "mse" else torch.ones_like(floor)
    order = floor.argsort(-1)
    # Filling any set of the best bins needs a level at least as high as the true one.
    levels = (snr.shape[-1] + running_sum(floor.gather(-1, order))) / running_sum(
        width.gather(-1, order)
    )
    return (levels.amin(-1, keepdim=True) * width - floor).clamp_min(0)
