"""Jobs that use only the first release's names, so that its code can run them too.

As a script it serves them: for each name on standard input it prints one run's time and errors.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache, partial

import torch

import otfs_torch as ot
from otfs_torch import experiments

FRAMES = 128
_EVA = ot.FadingChannel("EVA", 500, fading="rays", fractional_delay=False)

Job = Callable[[], int]


def receiving(link: ot.Link, model: ot.ChannelModel, snr_db: float, known: bool = True) -> Job:
    """`Link.receive` on seeded frames, which returns its bit errors."""
    generator, noise_var = torch.Generator().manual_seed(0), 10 ** (-snr_db / 10)
    channel = model.sample(link.grid, FRAMES, generator=generator)
    bits = torch.randint(2, (FRAMES, link.num_bits), generator=generator).bool()
    with torch.no_grad():
        sent = link.transmit(bits)
        received = ot.DDChannel(link.grid)(sent, channel, noise_var, generator=generator)
    told = (channel, noise_var) if known else ()
    return torch.no_grad()(lambda: int(((link.receive(received, *told) > 0) != bits).sum()))


def autoencoder(name: str) -> experiments.Autoencoder:
    """A shipped model with its recipe's settings. Its steps are those of a late epoch."""
    recipe = experiments.load_recipe(name)
    return experiments.Autoencoder(ot.load_model(name), recipe.scenario, **recipe.training)


def training(recipe: str) -> Job:
    """A whole step, from drawing the frames to Adam, on the same frames each time."""
    model = autoencoder(recipe)
    optimizer, frames = model.configure_optimizers(), model.train_dataloader()

    @torch.enable_grad()
    def step() -> int:
        optimizer.zero_grad()
        model.training_step(next(iter(frames))).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        return 0

    return step


def _on_eva(detector: type[ot.Detector]) -> Job:
    return receiving(ot.Link(ot.Grid(64, 16, "cp", 4), ot.QAM(16), detector()), _EVA, 20)


def _ep_on(name: str, snr_db: float, mixing: str | None = None, waveform: str = "otfs") -> Job:
    scenario = experiments.load_scenario(name)
    grid = scenario.grid
    precoder = mixing and ot.NSLPPrecoder(grid, scenario.mask.bins(grid), mixing)
    link = ot.Link(grid, ot.QAM(scenario.order), ot.EPDetector(), precoder, waveform=waveform)
    return receiving(link, scenario.channel, snr_db)


JOBS: dict[str, Callable[[], Job]] = {
    "LMMSE, EVA": partial(_on_eva, ot.LMMSEDetector),
    "EP, EVA": partial(_on_eva, ot.EPDetector),
    "EP, `paths-32x16`": partial(_ep_on, "paths-32x16", 20),
    "EP behind the DFT precoder, `notch-32x16`": partial(_ep_on, "notch-32x16", 14, "dft"),
    "A training step of `notch-32x16`": partial(training, "notch-32x16"),
    "OFDM with EP, `tdl-64x16`": partial(_ep_on, "tdl-64x16", 16, waveform="ofdm"),
}


def serve() -> None:
    torch.set_num_threads(1)
    # As in `python -m benchmarks`, so that no job's time depends on those before it.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    built = cache(lambda name: JOBS[name]())
    for line in sys.stdin:
        job, start = built(json.loads(line)), time.process_time()
        errors = job()
        print(json.dumps([time.process_time() - start, errors]), flush=True)


if __name__ == "__main__":
    serve()
