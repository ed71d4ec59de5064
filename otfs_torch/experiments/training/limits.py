"""Limits on peak power and leakage, which training meets by an augmented Lagrangian."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch._checks import check_number
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.transmitters import (
    FINE_PADDING,
    draw_input,
    hardest_transmitter,
    leakage_bands,
    measure_transmitter,
)
from otfs_torch.link import Link
from otfs_torch.spectrum import amplified_psd, out_of_band_db, periodogram
from otfs_torch.spectrum.density import decibels
from otfs_torch.spectrum.peaks import peak_and_mean


@dataclass(frozen=True)
class _Kind:
    """`unit` is a large change of the figure in dB. Training aims `margin` dB inside the limit."""

    label: str
    unit: float
    margin: float


KINDS = {"papr99_db": _Kind("PAPR99", 1, 0.06), "out_of_band_db": _Kind("out-of-band power", 10, 1)}
_PROBE_FRAMES = 128
_FRAMES_WITH_GRADIENT = 12
_VALIDATION_FRAMES = 8192
# The objective is relative and each excess is in its own unit, so these suit any link and limit.
_STIFFNESS = 2.0
_MULTIPLIER_RATE = 0.02
# Far outside a limit the stiffness does the work, and a multiplier that kept pace would overshoot.
_FASTEST_CLIMB = 0.25
_LARGEST_MULTIPLIER = 100.0
_MEMORY = 0.02
# Above the cross-entropy of any link that works.
_UNMET_SCORE = 100.0


class Limits(nn.Module):
    """Turns a loss into one that keeps the link within `limits`, in dB by the names of `KINDS`.

    With g the excess over a limit, the objective is `loss / its running mean + Σ (λ + ρg)⁺·g`, and
    each λ climbs with g. The multipliers are buffers, so checkpoints hold them.
    """

    multipliers: Tensor
    loss_sums: Tensor

    def __init__(self, scenario: Scenario, limits: dict[str, float], seed: int) -> None:
        super().__init__()
        self.scenario, self.seed = scenario, seed
        self.limits = {name: check_number(f"max_{name}", limit) for name, limit in limits.items()}
        self._bands = leakage_bands(scenario)
        if limits.get("papr99_db", 1) <= 0:
            raise ValueError(f"max_papr99_db must be above 0, got {limits['papr99_db']}")
        if limits.get("out_of_band_db", -1) >= 0:
            raise ValueError(f"max_out_of_band_db must be below 0, got {limits['out_of_band_db']}")
        if "out_of_band_db" in limits and not self._bands:
            raise ValueError("max_out_of_band_db needs a scenario whose mask forbids some band")
        self.register_buffer("multipliers", torch.zeros(len(limits)))
        self.register_buffer("loss_sums", torch.zeros(2))

    def forward(
        self, link: Link, loss: Tensor, index: tuple[int, ...], average: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The objective of one step. `index` seeds its frames; `average` is over the processes."""
        figures = self._estimates(link, index)
        excess = torch.stack(
            [
                (figures[name] - limit + KINDS[name].margin).to(loss.dtype) / KINDS[name].unit
                for name, limit in self.limits.items()
            ]
        )
        with torch.no_grad():
            shared = average(torch.cat([loss.view(1), excess.clamp(-1, 1)]))
            self.loss_sums.lerp_(
                torch.stack([shared[0], torch.ones_like(loss)]).to(self.loss_sums), _MEMORY
            )
            typical = (self.loss_sums[0] / self.loss_sums[1]).clamp_min(1e-9)
            weights = (self.multipliers + _STIFFNESS * shared[1:]).clamp_min(0)
            climb = _MULTIPLIER_RATE * shared[1:].clamp_max(_FASTEST_CLIMB)
            self.multipliers.add_(climb).clamp_(0, _LARGEST_MULTIPLIER)
        return loss / typical + (weights * excess).sum()

    def measure(self, link: Link) -> dict[str, float]:
        """The limited figures, on the validation frames."""
        is_exact = "papr99_db" not in self.limits and hardest_transmitter(self.scenario) is None
        frames = 1 if is_exact else _VALIDATION_FRAMES
        report = measure_transmitter(
            link, self.scenario, frames, seed=self.seed, split="validation"
        )
        return {name: getattr(report, name) for name in self.limits}

    def score(self, loss: Tensor, figures: dict[str, float]) -> Tensor:
        """`loss` if the figures are safely within the limits, and else a score of their excess."""
        excess = sum(
            max(0, figures[name] - limit + KINDS[name].margin / 2) / KINDS[name].unit
            for name, limit in self.limits.items()
        )
        return loss.new_tensor(_UNMET_SCORE + excess) if excess else loss

    def unmet(self, link: Link) -> list[str]:
        return [
            f"{KINDS[name].label} is {value:.2f} dB, and its limit is {self.limits[name]:g} dB"
            for name, value in self.measure(link).items()
            if not value <= self.limits[name]
        ]

    def _estimates(self, link: Link, index: tuple[int, ...]) -> dict[str, Tensor]:
        """Each figure from fresh frames that are only sent, which is cheap."""
        wants_peaks = "papr99_db" in self.limits
        count = _PROBE_FRAMES if wants_peaks else _FRAMES_WITH_GRADIENT
        # Each antenna's frame counts as a frame.
        antennas = link.num_tx or 1
        count = -(-count // antennas)
        bits, channel = draw_input(link, self.scenario, count, self.seed, "train", index)
        figures = {}
        with torch.set_grad_enabled(channel is not None and torch.is_grad_enabled()):
            every = link.transmit(bits, channel).flatten(0, -2)

        def again(rows: Tensor) -> Tensor:
            """These rows of `every`, with a gradient."""
            sent = link.transmit(bits[rows // antennas]).view(len(rows), antennas, -1)
            return sent[torch.arange(len(rows), device=rows.device), rows % antennas]

        peak, mean = peak_and_mean(every.detach(), link.grid)
        highest, worst = peak.topk(_FRAMES_WITH_GRADIENT)
        sent = again(worst) if channel is None else every[worst]
        if wants_peaks:
            # In an exponential tail, the mean log of the share above the highest of n draws is
            # −ln n − γ, and above the second it is 1 more. So this has no bias.
            tail = decibels(highest[:2] / mean.mean())
            value = torch.lerp(tail[0], tail[1], math.log(0.01 * len(every)) + np.euler_gamma)
            # A percentile's gradient comes from one frame. That of the worst few is far steadier.
            worst_peak, worst_mean = peak_and_mean(sent, link.grid)
            smooth = decibels(worst_peak / worst_mean.mean()).mean()
            figures["papr99_db"] = value + smooth - smooth.detach()
        if "out_of_band_db" in self.limits:
            first = bits[: -(-_FRAMES_WITH_GRADIENT // antennas)]
            sent = link.transmit(first).flatten(0, -2) if channel is None else every
            transmitter, rate = hardest_transmitter(self.scenario), link.grid.sample_rate
            if transmitter is None:
                spectrum = periodogram(sent, rate, zero_padding=2)
            else:
                spectrum = amplified_psd(sent, transmitter, rate, zero_padding=FINE_PADDING)
            figures["out_of_band_db"] = out_of_band_db(spectrum, self._bands)
        return figures
