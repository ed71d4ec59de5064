"""The fused denoiser and demapper against a sum over the points, and against plain PyTorch."""

import pytest
import torch

import otfs_torch as ot

CONSTELLATIONS = [ot.QAM(4), ot.QAM(16), ot.QAM(1024), ot.TrainableConstellation(16)]


def _evidence(dtype, surest=-3):
    torch.manual_seed(0)
    variance = torch.logspace(surest, 1, 5, dtype=torch.float64).view(5, 1)
    return torch.randn(5, 67, dtype=torch.complex128).to(dtype), variance.to(dtype.to_real())


@pytest.mark.parametrize(("dtype", "error"), [(torch.complex64, 3e-4), (torch.complex128, 1e-11)])
@pytest.mark.parametrize("constellation", CONSTELLATIONS, ids=repr)
def test_moments_and_llrs_are_the_sums_over_the_points(constellation, dtype, error):
    symbols, variance = _evidence(dtype)
    points = constellation.points(dtype).detach().to(torch.complex128)
    logits = -(symbols.unsqueeze(-1) - points).abs().square() / variance.unsqueeze(-1)
    shares = logits.softmax(-1)
    mean = (shares * points).sum(-1)
    spread = (shares * (points - mean.unsqueeze(-1)).abs().square()).sum(-1)
    places = torch.arange(constellation.bits_per_symbol).flip(0)
    is_one = (torch.arange(len(points)) >> places.unsqueeze(-1)) % 2 == 1
    ones, zeros = (
        logits[..., None, :].where(s, -torch.inf).logsumexp(-1) for s in (is_one, ~is_one)
    )
    found = *constellation.denoise(symbols, variance), constellation.demap(symbols, variance)
    for ours, exact in zip(found, (mean, spread, (ones - zeros).flatten(1)), strict=True):
        assert ((ours - exact).abs() / (1 + exact.abs())).max() < error


@pytest.mark.parametrize("constellation", CONSTELLATIONS, ids=repr)
def test_two_derivatives_equal_those_of_plain_pytorch(constellation, monkeypatch):
    def derivatives():
        symbols, variance = (part.requires_grad_() for part in _evidence(torch.complex128, -1))
        mean, spread = constellation.denoise(symbols, variance)
        llr = constellation.demap(symbols, variance)
        loss = (mean.real.sin() + mean.imag**3 + spread.cos()).sum() + (llr / 50).tanh().sum()
        leaves = [symbols, variance, *constellation.parameters()]
        first = torch.autograd.grad(loss, leaves, retain_graph=True)
        again = torch.autograd.grad(loss, symbols, create_graph=True)[0]
        return *first, *torch.autograd.grad(again.abs().square().sum(), leaves)

    fused = derivatives()
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")
    for ours, plain in zip(fused, derivatives(), strict=True):
        assert (ours - plain).abs().max() <= 1e4 * torch.finfo(plain.dtype).eps * plain.abs().max()


def test_a_nan_reaches_its_own_symbol_alone():
    symbols, variance = _evidence(torch.complex64)
    symbols[2, 20] = complex(torch.nan, torch.nan)
    qam = ot.QAM(16)
    for found in (*qam.denoise(symbols, variance), qam.demap(symbols, variance)[:, ::4]):
        assert found.isnan().nonzero().tolist() == [[2, 20]]


def test_logits_of_a_subclass_are_used():
    class Certain(ot.TrainableConstellation):
        def logits_from_evidence(self, weighted, precision, prior=None):
            logits = super().logits_from_evidence(weighted, precision, prior)
            return logits.index_fill(0, torch.tensor(0), 1e9)

    certain = Certain(4)
    mean, _ = certain.denoise(*_evidence(torch.complex64))
    assert torch.allclose(mean, certain.points()[0])
    assert (certain.demap(*_evidence(torch.complex64)) < 0).all()
