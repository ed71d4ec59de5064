"""The rows of a sweep on two cores: both free, and with one of them busy."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator

import otfs_torch as ot
from benchmarks.rows import Row, Rows, Target, duration, not_measured, ratio

_JOBS = "A one-minute `paths-32x16` sweep on two cores", "The same, with one of the cores busy"
# Two rounds a point, after which the time is in proportion to the frames.
_TRIAL_FRAMES = 512
# It ends by itself if the benchmark is killed.
_BUSY_LOOP = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): sum(range(10**5))"


def sweep(seconds: float = 60) -> Rows:
    """Wall times of a sweep that takes one worker about `seconds`, and their ratios."""
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        yield from not_measured(_JOBS, "it needs Linux and two cores")
        return
    with _on_two_cores() as cores:
        _timed(1, workers=1)
        frames = max(1, round(_TRIAL_FRAMES * seconds / _timed(_TRIAL_FRAMES, workers=1)[0]))
        one, counts = _timed(frames, workers=1)
        two, shared_counts = _timed(frames, workers=2)
        with _keeping_busy(cores[1]):
            crowded, crowded_counts = _timed(frames, workers=2)
    if not counts == shared_counts == crowded_counts:
        raise RuntimeError(f"the counts differ: {counts}, {shared_counts}, {crowded_counts}")
    other = f"one worker, {duration(one)}"
    yield Row(_JOBS[0], duration(two), other, f"{ratio(one / two)} as fast")
    yield Target("≥ 1.7×", one / two >= 1.7)
    yield Row(_JOBS[1], duration(crowded), other, f"{ratio(crowded / one)} the time")
    yield Target("≤ 1.2×", crowded / one <= 1.2)


def _timed(frames: int, workers: int) -> tuple[float, list[int]]:
    """The wall time, and each point's bit errors."""
    from otfs_torch.experiments import benchmark

    systems = {"LMMSE": ot.LMMSEDetector(), "EP": ot.EPDetector()}
    start = time.perf_counter()
    results = benchmark(
        "paths-32x16", systems, snr_db=[16, 20], frames=frames, workers=workers, device="cpu"
    )
    return time.perf_counter() - start, [point.bit_errors for point in results.points]


@contextlib.contextmanager
def _on_two_cores() -> Iterator[list[int]]:
    before = os.sched_getaffinity(0)
    cores = sorted(before)[:2]
    os.sched_setaffinity(0, cores)
    try:
        yield cores
    finally:
        os.sched_setaffinity(0, before)


@contextlib.contextmanager
def _keeping_busy(core: int) -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", _BUSY_LOOP, str(os.getpid())]) as process:
        try:
            os.sched_setaffinity(process.pid, [core])
            yield
        finally:
            process.kill()
