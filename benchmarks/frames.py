"""The frames that the rows share. Release 0.1 runs this too, so it uses only that one's names."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import otfs_torch as ot
from otfs_torch.channel.descriptions import Channel

GRID = ot.Grid(64, 16, "cp", 4)
SLOT = ot.Grid(1200, 14, "cp", 84)
SMALL, LARGE = ot.Grid(1024, 16, "cp", 72), ot.Grid(4096, 64, "cp", 288)
EVA = ot.FadingChannel("EVA", 500, fading="rays", fractional_delay=False)
TDL = ot.FadingChannel("TDL-C", 500, delay_spread=300e-9)


def frames_for(
    link: ot.Link, model: ot.ChannelModel, count: int, snr_db: float, device: str = "cpu"
) -> tuple[Tensor, Tensor, Channel, float]:
    """Seeded bits, received waveforms, channels, and the noise variance."""
    generator = torch.Generator(device).manual_seed(0)
    sample: Callable[..., Any] = model.sample
    if getattr(link, "num_tx", None):
        sample = partial(model.sample_mimo, num_tx=link.num_tx, num_rx=link.num_rx)
    channel = sample(link.grid, count, generator=generator, device=device)
    bits = torch.randint(2, (count, link.num_bits), generator=generator, device=device)
    noise_var = 10 ** (-snr_db / 10)
    layer = ot.DDChannel(link.grid)
    with torch.no_grad():
        received = layer(link.transmit(bits), channel, noise_var, generator=generator)
    return bits, received, channel, noise_var


def count_errors(llr: Tensor, bits: Tensor) -> int:
    return int(((llr > 0) != bits).count_nonzero())
