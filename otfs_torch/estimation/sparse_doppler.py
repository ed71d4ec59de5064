"""A channel prior for delays that may hold a single ray instead of a Doppler spectrum."""

import math

import torch
from torch import Tensor

from otfs_torch._tensors import cholesky_factor, matmul, power, tones
from otfs_torch.estimation.pilot_model import PilotModel
from otfs_torch.estimation.reception import PilotReception

# Fewer tones miss a ray's shift by more than the frame resolves. The stored refiner was trained on
# these, and on the 8 more that a `max_doppler` of 0 needs.
_TONES_PER_BIN = 24
# The true shift lies between two tones, so each neighbour gets this share of a tone's weight.
_NEIGHBOUR_SHARE = 0.125
# A few tones make a singular covariance, which has no Cholesky factor.
_RIDGE = 1e-9


def sparse_prior(
    reception: PilotReception, gram: Tensor, matched: Tensor, deviation: Tensor
) -> Tensor:
    """A square root `[B, D, R, R]` of each delay's covariance, for `PilotReception.posterior`.

    A delay is as likely beforehand to be Jakes fading, of standard deviations `deviation`
    `[B, D, R]`, as one ray of that power. The result mixes these by their posterior probabilities.
    """
    smooth = reception.posterior(gram, matched, deviation)[0].to(torch.complex128)
    gram, matched, deviation = (
        gram.to(torch.complex128),
        matched.to(torch.complex128),
        deviation.double(),
    )
    own, cleaned = evidence_by_delay(gram, matched, smooth)

    rays = ray_coefficients(reception.model)
    level = deviation.square().sum(-1, keepdim=True)
    growth = 1 + level * ((rays.conj() @ own) * rays).sum(-1).real.clamp_min(0)
    of_rays = level * power(rays.conj() @ cleaned).squeeze(-1) / growth - growth.log()
    of_jakes = reception.pooled(_log_evidence(own, cleaned, deviation)) + math.log(len(rays))
    weights = torch.cat([of_jakes, reception.pooled(of_rays)], -1).softmax(-1)
    broad, peaks = weights[..., :1], weights[..., 1:]
    beside = torch.cat([peaks[..., :1], peaks, peaks[..., -1:]], -1)
    peaks = peaks + _NEIGHBOUR_SHARE * (beside[..., 2:] + beside[..., :-2] - 2 * peaks)

    # Relative to Jakes fading, whose weakest terms would be lost in rounding.
    unit = rays * reception.model.time_prior.double().rsqrt()
    covariance = (unit.mT * peaks.unsqueeze(-2)) @ unit.conj()
    floor = broad + _RIDGE * (peaks @ power(unit)).sum(-1, keepdim=True)
    root = cholesky_factor(covariance + torch.diag_embed(floor.expand_as(deviation)))
    return (deviation.unsqueeze(-1) * root).to(reception.y.dtype)


def evidence_by_delay(gram: Tensor, matched: Tensor, smooth: Tensor) -> tuple[Tensor, Tensor]:
    """Each delay's own J `[B, D, R, R]` and b `[B, D, R, 1]`, the others held at `smooth`."""
    frames, delays, rank = smooth.shape
    own = gram.reshape(frames, delays, rank, delays, rank).diagonal(dim1=1, dim2=3).movedim(-1, 1)
    rest = matched.unsqueeze(-1) - matmul(gram, smooth.reshape(frames, -1, 1))
    return own, rest.view(frames, delays, rank, 1) + matmul(own, smooth.unsqueeze(-1))


def _log_evidence(gram: Tensor, matched: Tensor, deviation: Tensor) -> Tensor:
    """log E[exp(2·Re(θᴴb) − θᴴJθ)] `[B, D, 1]` for independent Gaussian θ."""
    system = deviation.unsqueeze(-1) * gram * deviation.unsqueeze(-2)
    # The Gram matrix may have been rounded in single precision.
    ridge = 1 + 1e-6 * system.diagonal(dim1=-2, dim2=-1).real
    factor = cholesky_factor(system + torch.diag_embed(ridge))
    white = torch.linalg.solve_triangular(factor, deviation.unsqueeze(-1) * matched, upper=False)
    volume = factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    return power(white).sum(-2) - 2 * volume


def ray_coefficients(model: PilotModel) -> Tensor:
    """The coefficients `[G, R]` of G tones that are equally likely under Jakes fading."""
    grid, basis = model.grid, model.time_basis(torch.complex128)
    count = _TONES_PER_BIN * math.ceil(model.pilot.max_doppler) + 8
    angles = (torch.arange(count, dtype=torch.float64, device=basis.device) + 0.5) * math.pi / count
    frequency = model.pilot.max_doppler * angles.cos() / grid.doppler_period
    rays = tones(frequency, -grid.prefix_length, grid.num_samples, basis.dtype)
    return rays @ basis.mH / grid.num_samples
