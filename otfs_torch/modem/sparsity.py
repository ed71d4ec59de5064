"""The channel as taps on the body, and the strongest entries that those give a link's matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_memory, is_readable
from otfs_torch._tensors import phasor, power
from otfs_torch.channel.response_base import Response, transfer_function
from otfs_torch.grid import Grid

# Below this share of a frame's strongest entry, an entry is the FFT's rounding.
_NEGLIGIBLE = 1e-11

Entries = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class BodyTaps:
    """`r[t] = Σ_j gains[j,t]·s[sources[j,t]]`, plus interference of power `leftover[t]`.

    `lags` is `[B, L]`, `gains` and `sources` are `[B, L, M·N]`, `leftover` is `[B, M·N]`. A source
    is t − lag, wrapped round the symbol for `"cp"` and round the frame otherwise.
    """

    lags: Tensor
    gains: Tensor
    sources: Tensor
    leftover: Tensor


def body_samples(grid: Grid, positions: Tensor) -> Tensor:
    """Where `positions` in the body lie in the waveform."""
    symbol, row = positions // grid.num_delay, positions % grid.num_delay
    return symbol * grid.symbol_period + grid.prefix_length + row


def body_taps(grid: Grid, response: Response, like: Tensor) -> BodyTaps:
    """The taps for the frames of `like`, `[B, ...]`, with rectangular pulses and plain prefixes."""
    frames = len(like)
    time = torch.arange(grid.num_cells, device=like.device)
    samples = body_samples(grid, time)
    num_lags = response.taps_at(samples[:1])[0].shape[-1]
    check_memory(
        f"{num_lags} taps on {frames:,} frames of {grid.num_cells:,} samples",
        4 * frames * num_lags * grid.num_cells * like.dtype.itemsize,
        "use a smaller batch",
    )
    lags, gains = response.taps_at(samples)
    block = grid.num_delay if grid.padding == "cp" else grid.num_cells
    within = time % block - lags.unsqueeze(-1)
    cyclic = (within >= -grid.prefix_length) & (within < block)
    origin = samples - lags.unsqueeze(-1)
    from_neighbour = ~cyclic & (origin >= 0) & (origin < grid.num_samples)
    return BodyTaps(
        lags.expand(frames, -1),
        (gains * cyclic).expand(frames, -1, -1),
        (time - time % block + within % block).expand(frames, -1, -1),
        (power(gains) * from_neighbour).sum(1).expand(frames, -1),
    )


def strongest(powers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The indices of the largest `[B, R, C]` powers in each row, and the sum of the rest."""
    top, index = powers.detach().topk(min(count, powers.shape[-1]), -1)
    if is_readable(top):
        notable = top > _NEGLIGIBLE * top.amax((1, 2), keepdim=True)
        index = index[..., : max(1, int(notable.sum(-1).max()))]
    return index, powers.scatter(-1, index, 0).sum(-1)


def delay_doppler_entries(taps: BodyTaps, grid: Grid, is_data: Tensor, count: int) -> Entries:
    """`Waveform.couplings` on the delay-Doppler grid."""
    rows, columns = grid.shape
    device = taps.gains.device
    # The Doppler spectrum of each tap, as each delay row sees it: [B, M, L, N].
    by_row = taps.gains.unflatten(-1, (columns, rows)).permute(0, 3, 1, 2).contiguous()
    spectra = torch.fft.fft(by_row, norm="forward")
    reach = torch.arange(rows, device=device).unsqueeze(-1) - taps.lags.unsqueeze(1)
    has_data = is_data.view(rows, columns).any(-1)[reach % rows]
    chosen, dropped = strongest((power(spectra) * has_data.unsqueeze(-1)).flatten(2), count)
    reach, shift = reach.gather(-1, chosen // columns), chosen % columns
    column = (torch.arange(columns, device=device) - shift.unsqueeze(-1)) % columns
    gain = spectra.flatten(2).gather(-1, chosen).unsqueeze(-1).expand(column.shape)
    if grid.padding != "cp":
        wraps = reach.div(rows, rounding_mode="floor").unsqueeze(-1)
        turns = phasor(torch.arange(columns, device=device).double() / columns, gain.dtype)
        gain = gain * turns[wraps * column % columns]
    # Lags that differ by a multiple of M reach the same cell.
    key = reach % rows * columns + shift
    first = (key.unsqueeze(-1) == key.unsqueeze(-2)).byte().argmax(-1, keepdim=True)
    gain = gain.new_zeros(gain.shape).scatter_add(2, first.expand(gain.shape), gain)
    cell = (reach % rows * columns).unsqueeze(-1) + column
    leftover = dropped + taps.leftover.unflatten(-1, (columns, rows)).mean(1)
    return (
        cell.transpose(1, 2).flatten(2),
        gain.transpose(1, 2).flatten(2),
        leftover.repeat_interleave(columns, -1),
    )


def frequency_entries(taps: BodyTaps, size: int, count: int) -> Entries:
    """`Waveform.couplings` between the bins of DFTs of `size` samples along the body."""
    device = taps.gains.device
    # The Doppler spectrum of each tap in each block: [B, blocks, size, L].
    spectra = torch.fft.fft(taps.gains.unflatten(-1, (-1, size)), norm="forward")
    spectra = spectra.permute(0, 2, 3, 1)
    shift, dropped = strongest(power(spectra).sum(-1), count)
    chosen = spectra.gather(2, shift.unsqueeze(-1).expand(-1, -1, -1, spectra.shape[-1]))
    source = (torch.arange(size, device=device) - shift.unsqueeze(-1)) % size
    gain = transfer_function(chosen, taps.lags[:, None, None], size).gather(-1, source)
    cell = source + size * torch.arange(source.shape[1], device=device).view(-1, 1, 1)
    leftover = dropped + taps.leftover.unflatten(-1, (-1, size)).mean(-1)
    return (
        cell.transpose(1, 2).flatten(2),
        gain.transpose(1, 2).flatten(2),
        leftover.repeat_interleave(size, -1),
    )
