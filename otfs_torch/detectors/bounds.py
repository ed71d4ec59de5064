"""The matched-filter bound."""

import torch
from torch import Tensor

from otfs_torch.linear.equalizer import Equalizer
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

# The other symbols' variance over the noise's: it stands for 0, which the ridge σ²/v cannot take.
_CERTAIN = 1e-5


def matched_filter_llr(
    operator: LinkOperator,
    constellation: Constellation,
    symbols: Tensor,
    noise: Tensor,
    noise_var: Tensor,
) -> Tensor:
    """LLRs from `z_i = x_i + a_iᴴ·w / ‖a_i‖²`: each of `symbols` `[B, K]` with no interference.

    `noise` is the waveform's CN(0, 1) draws `[B, T]` or `[B, rx, T]`, and `noise_var` is `[B]`.
    """
    equalizer = Equalizer(operator, noise_var)
    body = operator.layout.collect(noise.flatten(1) * equalizer.noise_var.sqrt())
    # As the prior becomes certain, the LMMSE step becomes the matched filter.
    certain = equalizer.pool(torch.ones_like(symbols.real)) * _CERTAIN * equalizer.noise_var
    error, precision = equalizer.pooled_step(body, None, certain)
    precision = equalizer.spread(precision)
    return constellation.llr_from_evidence((symbols + error) * precision, precision)
