"""Channels and frames with antennas that several test files use."""

import dataclasses

import torch
from link_cases import make_channel

import otfs_torch as ot


def mimo_channel(kind, grid, num_rx, num_tx, frames=2):
    """Every pair is a `make_channel` of its own."""
    flat = make_channel(kind, grid, frames * num_rx * num_tx)
    by_pair = {
        name: part.unflatten(0, (frames, num_rx, num_tx))
        for name, part in flat.tensors().items()
        if name != "basis" and part.ndim > 1
    }
    return ot.MIMOChannel(dataclasses.replace(flat, **by_pair))


def send_streams(link, model, frames, snr_db, correlation="low", dtype=torch.complex64):
    """As `link_cases.send`."""
    generator, antennas = torch.Generator().manual_seed(1), (link.num_tx, link.num_rx)
    options = dict(zip(("num_tx", "num_rx"), antennas, strict=True), generator=generator)
    channel = model.sample_mimo(link.grid, frames, correlation=correlation, dtype=dtype, **options)
    bits = torch.randint(2, (frames, link.num_bits), generator=generator).to(dtype.to_real())
    noise_var, layer = 10 ** (-snr_db / 10), ot.DDChannel(link.grid, check_values=False)
    with torch.no_grad():
        received = layer(link.transmit(bits), channel, noise_var, generator=generator)
    return bits, received, channel, noise_var


def dense_posterior(operator, y, noise_var, mean, variance):
    """The posterior mean `[B, K]` and covariance `[B, K, K]` of the symbols."""
    matrix = operator.to_dense().to(torch.complex128)
    covariance = torch.linalg.inv(matrix.mH @ matrix / noise_var + torch.diag_embed(1 / variance))
    left = y.flatten(1).unsqueeze(-1) - matrix @ mean.to(matrix.dtype).unsqueeze(-1)
    return mean + (covariance @ matrix.mH @ left).squeeze(-1) / noise_var, covariance


def dense_extrinsic(operator, y, noise_var, mean, variance):
    """What `Equalizer` must give."""
    centre, covariance = dense_posterior(operator, y, noise_var, mean, variance)
    posterior_var = covariance.diagonal(dim1=1, dim2=2).real
    error_var = 1 / (1 / posterior_var - 1 / variance)
    return error_var * (centre / posterior_var - mean / variance), error_var
