"""The joint estimator with a learned prior in delay and Doppler."""

import dataclasses

import torch
from torch import Tensor

from otfs_torch._tensors import affine, constants, inner
from otfs_torch.estimation.channel_priors import ChannelPrior, Likelihood, RayPrior
from otfs_torch.estimation.estimates import ChannelEstimate
from otfs_torch.estimation.joint import JointEstimate, JointEstimator
from otfs_torch.estimation.reception import PilotReception
from otfs_torch.learned.correction import Correction, check_width, factor, log_feature
from otfs_torch.modem.constellations import SoftSymbols

# A delay with this share of the channel's power counts as half a path. Stored models depend on it.
_HALF_A_PATH = 0.03
# The most that the estimate may be rescaled, in standard deviations of its error. Far above the
# training SNR, a few percent would otherwise look like a false lock, and weaken sound LLRs.
_LARGEST_RESCALING = 10
# Of the outputs of `trust`. The second sets the estimate's size, where a few percent are much.
# Stored models depend on them.
_OUTPUT_SCALES = (1 / 2, 1 / 8, 1 / 2, 1 / 2)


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
        >>> classical = ot.Link(grid, pilot=pilot).receive(received)
        >>> torch.allclose(llr, classical, atol=1e-4), llr.requires_grad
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
        assert isinstance(estimate, JointEstimate)
        assert estimate.leverage is not None
        assert estimate.unknown is not None
        with torch.no_grad():
            shares = torch.stack([estimate.error_var, estimate.noise_var]) / reception.channel_power
            error_feature, noise_feature = log_feature(shares)
            features = [_share_feature(estimate.unknown), error_feature + 1, noise_feature]
            reach = _LARGEST_RESCALING * shares[0].sqrt()
        outputs = self.trust(features, 1, reception.memo.get(self, "trust", self.trust.pack))
        # The logarithms of a `factor` for each output, in one go.
        scales = constants(_OUTPUT_SCALES, outputs.dtype, outputs.device).unsqueeze(-1)
        _, size, error, leverage = 2 * (outputs * scales).tanh()
        weights = estimate.channel.weights
        weights = (
            size.exp().clamp(1 - reach, 1 + reach).view(-1, *[1] * (weights.ndim - 1)) * weights
        )
        odds = torch.logit(estimate.leverage, torch.finfo(leverage.dtype).tiny)
        return dataclasses.replace(
            estimate,
            channel=dataclasses.replace(estimate.channel, weights=weights),
            error_var=error.exp() * estimate.error_var,
            leverage=(odds + leverage).sigmoid(),
        )

    def weigh(
        self, prior: ChannelPrior, likelihood: Likelihood, before: Tensor | None, unknown: Tensor
    ) -> Tensor:
        scores, memo = prior.scores(likelihood), likelihood.memo
        logits = memo.get(self, "logits", lambda: self._prior_logits(prior, scores.dtype))
        with torch.no_grad():
            spread = log_feature((likelihood.precision * likelihood.channel_power).reciprocal(), 1)
            features = [_share_feature(unknown), spread, torch.zeros_like(spread)]
        sharpness = factor(self.trust(features, 0, memo.get(self, "trust", self.trust.pack))[0])
        logits = logits + scores * sharpness.view(-1, *[1] * (scores.ndim - 1))
        if isinstance(prior, RayPrior) and self.context is not None and before is not None:
            packed = memo.get(self, "context", self.context.pack)
            offsets = self.context(_context(prior, likelihood, before, unknown), 0, packed)
            logits = torch.add(logits, prior.from_levels(offsets.squeeze(0)), alpha=3)
        return logits.softmax(-1)

    def _prior_logits(self, prior: ChannelPrior, dtype: torch.dtype) -> Tensor:
        delay, doppler, height = prior.features.to(dtype)
        # Timing puts the first path at delay 0, so that delay is unlike its neighbours.
        features = [delay, (delay == -1).to(dtype), doppler, doppler.square(), 2 * height]
        offsets = self.prior(features, int(isinstance(prior, RayPrior))).squeeze(0)
        return torch.add(prior.log_prior.to(dtype), offsets, alpha=3)


def _share_feature(unknown: Tensor) -> Tensor:
    return affine(unknown.clamp_max(2).sqrt(), 2, -1)


def _context(
    prior: RayPrior, likelihood: Likelihood, before: Tensor, unknown: Tensor
) -> list[Tensor]:
    """The features `[B, D, 1 + L]` of each delay's levels, which pass no gradient."""
    before, level = before.detach(), likelihood.channel_power.detach()
    levels = likelihood.memo.get(prior, "levels", lambda: prior.level_features().to(level.dtype))
    shares = inner(before, before) / level.view(-1, 1, 1)
    found = torch.stack([shares, shares / (shares + _HALF_A_PATH)])
    others, count = found.sum(-2, keepdim=True) - found
    rest = affine(others, -3, 3).clamp_min(-3)
    return [*levels, rest, affine(count, 1 / 2, -1), unknown.detach().view(-1, 1, 1)]
