"""An approximate inverse of AᴴA + ridge that costs two FFTs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import is_readable
from otfs_torch._recording import active_recorder
from otfs_torch._tensors import power
from otfs_torch.grid import Grid
from otfs_torch.kernels.cells import diagonal
from otfs_torch.linear import streams
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.stream_map import StreamMap
from otfs_torch.modem.symbol_map import SymbolMap

# Shorter blocks cannot resolve the delays, which costs steps under fast fading.
_SHORTEST_BLOCK = 8
# One time alone would show nulls that Doppler fills, and take about half as many steps again.
_TIMES_PER_BLOCK = 2


@dataclass(frozen=True, eq=False)
class OneTapInverse:
    """Divides by the channel's power in each time-frequency cell; `weights` is `[B, t, f]`."""

    symbols: SymbolMap
    weights: Tensor
    balance: Tensor | None

    @classmethod
    def build(cls, symbols: SymbolMap, powers: Tensor, ridge: Tensor) -> "OneTapInverse":
        """`powers` comes from `cell_powers`, and `ridge` is real and pooled, `[B, G]`."""
        if ridge.shape[-1] == 1:
            typical, balance = ridge, None
        else:
            typical = 1 / (1 / ridge).mean(-1, keepdim=True)
            level = powers.mean((1, 2)).unsqueeze(-1)
            balance = ((level + typical) / (level + ridge)).sqrt()
            balance = symbols.spread(torch.complex(balance, torch.zeros_like(balance)))
        weights = (powers + typical.unsqueeze(-1)).reciprocal()
        return cls(symbols.dual(), torch.complex(weights, torch.zeros_like(weights)), balance)

    def __call__(self, vector: Tensor) -> Tensor:
        if self.balance is not None:
            vector = vector * self.balance
        blocks = self.symbols.forward(vector).unflatten(-1, self.weights.shape[1:])
        filtered = torch.fft.ifft(torch.fft.fft(blocks) * self.weights)
        vector = self.symbols.adjoint(filtered.flatten(-2))
        return vector if self.balance is None else vector * self.balance

    def select(self, frames: Tensor) -> "OneTapInverse":
        balance = None if self.balance is None else self.balance[frames]
        return OneTapInverse(self.symbols.select(frames), self.weights[frames], balance)


@dataclass(frozen=True, eq=False)
class StreamInverse:
    """`OneTapInverse` with a matrix for each cell; `weights` is `[B, tx, tx, t, f]`."""

    symbols: SymbolMap
    weights: Tensor
    balance: Tensor | None

    @classmethod
    def build(cls, symbols: StreamMap, grams: Tensor, ridge: Tensor) -> "StreamInverse":
        """`grams` comes from `cell_powers`, and `ridge` is real and pooled, `[B, G]`."""
        times, bins = grams.shape[-2:]
        own, balance = symbols.as_frames(ridge), None
        if symbols.stream.tone_length == bins == symbols.grid.num_delay and symbols.prefers_blocks:
            variance = symbols.on_plane(1 / ridge, times, bins)
        else:
            typical = 1 / (1 / own).mean(-1, keepdim=True)
            variance = symbols.joined(1 / typical)[..., None, None]
            if own.shape[-1] > 1:
                level = diagonal(grams).mean((2, 3)).expand(len(ridge), -1).reshape(-1, 1)
                balance = symbols.joined(((level + typical) / (level + own)).sqrt())
                balance = symbols.spread(balance.to(grams.dtype))
        root = variance.sqrt()
        weights = streams.unexplained(grams, variance) * (root.unsqueeze(1) * root.unsqueeze(2))
        return cls(symbols.dual(), weights, balance)

    def __call__(self, vector: Tensor) -> Tensor:
        if self.balance is not None:
            vector = vector * self.balance
        cells = torch.fft.fft(self.symbols.forward(vector).unflatten(-1, self.weights.shape[2:]))
        mixed = (self.weights * cells.unsqueeze(-4)).sum(-3)
        vector = self.symbols.adjoint(torch.fft.ifft(mixed).flatten(-3))
        return vector if self.balance is None else vector * self.balance

    def select(self, frames: Tensor) -> "StreamInverse":
        balance = None if self.balance is None else self.balance[frames]
        return StreamInverse(self.symbols, self.weights[frames], balance)


def approximate_inverse(
    symbols: SymbolMap, powers: Tensor, ridge: Tensor
) -> OneTapInverse | StreamInverse:
    if isinstance(symbols, StreamMap):
        return StreamInverse.build(symbols, powers, ridge)
    return OneTapInverse.build(symbols, powers, ridge)


def cell_powers(operator: LinkOperator) -> Tensor:
    """The diagonal of AᴴA in a block DFT of the body, `[B, blocks, length]`.

    It is the mean of |H(t, f)|² over each block, which fills the nulls that Doppler moves. With
    antennas it is that of HᴴH, `[B, tx, tx, blocks, length]`.
    """
    length = block_length(operator)
    blocks = operator.grid.num_cells // length
    transfer = operator.transfer(_TIMES_PER_BLOCK * blocks, length)
    powers = streams.cell_grams(transfer) if transfer.ndim > 3 else power(transfer)
    powers = powers.unflatten(-2, (blocks, _TIMES_PER_BLOCK)).mean(-2)
    shaping = operator.symbols.spectral_power
    if shaping is None:
        return powers
    # Bin f of a block covers the frame's bins around f·blocks.
    return powers * shaping.roll(blocks // 2, -1).unflatten(-1, (length, blocks)).mean(-1)[:, None]


def is_guarded(grid: Grid) -> bool:
    """Whether padding keeps each OFDM symbol's echoes from the next."""
    return grid.padding != "rcp" and grid.pad_length > 0


def block_length(operator: LinkOperator) -> int:
    """The DFT length in which the channel is nearest to diagonal."""
    grid = operator.grid
    if is_guarded(grid):
        return grid.num_delay
    if (recorder := active_recorder()) is not None:
        return recorder.choose(("block length", grid), lambda: block_length(operator))
    probe = torch.arange(1, 16, 2, device=operator.device) * (grid.num_samples - 1) // 16
    if not is_readable(probe) or grid.num_cells <= _SHORTEST_BLOCK:
        return grid.num_delay
    lags, now = operator.response.taps_at(probe)
    later = operator.response.taps_at(probe + 1)[1]
    profile = power(now.detach()).sum(-1).double()
    total = profile.sum(-1, keepdim=True).clamp_min(1e-300)
    centre = (profile * lags).sum(-1, keepdim=True) / total
    spread = float((profile * (lags - centre).abs() / total).sum(-1).mean())
    drift = float((power((later - now).detach()).sum((1, 2)) / total[:, 0]).mean())
    lengths = [n for n in _divisors(grid.num_cells) if n >= _SHORTEST_BLOCK]
    # Block edges leak in proportion to the delay spread, and long blocks blur the fading.
    return min(lengths, key=lambda n: (n < grid.num_cells) * spread / n + drift * n**2 / 12)


def _divisors(number: int) -> list[int]:
    small = [n for n in range(1, int(number**0.5) + 1) if number % n == 0]
    return sorted({*small, *(number // n for n in small)})
