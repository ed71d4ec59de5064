"""A channel estimate, and what a receiver does with its channel in any of the three forms."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from otfs_torch._tensors import power
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, Taps
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, pairs_of

# The tensor that scales each form, and how many axes follow the batch.
_GAINS = {Paths: ("gain", 1), Taps: ("taps", 2), LowRankTaps: ("weights", 2)}


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """What an estimator found.

    Attributes:
        channel: usable wherever a true channel is. Ours are `LowRankTaps`; yours may be any form.
            With antennas, `Link.estimate_channel` gives a `MIMOChannel` of it.
        error_var: `[...]`, the expected `Σ_j |ĝ[t,j] − g[t,j]|²`, averaged over time. The detector
            counts it as noise. It is summed over streams, and averaged over receive antennas.
        noise_var: `[...]`, as given or as estimated.
        leverage: `[...]` or None, the share of a data cell's own noise that the estimate has
            absorbed. An `EPLoop` puts it back, or the estimate would confirm the data that made it.
    """

    channel: LowRankTaps
    error_var: Tensor
    noise_var: Tensor
    leverage: Tensor | None = None


def reshaped(channel: Channel, batch: Sequence[int]) -> Channel:
    """The same channels in another batch shape."""
    axes = _GAINS[type(channel)][1]
    parts: dict[str, Any] = {}
    for key, part in channel.tensors().items():
        if key != "basis":
            inner = part.shape[-axes:]
            parts[key] = part.expand(*channel.batch_shape, *inner).reshape(*batch, *inner)
    return dataclasses.replace(channel, **parts)


def unscaled(channel: AnyChannel, scale: Tensor, batch: Sequence[int]) -> AnyChannel:
    """An estimate for the frames `[B]` times `scale`, as one of the frames `batch`."""
    pairs = pairs_of(channel)
    antennas = pairs.batch_shape[-2:] if isinstance(channel, MIMOChannel) else ()
    name, axes = _GAINS[type(pairs)]
    gains: Any = {name: pairs.tensors()[name] / scale.view(-1, *[1] * (len(antennas) + axes))}
    pairs = reshaped(dataclasses.replace(pairs, **gains), (*batch, *antennas))
    return MIMOChannel(pairs) if antennas else pairs


def mean_power(channel: Channel) -> Tensor:
    """The power gain in the batch shape, as if paths or time functions were orthogonal."""
    if isinstance(channel, Paths):
        return power(channel.gain).sum(-1)
    if isinstance(channel, LowRankTaps):
        return (power(channel.weights).sum(-1) * power(channel.basis).mean(-1)).sum(-1)
    return power(channel.taps).sum(-1).mean(-1)
