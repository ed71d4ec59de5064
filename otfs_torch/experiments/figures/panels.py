"""How a benchmark's points are dealt out to the panels and the lines of a figure."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from otfs_torch.experiments.figures.curves import NUM_COLOURS, Curve
from otfs_torch.experiments.sweeps import swept, titles
from otfs_torch.experiments.sweeps.columns import PAPR_COLUMN, cell
from otfs_torch.experiments.sweeps.overriding import system_and_setting
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.results import Results
from otfs_torch.experiments.sweeps.tables import marked

SNR, EBN0, SYSTEM = "snr_db", "ebn0_db", "system"
# These follow from the transmitter alone, so most panels of them would be copies.
_OF_THE_SENDER = (PAPR_COLUMN, "bits_per_sample", "pilot_overhead", "code_rate")
# The markers of one category share this much of the way to the next.
_CATEGORY_WIDTH = 0.6


@dataclass(frozen=True)
class Group:
    """Systems that share a legend, in `panels` by title. `ticks` name an axis of categories."""

    panels: list[tuple[str, list[Curve]]]
    ticks: list[str] | None


def arrange(results: Results, points: Sequence[Point], x: str, y: str) -> list[Group]:
    """The uncoded systems and then the coded ones, since their rates are decades apart."""
    kinds = {
        "uncoded": [point for point in points if point.code_rate is None],
        "coded": [point for point in points if point.code_rate is not None],
    }
    kinds = {kind: own for kind, own in kinds.items() if own}
    return [
        _group(results, own, x, y, kind if len(kinds) > 1 else "") for kind, own in kinds.items()
    ]


def _group(results: Results, points: list[Point], x: str, y: str, kind: str) -> Group:
    sweep, references = results.sweep, results.references
    of_lines, of_panels = _split_keys(results, points, x, y)
    order = {system: index for index, system in enumerate(results.systems)}
    scales = {**sweep, SNR: sorted({point.snr_db for point in points})}

    def place(point: Point, keys: Sequence[str]) -> tuple[int, ...]:
        at = _coordinates(point)
        return tuple(scales[key].index(at[key]) if key in at else -1 for key in keys)

    def text(keys: Sequence[str], indices: Sequence[int]) -> str:
        at = {key: scales[key][i] for key, i in zip(keys, indices, strict=True) if i >= 0}
        snr = [f"Es/N0 = {at.pop(SNR):g} dB"] if SNR in at else []
        return ", ".join(filter(None, [titles.short_values(at, sweep), *snr]))

    def line_of(point: Point) -> tuple[int, tuple[int, ...], bool]:
        return order[point.system], place(point, of_lines), point.label in references

    lines = sorted(set(map(line_of, points)))
    names = [
        ", ".join(filter(None, [results.systems[i], text(of_lines, at)])) for i, at, _ in lines
    ]
    is_listed = x in sweep and not all(map(swept.is_number, sweep[x]))
    by_panel: dict[tuple[int, ...], dict[int, dict[float, Point]]] = {}
    for point in points:
        number = lines.index(line_of(point))
        shift = _CATEGORY_WIDTH * ((number + 0.5) / len(lines) - 0.5)
        if x in sweep:
            # A system that the key does not apply to is the same at all its values.
            (index,) = place(point, [x])
            indices = range(len(sweep[x])) if index < 0 else [index]
            positions = [i + shift if is_listed else sweep[x][i] for i in indices]
        else:
            positions = [number if x == SYSTEM else cell(point, x)]
        curve = by_panel.setdefault(place(point, of_panels), {}).setdefault(number, {})
        curve.update(dict.fromkeys(positions, point))
    panels = []
    for at, own in sorted(by_panel.items()):
        curves = [
            Curve(names[n], n, lines[n][2], sorted(own[n]), [own[n][i] for i in sorted(own[n])])
            for n in sorted(own)
        ]
        panels.append((", ".join(filter(None, [kind, text(of_panels, at)])), curves))
    if x == SYSTEM:
        return Group(panels, [marked(n, line[2]) for n, line in zip(names, lines, strict=True)])
    return Group(panels, swept.short_texts(sweep[x]) if is_listed else None)


def _split_keys(
    results: Results, points: list[Point], x: str, y: str
) -> tuple[list[str], list[str]]:
    """Of the SNR and the swept keys that are not on the axis: those of lines, and of panels."""
    varied = [key for key, values in results.sweep.items() if len(values) > 1]
    keys = [key for key in [*varied, SNR] if key != (SNR if x == EBN0 else x)]
    if y in _OF_THE_SENDER:
        keys = [key for key in keys if _depends_on(key, points, y)]
    combinations = {repr([_coordinates(point).get(key) for key in keys]) for point in points}
    if len({point.system for point in points}) == 1 and 1 < len(combinations) <= NUM_COLOURS:
        return keys, []
    targets = {key: system_and_setting(key, results.systems) for key in keys}
    of_one = [key for key, found in targets.items() if found and found[0] != swept.EVERY_SYSTEM]
    return of_one, [key for key in keys if key not in of_one]


def _depends_on(key: str, points: list[Point], column: str) -> bool:
    def rest(point: Point) -> str:
        return repr([point.system, {**_coordinates(point), key: None}])

    alike = itertools.groupby(sorted(points, key=rest), rest)
    return any(len({cell(point, column) for point in each}) > 1 for _, each in alike)


def _coordinates(point: Point) -> dict[str, Any]:
    return {**(point.swept or {}), SNR: point.snr_db}
