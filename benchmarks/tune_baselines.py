"""Tune the classical systems of a scenario on validation frames.

    python benchmarks/tune_baselines.py paths-32x16 --snr-db 20 --frames 2048
    python benchmarks/tune_baselines.py blind-32x16 --snr-db 14 --systems "classical joint" \\
        --vary "pilot.power: [0.1, 0.12]" "detector.iterations: [6, 10]"

Each system runs with every combination of the settings, on the same frames. Without `--vary`, those
are the candidates for its EP, MP or MRC detector. With several SNRs, they are ranked by the Eb/N0
at the scenario's `target_fer`, which also pays for a pilot's boost.
"""

import argparse
import itertools
import math
from typing import Any

from otfs_torch._yaml import overridden, parse_yaml
from otfs_torch.experiments import Results, Sweep, benchmark, load_scenario

CANDIDATES: dict[str, dict[str, list[Any]]] = {
    "ep": {"iterations": [6, 10, 20], "damping": [0.5, 0.7, 0.9, 1.0]},
    "adaptive-ep": {"iterations": [10, 20], "damping": [0.7, 0.8, 0.9, 1.0]},
    "mp": {"iterations": [50, 200], "damping": [0.3, 0.6, 0.8]},
    "mrc": {"iterations": [5, 10, 20], "feedback": ["hard", "soft"]},
}


def variants(system: dict[str, Any], grid: dict[str, list[Any]]) -> dict[str, dict[str, Any]]:
    if {"model", "bound"} & system.keys():
        return {}
    detector = system["detector"]
    kind = detector if isinstance(detector, str) else detector["type"]
    grid = grid or {f"detector.{key}": values for key, values in CANDIDATES.get(kind, {}).items()}
    settings = (
        dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())
    )
    return {str(each): overridden(system, each) for each in settings if each}


def ranked(results: Results, name: str, sweep: Sweep) -> tuple[float, str]:
    points = [point for point in results.points if point.system == name]
    last = points[-1]
    counts = f"{last.bit_errors:7} errors {last.frame_errors:5} frames lost"
    line = f"{counts} {1e3 * last.seconds_per_frame:7.2f} ms  {name}"
    if len(points) == 1:
        return last.ber if last.code_rate is None else last.fer, line
    needed = (results.ebn0_for(name, sweep.target_fer) or [math.inf])[0]
    return needed, f"{needed:6.2f} dB {line}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--systems", nargs="*", help="default: all of the scenario's")
    parser.add_argument("--snr-db", type=float, nargs="+", required=True)
    parser.add_argument("--frames", type=int, default=2048)
    parser.add_argument("--vary", nargs="*", default=[], help="as 'dotted.key: [values]'")
    args = parser.parse_args()
    scenario = load_scenario(args.scenario)
    plain = {"detector": "ep", "pilot": scenario.settings().get("pilot")}
    grid = parse_yaml("\n".join(args.vary), "--vary") or {}
    for name in args.systems or scenario.benchmark.systems:
        candidates = variants({**plain, **scenario.benchmark.systems[name]}, grid)
        if not candidates:
            continue
        sweep = {"snr_db": args.snr_db, "frames": args.frames, "split": "validation"}
        results = benchmark(scenario, candidates, **sweep)
        print(name)
        for _, line in sorted(ranked(results, each, scenario.benchmark) for each in candidates):
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
