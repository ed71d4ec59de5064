"""The estimator that runs inside the EP loop, with the detected data as further pilots."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_type
from otfs_torch._tensors import matmul, solved
from otfs_torch.estimation.channel_priors import ChannelPrior, Likelihood
from otfs_torch.estimation.estimators import ChannelEstimator
from otfs_torch.estimation.reception import ChannelEstimate, PilotReception
from otfs_torch.modem.constellations import SoftSymbols


@dataclass(frozen=True, eq=False)
class JointEstimate(ChannelEstimate):
    """A `ChannelEstimate` with the `coefficients` θ `[B, D, R]` from which the next one starts."""

    coefficients: Tensor | None = None


class JointEstimator(ChannelEstimator):
    """Joint estimation and detection: an `EPLoop` calls it again before each of its steps.

    The pilot and the symbols' extrinsic means are the known signal, and the symbols' variance is
    noise. They give the log-likelihood `2·Re(θᴴb) − θᴴJθ` of the channel's few coefficients θ, so
    no matrix of the frame's size is built. The estimate is θ's posterior mean under a mixture of
    hypotheses, and its error counts as noise for the detector. Behind a `SuperimposedPilot` it is
    the default, and also finds the noise variance from what is left unexplained. It takes any
    other `Pilot` too. A detector that is no `EPLoop` gets the last channel of `EPDetector()`.

    `estimator(reception, data=None)` takes a `PilotReception` of B frames to a `ChannelEstimate`,
    whose `channel` is `LowRankTaps` and whose variances are `[B]`. `data` is the symbols' means and
    variances, both `[B, K]`.

    Args:
        sparse: at whole delays, the hypotheses are that each delay is empty, holds one ray, or
            fades. Otherwise, and if the pilot has `early_taps`, they are delay profiles of several
            onsets and spreads, with Jakes fading.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid, pilot = ot.Grid(16, 8, "cp", 2), ot.EmbeddedPilot(2, 2)
        >>> link = ot.Link(grid, pilot=pilot, estimator=ot.JointEstimator())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received) > 0) != bits).sum())
        0
    """

    every_step = True

    def __init__(self, sparse: bool = True) -> None:
        super().__init__()
        check_type("sparse", sparse, bool)
        self.sparse = sparse

    def forward(
        self, reception: PilotReception, data: SoftSymbols | None = None
    ) -> ChannelEstimate:
        model = reception.model
        prior = model.ray_prior if self.sparse and model.ray_prior else model.profile_prior
        gram, matched = reception.evidence(data)
        band, rank = prior.band(gram.dtype), len(model.time_prior)
        trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        precision = trace / (rank * band.diagonal().real.sum())
        # The prior sees only the part of J that every signal in this band shares.
        ideal = torch.kron(band, torch.eye(rank, dtype=band.dtype, device=band.device))
        crosstalk = torch.addcmul(gram, precision.view(-1, 1, 1).to(gram.dtype), ideal, value=-1)
        matched, shape = matched.unsqueeze(-1), (len(gram), -1, rank)
        identity = torch.eye(len(ideal), dtype=gram.dtype, device=gram.device)
        mean = getattr(reception.estimate, "coefficients", None)
        # The first round of all mistakes each path's crosstalk for further paths.
        for _ in range(2 if mean is None else 1):
            own = matched if mean is None else matched - _times(crosstalk, mean)
            likelihood = Likelihood(own.view(shape), precision, reception.channel_power)
            weights = self.weigh(prior, likelihood, mean, reception.unknown_share(data))
            belief = prior.belief(likelihood, weights)
            system = identity + belief.gain(crosstalk)
            mean = solved(system, belief.gain(matched)).view(shape)
        assert mean is not None
        fit = (2 * matched - _times(gram, mean)).view(shape)
        leverage = reception.leverage(belief.error_var, data)
        reception.account_for((mean.conj() * fit).real.sum((1, 2)), leverage, data)
        if data is not None:
            # Soft data cannot tell its own scale from the channel's, and the two would swing
            # against each other. While much is unknown, the received power settles it.
            found = (mean.conj() * _times(ideal, mean).view(shape)).real.sum((1, 2))
            ratio = reception.channel_power / (found + belief.error_var)
            mean = mean * (ratio ** reception.unknown_share(data).clamp_max(1 / 2)).view(-1, 1, 1)
        error_var = belief.error_var / (1 - leverage) + reception.unexplained
        return JointEstimate(model.channel(mean), error_var, reception.noise_var, leverage, mean)

    def weigh(
        self, prior: ChannelPrior, likelihood: Likelihood, before: Tensor | None, unknown: Tensor
    ) -> Tensor:
        """The posterior probabilities `[B, *prior.log_prior.shape]` of the hypotheses.

        A subclass may also use the last θ, `before`, and the `unknown` share `[B]` of the signal.
        """
        scores = prior.scores(likelihood)
        return (scores + prior.log_prior.to(scores.dtype)).softmax(-1)

    def extra_repr(self) -> str:
        return f"sparse={self.sparse}"


def _times(matrix: Tensor, coefficients: Tensor) -> Tensor:
    return matmul(matrix, coefficients.flatten(1).unsqueeze(-1))
