"""The stopping rule, and the rounds of frames after which it is checked."""

from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.settings import Sweep

# Frames are seeded in blocks and counted in rounds. Both depend on the grid and the antennas alone,
# so neither the batch size nor the number of workers or processes can change a result.
_BLOCKS_PER_ROUND = 8
_MOST_BLOCKS_PER_ROUND = 4096


def most_frames(sweep: Sweep) -> int:
    return sweep.frames or sweep.max_frames


def round_end(scenario: Scenario, start: int) -> int:
    """Where the round ends that follows `start` frames."""
    block = scenario.frames_per_block
    blocks = min(max(_BLOCKS_PER_ROUND, start // block // 4), _MOST_BLOCKS_PER_ROUND)
    return min(start + blocks * block, most_frames(scenario.benchmark))


def share_done(point: Point, sweep: Sweep) -> float:
    """How far a point has come. At 1 it is finished."""
    if sweep.frames is not None or not point.frames:
        return point.frames / (sweep.frames or 1)
    counts = (point.bit_errors, sweep.min_errors), (point.frame_errors, sweep.min_frame_errors)
    errors = min(seen / wanted if wanted else 1 for seen, wanted in counts)
    return min(1, max(errors, point.frames / sweep.max_frames))


def expected_frames(scenario: Scenario, point: Point | None) -> int:
    """Where an unfinished point will end if its errors keep their rate."""
    sweep = scenario.benchmark
    if sweep.frames is not None:
        return sweep.frames
    if point is None or not point.frames:
        return round_end(scenario, 0)
    needed = min(point.frames / share_done(point, sweep), sweep.max_frames)
    end = round_end(scenario, point.frames)
    while end < needed:
        end = round_end(scenario, end)
    return end
