"""Taking up the points of an interrupted sweep."""

from pathlib import Path

import torch.distributed as dist

from otfs_torch.experiments.runs import (
    check_same_frames,
    rank_and_count,
    warn_of_changes,
)
from otfs_torch.experiments.sweeps.records import changed_systems
from otfs_torch.experiments.sweeps.results import RESULTS_FILE, Point, Results, load_results


def earlier_points(folder: Path | None, results: Results) -> list[Point]:
    """What the first process finds in its folder, for every process."""
    shared: list[list[Point]] = [[]]
    if folder is not None and (folder / RESULTS_FILE).is_file():
        earlier = load_results(folder)
        if changed := changed_systems(earlier.links, results.links):
            raise ValueError(
                f"{folder} cannot be resumed, since its systems have changed: {', '.join(changed)}"
            )
        check_same_frames(folder, earlier.scenario, results.scenario)
        started = earlier.environment.get("started_with", earlier.environment)
        if started != results.environment:
            results.environment["started_with"] = started
        # Each device draws other frames from the same seed.
        warn_of_changes(folder, earlier.environment, {"device": results.environment["device"]})
        shared = [earlier.points]
    if rank_and_count()[1] > 1:
        dist.broadcast_object_list(shared)
    return shared[0]
