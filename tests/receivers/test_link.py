import math

import pytest
import torch
from explicit_sums import assert_near, randn
from link_cases import errors, make_channel, send

import otfs_torch as ot

GRID = ot.Grid(8, 4, "cp", 2)
LINK = ot.Link(GRID)
PATHS = make_channel("whole", GRID)
AWGN = ot.FixedPaths((0,), (0,), fading="none")


def test_symbols_fill_the_data_cells_row_by_row():
    grid = ot.Grid(8, 4, "zp", 2)
    link, bits = ot.Link(grid, ot.QAM(16)), torch.randint(2, (96,)).double()
    dd = ot.Demodulator(grid)(link.transmit(bits))
    assert_near(dd.flatten(), torch.cat([ot.QAM(16)(bits), torch.zeros(8)]))
    ofdm = ot.Link(GRID, waveform="ofdm").transmit(bits[:64])
    assert_near(ot.Wigner(GRID)(ofdm).flatten(), ot.QAM(4)(bits[:64]))


@pytest.mark.parametrize("layout", ["otfs", "ofdm", "zp", "half the bins", "pilot"])
def test_ber_over_awgn_follows_theory(layout):
    grid = ot.Grid(32, 16, {"zp": "zp", "half the bins": "rcp"}.get(layout, "cp"), 8)
    parts = {
        "ofdm": lambda: {"waveform": "ofdm"},
        "half the bins": lambda: {"precoder": ot.NSLPPrecoder(grid, torch.arange(512) < 256)},
        "pilot": lambda: {"pilot": ot.EmbeddedPilot(3, 2)},
    }.get(layout, dict)()
    link = ot.Link(grid, detector=ot.LMMSEDetector(), **parts)
    bits, *received = send(link, AWGN, 300, 4)
    theory = math.erfc(math.sqrt(10**0.4 / 2)) / 2
    assert errors(link(*received), bits) / bits.numel() == pytest.approx(theory, rel=0.03)


def test_any_batch_axes_with_a_noise_variance_for_each_frame():
    received, noise_var = randn(3, 2, 40), torch.rand(3, 2) + 0.1
    llr = LINK.receive(received, PATHS, noise_var)
    one = ot.Paths(*(part[1] for part in PATHS.tensors().values()))
    assert_near(llr[2, 1], LINK.receive(received[2, 1], one, noise_var[2, 1]), 1e-8)


@pytest.mark.parametrize("pilot", [None, ot.EmbeddedPilot(1, 1)])
def test_an_empty_batch_gives_an_empty_result(pilot):
    link = ot.Link(GRID, pilot=pilot)
    channel = ot.FadingChannel("EVA", 100).sample(GRID, 0)
    received = ot.DDChannel(GRID)(link.transmit(torch.zeros(0, link.num_bits)), channel, 0.1)
    assert link.receive(received, None if pilot else channel, 0.1).shape == (0, link.num_bits)


def test_a_function_serves_as_a_detector():
    def zero_forcing(y, operator, constellation, noise_var, prior=None):
        x = torch.linalg.solve(operator.to_dense(), y.flatten(-2))
        return constellation.demap(x, noise_var.unsqueeze(-1))

    link = ot.Link(GRID, detector=zero_forcing)
    bits, *received = send(link, ot.RandomPaths(2, 2, 1), 3, 90, torch.complex128)
    assert errors(link(*received), bits) == 0


def test_integer_gains_survive_the_rescaling_of_a_large_signal():
    paths = ot.Paths(torch.tensor([100_000]), torch.tensor([1]), torch.tensor([0]))
    bits = torch.randint(2, (64,))
    assert errors(LINK(ot.DDChannel(GRID)(LINK.transmit(bits), paths), paths, 1), bits) == 0


def test_the_receiver_warns_of_doppler_past_the_grid():
    paths = ot.Paths(torch.ones(1), torch.tensor([0]), torch.tensor([1800.0]))
    with pytest.warns(UserWarning, match="bins, not Hz"):
        LINK.receive(randn(40), paths, 0.1)


def with_sample(value):
    received = randn(2, 40)
    received[1, 7] = value
    return received


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: LINK.transmit(torch.full((64,), 2)), ValueError, "0 or 1, got 2"),
        (lambda: LINK.transmit(torch.full((64,), 0.7)), ValueError, "0 or 1, got 0.7"),
        (lambda: LINK.transmit(torch.zeros(64, 2)), ValueError, r"64\].*\[64, 2\]"),
        (lambda: LINK(with_sample(math.nan), PATHS, 1), ValueError, r"received.*\[1, 7\]"),
        (lambda: LINK(with_sample(math.inf), PATHS, 1), ValueError, "received must be finite"),
        (lambda: LINK(randn(2, 39), PATHS, 1), ValueError, r"40\].*\[2, 39\]"),
        (lambda: LINK(randn(2, 40).real, PATHS, 1), TypeError, "received must be complex"),
        (lambda: LINK(randn(3, 40), PATHS, 1), ValueError, r"\[2\].*\[3\]"),
        (lambda: LINK(randn(40), PATHS, 1), ValueError, r"\[2\].*\[\]"),
        (lambda: LINK(randn(2, 40), PATHS, -1), ValueError, "noise_var.*-1"),
        (lambda: LINK(randn(2, 40), PATHS, math.nan), ValueError, "noise_var.*nan"),
        (lambda: LINK(randn(2, 40), PATHS, torch.ones(40)), ValueError, r"\[2\].*\[40\]"),
        (lambda: LINK(randn(2, 40), PATHS), ValueError, "noise_var is None"),
        (lambda: LINK(randn(2, 40), None, 1), ValueError, "channel is None"),
        (lambda: LINK(randn(2, 40), PATHS, 1, torch.ones(64)), ValueError, "prior"),
        (lambda: LINK.estimate_channel(randn(40), 1), ValueError, "no pilot"),
        (lambda: ot.Link(GRID, 16), TypeError, "constellation must be a Constellation"),
        (lambda: ot.Link(GRID, detector=ot.EPDetector), TypeError, "instance"),
        (lambda: ot.Link(GRID, estimator=ot.LMMSEEstimator()), ValueError, "needs a pilot"),
        (lambda: ot.Link(ot.Grid(8, 4, "zp"), waveform="ofdm"), ValueError, "padding='cp'"),
        (lambda: ot.Link(GRID, pilot=ot.EmbeddedPilot(4, 1)), ValueError, "guard of 9"),
        (lambda: ot.Link(GRID, pilot=ot.EmbeddedPilot(1, 3)), ValueError, "at most 2"),
        (lambda: ot.Link(GRID, pilot=ot.ScatteredPilot(1, 1)), ValueError, "ofdm"),
        (
            lambda: ot.Link(GRID, detector=lambda y, *_: y.real)(randn(2, 40), PATHS, 1),
            ValueError,
            r"\[2, 64\], got \[2, 8, 4\]",
        ),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
