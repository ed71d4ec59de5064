"""The link from data symbols to the received grid as one matrix-free linear map."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch._checks import check_memory, check_signal, noise_variance
from otfs_torch._tensors import kept_on, largest, power, real_dtype, take_frames
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.channel.mimo_response import MIMOResponse
from otfs_torch.channel.response import build_response
from otfs_torch.channel.response_base import Response
from otfs_torch.grid import Grid
from otfs_torch.kernels.cells import diagonal
from otfs_torch.linear import streams
from otfs_torch.linear.couplings import Couplings, rectangular_taps, strongest_couplings
from otfs_torch.modem.layout import Layout
from otfs_torch.modem.sparsity import BodyTaps, body_samples
from otfs_torch.modem.symbol_map import SymbolMap

# As a share of the channel's power. Less noise would be lost in the rounding of AᴴA.
_NOISE_FLOOR = {torch.float32: 1e-6, torch.float64: 1e-10}
# Keeps 0/0 away where the channel and the noise are both 0.
_SMALLEST_NOISE = 1e-20


class LinkOperator:
    """A in `y = A·x + w`: precoder, modulator, channel and demodulator, for B frames.

    `Link.receive` hands one to its detector, and `Link.operator` builds one; the constructor is
    not public. x is `[B, K]`, and y is `[B, M, N]` for OTFS or `[B, N, M]` for OFDM; both may have
    more axes in front. The noise w is white. Gradients reach the channel, the pulses, the waveform
    and the precoder.

    Antennas are folded in, one after the other: K counts the symbols of all streams, y is
    `[B, rx·M, N]`, bodies are `[B, rx·M·N]`, and waveforms `[B, tx·T]` or `[B, rx·T]`.

    Attributes:
        grid: the frame.
        num_frames: B.
        num_symbols: K.
        dtype: complex64 or complex128.
        device: where the channel is.
        layout: the stages on both sides of the channel.
        symbols: the first of them, from x to the sent body.
        response: the channel times `layout.data_gain`, with `forward` and `adjoint` on waveforms
            `[..., B, T]`.
        check_values: whether the values of arguments are checked, which reads the device.

    Example:
        >>> import torch, otfs_torch as ot
        >>> paths = ot.Paths(torch.tensor([[1, 0.5j]]), torch.tensor([0, 2]), torch.tensor([0, 1]))
        >>> operator = ot.Link(ot.Grid(8, 4, "cp", 2)).operator(paths)
        >>> x = torch.randn(1, 32, dtype=torch.complex64)
        >>> torch.allclose(operator.gram(x), operator.adjoint(operator(x)), atol=1e-5)
        True
    """

    def __init__(
        self,
        layout: Layout,
        response: Response,
        num_frames: int,
        dtype: torch.dtype,
        device: torch.device,
        check_values: bool = False,
        power_map: Tensor | None = None,
    ) -> None:
        self.grid, self.layout, self.symbols = layout.grid, layout, layout.symbols
        self.response = response
        self.num_frames, self.num_symbols = num_frames, layout.symbols.num_symbols
        self.dtype, self.device = dtype, device
        self.check_values = check_values
        self._power_map = power_map
        self._power: Tensor | None = None
        self._gram_map: Tensor | None = None

    @classmethod
    def through(
        cls,
        layout: Layout,
        channel: AnyChannel,
        batch: Sequence[int],
        like: Tensor,
        scale: Tensor | None = None,
        check_values: bool = False,
    ) -> Self:
        """The operator of frames of the shape `batch`, flattened, on `like`'s dtype and device.

        `scale` `[B]` multiplies the channel.
        """
        if layout.data_gain != 1:
            scale = layout.data_gain * (like.real.new_ones(1) if scale is None else scale)
        response = build_response(channel, layout.grid, batch, like.dtype, scale)
        return cls(layout, response, math.prod(batch), like.dtype, like.device, check_values)

    def forward(self, symbols: Tensor) -> Tensor:
        """A·x: `[..., B, K]` to the received grid."""
        self._check_symbols(symbols)
        return self.layout.to_cells(self.to_body(symbols))

    __call__ = forward

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ·y: the received grid to `[..., B, K]`."""
        check_signal("y", y, self.layout.cell_shape, "the received grid")
        self._check_frames("y", y, 2)
        return self.from_body(self.layout.from_cells(y))

    def gram(self, symbols: Tensor) -> Tensor:
        """AᴴA·x for `[..., B, K]`. It skips the demodulator, which is unitary."""
        self._check_symbols(symbols)
        return self.from_body(self.to_body(symbols))

    def to_body(self, symbols: Tensor) -> Tensor:
        """`forward` short of the demodulator: `[..., B, K]` to the body `[..., B, M·N]`."""
        sent = self.layout.send(self.symbols.forward(symbols))
        return self.layout.collect(self.response.forward(sent))

    def from_body(self, body: Tensor) -> Tensor:
        """The adjoint of `to_body`."""
        waveform = self.response.adjoint(self.layout.collect_adjoint(body))
        return self.symbols.adjoint(self.layout.send_adjoint(waveform))

    def propagate(self, waveform: Tensor) -> Tensor:
        """Any sent waveform `[..., B, T]` to the body `[..., B, M·N]` that is received."""
        gain = self.layout.data_gain
        return self.layout.collect(
            self.response.forward(waveform if gain == 1 else waveform / gain)
        )

    def without_pilot(self, y: Tensor) -> Tensor:
        """The received grids `y` less what the channel makes of the pilot, if there is one."""
        layout = self.layout
        if layout.pilot_cells is None:
            return y
        return y - layout.to_cells(self.propagate(layout.send(layout.pilot_body())))

    def to_dense(self) -> Tensor:
        """A as `[B, M·N, K]`, its rows in the order of `y.flatten(-2)`. For small grids."""
        check_columns(self, self.num_symbols)
        identity = torch.eye(self.num_symbols, dtype=self.dtype, device=self.device)
        columns = self.forward(identity.unsqueeze(1)).flatten(-2)
        return columns.permute(1, 2, 0).expand(self.num_frames, -1, -1)

    def transfer(self, times: int, bins: int) -> Tensor:
        """H(t, f) as `[B, times, bins]`, or `[1, times, bins]` if the frames share a channel.

        t is the centre of each of `times` equal stretches of the body, and f is in FFT order.
        With antennas it is `[B, rx, tx, times, bins]`.
        """
        return self.response.spectrum_at(self._centres(times), bins)

    def power_map(self) -> Tensor:
        """|H(t, f)|² as `[B or 1, times, bins]`, as finely as the symbols need it.

        With antennas it is summed over those that receive, and averaged over the streams.
        """
        if self._power_map is None and isinstance(self.response, MIMOResponse):
            self._power_map = diagonal(self.gram_map()).mean(1)
        elif self._power_map is None:
            self._power_map = power(self.transfer(*self.symbols.resolution()))
        return self._power_map

    def gram_map(self) -> Tensor:
        """H(t, f)ᴴ·H(t, f) as `[B, tx, tx, times, bins]`, on the cells of `power_map`."""
        if self._gram_map is None:
            transfer = self.transfer(*self.symbols.resolution())
            is_folded = isinstance(self.response, MIMOResponse)
            self._gram_map = streams.cell_grams(transfer if is_folded else transfer[:, None, None])
        return self._gram_map

    def power(self) -> Tensor:
        """The channel's mean power gain in each frame, `[B]`."""
        if self._power is None:
            times, bins = self.symbols.resolution()
            found = self.response.mean_power_at(self._centres(times), bins)
            self._power = self.power_map().mean((1, 2)) if found is None else found
        return self._power.expand(self.num_frames)

    def taps(self, y: Tensor) -> BodyTaps:
        """The channel between the sent and the received body, for the frames of `y`.

        With antennas each pair is a frame of the result, in the order `[B, rx, tx]`.

        Raises:
            ValueError: a pulse is not rectangular.
        """
        return rectangular_taps(self.layout, self.grid, self.response, y)

    def couplings(self, y: Tensor, count: int) -> Couplings:
        """A's `count` strongest entries a row, in the domain where it is sparse.

        With several streams, a row has that many for each.

        Raises:
            ValueError: there is no such domain, as behind a precoder that spreads its symbols.
        """
        return strongest_couplings(self.layout, self.response, y, count)

    def select(self, frames: Tensor) -> "LinkOperator":
        """The operator of some frames, whose indices `frames` lists."""
        layout = replace(self.layout, symbols=self.symbols.select(frames))
        known = None if self._power_map is None else take_frames(self._power_map, frames)
        where = len(frames), self.dtype, self.device
        return LinkOperator(layout, self.response.select(frames), *where, self.check_values, known)

    def with_symbols(self, symbols: SymbolMap) -> "LinkOperator":
        """The same channel behind another map from symbols to the body."""
        layout = replace(self.layout, symbols=symbols)
        return LinkOperator(layout, self.response, self.num_frames, self.dtype, self.device)

    def _centres(self, times: int) -> Tensor:
        return kept_on(self.device, _centres, self.grid, times)

    def _check_symbols(self, symbols: Tensor) -> None:
        check_signal("symbols", symbols, (self.num_symbols,), "data symbols")
        self._check_frames("symbols", symbols, 1)

    def _check_frames(self, name: str, values: Tensor, axes: int) -> None:
        frames = values.shape[-axes - 1] if values.ndim > axes else 1
        if 1 not in (frames, self.num_frames) and frames != self.num_frames:
            raise ValueError(
                f"{name} must have a frame axis of {self.num_frames}, got {list(values.shape)}"
            )


def _centres(grid: Grid, times: int, device: torch.device) -> Tensor:
    index = torch.arange(times, device=device)
    return body_samples(grid, (2 * index + 1) * grid.num_cells // (2 * times))


def check_received(y: Tensor, operator: LinkOperator) -> None:
    """Require one received grid for each of the operator's frames."""
    check_signal("y", y, operator.layout.cell_shape, "the received grid")
    if y.shape[:-2] != (operator.num_frames,):
        raise ValueError(
            f"y must have one frame axis of {operator.num_frames}, got shape {list(y.shape)}"
        )
    if y.dtype != operator.dtype:
        raise TypeError(f"y must have the operator's dtype {operator.dtype}, got {y.dtype}")


def floored(noise_var: float | Tensor, operator: LinkOperator) -> Tensor:
    """A number, `[B]` or `[B, 1]` as `[B, 1]`, no lower than the arithmetic can resolve."""
    if isinstance(noise_var, Tensor) and noise_var.shape[1:] == (1,):
        noise_var = noise_var[:, 0]
    batch, real = (operator.num_frames,), real_dtype(operator.dtype)
    variance = noise_variance(noise_var, batch, operator.device, operator.check_values).to(real)
    if operator.num_frames:
        floor = _NOISE_FLOOR[real] * operator.power().detach()
        variance = largest(variance, floor.clamp_min(_SMALLEST_NOISE))
    return variance.unsqueeze(-1)


def check_columns(operator: LinkOperator, columns: int) -> None:
    """Refuse to build so many columns of A that they would pass the memory limit."""
    frames, grid, layout = operator.num_frames, operator.grid, operator.layout
    samples = layout.num_rx * layout.num_tx * grid.num_samples
    check_memory(
        f"{frames:,} dense matrices of {layout.num_rx * grid.num_cells:,} × {columns:,}",
        4 * frames * columns * samples * operator.dtype.itemsize,
        "use a smaller batch, or the matrix-free solver 'cg'",
    )
