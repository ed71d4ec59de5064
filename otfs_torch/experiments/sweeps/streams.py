"""A benchmark's points stream by stream, as if the stream were one more swept setting."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.swept import label_of

STREAM = "stream"


def split_by_stream(
    points: Sequence[Point], links: Mapping[str, Any]
) -> tuple[list[Point], dict[str, Any]]:
    """Each stream's points, and by their labels the links that sent them."""
    owners = {point.label: point for point in points}

    def values(point: Point, stream: int) -> dict[str, Any]:
        return {**(point.swept or {}), STREAM: stream}

    def label(old: str, stream: int) -> str:
        return label_of(owners[old].system, values(owners[old], stream))

    apart, described = [], {}
    for point in points:
        link = links.get(point.label, {})
        # A sweep over num_tx has points of one stream.
        parts = point.streams or [point] * ((link.get("num_tx") or 1) == 1)
        for stream, part in enumerate(parts):
            paired = {label(k, stream): sums for k, sums in part.paired.items() if k in owners}
            apart.append(
                dataclasses.replace(
                    part, swept=values(point, stream), paired=paired, papr99_db=point.papr99_db
                )
            )
            described[apart[-1].label] = link
    return apart, described
