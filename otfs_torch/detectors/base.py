"""What the built-in detectors share: their call, its checks, and the noise floor."""

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_prior, check_signal, check_type, noise_variance
from otfs_torch._tensors import real_dtype
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

_NOISE_FLOOR = {torch.float32: 1e-6, torch.float64: 1e-10}
_SMALLEST_NOISE = 1e-20


class Detector(nn.Module):
    """The base of the built-in detectors. Yours overrides `forward`, or is any such callable.

    Attributes:
        overconfident: whether its LLRs are known to be too sure, which a benchmark then leaves
            unremarked.
    """

    overconfident = False

    def forward(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: float | Tensor,
        prior: Tensor | None = None,
    ) -> Tensor:
        """LLRs `[B, K·bits_per_symbol]`, as `log P(1)/P(0)`, of the x in `y = operator(x) + w`.

        Args:
            y: the received grid, `[B, M, N]` for OTFS and `[B, N, M]` for OFDM.
            operator: the link.
            constellation: the symbols' alphabet.
            noise_var: of one cell of w, a number or `[B]`. Noise more than 60 dB below the
                channel's power (100 dB in double precision) is taken to be at that level.
            prior: LLRs in the shape of the result, which is then a posteriori.
        """
        check_type("operator", operator, LinkOperator)
        check_signal("y", y, operator._front_end.cell_shape, "the received grid")
        if y.shape[:-2] != (operator.num_frames,):
            raise ValueError(
                f"y must have one frame axis of {operator.num_frames}, got shape {list(y.shape)}"
            )
        real = real_dtype(y.dtype)
        if y.dtype != operator.dtype:
            raise TypeError(f"y must have the operator's dtype {operator.dtype}, got {y.dtype}")
        if isinstance(noise_var, Tensor) and noise_var.shape[1:] == (1,):
            noise_var = noise_var[:, 0]
        variance = noise_variance(noise_var, y.shape[:1], y.device, operator._check_values)
        variance = variance.to(real).unsqueeze(-1)
        shape = (len(y), operator.num_symbols * constellation.bits_per_symbol)
        if prior is not None:
            check_prior(prior, shape)
            prior = prior.to(real)
        if not len(y):
            return y.real.new_zeros(shape)
        return self._detect(y, operator, constellation, floored(variance, operator), prior)

    def _detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward")


def floored(noise_var: Tensor, operator: LinkOperator) -> Tensor:
    """`[B, 1]` noise variances no lower than the arithmetic can resolve."""
    floor = _NOISE_FLOOR[noise_var.dtype] * operator.power().detach().unsqueeze(-1)
    return torch.maximum(noise_var, floor.clamp_min(_SMALLEST_NOISE))
