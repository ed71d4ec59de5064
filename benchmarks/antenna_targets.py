"""The classical detectors on arrays of antennas: their error rates, and how sure they are.

    python benchmarks/antenna_targets.py

Each row runs every detector on the same test frames of `mimo-32x16`, with some settings replaced.
"""

from typing import Any

from otfs_torch.experiments import benchmark, load_scenario
from otfs_torch.experiments.figures.leaderboard import markdown_ber

SYSTEMS = {
    "LMMSE": {"detector": "lmmse"},
    "EP without pairs": {"detector": {"type": "ep", "pair_streams": False}},
    "EP": {"detector": "ep"},
}
TDL = {"type": "FadingChannel", "profile": "TDL-C", "delay_spread": 300e-9, "speed_kmh": 500}
HIGH = {"order": 4, "correlation": "high"}
# (label, Es/N0 in dB, frames, settings)
CASES: list[tuple[str, float, int, dict[str, Any]]] = [
    ("2 × 2", 16, 2048, {}),
    ("2 × 2", 19, 4096, {}),
    ("1 stream to 2 antennas", 14, 2048, {"num_tx": 1}),
    ("2 × 2, TDL-C at 500 km/h", 17, 512, {"channel": TDL}),
    ("2 × 2, QPSK, high correlation", 18, 1024, HIGH),
    ("4 × 4", 12, 256, {"num_tx": 4, "num_rx": 4}),
    ("4 × 4, QPSK, high correlation", 36, 128, {**HIGH, "num_tx": 4, "num_rx": 4}),
]


def main() -> None:
    print(f"| Link | Es/N0 | Frames | {' | '.join(SYSTEMS)} |")
    print("|---" + "|--:" * (2 + len(SYSTEMS)) + "|")
    for label, snr_db, frames, settings in CASES:
        scenario = load_scenario("mimo-32x16", settings)
        results = benchmark(scenario, SYSTEMS, snr_db=[snr_db], frames=frames)
        cells = [
            f"{markdown_ber(point)} ({point.bit_errors / point.predicted_errors:,.2f})"
            for point in results.points
        ]
        print(f"| {label} | {snr_db:g} dB | {frames:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
