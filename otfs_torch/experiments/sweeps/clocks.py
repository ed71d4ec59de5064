"""Timing a receiver so that the figure does not depend on what else is running."""

import time
from pathlib import Path

import torch

_SCHEDULER_FIGURES = Path("/proc/thread-self/schedstat")


def wall_clock(device: torch.device) -> float:
    """Seconds of wall time. On Linux, those that a CPU's thread queued for a core are left out."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    if device.type != "cpu":
        return time.perf_counter()
    while True:
        queued, now = _seconds_queued(), time.perf_counter()
        # A wait between the two readings would count in only one of them.
        if _seconds_queued() == queued:
            return now - queued


def thread_clock(device: torch.device) -> float:
    """This thread's CPU seconds, which leave out its waits for Python's global lock."""
    return time.thread_time()


def _seconds_queued() -> float:
    try:
        return int(_SCHEDULER_FIGURES.read_bytes().split()[1]) / 1e9
    except (OSError, IndexError, ValueError):
        return 0.0
