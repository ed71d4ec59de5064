"""The table's rows, and the targets that the command checks them against."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One line of the table."""

    job: str
    ours: str
    other: str
    result: str


@dataclass(frozen=True)
class Target:
    """A target of the row before it. A miss goes to the terminal, and never on the page."""

    text: str
    met: bool


Rows = Iterator[Row | Target]


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def ratio(value: float) -> str:
    return f"{value:,.0f}×" if value >= 10 else f"{value:.2f}×"


def faster_by(target: float, job: str, ours: float, peer: str, theirs: float) -> Rows:
    """The row of a job that must be `target` times as fast as its peer. Times are in seconds."""
    speed_up = theirs / ours
    yield Row(job, duration(ours), f"{peer}, {duration(theirs)}", f"{ratio(speed_up)} as fast")
    yield Target(f"≥ {target:,}×", speed_up >= target)


def slower_by_at_most(limit: float, job: str, ours: float, peer: str, theirs: float) -> Rows:
    """The row of a job that may take `limit` times as long as its peer. Times are in seconds."""
    share = ours / theirs
    yield Row(job, duration(ours), f"{peer}, {duration(theirs)}", f"{ratio(share)} the time")
    yield Target(f"≤ {limit:,}×", share <= limit)


def not_measured(jobs: Iterable[str], reason: str) -> Rows:
    return (Row(job, "", "", f"not measured: {reason}") for job in jobs)
