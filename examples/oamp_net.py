"""An OAMP-Net on `Equalizer`, trained on all its layers and benchmarked against LMMSE and EP.

It follows He, Wen, Jin and Li, "Model-Driven Deep Learning for MIMO Detection": a few scalars a
layer correct the steps of OAMP.
"""

import lightning
import rich
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, benchmark, load_scenario


class OAMPNet(ot.Detector):
    def __init__(self, layers=4):
        super().__init__()
        self.layers = layers
        self.log_factors = nn.Parameter(torch.zeros(layers, 3))

    def detect(self, y, operator, constellation, noise_var, prior):
        equalizer = ot.Equalizer(operator, noise_var)
        mean, variance, estimate, llrs = None, None, None, []
        for on_error, on_slope, on_variance in self.log_factors.exp():
            estimate, error_var = equalizer(y, mean, variance, start=estimate)
            error_var = on_error * error_var
            llrs.append(constellation.demap(estimate, error_var, prior))
            posterior, posterior_var = constellation.denoise(estimate, error_var, prior)
            # Pass on only what the denoiser adds to the estimate: its extrinsic part.
            slope = (on_slope * posterior_var / error_var).mean(-1, keepdim=True).clamp_max(0.9)
            mean = (posterior - slope * estimate) / (1 - slope)
            variance = on_variance * posterior_var.mean(-1, keepdim=True) / (1 - slope)
        return llrs


def main(steps=150, frames=1000, scenario="eva-64x16", snr_db=12):
    scenario = load_scenario(scenario)
    link = ot.Link(scenario.grid, ot.QAM(scenario.order), OAMPNet())
    trainer = lightning.Trainer(
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        limit_val_batches=0,
    )
    trainer.fit(Autoencoder(link, scenario, snr_db=snr_db, learning_rate=3e-2, batch_size=16))
    systems = {
        "untrained": OAMPNet(),
        "trained": link,
        "LMMSE": ot.LMMSEDetector(),
        "EP, 4 steps": ot.EPDetector(4),
        "EP": ot.EPDetector(),
    }
    results = benchmark(scenario, systems, snr_db=[snr_db], frames=frames)
    rich.print(results.table())
    return results


if __name__ == "__main__":
    main()
