"""What a shipped model does outside the conditions that it was trained in.

    python benchmarks/out_of_training.py paths-32x16 --rival EP --snr-db 20

It prints the table of the model's card: the model and a classical rival of its scenario on the same
test frames. Calibration is the errors that were counted over those that the LLRs predict, before
any decoder.
"""

import argparse
import math
import warnings
from typing import Any

import otfs_torch as ot
from otfs_torch._yaml import overridden
from otfs_torch.experiments import Scenario, benchmark, load_scenario
from otfs_torch.experiments.figures.leaderboard import markdown_ber


def conditions(scenario: Scenario, snr_db: float) -> dict[str, tuple[float, dict[str, Any]]]:
    grid = scenario.grid
    doppler = scenario.channel.limits(grid)[1]
    doubled: dict[str, Any]
    more: dict[str, Any]
    count = 7
    if isinstance(scenario.channel, ot.FixedPaths):
        doubled = {"channel.dopplers": [2 * k for k in scenario.channel.dopplers]}
        more = {
            "channel.delays": [*scenario.channel.delays, 1, 2, 3],
            "channel.dopplers": [*scenario.channel.dopplers, -1, 0, -2],
        }
    elif isinstance(scenario.channel, ot.FadingChannel):
        doubled = {"channel.speed_kmh": 2 * scenario.channel.speed_kmh}
        more = {"channel.profile": "TDL-A", "channel.delay_spread": 300e-9}
        count = 23
    else:
        doubled, more = {"channel.max_doppler": 2 * doppler}, {"channel.num_paths": count}
    tdl = {"type": "FadingChannel", "profile": "TDL-C", "delay_spread": 300e-9, "speed_kmh": 500}
    on_tdl: dict[str, Any] = {"channel": tdl}
    if scenario.pilot is not None:
        # The receiver is told the new limits, as it would be in use.
        doubled["pilot.max_doppler"] = 2 * doppler
        on_tdl |= {"pilot.max_delay": 3, "pilot.early_taps": 3}
    found = {
        "as trained": (snr_db, {}),
        "SNR − 10 dB": (snr_db - 10, {}),
        "SNR + 10 dB": (snr_db + 10, {}),
        "twice the Doppler": (snr_db, doubled),
        f"{count} paths": (snr_db, more),
        "TDL-C, 300 ns, 500 km/h": (snr_db, on_tdl),
        f"{2 * grid.num_delay} × {grid.num_doppler} grid": (
            snr_db,
            {"grid.num_delay": 2 * grid.num_delay},
        ),
    }
    if getattr(scenario.channel, "profile", None) == tdl["profile"]:
        del found["TDL-C, 300 ns, 500 km/h"]
    return found


def pair(scenario: Scenario, model: str, rival: str, changes: dict[str, Any]) -> dict[str, Any]:
    """Both systems, with one code and one knowledge. Pilots of their own get the new limits too."""
    theirs = scenario.benchmark.systems[rival]
    ours = {"model": model, **{k: theirs[k] for k in ("known_noise", "code") if k in theirs}}
    limits = {key: value for key, value in changes.items() if key.startswith("pilot.")}
    if limits and theirs.get("pilot"):
        ours["pilot"] = ot.model_info(model)["recipe"]["link"]["pilot"]
        ours, theirs = overridden(ours, limits), overridden(theirs, limits)
    return {"model": ours, "rival": theirs}


def row(scenario: Scenario, systems: dict[str, Any], snr_db: float, frames: int) -> list[str]:
    try:
        results = benchmark(scenario, systems, snr_db=[snr_db], frames=frames)
    except ValueError as error:
        if "precoder" not in str(error):
            raise
        return ["refused: the precoder fits one grid", "", "", "", ""]
    points = [results.point(name, snr_db) for name in systems]
    ratio, low, high = results.error_ratio("model", "rival", snr_db)
    countable = points[0].frame_errors >= 5
    counted = points[0].raw_errors or points[0].bit_errors
    predicted = points[0].raw_predicted_errors or points[0].predicted_errors
    return [
        *(markdown_ber(point) for point in points),
        f"{ratio:.2f} ({low:.2f}–{high:.2f})" if countable and math.isfinite(high) else "too few",
        f"{counted / predicted:.2f}" if countable else "too few",
        f"{1e3 * points[0].seconds_per_frame:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--rival", default="EP", help="a system of the model's scenario")
    parser.add_argument("--snr-db", type=float, required=True)
    parser.add_argument("--frames", type=int, default=512)
    args = parser.parse_args()
    name = ot.model_info(args.model)["recipe"]["scenario"]["name"]
    warnings.filterwarnings("ignore", ".*simulated in full")
    print(f"| Condition | Model's BER | {args.rival} | Ratio | Calibration | Model's ms a frame |")
    print("| --- | --: | --: | --: | --: | --: |")
    for label, (snr_db, changes) in conditions(load_scenario(name), args.snr_db).items():
        scenario = load_scenario(name, changes)
        cells = row(scenario, pair(scenario, args.model, args.rival, changes), snr_db, args.frames)
        print(f"| {' | '.join([label, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
