"""The row of what a training step asks of a GPU, counted on the tests' simulated device."""

from benchmarks.processes import CHECKOUT, run
from benchmarks.rows import Row, Rows, Target, not_measured

_JOB = "A training step of `blind-32x16` on a simulated GPU"
_SCRIPT = "tests/kernel_counts.py"


def training_step() -> Rows:
    if not (CHECKOUT / _SCRIPT).exists():
        yield from not_measured([_JOB], f"`{_SCRIPT}` is missing")
        return
    counts = run(CHECKOUT, _SCRIPT)
    transfers = f"{counts['host_reads']:,} host reads, {counts['uploads']:,} uploads"
    yield Row(_JOB, f"{counts['kernels']:,} kernels", "", transfers)
    yield Target("≤ 5,000 kernels", counts["kernels"] <= 5000)
    yield Target("no host read", counts["host_reads"] == 0)
