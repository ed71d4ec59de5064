"""Measures the speed table on one thread, and prints it as Markdown."""

import argparse
import os
import platform
from pathlib import Path

import torch

from benchmarks import peers, scaling
from benchmarks.timing import Row

_PAGE = Path(__file__).resolve().parents[1] / "docs" / "speed.md"
_START, _END = "<!-- speed table -->\n", "<!-- end of speed table -->"
_HEADER = "| Job | otfs_torch | Compared with | Result | Target | Met |\n|---|---|---|---|---|---|"


def main() -> None:
    options = argparse.Namespace()
    jobs = {
        "lmmse": peers.lmmse,
        "mp": lambda: peers.message_passing(options.whatshow_python),
        "tdl": peers.tdl,
        "transforms": scaling.transforms,
        "ep": scaling.ep_at_5g_size,
        "memory": scaling.slot_memory,
        "nslp": scaling.nslp,
        "growth": scaling.growth,
        "training": scaling.training,
        "threads": scaling.threads,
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
    parser.add_argument("--write", action="store_true", help="put the table in docs/speed.md")
    parser.add_argument(
        "--whatshow-python",
        type=Path,
        help="a Python that has whatshow-phy-mod-otfs; by default pip builds benchmarks/.venv",
    )
    parser.parse_args(namespace=options)
    if options.write and not set(usual) <= set(options.rows):
        parser.error("--write replaces the whole table, so it needs all the usual rows")
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    # glibc hands memory back to the system until it has freed a large block. Freeing one now keeps
    # a row's time from depending on which rows ran before it.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    lines = [f"{_processor()}, {os.cpu_count()} cores, torch {torch.__version__}.\n", _HEADER]
    print(*lines, sep="\n")
    with torch.no_grad():
        for name in options.rows:
            for row in jobs[name]():
                lines.append(_markdown(row))
                print(lines[-1], flush=True)
    if options.write:
        before, _, rest = _PAGE.read_text(encoding="utf-8").partition(_START)
        table = "\n".join(lines)
        _PAGE.write_text(f"{before}{_START}{table}\n{rest[rest.index(_END) :]}", encoding="utf-8")


def _markdown(row: Row) -> str:
    verdict = {True: "yes", False: "**no**", None: ""}[row.holds]
    return f"| {row.job} | {row.ours} | {row.other} | {row.result} | {row.target} | {verdict} |"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


if __name__ == "__main__":
    main()
