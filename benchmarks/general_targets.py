"""The model `general` against EP and the classical adaptive receiver, on unseen grids.

    python benchmarks/general_targets.py [TABLE ...] [--model general] [--scale 1] [--split test]

All receivers of a row meet the same frames. EP is `EPDetector()`, and tuned EP has 20 steps at a
damping of 0.9, as adaptive EP has. Both plain EPs always get the true noise variance.
Calibration is the model's counted errors
over those that its LLRs predict. Times are processor times on one thread, taken in turns.
"""

import argparse
import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

import otfs_torch as ot
from otfs_torch._config import Reader
from otfs_torch.experiments import load_scenario
from otfs_torch.experiments.sweeps.intervals import paired_ratio
from otfs_torch.experiments.systems import build_system

_BATCH_CELLS = 2**15


@dataclass(frozen=True)
class Row:
    label: str
    scenario: str
    snr_db: float
    frames: int
    changes: dict[str, Any] = field(default_factory=dict)
    system: dict[str, Any] = field(default_factory=dict)


def grid(delays: int, dopplers: int) -> dict[str, int]:
    return {"grid.num_delay": delays, "grid.num_doppler": dopplers}


def walk(delays: int, step: float = 0.012) -> dict[str, float]:
    """Phase noise of `step` radians a sample, at a subcarrier spacing of 15 kHz."""
    return {"phase_noise_hz": step**2 * delays * 15e3 / (2 * math.pi)}


def amplifier(backoff_db: float, **others: float) -> dict[str, Any]:
    return {"amplifier": {"backoff_db": backoff_db, **others}}


def impulses(probability: float, power_db: float) -> dict[str, Any]:
    return {"impulsive_noise": {"probability": probability, "power_db": power_db}}


SMALL, PATHS, TDL, SLOT = "reference-8x8", "paths-32x16", "tdl-64x16", "nr-1200x14"
OFDM, MIXER, QAM16 = {"waveform": "ofdm"}, {"gain_db": 1.5, "phase_deg": 10}, {"order": 16}
BLIND = {"pilot": {"type": "superimposed", "max_delay": 6, "max_doppler": 3}, "known_noise": False}
TABLES = {
    "clean": [
        Row("8 × 8, paths, QPSK", SMALL, 14, 16384),
        Row("8 × 8, paths, 16-QAM", SMALL, 22, 16384, QAM16),
        Row("8 × 8, paths, 256-QAM", SMALL, 36, 8192, {"order": 256}),
        Row("8 × 8, paths, QPSK, OFDM", SMALL, 18, 4096, {"grid.padding": "cp"}, OFDM),
        Row("32 × 16, paths, QPSK", PATHS, 12, 2048, {"order": 4}),
        Row("32 × 16, paths, 16-QAM", PATHS, 12, 256),
        Row("32 × 16, paths, 16-QAM", PATHS, 20, 2048),
        Row("32 × 16, paths, 16-QAM", PATHS, 23, 4096),
        Row("32 × 16, paths, 64-QAM", PATHS, 27, 2048, {"order": 64}),
        Row("32 × 16, paths, 256-QAM", PATHS, 33, 2048, {"order": 256}),
        Row("32 × 16, paths, 64-QAM, OFDM", PATHS, 30, 512, {"order": 64}, OFDM),
        Row("64 × 16, EVA, zero padding, QPSK", "eva-64x16", 13, 1024),
        Row("64 × 16, TDL-C, QPSK", TDL, 13, 1024),
        Row("64 × 16, TDL-C, 16-QAM", TDL, 20, 1024, QAM16),
        Row("64 × 16, TDL-C, 256-QAM", TDL, 33, 512, {"order": 256}),
        Row("64 × 16, TDL-C, QPSK, OFDM", TDL, 18, 256, {}, OFDM),
        Row("64 × 16, TDL-C, 256-QAM, OFDM", TDL, 36, 256, {"order": 256}, OFDM),
        Row("1200 × 14, TDL-C, QPSK", SLOT, 10, 32, {"order": 4}),
        Row("1200 × 14, TDL-C, 16-QAM", SLOT, 17.5, 64),
        Row("1200 × 14, TDL-C, 256-QAM", SLOT, 31, 32, {"order": 256}),
        Row("1200 × 14, TDL-C, 16-QAM, OFDM", SLOT, 22, 16, {}, OFDM),
    ],
    "faults": [
        *(Row(f"Amplifier at {db} dB", PATHS, 23, 2048, amplifier(db)) for db in (0, 3, 6, 9, 15)),
        Row("Amplifier at 3 dB, 64 × 16, TDL-C", TDL, 23, 512, QAM16 | amplifier(3)),
        Row("Amplifier at 3 dB, 1200 × 14, TDL-C", SLOT, 23, 16, amplifier(3)),
        Row("Amplifier at 3 dB, OFDM", PATHS, 23, 512, amplifier(3), OFDM),
        Row("Amplifier at 3 dB with 15° AM/PM", PATHS, 23, 2048, amplifier(3, phase_deg=15)),
        Row("Phase noise", PATHS, 23, 2048, walk(32)),
        Row("Phase noise, 64 × 16, TDL-C", TDL, 23, 512, QAM16 | walk(64)),
        Row("Phase noise, 128 × 32", PATHS, 23, 128, grid(128, 32) | walk(128)),
        Row("Phase noise, 1200 × 14, TDL-C", SLOT, 23, 48, walk(1200)),
        Row("Phase noise, OFDM", PATHS, 23, 512, walk(32), OFDM),
        Row("Impulses: 0.2% at 10 dB", PATHS, 23, 2048, impulses(0.002, 10)),
        Row("Impulses: 1% at −5 dB", PATHS, 23, 2048, impulses(0.01, -5)),
        Row("Impulses: 10% at −13 dB", PATHS, 23, 2048, impulses(0.1, -13)),
        Row("IQ imbalance at the receiver", PATHS, 23, 2048, {"iq_imbalance": MIXER}),
        Row("IQ imbalance at the transmitter", PATHS, 23, 2048, {"transmit_iq_imbalance": MIXER}),
        Row("ADC of 4 bits", PATHS, 23, 1024, {"adc": {"bits": 4}}),
        *(
            Row(f"`noise_var` {db:+} dB{label}", name, snr_db, frames, {"noise_var_error_db": db})
            for label, name, snr_db, frames in [
                ("", PATHS, 20, 2048),
                (", 8 × 8, QPSK", SMALL, 14, 8192),
                (", 64 × 16, TDL-C, QPSK", TDL, 13, 512),
            ]
            for db in (-6, 6)
        ),
    ],
    "others": [
        Row("AFDM", PATHS, 20, 1024, {"grid.padding": "rcp"}, {"waveform": "afdm"}),
        Row("DFT-s-OFDM, QPSK", PATHS, 12, 1024, {"order": 4}, {"waveform": "dft-s-ofdm"}),
        Row("BPSK", PATHS, 8, 1024, {"order": 2}),
        Row("32-APSK", PATHS, 24, 512, {"order": 32}),
        Row("A precoder under a mask", "notch-32x16", 13, 1024),
        Row("An embedded pilot", "pilot-32x16", 13, 1024),
        Row("A superimposed pilot", "blind-32x16", 12, 512, {}, BLIND),
        Row("2 × 2 antennas", "mimo-32x16", 15, 512),
        Row("2 × 2, amplifier and phase noise", "mimo-32x16", 18, 256, amplifier(4) | walk(32)),
    ],
}


@torch.no_grad()
def measure(row: Row, detectors: dict[str, nn.Module], scale: float, split: str) -> list[str]:
    scenario = load_scenario(row.scenario, row.changes)
    system = build_system(scenario, row.system, Reader(row.scenario))
    total, size = math.ceil(scale * row.frames), max(1, _BATCH_CELLS // scenario.grid.num_cells)
    counts: dict[str, list[Tensor]] = {name: [] for name in detectors}
    seconds, predicted = dict.fromkeys(detectors, 0.0), 0.0
    # The first batch runs twice, so that no kernel is loaded while the clock runs.
    for turn, first in enumerate([0, *range(0, total, size)]):
        numbers = range(first, min(total, first + size) if turn else 1)
        frames = scenario.numbered_frames(numbers, system.num_bits, row.snr_db, split=split)
        received = scenario.propagate(system.transmit(frames), frames)
        for name, detector in detectors.items():
            system.link.detector, start = detector, time.process_time()
            told = frames.noise_var if name in ("EP", "tuned") else frames.told_noise_var
            noise_var = told if system.known_noise else None
            llr = system.link.receive(received, system.channel_for(frames), noise_var)
            if turn:
                seconds[name] += time.process_time() - start
                counts[name].append((((llr > 0) != frames.bits) | llr.isnan()).sum(-1))
                predicted += float(torch.sigmoid(-llr.abs()).sum()) * (name == "model")
    errors = {name: torch.cat(parts) for name, parts in counts.items()}
    ours, theirs = errors["model"], errors["EP"]
    sums = ours, theirs, ours * ours, theirs * theirs, ours * theirs
    ratio, low, high = paired_ratio([int(each.sum()) for each in sums])
    over = {name: float(each.sum() / theirs.sum()) for name, each in errors.items()}
    return [
        f"{row.label}, {row.snr_db:g} dB",
        f"{float(theirs.sum()) / (total * system.num_bits):.1e}".replace("e-0", "e-"),
        *(shown(over[name]) for name in detectors if name not in ("EP", "model")),
        f"**{shown(ratio)}** ({shown(low)}–{shown(high)})",
        f"{float(ours.sum()) / predicted:.2f}" if int((ours > 0).sum()) >= 5 else "too few",
        f"{seconds['model'] / seconds['EP']:.1f}",
    ]


def shown(ratio: float) -> str:
    return f"{ratio:.3f}" if ratio < 0.1 else f"{ratio:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; default: all")
    parser.add_argument("--model", default="general")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the frames")
    parser.add_argument("--split", default="test", help="validation, while a design is chosen")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*simulated in full")
    detectors = {
        "EP": ot.EPDetector(),
        "tuned": ot.EPDetector(20, 0.9),
        "adaptive": ot.AdaptiveEPDetector(20),
        "model": ot.load_model(args.model).detector,
    }
    for name in args.tables or TABLES:
        print("\n| Link | EP's BER | Tuned EP | Adaptive EP | `general` | Calibration | Time |")
        print("| --- | --: | --: | --: | --: | --: | --: |")
        for row in TABLES[name]:
            print(f"| {' | '.join(measure(row, detectors, args.scale, args.split))} |", flush=True)


if __name__ == "__main__":
    main()
