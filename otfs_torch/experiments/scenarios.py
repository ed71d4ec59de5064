"""A scenario: the frame, the channel, the hardware, and the sweep that benchmarks them."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_memory, check_number, check_type, nearest, warn
from otfs_torch._config import Reader, describe
from otfs_torch._files import find_file
from otfs_torch._tensors import complex_dtype, real_dtype
from otfs_torch._yaml import overridden, read_yaml
from otfs_torch.channel.dd_channel import DDChannel
from otfs_torch.channel.impairments import ADC, ImpulsiveNoise, IQImbalance, RappAmplifier
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.channel.models import ChannelModel, Draws
from otfs_torch.channel.ranges import Range, ends, set_range
from otfs_torch.experiments.antennas import (
    antennas_of,
    plain_correlation,
    settled_antennas,
    users_of,
)
from otfs_torch.experiments.frames import Frames, concatenate, generators
from otfs_torch.experiments.hardware import NUM_STREAMS, Hardware
from otfs_torch.experiments.masks import Mask
from otfs_torch.experiments.named_files import anchored, with_files_located, without_old_digests
from otfs_torch.experiments.sweeps.settings import Sweep, snr_range
from otfs_torch.experiments.sweeps.swept import without_keys
from otfs_torch.grid import Grid
from otfs_torch.link_parts import has_weights
from otfs_torch.modem.constellations import Constellation, usual_constellation
from otfs_torch.modem.pilots import Pilot

FORMAT_VERSION = 1
_BYTES_PER_SAMPLE = 16
_CELLS_PER_BLOCK = 2**14
_UNCORRELATED = "low"
# Records name these only where a scenario has them.
_OPTIONAL_HARDWARE = {
    "transmit_iq_imbalance": IQImbalance,
    "impulsive_noise": ImpulsiveNoise,
    "iq_imbalance": IQImbalance,
    "adc": ADC,
}


@dataclass(frozen=True)
class Scenario:
    """The conditions under which links are trained and compared.

    With antennas, the amplifier acts on each sent stream. An array has one back-off and one
    oscillator for each frame, and each user of an `Uplink` draws its own. Each antenna draws its
    own IQ imbalance and has its own gain control, and an impulse strikes all of them at once.

    Args:
        grid: the frame.
        channel: what to draw channels from.
        order: the number of points that systems use unless they bring a constellation. Alone, it
            means square QAM, or BPSK for 2, PSK for 8, and APSK for 32 and 128.
        mask: the spectrum that systems may use.
        pilot: if there is one, receivers estimate the channel.
        amplifier: distorts every sent waveform.
        max_carrier_offset_hz: each frame has an offset drawn evenly from ± this.
        phase_noise_hz: the oscillator's linewidth, or a range `(low, high)` that each frame draws
            from. Receivers are told of neither.
        benchmark: the default sweep and systems.
        name: for titles and run folders.
        description: one line.
        constellation: other points than `order` alone stands for. `order` may then be left out.
        num_tx: the transmit antennas, each with a stream of its own. An `Uplink` has one for each
            user.
        num_rx: the receive antennas. If only one count is given the other is 1, and with neither
            there is no antenna axis.
        correlation: between the antennas, as for `ChannelModel.sample_mimo`.
        transmit_iq_imbalance: of the sending mixer, before the amplifier.
        impulsive_noise: added to the thermal noise, which alone counts in the SNR and `noise_var`.
        iq_imbalance: of the receiving mixer, after the noise.
        adc: quantises what is received, last of all.
        noise_var_error_db: receivers are told a noise variance that is this much too high, or too
            low if it is negative. It may be a range that each frame draws from.
        source: where it was read from, for error messages. It is not a setting.
    """

    grid: Grid
    channel: ChannelModel
    order: int = 4
    mask: Mask | None = None
    pilot: Pilot | None = None
    amplifier: RappAmplifier | None = None
    max_carrier_offset_hz: float = 0.0
    phase_noise_hz: Range = 0.0
    benchmark: Sweep = field(default_factory=Sweep)
    name: str = "scenario"
    description: str = ""
    constellation: Constellation | None = field(default=None, kw_only=True)
    num_tx: int | None = field(default=None, kw_only=True)
    num_rx: int | None = field(default=None, kw_only=True)
    correlation: Any = field(default=_UNCORRELATED, kw_only=True)
    transmit_iq_imbalance: IQImbalance | None = field(default=None, kw_only=True)
    impulsive_noise: ImpulsiveNoise | None = field(default=None, kw_only=True)
    iq_imbalance: IQImbalance | None = field(default=None, kw_only=True)
    adc: ADC | None = field(default=None, kw_only=True)
    noise_var_error_db: Range = field(default=0.0, kw_only=True)
    source: str = field(default="scenario", compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_type("grid", self.grid, Grid)
        check_type("channel", self.channel, ChannelModel)
        check_type("benchmark", self.benchmark, Sweep)
        optional = {"mask": Mask, "pilot": Pilot, "amplifier": RappAmplifier, **_OPTIONAL_HARDWARE}
        for name, kind in optional.items():
            if getattr(self, name) is not None:
                check_type(name, getattr(self, name), kind)
        if self.constellation is None:
            usual_constellation(self.order)
        else:
            check_type("constellation", self.constellation, Constellation)
            if has_weights(self.constellation):
                raise ValueError(
                    "a scenario's record cannot hold a constellation's weights; give this one to "
                    "a system, or to a recipe's link"
                )
            if self.order != Scenario.order:
                check_same_order(self.order, self.constellation)
            object.__setattr__(self, "order", self.constellation.order)
        check_number("max_carrier_offset_hz", self.max_carrier_offset_hz, minimum=0)
        set_range(self, "phase_noise_hz", minimum=0)
        set_range(self, "noise_var_error_db", minimum=-60, maximum=60)
        if self.mask is not None:
            self.mask.context(self.grid)
        self._settle_antennas()
        self._warn_of_limits()

    def plain_constellation(self) -> Constellation:
        """A new constellation for a system that brings none."""
        if self.constellation is None:
            return usual_constellation(self.order)
        return copy.deepcopy(self.constellation)

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave out these settings while they are unused, or follow from the users."""
        is_left_out = {
            "constellation": self.constellation is None,
            "num_tx": self.num_tx is None or self.is_uplink,
            "num_rx": self.num_rx is None,
            "correlation": self.correlation == _UNCORRELATED,
            **{name: getattr(self, name) is None for name in _OPTIONAL_HARDWARE},
            "noise_var_error_db": not any(ends(self.noise_var_error_db)),
        }
        return {name: ... for name in is_left_out if is_left_out[name]}

    @property
    def is_uplink(self) -> bool:
        """Whether each stream is a separate user's."""
        return bool(users_of(self.channel))

    def draw_channel(
        self,
        num_frames: int,
        split: str,
        generator: torch.Generator | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> AnyChannel:
        """The channels of `num_frames` frames of a `split`, between the scenario's antennas."""
        model = self.channel.for_split(split)
        options: dict[str, Any] = {"generator": generator, "dtype": dtype, "device": device}
        if self.num_tx is None:
            return model.sample(self.grid, num_frames, **options)
        options |= antennas_of(self)
        return model.sample_mimo(self.grid, num_frames, correlation=self.correlation, **options)

    def draw(
        self,
        num_frames: int,
        num_bits: int,
        snr_db: float | tuple[float, float],
        *,
        seed: int = 0,
        split: str = "test",
        index: Sequence[int] = (0,),
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Frames:
        """Seeded frames, drawn on `device`. `snr_db` is one value or a range to draw from.

        `seed`, `split` and `index` decide the draws. The channel and the noise do not depend on
        `num_bits` or `snr_db`, so systems of different rates meet the same ones.
        """
        device = torch.device(device)
        self._check_size(check_count("num_frames", num_frames, 0), num_bits)
        for_channel, for_rest, *for_hardware = generators(
            seed, split, index, 2 + NUM_STREAMS, device
        )
        channel = self.draw_channel(num_frames, split, for_channel, dtype, device)
        draws = Draws(num_frames, for_rest, complex_dtype(dtype), device)
        low, high = snr_range(snr_db)
        noise_var = 10 ** (-(low + (high - low) * draws.uniform()) / 10)
        hardware = Hardware.of(self)
        senders, length = hardware.senders, self.grid.num_samples
        offset = (2 * draws.uniform(*senders) - 1) * self.max_carrier_offset_hz
        noise = draws.gaussian(*([] if self.num_rx is None else [self.num_rx]), length)
        has_phase_noise = ends(self.phase_noise_hz)[1] > 0
        steps = draws.gaussian(*senders, length).real * 2**0.5 if has_phase_noise else None
        bits = torch.rand(
            num_frames, num_bits, dtype=torch.float32, device=device, generator=for_rest
        )
        return Frames(
            bits < 0.5,
            channel,
            noise,
            noise_var.to(real_dtype(dtype)),
            offset if self.max_carrier_offset_hz else None,
            steps,
            **hardware.draw(
                [Draws(num_frames, each, draws.dtype, device) for each in for_hardware]
            ),
        )

    @property
    def frames_per_block(self) -> int:
        """How many of `numbered_frames` share one seed. Only the grid and the antennas decide."""
        cells = self.grid.num_cells * max(self.num_tx or 1, self.num_rx or 1)
        return max(1, min(256, _CELLS_PER_BLOCK // cells))

    def numbered_frames(
        self, numbers: range, num_bits: int, snr_db: float | tuple[float, float], **options: Any
    ) -> Frames:
        """Consecutive frames of the one sequence that benchmarks use, however it is cut up.

        `options` are `seed`, `split`, `dtype` and `device`, as for `draw`.
        """
        if numbers.step != 1 or not 0 <= numbers.start < numbers.stop:
            raise ValueError(f"numbers must be like range(0, 100), got {numbers}")
        self._check_size(len(numbers), num_bits)
        size = self.frames_per_block
        blocks = [
            self.draw(size, num_bits, snr_db, index=(index,), **options)
            for index in range(numbers.start // size, -(-numbers.stop // size))
        ]
        offset = numbers.start % size
        return concatenate(blocks)[offset : offset + len(numbers)]

    def propagate(self, waveform: Tensor, frames: Frames) -> Tensor:
        """Sent to received waveform `[B, T]`, or with antennas `[B, tx, T]` to `[B, rx, T]`.

        The order is sending mixer, amplifier, channel, oscillator errors, thermal and impulsive
        noise, receiving mixer, converter. Users' oscillators act before the channel.
        """
        if self.num_tx is not None:
            expected = [len(frames), self.num_tx, self.grid.num_samples]
            if list(waveform.shape) != expected:
                raise ValueError(
                    f"waveform must have shape {expected} (frame, tx, sample), got "
                    f"{list(waveform.shape)}"
                )
        hardware = Hardware.of(self)
        # The scenario has warned of its limits once, and its own draws need no checking.
        channel = DDChannel(self.grid, check_values=False)
        return hardware.receive(channel(hardware.send(waveform, frames), frames.channel), frames)

    def with_sweep(self, **changes: Any) -> "Scenario":
        """A copy with some fields of `benchmark` replaced."""
        known = [item.name for item in dataclasses.fields(Sweep)]
        for name in changes.keys() - known:
            raise TypeError(f"{name} is not a setting of the sweep; {nearest(name, known)}")
        # The original has already warned of its limits.
        with warnings.catch_warnings(action="ignore"):
            return dataclasses.replace(
                self, benchmark=dataclasses.replace(self.benchmark, **changes)
            )

    def settings(self) -> dict[str, Any]:
        """Every setting as plain data, which `load_scenario` takes."""
        described = {key: value for key, value in describe(self).items() if key != "source"}
        # It is the scenario's, and an override should have one key to change.
        described.get("constellation", {}).pop("order", None)
        return {"format_version": FORMAT_VERSION, **described}

    def _settle_antennas(self) -> None:
        num_tx, num_rx = settled_antennas(self.num_tx, self.num_rx, self.channel)
        object.__setattr__(self, "num_tx", num_tx)
        object.__setattr__(self, "num_rx", num_rx)
        given = _UNCORRELATED if self.correlation is None else self.correlation
        object.__setattr__(self, "correlation", plain_correlation(given))
        if self.correlation == _UNCORRELATED:
            return
        if num_tx is None:
            raise ValueError("correlation needs antennas; give num_tx or num_rx")
        # Only the model knows which correlations it takes.
        self.draw_channel(0, "test", torch.Generator(), torch.complex64, torch.device("cpu"))

    def _check_size(self, num_frames: int, num_bits: int) -> None:
        antennas = max(self.num_tx or 1, self.num_rx or 1)
        frame_bytes = _BYTES_PER_SAMPLE * self.grid.num_samples * antennas
        frame_bytes *= 1 if self.impulsive_noise is None else 2
        frame_bytes += 5 * check_count("num_bits", num_bits)
        check_memory(f"{num_frames:,} frames", num_frames * frame_bytes, "draw fewer at a time")

    def _warn_of_limits(self) -> None:
        delay, doppler = self.channel.limits(self.grid)
        passed = []
        if delay > self.grid.pad_length:
            passed.append(f"delays of {delay:.3g} samples pass pad_length={self.grid.pad_length}")
        if doppler > self.grid.num_doppler / 2:
            passed.append(f"Doppler shifts of {doppler:.3g} bins pass half of num_doppler")
        if self.pilot is not None and delay > self.pilot.max_delay:
            passed.append(f"delays of {delay:.3g} samples pass the pilot's max_delay")
        if self.pilot is not None and doppler > self.pilot.max_doppler:
            passed.append(f"Doppler shifts of {doppler:.3g} bins pass the pilot's max_doppler")
        if passed:
            warn(f"{self.name}: {'; '.join(passed)}. The channel is simulated in full")


ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def load_scenario(scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A shipped scenario by name, a YAML file, a benchmark's folder, or plain settings.

    `overrides` replace values by dotted key.

    Example:
        >>> from otfs_torch.experiments import load_scenario
        >>> load_scenario("tdl-64x16", {"channel.speed_kmh": 120}).channel.speed_kmh
        120.0
    """
    if isinstance(scenario, Scenario):
        if not overrides:
            return scenario
        return read_scenario(Reader(scenario.source), scenario.settings(), overrides)
    if isinstance(scenario, Mapping):
        return read_scenario(Reader("scenario"), scenario, overrides)
    path = find_file(scenario, "datasets", ".yaml", "scenario")
    reader = Reader(str(path), folder=path.parent)
    settings = {"name": path.stem, **reader.with_plain_keys(read_yaml(path))}
    return read_scenario(reader, settings, overrides)


def read_scenario(
    reader: Reader, settings: Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    changes = without_old_digests(anchored(overrides or {}, Path()))
    settings = reader.call(overridden, settings, changes)
    settings = reader.without_version(settings, FORMAT_VERSION)
    # Systems are built later, and their mistakes must still name this file.
    source = ": ".join(part for part in (reader.source, reader.key) if part)
    order = reader.at("order").convert(int, settings["order"]) if "order" in settings else None
    scenario = reader.knowing(order=order).build(Scenario, settings, source=source)
    if order is not None and scenario.constellation is not None:
        reader.call(check_same_order, order, scenario.constellation)
    inside = reader.at("benchmark.systems")
    systems = {
        name: anchored(inside.at(name).with_plain_keys(system), reader.folder)
        for name, system in scenario.benchmark.systems.items()
    }
    # A value that the caller fixes ends the scenario's sweep over it.
    sweep = with_files_located(without_keys(scenario.benchmark.sweep, changes), reader.folder)
    return scenario.with_sweep(systems=systems, sweep=anchored(sweep, reader.folder))


def check_same_order(order: int, constellation: Constellation) -> None:
    if order != constellation.order:
        raise ValueError(
            f"order is {order}, and the constellation has {constellation.order} points; make the "
            "two equal"
        )
