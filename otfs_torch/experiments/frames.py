"""A batch of random draws, and the seeds that make it repeatable."""

import inspect
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_count
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, Taps
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, pairs_of
from otfs_torch.channel.models import SPLITS


class Frames:
    """Everything random about B frames, so that every system can be given the same.

    An array has one oscillator and one amplifier setting for each frame. In an uplink each user has
    its own, so those draws have an axis `tx` after B. Every antenna has its own mixer, so with
    antennas the IQ imbalances have an axis `tx` or `rx`. A draw that the scenario does not need
    is None.

    Attributes:
        bits: bool `[B, num_bits]`.
        channel: with batch shape `[B]`; a `MIMOChannel` if the scenario has antennas.
        noise: CN(0, 1) draws `[B, T]`, or `[B, rx, T]` with antennas.
        noise_var: of the thermal noise, `[B]`.
        offset_hz: each frame's carrier offset `[B]`, if the scenario has one.
        phase_steps: N(0, 1) draws `[B, T]`, if the scenario has phase noise.
        backoff_db: each frame's back-off `[B]`, if the amplifier's is a range.
        linewidth_hz: each frame's linewidth `[B]`, if the phase noise's is a range.
        amplifier_phase_deg: `[B]`, if the amplifier's `phase_deg` is a range.
        transmit_iq_gain_db: `[B]`, if the sending mixer's `gain_db` is a range.
        transmit_iq_phase_deg: `[B]`, if its `phase_deg` is.
        impulses: in the shape of `noise`, if the scenario has impulsive noise: CN(0, 1) draws
            where a sample is struck, and 0 elsewhere.
        impulse_probability: `[B]`, if the impulses' `probability` is a range.
        impulse_power_db: `[B]`, if their `power_db` is.
        iq_gain_db: `[B]`, if the receiving mixer's `gain_db` is a range.
        iq_phase_deg: `[B]`, if its `phase_deg` is.
        adc_bits: int64 `[B]`, if the converter's `bits` is a range.
        noise_var_error_db: `[B]`, if receivers are told a wrong noise variance.
    """

    # Older pickles lack these.
    backoff_db: Tensor | None = None
    linewidth_hz: Tensor | None = None
    amplifier_phase_deg: Tensor | None = None
    transmit_iq_gain_db: Tensor | None = None
    transmit_iq_phase_deg: Tensor | None = None
    impulses: Tensor | None = None
    impulse_probability: Tensor | None = None
    impulse_power_db: Tensor | None = None
    iq_gain_db: Tensor | None = None
    iq_phase_deg: Tensor | None = None
    adc_bits: Tensor | None = None
    noise_var_error_db: Tensor | None = None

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
        *,
        amplifier_phase_deg: Tensor | None = None,
        transmit_iq_gain_db: Tensor | None = None,
        transmit_iq_phase_deg: Tensor | None = None,
        impulses: Tensor | None = None,
        impulse_probability: Tensor | None = None,
        impulse_power_db: Tensor | None = None,
        iq_gain_db: Tensor | None = None,
        iq_phase_deg: Tensor | None = None,
        adc_bits: Tensor | None = None,
        noise_var_error_db: Tensor | None = None,
    ) -> None:
        self.bits = bits
        self.channel = channel
        self.noise = noise
        self.noise_var = noise_var
        self.offset_hz = offset_hz
        self.phase_steps = phase_steps
        self.backoff_db = backoff_db
        self.linewidth_hz = linewidth_hz
        self.amplifier_phase_deg = amplifier_phase_deg
        self.transmit_iq_gain_db = transmit_iq_gain_db
        self.transmit_iq_phase_deg = transmit_iq_phase_deg
        self.impulses = impulses
        self.impulse_probability = impulse_probability
        self.impulse_power_db = impulse_power_db
        self.iq_gain_db = iq_gain_db
        self.iq_phase_deg = iq_phase_deg
        self.adc_bits = adc_bits
        self.noise_var_error_db = noise_var_error_db

    @property
    def told_noise_var(self) -> Tensor:
        """The noise variance `[B]` that receivers are told: `noise_var`, with its error if any."""
        if self.noise_var_error_db is None:
            return self.noise_var
        return self.noise_var * (10 ** (self.noise_var_error_db / 10)).to(self.noise_var.dtype)

    def tensors(self) -> dict[str, Tensor]:
        """The draws `[B, ...]` by name, without those that are None and without the channel."""
        drawn = {name: getattr(self, name) for name in _DRAWS}
        return {name: values for name, values in drawn.items() if values is not None}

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


_DRAWS = tuple(name for name in inspect.signature(Frames).parameters if name != "channel")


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
    drawn = {name: join([getattr(batch, name) for batch in batches]) for name in first.tensors()}
    return Frames(channel=MIMOChannel(channel) if has_antennas else channel, **drawn)
