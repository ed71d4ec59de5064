"""The estimator that runs inside the EP loop, with the detected data as further pilots."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_type, is_traced
from otfs_torch._tensors import clamped, inner, matmul, solved
from otfs_torch.estimation.channel_priors import ChannelPrior, Likelihood
from otfs_torch.estimation.estimates import ChannelEstimate
from otfs_torch.estimation.estimators import ChannelEstimator
from otfs_torch.estimation.reception import PilotReception
from otfs_torch.modem.constellations import SoftSymbols


@dataclass(frozen=True, eq=False)
class JointEstimate(ChannelEstimate):
    """A `ChannelEstimate` with what made it.

    Attributes:
        coefficients: θ `[B, D, R]`, from which the next one starts.
        unknown: `[B]`, the `PilotReception.unknown_share` of its data.
    """

    coefficients: Tensor | None = None
    unknown: Tensor | None = None


class JointEstimator(ChannelEstimator):
    """Joint estimation and detection: an `EPLoop` calls it again before each of its steps.

    The pilot and the symbols' extrinsic means are the known signal, and the symbols' variance is
    noise. They give the log-likelihood `2·Re(θᴴb) − θᴴJθ` of the channel's few coefficients θ, so
    no matrix of the frame's size is built. The estimate is θ's posterior mean under a mixture of
    hypotheses, and its error counts as noise for the detector. Behind a `SuperimposedPilot` it is
    the default, and also finds the noise variance from what is left unexplained. It takes any
    other `Pilot` too. A detector that is no `EPLoop` gets the last channel of `EPDetector()`.
    With antennas it finds all streams' channels together. Each stream has its own power and
    hypotheses, which the receive antennas weigh jointly.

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
        unknowns, memo = reception.unknowns(data), reception.memo
        gram, matched = reception.evidence(data, unknowns)
        # To the prior, each pair of antennas is a frame.
        frames, size, streams, rank = *matched.shape, model.num_streams, len(model.time_prior)
        pairs, shape = (frames * streams, -1, rank), (frames, -1, rank)
        ideal, over_trace = memo.get(prior, "ideal", lambda: _ideal(prior, streams, rank, gram))
        precision = gram.diagonal(dim1=-2, dim2=-1).reshape(pairs[:2]).sum(-1).real * over_trace
        # The prior sees only the part of J that every signal in this band shares.
        crosstalk = torch.addcmul(
            gram.reshape(frames, streams, -1, size),
            precision.view(frames, -1, 1, 1),
            ideal,
            value=-1,
        ).view(gram.shape)
        mean = getattr(reception.estimate, "coefficients", None)
        unknown = reception.per_pair(unknowns.share)
        # The first round of all mistakes each path's crosstalk for further paths.
        for _ in range(2 if mean is None else 1):
            own = matched if mean is None else matched - _times(crosstalk, mean)
            levels, before = reception.pair_power, None if mean is None else mean.reshape(pairs)
            likelihood = Likelihood(own.view(pairs), precision, levels, memo, reception.pooled)
            belief = prior.belief(likelihood, self.weigh(prior, likelihood, before, unknown))
            system = _plus_identity(belief.gain(crosstalk.view(pairs[0], -1, size)).view_as(gram))
            right = belief.gain(matched.view(pairs[0], -1, 1)).view(frames, size, 1)
            mean = solved(system, right).view(shape)
        assert mean is not None
        leverage = reception.leverage(belief.error_var, data, unknowns)
        error_var = reception.over_streams(belief.error_var)
        if data is not None:
            flat = mean.flatten(1)
            cost = inner(flat, torch.add(_times(gram, mean), matched, alpha=-2)).squeeze(-1)
            reception.account_for(cost, leverage, unknowns)
            # Soft data cannot tell its own scale from the channel's, and the two would swing
            # against each other. While much is unknown, the received power settles it.
            in_band = prior.within_band(mean.reshape(pairs)).reshape(frames, size)
            found = inner(flat, in_band).squeeze(-1) + error_var
            ratio = reception.channel_power.log() - found.log()
            mean = mean * (ratio * clamped(unknowns.share, high=1 / 2)).exp().view(-1, 1, 1)
        error_var = error_var / (1 - leverage)
        if not reception.noise_is_estimated:
            error_var = error_var + reception.unexplained
        parts = error_var, reception.noise_var, leverage, mean, unknowns.share
        return JointEstimate(model.channel(mean), *parts)

    def weigh(
        self, prior: ChannelPrior, likelihood: Likelihood, before: Tensor | None, unknown: Tensor
    ) -> Tensor:
        """The posterior probabilities `[B, *prior.log_prior.shape]` of the hypotheses.

        A subclass may also use the last θ, `before`, and the `unknown` share `[B]` of the signal.
        With antennas, B counts their pairs here.
        """
        scores = prior.scores(likelihood)
        return (scores + prior.log_prior.to(scores.dtype)).softmax(-1)

    def extra_repr(self) -> str:
        return f"sparse={self.sparse}"


def _ideal(prior: ChannelPrior, streams: int, rank: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """G ⊗ I for each stream, as its rows of a matrix like J, and the inverse of its trace."""
    band = prior.band(like.dtype)
    ideal = torch.kron(band, torch.eye(rank, dtype=band.dtype, device=band.device))
    whole = ideal if streams == 1 else torch.block_diag(*[ideal] * streams)
    return whole.view(streams, len(ideal), -1), ideal.diagonal().real.sum().reciprocal()


def _plus_identity(matrix: Tensor) -> Tensor:
    """It may write to `matrix`, which saves a pass over it."""
    if matrix.requires_grad or is_traced():
        return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    return matrix


def _times(matrix: Tensor, coefficients: Tensor) -> Tensor:
    return matmul(coefficients.flatten(1).unsqueeze(1), matrix.mT).squeeze(1)
