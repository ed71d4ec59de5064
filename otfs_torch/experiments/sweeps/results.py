"""A benchmark's points, the comparisons between them, and their files."""

import copy
import dataclasses
import itertools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rich.table import Table

from otfs_torch._checks import nearest
from otfs_torch._config import Reader
from otfs_torch._files import unless_locked, write_atomically
from otfs_torch.experiments.sweeps import conditions, swept, tables
from otfs_torch.experiments.sweeps.columns import csv_text, row_of
from otfs_torch.experiments.sweeps.crossings import Crossing, Interval, around, crossing, margin
from otfs_torch.experiments.sweeps.intervals import paired_ratio
from otfs_torch.experiments.sweeps.points import Point, is_consistent
from otfs_torch.experiments.sweeps.settings import TARGET_FER, check_fer
from otfs_torch.experiments.sweeps.streams import STREAM, split_by_stream

# Version 2 added `lost` and the raw counts to each point, and later ones the fields below. Their
# defaults stand in for earlier versions, and results are written as the lowest that holds them.
_FORMAT_VERSION = 4
_SINCE_VERSION = {"swept": 3, "papr99_db": 3, "streams": 4}
_LARGEST_FILE = 2**30
RESULTS_FILE = "results.json"


@dataclass
class Results:
    """A benchmark's points, with everything that produced them.

    Where settings were swept, a system has one curve over SNR for each of their values. Choose
    the values with `at`, or give a curve's label wherever a method takes a system's name.

    Attributes:
        scenario: its settings, which `load_scenario` takes.
        environment: versions and hardware.
        points: one for each system, SNR and combination of swept values.
        links: by `Point.label`, every setting of the link, defaults included, and a checksum of
            its weights.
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
    def sweep(self) -> dict[str, list[Any]]:
        """The swept values by dotted key. It is empty if only the SNR was swept."""
        return dict(self.scenario.get("benchmark", {}).get("sweep") or {})

    @property
    def references(self) -> list[str]:
        """The labels of the systems that were told the channel, if any other had to estimate it."""
        described = [label for label in self.curves() if label in self.links]
        told = [label for label in described if conditions.knows_channel(self.links[label])]
        return told if told != described else []

    @property
    def target_fer(self) -> float:
        """The block error rate at which `targets` compares the coded systems."""
        return float(self.scenario.get("benchmark", {}).get("target_fer", TARGET_FER))

    @property
    def has_streams(self) -> bool:
        """Whether errors were counted for each of several streams or users."""
        return any(point.streams for point in self.points)

    def by_stream(self) -> "Results":
        """The results of each stream or user, as if the key `stream` had been swept from 0.

        So `by_stream().at(stream=2)` is the third user's, with every method of a plain run. Systems
        whose code spans the streams are left out.

        Example:
            >>> from otfs_torch.experiments import benchmark
            >>> results = benchmark("mimo-32x16", {"EP": {}}, snr_db=10, frames=2)
            >>> results.by_stream().at(stream=1).point("EP", 10).bits
            4096
        """
        if not self.has_streams:
            raise ValueError(
                "these results have no errors by stream; it takes num_tx of at least 2, and a "
                "system that is uncoded or whose code is per_stream"
            )
        points, links = split_by_stream(self.points, self.links)
        scenario = copy.deepcopy(self.scenario)
        streams = list(range(max(len(point.streams or ()) for point in self.points)))
        scenario.setdefault("benchmark", {})["sweep"] = {**self.sweep, STREAM: streams}
        return Results(scenario, self.environment, points, links)

    def at(self, values: Mapping[str, Any] | None = None, /, **by_name: Any) -> "Results":
        """The results at one value of some swept settings.

        A key may be shortened to its end, so `at(speed_kmh=120)` is
        `at({"channel.speed_kmh": 120})`. Systems that a key does not apply to are kept.
        """
        sweep, chosen = self.sweep, {}
        for typed, value in {**(values or {}), **by_name}.items():
            if (key := swept.find_key(typed, sweep)) is None:
                hint = nearest(typed, sweep) if sweep else "only the SNR was"
                raise ValueError(f"{typed} was not swept; {hint}")
            chosen[key] = swept.find_value(key, value, sweep[key])
        points = [
            point
            for point in self.points
            if all((point.swept or {}).get(key, value) == value for key, value in chosen.items())
        ]
        scenario, labels = copy.deepcopy(self.scenario), {point.label for point in points}
        for key, value in chosen.items():
            scenario["benchmark"]["sweep"][key] = [value]
        links = {label: link for label, link in self.links.items() if label in labels}
        return Results(scenario, self.environment, points, links)

    def curves(self) -> dict[str, list[Point]]:
        """By label, the points of each system at each of its swept values, by rising SNR."""
        order = {system: index for index, system in enumerate(self.systems)}
        curves: dict[str, list[Point]] = {}
        for point in sorted(self.points, key=lambda point: order[point.system]):
            curves.setdefault(point.label, []).extend([point] if point.frames else [])
        return {label: sorted(curve, key=lambda p: p.snr_db) for label, curve in curves.items()}

    def curve(self, system: str) -> list[Point]:
        """One system's points by rising SNR."""
        return self.curves()[self._label(system)]

    def point(self, system: str, snr_db: float) -> Point:
        """One system at one SNR."""
        by_snr = {point.snr_db: point for point in self.curve(system)}
        if snr_db not in by_snr:
            raise ValueError(f"snr_db must be one of {list(by_snr)}, got {snr_db}")
        return by_snr[snr_db]

    def error_ratio(self, system: str, rival: str, snr_db: float) -> tuple[float, float, float]:
        """The BER of `system` over that of `rival` on the same frames, and its 95% limits."""
        first, second = self.point(system, snr_db), self.point(rival, snr_db)
        if second.label not in first.paired:
            raise ValueError(
                f"{first.label!r} and {second.label!r} ran at different values of the scenario's "
                "settings, so their errors are not paired; compare their intervals, or use gain_db"
            )
        scale = second.bits_per_frame / first.bits_per_frame
        ratio, low, high = paired_ratio(list(first.paired[second.label]))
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
        rows, references = [], self.references
        for label, curve in self.curves().items():
            if not curve or curve[0].code_rate is None:
                continue
            row = {"system": curve[0].system, **(curve[0].swept or {})}
            row |= {"information_bits": curve[0].bits_per_frame}
            row |= {"fer": self.target_fer, "is_reference": label in references}
            found = crossing(curve, self.target_fer)
            for name in ("esn0_db", "ebn0_db"):
                limits = around(getattr(found, name), margin(found)) if found else (None,) * 3
                row.update(zip((name, f"{name}_low", f"{name}_high"), limits, strict=True))
            rows.append(row)
        return rows

    def told(self, system: str) -> str:
        """What the system knew without estimating it, such as `"channel, noise"`."""
        points = (point for point in self.points if system in (point.system, point.label))
        answers = {conditions.told(point, self.links, self.scenario) for point in points}
        if len(answers) > 1:
            return self.told(self._label(system))
        return answers.pop() if answers else ""

    def notes(self) -> list[str]:
        """A sentence for each system whose errors are far from those that its LLRs predict.

        Systems that are known to be overconfident are left out.
        """
        notes = []
        for system, curve in self.curves().items():
            far = [point for point in curve if point.is_miscalibrated]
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
        content = dataclasses.asdict(self)
        version = 3 if self.sweep else 2
        parts = [part for stored in content["points"] for part in stored["streams"] or ()]
        for stored, name in itertools.product(content["points"] + parts, _SINCE_VERSION):
            if stored[name] is None:
                del stored[name]
            else:
                version = max(version, _SINCE_VERSION[name])
        content = {"format_version": version, **content}
        views = [self, self.by_stream()] if self.has_streams else [self]
        # Derived figures are there for other tools; only the counts are read back.
        content["table"] = [
            row_of(point, conditions.told(point, view.links, view.scenario))
            for view in views
            for curve in view.curves().values()
            for point in curve
        ]
        content["targets"] = [row for view in views for row in view.targets()]
        write_atomically(folder / RESULTS_FILE, json.dumps(content, indent=1))
        with unless_locked(folder / "results.csv"):
            write_atomically(folder / "results.csv", csv_text(content["table"], views[-1].sweep))

    def _label(self, system: str) -> str:
        """The label of the one curve that a system's name, or a label, stands for."""
        owners = {point.label: point.system for point in self.points}
        labels = [system] if system in owners else [k for k in owners if owners[k] == system]
        if not labels:
            names = owners if "[" in str(system) else self.systems
            raise ValueError(f"there is no system {system!r}; {nearest(system, names)}")
        if len(labels) > 1:
            example = {key: values[0] for key, values in self.sweep.items()}
            raise ValueError(
                f"{system!r} ran at several swept values; choose them as in "
                f"results.at({example}), or give a label such as {labels[0]!r}"
            )
        return labels[0]

    def _crossing(self, system: str, fer: float) -> Crossing | None:
        return crossing(self.curve(system), check_fer("fer", fer))


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read a `results.json`, or the run folder that holds one."""
    file = Path(path).expanduser()
    if file.is_dir() and not (file / RESULTS_FILE).exists():
        raise FileNotFoundError(f"the folder {file} holds no {RESULTS_FILE}")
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
    sweep = results.sweep
    for index, point in enumerate(results.points):
        if not is_consistent(point):
            raise reader.at(f"points.{index}").error("damaged: its counts contradict each other")
        if any(value not in sweep.get(key, ()) for key, value in (point.swept or {}).items()):
            raise reader.at(f"points.{index}").error("damaged: its values are not the sweep's")
    return results
