"""Measures the speed table on one thread, and prints it as Markdown, then the missed targets."""

import argparse
import os
import platform
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

import torch

from benchmarks import (
    antennas,
    arithmetic,
    cores,
    first_call,
    gpu,
    launches,
    peers,
    release,
    scaling,
    waveforms,
)
from benchmarks.rows import Row

_PAGE = Path(__file__).resolve().parents[1] / "docs" / "speed.md"
_HEADINGS = ("Job", "otfs_torch", "Compared with", "Result")


def main() -> None:
    options = argparse.Namespace()
    jobs = {
        "release": release.speed,
        "blind": scaling.blind,
        "waveforms": waveforms.ep,
        "antennas": antennas.every_row,
        "kernel": arithmetic.banded,
        "lmmse": peers.lmmse,
        "mp": lambda: peers.message_passing(options.whatshow_python),
        "tdl": peers.tdl,
        "transforms": scaling.transforms,
        "ep": scaling.ep_at_5g_size,
        "oamp": scaling.oamp_net,
        "memory": release.slot_memory,
        "nslp": scaling.nslp,
        "growth": release.growth,
        "training": scaling.training,
        "launches": launches.training_step,
        "import": release.importing,
        "first-call": first_call.ep,
        "threads": cores.sweep,
        "compile": scaling.compiled,
    }
    usual = [name for name in jobs if name != "compile"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--rows",
        nargs="+",
        choices=jobs,
        default=usual,
        metavar="ROW",
        help=f"of {', '.join(jobs)}; by default all but compile, which needs a C++ compiler",
    )
    parser.add_argument("--gpu", action="store_true", help="measure the GPU's table instead")
    parser.add_argument("--write", action="store_true", help="put the table in docs/speed.md")
    parser.add_argument(
        "--whatshow-python",
        type=Path,
        help="a Python that has whatshow-phy-mod-otfs; by default pip builds benchmarks/.venv",
    )
    parser.parse_args(namespace=options)
    if options.write and not set(usual) <= set(options.rows):
        parser.error("--write replaces the whole table, so it needs all the usual rows")
    if options.gpu and not torch.cuda.is_available():
        parser.error("--gpu needs a CUDA device, and torch finds none")
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    # glibc hands memory back to the system until it has freed a large block. Freeing one now keeps
    # a row's time from depending on which rows ran before it.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    machine = f"{_processor()}, {os.cpu_count()} cores, torch {torch.__version__}.\n"
    name, chosen = "speed table", [jobs[row] for row in options.rows]
    if options.gpu:
        name, chosen = "GPU table", gpu.JOBS
        machine = f"{torch.cuda.get_device_name()}, with {machine}"
    lines = [machine, _markdown(_HEADINGS), "|---" * len(_HEADINGS) + "|"]
    missed = []
    print(*lines, sep="\n")
    with torch.no_grad():
        for job in chosen:
            for found in job():
                if isinstance(found, Row):
                    lines.append(_markdown(astuple(found)))
                    print(lines[-1], flush=True)
                elif not found.met:
                    missed.append(f"Missed {found.text}: {lines[-1]}")
    if not options.gpu:  # The GPU's rows have no targets.
        print("", *missed or ["No measured row missed a target."], sep="\n")
    if options.write:
        start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
        before, _, rest = _PAGE.read_text(encoding="utf-8").partition(start)
        table = "\n".join(lines)
        _PAGE.write_text(f"{before}{start}{table}\n{rest[rest.index(end) :]}", encoding="utf-8")


def _markdown(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


if __name__ == "__main__":
    main()
