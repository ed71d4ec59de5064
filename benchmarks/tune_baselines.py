"""Tune the classical systems of a scenario on validation frames.

    python benchmarks/tune_baselines.py paths-32x16 --snr-db 20 --frames 2048
    python benchmarks/tune_baselines.py blind-32x16 --snr-db 14 --systems "classical joint" \\
        --vary "pilot.power: [0.1, 0.12]" "detector.iterations: [6, 10]"

Each system runs with every combination of the settings, on the same frames. Without `--vary`, those
are the candidates for its EP, MP or MRC detector.
"""

import argparse
import itertools
from typing import Any

from otfs_torch._yaml import overridden, parse_yaml
from otfs_torch.experiments import benchmark, load_scenario

CANDIDATES: dict[str, dict[str, list[Any]]] = {
    "ep": {"iterations": [6, 10, 20], "damping": [0.5, 0.7, 0.9, 1.0]},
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--systems", nargs="*", help="default: all of the scenario's")
    parser.add_argument("--snr-db", type=float, required=True)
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
        sweep = {"snr_db": [args.snr_db], "frames": args.frames, "split": "validation"}
        points = benchmark(scenario, candidates, **sweep).points
        print(name)
        for point in sorted(points, key=lambda p: p.ber if p.code_rate is None else p.fer):
            counts = f"{point.bit_errors:7} errors {point.frame_errors:5} frames lost"
            print(f"  {counts} {1e3 * point.seconds_per_frame:7.2f} ms  {point.system}", flush=True)


if __name__ == "__main__":
    main()
