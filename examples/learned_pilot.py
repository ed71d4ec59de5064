"""OFDM pilots whose values are learned at a fixed energy, against the library's scattered ones."""

import lightning
import rich
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, Scenario, benchmark


class LearnedPilot(ot.Pilot):
    """Free values on the cells of a `ScatteredPilot`. They start as noise."""

    def __init__(self, grid, max_delay=3, max_doppler=1.0):
        super().__init__(max_delay, max_doppler)
        _, reserved = ot.ScatteredPilot(max_delay, max_doppler).pattern(grid)
        self.register_buffer("reserved", reserved, persistent=False)
        draws = torch.Generator().manual_seed(0)
        self.values = nn.Parameter(torch.randn(*reserved.shape, 2, generator=draws))

    def pattern(self, grid, waveform="ofdm"):
        values = torch.view_as_complex(self.values) * self.reserved
        # The same energy as the data that these cells could have carried.
        return values * self.reserved.sum().sqrt() / values.norm(), self.reserved


def main(steps=300, frames=4000):
    grid = ot.Grid(16, 8, "cp", 3)
    scenario = Scenario(grid, ot.RandomPaths(4, 3, 1), pilot=ot.ScatteredPilot(3, 1))

    def link_with(pilot):
        return ot.Link(grid, detector=ot.LMMSEDetector(), pilot=pilot, waveform="ofdm")

    link = link_with(LearnedPilot(grid))
    trainer = lightning.Trainer(
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        limit_val_batches=0,
    )
    trainer.fit(Autoencoder(link, scenario, snr_db=(8, 16), learning_rate=0.1))
    systems = {
        "untrained": link_with(LearnedPilot(grid)),
        "trained": link,
        "ScatteredPilot": link_with(scenario.pilot),
    }
    results = benchmark(scenario, systems, snr_db=[12], frames=frames)
    rich.print(results.table())
    return results


if __name__ == "__main__":
    main()
