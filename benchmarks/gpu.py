"""The rows of the GPU's table: against one thread of its host, and against peers on the GPU."""

import time
from collections.abc import Callable, Iterator

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import otfs_torch as ot
from benchmarks.frames import EVA, GRID, TDL, count_errors, frames_for
from benchmarks.rows import Row, duration, ratio
from benchmarks.timing import in_turns

DEVICE = "cuda"
_FEW, _MANY = 32, 4096


def detectors() -> Iterator[Row]:
    cases = {
        "LMMSE": (ot.LMMSEDetector(), 16, 20),
        "EP": (ot.EPDetector(), 16, 20),
        "MP, 10 iterations, QPSK": (ot.MPDetector(10), 4, 10),
    }
    for name, (detector, order, snr_db) in cases.items():
        link = ot.Link(GRID, ot.QAM(order), detector, check_values=False)
        bits, *frames = frames_for(link, EVA, 4 * _FEW, snr_db)
        (host,) = _timed(lambda link=link, frames=frames: link(*frames), turns=1)
        expected = count_errors(link(*frames), bits)
        found = count_errors(link.to(DEVICE)(*_moved(frames)).cpu(), bits)
        for count in (_FEW, _MANY):
            (ours,) = _timed(_detection(link, EVA, count, snr_db))
            yield _row(f"{name}, {count:,} frames", ours / count, "CPU", host / len(bits))
        excess = f"{found - expected:+,}"
        yield Row("Its bit errors on the CPU's frames", f"{found:,}", f"CPU, {expected:,}", excess)


def peers() -> Iterator[Row]:
    from sionna.phy.mimo import lmmse_equalizer

    link = ot.Link(GRID, ot.QAM(16), ot.LMMSEDetector(), check_values=False).to(DEVICE)
    _, received, paths, noise_var = frames_for(link, EVA, 2 * _FEW, 20, DEVICE)
    matrix = link.operator(paths).to_dense().contiguous()
    y = ot.Demodulator(GRID)(received).flatten(1)
    noise = noise_var * torch.eye(GRID.num_cells, dtype=y.dtype, device=DEVICE).unsqueeze(0)

    def cholesky() -> torch.Tensor:
        factor = torch.linalg.cholesky(matrix.mH @ matrix + noise)
        return torch.cholesky_solve(matrix.mH @ y.unsqueeze(-1), factor)

    ours, *theirs = _timed(
        _detection(link, EVA, _MANY, 20), lambda: lmmse_equalizer(y, matrix, noise), cholesky
    )
    for peer, seconds in zip(("Sionna", "dense Cholesky"), theirs, strict=True):
        yield _row(f"LMMSE, {_MANY:,} frames", ours / _MANY, f"{peer} on the GPU", seconds / len(y))


def layers() -> Iterator[Row]:
    grid = ot.Grid(64, 16, "cp", 8)
    modulator, channel = ot.Modulator(grid), ot.DDChannel(grid, check_values=False)

    def jobs(count: int, device: str) -> list[Callable[[], object]]:
        dd = torch.randn(count, *grid.shape, dtype=torch.complex64, device=device)
        sent = modulator(dd)
        return [
            lambda: modulator(dd),
            lambda: channel(sent, TDL.sample(grid, count, device=device)),
        ]

    times = zip(_timed(*jobs(_MANY, DEVICE)), _timed(*jobs(_FEW, "cpu")), strict=True)
    for name, (ours, host) in zip(("Modulate", "Draw and apply TDL-C"), times, strict=True):
        yield _row(f"{name}, {_MANY:,} frames", ours / _MANY, "CPU", host / _FEW)


def slots() -> Iterator[Row]:
    link, count = ot.Link(ot.Grid(1200, 14, "cp", 84), ot.QAM(16), check_values=False), 8 * _FEW
    (host,) = _timed(_detection(link, EVA, 8, 20, "cpu"), turns=1)
    job = _detection(link.to(DEVICE), EVA, count, 20)
    torch.cuda.reset_peak_memory_stats()
    (ours,) = _timed(job)
    name = f"EP at 1200 × 14, {count} frames in {torch.cuda.max_memory_allocated() / 1e9:.1f} GB"
    yield _row(name, ours / count, "CPU", host / 8)


def training() -> Iterator[Row]:
    def step_on(count: int, device: str) -> Callable[[], None]:
        link = ot.Link(GRID, ot.QAM(16), ot.NeuralDetector(), check_values=False).to(device)
        bits, *frames = frames_for(link, EVA, count, 20, device)
        optimizer = torch.optim.Adam(link.parameters(), 1e-5)

        @torch.enable_grad()
        def step() -> None:
            optimizer.zero_grad()
            binary_cross_entropy_with_logits(link(*frames), bits.float()).backward()
            optimizer.step()

        return step

    (host,) = _timed(step_on(16, "cpu"), turns=2)
    for count in (16, _MANY // 4):
        (ours,) = _timed(step_on(count, DEVICE))
        job = f"A training step of `NeuralDetector`, {count:,} frames"
        yield _row(job, ours / count, "CPU", host / 16)


JOBS = [detectors, peers, layers, slots, training]


def _detection(
    link: ot.Link, model: ot.ChannelModel, count: int, snr_db: float, device: str | None = None
) -> Callable[[], object]:
    _, *frames = frames_for(link, model, count, snr_db, device or DEVICE)
    return lambda: link(*frames)


def _moved(frames: list) -> list:
    received, channel, noise_var = frames
    return [received.to(DEVICE), channel.to(DEVICE), noise_var]


def _timed(*jobs: Callable[[], object], turns: int = 5) -> list[float]:
    def clock() -> float:
        torch.cuda.synchronize()
        return time.perf_counter()

    return in_turns(*jobs, turns=turns, clock=clock)


def _row(job: str, ours: float, peer: str, theirs: float) -> Row:
    return Row(job, duration(ours), f"{peer}, {duration(theirs)}", ratio(theirs / ours))
