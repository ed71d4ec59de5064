"""Links with several antennas: EP against one antenna, memory at 5G size, LMMSE against Sionna."""

import torch
from torch import Tensor

import otfs_torch as ot
from benchmarks.frames import count_errors, frames_for
from benchmarks.processes import CHECKOUT, run
from benchmarks.rows import Row, Rows, Target, duration, ratio, slower_by_at_most
from benchmarks.timing import in_turns
from otfs_torch.experiments import load_scenario

# Whole delays, which have a band, and fractional ones. Each SNR gives a BER near 1e-3.
_SCENARIOS = {"paths-32x16": (20, 16), "tdl-64x16": (12, 8)}
_SYMBOLS = 2**16
_MOST_BYTES = 4e9


def ep() -> Rows:
    for name, (alone_db, together_db) in _SCENARIOS.items():
        scenario = load_scenario(name)
        grid, qam = scenario.grid, ot.QAM(scenario.order)
        single = ot.Link(grid, qam)
        paired, plain = (
            ot.Link(grid, qam, ot.EPDetector(pair_streams=pairs), num_tx=2, num_rx=2)
            for pairs in (True, False)
        )
        _, *one = frames_for(single, scenario.channel, _SYMBOLS // single.num_symbols, alone_db)
        _, *two = frames_for(paired, scenario.channel, _SYMBOLS // paired.num_symbols, together_db)
        jobs = (single, one), (paired, two), (plain, two)
        alone, *times = in_turns(*(lambda job=job: job[0].receive(*job[1]) for job in jobs))
        for label, ours in zip(("", ", without pairs"), times, strict=True):
            job = f"EP on 2 × 2, the link of `{name}`, a symbol{label}"
            yield from slower_by_at_most(2.5, job, ours / _SYMBOLS, "1 × 1", alone / _SYMBOLS)


def memory() -> Rows:
    for waveform in ("otfs", "ofdm"):
        _, peak = run(CHECKOUT, "-m", "benchmarks.footprint", f"{waveform} 4x4")
        job = f"Peak memory of EP on 4 × 4 at 1200 × 14, 8 frames, {waveform.upper()}"
        yield Row(job, f"{peak / 1e9:.2f} GB", "", "")
        yield Target("< 4 GB", peak < _MOST_BYTES)


def lmmse() -> Rows:
    from sionna.phy.mimo import lmmse_equalizer

    scenario = load_scenario("mimo-32x16")
    link = ot.Link(scenario.grid, ot.QAM(16), ot.LMMSEDetector(), num_tx=2, num_rx=2)
    bits, received, channel, noise_var = frames_for(link, scenario.channel, 32, 16)
    # Sionna is handed each frame's matrix and received grid at no cost.
    operator = link.operator(channel)
    y = operator.layout.demodulate(received.flatten(1)).flatten(1)
    noise = noise_var * torch.eye(y.shape[-1], dtype=y.dtype).unsqueeze(0)

    def matrix(frame: int) -> Tensor:
        return operator.select(torch.tensor([frame])).to_dense().contiguous()

    first = matrix(0)
    ours, sionna = in_turns(
        lambda: link.receive(received, channel, noise_var),
        lambda: lmmse_equalizer(y[:1], first, noise),
    )
    ours /= len(bits)
    other, result = f"Sionna, {duration(sionna)}", f"{ratio(sionna / ours)} as fast"
    yield Row("LMMSE on `mimo-32x16`", duration(ours), other, result)
    solved = (lmmse_equalizer(y[i : i + 1], matrix(i), noise) for i in range(len(bits)))
    theirs = count_errors(torch.cat([link.constellation.demap(*each) for each in solved]), bits)
    found = count_errors(link.receive(received, channel, noise_var), bits)
    yield Row("Its bit errors", f"{found:,}", f"Sionna, {theirs:,}", f"{found / theirs - 1:+.1%}")
    yield Target("± 5%", abs(found / theirs - 1) <= 0.05)


def every_row() -> Rows:
    for rows in (ep, memory, lmmse):
        yield from rows()
