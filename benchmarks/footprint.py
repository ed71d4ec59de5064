"""Prints this process's peak resident bytes, before and after one case's channel and EP.

Release 0.1 runs this too. It is apart from `jobs`, whose imports would add to the peak.
"""

import json
import resource
import sys
from pathlib import Path

import torch

import otfs_torch as ot
from benchmarks.frames import EVA, LARGE, SLOT, SMALL, TDL, frames_for
from benchmarks.processes import check_imports

# The grid, the channel, the frames and the waveform. A name with " 4x4" behind it gets antennas.
_CASES = {
    "otfs": (SLOT, TDL, 8, "otfs"),
    "ofdm": (SLOT, TDL, 8, "ofdm"),
    "small": (SMALL, EVA, 1, "otfs"),
    "large": (LARGE, EVA, 1, "otfs"),
}


def main() -> None:
    case, *on_arrays = sys.argv[1].split()
    grid, model, count, waveform = _CASES[case]
    antennas = {"num_tx": 4, "num_rx": 4} if on_arrays else {}
    torch.set_num_threads(1)
    before = _peak()
    link = ot.Link(grid, ot.QAM(16), waveform=waveform, **antennas)
    with torch.no_grad():
        link(*frames_for(link, model, count, 20)[1:])
    check_imports()
    print(json.dumps([before, _peak()]))


def _peak() -> int:
    if sys.platform == "linux":
        # Unlike getrusage, this does not inherit the parent's peak.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    main()
