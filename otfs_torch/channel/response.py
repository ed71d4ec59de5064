"""A channel made ready to apply many times: by shifts if it is short, by FFTs if it is long.

Tensors here have one frame axis of length B, or 1 where all frames share them. Waveforms are
`[..., B, T]`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from otfs_torch._checks import check_memory, is_readable
from otfs_torch._tensors import (
    fast_fft_size,
    matmul,
    outer_tones,
    phasor,
    power,
    take_frames,
    tone_factors,
)
from otfs_torch.channel.descriptions import LowRankTaps, Paths, Taps
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, pairs_of
from otfs_torch.channel.mimo_response import MIMOResponse
from otfs_torch.channel.response_base import Response, transfer_function
from otfs_torch.channel.windows import lags_on, suits_filter_bank, suits_windows, windowed_sum
from otfs_torch.grid import Grid
from otfs_torch.kernels.taps import fused_taps, fuses_taps, reversed_gains, shift_and_add

SINC_EARLY_TAPS = 6
SINC_LATE_TAPS = 7
SINC_LAGS = SINC_EARLY_TAPS + SINC_LATE_TAPS + 1
# Up to this many lags, one multiply-add per lag beats the FFTs of any useful basis.
_MOST_SHIFTS = 32


class ShiftResponse(Response):
    """`r[i] = Σ_j gains[j,i]·s[i − lags[j]]`, with gains `[B, L, T]`."""

    def __init__(self, lags: Sequence[int], gains: Tensor) -> None:
        self.lags = list(lags)
        self.gains = gains
        self._reversed: Tensor | None = None
        self.longest_delay = max(lags) if min(lags) >= 0 else None

    def forward(self, waveform: Tensor) -> Tensor:
        if fuses_taps(waveform, self.gains):
            return fused_taps(waveform, self.gains, self.lags, adjoint=False)
        return _shifted_sum(waveform, self.lags, self.gains)

    def adjoint(self, waveform: Tensor) -> Tensor:
        if fuses_taps(waveform, self.gains):
            return fused_taps(waveform, self.gains, self.lags, adjoint=True)
        wants_graph = torch.is_grad_enabled() and self.gains.requires_grad
        if self._reversed is None or (wants_graph and not self._reversed.requires_grad):
            self._reversed = reversed_gains(self.gains, self.lags)
        return _shifted_sum(waveform, [-lag for lag in self.lags], self._reversed)

    def taps_at(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        lags = lags_on(samples.device, self.lags)
        return lags.unsqueeze(0), self.gains[..., samples]

    def mean_power_at(self, samples: Tensor, size: int) -> Tensor | None:
        if max(self.lags) - min(self.lags) >= size:
            return None
        return power(self.gains[..., samples]).sum((1, 2)) / len(samples)

    def taps_up_to(self, reach: int) -> tuple[list[int], Tensor]:
        kept = [index for index, lag in enumerate(self.lags) if 0 <= lag <= reach]
        if not kept:
            return [0], torch.zeros_like(self.gains[:, :1])
        gains = self.gains if len(kept) == len(self.lags) else self.gains[:, kept]
        return [self.lags[index] for index in kept], gains

    def select(self, frames: Tensor) -> "ShiftResponse":
        chosen = ShiftResponse(self.lags, take_frames(self.gains, frames))
        if self._reversed is not None:
            chosen._reversed = take_frames(self._reversed, frames)
        chosen.longest_delay = _selected(self.longest_delay, frames)
        return chosen


class FilterBankResponse(Response):
    """`r[i] = Σ_q basis[q,i]·Σ_j weights[q,j]·s[i − lags[q,j]]`, each filter applied by FFT.

    `weights` and `lags` are `[B, Q, S]`, `basis` is `[B, Q, T]`, and no lag is further from 0 than
    `reach`. Its shapes do not depend on the lags, so it also serves where they cannot be read.
    """

    def __init__(self, weights: Tensor, lags: Tensor, basis: Tensor, reach: int) -> None:
        self._weights, self._lags, self._basis, self._reach = weights, lags, basis, reach
        self._size = fast_fft_size(basis.shape[-1] + reach)
        self._filters = transfer_function(weights, lags, self._size)

    def forward(self, waveform: Tensor) -> Tensor:
        spectrum = torch.fft.fft(waveform, self._size).unsqueeze(-2)
        filtered = torch.fft.ifft(spectrum * self._filters)[..., : waveform.shape[-1]]
        return (filtered * self._basis).sum(-2)

    def adjoint(self, waveform: Tensor) -> Tensor:
        # Conjugating the one waveform is cheaper than conjugating Q filters and Q basis functions.
        weighted = waveform.conj().resolve_conj().unsqueeze(-2) * self._basis
        spectrum = (torch.fft.ifft(weighted, self._size) * self._filters).sum(-2)
        return torch.fft.fft(spectrum)[..., : waveform.shape[-1]].conj().resolve_conj()

    def forward_between(self, sent: Tensor, num_rx: int) -> Tensor:
        if len(self._basis) > 1:
            return super().forward_between(sent, num_rx)
        # With one basis the streams add up before its transforms, which saves most of them.
        filters = self._filters.unflatten(0, (-1, num_rx, sent.shape[-2])).unbind(2)
        spectra = torch.fft.fft(sent, self._size)[..., None, None, :].unbind(-4)
        total = spectra[0] * filters[0]
        for spectrum, each in zip(spectra[1:], filters[1:], strict=True):
            total = torch.addcmul(total, spectrum, each)
        return (torch.fft.ifft(total)[..., : sent.shape[-1]] * self._basis).sum(-2)

    def adjoint_between(self, received: Tensor, num_tx: int) -> Tensor:
        if len(self._basis) > 1:
            return super().adjoint_between(received, num_tx)
        filters = self._filters.unflatten(0, (-1, received.shape[-2], num_tx)).unbind(2)
        weighted = received.conj().resolve_conj().unsqueeze(-2) * self._basis
        spectra = torch.fft.ifft(weighted, self._size)
        summed = torch.stack([(spectra * each).sum((-3, -2)) for each in filters], -2)
        return torch.fft.fft(summed)[..., : received.shape[-1]].conj().resolve_conj()

    def taps_at(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        basis = self._basis[..., samples]
        lags, weights = self._lags, self._weights
        if lags.shape[1] == 1:
            return lags[:, 0], matmul(weights.mT, basis)
        lags = lags.expand(weights.shape).flatten(1)
        # Rays that share a lag are summed into its first slot, so that powers can be added up.
        first = (lags.unsqueeze(-1) == lags.unsqueeze(-2)).byte().argmax(-1)
        merged = weights.new_zeros(*weights.shape[:2], lags.shape[-1])
        return lags, matmul(merged.scatter_add(-1, first.view(weights.shape), weights).mT, basis)

    def spectrum_at(self, samples: Tensor, size: int) -> Tensor:
        return matmul(
            self._basis[..., samples].mT, transfer_function(self._weights, self._lags, size)
        )

    def taps_up_to(self, reach: int) -> tuple[list[int], Tensor]:
        lags = torch.arange(reach + 1, device=self._lags.device).view(-1, 1, 1)
        by_lag = (self._weights.unsqueeze(1) * (self._lags.unsqueeze(1) == lags)).sum(-1)
        return list(range(reach + 1)), matmul(by_lag, self._basis)

    def select(self, frames: Tensor) -> "FilterBankResponse":
        parts = (take_frames(part, frames) for part in (self._weights, self._lags, self._basis))
        weights, lags, basis = parts
        chosen = FilterBankResponse(weights, lags, basis, self._reach)
        chosen.longest_delay = _selected(self.longest_delay, frames)
        return chosen


def build_response(
    channel: AnyChannel,
    grid: Grid,
    batch: Sequence[int],
    dtype: torch.dtype,
    scale: Tensor | None = None,
) -> Response:
    """Prepare `channel` for frames of shape `batch`, flattened. `scale` `[B]` multiplies it."""
    if isinstance(channel, MIMOChannel):
        return _mimo_response(channel, grid, batch, dtype, scale)
    length = grid.num_samples
    if isinstance(channel, Taps):
        gains = _scaled(_flatten(channel.taps, batch, 2).mT, scale, dtype)
        shifts = range(channel.first_lag, channel.first_lag + gains.shape[1])
        return ShiftResponse(shifts, gains.contiguous())
    if isinstance(channel, LowRankTaps):
        weights = _scaled(_flatten(channel.weights, batch, 2), scale, dtype)
        basis = channel.basis.to(dtype).unsqueeze(0)
        shifts = range(channel.first_lag, channel.first_lag + weights.shape[-1])
        if len(shifts) <= _MOST_SHIFTS:
            return ShiftResponse(shifts, matmul(weights.mT, basis[0]))
        lags = torch.arange(shifts.start, shifts.stop, device=weights.device).view(1, 1, -1)
        reach = min(length, max(-shifts.start, shifts.stop))
        return FilterBankResponse(weights * (lags.abs() < length), lags, basis, reach)
    return _paths_response(channel, grid, batch, dtype, scale)


def sinc_taps(delay: Tensor, roll_off: float = 0.0) -> tuple[Tensor, Tensor]:
    """The lags and real weights, each `[..., 14]`, that stand for a fractional `delay` `[...]`.

    With a `roll_off` the weights are a raised cosine.
    """
    offsets = torch.arange(-SINC_EARLY_TAPS, SINC_LATE_TAPS + 1, device=delay.device)
    lags = delay.detach().floor().long().unsqueeze(-1) + offsets
    distance = lags - delay.to(torch.float64).unsqueeze(-1)
    if not roll_off:
        return lags, torch.sinc(distance)
    # This is cos(πβx)/(1 − (2βx)²), without its 0/0.
    taper = torch.sinc(roll_off * distance + 0.5) + torch.sinc(roll_off * distance - 0.5)
    return lags, torch.sinc(distance) * taper * (math.pi / 4)


def to_taps(channel: AnyChannel, grid: Grid) -> Taps:
    """Any channel as `Taps` `[..., T, L]` on `grid`, in the precision of its gains.

    Those of a `MIMOChannel` are `[..., rx, tx, T, L]`.
    """
    channel = pairs_of(channel)
    if isinstance(channel, Taps):
        return channel
    if isinstance(channel, LowRankTaps):
        return channel.to_taps()
    batch = channel.batch_shape
    dtype = torch.promote_types(channel.gain.dtype, torch.complex64)
    samples = torch.arange(grid.num_samples, device=channel.gain.device)
    lags, gains = build_response(channel, grid, batch, dtype).taps_at(samples)
    first = int(lags.min())
    taps = gains.new_zeros(len(gains), grid.num_samples, int(lags.max()) - first + 1)
    taps = taps.scatter_add(-1, (lags - first).unsqueeze(1).expand(gains.mT.shape), gains.mT)
    return Taps(taps.reshape(*batch, *taps.shape[1:]), first)


def _mimo_response(
    channel: MIMOChannel, grid: Grid, batch: Sequence[int], dtype: torch.dtype, scale: Tensor | None
) -> MIMOResponse:
    antennas, frames = (channel.num_rx, channel.num_tx), math.prod(batch)
    if channel.batch_shape.numel() == 1 and (scale is None or scale.shape[0] == 1):
        batch, frames = channel.batch_shape, 1
    if scale is not None:
        scale = scale.unsqueeze(-1).expand(frames, math.prod(antennas)).flatten()
    pairs = build_response(channel.channel, grid, (*batch, *antennas), dtype, scale)
    return MIMOResponse(pairs, frames, *antennas)


def _paths_response(
    paths: Paths, grid: Grid, batch: Sequence[int], dtype: torch.dtype, scale: Tensor | None
) -> Response:
    length = grid.num_samples
    count = torch.broadcast_shapes(paths.gain.shape, paths.delay.shape, paths.doppler.shape)[-1]
    gain, delay, doppler = (
        _flatten(part.expand(*part.shape[:-1], count), batch, 1)
        for part in (paths.gain, paths.delay, paths.doppler)
    )
    check_memory(
        f"{count:,} paths on {len(doppler):,} frames of {length:,} samples",
        len(doppler) * count * length * dtype.itemsize,
        "use a smaller batch",
    )
    frequency = doppler.to(torch.float64) / grid.doppler_period
    ramps = tone_factors(frequency, -grid.prefix_length, length, dtype)
    weights = (_scaled(gain, scale, dtype) * phasor(-frequency * delay, dtype)).unsqueeze(-1)
    if delay.is_floating_point():
        lags, shape = sinc_taps(delay, paths.roll_off)
        weights = weights * shape.to(dtype)
    else:
        lags = delay.long().unsqueeze(-1)
    weights = weights * (lags.abs() < length)
    response = _rays_response(weights, lags.clamp(-length, length), ramps, length)
    is_whole = not delay.is_floating_point()
    response.longest_delay = lags.where(lags >= 0, length).amax((1, 2)) if is_whole else None
    return response


def _rays_response(
    weights: Tensor, lags: Tensor, ramps: tuple[Tensor, Tensor], length: int
) -> Response:
    """Each ray has `weights` on `lags`, both `[B, P, S]`, and the tone of its `ramps`."""
    coarse, fine = ramps
    frames, count = fine.shape[:2]
    if not is_readable(lags) or suits_filter_bank(lags.device, frames * count * length):
        return FilterBankResponse(weights, lags, outer_tones(*ramps, length), length)
    distinct, slots = lags.unique(return_inverse=True)
    shifts = distinct.tolist()
    if len(shifts) > max(_MOST_SHIFTS, 2 * count):
        reach = max(-shifts[0], shifts[-1])
        return FilterBankResponse(weights, lags, outer_tones(*ramps, length), reach)
    by_lag = weights.new_zeros(*weights.shape[:2], len(shifts))
    by_lag = by_lag.scatter_add(-1, slots.expand(weights.shape), weights)
    # Summing the rays between the two ramps spares building each ray's tone.
    gains = matmul((by_lag.unsqueeze(-1) * coarse.unsqueeze(-2)).flatten(2).mT, fine)
    return ShiftResponse(shifts, gains.view(len(gains), len(shifts), -1)[..., :length].contiguous())


def _flatten(values: Tensor, batch: Sequence[int], axes: int) -> Tensor:
    inner = values.shape[values.ndim - axes :]
    if values.shape[: values.ndim - axes].numel() == 1:
        return values.reshape(1, *inner)
    return values.expand(*batch, *inner).reshape(-1, *inner)


def _scaled(values: Tensor, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
    if scale is not None:
        values = values.to(torch.promote_types(values.dtype, dtype))
        values = values * scale.view(-1, *[1] * (values.ndim - 1))
    return values.to(dtype)


def _shifted_sum(waveform: Tensor, lags: list[int], gains: Tensor) -> Tensor:
    if suits_windows(waveform, lags, gains):
        return windowed_sum(waveform, lags, gains)
    return shift_and_add(waveform, gains, lags)


def _selected(longest_delay: int | Tensor | None, frames: Tensor) -> int | Tensor | None:
    if isinstance(longest_delay, Tensor):
        return take_frames(longest_delay, frames)
    return longest_delay
