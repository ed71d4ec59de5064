"""The time that `otfs-torch export` takes, its files' size, and their agreement with the link.

    python benchmarks/exports.py [MODEL ...] [--frames N]

Times are CPU seconds on one thread. The export's is the whole command's, with its imports and its
own check. The frames are test frames of another seed than that check's.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from otfs_torch._files import shipped_names
from otfs_torch.experiments.exports.channel_forms import choose_form
from otfs_torch.experiments.exports.sources import link_and_scenario

COLUMNS = [
    "Model",
    "Export, s",
    "Receiver, MB",
    "Load, s",
    "Es/N0, dB",
    "Bit errors",
    "The link's",
    "LLR difference",
    "ms a frame",
    "The link's",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=shipped_names("models", ".safetensors"))
    parser.add_argument("--frames", type=int, default=128)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(f"| {' | '.join(COLUMNS)} |\n| --- |{' --: |' * (len(COLUMNS) - 1)}")
    for model in args.models:
        with tempfile.TemporaryDirectory() as folder, torch.no_grad():
            print(f"| {' | '.join(_row(model, Path(folder), args.frames))} |", flush=True)


def _row(model: str, folder: Path, count: int) -> list[str]:
    before = os.times()
    command = [sys.executable, "-m", "otfs_torch", "export", model, "--out", str(folder)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    seconds = sum(os.times()[2:4]) - sum(before[2:4])
    described = json.loads((folder / "link.json").read_text())
    receiver, loading = _timed(lambda: torch.export.load(folder / "receiver.pt2").module())

    link, scenario = link_and_scenario(model, None, None)
    snr_db = described["check"]["snr_db"]
    frames = scenario.draw(count, link.num_bits, snr_db, seed=1)
    received = scenario.propagate(link.transmit(frames.bits), frames)
    inputs, told = [received], []
    if link.pilot is None:
        told = [frames.channel, frames.told_noise_var]
        inputs += [*choose_form(scenario, told[0]).tensors(told[0]).values(), told[1]]
    link.receive(received, *told)  # The first call loads the kernels.
    expected, link_seconds = _timed(lambda: link.receive(received, *told))
    found, program_seconds = _timed(lambda: receiver(*inputs))
    differences = (found - expected).norm(dim=1) / expected.norm(dim=1)
    return [
        f"`{model}`",
        f"{seconds:.0f}",
        f"{(folder / 'receiver.pt2').stat().st_size / 1e6:.1f}",
        f"{loading:.1f}",
        f"{snr_db:g}",
        *(f"{int(((llr > 0) != frames.bits).sum()):,}" for llr in (found, expected)),
        f"{differences.median():.0e}".replace("e-0", "e-"),
        *(f"{1e3 * spent / count:.3g}" for spent in (program_seconds, link_seconds)),
    ]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


if __name__ == "__main__":
    main()
