"""The rows that compare with a limit: one FFT, a smaller grid, the forward pass, plain EP."""

from collections.abc import Callable

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import otfs_torch as ot
from benchmarks.frames import EVA, GRID, SLOT, frames_for
from benchmarks.rows import Row, Rows, Target, duration, faster_by, ratio, slower_by_at_most
from benchmarks.timing import in_turns


def transforms() -> Rows:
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
        yield from slower_by_at_most(2.5, job, ours / len(dd), "one FFT", fft / len(dd))


def ep_at_5g_size() -> Rows:
    small, large = in_turns(_detection(GRID, 128), _detection(SLOT, 8), turns=3)
    small, large = small / (128 * GRID.num_cells), large / (8 * SLOT.num_cells)
    yield from slower_by_at_most(2.5, "EP at 1200 × 14, a symbol", large, "at 64 × 16", small)


def oamp_net() -> Rows:
    from examples.oamp_net import OAMPNet

    links = [ot.Link(GRID, ot.QAM(16), kind(10)) for kind in (OAMPNet, ot.EPDetector)]
    _, *frames = frames_for(links[0], EVA, 32, 20)
    ours, ep = in_turns(*(lambda link=link: link(*frames) for link in links))  # type: ignore[misc]
    yield from slower_by_at_most(2, "A step of the example's OAMP-Net", ours / 320, "EP", ep / 320)


def blind() -> Rows:
    from benchmarks.jobs import FRAMES, receiving
    from otfs_torch.experiments import load_scenario

    link, model = ot.load_model("blind-32x16"), load_scenario("blind-32x16").channel
    told = ot.Link(link.grid, link.constellation, ot.EPDetector(), link.precoder, link.pilot)
    ours, ep = in_turns(receiving(link, model, 13, known=False), receiving(told, model, 13))
    job, peer = "The `blind-32x16` receiver", "EP with the channel known"
    yield from slower_by_at_most(4, job, ours / FRAMES, peer, ep / FRAMES)


def nslp() -> Rows:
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
        yield from faster_by(10, job, ours / frames, "matrix form", theirs / frames)


def training() -> Rows:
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
    yield from slower_by_at_most(
        4, job, whole / len(bits), "forward with no graph", forward / len(bits)
    )
    sizes: dict[int, list[int]] = {8: [], 64: []}
    for steps, saved in sizes.items():
        link = ot.Link(
            GRID, ot.QAM(16), ot.NeuralDetector(solver="cg", tolerance=0, cg_steps=steps)
        )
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
    )
    yield Target("1×", many == few)


def compiled() -> Rows:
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
