"""The channel and the operator between several antennas, against sums over their pairs."""

import dataclasses

import numpy as np
import pytest
import torch
from antenna_cases import dense_extrinsic, mimo_channel
from explicit_sums import assert_adjoint, assert_near, randn, shared_file, through_paths
from link_cases import CHANNEL_KINDS, PADDINGS
from torch.utils import _pytree as pytree

import otfs_torch as ot
from otfs_torch.linear.banded_solver import BandedSolver

GRID = ot.Grid(12, 4, "cp", 2)
pytestmark = pytest.mark.filterwarnings("ignore:.*(delay is longer|Doppler shift is past)")


def test_the_reference_vectors_match():
    arrays = {
        k: torch.tensor(v) for k, v in np.load(shared_file("reference/mimo-otfs-12x8.npz")).items()
    }
    grid, x = ot.Grid(12, 8, "zp", int(arrays["zero_rows"])), arrays["x"]
    channel = ot.MIMOChannel(ot.Paths(arrays["gain"], arrays["delay"], arrays["doppler"]))
    assert_near(
        ot.Demodulator(grid)(ot.DDChannel(grid)(ot.Modulator(grid)(x), channel)), arrays["y"]
    )
    operator = ot.Link(grid, num_tx=2, num_rx=2).operator(channel)
    assert_near(operator(x[:, :, : grid.num_data_rows].flatten(1)), arrays["y"].flatten(1, 2))


def test_each_antenna_receives_the_sum_over_the_streams():
    channel, sent = mimo_channel("fractional", GRID, 3, 2, 1), randn(1, 2, GRID.num_samples)
    parts = [part[0] for part in channel.tensors().values()]
    expected = [
        sum(through_paths(sent[0, t], GRID, *(part[a, t] for part in parts)) for t in range(2))
        for a in range(3)
    ]
    assert_near(ot.DDChannel(GRID)(sent, channel)[0], torch.stack(expected))


@pytest.mark.parametrize("kind", CHANNEL_KINDS)
@pytest.mark.parametrize("frames", [1, 4])
def test_every_form_of_channel_is_the_sum_of_its_pairs_and_has_an_adjoint(kind, frames):
    channel, sent = mimo_channel(kind, GRID, 3, 2, frames), randn(4, 2, GRID.num_samples)
    layer = ot.DDChannel(GRID)
    pairs = layer(sent.unsqueeze(1).expand(-1, 3, -1, -1), channel.channel)
    assert_near(layer(sent, channel), pairs.sum(2))
    link = ot.Link(GRID, num_tx=2, num_rx=3, transmit_pulse="raised-cosine")
    operator = link.operator(channel)
    assert_adjoint(operator, operator.adjoint, randn(5, frames, link.num_symbols))
    x, last = randn(frames, link.num_symbols), torch.tensor([frames - 1])
    assert_near(operator.select(last)(x[last]), operator(x)[last])


def test_each_antenna_has_its_own_noise_of_the_frames_variance():
    channel, variance = mimo_channel("whole", GRID, 40, 1), torch.tensor([0.1, 2.0])
    noise = ot.DDChannel(GRID)(randn(2, 1, GRID.num_samples) * 0, channel, variance)
    assert_near(noise.abs().square().mean((1, 2)) / variance, torch.ones(2), 0.07)
    assert_near(noise.mean(1).abs().square().mean(1) * 40 / variance, torch.ones(2), 0.4)


def test_the_bits_go_stream_by_stream():
    link, single = ot.Link(GRID, ot.QAM(16), num_tx=3, num_rx=2), ot.Link(GRID, ot.QAM(16))
    bits = torch.randint(2, (2, 5, link.num_bits))
    assert_near(link.transmit(bits), single.transmit(bits.view(2, 5, 3, -1)), 1e-6)
    assert link.transmit(bits[:0]).shape == (0, 5, 3, GRID.num_samples)
    assert ot.Link(GRID, num_rx=2).transmit(bits[0, 0, :96]).shape == (1, GRID.num_samples)


def test_batch_axes_and_a_shared_channel_change_no_llr():
    link, channel = ot.Link(GRID, num_tx=3, num_rx=2), mimo_channel("whole", GRID, 2, 3, 1)
    received = randn(2, 3, 2, GRID.num_samples)
    together = link.receive(received, channel, 0.3)
    alone = ot.MIMOChannel(ot.Paths(*(part[0] for part in channel.tensors().values())))
    assert_near(together[1, 2], link.receive(received[1, 2], alone, 0.3), 1e-8)
    assert link.receive(received[:0], channel, 0.3).shape == (0, 3, link.num_bits)
    assert ot.DDChannel(GRID)(randn(0, 3, GRID.num_samples), alone).shape == (0, 2, 56)


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize(("num_rx", "num_tx"), [(2, 2), (3, 1), (2, 3)])
@pytest.mark.parametrize("kernels", ["1", "0"])
def test_the_solvers_equal_a_dense_solve(padding, num_rx, num_tx, kernels, monkeypatch):
    monkeypatch.setenv("OTFS_TORCH_KERNELS", kernels)
    grid = dataclasses.replace(GRID, padding=padding)
    link = ot.Link(grid, num_tx=num_tx, num_rx=num_rx)
    operator = link.operator(mimo_channel("whole", grid, num_rx, num_tx))
    y, mean = randn(2, num_rx * 12, 4), randn(2, link.num_symbols)
    variance = (torch.rand(2, link.num_symbols // 4).double() + 0.1).repeat_interleave(4, -1)
    estimate, error_var = dense_extrinsic(operator, y, 0.05, mean, variance)
    for solver in ("dense", "banded", "blocks", "cg"):
        equalizer = ot.Equalizer(operator, 0.05, solver=solver, tolerance=1e-9)
        found, found_var = equalizer(y, mean, variance)
        # The solve is exact even where the variances that unbias it are pooled or predicted.
        step = (found - mean) * variance / (variance + found_var)
        assert_near(step, (estimate - mean) * variance / (variance + error_var), 1e-7)
        if solver == "dense" or (solver != "cg" and padding != "rcp"):
            assert_near(found_var, error_var)


def test_the_predicted_variances_follow_rows_that_are_known_unequally():
    link = ot.Link(ot.Grid(24, 8, "cp", 1), num_tx=2, num_rx=2)
    channel = ot.RandomPaths(2, 1, 1).sample_mimo(
        link.grid, 6, num_tx=2, num_rx=2, dtype=torch.cdouble
    )
    by_row = torch.logspace(-2.5, 0, 12).double()
    variance = torch.cat([by_row, by_row.flip(0)]).repeat(2).repeat_interleave(8).expand(6, -1)
    operator, y, mean = link.operator(channel), randn(6, 48, 8), 0 * randn(6, 384)
    exact = dense_extrinsic(operator, y, 0.01, mean, variance)[1]
    predicted = ot.Equalizer(operator, 0.01, solver="cg")(y, mean, variance)[1]
    assert (predicted / exact).log().abs().max() < 0.4


@pytest.mark.parametrize(
    ("num_tx", "delay", "has_band"), [(2, 10, True), (4, 8, True), (4, 9, False)]
)
def test_the_band_serves_until_it_is_wider_than_conjugate_gradients_are_slow(
    num_tx, delay, has_band
):
    link = ot.Link(ot.Grid(32, 4, "cp", 10), num_tx=num_tx, num_rx=2)
    paths = ot.Paths(randn(2, num_tx, 2), torch.tensor([0, delay]), torch.zeros(2))
    solver = ot.Equalizer(link.operator(ot.MIMOChannel(paths)), 0.1).solver
    assert isinstance(solver, BandedSolver) == has_band


@pytest.mark.parametrize("solver", ["banded", "cg", "blocks", "dense"])
@pytest.mark.parametrize(("num_rx", "num_tx"), [(3, 2), (2, 3)])
def test_the_gradients_match_finite_differences(solver, num_rx, num_tx):
    grid = ot.Grid(6, 2, "cp", 2)
    detector = ot.EPDetector(2, solver=solver, tolerance=1e-9)
    link = ot.Link(grid, detector=detector, num_tx=num_tx, num_rx=num_rx)
    gain, delay, doppler = mimo_channel("whole", grid, num_rx, num_tx).tensors().values()
    bits, noise = torch.randint(2, (2, link.num_bits)).double(), randn(2, num_rx, grid.num_samples)

    def llrs(gain, doppler, noise_var):
        channel = ot.MIMOChannel(ot.Paths(gain, delay, doppler))
        received = ot.DDChannel(grid)(link.transmit(bits), channel, noise_var, noise=noise)
        return link.receive(received, channel, noise_var)

    inputs = [part.requires_grad_() for part in (gain, doppler / 2, torch.tensor(0.5).double())]
    assert torch.autograd.gradcheck(llrs, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
@pytest.mark.parametrize("frames", [1, 2])
def test_the_couplings_are_the_matrix(waveform, frames):
    link = ot.Link(GRID, waveform=waveform, num_tx=2, num_rx=3)
    operator = link.operator(mimo_channel("whole", GRID, 3, 2, frames))
    x = randn(2, link.num_symbols)
    graph = operator.couplings(operator(x), 12)
    echoes = graph.gain * x.gather(1, graph.symbol.flatten(1)).view(graph.gain.shape)
    assert_near(echoes.sum(1), graph.y)


def test_a_mimo_channel_is_a_pytree_that_a_data_loader_can_batch():
    channel = mimo_channel("low-rank", GRID, 3, 2)
    assert_near(
        pytree.tree_map(lambda part: 2 * part, channel).channel.basis, 2 * channel.channel.basis
    )
    batch = torch.utils.data.default_collate([channel, channel])
    assert (batch.batch_shape, batch.num_rx, batch.num_tx) == ((2, 2), 3, 2)


def test_a_wrong_antenna_count_or_axis_order_names_both_shapes():
    link, layer = ot.Link(GRID, num_tx=2, num_rx=3), ot.DDChannel(GRID)
    channel, received = mimo_channel("whole", GRID, 3, 2, 5), randn(5, 3, 56)
    swapped, one_stream = mimo_channel("whole", GRID, 2, 3, 5), mimo_channel("whole", GRID, 3, 1, 5)
    mistakes = [
        (lambda: layer(randn(5, 1, 56), channel), "[5, 1, 56]", "[5, 3, 2]"),
        (lambda: layer(randn(5, 2, 56), one_stream), "[5, 2, 56]", "[5, 3, 1]"),
        (lambda: layer(randn(2, 5, 56), channel), "[2, 5, 56]", "[5, 3, 2]"),
        (lambda: layer(randn(56), channel), "[56]", "[5, 3, 2]"),
        (lambda: layer(randn(4, 2, 56), channel), "[4, 2, 56]", "[5, 3, 2]"),
        (lambda: layer(randn(5, 2, 56), channel, noise=randn(5, 56)), "[5, 56]", "[5, 3, 56]"),
        (lambda: link.receive(received.transpose(0, 1), channel, 1), "[3, 5, 56]", "[..., 3, 56]"),
        (lambda: link.receive(received[:, :1], channel, 1), "[5, 1, 56]", "[..., 3, 56]"),
        (lambda: link.receive(received, swapped, 1), "[5, 2, 3]", "[..., 3, 2]"),
        (lambda: link.receive(received, one_stream, 1), "[5, 3, 1]", "[..., 3, 2]"),
        (lambda: link.receive(received, channel.channel, 1), "Paths of [5, 3, 2]", "MIMOChannel"),
        (lambda: link.receive(received, channel, torch.ones(5, 3)), "[5, 3]", "[5]"),
        (lambda: link.operator(swapped), "[5, 2, 3]", "[..., 3, 2]"),
        (lambda: ot.Link(GRID).receive(received, channel, 1), "[5, 3, 2]", "no antenna axis"),
        (lambda: ot.MIMOChannel(ot.RandomPaths(2, 2, 1).sample(GRID, 5)), "[5]", "[..., rx, tx]"),
        (
            lambda: ot.MIMOChannel(ot.Paths(randn(2, 3, 2, 4), torch.ones(2, 4), torch.ones(4))),
            "[2, 4]",
            "[2, 3, 2]",
        ),
    ]
    for mistake, *shapes in mistakes:
        with pytest.raises(ValueError, match=r"\[") as caught:
            mistake()
        assert all(shape in str(caught.value) for shape in shapes), caught.value


def test_parts_that_take_no_antennas_say_so():
    grid = ot.Grid(12, 4, "rcp", 2)
    with pytest.raises(ValueError, match="WaterFillingPrecoder adapts"):
        ot.Link(grid, precoder=ot.WaterFillingPrecoder(grid, torch.ones(48).bool(), 10), num_rx=2)
    for count, error in ((0, ValueError), (2.0, TypeError), (True, TypeError), (10**6, ValueError)):
        with pytest.raises(error, match="num_tx"):
            ot.Link(grid, num_tx=count)
    for detector in (ot.MRCDetector(), ot.CNNDetector()):
        link = ot.Link(grid, detector=detector, num_rx=2)
        with pytest.raises(ValueError, match="takes no link with num_tx or num_rx"):
            link.receive(randn(2, 2, 50), mimo_channel("whole", grid, 2, 1), 0.1)
