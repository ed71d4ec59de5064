"""A batch of random draws, and the seeds that make it repeatable."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_count
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, Taps
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, pairs_of
from otfs_torch.channel.models import SPLITS

_OPTIONAL = ("offset_hz", "phase_steps", "backoff_db", "linewidth_hz")


class Frames:
    """Everything random about B frames, so that every system can be given the same.

    One array has one draw of its hardware for each frame. In an uplink each user has its own, so
    the last four attributes have an axis `tx` after B.

    Attributes:
        bits: bool `[B, num_bits]`.
        channel: with batch shape `[B]`; a `MIMOChannel` if the scenario has antennas.
        noise: CN(0, 1) draws `[B, T]`, or `[B, rx, T]` with antennas.
        noise_var: `[B]`.
        offset_hz: each frame's carrier offset `[B]`, if the scenario has one.
        phase_steps: N(0, 1) draws `[B, T]`, if the scenario has phase noise.
        backoff_db: each frame's back-off `[B]`, if the amplifier's is a range.
        linewidth_hz: each frame's linewidth `[B]`, if the phase noise's is a range.
    """

    # A pickle of release 0.1 has neither.
    backoff_db: Tensor | None = None
    linewidth_hz: Tensor | None = None

    # Not a dataclass, which Lightning would take apart and cast.
    def __init__(
        self,
        bits: Tensor,
        channel: AnyChannel,
        noise: Tensor,
        noise_var: Tensor,
        offset_hz: Tensor | None = None,
        phase_steps: Tensor | None = None,
        backoff_db: Tensor | None = None,
        linewidth_hz: Tensor | None = None,
    ) -> None:
        self.bits = bits
        self.channel = channel
        self.noise = noise
        self.noise_var = noise_var
        self.offset_hz = offset_hz
        self.phase_steps = phase_steps
        self.backoff_db = backoff_db
        self.linewidth_hz = linewidth_hz

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, frames: slice) -> "Frames":
        if not isinstance(frames, slice):
            raise TypeError(f"Frames takes a slice such as [3:4], got {frames!r}")
        return _combine([self], lambda parts: parts[0][frames])

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Frames":
        """The same draws on another device."""
        moved = _combine([self], lambda parts: parts[0].to(device, non_blocking=non_blocking))
        moved.channel = self.channel.to(device)
        return moved


def concatenate(batches: Sequence[Frames]) -> Frames:
    return batches[0] if len(batches) == 1 else _combine(batches, torch.cat)


def generators(
    seed: int, split: str, index: Sequence[int], count: int, device: torch.device
) -> list[torch.Generator | None]:
    """`count` independent generators for one batch. Each split has streams of its own."""
    key = (SPLITS.index(check_choice("split", split, SPLITS)), *index)
    sequence = np.random.SeedSequence(check_count("seed", seed, 0), spawn_key=key)
    if device.type == "meta":
        return [None] * count
    # The CPU generator keeps 32 bits of a seed. The top two name the split, so that no test batch
    # can ever repeat a training batch.
    words = [int(word) >> 2 | key[0] << 30 for word in sequence.generate_state(count)]
    return [torch.Generator(device).manual_seed(word) for word in words]


def _combine(batches: Sequence[Frames], join: Callable[[list[Tensor]], Tensor]) -> Frames:
    def field(name: str) -> Tensor:
        return join([getattr(batch, name) for batch in batches])

    first = batches[0]
    has_antennas, form = isinstance(first.channel, MIMOChannel), pairs_of(first.channel)

    def channel_field(name: str, axes: int) -> Tensor:
        parts = []
        for batch in batches:
            part = batch.channel.tensors()[name]
            # What all pairs of antennas share keeps its axes of length 1.
            inner = (1, 1, *part.shape)[-axes - 2 * has_antennas :]
            parts.append(part.expand(len(batch), *inner))
        return join(parts)

    channel: Channel
    if isinstance(form, Paths):
        gain, delay, doppler = (channel_field(name, 1) for name in form.tensors())
        channel = Paths(gain, delay, doppler, form.roll_off)
    elif isinstance(form, Taps):
        channel = Taps(channel_field("taps", 2), form.first_lag)
    else:
        weights = channel_field("weights", 2)
        channel = LowRankTaps(weights, form.basis.to(weights.device), form.first_lag)
    return Frames(
        field("bits"),
        MIMOChannel(channel) if has_antennas else channel,
        field("noise"),
        field("noise_var"),
        *(None if getattr(first, name) is None else field(name) for name in _OPTIONAL),
    )
