"""OTSM and AFDM against the error rates that their authors publish.

    python benchmarks/waveform_targets.py [--scale 1]

The OTSM figures are read from Thaj, Viterbo and Hong, "Orthogonal Time Sequency Multiplexing
Modulation: Analysis and Low-Complexity Receiver Design". The AFDM set-up is that of Bemani, Ksairi
and Kountouris, "Affine Frequency Division Multiplexing for Next Generation Wireless Communications".
"""

import argparse

import otfs_torch as ot
from otfs_torch.experiments import Scenario, benchmark

PUBLISHED_OTSM = {10: 3e-2, 15: 3.0e-3, 20: 7.9e-5}


def otsm(scale: float) -> None:
    channel = ot.FadingChannel("EVA", 500, fading="rays", fractional_delay=False)
    scenario = Scenario(ot.Grid(64, 64, "zp", 4), channel, order=4)
    system = {"OTSM": {"waveform": "otsm", "detector": "lmmse"}}
    print("| Published BER | At, dB | Here at, dB |", "|---" * 3 + "|", sep="\n")
    for snr_db, ber in PUBLISHED_OTSM.items():
        around, frames = [snr_db - 1, snr_db + 1], round(scale * 16384)
        results = benchmark(scenario, system, snr_db=around, frames=frames)
        print(f"| {ber:.1e} | {snr_db} | {results.snr_at('OTSM', ber)} |", flush=True)


def afdm(scale: float) -> None:
    scenario = Scenario(ot.Grid(16, 16, "rcp", 2), ot.RandomPaths(3, 2, 2), order=4)
    waveforms = {"OTFS": "otfs", "AFDM": {"type": "afdm", "max_doppler": 2}, "OCDM": "ocdm"}
    systems = {name: {"waveform": kind, "detector": "lmmse"} for name, kind in waveforms.items()}
    results = benchmark(scenario, systems, snr_db=[5, 10, 15, 20], frames=round(scale * 65536))
    print(results.table())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the number of frames")
    scale = parser.parse_args().scale
    otsm(scale)
    afdm(scale)


if __name__ == "__main__":
    main()
