"""A detector of your own, trained and then benchmarked against LMMSE and EP on the same frames."""

import lightning
import rich
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, benchmark, load_scenario


class UnrolledGradientDetector(nn.Module):
    """Gradient steps on ‖y − A·x‖², each followed by a soft decision. It learns their sizes."""

    def __init__(self, iterations=12):
        super().__init__()
        self.step = nn.Parameter(torch.full((iterations,), 0.5))
        self.log_factor = nn.Parameter(torch.zeros(iterations))

    def forward(self, y, operator, constellation, noise_var, prior=None):
        gain = operator.power().unsqueeze(-1)
        symbols, residual = 0, y
        for step, log_factor in zip(self.step, self.log_factor, strict=True):
            estimate = symbols + step * operator.adjoint(residual) / gain
            unexplained = residual.abs().square().mean((-2, -1)) + noise_var
            variance = log_factor.exp() * unexplained.unsqueeze(-1) / gain
            symbols, _ = constellation.denoise(estimate, variance, prior)
            residual = y - operator(symbols)
        return constellation.demap(estimate, variance, prior)


def main(steps=300, frames=2000):
    scenario = load_scenario("reference-8x8")
    link = ot.Link(scenario.grid, ot.QAM(4), detector=UnrolledGradientDetector())
    trainer = lightning.Trainer(
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(Autoencoder(link, scenario, snr_db=(10, 16), learning_rate=5e-2))
    systems = {
        "untrained": UnrolledGradientDetector(),
        "trained": link,
        "LMMSE": ot.LMMSEDetector(),
        "EP": ot.EPDetector(),
    }
    results = benchmark(scenario, systems, snr_db=[10, 15], frames=frames)
    rich.print(results.table())
    return results


if __name__ == "__main__":
    main()
