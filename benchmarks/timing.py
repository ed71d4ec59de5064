"""Timing in turns."""

import time
from collections.abc import Callable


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
