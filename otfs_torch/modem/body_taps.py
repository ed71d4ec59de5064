"""The channel as taps from the sent body to the received body, for detectors that need them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_memory
from otfs_torch._tensors import power
from otfs_torch.channel.response import Response
from otfs_torch.modem.layout import FrontEnd


@dataclass(frozen=True, eq=False)
class BodyTaps:
    """`r[t] = Σ_j gains[j,t]·s[sources[j,t]]`, plus interference of power `leftover[t]`.

    `lags` is `[B, L]`, `gains` and `sources` are `[B, L, M·N]`, `leftover` is `[B, M·N]`. A source
    is t − lag, wrapped round the symbol for `"cp"` and round the frame otherwise.
    """

    lags: Tensor
    gains: Tensor
    sources: Tensor
    leftover: Tensor


def body_taps(front_end: FrontEnd, response: Response, like: Tensor) -> BodyTaps:
    """The taps for the frames of `like`, `[B, ...]`."""
    if not front_end.is_rectangular:
        raise ValueError(
            "this detector needs rectangular pulses; LMMSEDetector and EPDetector take any pulse"
        )
    grid, frames = front_end.grid, len(like)
    time = torch.arange(grid.num_cells, device=like.device)
    samples = front_end.body_samples(time)
    num_lags = response.taps_at(samples[:1])[0].shape[-1]
    check_memory(
        f"{num_lags} taps on {frames:,} frames of {grid.num_cells:,} samples",
        4 * frames * num_lags * grid.num_cells * like.dtype.itemsize,
        "use a smaller batch",
    )
    lags, gains = response.taps_at(samples)
    block = grid.num_delay if grid.padding == "cp" else grid.num_cells
    within = time % block - lags.unsqueeze(-1)
    cyclic = (within >= -grid.prefix_length) & (within < block)
    origin = samples - lags.unsqueeze(-1)
    from_neighbour = ~cyclic & (origin >= 0) & (origin < grid.num_samples)
    return BodyTaps(
        lags.expand(frames, -1),
        (gains * cyclic).expand(frames, -1, -1),
        (time - time % block + within % block).expand(frames, -1, -1),
        (power(gains) * from_neighbour).sum(1).expand(frames, -1),
    )
