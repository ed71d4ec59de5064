"""Tune the classical detectors of a scenario on validation frames.

    python benchmarks/tune_baselines.py paths-32x16 --snr-db 20 --frames 2048

Every EP, MP and MRC system of the scenario is run with each candidate setting on the same frames.
"""

import argparse
import itertools
from typing import Any

from otfs_torch.experiments import benchmark, load_scenario

CANDIDATES: dict[str, dict[str, list[Any]]] = {
    "ep": {"iterations": [6, 10, 20], "damping": [0.5, 0.7, 0.9, 1.0]},
    "mp": {"iterations": [50, 200], "damping": [0.3, 0.6, 0.8]},
    "mrc": {"iterations": [5, 10, 20], "feedback": ["hard", "soft"]},
}


def variants(system: dict[str, Any]) -> dict[str, dict[str, Any]]:
    detector = system.get("detector", "ep")
    detector = {"type": detector} if isinstance(detector, str) else detector
    grid = {} if {"model", "bound"} & system.keys() else CANDIDATES.get(detector["type"], {})
    settings = (
        dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())
    )
    return {str(s): {**system, "detector": {**detector, **s}} for s in settings if s}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--systems", nargs="*", help="default: all of the scenario's")
    parser.add_argument("--snr-db", type=float, required=True)
    parser.add_argument("--frames", type=int, default=2048)
    args = parser.parse_args()
    scenario = load_scenario(args.scenario)
    for name in args.systems or scenario.benchmark.systems:
        candidates = variants(dict(scenario.benchmark.systems[name]))
        if not candidates:
            continue
        sweep = {"snr_db": [args.snr_db], "frames": args.frames, "split": "validation"}
        print(name)
        for point in sorted(benchmark(scenario, candidates, **sweep).points, key=lambda p: p.ber):
            time = 1e3 * point.seconds_per_frame
            print(f"  {point.system:45} {point.bit_errors:7} errors {time:7.2f} ms", flush=True)


if __name__ == "__main__":
    main()
