"""A scenario's radios: what each frame draws for them, and what they do to its waveform."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otfs_torch.channel.draws import Draws
from otfs_torch.channel.impairments import (
    ADC,
    CarrierOffset,
    ImpulsiveNoise,
    IQImbalance,
    PhaseNoise,
    RappAmplifier,
)
from otfs_torch.channel.ranges import Range, between, ends, varies
from otfs_torch.experiments.frames import Frames
from otfs_torch.grid import Grid

# Each part draws from a stream of its own, so that adding one leaves the others' draws alone.
NUM_STREAMS = 7


@dataclass(frozen=True)
class Hardware:
    """The fields of a `Scenario` that describe its radios, under the same names."""

    grid: Grid
    num_tx: int | None
    num_rx: int | None
    is_uplink: bool
    transmit_iq_imbalance: IQImbalance | None
    amplifier: RappAmplifier | None
    phase_noise_hz: Range
    impulsive_noise: ImpulsiveNoise | None
    iq_imbalance: IQImbalance | None
    adc: ADC | None
    noise_var_error_db: Range

    @classmethod
    def of(cls, scenario: object) -> "Hardware":
        return cls(*(getattr(scenario, item.name) for item in dataclasses.fields(cls)))

    @property
    def senders(self) -> tuple[int, ...]:
        """The axis of the users, who each draw their own hardware. An array has none."""
        return _axis(self.num_tx) if self.is_uplink else ()

    def draw(self, streams: Sequence[Draws]) -> dict[str, Tensor]:
        """Arguments of `Frames`, from `NUM_STREAMS` independent `streams`."""
        levels, turns, sending, impulses, receiving, converter, error = streams
        amplifier = self.amplifier
        backoff, phase = (amplifier.backoff_db, amplifier.phase_deg) if amplifier else (0.0, 0.0)
        drawn = _ranges(levels, self.senders, backoff_db=backoff, linewidth_hz=self.phase_noise_hz)
        drawn |= _ranges(turns, self.senders, amplifier_phase_deg=phase)
        if (mixer := self.transmit_iq_imbalance) is not None:
            drawn |= _ranges(
                sending,
                _axis(self.num_tx),
                transmit_iq_gain_db=mixer.gain_db,
                transmit_iq_phase_deg=mixer.phase_deg,
            )
        if self.impulsive_noise is not None:
            drawn |= self._draw_impulses(impulses, self.impulsive_noise)
        if (mixer := self.iq_imbalance) is not None:
            drawn |= _ranges(
                receiving,
                _axis(self.num_rx),
                iq_gain_db=mixer.gain_db,
                iq_phase_deg=mixer.phase_deg,
            )
        if self.adc is not None and varies(self.adc.bits):
            drawn["adc_bits"] = converter.whole_within(self.adc.bits)[:, 0].long()
        # A system sees only the frames, so they hold a fixed error too.
        if any(ends(self.noise_var_error_db)):
            drawn["noise_var_error_db"] = between(self.noise_var_error_db, error.uniform())
        return drawn

    def send(self, waveform: Tensor, frames: Frames) -> Tensor:
        """What reaches the channel: through the mixer, the amplifier and any user's oscillator."""
        waveform = _through(
            self.transmit_iq_imbalance,
            waveform,
            gain_db=frames.transmit_iq_gain_db,
            phase_deg=frames.transmit_iq_phase_deg,
        )
        waveform = _through(
            self.amplifier,
            waveform,
            backoff_db=self._of_senders(frames.backoff_db),
            phase_deg=self._of_senders(frames.amplifier_phase_deg),
        )
        return self._oscillate(waveform, frames) if self.is_uplink else waveform

    def receive(self, waveform: Tensor, frames: Frames) -> Tensor:
        """The channel's output through the oscillator, the noise, the mixer and the converter."""
        if not self.is_uplink:
            waveform = self._oscillate(waveform, frames)
        deviation = frames.noise_var.sqrt().view(-1, *[1] * (frames.noise.ndim - 1))
        waveform = waveform + (deviation * frames.noise).to(waveform.dtype)
        waveform = _through(
            self.impulsive_noise,
            waveform,
            impulses=frames.impulses,
            power_db=self._of_array(frames.impulse_power_db),
        )
        waveform = _through(
            self.iq_imbalance, waveform, gain_db=frames.iq_gain_db, phase_deg=frames.iq_phase_deg
        )
        return _through(self.adc, waveform, bits=self._of_array(frames.adc_bits))

    def _draw_impulses(self, draws: Draws, noise: ImpulsiveNoise) -> dict[str, Tensor]:
        """An impulse comes from outside, so it strikes all the antennas at the same sample."""
        for_probability, for_power = draws.uniform(2).unbind(-1)
        probability = between(noise.probability, for_probability)
        is_struck = draws.uniform(self.grid.num_samples) < probability.unsqueeze(-1)
        gaussian = draws.gaussian(*_axis(self.num_rx), self.grid.num_samples)
        is_struck = is_struck if self.num_rx is None else is_struck.unsqueeze(1)
        drawn = {"impulses": torch.where(is_struck, gaussian, 0)}
        if varies(noise.probability):
            drawn["impulse_probability"] = probability
        if varies(noise.power_db):
            drawn["impulse_power_db"] = between(noise.power_db, for_power)
        return drawn

    def _oscillate(self, waveform: Tensor, frames: Frames) -> Tensor:
        if (offset := self._of_senders(frames.offset_hz)) is not None:
            waveform = CarrierOffset(self.grid)(waveform, offset)
        if (steps := self._of_senders(frames.phase_steps)) is not None:
            if self.num_tx is not None:
                steps = steps.expand(waveform.shape)
            waveform = PhaseNoise(self.grid, self.phase_noise_hz)(
                waveform, steps=steps, linewidth_hz=self._of_senders(frames.linewidth_hz)
            )
        return waveform

    def _of_senders(self, drawn: Tensor | None) -> Tensor | None:
        """A draw that each user has for itself, and that an array shares."""
        return drawn if self.is_uplink else self._of_array(drawn)

    def _of_array(self, drawn: Tensor | None) -> Tensor | None:
        """A draw with an axis for the antennas that share it."""
        return drawn if drawn is None or self.num_tx is None else drawn.unsqueeze(1)


def _axis(antennas: int | None) -> tuple[int, ...]:
    return () if antennas is None else (antennas,)


def _ranges(draws: Draws, shape: tuple[int, ...], **settings: Range) -> dict[str, Tensor]:
    """Values `[B, *shape]` of those settings that are ranges."""
    if not any(map(varies, settings.values())):
        return {}
    uniforms = draws.uniform(*shape, len(settings)).unbind(-1)
    return {
        name: between(setting, uniform)
        for (name, setting), uniform in zip(settings.items(), uniforms, strict=True)
        if varies(setting)
    }


def _through(layer: nn.Module | None, waveform: Tensor, **drawn: Tensor | None) -> Tensor:
    # A user's subclass may not take the arguments that it has no use for.
    given = {name: values for name, values in drawn.items() if values is not None}
    return waveform if layer is None else layer(waveform, **given)
