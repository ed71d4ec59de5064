"""The banded solver against a dense solve, on its kernel and on plain PyTorch."""

import contextlib

import pytest
import torch
from explicit_sums import assert_near, randn
from kernel_cases import assert_both_paths_agree, plainly, with_gradients
from link_cases import PADDINGS, errors, make_channel, predicted_errors, send
from torch.autograd import gradcheck, gradgradcheck

import otfs_torch as ot
from otfs_torch.linear.solver_choice import choose_solver

LINKS = {
    **{padding: lambda p=padding: ot.Link(ot.Grid(9, 5, p, 2)) for padding in PADDINGS},
    "echoes round the whole symbol": lambda: ot.Link(ot.Grid(2, 3, "cp", 2)),
    **{
        f"{padding} beside a pilot": lambda p=padding: ot.Link(
            ot.Grid(12, 4, p, 2), pilot=ot.EmbeddedPilot(2, 1)
        )
        for padding in PADDINGS
    },
}
MIXED = torch.tensor([[0, 2], [0, 5], [1, 1], [-1, 0]])


def dense_step(operator, y, noise_var, mean, variance):
    """The estimates and error variances, with each delay row's mean gain and posterior variance."""
    matrix, columns = operator.to_dense(), operator.grid.num_doppler
    gram = matrix.mH @ matrix
    inverse = torch.linalg.inv(gram + torch.diag_embed(noise_var / variance))
    step = inverse @ matrix.mH @ (y.flatten(1).unsqueeze(-1) - matrix @ mean.unsqueeze(-1))
    gain, spread = (
        part.diagonal(0, 1, 2)
        .real.unflatten(1, (-1, columns))
        .mean(-1)
        .repeat_interleave(columns, 1)
        for part in (inverse @ gram, inverse)
    )
    return mean + step[..., 0] / gain, noise_var * spread / gain


def problem(link, channel):
    operator = link.operator(channel)
    frames, rows = operator.num_frames, operator.symbols.num_rows
    variance = (10 ** -torch.rand(frames, rows).double().mul(4)).requires_grad_()
    y, mean = randn(frames, *link.grid.shape), randn(frames, link.num_symbols)
    return operator, y.requires_grad_(), mean.requires_grad_(), variance


@pytest.mark.parametrize("path", [contextlib.nullcontext, plainly])
@pytest.mark.parametrize(("kind", "frames"), [("whole", 1), ("whole", 19), ("shared", 3)])
@pytest.mark.parametrize("name", LINKS)
def test_values_and_gradients_are_those_of_a_dense_solve(name, kind, frames, path):
    link = LINKS[name]()
    channel = make_channel(kind, link.grid, frames)
    channel.gain.requires_grad_()
    with path():
        operator, y, mean, by_row = problem(link, channel)
        variance = by_row.repeat_interleave(link.grid.num_doppler, 1)
        found = ot.Equalizer(operator, 0.05, solver="banded")(y, mean, variance)
        expected = dense_step(operator, y, 0.05, mean, variance)
        leaves, mixture = [channel.gain, y, mean, by_row], list(map(torch.randn_like, found))
        gradients = (torch.autograd.grad(x, leaves, mixture, True) for x in (found, expected))
        for ours, exact in (*zip(found, expected, strict=True), *zip(*gradients, strict=True)):
            assert (ours - exact).abs().max() < 1e-8 * exact.abs().max()


@pytest.mark.parametrize("padding", PADDINGS)
def test_frames_that_share_one_channel_agree_on_both_paths(padding):
    link = ot.Link(ot.Grid(16, 9, padding, 2), detector=ot.EPDetector(3, solver="banded"))
    link.check_values = False

    def job():
        taps, received = randn(link.grid.num_samples, 3), randn(5, link.grid.num_samples)
        leaves = taps.requires_grad_(), received.requires_grad_()
        return with_gradients([link.receive(received, ot.Taps(taps), 0.3)], leaves)

    assert_both_paths_agree(job, ["banded_lmmse", "banded_lmmse_backward"])


def test_one_path_has_a_band_of_no_width():
    link = ot.Link(ot.Grid(9, 5, "rcp", 2))
    paths = ot.Paths(randn(2, 1), torch.tensor([1]), torch.tensor([0.3]))
    operator, y, mean, by_row = problem(link, paths)
    prior = mean, by_row.repeat_interleave(5, 1)
    found = ot.Equalizer(operator, 0.05, solver="banded")(y, *prior)
    for ours, exact in zip(found, dense_step(operator, y, 0.05, *prior), strict=True):
        assert (ours - exact).abs().max() < 1e-8 * exact.abs().max()


def test_it_has_two_derivatives():
    link = ot.Link(ot.Grid(4, 2, "cp", 1), check_values=False)

    def step(gain, y, variance):
        operator = link.operator(ot.Paths(gain, torch.tensor([0, 1]), torch.tensor([0.3, -1])))
        return ot.Equalizer(operator, 0.1, solver="banded")(y, None, variance)

    inputs = [x.requires_grad_() for x in (randn(1, 2), randn(1, 4, 2), torch.rand(1, 8).double())]
    assert gradcheck(step, inputs, fast_mode=True)
    assert gradgradcheck(step, inputs, fast_mode=True)


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize(("order", "snr_db"), [(4, 3), (16, 20)])
def test_single_precision_llrs_are_calibrated(padding, order, snr_db):
    link = ot.Link(ot.Grid(32, 16, padding, 6), ot.QAM(order), ot.LMMSEDetector(solver="banded"))
    bits, *received = send(link, ot.RandomPaths(4, 6, 3), 64, snr_db)
    llr = link.receive(*received)
    assert errors(llr, bits) > 100
    assert 0.8 < errors(llr, bits) / predicted_errors(llr) < 1.3


@pytest.mark.parametrize("padding", ["cp", "rcp"])
def test_single_precision_holds_at_45_db(padding):
    link = ot.Link(ot.Grid(32, 16, padding, 6), ot.QAM(1024), ot.LMMSEDetector(solver="banded"))
    bits, received, paths, noise_var = send(link, ot.RandomPaths(4, 6, 3), 64, 45)
    single, double = (link(y, paths, noise_var) for y in (received, received.to(torch.complex128)))
    assert errors(single, bits) == pytest.approx(errors(double, bits), rel=0.02) != 0
    assert predicted_errors(single) == pytest.approx(predicted_errors(double), rel=0.02)


@pytest.mark.parametrize("detector", [ot.LMMSEDetector, lambda: ot.EPDetector(3, cg_steps=32)])
@pytest.mark.filterwarnings("ignore:.*padding")
def test_a_frames_result_does_not_depend_on_the_delays_of_the_others(detector):
    link = ot.Link(ot.Grid(16, 9, "cp", 2), ot.QAM(16), detector(), check_values=False)
    gain, doppler, received = randn(4, 2), torch.rand(4, 2).double(), randn(4, 162)

    def llr(received, *paths):
        return link.receive(received, ot.Paths(*paths), 0.2)

    alone = torch.stack([llr(*row) for row in zip(received, gain, MIXED, doppler, strict=True)])
    assert_near(llr(received, gain, MIXED, doppler), alone, 1e-9)
    # Here the delays cannot be read.
    assert_near(torch.vmap(llr)(received, gain, MIXED, doppler), alone, 1e-9)


@pytest.mark.parametrize(
    ("grid", "delay", "is_banded"),
    [
        (ot.Grid(32, 8, "cp", 16), 10, True),
        (ot.Grid(32, 8, "cp", 16), 11, False),
        (ot.Grid(32, 8, "cp", 2), 3, False),
        (ot.Grid(32, 8, "cp", 2), 1.0, False),
        (ot.Grid(64, 64, "rcp", 2), 1, True),
        (ot.Grid(65, 64, "rcp", 2), 1, False),
    ],
)
def test_auto_takes_it_within_its_documented_limits_and_it_refuses_the_rest(grid, delay, is_banded):
    paths = ot.Paths(randn(1, 2), torch.tensor([0, delay]), torch.zeros(2))
    operator = ot.Link(grid).operator(paths)
    assert (choose_solver("auto", operator).__name__ == "BandedSolver") == is_banded
    if not is_banded:
        with pytest.raises(ValueError, match="solver='banded' needs .* whole delays"):
            ot.Equalizer(operator, 0.1, solver="banded")


def test_where_it_cannot_refuse_a_frame_its_llrs_are_nan():
    link = ot.Link(ot.Grid(8, 4, "cp", 2), detector=ot.LMMSEDetector(solver="banded"))
    llr = torch.vmap(lambda y, *paths: link.receive(y, ot.Paths(*paths), 0.2))(
        randn(4, 40), randn(4, 2), MIXED, torch.rand(4, 2)
    )
    assert llr.isnan().all(-1).tolist() == llr.isnan().any(-1).tolist() == [False, True] * 2
