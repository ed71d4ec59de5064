"""OTSM and AFDM against the error rates that their authors publish.

    python benchmarks/waveform_targets.py [--scale 1]

docs/waveforms.md names the two papers and their set-ups.
"""

import argparse

import otfs_torch as ot
from otfs_torch.experiments import Scenario, benchmark

PUBLISHED_OTSM = {10: 3e-2, 15: 3.0e-3, 20: 7.9e-5}
WAVEFORMS = {"OTFS": "otfs", "AFDM": {"type": "afdm", "max_doppler": 2}, "OCDM": "ocdm"}


def otsm(scale: float) -> None:
    channel = ot.FadingChannel("EVA", 500, fading="rays", fractional_delay=False)
    scenario = Scenario(ot.Grid(64, 64, "zp", 4), channel)
    system = {"OTSM": {"waveform": "otsm", "detector": "lmmse"}}
    print("| Published BER | Published SNR, dB | SNR here, dB |", "|--:" * 3 + "|", sep="\n")
    for snr_db, ber in PUBLISHED_OTSM.items():
        around = [snr_db - 1, snr_db, snr_db + 1]
        results = benchmark(scenario, system, snr_db=around, frames=round(scale * 16384))
        found = results.snr_for("OTSM", ber)
        here = "more than 1 dB away" if found is None else f"{found:.2f}"
        print(f"| {ber:.1e} | {snr_db} | {here} |".replace("e-0", "e-"), flush=True)


def afdm(scale: float) -> None:
    scenario, snrs = Scenario(ot.Grid(16, 16, "rcp", 2), ot.RandomPaths(3, 2, 2)), [10, 15, 20]
    systems = {name: {"waveform": kind, "detector": "lmmse"} for name, kind in WAVEFORMS.items()}
    results = benchmark(scenario, systems, snr_db=snrs, frames=round(scale * 65536))
    print("\n| SNR, dB | OTFS's BER | AFDM's errors over OTFS's | OCDM's |")
    print("|--:" * 4 + "|")
    for snr_db in snrs:
        ratios = (results.error_ratio(name, "OTFS", snr_db) for name in ("AFDM", "OCDM"))
        cells = " | ".join("{:.3f} ({:.3f} to {:.3f})".format(*ratio) for ratio in ratios)
        ber = results.point("OTFS", snr_db).ber
        print(f"| {snr_db} | {ber:.2e} | {cells} |".replace("e-0", "e-"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the number of frames")
    scale = parser.parse_args().scale
    otsm(scale)
    afdm(scale)


if __name__ == "__main__":
    main()
