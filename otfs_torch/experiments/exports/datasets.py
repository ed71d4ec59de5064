"""A benchmark's frames as a `.npz` or `.mat` file."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_count
from otfs_torch._config import describe
from otfs_torch._files import check_output, prepare_output
from otfs_torch.channel.dd_channel import DDChannel
from otfs_torch.channel.descriptions import LowRankTaps
from otfs_torch.channel.mimo import pairs_of
from otfs_torch.channel.models import SPLITS
from otfs_torch.experiments.exports.channel_forms import ChannelForm, choose_form
from otfs_torch.experiments.exports.facts import link_facts
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.hardware import Hardware
from otfs_torch.experiments.named_files import named_files
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.progress import Display
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike, load_scenario
from otfs_torch.experiments.sweeps.building import SystemLike, build_systems
from otfs_torch.experiments.systems import System
from otfs_torch.interop.array_files import SUFFIXES, write_arrays
from otfs_torch.modem.antennas import of_one_antenna

FORMAT_VERSION = 1
_USUAL_FRAMES = 100


def write_dataset(
    scenario: ScenarioLike,
    out: str | os.PathLike[str],
    system: SystemLike | None = None,
    *,
    frames: int | None = None,
    snr_db: float | Sequence[float] | None = None,
    split: str | None = None,
    seed: int | None = None,
    channel_form: str | None = None,
    lags: Sequence[int] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> int:
    """Write the frames that a benchmark of this seed and split runs, and return their number F.

    The arrays are `bits`, `symbols`, `sent`, the channel, `noise`, `noise_var`, `received` and the
    hardware's draws, each `[F, ...]`, with `received = channel(sent) + √noise_var·noise` if the
    hardware is ideal. Each SNR has the same frames. Memory does not grow with their number.

    Args:
        scenario: a `Scenario`, or what `load_scenario` takes.
        out: a `.npz` or `.mat` file.
        system: what transmits, as for `benchmark`; by default the scenario's plain link.
        frames: at each SNR; by default the scenario's `benchmark.frames`, or 100.
        snr_db: one Es/N0 or several; by default the scenario's.
        split: `"test"`, `"validation"` or `"train"`; by default the scenario's.
        seed: by default the scenario's.
        channel_form: `"taps"` writes out every tap of any channel. By default the channel is
            written as it is drawn, which takes far less room.
        lags: the first and the last of those taps, if the scenario's are too few.
        overwrite: replace an earlier file.
        progress: show it on standard error.

    Example:
        >>> import pathlib, tempfile, numpy as np
        >>> from otfs_torch.experiments import write_dataset
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "frames.npz")
        ...     count = write_dataset("reference-8x8", path, frames=10, snr_db=[5, 10])
        ...     with np.load(path) as file:
        ...         file["received"].shape
        (20, 67)
    """
    path = Path(out).expanduser()
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"the file's name must end in .npz or .mat, got {str(path)!r}")
    check_output(path, overwrite)
    given = {"frames": frames, "snr_db": snr_db, "seed": seed}
    scenario = load_scenario(scenario)
    scenario = scenario.with_sweep(**{k: v for k, v in given.items() if v is not None})
    sweep = scenario.benchmark
    split = sweep.split if split is None else check_choice("split", split, SPLITS)
    count = check_count("frames", sweep.frames or _USUAL_FRAMES)
    (chosen,) = build_systems(scenario, {"sender": {} if system is None else system}).values()
    source = _Source(scenario, chosen, split, channel_form, lags)
    total, display = count * len(sweep.snr_db), Display(progress)

    def batches() -> Iterator[dict[str, np.ndarray]]:
        size = scenario.frames_per_block
        for point, snr in enumerate(sweep.snr_db):
            for start in range(0, count, size):
                display.update((point * count + start) / total, f"{snr:g} dB")
                yield _as_arrays(source.batch(range(start, min(start + size, count)), snr))

    with torch.no_grad():
        fixed = _as_arrays(source.fixed())
        prepare_output(path, overwrite, list(named_files(scenario.settings())))
        display.start(f"Writing {path}")
        try:
            write_arrays(path, fixed, batches(), total)
        finally:
            display.stop()
    return total


class _Source:
    """One system's frames, as tensors by name."""

    def __init__(
        self,
        scenario: Scenario,
        system: System,
        split: str,
        channel_form: str | None,
        lags: Sequence[int] | None,
    ) -> None:
        self._settings = scenario.settings()
        del self._settings["benchmark"]
        self._scenario = on_grid(scenario, system.link.grid, roll_off=system.roll_off)
        self._system, self._split = system, split
        self._hardware = Hardware.of(self._scenario)
        first = self._draw(range(scenario.frames_per_block), 0).channel
        self._first = pairs_of(first)
        self._form: ChannelForm | None = None
        if not isinstance(self._first, LowRankTaps) or (channel_form, lags) != (None, None):
            self._form = choose_form(self._scenario, first, channel_form, lags=lags)

    def fixed(self) -> dict[str, Any]:
        """What all frames share."""
        system, link, mask = self._system, self._system.link, self._scenario.mask
        found: dict[str, Any] = {
            **link_facts(link, FORMAT_VERSION),
            "seed": self._scenario.benchmark.seed,
            "split": self._split,
            "scenario": json.dumps(self._settings),
            "system": json.dumps(describe(system, {})),
            "constellation": link.constellation.points(),
        }
        if self._form is not None:
            found |= self._form.facts()
        elif isinstance(channel := self._first, LowRankTaps):
            found |= {"channel_form": "basis", "first_lag": channel.first_lag}
            found["basis"] = channel.basis
        layout = link.layout(found["constellation"].dtype)
        if layout.pilot_cells is not None:
            axes = () if link.num_tx is None else (link.num_tx,)
            found["pilot"] = layout.send(layout.pilot_body()).reshape(*axes, -1)
        if link.precoder is None:
            cells = of_one_antenna(layout).symbols.cells
            found |= {} if cells is None else {"data_cells": cells}
        return found if mask is None else {**found, "mask": mask.bins(link.grid)}

    def batch(self, numbers: range, snr_db: float) -> dict[str, Tensor]:
        system, frames = self._system, self._draw(numbers, snr_db)
        coded, sent = system.encode(frames.bits.to(frames.noise_var.dtype)), system.transmit(frames)
        found = {
            "frame": torch.tensor(numbers),
            "snr_db": torch.full((len(numbers),), snr_db, dtype=torch.float64),
            **frames.tensors(),
            **({} if system.code is None else {"coded_bits": coded.bool()}),
            "symbols": system.link.constellation(coded),
            "sent": sent,
            "received": self._scenario.propagate(sent, frames),
        }
        if (entering := self._hardware.send(sent, frames)) is not sent:
            found["channel_input"] = entering
        if self._impairs_reception(frames):
            channel = DDChannel(self._scenario.grid, check_values=False)
            found["channel_output"] = channel(entering, frames.channel)
        if self._form is None:
            return {**found, "weights": frames.channel.tensors()["weights"]}
        return {**found, **self._form.tensors(frames.channel)}

    def _impairs_reception(self, frames: Frames) -> bool:
        hardware = self._hardware
        oscillator = () if hardware.is_uplink else (frames.offset_hz, frames.phase_steps)
        parts = *oscillator, hardware.impulsive_noise, hardware.iq_imbalance, hardware.adc
        return any(part is not None for part in parts)

    def _draw(self, numbers: range, snr_db: float) -> Frames:
        like = self._system.link.constellation.zeros()
        options = {"seed": self._scenario.benchmark.seed, "split": self._split, "dtype": like.dtype}
        frames = self._scenario.numbered_frames(numbers, self._system.num_bits, snr_db, **options)
        return frames.to(like.device)


def _as_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    """Bits become int8, on which `1 - 2·bits` is right in both NumPy and MATLAB."""

    def plain(tensor: Tensor) -> np.ndarray:
        return (tensor.char() if tensor.dtype == torch.bool else tensor).numpy(force=True)

    return {
        name: plain(part) if isinstance(part, Tensor) else part for name, part in values.items()
    }
