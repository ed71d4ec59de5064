"""A model's transmitter and receiver as `torch.export` programs."""

import contextlib
import dataclasses
import io
import json
import os
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_type
from otfs_torch._collector import without_garbage_collection
from otfs_torch._files import check_output, open_atomically
from otfs_torch.experiments.exports.channel_forms import ChannelForm, PathsForm, choose_form
from otfs_torch.experiments.exports.facts import link_facts
from otfs_torch.experiments.exports.sources import ModelLike, link_and_scenario
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike
from otfs_torch.interop.programs.assembly import export_function
from otfs_torch.interop.programs.recorder import NotExportable
from otfs_torch.link import Link

FORMAT_VERSION = 1
FILES = ("transmitter.pt2", "receiver.pt2", "link.json")
# With so many cells at once, arithmetic takes about as long as starting the operations.
_CELLS_PER_CHUNK = 2**13
_MOST_PER_CHUNK = 64
# Conjugate gradients leave an error of up to a tenth, which depends on the preconditioner. A wrong
# program is off by about 1.
_MOST_LLR_DIFFERENCE = 0.1
_MOST_WAVEFORM_DIFFERENCE = 1e-4
_MEANINGS = {
    "bits": "0 or 1, stream by stream",
    "sent": "the waveform before any amplifier, prefixes included",
    "received": "the waveform, aligned with the sent one",
    "noise_var": "the variance of one complex noise sample; a data symbol has the energy 1",
    "gain": "h in r[t] = sum h exp(j 2 pi k (t - l) / (num_doppler symbol_period)) s[t - l], "
    "where t = 0 follows the first prefix; 0 for a path that is not there",
    "delay": "l, in samples",
    "doppler": "k, in bins",
    "taps": "g in r[i] = sum_j g[i, j] s[i - first_lag - j], where i = 0 is the first sample",
    "llr": "log P(1)/P(0) of each bit",
}


@dataclass(frozen=True)
class ExportReport:
    """How the written programs agree with the link, on frames that the export has not seen.

    Attributes:
        frames: how many were compared.
        snr_db: their Es/N0, the middle point of the scenario's sweep.
        waveform_difference: the largest of any frame's RMS difference over its RMS value.
        llr_difference: the same for the LLRs of the median frame.
        bit_errors: the receiver program's.
        link_bit_errors: the link's.
    """

    frames: int
    snr_db: float
    waveform_difference: float
    llr_difference: float
    bit_errors: int
    link_bit_errors: int


def export_model(
    model: ModelLike,
    out: str | os.PathLike[str],
    *,
    scenario: ScenarioLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    known_channel: bool = False,
    known_noise: bool = False,
    channel_form: str | None = None,
    num_paths: int | None = None,
    lags: Sequence[int] | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
) -> ExportReport:
    """Write `transmitter.pt2`, `receiver.pt2` and `link.json` into the folder `out`.

    `torch.export.load(path).module()` runs a program on any number of frames, without this package.
    The transmitter takes bits `[B, num_bits]` to waveforms `[B, T]`. The receiver takes
    `(received, *channel, noise_var)` to LLRs, or `received` alone if the link has a pilot.
    `link.json` lists the inputs. Nothing is written unless both programs agree with the link.

    Args:
        model: a shipped model, a file, a run folder, a `Link`, or a system's settings such as
            `{"detector": "ep"}`.
        out: the folder.
        scenario: the link to put the model in, and the channels that it will meet. By default it
            is the model's own.
        overrides: of the scenario's settings, by dotted key.
        known_channel: a link with a pilot takes the channel too.
        known_noise: a link with a pilot takes `noise_var` too.
        channel_form: `"paths"` or `"fractional-paths"` for `gain`, `delay` and `doppler`, or
            `"taps"`. By default it is what the scenario draws. It implies `known_channel`.
        num_paths: the length of the paths' axis, if the scenario's is too short.
        lags: the first and the last of the taps, if the scenario's are too few.
        chunk_size: the frames that a program computes at once. A smaller batch costs as much.
        overwrite: replace the files of an earlier export.

    Raises:
        ValueError: a part of your own cannot be exported. The message says why.

    Example:
        >>> import torch
        >>> from otfs_torch.experiments import export_model
        >>> report = export_model("pilot-32x16", "exported")  # doctest: +SKIP
        >>> receive = torch.export.load("exported/receiver.pt2").module()  # doctest: +SKIP
        >>> receive(torch.randn(5, 608, dtype=torch.complex64)).shape  # doctest: +SKIP
        torch.Size([5, 608])
    """
    check_type("known_channel", known_channel, bool)
    check_type("known_noise", known_noise, bool)
    paths = [Path(out).expanduser() / name for name in FILES]
    for path in paths:
        check_output(path, overwrite)
    link, scenario = link_and_scenario(model, scenario, overrides)
    if isinstance(model, Mapping):
        known_channel |= bool(model.get("known_channel"))
        known_noise |= bool(model.get("known_noise"))
    if chunk_size is None:
        cells = link.grid.num_cells * max(link.num_tx or 1, link.num_rx or 1)
        chunk_size = max(1, min(_MOST_PER_CHUNK, _CELLS_PER_CHUNK // cells))
    check_count("chunk_size", chunk_size)
    form, asked = None, (channel_form, num_paths, lags)
    if link.pilot is None or known_channel or any(part is not None for part in asked):
        form = choose_form(scenario, scenario.draw(chunk_size, 1, 0).channel, *asked)
    ends = _Ends(link, scenario, form, known_noise or link.pilot is None)

    with torch.no_grad(), without_garbage_collection():
        examples = ends.examples(chunk_size)
        programs = [_saved(*end, examples) for end in ends.functions()]
        report = _compare(ends, programs, chunk_size)
    description = _description(ends, examples, chunk_size, report)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        for path, content in zip(paths, [*programs, description.encode()], strict=True):
            stack.enter_context(open_atomically(path)).write(content)
    return report


@dataclass(frozen=True)
class _Ends:
    """The link's two ends as functions of plain tensors, which go by name."""

    link: Link
    scenario: Scenario
    form: ChannelForm | None
    known_noise: bool

    @property
    def snr_db(self) -> float:
        points = self.scenario.benchmark.snr_db
        return points[len(points) // 2]

    def functions(self) -> list[tuple[str, Callable[..., Tensor], list[str]]]:
        """Each end's name, its function, and the names of its inputs."""
        precoder, channel = self.link.precoder, [] if self.form is None else self.form.names
        adapts = precoder is not None and precoder.needs_channel
        return [
            ("transmitter", self._transmit, ["bits", *channel * adapts]),
            ("receiver", self._receive, ["received", *channel, *["noise_var"] * self.known_noise]),
        ]

    def draw(self, num_frames: int, split: str) -> dict[str, Tensor]:
        """Every input and output."""
        dtype = self.link.constellation.zeros().dtype
        frames = self.scenario.draw(
            num_frames, self.link.num_bits, self.snr_db, split=split, dtype=dtype
        )
        found = {"bits": frames.bits.to(dtype), "noise_var": frames.told_noise_var}
        found |= {} if self.form is None else self.form.tensors(frames.channel)
        found["sent"] = self._transmit(**found)
        found["received"] = self.scenario.propagate(found["sent"], frames)
        # On the link itself, so that its own checks and warnings come before any recording.
        found["llr"] = self._receive(**found)
        return found

    def examples(self, num_frames: int) -> dict[str, Tensor]:
        found = self.draw(num_frames, "validation")
        if isinstance(self.form, PathsForm) and not self.form.is_fractional:
            # The program gets the solvers that these frames need.
            found["delay"][0, ..., -1] = self.form.facts()["max_delay"]
        return found

    def _transmit(self, **tensors: Tensor) -> Tensor:
        has_channel = self.form is not None and self.form.names[0] in tensors
        return self.link.transmit(tensors["bits"], self._channel(tensors) if has_channel else None)

    def _receive(self, **tensors: Tensor) -> Tensor:
        noise_var = tensors["noise_var"] if self.known_noise else None
        return self.link.receive(tensors["received"], self._channel(tensors), noise_var)

    def _channel(self, tensors: Mapping[str, Tensor]) -> Any:
        return None if self.form is None else self.form.channel(tensors)


def _saved(
    end: str, function: Callable[..., Tensor], names: list[str], examples: Mapping[str, Tensor]
) -> bytes:
    try:
        program = export_function(function, {name: examples[name] for name in names})
    except NotExportable as error:
        raise NotExportable(f"the {end} cannot be exported{_place(error)}: {error}") from error
    file = io.BytesIO()
    torch.export.save(program, file)
    return file.getvalue()


def _loaded(program: bytes) -> Callable[..., Tensor]:
    # torch warns that it reads its constants from memory that is not writable.
    with warnings.catch_warnings(action="ignore"):
        return torch.export.load(io.BytesIO(program)).module()


def _place(error: Exception) -> str:
    """The last line of a user's own code that led to `error`."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not frame.f_globals.get("__name__", "").startswith(("otfs_torch.", "torch.")):
            return f" at line {line} of {frame.f_code.co_filename}"
    return ""


def _compare(ends: _Ends, programs: Sequence[bytes], chunk_size: int) -> ExportReport:
    """On a whole chunk and a part of one."""
    frames, found = ends.draw(chunk_size + chunk_size // 2 + 1, "test"), []
    for program, (_, _, names) in zip(programs, ends.functions(), strict=True):
        found.append(_loaded(program)(*(frames[name] for name in names)))
    sent, llr = found
    report = ExportReport(
        len(llr),
        ends.snr_db,
        float(_differences(sent, frames["sent"]).max()),
        float(_differences(llr, frames["llr"]).median()),
        *(int(((each > 0) != frames["bits"]).sum()) for each in (llr, frames["llr"])),
    )
    for end, difference, most in [
        ("transmitter", report.waveform_difference, _MOST_WAVEFORM_DIFFERENCE),
        ("receiver", report.llr_difference, _MOST_LLR_DIFFERENCE),
    ]:
        if not difference <= most:
            raise NotExportable(
                f"the {end} cannot be exported: on new frames its program differs from the link by "
                f"{difference:.2g} of the RMS value. A part may keep state between calls, or let "
                "the frames of a batch affect each other"
            )
    return report


def _differences(found: Tensor, expected: Tensor) -> Tensor:
    """Each frame's RMS difference, over its RMS value."""
    difference, size = (part.flatten(1).norm(dim=1) for part in (found - expected, expected))
    return difference / size.clamp_min(torch.finfo(size.dtype).tiny)


def _description(
    ends: _Ends, examples: Mapping[str, Tensor], chunk_size: int, report: ExportReport
) -> str:
    antennas = {"sent": "[frame, tx, sample]: ", "received": "[frame, rx, sample]: "}
    antennas |= {"gain": "[frame, rx, tx, path]: ", "taps": "[frame, rx, tx, sample, lag]: "}

    def tensor(name: str) -> dict[str, Any]:
        return {
            "name": name,
            "shape": ["frames", *examples[name].shape[1:]],
            "dtype": str(examples[name].dtype).removeprefix("torch."),
            "meaning": (antennas.get(name, "") if ends.link.num_tx else "") + _MEANINGS[name],
        }

    description = {
        **link_facts(ends.link, FORMAT_VERSION),
        "torch_version": torch.__version__,
        "num_bits": ends.link.num_bits,
        "chunk_size": chunk_size,
        **({} if ends.form is None else ends.form.facts()),
    }
    for (end, _, names), output in zip(ends.functions(), ("sent", "llr"), strict=True):
        inputs = [tensor(name) for name in names]
        description[end] = {"file": f"{end}.pt2", "inputs": inputs, "output": tensor(output)}
    return json.dumps({**description, "check": dataclasses.asdict(report)}, indent=2) + "\n"
