import math

import pytest
import torch
from explicit_sums import assert_near, exact_llr, randn
from torch.autograd import gradcheck

import otfs_torch as ot

ORDERS = (4, 16, 64, 256, 1024)


def level_38_211(s):
    """One axis of TS 38.211, section 5.1, from the signs 1 − 2b of its bits."""
    formulas = {
        1: lambda: s[0] / math.sqrt(2),
        2: lambda: s[0] * (2 - s[1]) / math.sqrt(10),
        3: lambda: s[0] * (4 - s[1] * (2 - s[2])) / math.sqrt(42),
        4: lambda: s[0] * (8 - s[1] * (4 - s[2] * (2 - s[3]))) / math.sqrt(170),
        5: lambda: s[0] * (16 - s[1] * (8 - s[2] * (4 - s[3] * (2 - s[4])))) / math.sqrt(682),
    }
    return formulas[len(s)]()


def bent(order):
    constellation = ot.TrainableConstellation(order).double()
    with torch.no_grad():
        constellation.positions += 0.05 * torch.randn(order, 2)
    return constellation


@pytest.mark.parametrize("order", ORDERS)
def test_labels_follow_3gpp(order):
    qam = ot.QAM(order)
    bits = torch.randint(2, (500, qam.bits_per_symbol))
    signs = (1 - 2 * bits.double()).T
    expected = torch.complex(level_38_211(signs[0::2]), level_38_211(signs[1::2]))
    assert_near(qam(bits.double().flatten()), expected)
    for dtype in (torch.bool, torch.uint8, torch.int64, torch.bfloat16, torch.float32):
        assert_near(qam(bits.to(dtype).flatten()), expected.cfloat(), 1e-6)
    assert qam.double()(bits).dtype == torch.complex128


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("build", [ot.QAM, bent])
@pytest.mark.parametrize("with_prior", [False, True])
def test_demapping_and_denoising_match_sums_over_the_points(order, build, with_prior):
    constellation = build(order)
    points, width = constellation.points(torch.float64), constellation.bits_per_symbol
    z, variance = randn(2, 5), torch.rand(2, 5).double() + 0.05
    prior = torch.randn(2, 5 * width).double() if with_prior else None
    assert_near(constellation.demap(z, variance, prior), exact_llr(z, variance, points, prior))
    logits = -(z.unsqueeze(-1) - points).abs().square() / variance.unsqueeze(-1)
    if with_prior:
        labels = (torch.arange(order) >> torch.arange(width).flip(0).unsqueeze(-1)) & 1
        logits = logits + prior.view(2, 5, width) @ labels.double()
    mean = (logits.softmax(-1) * points).sum(-1)
    spread = (logits.softmax(-1) * (points - mean.unsqueeze(-1)).abs().square()).sum(-1)
    found = constellation.denoise(z, variance, prior)
    assert_near(found[0], mean)
    assert_near(found[1], spread)


@pytest.mark.parametrize("order", [4, 1024])
@pytest.mark.parametrize("noise_var", [0, 1e-40])
def test_no_noise_gives_finite_llrs_of_the_right_sign(order, noise_var):
    qam = ot.QAM(order)
    bits = torch.randint(2, (2000,))
    llr = qam.demap(qam(bits), noise_var)
    assert llr.isfinite().all()
    assert torch.equal(llr > 0, bits.bool())


@pytest.mark.parametrize("constellation", [ot.QAM(4), ot.QAM(16), bent(16)], ids=str)
def test_gradients(constellation):
    z, variance = randn(3).requires_grad_(), (torch.rand(3).double() + 0.3).requires_grad_()
    prior = torch.randn(3 * constellation.bits_per_symbol).double().requires_grad_()
    assert gradcheck(constellation.demap, (z, variance, prior))
    assert gradcheck(constellation.denoise, (z, variance, prior))


def test_the_gradient_reaches_trainable_points():
    constellation, bits = bent(16), torch.randint(2, (40,))

    def symbols(positions):
        return torch.func.functional_call(constellation, {"positions": positions}, bits)

    assert gradcheck(symbols, constellation.positions)


def test_one_step_moves_the_points_and_keeps_energy_and_amplitudes():
    constellation, bits = ot.TrainableConstellation(16), torch.randint(2, (4000,))
    assert_near(constellation.points(), ot.QAM(16).points(), 1e-6)
    llr = constellation.demap(constellation(bits) + 0.3 * randn(1000).cfloat(), 0.09)
    torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.float()).backward()
    torch.optim.Adam(constellation.parameters(), 0.02, fused=True).step()
    points = constellation.points()
    assert (points - ot.QAM(16).points()).abs().max() > 0.01
    assert_near(points.abs().square().mean(), 1.0, 1e-6)
    assert points.abs().max() > 2.5 * points.abs().min()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ot.QAM(4)(torch.tensor([0, 2])), "bits must be 0 or 1, got 2"),
        (lambda: ot.QAM(4)(torch.tensor([0.7, 1])), "bits must be 0 or 1, got 0.7"),
        (lambda: ot.QAM(4)(torch.tensor([-1, 1])), "bits must be 0 or 1, got -1"),
        (lambda: ot.QAM(4)(torch.tensor([math.nan, 1])), "bits must be 0 or 1, got nan"),
        (lambda: ot.QAM(16)(torch.zeros(6)), r"K·4\], got \[6\]"),
        (lambda: ot.QAM(8), "order must be one of"),
        (lambda: ot.QAM(4).demap(randn(3), -1), "noise_var"),
        (lambda: ot.QAM(4).demap(randn(3), math.nan), "noise_var"),
        (lambda: ot.QAM(4).demap(randn(3), torch.ones(2, 1)), r"\[3\], got \[2, 1\]"),
        (lambda: ot.QAM(4).demap(randn(3), 1, torch.ones(2)), r"prior.*\[6\].*\[2\]"),
        (lambda: ot.QAM(4).soft_symbols(torch.ones(3)), r"llr.*K·2\], got \[3\]"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
