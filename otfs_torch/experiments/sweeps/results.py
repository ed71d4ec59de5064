"""A benchmark's points, the comparisons between them, and their files."""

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

from otfs_torch._checks import nearest
from otfs_torch._config import Reader
from otfs_torch._files import unless_locked, write_atomically
from otfs_torch.experiments.scenarios import TARGET_FER, check_fer
from otfs_torch.experiments.sweeps import conditions, tables
from otfs_torch.experiments.sweeps.crossings import Crossing, Interval, around, crossing, margin
from otfs_torch.experiments.sweeps.intervals import paired_ratio
from otfs_torch.experiments.sweeps.points import Point, is_consistent
from otfs_torch.experiments.sweeps.tables import printed_ber

__all__ = ["RESULTS_FILE", "Point", "Results", "as_csv_text", "load_results", "printed_ber"]

# Version 2 added `lost` and the raw counts to each point. Their defaults stand in for version 1.
_FORMAT_VERSION = 2
_LARGEST_FILE = 2**30
RESULTS_FILE = "results.json"
_CSV_COLUMNS = (
    "system", "snr_db", "ebn0_db", "frames", "bits", "bit_errors", "ber", "ber_low", "ber_high",
    "is_upper_bound", "symbol_errors", "ser", "frame_errors", "fer", "predicted_errors",
    "mutual_information", "bits_per_sample", "throughput", "pilot_overhead", "nmse_db",
    "seconds_per_frame", "code_rate",
)  # fmt: skip
_RAW_COLUMNS = ("raw_bits", "raw_errors", "raw_predicted_errors")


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

    @property
    def references(self) -> list[str]:
        """The systems that were told the channel, if any other had to estimate it."""
        described = [system for system in self.systems if system in self.links]
        told = [system for system in described if conditions.knows_channel(self.links[system])]
        return told if told != described else []

    @property
    def target_fer(self) -> float:
        """The block error rate at which `targets` compares the coded systems."""
        return float(self.scenario.get("benchmark", {}).get("target_fer", TARGET_FER))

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

    def esn0_for(self, system: str, fer: float = TARGET_FER) -> Interval | None:
        """The Es/N0 in dB at which the frame error rate falls through `fer`, and its 95% limits.

        The rate's probit Φ⁻¹ is interpolated linearly between two neighbouring points. The limits
        allow for chance in the frames, and for a mild bend of the curve between those points. The
        result is None unless a point on each side has lost some frames but not all.
        """
        found = self._crossing(system, fer)
        return None if found is None else around(found.esn0_db, margin(found))

    def ebn0_for(self, system: str, fer: float = TARGET_FER) -> Interval | None:
        """As `esn0_for`, but the Eb/N0 in dB, which pays for code, prefixes and pilot."""
        found = self._crossing(system, fer)
        return None if found is None else around(found.ebn0_db, margin(found))

    def gain_db(self, system: str, rival: str, fer: float = TARGET_FER) -> Interval | None:
        """How many dB of Eb/N0 `rival` needs for `fer` above `system`, and the 95% limits.

        It is positive if `system` is the better one, and None if `ebn0_for` is None for either.
        The limits pair the frames, so they are closer than those of two separate estimates.
        """
        first, second = self._crossing(system, fer), self._crossing(rival, fer)
        if first is None or second is None:
            return None
        return around(second.ebn0_db - first.ebn0_db, margin(first, second))

    def targets(self) -> list[dict[str, Any]]:
        """For each coded system, its payload and the Es/N0 and Eb/N0 in dB for `target_fer`."""
        rows = []
        for system in self.systems:
            curve = self.curve(system)
            if not curve or curve[0].code_rate is None:
                continue
            row = {"system": system, "information_bits": curve[0].bits_per_frame}
            row |= {"fer": self.target_fer, "is_reference": system in self.references}
            for name, find in (("esn0_db", self.esn0_for), ("ebn0_db", self.ebn0_for)):
                found = find(system, self.target_fer) or (None, None, None)
                row.update(zip((name, f"{name}_low", f"{name}_high"), found, strict=True))
            rows.append(row)
        return rows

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
        return tables.rates_table(self)

    def target_table(self) -> Table | None:
        """For `rich.print`: the `targets`, or None if no system has a code."""
        return tables.target_table(self) if self.targets() else None

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `results.json`, which `load_results` reads, and `results.csv` into `folder`."""
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        content = {"format_version": _FORMAT_VERSION, **dataclasses.asdict(self)}
        rows = [point for system in self.systems for point in self.curve(system)]
        # Derived figures are there for other tools; only the counts are read back.
        content["table"] = [
            {
                **{name: getattr(row, name) for name in _CSV_COLUMNS},
                "told": self.told(row.system),
                **{name: getattr(row, name) if row.raw_bits else None for name in _RAW_COLUMNS},
            }
            for row in rows
        ]
        content["targets"] = self.targets()
        write_atomically(folder / RESULTS_FILE, json.dumps(content, indent=1))
        text = io.StringIO()
        writer = csv.DictWriter(text, [*_CSV_COLUMNS, "told", *_RAW_COLUMNS], lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "system": as_csv_text(row["system"])} for row in content["table"])
        with unless_locked(folder / "results.csv"):
            write_atomically(folder / "results.csv", text.getvalue())

    def _crossing(self, system: str, fer: float) -> Crossing | None:
        return crossing(self.curve(system), check_fer("fer", fer))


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
    for derived in ("table", "targets"):
        content.pop(derived, None)
    results = reader.build(Results, reader.without_version(content, _FORMAT_VERSION))
    for index, point in enumerate(results.points):
        if not is_consistent(point):
            raise reader.at(f"points.{index}").error("damaged: its counts contradict each other")
    return results


def as_csv_text(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
