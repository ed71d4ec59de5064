"""The rows of the time that a first call spends compiling kernels."""

import tempfile

from benchmarks.processes import CHECKOUT, server
from benchmarks.rows import Row, Rows, Target, duration


def ep() -> Rows:
    for name, channel in [("ep", "EVA"), ("paths", "`paths-32x16`")]:
        with tempfile.TemporaryDirectory() as cache:
            empty, filled = _in_new_process(name, cache), _in_new_process(name, cache)
        job, other = f"The first call of EP on {channel}", f"kernels cached, {duration(filled)}"
        yield Row(
            f"{job}, 128 frames",
            duration(empty),
            other,
            f"{max(empty - filled, 0):.1f} s to compile",
        )
        yield Target("≤ 20 s", empty - filled <= 20)


def _in_new_process(name: str, cache: str) -> float:
    with server(CHECKOUT, NUMBA_CACHE_DIR=cache) as take_turn:
        turn = take_turn(name)
    # Drawing the frames may compile kernels that the receiver then finds ready.
    return turn.set_up + turn.seconds
