"""A scenario: the frame, the channel, the hardware, and the sweep that benchmarks them."""

import copy
import dataclasses
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import (
    check_choice,
    check_count,
    check_memory,
    check_number,
    check_type,
    nearest,
    warn,
)
from otfs_torch._config import Reader, describe, locate
from otfs_torch._files import find_file
from otfs_torch._tensors import complex_dtype, real_dtype
from otfs_torch._yaml import overridden, plain_key, read_yaml
from otfs_torch.channel.dd_channel import DDChannel
from otfs_torch.channel.impairments import CarrierOffset, PhaseNoise, RappAmplifier
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.channel.models import SPLITS, ChannelModel, Draws
from otfs_torch.channel.ranges import Range, between, check_range, ends, varies
from otfs_torch.experiments.antennas import (
    antennas_of,
    plain_correlation,
    settled_antennas,
    users_of,
)
from otfs_torch.experiments.frames import Frames, concatenate, generators
from otfs_torch.experiments.masks import Mask
from otfs_torch.experiments.sweeps.swept import (
    checked_sweep,
    with_files_located,
    without_keys,
    without_old_digests,
)
from otfs_torch.grid import Grid
from otfs_torch.model_files import MODEL_FILE
from otfs_torch.modem.constellations import Constellation, usual_constellation
from otfs_torch.modem.pilots import Pilot

FORMAT_VERSION = 1
# The block error rate that 5G's link adaptation aims at (TS 38.214, 5.2.2.1).
TARGET_FER = 0.1
_BYTES_PER_SAMPLE = 16
_CELLS_PER_BLOCK = 2**14
_UNCORRELATED = "low"


@dataclass(frozen=True)
class Sweep:
    """What a benchmark measures, and for how long.

    Args:
        snr_db: the points, as Es/N0.
        min_errors: a system's point ends once it has this many bit errors,
        min_frame_errors: in this many frames,
        max_frames: or has used this many frames.
        frames: exactly this many frames for every point, instead.
        seed: of the frames. No seed gives frames that training has seen.
        split: `"test"`, or `"validation"` to tune settings on.
        systems: by name, the settings that replace parts of the scenario's plain link.
        information_bits: in each frame of every coded system, in place of its code's rate.
        target_fer: the block error rate at which coded systems' Es/N0 and Eb/N0 are reported.
        sweep: by dotted key, the values of settings to vary beside the SNR, such as
            `{"channel.speed_kmh": [0, 120]}`. `systems.NAME.pilot.power` is one system's setting,
            and `*` for the name is every system's. Several keys give every combination.
        papr: also measure each system's PAPR99, in dB.
    """

    snr_db: tuple[float, ...] = (5.0, 10.0, 15.0, 20.0)
    min_errors: int = 1000
    min_frame_errors: int = 100
    max_frames: int = 5000
    frames: int | None = None
    seed: int = 0
    split: str = "test"
    systems: Mapping[str, Mapping[str, Any]] = field(
        default_factory=lambda: {"LMMSE": {"detector": "lmmse"}, "EP": {"detector": "ep"}}
    )
    information_bits: int | None = None
    target_fer: float = TARGET_FER
    sweep: Mapping[str, Any] | None = None
    papr: bool = False

    def __post_init__(self) -> None:
        listed: Any = self.snr_db.tolist() if hasattr(self.snr_db, "tolist") else self.snr_db
        listed = (
            listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
        )
        points = sorted({check_snr(value) for value in listed})
        if not points:
            raise ValueError("snr_db must list at least one point")
        object.__setattr__(self, "snr_db", tuple(points))
        object.__setattr__(self, "split", check_choice("split", self.split, SPLITS[1:]))
        for name in ("min_errors", "min_frame_errors", "seed"):
            check_count(name, getattr(self, name), 0)
        check_count("max_frames", self.max_frames)
        if self.frames is not None:
            check_count("frames", self.frames)
        if self.information_bits is not None:
            check_count("information_bits", self.information_bits)
        check_fer("target_fer", self.target_fer)
        object.__setattr__(self, "sweep", checked_sweep(self.sweep))
        check_type("papr", self.papr, bool)

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave these settings out while they have their defaults."""
        optional = {
            "information_bits": None,
            "target_fer": TARGET_FER,
            "sweep": None,
            "papr": False,
        }
        return {name: ... for name, default in optional.items() if getattr(self, name) == default}


@dataclass(frozen=True)
class Scenario:
    """The conditions under which links are trained and compared.

    With antennas, the amplifier acts on each sent stream. An array has one back-off and one
    oscillator for each frame, and each user of an `Uplink` draws its own.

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
    source: str = field(default="scenario", compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_type("grid", self.grid, Grid)
        check_type("channel", self.channel, ChannelModel)
        check_type("benchmark", self.benchmark, Sweep)
        optional = {"mask": Mask, "pilot": Pilot, "amplifier": RappAmplifier}
        for name, kind in optional.items():
            if getattr(self, name) is not None:
                check_type(name, getattr(self, name), kind)
        if self.constellation is None:
            usual_constellation(self.order)
        else:
            check_type("constellation", self.constellation, Constellation)
            if list(self.constellation.parameters()):
                raise ValueError(
                    "a scenario's record cannot hold a constellation's weights; give this one to "
                    "a system, or to a recipe's link"
                )
            if self.order != Scenario.order:
                check_same_order(self.order, self.constellation)
            object.__setattr__(self, "order", self.constellation.order)
        check_number("max_carrier_offset_hz", self.max_carrier_offset_hz, minimum=0)
        linewidth = check_range("phase_noise_hz", self.phase_noise_hz, minimum=0)
        object.__setattr__(self, "phase_noise_hz", linewidth)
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
        for_channel, for_rest, for_hardware = generators(seed, split, index, 3, device)
        channel = self.draw_channel(num_frames, split, for_channel, dtype, device)
        draws = Draws(num_frames, for_rest, complex_dtype(dtype), device)
        low, high = snr_range(snr_db)
        noise_var = 10 ** (-(low + (high - low) * draws.uniform()) / 10)
        senders, length = self._senders, self.grid.num_samples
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
            *self._hardware(Draws(num_frames, for_hardware, complex_dtype(dtype), device)),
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
        """Sent to received waveform `[B, T]`: amplifier, channel, oscillator errors, then noise.

        With antennas it is `[B, tx, T]` to `[B, rx, T]`. Users' oscillators act before the channel.
        """
        if self.num_tx is not None:
            expected = [len(frames), self.num_tx, self.grid.num_samples]
            if list(waveform.shape) != expected:
                raise ValueError(
                    f"waveform must have shape {expected} (frame, tx, sample), got "
                    f"{list(waveform.shape)}"
                )
        if self.amplifier is not None:
            # A subclass of the amplifier may not take the argument.
            backoff = self._for_antennas(frames.backoff_db)
            drawn = {} if backoff is None else {"backoff_db": backoff}
            waveform = self.amplifier(waveform, **drawn)
        if self.is_uplink:
            waveform = self._oscillate(waveform, frames)
        # The scenario has warned of its limits once, and its own draws need no checking.
        waveform = DDChannel(self.grid, check_values=False)(waveform, frames.channel)
        if not self.is_uplink:
            waveform = self._oscillate(waveform, frames)
        deviation = frames.noise_var.sqrt().view(-1, *[1] * (frames.noise.ndim - 1))
        return waveform + (deviation * frames.noise).to(waveform.dtype)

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

    @property
    def _senders(self) -> tuple[int, ...]:
        """The axis of the users, who each draw their own hardware. An array has none."""
        return (len(users_of(self.channel)),) if self.is_uplink else ()

    def _for_antennas(self, drawn: Tensor | None) -> Tensor | None:
        """A draw of the hardware, with an axis for the antennas that share it."""
        is_shared = self.num_tx is not None and not self.is_uplink
        return drawn.unsqueeze(1) if drawn is not None and is_shared else drawn

    def _oscillate(self, waveform: Tensor, frames: Frames) -> Tensor:
        if (offset := self._for_antennas(frames.offset_hz)) is not None:
            waveform = CarrierOffset(self.grid)(waveform, offset)
        if (steps := self._for_antennas(frames.phase_steps)) is not None:
            if self.num_tx is not None:
                steps = steps.expand(waveform.shape)
            waveform = PhaseNoise(self.grid, self.phase_noise_hz)(
                waveform, steps=steps, linewidth_hz=self._for_antennas(frames.linewidth_hz)
            )
        return waveform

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

    def _hardware(self, draws: Draws) -> list[Tensor | None]:
        """Each frame's back-off and linewidth, where they are ranges."""
        settings = self.amplifier.backoff_db if self.amplifier else 0.0, self.phase_noise_hz
        if not any(map(varies, settings)):
            return [None, None]
        pairs = zip(settings, draws.uniform(*self._senders, 2).unbind(-1), strict=True)
        return [
            between(setting, uniform) if varies(setting) else None for setting, uniform in pairs
        ]

    def _check_size(self, num_frames: int, num_bits: int) -> None:
        antennas = max(self.num_tx or 1, self.num_rx or 1)
        frame_bytes = _BYTES_PER_SAMPLE * self.grid.num_samples * antennas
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


def anchored(settings: Any, folder: Path, key: str = "") -> Any:
    """`settings` with absolute paths to models and Python files, so that they hold anywhere."""
    if isinstance(settings, Mapping):
        return {name: anchored(value, folder, str(name)) for name, value in settings.items()}
    if isinstance(settings, list):
        return [anchored(value, folder, key) for value in settings]
    if isinstance(settings, (str, os.PathLike)) and plain_key(key.rpartition(".")[2]) == "model":
        path = locate(settings, folder)
        # A folder without a model does not hide the shipped model of its name.
        return str(path if path.is_file() or (path / MODEL_FILE).is_file() else settings)
    if isinstance(settings, str) and (found := re.fullmatch(r"(.+\.py):(\w+)", settings)):
        return f"{locate(found[1], folder)}:{found[2]}"
    return settings


def check_snr(value: float) -> float:
    return check_number("snr_db", value, minimum=-100, maximum=200)


def check_fer(name: str, value: float) -> float:
    if not 0 < check_number(name, value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.1 for 10%, got {value:g}")
    return float(value)


def snr_range(snr_db: float | Sequence[float]) -> tuple[float, float]:
    is_listed = isinstance(snr_db, Sequence) and not isinstance(snr_db, str)
    ends = [check_snr(end) for end in (snr_db if is_listed else [snr_db])]  # type: ignore[arg-type, union-attr]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"snr_db must be one value or (low, high), got {snr_db}")
    return ends[0], ends[-1]
