"""The rows that compare with other software."""

import subprocess
import venv
from pathlib import Path

import torch

import otfs_torch as ot
from benchmarks.frames import EVA, GRID, TDL, count_errors, frames_for
from benchmarks.rows import Row, Rows, Target, faster_by
from benchmarks.timing import in_turns

_WHATSHOW = ("whatshow-phy-mod-otfs==2.1.17", "whatshow-toolbox==1.0.9", "numpy==1.26.4")


def lmmse() -> Rows:
    from sionna.phy.mimo import lmmse_equalizer

    link = ot.Link(GRID, ot.QAM(16), ot.LMMSEDetector())
    bits, received, paths, noise_var = frames_for(link, EVA, 32, 20)
    assert isinstance(paths, ot.Paths)
    # The peers are handed one frame's matrix and received grid at no cost.
    first = ot.Paths(paths.gain[:1], paths.delay, paths.doppler[:1])
    matrix = link.operator(first).to_dense().contiguous()
    y = ot.Demodulator(GRID)(received[:1]).flatten(1)
    noise = noise_var * torch.eye(GRID.num_cells, dtype=y.dtype).unsqueeze(0)

    def cholesky() -> torch.Tensor:
        factor = torch.linalg.cholesky(matrix.mH @ matrix + noise)
        return torch.cholesky_solve(matrix.mH @ y.unsqueeze(-1), factor)

    ours, sionna, dense = in_turns(
        lambda: [link.receive(received, paths, noise_var) for _ in range(4)],
        lambda: lmmse_equalizer(y, matrix, noise),
        cholesky,
    )
    ours /= 4 * len(bits)
    job = "LMMSE through `Link.receive`"
    yield from faster_by(600, job, ours, "Sionna", sionna)
    yield from faster_by(150, job, ours, "dense Cholesky", dense)
    exact = ot.Link(GRID, ot.QAM(16), ot.LMMSEDetector(solver="blocks", tolerance=1e-4))
    found, best = (count_errors(one(received, paths, noise_var), bits) for one in (link, exact))
    excess = found / best - 1
    other = f"exact solve, {best:,}"
    yield Row("Its bit errors", f"{found:,}", other, f"{excess:+.1%}")
    yield Target("± 5%", abs(excess) <= 0.05)


def message_passing(python: Path | None) -> Rows:
    model = ot.FixedPaths((0, 1, 2, 3), (0, 1, 2, 3))
    grid = ot.Grid(64, 16, "rcp", 3)
    short, long = (ot.Link(grid, detector=ot.MPDetector(iterations=n)) for n in (1, 11))
    # At 3 dB no frame stops early.
    _, *frames = frames_for(short, model, 32, 3)
    script = Path(__file__).with_name("whatshow_mp.py")
    ours, theirs = [], []
    command = [str(python or _whatshow_environment()), "-I", str(script)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        assert peer.stdin is not None
        assert peer.stdout is not None
        for _ in range(3):
            few, many = in_turns(lambda: short(*frames), lambda: long(*frames), turns=3)
            ours.append((many - few) / (10 * 32))
            print(file=peer.stdin, flush=True)
            theirs.append(float(peer.stdout.readline()))
    # These are differences of times, so the smallest would flatter.
    mine, other = sorted(ours)[1], sorted(theirs)[1]
    yield from faster_by(2000, "One MP iteration", mine, "whatshow", other)


def tdl() -> Rows:
    from sionna.phy.channel import TimeChannel, tr38901

    grid, frames = ot.Grid(64, 16, "cp", 8), 32
    waveform = torch.randn(frames, grid.num_samples, dtype=torch.complex64)
    drawn = TDL.sample(grid, 1)
    assert isinstance(drawn, ot.LowRankTaps)
    speed = TDL.speed_kmh / 3.6
    model = tr38901.TDL("C", TDL.delay_spread, 4e9, min_speed=speed, max_speed=speed)
    last_lag = drawn.first_lag + drawn.weights.shape[-1] - 1
    sionna = TimeChannel(
        model, grid.sample_rate, grid.num_samples, l_min=drawn.first_lag, l_max=last_lag
    )
    layer = ot.DDChannel(grid)
    ours, theirs = in_turns(
        lambda: layer(waveform, TDL.sample(grid, frames)), lambda: sionna(waveform[:, None, None])
    )
    yield from faster_by(20, "Draw and apply TDL-C", ours / frames, "Sionna", theirs / frames)


def _whatshow_environment() -> Path:
    """That package is under the GPL and needs an old numpy, so it gets its own environment."""
    folder = Path(__file__).with_name(".venv")
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *_WHATSHOW], check=True)
    return python
