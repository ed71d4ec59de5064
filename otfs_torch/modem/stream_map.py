"""Several streams, each behind the same map, as one map."""

from collections.abc import Callable

from torch import Tensor

from otfs_torch.modem.symbol_map import SymbolMap, Tones


class StreamMap(SymbolMap):
    """Symbols `[..., tx·K]` to bodies `[..., tx·M·N]`, stream by stream.

    Its rows are those of one stream after those of the other, and a block holds one OFDM symbol
    of every stream.

    Attributes:
        stream: the map of one stream.
        num_streams: tx.
    """

    def __init__(self, stream: SymbolMap, num_streams: int) -> None:
        super().__init__(stream.grid, num_streams * stream.num_symbols)
        self.stream, self.num_streams = stream, num_streams
        self.num_rows, self.filled_rows = num_streams * stream.num_rows, stream.filled_rows
        self.num_blocks, self.prefers_blocks = stream.num_blocks, stream.prefers_blocks
        self.shares_variances, self.spectral_power = stream.shares_variances, stream.spectral_power
        self.may_be_local, self.local_odds = stream.may_be_local, stream.local_odds

    def forward(self, symbols: Tensor) -> Tensor:
        return self.stream.forward(symbols.unflatten(-1, (self.num_streams, -1))).flatten(-2)

    def adjoint(self, body: Tensor) -> Tensor:
        return self.stream.adjoint(body.unflatten(-1, (self.num_streams, -1))).flatten(-2)

    def dual(self) -> "StreamMap":
        return StreamMap(self.stream.dual(), self.num_streams)

    def in_samples(self) -> "StreamMap | None":
        samples = self.stream.in_samples()
        return None if samples is None else StreamMap(samples, self.num_streams)

    def as_tones(self) -> Tones | None:
        """Those of one stream."""
        return self.stream.as_tones()

    def to_tone_basis(self, symbols: Tensor) -> Tensor:
        return self.stream.to_tone_basis(symbols.unflatten(-1, (self.num_streams, -1))).flatten(-2)

    def from_tone_basis(self, values: Tensor) -> Tensor:
        return self.stream.from_tone_basis(values.unflatten(-1, (self.num_streams, -1))).flatten(-2)

    def resolution(self) -> tuple[int, int]:
        return self.stream.resolution()

    def as_frames(self, values: Tensor) -> Tensor:
        """Values `[B, tx·G]`, or `[B, 1]` for all streams, as `[B·tx, G]`."""
        if values.shape[-1] == 1:
            values = values.expand(-1, self.num_streams)
        return values.unflatten(-1, (self.num_streams, -1)).flatten(0, 1)

    def joined(self, values: Tensor) -> Tensor:
        """`[B·tx, G]` as `[B, tx·G]`."""
        return values.unflatten(0, (-1, self.num_streams)).flatten(1)

    def pool(self, values: Tensor) -> Tensor:
        return self._each(self.stream.pool, values)

    def spread(self, pooled: Tensor) -> Tensor:
        if pooled.shape[-1] == 1:
            return pooled
        return self.joined(
            self.stream.spread(self.as_frames(pooled)).expand(-1, self.stream.num_symbols)
        )

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        """`snr` is `[B, tx, times, frequencies]`: each stream's, beside the others."""
        found = self.stream.precision(snr.flatten(0, 1), self.as_frames(prior_var))
        return self.joined(found.expand(-1, self.stream.num_rows or -1))

    def on_plane(self, prior_var: Tensor, times: int, bins: int) -> Tensor:
        """As for one stream, with an axis of the streams after B."""
        plane = self.stream.on_plane(self.as_frames(prior_var), times, bins)
        return plane.unflatten(0, (-1, self.num_streams))

    def to_samples(self, pooled: Tensor) -> Tensor:
        return self._each(self.stream.to_samples, pooled)

    def from_samples(self, values: Tensor) -> Tensor:
        return self._each(self.stream.from_samples, values)

    def to_blocks(self, symbols: Tensor) -> Tensor:
        return _side_by_side(self.stream.to_blocks(symbols.unflatten(-1, (self.num_streams, -1))))

    def from_blocks(self, blocks: Tensor) -> Tensor:
        return self.stream.from_blocks(self._by_stream(blocks)).flatten(-2)

    def variances_to_blocks(self, values: Tensor) -> Tensor:
        blocks = self.stream.variances_to_blocks(self.as_frames(values))
        return _side_by_side(blocks.unflatten(0, (-1, self.num_streams)))

    def variances_from_blocks(self, values: Tensor) -> Tensor:
        return self.joined(self.stream.variances_from_blocks(self._by_stream(values).flatten(0, 1)))

    def _each(self, method: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return self.joined(method(self.as_frames(values)))

    def _by_stream(self, blocks: Tensor) -> Tensor:
        return blocks.unflatten(-1, (self.num_streams, -1)).transpose(-3, -2)


def _side_by_side(blocks: Tensor) -> Tensor:
    """`[..., tx, blocks, width]` as `[..., blocks, tx·width]`."""
    return blocks.transpose(-3, -2).flatten(-2)
