"""Channels and frames that several test files use."""

import torch
from explicit_sums import randn

import otfs_torch as ot

PADDINGS = ("cp", "rcp", "zp")
FRAMES = [*((padding, "otfs") for padding in PADDINGS), ("cp", "ofdm")]
CHANNEL_KINDS = ("whole", "fractional", "long", "shared", "taps", "low-rank", "long low-rank")


def make_channel(kind, grid, frames=2):
    """The "long" kinds have enough lags to go through FFTs, and the others go by shifts."""
    length = grid.num_samples
    if kind == "taps":
        return ot.Taps(randn(frames, length, 4) / 2, -1)
    if kind.endswith("low-rank"):
        lags = 40 if kind.startswith("long") else 4
        return ot.LowRankTaps(randn(frames, 3, lags) / (3 * lags) ** 0.5, randn(3, length), -2)
    gain, doppler = randn(frames, 3) / 3**0.5, torch.rand(frames, 3).double() * 3 - 1.5
    if kind == "shared":
        return ot.Paths(gain, torch.tensor([0, 1, 1]), doppler[0])
    if kind == "whole":
        return ot.Paths(gain, torch.randint(3, (frames, 3)), doppler)
    spacing = torch.tensor([0, 13, 27]) * (kind == "long")
    return ot.Paths(gain, 2 * torch.rand(frames, 3).double() + spacing, doppler)


def send(link, model, frames, snr_db, dtype=torch.complex64, seed=1):
    """Bits, received waveform, channel and noise variance. The draws do not depend on the SNR."""
    generator = torch.Generator().manual_seed(seed)
    channel = model.sample(link.grid, frames, generator=generator, dtype=dtype)
    noise = torch.randn(frames, link.grid.num_samples, dtype=dtype, generator=generator)
    bits = torch.randint(2, (frames, link.num_bits), generator=generator).to(dtype.to_real())
    noise_var = 10 ** (-snr_db / 10)
    layer = ot.DDChannel(link.grid, check_values=False)
    with torch.no_grad():
        received = layer(link.transmit(bits), channel, noise_var, noise=noise)
    return bits, received, channel, noise_var


def errors(llr, bits):
    assert llr.isfinite().all()
    return int(((llr > 0) != bits.bool()).sum())


def predicted_errors(llr):
    return float(torch.sigmoid(-llr.abs()).sum())


def estimation_error(estimate, channel, grid):
    """Each frame's Σ_j |ĝ − g|² and Σ_j |g|², averaged over time."""
    found, true = ot.to_taps(estimate, grid), ot.to_taps(channel, grid)
    first = min(found.first_lag, true.first_lag)
    stop = max(taps.first_lag + taps.taps.shape[-1] for taps in (found, true))
    found, true = (
        torch.nn.functional.pad(
            taps.taps, (taps.first_lag - first, stop - taps.first_lag - taps.taps.shape[-1])
        )
        for taps in (found, true)
    )
    return (found - true).abs().square().sum(-1).mean(-1), true.abs().square().sum(-1).mean(-1)
