"""A benchmark's counts, what follows from them, and their files."""

import csv
import dataclasses
import io
import itertools
import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rich.table import Table
from rich.text import Text

from otfs_torch._checks import nearest
from otfs_torch._config import Reader
from otfs_torch._files import unless_locked, write_atomically
from otfs_torch.experiments.sweeps import conditions
from otfs_torch.experiments.sweeps.intervals import burst_interval, paired_ratio, unseen_rate

_FORMAT_VERSION = 1
_LARGEST_FILE = 2**30
RESULTS_FILE = "results.json"
_CSV_COLUMNS = (
    "system", "snr_db", "ebn0_db", "frames", "bits", "bit_errors", "ber", "ber_low", "ber_high",
    "is_upper_bound", "symbol_errors", "ser", "frame_errors", "fer", "predicted_errors",
    "mutual_information", "bits_per_sample", "throughput", "pilot_overhead", "nmse_db",
    "seconds_per_frame", "code_rate",
)  # fmt: skip


@dataclass
class Point:
    """One system at one SNR.

    Attributes:
        snr_db: Es/N0.
        bits_per_frame: data bits.
        bits_per_symbol: the group that counts as a symbol.
        samples_per_frame: T, prefixes included.
        pilot_overhead: the share of cells that carry no data.
        squared_errors: Σ (bit errors of a frame)².
        largest_burst: the most bit errors in one frame.
        predicted_errors: how many bit errors the LLRs themselves expect.
        cross_entropy: of the sent bits under the LLRs, in bits.
        energy: of the sent waveforms, with prefixes and pilots.
        estimate_error: Σ|ĝ − g|² of the channel estimate, over a sample of the frames.
        channel_energy: Σ|g|² over the same frames.
        seconds: spent in the receiver.
        paired: for each other system, `[Σa, Σb, Σa², Σb², Σab]` of the bit errors of this one (a)
            and that one (b), over the frames that both ran.
        code_rate: of the channel code, if there is one. Bits are then information bits.
    """

    system: str
    snr_db: float
    bits_per_frame: int
    bits_per_symbol: int
    samples_per_frame: int
    pilot_overhead: float = 0.0
    frames: int = 0
    bit_errors: int = 0
    symbol_errors: int = 0
    frame_errors: int = 0
    squared_errors: int = 0
    largest_burst: int = 0
    predicted_errors: float = 0.0
    cross_entropy: float = 0.0
    energy: float = 0.0
    estimate_error: float = 0.0
    channel_energy: float = 0.0
    seconds: float = 0.0
    paired: dict[str, tuple[int, ...]] = field(default_factory=dict)
    code_rate: float | None = None

    @property
    def bits(self) -> int:
        """The bits sent."""
        return self.frames * self.bits_per_frame

    @property
    def ber(self) -> float:
        """The bit error rate as counted."""
        return self.bit_errors / self.bits

    @property
    def is_upper_bound(self) -> bool:
        """No error was seen, so only `ber_high` says anything."""
        return self.bit_errors == 0

    @property
    def ber_low(self) -> float:
        """The lower end of the 95% interval."""
        return 0.0 if self.is_upper_bound else self._limits()[0] / self.bits

    @property
    def ber_high(self) -> float:
        """The upper end. With no errors it allows for unseen frames that lose half their bits."""
        if self.is_upper_bound:
            return unseen_rate(self.frames) / 2
        return min(1.0, self._limits()[1] / self.bits)

    @property
    def ser(self) -> float:
        """The symbol error rate."""
        return self.symbol_errors * self.bits_per_symbol / self.bits

    @property
    def fer(self) -> float:
        """The frame error rate; for a coded system, the block error rate."""
        return self.frame_errors / self.frames

    @property
    def mutual_information(self) -> float:
        """In bits per sent bit; see `BitwiseMutualInformation`."""
        return 1 - self.cross_entropy / self.bits

    @property
    def bits_per_sample(self) -> float:
        """The rate, prefixes included."""
        return self.bits_per_frame / self.samples_per_frame

    @property
    def throughput(self) -> float:
        """The bits per sample that arrive in frames with no error."""
        return self.bits_per_sample * (1 - self.fer)

    @property
    def ebn0_db(self) -> float:
        """Eb/N0 from the energy that was sent, so it pays for prefixes and pilots."""
        return self.snr_db + 10 * math.log10(self.energy / self.bits)

    @property
    def nmse_db(self) -> float | None:
        """The error of the pilot's channel estimate, if the system makes one."""
        if not self.channel_energy:
            return None
        return 10 * math.log10(max(self.estimate_error / self.channel_energy, 1e-30))

    @property
    def seconds_per_frame(self) -> float:
        """The receiver's time, set-up and checks included."""
        return self.seconds / self.frames

    @property
    def is_miscalibrated(self) -> bool:
        """Whether `predicted_errors` lies more than a factor of 3 outside the errors' interval."""
        limits = (0.0, 0.0) if self.is_upper_bound else self._limits()
        return conditions.is_far(self.bit_errors, limits, self.predicted_errors)

    def _limits(self) -> tuple[float, float]:
        return burst_interval(self.frames, self.bit_errors, self.squared_errors, self.largest_burst)


@dataclass
class Results:
    """A benchmark's points, with everything that produced them.

    Attributes:
        scenario: its settings, which `load_scenario` takes.
        environment: versions and hardware.
        points: one for each system and SNR.
        links: by system, every setting of its link, defaults included, and a checksum of its
            weights.
    """

    scenario: dict[str, Any]
    environment: dict[str, Any]
    points: list[Point] = field(default_factory=list)
    links: dict[str, Any] = field(default_factory=dict)

    @property
    def systems(self) -> list[str]:
        """Their names, in the benchmark's order."""
        return list(dict.fromkeys(point.system for point in self.points))

    def curve(self, system: str) -> list[Point]:
        """One system's points by rising SNR."""
        if system not in self.systems:
            raise ValueError(f"there is no system {system!r}; {nearest(system, self.systems)}")
        points = (point for point in self.points if point.system == system and point.frames)
        return sorted(points, key=lambda point: point.snr_db)

    def point(self, system: str, snr_db: float) -> Point:
        """One system at one SNR."""
        by_snr = {point.snr_db: point for point in self.curve(system)}
        if snr_db not in by_snr:
            raise ValueError(f"snr_db must be one of {list(by_snr)}, got {snr_db}")
        return by_snr[snr_db]

    def error_ratio(self, system: str, rival: str, snr_db: float) -> tuple[float, float, float]:
        """The BER of `system` over that of `rival` on the same frames, and its 95% limits."""
        first, second = self.point(system, snr_db), self.point(rival, snr_db)
        scale = second.bits_per_frame / first.bits_per_frame
        ratio, low, high = paired_ratio(list(first.paired[rival]))
        return ratio * scale, low * scale, high * scale

    def snr_for(self, system: str, ber: float) -> float | None:
        """The SNR in dB at which the curve falls through `ber`, or None if no points span it."""
        for before, after in itertools.pairwise(self.curve(system)):
            if before.ber >= ber >= after.ber > 0 and before.ber > after.ber:
                share = math.log(before.ber / ber) / math.log(before.ber / after.ber)
                return before.snr_db + share * (after.snr_db - before.snr_db)
        return None

    def told(self, system: str) -> str:
        """What the system knew without estimating it, such as `"channel, noise"`."""
        return conditions.told(self.links.get(system, {}))

    def notes(self) -> list[str]:
        """A sentence for each system whose errors are far from those that its LLRs predict.

        Systems that are known to be overconfident are left out.
        """
        notes = []
        for system in self.systems:
            far = [point for point in self.curve(system) if point.is_miscalibrated]
            if far and not conditions.is_overconfident(self.links.get(system, {})):
                counts = (
                    f"{point.bit_errors:,} bit errors at {point.snr_db:g} dB, where its LLRs "
                    f"predict {point.predicted_errors:,.0f}"
                    for point in far
                )
                notes.append(
                    f"{system!r} made {', and '.join(counts)}. Its model of the link may be wrong: "
                    "look for impairments that it is not told of, or try solver='dense'."
                )
        return notes

    def table(self) -> Table:
        """For `rich.print`, with the `notes` under it."""
        table = Table(
            title=Text(str(self.scenario.get("name", ""))),
            caption=Text("\n".join(f"Note: {note}" for note in self.notes())),
            caption_justify="left",
            box=None,
            pad_edge=False,
        )
        estimates = any(point.nmse_db is not None for point in self.points)
        coded = any(point.code_rate is not None for point in self.points)
        table.add_column("system", overflow="fold")
        headings = ["SNR", "BER", "95% interval", "errors", "frames", "FER", "ms/frame"]
        for heading in headings + ["NMSE dB", "pilot"] * estimates + ["bits/sample"] * coded:
            table.add_column(heading, justify="right", no_wrap=True)
        table.add_column("told", overflow="fold")
        for system in self.systems:
            for row, point in enumerate(self.curve(system)):
                nmse = "" if point.nmse_db is None else f"{point.nmse_db:.1f}"
                table.add_row(
                    Text("" if row else system),
                    f"{point.snr_db:g}",
                    printed_ber(point),
                    "" if point.is_upper_bound else f"{point.ber_low:.1e} to {point.ber_high:.1e}",
                    str(point.bit_errors),
                    str(point.frames),
                    f"{point.fer:.2g}",
                    f"{1e3 * point.seconds_per_frame:.2f}",
                    *[nmse, f"{point.pilot_overhead:.0%}"] * estimates,
                    *[f"{point.throughput:.3f}"] * coded,
                    "" if row else self.told(system),
                )
        return table

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `results.json`, which `load_results` reads, and `results.csv` into `folder`."""
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        content = {"format_version": _FORMAT_VERSION, **dataclasses.asdict(self)}
        rows = [point for system in self.systems for point in self.curve(system)]
        # Derived figures are there for other tools; only the counts are read back.
        content["table"] = [
            {**{name: getattr(row, name) for name in _CSV_COLUMNS}, "told": self.told(row.system)}
            for row in rows
        ]
        write_atomically(folder / RESULTS_FILE, json.dumps(content, indent=1))
        text = io.StringIO()
        writer = csv.DictWriter(text, [*_CSV_COLUMNS, "told"], lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "system": as_csv_text(row["system"])} for row in content["table"])
        with unless_locked(folder / "results.csv"):
            write_atomically(folder / "results.csv", text.getvalue())


def printed_ber(point: Point) -> str:
    """The BER as the commands print it, or its upper bound if no error was seen."""
    return f"<{point.ber_high:.1e}" if point.is_upper_bound else f"{point.ber:.2e}"


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read a `results.json`, or the run folder that holds one."""
    file = Path(path).expanduser()
    file = file / RESULTS_FILE if file.is_dir() else file
    reader = Reader(str(file))
    if file.stat().st_size > _LARGEST_FILE:
        size = file.stat().st_size / 2**30
        raise reader.error(f"a results file may have 1 GiB, and this has {size:,.1f} GiB")
    try:
        content = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise reader.error(f"this is truncated, or is not a results file ({error})") from None
    if not isinstance(content, dict) or "format_version" not in content:
        raise reader.error("this is not an otfs_torch results file")
    content.pop("table", None)
    results = reader.build(Results, reader.without_version(content, _FORMAT_VERSION))
    for index, point in enumerate(results.points):
        if not _is_consistent(point):
            raise reader.at(f"points.{index}").error("damaged: its counts contradict each other")
    return results


def _is_consistent(point: Point) -> bool:
    return (
        min(point.bits_per_frame, point.bits_per_symbol, point.samples_per_frame) > 0
        and 0 <= point.frame_errors <= point.frames
        and point.frame_errors <= point.symbol_errors <= point.bit_errors <= point.bits
        and point.bit_errors <= point.squared_errors <= point.bit_errors * point.largest_burst
    )


def as_csv_text(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
