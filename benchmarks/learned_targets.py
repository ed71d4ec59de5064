"""Each shipped receiver against its tuned rivals, at the SNR where it is judged.

    python benchmarks/learned_targets.py [SCENARIO ...]

Unlike the leaderboard, which stops each system on an error count, every system here runs the same
number of test frames, so each ratio has all of them behind it.
"""

import argparse

from otfs_torch.experiments import benchmark, load_scenario

# (scenario, Es/N0 in dB, frames, rivals)
TRIALS = [
    ("notch-32x16", 14, 4096, ["paper's precoder, LMMSE", "paper's precoder, EP",
                               "DFT precoder, EP"]),
    ("reference-8x8", 15, 20480, ["MP", "EP"]),
    ("reference-8x8", 20, 163840, ["MP", "EP"]),
    ("paths-32x16", 20, 8192, ["EP", "EP, 7 steps"]),
    ("amplifier-32x16", 24, 8192, ["EP, distortion as noise", "EP, told the amplifier",
                                   "adaptive EP"]),
    ("pilot-32x16", 13.5, 4096, ["EP, data-aided", "EP, data-aided, sparse", "EP, channel known"]),
    ("overloaded-32x16", 6, 512, ["EP"]),
    ("overloaded-32x16", 9, 2048, ["EP", "EP without pairs", "bound"]),
    ("overloaded-32x16", 12, 2048, ["EP", "bound"]),
]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help="default: all that have a shipped receiver")
    chosen = parser.parse_args().scenarios
    print("| Scenario | System | BER | Errors | Neural's errors over these | ms a frame |")
    print("| --- | --- | --: | --: | --: | --: |")
    for name, snr_db, frames, rivals in TRIALS:
        if chosen and name not in chosen:
            continue
        scenario = load_scenario(name)
        systems = {system: scenario.benchmark.systems[system] for system in ["neural", *rivals]}
        results = benchmark(scenario, systems, snr_db=[snr_db], frames=frames)
        for point in results.points:
            first = point.system == "neural"
            ratio, low, high = results.error_ratio("neural", point.system, snr_db)
            cells = [
                f"`{name}`, {snr_db:g} dB, {frames:,} frames" if first else "",
                point.system,
                f"{point.ber:.2e}".replace("e-0", "e-"),
                f"{point.bit_errors:,}",
                "" if first else f"{ratio:.3f} ({low:.3f}–{high:.3f})",
                f"{1e3 * point.seconds_per_frame:.3g}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
