"""The rows that compare with a limit: one FFT, a smaller grid, the forward pass, one thread."""

import math
import time
from collections.abc import Callable, Iterator

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import otfs_torch as ot
from benchmarks.frames import EVA, GRID, TDL, frames_for
from benchmarks.timing import (
    Row,
    duration,
    faster_by,
    in_turns,
    peak_memory,
    ratio,
    slower_by_at_most,
)

_SLOT = ot.Grid(1200, 14, "cp", 84)
_SMALL, _LARGE = ot.Grid(1024, 16, "cp", 72), ot.Grid(4096, 64, "cp", 288)


def transforms() -> Iterator[Row]:
    dd = torch.randn(128, *GRID.shape, dtype=torch.complex64)
    modulator, demodulator = ot.Modulator(GRID), ot.Demodulator(GRID)
    waveform = modulator(dd)
    fft, *times = in_turns(
        lambda: torch.fft.ifft(dd, norm="ortho"),
        lambda: modulator(dd),
        lambda: demodulator(waveform),
        turns=200,
    )
    for job, ours in zip(("Modulate", "Demodulate"), times, strict=True):
        yield slower_by_at_most(2.5, job, ours / len(dd), "one FFT", fft / len(dd))


def ep_at_5g_size() -> Iterator[Row]:
    small, large = in_turns(_detection(GRID, 128), _detection(_SLOT, 8), turns=3)
    small, large = small / (128 * GRID.num_cells), large / (8 * _SLOT.num_cells)
    yield slower_by_at_most(2.5, "EP at 1200 × 14, a symbol", large, "at 64 × 16", small)


def oamp_net() -> Iterator[Row]:
    from examples.oamp_net import OAMPNet

    links = [ot.Link(GRID, ot.QAM(16), kind(10)) for kind in (OAMPNet, ot.EPDetector)]
    _, *frames = frames_for(links[0], EVA, 32, 20)
    ours, ep = in_turns(*(lambda link=link: link(*frames) for link in links))  # type: ignore[misc]
    yield slower_by_at_most(2, "A step of the example's OAMP-Net", ours / 320, "EP", ep / 320)


def slot_memory() -> Iterator[Row]:
    for waveform in ("otfs", "ofdm"):
        before, peak = peak_memory(_detect_once, _SLOT, 8, TDL, waveform)
        yield Row(
            f"`nr-1200x14`, 8 frames, channel and EP, {waveform.upper()}",
            f"{peak / 1e9:.2f} GB",
            f"after the imports, {before / 1e9:.2f} GB",
            f"{peak / 1e9:.2f} GB",
            "< 1.5 GB",
            peak < 1.5e9,
        )


def nslp() -> Iterator[Row]:
    grid, frames = ot.Grid(1024, 16, "rcp", 64), 32
    # DFT mixing takes one FFT as long as a column's allowed bins, and 614 is an awkward length.
    for mixing, bins in [("identity", 614), ("dft", 768), ("dft", 614)]:
        mask = (torch.arange(grid.num_cells) < 16 * bins).roll(-8 * bins)
        precoder = ot.NSLPPrecoder(grid, mask, mixing)
        symbols = torch.randn(frames, precoder.num_symbols, dtype=torch.complex64)
        # The paper's form is one M × |J_k| matrix a column. Its time does not depend on the values.
        matrices = torch.randn(16, 1024, precoder.num_symbols // 16, dtype=torch.complex64)
        by_column = symbols.view(frames, 16, -1).permute(1, 2, 0).contiguous()
        ours, theirs = in_turns(
            lambda p=precoder, x=symbols: p(x),  # type: ignore[misc]
            lambda p=matrices, x=by_column: p @ x,  # type: ignore[misc]
            turns=10,
        )
        job = f"NSLP at 1024 × 16, {mixing} mixing, {bins} bins a column"
        yield faster_by(10, job, ours / frames, "matrix form", theirs / frames)


def growth() -> Iterator[Row]:
    small, large = (grid.num_cells * math.log(grid.num_cells) for grid in (_SMALL, _LARGE))
    limit = large / small
    # One frame can be easy or hard, so both sizes take the same four channels, one at a time.
    times = in_turns(_one_by_one(_SMALL, 4), _one_by_one(_LARGE, 4), turns=1)
    peaks = [peak_memory(_detect_once, grid, 1, EVA, "otfs") for grid in (_SMALL, _LARGE)]
    sizes = [after - before for before, after in peaks]
    for name, grown, texts in [
        ("time", times[1] / times[0], [duration(seconds / 4) for seconds in times]),
        ("memory", sizes[1] / sizes[0], [f"{size / 1e6:.0f} MB" for size in sizes]),
    ]:
        yield Row(
            f"4096 × 64, one frame, transmitter to EP: {name}",
            texts[1],
            f"at 1024 × 16, {texts[0]}",
            ratio(grown),
            f"≤ {ratio(limit)} (MN log MN)",
            grown <= limit,
        )


def training() -> Iterator[Row]:
    link = ot.Link(GRID, ot.QAM(16), ot.NeuralDetector())
    bits, *frames = frames_for(link, EVA, 16, 20)
    optimizer = torch.optim.Adam(link.parameters(), 1e-5)

    @torch.enable_grad()
    def step() -> None:
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(link(*frames), bits.float()).backward()
        optimizer.step()

    forward, whole = in_turns(lambda: link(*frames), step)
    job = "A training step of `NeuralDetector`"
    yield slower_by_at_most(4, job, whole / len(bits), "forward with no graph", forward / len(bits))
    sizes: dict[int, list[int]] = {8: [], 64: []}
    for steps, saved in sizes.items():
        link = ot.Link(GRID, ot.QAM(16), ot.NeuralDetector(tolerance=0, cg_steps=steps))
        count = torch.autograd.graph.saved_tensors_hooks(
            lambda tensor, saved=saved: saved.append(tensor.nbytes),  # type: ignore[misc]
            id,  # type: ignore[arg-type]
        )
        with torch.enable_grad(), count:
            link(*frames)
    few, many = (sum(saved) / len(bits) for saved in sizes.values())
    yield Row(
        "Its saved tensors, at 64 CG steps",
        f"{many / 1e6:.2f} MB",
        f"at 8 steps, {few / 1e6:.2f} MB",
        ratio(many / few),
        "1×",
        many == few,
    )


def threads() -> Iterator[Row]:
    from otfs_torch.experiments import benchmark

    def sweep(count: int) -> None:
        torch.set_num_threads(count)
        systems = {"LMMSE": ot.LMMSEDetector(), "EP": ot.EPDetector()}
        benchmark("paths-32x16", systems, snr_db=[16, 20], frames=384, device="cpu")
        torch.set_num_threads(1)

    job = "A `paths-32x16` sweep on 2 threads"
    # Threads that share a core with other work spin while they wait, for minutes.
    wall, used = time.perf_counter(), time.process_time()
    sweep(1)
    if time.process_time() - used < 0.85 * (time.perf_counter() - wall):
        yield Row(job, "", "", "not measured: the machine was busy")
        return
    one, two = in_turns(lambda: sweep(1), lambda: sweep(2), turns=2, clock=time.perf_counter)
    other = f"1 thread, {duration(one)}"
    yield Row(job, duration(two), other, ratio(one / two))


def compiled() -> Iterator[Row]:
    link = ot.Link(GRID, ot.QAM(16), ot.LMMSEDetector(cg_steps=12))
    _, *frames = frames_for(link, EVA, 32, 20)
    fused = torch.compile(link, fullgraph=True)
    ours, eager = in_turns(lambda: fused(*frames), lambda: link(*frames))
    other = f"eager, {duration(eager / 32)}"
    yield Row("LMMSE under `torch.compile`", duration(ours / 32), other, ratio(eager / ours))


def _detection(grid: ot.Grid, count: int) -> Callable[[], object]:
    link = ot.Link(grid, ot.QAM(16))
    _, *frames = frames_for(link, EVA, count, 20)
    return lambda: link(*frames)


def _one_by_one(grid: ot.Grid, count: int) -> Callable[[], object]:
    link = ot.Link(grid, ot.QAM(16))
    bits, _, drawn, noise_var = frames_for(link, EVA, count, 20)
    assert isinstance(drawn, ot.Paths)

    def run() -> None:
        for frame, gain, doppler in zip(bits, drawn.gain, drawn.doppler, strict=True):
            paths = ot.Paths(gain, drawn.delay, doppler)
            link(ot.DDChannel(grid)(link.transmit(frame), paths, noise_var), paths, noise_var)

    return run


def _detect_once(grid: ot.Grid, count: int, model: ot.ChannelModel, waveform: str) -> None:
    torch.set_num_threads(1)
    link = ot.Link(grid, ot.QAM(16), waveform=waveform)
    with torch.no_grad():
        link(*frames_for(link, model, count, 20)[1:])
