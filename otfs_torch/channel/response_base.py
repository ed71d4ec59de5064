"""What every response of a channel offers."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Response(ABC):
    """A channel for one call, as the linear map from the sent to the received waveform.

    Attributes:
        longest_delay: the last lag: a number, or `[B]` if it is a value of the channel's tensors.
            It is None or past the frame's end where a tap comes early.
    """

    longest_delay: int | Tensor | None = None

    @abstractmethod
    def forward(self, waveform: Tensor) -> Tensor:
        """`[..., B, T]` to the same shape, without noise."""

    @abstractmethod
    def adjoint(self, waveform: Tensor) -> Tensor:
        """The conjugate transpose of `forward`."""

    @abstractmethod
    def taps_at(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Lags `[B, L]`, which may repeat, and their gains `[B, L, S]` at S output samples."""

    @abstractmethod
    def select(self, frames: Tensor) -> "Response":
        """The channel of the frames whose indices `frames` lists."""

    def spectrum_at(self, samples: Tensor, size: int) -> Tensor:
        """H(t, f) as `[B, S, size]`, at S output samples and the bins of a `size`-point DFT."""
        lags, gains = self.taps_at(samples)
        return transfer_function(gains.mT, lags.unsqueeze(1), size)

    def mean_power_at(self, samples: Tensor, size: int) -> Tensor | None:
        """The mean `[B]` of |`spectrum_at`|², if the taps give it with no transform."""
        return None

    def taps_up_to(self, reach: int) -> tuple[list[int], Tensor]:
        """Lags from 0 to `reach` and their gains `[B, L, T]`, where it has a `longest_delay`."""
        raise NotImplementedError

    def forward_between(self, sent: Tensor, num_rx: int) -> Tensor:
        """`[..., F, tx, T]` to `[..., F, rx, T]`, if its B frames are the pairs `[F, rx, tx]`."""
        pairs = sent.unsqueeze(-3).expand(*sent.shape[:-2], num_rx, -1, -1)
        return self.forward(pairs.flatten(-4, -2)).view(pairs.shape).sum(-2)

    def adjoint_between(self, received: Tensor, num_tx: int) -> Tensor:
        """The conjugate transpose of `forward_between`."""
        pairs = received.unsqueeze(-2).expand(*received.shape[:-1], num_tx, -1)
        return self.adjoint(pairs.flatten(-4, -2)).view(pairs.shape).sum(-3)


def transfer_function(weights: Tensor, lags: Tensor, size: int) -> Tensor:
    """Σ_j weights[..., j]·exp(−j2π·m·lags[..., j]/size) for each bin m."""
    impulse = weights.new_zeros(*weights.shape[:-1], size)
    return torch.fft.fft(impulse.scatter_add(-1, (lags % size).expand(weights.shape), weights))
