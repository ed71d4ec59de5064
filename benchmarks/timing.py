"""Timing in turns, and peak memory."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    """One line of the table. `holds` is None where there is no target, or no peer to run."""

    job: str
    ours: str
    other: str
    result: str
    target: str = ""
    holds: bool | None = None


def in_turns(
    *jobs: Callable[[], object], turns: int = 5, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The shortest time of each job, in seconds. A first turn warms up, and is not counted."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(turns + 1):
        for job, record in zip(jobs, times, strict=True):
            start = clock()
            job()
            record.append(clock() - start)
    return [min(record[1:]) for record in times]


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def ratio(value: float) -> str:
    return f"{value:,.0f}×" if value >= 10 else f"{value:.2f}×"


def faster_by(target: float, job: str, ours: float, peer: str, theirs: float) -> Row:
    """The row of a job that must be `target` times as fast as its peer. Times are in seconds."""
    other, speed_up = f"{peer}, {duration(theirs)}", theirs / ours
    return Row(job, duration(ours), other, ratio(speed_up), f"≥ {target:,}×", speed_up >= target)


def slower_by_at_most(limit: float, job: str, ours: float, peer: str, theirs: float) -> Row:
    """The row of a job that may take `limit` times as long as its peer. Times are in seconds."""
    other, share = f"{peer}, {duration(theirs)}", ours / theirs
    return Row(job, duration(ours), other, ratio(share), f"≤ {limit:,}×", share <= limit)


def peak_memory(job: Callable[..., object], *arguments: object) -> tuple[int, int]:
    """A new process's peak resident bytes, before and after it runs `job(*arguments)`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, job, arguments).result()


def _measure(job: Callable[..., object], arguments: tuple[object, ...]) -> tuple[int, int]:
    before = _peak()
    job(*arguments)
    return before, _peak()


def _peak() -> int:
    if sys.platform == "linux":
        # Unlike getrusage, this does not inherit the parent's peak.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
