"""Where a sweep's frames are cut into batches, which neither rounds nor workers affect."""

from dataclasses import dataclass

import torch

from otfs_torch.experiments.antennas import num_pairs
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.rounds import most_frames

# A batch's tensors stay in a core's cache.
_CPU_CELLS = 2**15
# The detectors' kernels hold this many frames in one SIMD vector.
_LANES = 16
# The shortest round. A CPU batch grows this far to fill a vector, at about 0.2 GB a worker.
_MOST_CPU_CELLS = 2**17
# An accelerator's first batch: 2,048 frames of 64 × 16, of the order of a point's default limit.
_ACCELERATOR_CELLS = 2**21
# The channel and EP peak at 1.6 kB a cell on a CPU. The rest is left for hungrier detectors.
_BYTES_PER_CELL = 4096


@dataclass(frozen=True)
class BatchSizes:
    """Spans of frames that start at `first` and double up to `largest`, counted from frame 0.

    Each process takes one batch from a span.
    """

    first: int
    largest: int
    limit: int

    def span_of(self, frame: int) -> range:
        """The span that holds `frame`."""
        size = self.first
        while 2 * size <= min(frame, self.largest):
            size *= 2
        start = frame - frame % size
        return range(start, min(start + size, self.limit))


def choose_sizes(
    scenario: Scenario, device: torch.device, batch_size: int | None, processes: int
) -> BatchSizes:
    cells, sweep = _cells(scenario), scenario.benchmark
    if batch_size is not None:
        first = largest = batch_size
    elif device.type == "cpu":
        first = largest = _cpu_frames(scenario)
    else:
        largest = max(1, _cells_that_fit(device) // cells)
        # Under a stopping rule, doubling keeps the frames past a point's end to about its own.
        first = largest if sweep.frames else min(largest, max(1, _ACCELERATOR_CELLS // cells))
    return BatchSizes(first * processes, largest * processes, most_frames(sweep))


def _cells(scenario: Scenario) -> int:
    """The channel's taps take most of a frame's memory, and each pair of antennas has its own."""
    return scenario.grid.num_cells * num_pairs(scenario)


def _cpu_frames(scenario: Scenario) -> int:
    cells = _cells(scenario)
    if _LANES * cells > _MOST_CPU_CELLS:
        return max(1, _CPU_CELLS // cells)
    # Tiny grids have short blocks, and a batch of more than eight would pass the first round.
    frames = min(_CPU_CELLS // cells, 8 * scenario.frames_per_block)
    return max(_LANES, frames - frames % _LANES)


def _cells_that_fit(device: torch.device) -> int:
    if device.type != "cuda":
        return _ACCELERATOR_CELLS
    # Not the free memory, which would cut the same sweep differently from run to run.
    return int(torch.cuda.get_device_properties(device).total_memory) // _BYTES_PER_CELL
