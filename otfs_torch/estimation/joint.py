"""The estimator that runs inside the EP loop, with the detected data as further pilots."""

import os
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._tensors import matmul, solved
from otfs_torch.estimation.channel_priors import Belief, ChannelPrior
from otfs_torch.estimation.estimators import ChannelEstimator
from otfs_torch.estimation.reception import ChannelEstimate, PilotReception
from otfs_torch.modem.constellations import SoftSymbols

X = {"first": 2, "later": 1}


@dataclass(frozen=True, eq=False)
class JointEstimate(ChannelEstimate):
    """A `ChannelEstimate` with the `coefficients` θ `[B, D, R]` from which the next one starts."""

    coefficients: Tensor | None = None


class JointEstimator(ChannelEstimator):
    """TODO"""

    every_step = True

    def __init__(self, sparse: bool = True) -> None:
        super().__init__()
        self.sparse = sparse

    def forward(
        self, reception: PilotReception, data: SoftSymbols | None = None
    ) -> ChannelEstimate:
        model = reception.model
        prior = model.ray_prior if self.sparse and model.ray_prior else model.profile_prior
        gram, matched = reception.evidence(data)
        band, rank = prior.band(gram.dtype), len(model.time_prior)
        precision = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1) / (
            rank * band.diagonal().real.sum()
        )
        ideal = torch.kron(band, torch.eye(rank, dtype=band.dtype, device=band.device))
        crosstalk = gram - precision.view(-1, 1, 1) * ideal
        matched, identity = matched.unsqueeze(-1), torch.eye(len(ideal), device=band.device)
        mean = getattr(reception.estimate, "coefficients", None)
        for _ in range(X["first"] if mean is None else X["later"]):
            own = (
                matched if mean is None else matched - matmul(crosstalk, mean.flatten(1)[..., None])
            )
            belief = self.belief(prior, own.view(len(own), -1, rank), precision, reception)
            system = identity + matmul(belief.gain, crosstalk)
            mean = solved(system, matmul(belief.gain, matched)).view(len(own), -1, rank)
        flat = mean.flatten(1).unsqueeze(-1)
        explained = (flat.conj() * (2 * matched - matmul(gram, flat))).real.sum((1, 2))
        leverage = reception.leverage(belief.error_var, data)
        reception.update_noise_from_fit(explained, leverage, data)
        error_var = belief.error_var / (1 - leverage)
        return JointEstimate(model.channel(mean), error_var, reception.noise_var, leverage, mean)

    def belief(
        self, prior: ChannelPrior, matched: Tensor, precision: Tensor, reception: PilotReception
    ) -> Belief:
        known = matched.detach(), precision.detach(), reception.channel_power.detach()
        weights = (prior.scores(*known) + prior.log_prior.to(precision.dtype)).softmax(-1)
        return prior.belief(matched, precision, reception.channel_power, weights)
