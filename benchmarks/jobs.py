"""Jobs that use only the names of release 0.1, so that its code can run them too.

As a script it serves them: for each name on standard input it prints one run's times and errors.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache, partial

import torch

import otfs_torch as ot
from benchmarks.frames import EVA, GRID, LARGE, SMALL, count_errors, frames_for
from benchmarks.processes import check_imports
from otfs_torch import experiments

FRAMES = 128

Job = Callable[[], int]


def receiving(link: ot.Link, model: ot.ChannelModel, snr_db: float, known: bool = True) -> Job:
    """`Link.receive` on seeded frames, which returns its bit errors."""
    bits, received, *told = frames_for(link, model, FRAMES, snr_db)
    arguments, bits = (received, *told) if known else (received,), bits.bool()
    return torch.no_grad()(lambda: count_errors(link.receive(*arguments), bits))


def autoencoder(name: str) -> experiments.Autoencoder:
    """A shipped model with its recipe's settings. Its steps are those of a late epoch."""
    recipe = experiments.load_recipe(name)
    return experiments.Autoencoder(ot.load_model(name), recipe.scenario, **recipe.training)


def training(recipe: str) -> Job:
    """A whole step, from drawing the frames to Adam, on the same frames each time."""
    model = autoencoder(recipe)
    optimizer, frames = model.configure_optimizers(), model.train_dataloader()
    # Adam's work is the same, and the weights stay put, so every turn is the same step.
    for group in optimizer.param_groups:
        group["lr"] = 0.0
    batch = next(iter(frames))
    errors = count_errors(model(batch), batch.bits)

    @torch.enable_grad()
    def step() -> int:
        optimizer.zero_grad()
        model.training_step(next(iter(frames))).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        return errors

    return step


def _on_eva(detector: type[ot.Detector]) -> Job:
    return receiving(ot.Link(GRID, ot.QAM(16), detector()), EVA, 20)


def _ep_on(name: str, snr_db: float, mixing: str | None = None, waveform: str = "otfs") -> Job:
    scenario = experiments.load_scenario(name)
    grid = scenario.grid
    precoder = mixing and ot.NSLPPrecoder(grid, scenario.mask.bins(grid), mixing)
    link = ot.Link(grid, ot.QAM(scenario.order), ot.EPDetector(), precoder, waveform=waveform)
    return receiving(link, scenario.channel, snr_db)


def _one_by_one(grid: ot.Grid) -> Job:
    """From the transmitter to EP. A channel can be easy or hard, so grids get the same four."""
    link = ot.Link(grid, ot.QAM(16))
    bits, _, drawn, noise_var = frames_for(link, EVA, 4, 20)
    assert isinstance(drawn, ot.Paths)

    @torch.no_grad()
    def run() -> int:
        errors, generator = 0, torch.Generator().manual_seed(0)
        for frame, gain, doppler in zip(bits, drawn.gain, drawn.doppler, strict=True):
            told = ot.Paths(gain, drawn.delay, doppler), noise_var
            received = ot.DDChannel(grid)(link.transmit(frame), *told, generator=generator)
            errors += count_errors(link(received, *told), frame)
        return errors

    return run


JOBS: dict[str, Callable[[], Job]] = {
    "lmmse": partial(_on_eva, ot.LMMSEDetector),
    "ep": partial(_on_eva, ot.EPDetector),
    "paths": partial(_ep_on, "paths-32x16", 20),
    "notch": partial(_ep_on, "notch-32x16", 14, "dft"),
    "training": partial(training, "notch-32x16"),
    "ofdm": partial(_ep_on, "tdl-64x16", 16, waveform="ofdm"),
    "small": partial(_one_by_one, SMALL),
    "large": partial(_one_by_one, LARGE),
}


def serve() -> None:
    torch.set_num_threads(1)
    # As in `python -m benchmarks`, so that no job's time depends on those before it.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    built = cache(lambda name: JOBS[name]())
    for line in sys.stdin:
        asked = time.process_time()
        job = built(line.strip())
        start = time.process_time()
        errors = job()
        seconds = time.process_time() - start
        check_imports()
        print(json.dumps([start - asked, seconds, errors]), flush=True)


if __name__ == "__main__":
    serve()
