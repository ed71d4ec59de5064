"""The channel as a layer."""

import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import (
    check_finite,
    check_signal,
    check_type,
    expands_to,
    noise_variance,
)
from otfs_torch._tensors import real_dtype
from otfs_torch.channel.descriptions import LowRankTaps, Taps
from otfs_torch.channel.limits import warn_of_grid_limits
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, check_form, pairs_of
from otfs_torch.channel.response import build_response
from otfs_torch.grid import Grid


class DDChannel(nn.Module):
    """A doubly selective channel with white noise, waveform `[..., T]` to waveform `[..., T]`.

    `r[t] = Σ_i h_i·exp(j2π·k_i(t − l_i)/(N·Ms))·s[t − l_i] + w[t]` for `Paths`; see `Taps` for the
    other form. Gradients reach the signal and every floating tensor of the channel. A delay
    longer than the padding, or a Doppler shift past ±N/2, is simulated in full, with a warning.

    A `MIMOChannel` takes `[..., tx, T]` to `[..., rx, T]`, and each antenna gets noise of its own.

    Args:
        grid: the frame.
        check_values: look for NaN, and for paths past those limits. Switching it
            off saves host reads on a GPU.

    Example:
        >>> import torch
        >>> from otfs_torch import DDChannel, Grid, Paths
        >>> grid = Grid(4, 2, "zp", 1)
        >>> echo = Paths(torch.tensor([0.5]), torch.tensor([1]), torch.tensor([0]))
        >>> DDChannel(grid)(torch.eye(8, dtype=torch.complex64)[0], echo)[:3]
        tensor([0.0000+0.j, 0.5000+0.j, 0.0000+0.j])
    """

    def __init__(self, grid: Grid, check_values: bool = True) -> None:
        super().__init__()
        check_type("grid", grid, Grid)
        self.grid = grid
        self.check_values = check_values

    def forward(
        self,
        waveform: Tensor,
        channel: AnyChannel,
        noise_var: float | Tensor | None = None,
        *,
        noise: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Send `waveform` through `channel`. One of the two batch shapes must cover the other.

        Args:
            noise_var: the variance of one complex noise sample, a number or one per frame. If it
                is left out, no noise is drawn.
            noise: CN(0, 1) draws in the shape of the result, to use instead of new ones. They are
                scaled by √noise_var, or added as they are if that is left out.
            generator: the source of new draws; torch's global one by default.
        """
        check_signal("waveform", waveform, (self.grid.num_samples,), "samples, prefixes included")
        check_channel(channel, self.grid, waveform, self.check_values)
        if self.check_values:
            check_finite("waveform", waveform)
        sending: tuple[int, ...] = ()
        receiving: tuple[int, ...] = ()
        if isinstance(channel, MIMOChannel):
            sending, receiving = (channel.num_tx,), (channel.num_rx,)
            _check_streams(waveform, channel)
        batch = waveform.shape[: -1 - len(sending)]
        if not expands_to(channel.batch_shape, batch):
            if not expands_to(batch, channel.batch_shape):
                raise ValueError(
                    f"the channel's batch shape {list(channel.batch_shape)} does not match the "
                    f"waveform's {list(batch)}{_with_antennas(waveform, channel)}"
                )
            batch = channel.batch_shape
        sent, shape = (
            waveform.expand(*batch, *sending, -1),
            (*batch, *receiving, waveform.shape[-1]),
        )
        if sent.numel():
            response = build_response(channel, self.grid, batch, waveform.dtype)
            frames = sent.reshape(-1, math.prod(sending) * self.grid.num_samples)
            received = response.forward(frames).reshape(shape)
        else:
            received = sent.reshape(shape)
        received = _add_noise(received, batch, noise_var, noise, generator, self.check_values)
        if self.check_values:
            warn_of_grid_limits(channel, self.grid, noise_var)
        return received

    def extra_repr(self) -> str:
        return repr(self.grid)


def check_channel(channel: AnyChannel, grid: Grid, waveform: Tensor, check_values: bool) -> None:
    channel = pairs_of(channel)
    check_form(channel)
    if isinstance(channel, Taps):
        check_signal("taps", channel.taps, (grid.num_samples, None), "sample, lag")
    elif isinstance(channel, LowRankTaps):
        check_signal("basis", channel.basis, (None, grid.num_samples), "function, sample")
    for name, values in channel.tensors().items():
        if values.device != waveform.device:
            raise ValueError(
                f"the channel's {name} is on {values.device} and the waveform on "
                f"{waveform.device}; move it with channel.to(device)"
            )
        if check_values:
            check_finite(f"the channel's {name}", values)


def _check_streams(waveform: Tensor, channel: MIMOChannel) -> None:
    if waveform.shape[-2:-1] != (channel.num_tx,):
        raise ValueError(
            f"waveform must have shape [..., {channel.num_tx}, {waveform.shape[-1]}] (tx, samples)"
            + _with_antennas(waveform, channel)
        )


def _with_antennas(waveform: Tensor, channel: AnyChannel) -> str:
    if not isinstance(channel, MIMOChannel):
        return ""
    return (
        f": the waveform is {list(waveform.shape)}, and the channel's [..., rx, tx] is "
        f"{list(channel.channel.batch_shape)}"
    )


def _add_noise(
    clean: Tensor,
    batch: torch.Size,
    noise_var: float | Tensor | None,
    noise: Tensor | None,
    generator: torch.Generator | None,
    check_values: bool,
) -> Tensor:
    if noise is not None:
        if generator is not None:
            raise ValueError("give noise or generator, not both")
        check_signal("noise", noise, (None,), "samples")
        if noise.shape != clean.shape:
            raise ValueError(
                f"noise must have the output's shape {list(clean.shape)}, got {list(noise.shape)}"
            )
    if noise_var is None:
        return clean if noise is None else clean + noise.to(clean.dtype)
    variance = noise_variance(noise_var, batch, clean.device, check_values)
    if not isinstance(noise_var, Tensor) and noise_var == 0:
        return clean
    if noise is None and generator is None:
        noise = torch.randn_like(clean)
    elif noise is None:
        noise = torch.randn(
            clean.shape, dtype=clean.dtype, device=clean.device, generator=generator
        )
    deviation = variance.sqrt().to(real_dtype(clean.dtype))
    return clean + deviation[(..., *[None] * (clean.ndim - len(batch)))] * noise.to(clean.dtype)
