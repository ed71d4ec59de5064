"""The response of a channel between several antennas."""

import torch
from torch import Tensor

from otfs_torch.channel.response_base import Response


class MIMOResponse(Response):
    """Waveforms `[..., B, tx·T]` to `[..., B, rx·T]`, one antenna after the other.

    The results of `taps_at` and `taps_up_to` have a first axis of B·rx·tx.

    Attributes:
        pairs: each pair of antennas as a frame of its own, in the order `[B, rx, tx]`.
        num_frames: B, or 1 if all frames share the channel.
    """

    def __init__(self, pairs: Response, num_frames: int, num_rx: int, num_tx: int) -> None:
        self.pairs, self.num_frames = pairs, num_frames
        self.num_rx, self.num_tx = num_rx, num_tx
        longest = pairs.longest_delay
        if isinstance(longest, Tensor) and len(longest) > 1:
            longest = longest.view(num_frames, -1).amax(-1)
        self.longest_delay = longest

    def forward(self, waveform: Tensor) -> Tensor:
        sent = self._by_frame(waveform, self.num_tx)
        return self._folded(self.pairs.forward_between(sent, self.num_rx))

    def adjoint(self, waveform: Tensor) -> Tensor:
        received = self._by_frame(waveform, self.num_rx)
        return self._folded(self.pairs.adjoint_between(received, self.num_tx))

    def taps_at(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        return self.pairs.taps_at(samples)

    def spectrum_at(self, samples: Tensor, size: int) -> Tensor:
        """H(t, f) as `[B, rx, tx, S, size]`."""
        spectra = self.pairs.spectrum_at(samples, size)
        return spectra.unflatten(0, (self.num_frames, self.num_rx, self.num_tx))

    def mean_power_at(self, samples: Tensor, size: int) -> Tensor | None:
        """What all the antennas receive of one stream, on average."""
        powers = self.pairs.mean_power_at(samples, size)
        return None if powers is None else powers.view(self.num_frames, -1).sum(-1) / self.num_tx

    def taps_up_to(self, reach: int) -> tuple[list[int], Tensor]:
        return self.pairs.taps_up_to(reach)

    def select(self, frames: Tensor) -> "MIMOResponse":
        if self.num_frames == 1:
            return self
        count = self.num_rx * self.num_tx
        chosen = frames.unsqueeze(-1) * count + torch.arange(count, device=frames.device)
        pairs = self.pairs.select(chosen.flatten())
        return MIMOResponse(pairs, len(frames), self.num_rx, self.num_tx)

    def _by_frame(self, waveform: Tensor, antennas: int) -> Tensor:
        """`[..., num_frames, antennas, T]`"""
        apart = waveform.unflatten(-1, (antennas, -1))
        if self.num_frames == 1:
            return apart.unsqueeze(-3)
        return apart.expand(*apart.shape[:-3], self.num_frames, -1, -1)

    def _folded(self, result: Tensor) -> Tensor:
        return result.flatten(-3 if self.num_frames == 1 else -2)
