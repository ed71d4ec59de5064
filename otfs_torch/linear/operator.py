"""The link from data symbols to the received grid as one matrix-free linear map."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from otfs_torch._checks import check_memory, check_signal
from otfs_torch._tensors import power, take_frames
from otfs_torch.channel.response import Response
from otfs_torch.linear.couplings import Couplings, strongest_couplings
from otfs_torch.modem.layout import FrontEnd
from otfs_torch.modem.symbol_map import SymbolMap

if TYPE_CHECKING:
    from otfs_torch.estimation.reception import PilotReception


class LinkOperator:
    """A in `y = A·x + w`: precoder, modulator, channel and demodulator, for B frames.

    `Link.receive` hands one to its detector, and `Link.operator` builds one. x is `[B, K]`, and y
    is `[B, M, N]` for OTFS or `[B, N, M]` for OFDM; both may have more axes in front. The noise w
    is white. Gradients reach the channel, the pulses and the precoder.

    Attributes:
        grid: the frame.
        num_frames: B.
        num_symbols: K.
        dtype: complex64 or complex128.
        device: where the channel is.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        response: Response,
        num_frames: int,
        dtype: torch.dtype,
        device: torch.device,
        reception: "PilotReception | None" = None,
    ) -> None:
        self.grid = front_end.grid
        self.num_frames = num_frames
        self.num_symbols = front_end.symbols.num_symbols
        self.dtype = dtype
        self.device = device
        self._front_end = front_end
        self._response = response
        self._reception = reception
        self._power_map: Tensor | None = None
        # `Link.receive` has checked its input already; a user who calls a detector has not.
        self._check_values = False

    def forward(self, symbols: Tensor) -> Tensor:
        """A·x: `[..., B, K]` to the received grid."""
        check_signal("symbols", symbols, (self.num_symbols,), "data symbols")
        self._check_frames("symbols", symbols, 1)
        return self._front_end.to_cells(self._to_body(symbols))

    __call__ = forward

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ·y: the received grid to `[..., B, K]`."""
        check_signal("y", y, self._front_end.cell_shape, "the received grid")
        self._check_frames("y", y, 2)
        return self._from_body(self._front_end.from_cells(y))

    def to_dense(self) -> Tensor:
        """A as `[B, M·N, K]`, its rows in the order of `y.flatten(-2)`. For small grids."""
        self._check_size(self.num_symbols)
        identity = torch.eye(self.num_symbols, dtype=self.dtype, device=self.device)
        columns = self.forward(identity.unsqueeze(1)).flatten(-2)
        return columns.permute(1, 2, 0).expand(self.num_frames, -1, -1)

    def power(self) -> Tensor:
        """The channel's mean power gain in each frame, `[B]`."""
        return self._powers().mean((1, 2)).expand(self.num_frames)

    def couplings(self, y: Tensor, count: int) -> Couplings:
        """A's `count` strongest entries a row, in the domain where it is sparse.

        Raises:
            ValueError: there is no such domain, as behind a precoder that spreads its symbols.
        """
        return strongest_couplings(self._front_end, self._response, y, count)

    @property
    def _symbols(self) -> SymbolMap:
        return self._front_end.symbols

    def _to_body(self, symbols: Tensor) -> Tensor:
        return self._propagate(self._front_end.send(self._symbols.forward(symbols)))

    def _from_body(self, body: Tensor) -> Tensor:
        waveform = self._response.adjoint(self._front_end.collect_adjoint(body))
        return self._symbols.adjoint(self._front_end.send_adjoint(waveform))

    def _propagate(self, waveform: Tensor) -> Tensor:
        return self._front_end.collect(self._response.forward(waveform))

    def _transfer(self, times: int, bins: int) -> Tensor:
        """H(t, f) `[B, times, bins]` at the centres of equal stretches of the body."""
        index = torch.arange(times, device=self.device)
        centres = (2 * index + 1) * self.grid.num_cells // (2 * times)
        return self._response.spectrum_at(self._front_end.body_samples(centres), bins)

    def _powers(self) -> Tensor:
        """|H(t, f)|² at the resolution that the symbol map asks for."""
        if self._power_map is None:
            self._power_map = power(self._transfer(*self._symbols.resolution()))
        return self._power_map

    def _with_symbols(self, symbols: SymbolMap) -> "LinkOperator":
        front_end = self._front_end.with_symbols(symbols)
        return LinkOperator(front_end, self._response, self.num_frames, self.dtype, self.device)

    def _select(self, frames: Tensor) -> "LinkOperator":
        front_end = self._front_end.with_symbols(self._symbols.select(frames))
        response = self._response.select(frames)
        chosen = LinkOperator(front_end, response, len(frames), self.dtype, self.device)
        if self._power_map is not None:
            chosen._power_map = take_frames(self._power_map, frames)
        return chosen

    def _check_frames(self, name: str, values: Tensor, axes: int) -> None:
        frames = values.shape[-axes - 1] if values.ndim > axes else 1
        if 1 not in (frames, self.num_frames) and frames != self.num_frames:
            raise ValueError(
                f"{name} must have a frame axis of {self.num_frames}, got {list(values.shape)}"
            )

    def _check_size(self, columns: int) -> None:
        check_memory(
            f"{self.num_frames:,} dense matrices of {self.grid.num_cells:,} × {columns:,}",
            4 * self.num_frames * columns * self.grid.num_samples * self.dtype.itemsize,
            "use a smaller batch, or the matrix-free solver 'cg'",
        )
