"""The rows that compare with release 0.1. Each side runs in processes of its own."""

import math
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.frames import LARGE, SMALL
from benchmarks.processes import CHECKOUT, MissingCommitError, Turn, extract, run, server
from benchmarks.rows import Row, Rows, Target, duration, not_measured, ratio, slower_by_at_most

COMMIT = "0a6b263"
_PEER = "release 0.1"


class _Case(NamedTuple):
    label: str
    speed_up: float
    frames: int = 128
    turns: int = 7


# By their names in `jobs.JOBS`.
_CASES = {
    "lmmse": _Case("LMMSE on EVA", 6, turns=15),
    "ep": _Case("EP on EVA", 4),
    "paths": _Case("EP on `paths-32x16`", 3),
    "notch": _Case("EP behind the DFT precoder on `notch-32x16`", 2),
    "training": _Case("A training step of `notch-32x16`", 2, frames=16),
    # Release 0.1 takes seconds a turn.
    "ofdm": _Case("OFDM with EP on `tdl-64x16`", 4, turns=2),
}
_SLOTS = {
    waveform: f"Peak memory of EP on `nr-1200x14`, 8 frames, {waveform.upper()}"
    for waveform in ("otfs", "ofdm")
}
_GROWTH = (
    "4096 × 64, from the transmitter to EP",
    "Its time over that at 1024 × 16",
    "Its peak memory above that at 1024 × 16",
)
_IMPORT = "`import otfs_torch`, after `import torch`"
# A full collection of torch's objects outlasts our import, and falls in either side's by chance.
_TIMED_IMPORT = """
import gc, time, torch
gc.collect()
start = time.process_time()
import otfs_torch
print(time.process_time() - start)
from benchmarks.processes import check_imports
check_imports()
"""


def speed() -> Rows:
    return _with_release(_speed, [case.label for case in _CASES.values()])


def slot_memory() -> Rows:
    return _with_release(_slot_memory, _SLOTS.values())


def growth() -> Rows:
    return _with_release(_growth, _GROWTH)


def importing() -> Rows:
    return _with_release(_importing, [_IMPORT])


def _with_release(measure: Callable[[Path], Rows], labels: Iterable[str]) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        try:
            extract(COMMIT, Path(folder))
        except MissingCommitError as error:
            yield from not_measured(labels, str(error))
        else:
            yield from measure(Path(folder))


def _speed(old: Path) -> Rows:
    with server(CHECKOUT) as today, server(old) as release:
        for name, case in _CASES.items():
            ours, theirs = _fastest(case.turns, partial(today, name), partial(release, name))
            mine, other = (
                f"{duration(turn.seconds / case.frames)}, {turn.errors:,} bit errors"
                for turn in (ours, theirs)
            )
            speed_up = theirs.seconds / ours.seconds
            yield Row(case.label, mine, f"{_PEER}, {other}", f"{ratio(speed_up)} as fast")
            yield Target(f"≥ {case.speed_up}×", speed_up >= case.speed_up)
            yield Target("≤ 5% more errors", ours.errors <= 1.05 * theirs.errors)


def _slot_memory(old: Path) -> Rows:
    for waveform, label in _SLOTS.items():
        (_, ours), (_, theirs) = _peaks(old, waveform)
        yield from _no_more_memory(label, ours, theirs)
        yield Target("< 1.5 GB", ours < 1.5e9)


def _growth(old: Path) -> Rows:
    limit = LARGE.num_cells * math.log(LARGE.num_cells, SMALL.num_cells) / SMALL.num_cells
    within = f"≤ {ratio(limit)} (MN log MN)"
    with server(CHECKOUT) as today, server(old) as release:
        jobs = [partial(side, name) for name in ("small", "large") for side in (today, release)]
        # A turn is four frames.
        small, old_small, large, old_large = (turn.seconds / 4 for turn in _fastest(2, *jobs))
    other = f"{_PEER}, {duration(old_large)}"
    yield Row(_GROWTH[0], duration(large), other, f"{ratio(old_large / large)} as fast")
    ours, theirs = large / small, old_large / old_small
    other = f"{_PEER}, {theirs:.1f}×"
    yield Row(_GROWTH[1], f"{ours:.1f}×", other, f"{ratio(ours / theirs)} the growth")
    yield Target("≤ 1×", ours <= theirs)
    yield Target(within, ours <= limit)
    # A difference, since the memory that Numba takes on any grid would flatter a ratio.
    (imports, low), (_, old_low) = _peaks(old, "small")
    (_, high), (_, old_high) = _peaks(old, "large")
    yield from _no_more_memory(_GROWTH[2], high - low, old_high - old_low)
    yield Target(within, high - imports <= limit * (low - imports))


def _importing(old: Path) -> Rows:
    # The first turn writes the bytecode.
    turns = [[run(root, "-c", _TIMED_IMPORT) for root in (CHECKOUT, old)] for _ in range(6)]
    ours, theirs = map(min, zip(*turns[1:], strict=True))
    yield from slower_by_at_most(1, _IMPORT, ours, _PEER, theirs)


def _fastest(turns: int, *jobs: Callable[[], Turn]) -> list[Turn]:
    """As `timing.in_turns`, for jobs that time themselves."""
    taken = [[job() for job in jobs] for _ in range(turns + 1)]
    return [min(side, key=lambda turn: turn.seconds) for side in zip(*taken[1:], strict=True)]


def _peaks(old: Path, case: str) -> list[list[int]]:
    """Today's and the release's peak bytes, each after the imports and after the job."""
    # The first run fills the kernels' cache, so that the second does not count the compiler.
    return [run(root, "-m", "benchmarks.footprint", case) for root in (CHECKOUT, CHECKOUT, old)][1:]


def _no_more_memory(label: str, ours: int, theirs: int) -> Rows:
    other = f"{_PEER}, {theirs / 1e6:,.0f} MB"
    yield Row(label, f"{ours / 1e6:,.0f} MB", other, f"{ratio(ours / theirs)} the memory")
    yield Target("≤ 1×", ours <= theirs)
