"""A user's waveform, pilot, estimator, distortion model and detector, each with weights."""

import math

import torch
from torch import nn

import otfs_torch as ot


class Chirps(ot.Waveform):
    """An inverse DFT between two chirps, with a prefix that is not cyclic."""

    def __init__(self, rate=0.03, prefix_turn=0.3):
        super().__init__()
        self.rate, self.prefix_turn = rate, prefix_turn
        self.offset = nn.Parameter(torch.zeros(()))

    def modulate(self, cells, grid):
        return torch.fft.ifft(cells.flatten(-2), norm="ortho") * self._chirp(cells, grid)

    def demodulate(self, body, grid):
        cells = torch.fft.fft(body * self._chirp(body, grid).conj(), norm="ortho")
        return cells.unflatten(-1, grid.shape)

    def add_prefix(self, body, grid, pulse=None):
        return super().add_prefix(body, grid, pulse) * self._turns(body, grid)

    def add_prefix_adjoint(self, sent, grid, pulse=None):
        return super().add_prefix_adjoint(sent * self._turns(sent, grid).conj(), grid, pulse)

    def _chirp(self, like, grid):
        index = torch.arange(grid.num_cells, dtype=torch.float64, device=like.device)
        angle = 2 * math.pi * (self.rate + self.offset.double() / 1000) * index**2
        return torch.complex(angle.cos(), angle.sin()).to(like.dtype)

    def _turns(self, like, grid):
        in_prefix = torch.arange(grid.num_samples, device=like.device) < grid.pad_length
        angle = self.prefix_turn * in_prefix.double()
        return torch.complex(angle.cos(), angle.sin()).to(like.dtype)


class Overlaid(ot.Pilot):
    """Trainable values on top of every cell's data."""

    def __init__(self, grid, max_delay=2, max_doppler=1.0, power=0.3):
        super().__init__(max_delay, max_doppler)
        self.power = power
        draws = torch.Generator().manual_seed(0)
        self.values = nn.Parameter(torch.randn(*grid.shape, 2, generator=draws))

    def pattern(self, grid, waveform="otfs"):
        pairs = self.values * (self.power / self.values.square().sum(-1).mean()).sqrt()
        return torch.complex(pairs[..., 0], pairs[..., 1]), torch.zeros(
            grid.shape, dtype=torch.bool
        )


class ScaledPrior(ot.ChannelEstimator):
    def __init__(self, rounds=0):
        super().__init__()
        self.rounds = rounds
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, reception, data=None):
        model, power = reception.model, reception.channel_power.view(-1, 1, 1)
        shares = torch.outer(model.delay_prior, model.time_prior).to(power.dtype)
        deviation = (power * shares * self.log_scale.exp()).sqrt()
        mean, error_var = reception.posterior(*reception.evidence(data), deviation)
        return ot.ChannelEstimate(model.channel(mean), error_var, reception.noise_var)


class Cubic(ot.Distortion):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(-0.01))

    def forward(self, mean, variance):
        return self.weight * mean * (mean.abs().square() - 2), self.weight**2 * variance


class Layered(ot.Detector):
    """Two LMMSE steps. The first scale reaches no LLRs but those of the first layer."""

    def __init__(self):
        super().__init__()
        self.scales = nn.Parameter(torch.ones(2))

    def detect(self, y, operator, constellation, noise_var, prior):
        equalizer = ot.Equalizer(operator, noise_var, solver="cg", cg_steps=2)
        first = equalizer(y)
        second = equalizer(y, *constellation.denoise(*first, prior), start=first[0])
        layers = [constellation.demap(*step, prior) for step in (first, second)]
        return [layers[0] * self.scales[0], layers[1] * self.scales[1]]
