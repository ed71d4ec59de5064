import math

import explicit_sums as sums
import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, randn
from torch.autograd import gradcheck

import otfs_torch as ot
from otfs_torch import functional

GRIDS = [
    ot.Grid(*shape, padding, pad)
    for shape in [(5, 3), (4, 7), (3, 1)]
    for padding, pad in [("cp", 2), ("rcp", 2), ("zp", 2), ("cp", 0)]
] + [ot.Grid(3, 5, "rcp", 7), ot.Grid(1, 4)]
every_grid = pytest.mark.parametrize("grid", GRIDS, ids=str)
PULSED = ot.Grid(6, 3, "cp", 4)


def layers(grid):
    """Each transform, with the shape of its input."""
    dd, tf, waveform = grid.shape, grid.shape[::-1], (grid.num_samples,)
    return [
        (ot.ISFFT(), dd),
        (ot.SFFT(), tf),
        (ot.Heisenberg(grid), tf),
        (ot.Wigner(grid), waveform),
        (ot.Modulator(grid), dd),
        (ot.Demodulator(grid), waveform),
    ]


@every_grid
def test_transforms_match_their_sums(grid):
    dd, waveform = randn(*grid.shape), randn(grid.num_samples)
    tf = sums.isfft(dd)
    assert_near(ot.ISFFT()(dd), tf)
    assert_near(ot.SFFT()(tf), dd)
    assert_near(ot.Heisenberg(grid)(tf), sums.heisenberg(tf, grid))
    assert_near(ot.Modulator(grid)(dd), sums.heisenberg(tf, grid))
    assert_near(ot.Wigner(grid)(waveform), sums.wigner(waveform, grid))
    assert_near(sums.isfft(ot.Demodulator(grid)(waveform)), sums.wigner(waveform, grid))


def test_spectrum_matches_its_sum():
    dd = randn(5, 3)
    expected = [
        sum(dd[row, f % 3] * sums.turn(-row * f / 15) for row in range(5)) for f in range(15)
    ]
    spectrum = torch.stack(expected) / math.sqrt(5)
    assert_near(functional.dd_to_spectrum(dd), spectrum)
    assert_near(functional.spectrum_to_dd(spectrum, ot.Grid(5, 3)), dd)


def test_worked_4x4_example_and_the_sign_of_the_delay_axis():
    n, m = torch.arange(4).double().unsqueeze(-1), torch.arange(4).double()
    dd = torch.zeros(2, 4, 4, dtype=torch.complex128)
    dd[0, 0, 0], dd[0, 2, 1], dd[1, 1, 1] = 1, -1, 1
    tf = ot.ISFFT()(dd)
    assert_near(tf[0], (1 - 1j**n * (-1) ** m) / 4)
    assert_near(tf[1], 1j ** (n - m) / 4)


def test_worked_2x2_transmitter():
    dd = torch.tensor([[1 + 1j, -1 - 1j], [1 - 1j, -1 + 1j]], dtype=torch.complex128)
    assert_near(ot.ISFFT()(dd), [[0, 0], [2, 2j]])
    assert_near(ot.Modulator(ot.Grid(2, 2))(dd) / math.sqrt(2), [0, 0, 1 + 1j, 1 - 1j])


@pytest.mark.parametrize(("padding", "corner"), [("cp", 0.5), ("rcp", -0.5)])
def test_worked_2x2_receiver(padding, corner):
    grid = ot.Grid(2, 2, padding, 1)
    paths = ot.Paths(torch.tensor([1, 0.5]), torch.tensor([0, 1]), torch.tensor([0, 0]))
    sent = ot.Modulator(grid)(torch.eye(2, dtype=torch.complex128))
    assert_near(ot.Demodulator(grid)(ot.DDChannel(grid)(sent, paths)), [[1, corner], [0.5, 1]])


@pytest.mark.parametrize(("padding", "length"), [("cp", 40), ("rcp", 34), ("zp", 32)])
def test_frame_lengths(padding, length):
    assert ot.Modulator(ot.Grid(8, 4, padding, 2))(randn(8, 4)).shape == (length,)


@pytest.mark.parametrize("grid", GRIDS[:3], ids=str)
def test_gradients_batches_and_precision(grid):
    for layer, shape in layers(grid):
        x = randn(2, 3, *shape)
        assert gradcheck(layer, x[0, 0].clone().requires_grad_())
        assert_near(layer(x)[1, 2], layer(x[1, 2]))
        assert_near(layer(x.conj()), layer(x.conj().resolve_conj()))
        assert layer(x.cfloat()).dtype == torch.complex64
        assert layer(x[:0]).shape == (0, *layer(x).shape[1:])


@every_grid
def test_adjoints(grid):
    assert_adjoint(ot.ISFFT(), ot.SFFT(), randn(*grid.shape))
    assert_adjoint(
        ot.Modulator(grid),
        lambda r: functional.zak(functional.add_prefix_adjoint(r, grid), grid),
        randn(2, *grid.shape),
    )
    assert_adjoint(
        ot.Demodulator(grid),
        lambda y: functional.remove_prefix_adjoint(functional.inverse_zak(y), grid),
        randn(2, grid.num_samples),
    )


@pytest.mark.parametrize(
    ("grid", "sent", "heard"),
    [(grid, 5, 5) for grid in GRIDS[:4]] + [(PULSED, length, 10) for length in (6, 10, 11, 14)],
    ids=str,
)
def test_adjoints_and_gradients_with_any_pulse(grid, sent, heard):
    pairs = [
        (functional.add_prefix, functional.add_prefix_adjoint, sent, grid.num_cells),
        (functional.remove_prefix, functional.remove_prefix_adjoint, heard, grid.num_samples),
    ]
    for forward, adjoint, length, size in pairs:
        pulse, x = randn(length), randn(2, size)
        assert_adjoint(
            lambda x, f=forward, p=pulse: f(x, grid, p),
            lambda y, f=adjoint, p=pulse: f(y, grid, p),
            x,
        )
        inputs = x.requires_grad_(), pulse.requires_grad_()
        assert gradcheck(lambda x, p, f=forward: f(x, grid, p), inputs, fast_mode=True)


def test_an_overlapping_transmit_pulse_matches_its_sum():
    pulse, tf = randn(13), randn(3, 6)
    expected = torch.zeros(40, dtype=torch.complex128)
    for n in range(3):
        for i in range(13):
            tones = sum(tf[n, m] * sums.turn(m * (i - 4) / 6) for m in range(6))
            expected[10 * n + i] += pulse[i] * tones / math.sqrt(6)
    assert_near(ot.Heisenberg(PULSED, pulse)(tf), expected[:30])
    assert_near(ot.Modulator(PULSED, pulse)(ot.SFFT()(tf)), expected[:30])


@pytest.mark.parametrize("transmit", ["rectangular", "raised-cosine"])
@pytest.mark.parametrize("receive", ["rectangular", "raised-cosine"])
def test_pulses_inside_the_prefix_reconstruct_perfectly(transmit, receive):
    grid, tf = ot.Grid(16, 3, "cp", 8), randn(3, 16)
    assert_near(ot.Wigner(grid, receive)(ot.Heisenberg(grid, transmit)(tf)), tf)


def test_raised_cosine_edges_lower_the_leakage():
    grid, tf = ot.Grid(64, 8, "cp", 16), randn(50, 8, 64)
    tf[..., 8:56] = 0

    def leakage(pulse):
        waveform = ot.Heisenberg(grid, pulse)(tf) * torch.hann_window(640)
        return torch.fft.fft(waveform)[:, 240:400].abs().square().mean()

    assert leakage(ot.raised_cosine_pulse(grid, 8)) < leakage("rectangular") / 100


def test_a_trainable_pulse_learns_and_keeps_its_energy():
    modulator = ot.Modulator(PULSED, "raised-cosine", trainable=True)
    before = modulator.pulse(torch.complex64).detach()
    modulator(randn(6, 3)).abs().max().backward()
    torch.optim.SGD(modulator.parameters(), 0.3).step()
    after = modulator.pulse(torch.complex64)
    assert (after - before).abs().max() > 0.01
    assert_near(after.norm(), before.norm(), 1e-5)


@pytest.mark.parametrize("convert", [torch.nn.Module.double, lambda m: m.to(torch.float64)])
def test_conversion_to_double_keeps_imaginary_parts(convert):
    pulse, dd = randn(6, dtype=torch.complex64), randn(6, 3)
    for trainable in (False, True):
        waveform = convert(ot.Modulator(PULSED, pulse, trainable))(dd)
        assert waveform.dtype == torch.complex128
        assert_near(waveform, functional.modulate(dd, PULSED, pulse), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ot.Modulator(PULSED)(randn(3, 6)), ValueError, r"6, 3\].*\[3, 6\]"),
        (lambda: ot.Heisenberg(PULSED)(randn(6, 3)), ValueError, r"3, 6\].*\[6, 3\]"),
        (lambda: ot.Demodulator(PULSED)(randn(31)), ValueError, r"30\].*\[31\]"),
        (lambda: ot.Wigner(PULSED)(randn(2, 29)), ValueError, r"30\].*\[2, 29\]"),
        (lambda: ot.ISFFT()(randn(4)), ValueError, r"\[4\]"),
        (lambda: ot.ISFFT()(torch.ones(4, 4)), TypeError, "complex.*float32"),
        (lambda: ot.SFFT()([[1j]]), TypeError, "Tensor, got list"),
        (lambda: ot.Modulator((6, 3)), TypeError, "grid must be a Grid"),
        (lambda: ot.Modulator(PULSED, torch.ones(7)), ValueError, r"pulse.*\[7\]"),
        (lambda: ot.Modulator(PULSED, torch.zeros(6)), ValueError, "pulse"),
        (lambda: ot.Modulator(PULSED, "raised cosine"), ValueError, "'raised-cosine'"),
        (lambda: ot.raised_cosine_pulse(PULSED, 5), ValueError, "edge must be at most 4"),
        (lambda: ot.Grid(0, 4), ValueError, "num_delay"),
        (lambda: ot.Grid(8.0, 4), TypeError, "num_delay"),
        (lambda: ot.Grid(8, 4, "cyclic"), ValueError, "padding.*cp"),
        (lambda: ot.Grid(8, 4, "zp", 8), ValueError, "pad_length must be at most 7"),
        (lambda: ot.Grid(8, 4, subcarrier_spacing=math.nan), ValueError, "subcarrier_spacing"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
