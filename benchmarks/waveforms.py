"""EP's time on each waveform, against that on OTFS with the same channel and padding."""

import dataclasses

import otfs_torch as ot
from benchmarks.jobs import FRAMES, receiving
from benchmarks.rows import Rows, slower_by_at_most
from benchmarks.timing import in_turns
from otfs_torch.experiments import load_scenario

# Fractional delays, and the whole ones that give OTFS its fastest solver.
_SCENARIOS = {"tdl-64x16": 16, "paths-32x16": 20}
_RIVALS = {
    "cp": {"OTSM": "otsm", "DFT-s-OFDM": "dft-s-ofdm", "OFDM": "ofdm"},
    "rcp": {"AFDM": "afdm", "OCDM": "ocdm"},
}


def ep() -> Rows:
    for name, snr_db in _SCENARIOS.items():
        scenario = load_scenario(name)
        for padding, rivals in _RIVALS.items():
            grid, qam = dataclasses.replace(scenario.grid, padding=padding), ot.QAM(scenario.order)
            links = {label: ot.Link(grid, qam, waveform=kind) for label, kind in rivals.items()}
            if "OFDM" in links:
                predicting = ot.EPDetector(solver="cg")
                links['OFDM with `solver="cg"`'] = ot.Link(grid, qam, predicting, waveform="ofdm")
            every = [ot.Link(grid, qam), *links.values()]
            otfs, *times = in_turns(*(receiving(link, scenario.channel, snr_db) for link in every))
            for label, ours in zip(links, times, strict=True):
                job = f"EP on `{name}`, {label}"
                yield from slower_by_at_most(2, job, ours / FRAMES, "OTFS", otfs / FRAMES)
