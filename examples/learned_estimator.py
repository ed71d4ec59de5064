"""A channel estimator that learns its prior, through the detector, from the bits' loss alone."""

import lightning
import rich
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, Scenario, benchmark


class LearnedPrior(ot.ChannelEstimator):
    """LMMSE under a power-delay profile that starts flat, over the delays that the pilot allows."""

    def __init__(self, delays=5):
        super().__init__()
        self.delays = delays
        self.log_profile = nn.Parameter(torch.zeros(delays))

    def forward(self, reception, data=None):
        model, power = reception.model, reception.channel_power.view(-1, 1, 1)
        variance = power * torch.outer(self.log_profile.softmax(0), model.time_prior.to(power))
        mean, error_var = reception.posterior(*reception.evidence(data), variance.sqrt())
        return ot.ChannelEstimate(model.channel(mean), error_var, reception.noise_var)


def main(steps=150, frames=2000):
    # The pilot is weak, and most of the delays that it allows for hold no path.
    grid, pilot = ot.Grid(24, 8, "cp", 4), ot.EmbeddedPilot(4, 1, boost_db=-6)
    scenario = Scenario(grid, ot.RandomPaths(2, 1, 1), pilot=pilot)
    link = ot.Link(grid, detector=ot.LMMSEDetector(), pilot=pilot, estimator=LearnedPrior())
    trainer = lightning.Trainer(
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        limit_val_batches=0,
    )
    trainer.fit(Autoencoder(link, scenario, snr_db=(6, 14), learning_rate=0.2))
    systems = {
        "untrained": {"detector": "lmmse", "estimator": LearnedPrior()},
        "trained": link,
        "LMMSEEstimator": {"detector": "lmmse"},
        "known channel": {"detector": "lmmse", "known_channel": True},
    }
    results = benchmark(scenario, systems, snr_db=[10], frames=frames)
    rich.print(results.table())
    return results


if __name__ == "__main__":
    main()
