"""Channel estimators for frames with a pilot."""

import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_number, check_steps, check_type
from otfs_torch._tensors import matmul, phasor, power, tones
from otfs_torch.channel.descriptions import LowRankTaps
from otfs_torch.estimation.estimates import ChannelEstimate
from otfs_torch.estimation.reception import PilotReception
from otfs_torch.estimation.sparse_doppler import sparse_prior
from otfs_torch.modem.constellations import SoftSymbols
from otfs_torch.modem.pilots import EmbeddedPilot

# Interpolating across a jump J leaves an error of about this share of |J|² in one symbol. EP that
# is not told of it makes about twice the errors.
_WRAP_ERROR = 0.2
# J is read at shifts past this share of N. Nearer cells hold the paths' skirts, and overstate it.
_DISTANT_SHARE = 0.25
# Candidates for a delay's power, 2.5 dB apart. More gain nothing, and 10 dB apart costs errors.
_POWER_LEVELS = 37


class ChannelEstimator(nn.Module):
    """Finds the channel from a `PilotReception`, and from soft data symbols if it is given them.

    An estimator of your own subclasses this, defines `forward`, and goes to `Link(estimator=)`. It
    may hold parameters, which get their gradient through the detector. One that works through
    `reception.model`, as the example does, runs on a link with antennas too.

    Attributes:
        rounds: how many times `Link` estimates again from the detected data, and detects again.
        every_step: whether an `EPLoop` calls it again before each of its steps, with the symbols'
            extrinsic means and variances as `data`. `reception.estimate` is then its last result.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class EvenPrior(ot.ChannelEstimator):
        ...     def forward(self, reception, data=None):
        ...         model, power = reception.model, reception.channel_power.view(-1, 1, 1)
        ...         prior = power * torch.outer(model.delay_prior, model.time_prior).to(power)
        ...         mean, error_var = reception.posterior(*reception.evidence(data), prior.sqrt())
        ...         return ot.ChannelEstimate(model.channel(mean), error_var, reception.noise_var)
        >>> grid, pilot = ot.Grid(16, 8, "cp", 2), ot.EmbeddedPilot(2, 1)
        >>> link = ot.Link(grid, pilot=pilot, estimator=EvenPrior())
        >>> bits, paths = torch.randint(2, (4, 176)), ot.RandomPaths(3, 2, 1).sample(grid, 4)
        >>> received = ot.DDChannel(grid)(link.transmit(bits), paths, 1e-5)
        >>> int(((link.receive(received, noise_var=1e-5) > 0) != bits).sum())
        0
    """

    rounds = 0
    every_step = False

    def forward(
        self, reception: PilotReception, data: SoftSymbols | None = None
    ) -> ChannelEstimate:
        """The estimate for B frames. In later `rounds`, `data` is the symbols' posterior."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")


class LMMSEEstimator(ChannelEstimator):
    """LMMSE on a basis that covers every Doppler shift and delay within the pilot's limits.

    The basis is the eigenvectors of Jakes fading at `max_doppler`, for each delay. If the pilot
    has `early_taps`, the delays are fractional, and the sinc's tails are inferred too. Nothing
    else is assumed: the power at each delay is estimated from the frame itself. With the
    received cells `y = Φ·θ + w`, the basis's coefficients are `(ΦᴴR⁻¹Φ + C⁻¹)⁻¹·ΦᴴR⁻¹·y`, where C
    is their prior covariance, and the diagonal R holds each cell's power of noise and unknown data.
    It takes any `Pilot`.

    `estimator(reception, data=None)` takes a `PilotReception` of B frames to a `ChannelEstimate`,
    whose `channel` is `LowRankTaps` and whose variances are `[B]`. `data` is the symbols' means and
    variances, both `[B, K]`.

    Args:
        rounds: data-aided rounds, in which the soft symbols serve as further pilots.
        sparse_doppler: also weigh, at each delay, the chance that it holds one ray with a single
            Doppler shift. That sharpens the estimate of discrete paths at whole delays.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid, pilot = ot.Grid(16, 8, "cp", 2), ot.EmbeddedPilot(2, 2)
        >>> link = ot.Link(grid, pilot=pilot, estimator=ot.LMMSEEstimator(rounds=1))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, noise_var=1e-3) > 0) != bits).sum())
        0
    """

    def __init__(self, rounds: int = 0, sparse_doppler: bool = False) -> None:
        super().__init__()
        self.rounds = check_steps("rounds", rounds, 0)
        check_type("sparse_doppler", sparse_doppler, bool)
        self.sparse_doppler = sparse_doppler

    def forward(
        self, reception: PilotReception, data: SoftSymbols | None = None
    ) -> ChannelEstimate:
        gram, matched = reception.evidence(data)
        root = fitted_prior(reception, gram, matched)
        if self.sparse_doppler:
            root = sparse_prior(reception, gram, matched, root)
        mean, error_var = reception.posterior(gram, matched, root)
        return ChannelEstimate(reception.model.channel(mean), error_var, reception.noise_var)

    def extra_repr(self) -> str:
        return f"rounds={self.rounds}, sparse_doppler={self.sparse_doppler}"


def decoupled(reception: PilotReception, gram: Tensor, matched: Tensor) -> tuple[Tensor, Tensor]:
    """Each coefficient's unbiased estimate and error variance, `[B, D, R]`, under a flat prior."""
    model = reception.model
    shares = (model.delay_prior.unsqueeze(-1) * model.time_prior).to(gram.real.dtype)
    prior = reception.channel_power.view(-1, 1, 1) * shares
    mean, _ = reception.posterior(gram, matched, prior.sqrt())
    precision = gram.diagonal(dim1=-2, dim2=-1).real.view(prior.shape)
    precision = precision + 1e-12 * precision.amax((1, 2), keepdim=True)
    unexplained = matched - matmul(gram, mean.flatten(1).unsqueeze(-1)).squeeze(-1)
    return mean + unexplained.view(prior.shape) / precision, 1 / precision


def fitted_prior(reception: PilotReception, gram: Tensor, matched: Tensor) -> Tensor:
    """Prior standard deviations `[B, D, R]`, with each delay's power at its posterior mean."""
    model = reception.model
    estimate, noise = decoupled(reception, gram, matched)
    shape = model.time_prior.to(noise.dtype)
    levels = torch.logspace(-8, 1, _POWER_LEVELS, dtype=noise.dtype, device=noise.device)
    candidates = (reception.channel_power.unsqueeze(-1) * levels).mT.unsqueeze(-1)
    variance = candidates.unsqueeze(-1) * shape + noise
    likelihood = -(variance.log() + power(estimate) / variance).sum(-1)
    likelihood = reception.pooled(likelihood.movedim(0, -1)).movedim(-1, 0)
    return ((likelihood.softmax(0) * candidates).sum(0).unsqueeze(-1) * shape).sqrt()


class ThresholdEstimator(ChannelEstimator):
    """Reads a path from every cell near the pilot that stands out of the noise.

    A cell with `|y| > threshold·σ` gives a path whose delay and Doppler shift are the cell's offset
    from the pilot p, and whose gain is `y/p` but for a known phase. See Raviteja, Phan and Hong,
    "Embedded Pilot-Aided Channel Estimation for OTFS in Delay-Doppler Channels". It is exact for
    whole delays and Doppler shifts, and has an error floor for fractional ones. It needs an
    `EmbeddedPilot`.

    `estimator(reception, data=None)` takes a `PilotReception` of B frames to a `ChannelEstimate`,
    whose `channel` is `LowRankTaps` and whose variances are `[B]`. It ignores `data`.

    Args:
        threshold: the least amplitude of a path's cell, in standard deviations of the noise.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid, pilot = ot.Grid(16, 8, "cp", 2), ot.EmbeddedPilot(2, 2)
        >>> link = ot.Link(grid, pilot=pilot, estimator=ot.ThresholdEstimator())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.0]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, noise_var=1e-3) > 0) != bits).sum())
        0
    """

    def __init__(self, threshold: float = 3.0) -> None:
        super().__init__()
        self.threshold = check_number("threshold", threshold, minimum=0)

    def forward(
        self, reception: PilotReception, data: SoftSymbols | None = None
    ) -> ChannelEstimate:
        pilot, grid, y = reception.model.pilot, reception.model.grid, reception.y
        if not isinstance(pilot, EmbeddedPilot):
            raise ValueError("ThresholdEstimator needs an EmbeddedPilot; use LMMSEEstimator")
        row, column = pilot.position(grid)
        reach = grid.num_doppler if pilot.guard == "full" else math.ceil(pilot.max_doppler)
        first, stop = max(0, column - reach), min(grid.num_doppler, column + reach + 1)
        streams = reception.model.num_streams
        amplitude = reception.model.values(y.dtype).view(-1, grid.num_doppler)[row, column]
        # A stream's echoes end where those of the next begin.
        end = 2 * row + 1 if streams == 1 else pilot.max_delay + streams * (row + 1)
        cells = y[:, pilot.max_delay : end, first:stop].mT
        noise = reception.noise_var.view(-1, 1, 1)
        powers = power(cells)
        found, signal = powers > self.threshold**2 * noise, powers - noise
        shifts = torch.arange(first, stop, device=y.device).double() - column
        frequency = shifts / grid.doppler_period
        # Each cell shows its tap at the time when the pilot's echo arrives.
        arrival = torch.arange(pilot.max_delay, end, device=y.device)
        weights = cells * found * phasor(-frequency.unsqueeze(-1) * arrival, y.dtype) / amplitude
        basis = tones(frequency, -grid.prefix_length, grid.num_samples, y.dtype)
        missed = (signal * ~found).sum((1, 2)).clamp_min(0)
        wrapped = _wrap_error(signal * found, shifts, pilot, grid.num_doppler)
        error_var = (missed + wrapped + (noise * found).sum((1, 2))) / power(amplitude)
        if streams > 1:
            weights = weights.unflatten(-1, (streams, -1)).transpose(1, 2)
        channel = LowRankTaps(weights, basis, -pilot.early_taps)
        return ChannelEstimate(channel, error_var, reception.noise_var)

    def extra_repr(self) -> str:
        return f"threshold={self.threshold:g}"


def _wrap_error(powers: Tensor, shifts: Tensor, pilot: EmbeddedPilot, num_doppler: int) -> Tensor:
    """The error `[B]` of whole Doppler `shifts` for fractional ones, from `[B, shifts, delays]`.

    Whole shifts make each tap end the frame as it began. If the true tap jumps by J there, the
    cell at a distant shift k holds |J|² / (2N·sin(πk/N))², which shows how large J is.
    """
    distant = shifts.abs() > max(math.ceil(pilot.max_doppler), _DISTANT_SHARE * num_doppler)
    spread = (2 * num_doppler * torch.sin(math.pi * shifts / num_doppler)) ** -2
    weights = distant / spread.where(distant, 0).sum().clamp_min(1e-30)
    jump = (powers.sum(-1) * weights.to(powers.dtype)).sum(-1)
    return _WRAP_ERROR * jump.clamp_min(0) / num_doppler
