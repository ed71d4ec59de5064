"""The joint estimator with a learned prior in delay and Doppler."""

import dataclasses

import torch
from torch import Tensor

from otfs_torch._tensors import power
from otfs_torch.estimation.channel_priors import ChannelPrior, Likelihood, RayPrior
from otfs_torch.estimation.joint import JointEstimator
from otfs_torch.estimation.reception import ChannelEstimate, PilotReception
from otfs_torch.learned.correction import Correction, check_width, factor, log_feature
from otfs_torch.modem.constellations import SoftSymbols

# A delay with this share of the channel's power counts as half a path. Stored models depend on it.
_HALF_A_PATH = 0.03
# The most that the estimate may be rescaled, in standard deviations of its error. Far above the
# training SNR, a few percent would otherwise look like a false lock, and weaken sound LLRs.
_LARGEST_RESCALING = 10


class NeuralEstimator(JointEstimator):
    """A `JointEstimator` with learned parts. Untrained, it equals that one.

    The networks see only normalised quantities, so one set of weights runs on any grid and pilot.
    The parts, by the names that a recipe's `freeze` takes:

    - `prior`: each hypothesis's log-probability, from its delay, Doppler shift and level or spread.
    - `context`: with the sparse prior, how likely a delay's levels are given the other delays.
    - `trust`: factors on the likelihood, and on the estimate's size, error and leverage.

    `estimator(reception, data=None)` takes a `PilotReception` of B frames to a `ChannelEstimate`,
    whose `channel` is `LowRankTaps` and whose variances are `[B]`. The hypotheses' likelihoods pass
    no gradient, which would be too uneven to train on.

    Args:
        sparse: as for `JointEstimator`.
        hidden: the width of the networks.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid, pilot = ot.Grid(32, 8, "rcp", 2), ot.SuperimposedPilot(2, 1)
        >>> link = ot.Link(grid, pilot=pilot, estimator=ot.NeuralEstimator())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 0.5]))
        >>> received = ot.DDChannel(grid)(link.transmit(torch.randint(2, (4, 512))), paths, 0.2)
        >>> llr = link.receive(received)
        >>> torch.allclose(llr, ot.Link(grid, pilot=pilot).receive(received)), llr.requires_grad
        (True, True)
    """

    def __init__(self, sparse: bool = True, hidden: int = 16) -> None:
        super().__init__(sparse)
        self.hidden = check_width(hidden)
        self.prior = Correction(5, hidden, 1, stages=2)
        self.context = Correction(5, hidden, 1) if sparse else None
        self.trust = Correction(3, hidden, 4, stages=2)

    def forward(
        self, reception: PilotReception, data: SoftSymbols | None = None
    ) -> ChannelEstimate:
        estimate = super().forward(reception, data)
        assert estimate.leverage is not None
        level = reception.channel_power
        features = estimate.error_var / level, estimate.noise_var / level
        outputs = self._trust(reception.unknown_share(data), *features, stage=1)
        size, error, leverage = factor(outputs[1] / 4), factor(outputs[2]), factor(outputs[3])
        reach = _LARGEST_RESCALING * features[0].detach().sqrt()
        weights = size.clamp(1 - reach, 1 + reach).view(-1, 1, 1) * estimate.channel.weights
        return dataclasses.replace(
            estimate,
            channel=dataclasses.replace(estimate.channel, weights=weights),
            error_var=error * estimate.error_var,
            leverage=leverage * estimate.leverage / (1 + (leverage - 1) * estimate.leverage),
        )

    def weigh(
        self, prior: ChannelPrior, likelihood: Likelihood, before: Tensor | None, unknown: Tensor
    ) -> Tensor:
        scores, is_sparse = prior.scores(likelihood), isinstance(prior, RayPrior)
        delay, doppler, height = prior.features.to(scores.dtype)
        # Timing puts the first path at delay 0, so that delay is unlike its neighbours.
        features = [delay, (delay == -1).to(delay.dtype), doppler, doppler.square(), 2 * height]
        logits = prior.log_prior.to(scores.dtype) + 3 * self.prior(features, int(is_sparse))[0]
        spread = 1 / (likelihood.precision * likelihood.channel_power)
        sharpness = factor(self._trust(unknown, spread, torch.ones_like(spread), stage=0)[0])
        logits = logits + scores * sharpness.view(-1, *[1] * (scores.ndim - 1))
        if isinstance(prior, RayPrior) and self.context is not None and before is not None:
            shares = (power(before).sum(-1) / likelihood.channel_power.unsqueeze(-1)).detach()
            found = torch.stack([shares, shares / (shares + _HALF_A_PATH)])
            others, count = (found.sum(-1, keepdim=True) - found).unsqueeze(-1)
            levels = prior.level_features().to(scores.dtype)
            features = [*levels, 3 * (1 - others).clamp_min(-1), count / 2 - 1]
            offsets = self.context([*features, unknown.detach().view(-1, 1, 1)])[0]
            logits = logits + prior.from_levels(3 * offsets)
        return logits.softmax(-1)

    def _trust(self, unknown: Tensor, error: Tensor, noise: Tensor, stage: int) -> Tensor:
        features = [2 * unknown.clamp_max(2).sqrt() - 1, log_feature(error) + 1, log_feature(noise)]
        outputs: Tensor = self.trust([feature.detach() for feature in features], stage)
        return outputs
