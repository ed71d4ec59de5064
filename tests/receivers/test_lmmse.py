import warnings

import pytest
import torch
from explicit_sums import assert_near, exact_llr, randn
from link_cases import FRAMES, PADDINGS, errors, make_channel, predicted_errors, send
from torch.autograd import gradcheck

import otfs_torch as ot

SOLVERS = ["dense", "blocks", "cg"]
PATHS = ot.RandomPaths(4, 6, 3)


def textbook(matrix, y, noise_var, mean=0, variance=1):
    """Unbiased LMMSE estimates and their error variances, from the covariance of y."""
    mean = mean + torch.zeros_like(matrix[:, 0])
    variance = variance + torch.zeros_like(mean.real)
    covariance = matrix * variance.unsqueeze(1) @ matrix.mH
    noise = noise_var * torch.eye(matrix.shape[1], dtype=matrix.dtype)
    filters = torch.linalg.solve(covariance + noise, matrix).mH
    gain = (filters @ matrix).diagonal(dim1=1, dim2=2).real
    step = filters @ (y.flatten(1).unsqueeze(-1) - matrix @ mean.unsqueeze(-1))
    return mean + step[..., 0] / gain, 1 / gain - variance


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
@pytest.mark.parametrize("kind", ["whole", "fractional", "long low-rank"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_finds_the_dense_solution(padding, waveform, kind, solver):
    grid = ot.Grid(9, 5, padding, 2)
    operator = ot.Link(grid, waveform=waveform).operator(make_channel(kind, grid))
    y = operator(randn(2, operator.num_symbols))
    y = y + 0.3 * torch.randn_like(y)
    llr = ot.LMMSEDetector(solver=solver, tolerance=1e-10)(y, operator, ot.QAM(4), 0.09)
    estimate, variance = textbook(operator.to_dense(), y, 0.09)
    expected = exact_llr(estimate, variance, ot.QAM(4).points(torch.float64))
    if solver == "dense" or (solver, padding, kind) == ("blocks", "cp", "whole"):
        assert_near(llr, expected, 1e-7)
    # Otherwise variances are predicted, which scales a symbol's two LLRs alike.
    phases = [torch.view_as_complex(part.view(2, -1, 2)).sgn() for part in (llr, expected)]
    assert_near(*phases, 1e-6)


def test_a_prior_gives_the_turbo_equaliser():
    grid, qam = ot.Grid(9, 5, "rcp", 2), ot.QAM(16)
    operator = ot.Link(grid).operator(make_channel("fractional", grid))
    y, prior = randn(2, 9, 5), 2 * torch.randn(2, 180).double()
    found = textbook(operator.to_dense(), y, 0.1, *qam.soft_symbols(prior))
    expected = exact_llr(*found, qam.points(torch.float64), prior)
    assert_near(ot.LMMSEDetector()(y, operator, qam, 0.1, prior), expected, 1e-8)


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
@pytest.mark.parametrize("solver", ["cg", "blocks"])
@pytest.mark.parametrize(("order", "snr_db"), [(4, 3), (4, 13), (16, 20)])
def test_llrs_are_calibrated(padding, waveform, solver, order, snr_db):
    grid = ot.Grid(32, 16, padding, 6)
    link = ot.Link(grid, ot.QAM(order), ot.LMMSEDetector(solver=solver), waveform=waveform)
    bits, *received = send(link, PATHS, 40, snr_db)
    llr = link.receive(*received)
    assert errors(llr, bits) > 100
    assert 0.8 < errors(llr, bits) / predicted_errors(llr) < 1.3


@pytest.mark.parametrize("padding", PADDINGS)
def test_the_default_tolerance_costs_under_five_percent_at_high_snr(padding):
    grid = ot.Grid(32, 16, padding, 6)
    quick = ot.Link(grid, ot.QAM(64), ot.LMMSEDetector(solver="cg"))
    exact = ot.Link(grid, ot.QAM(64), ot.LMMSEDetector(solver="blocks", tolerance=1e-4))
    bits, *received = send(quick, PATHS, 40, 28)
    assert 100 < errors(quick(*received), bits) <= 1.05 * errors(exact(*received), bits)


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_gradients_pass_through_the_solve(padding, waveform, solver):
    grid = ot.Grid(4, 3, padding, 1)
    detector = ot.EPDetector(2, solver=solver, tolerance=1e-10)
    link = ot.Link(grid, ot.QAM(16), detector, waveform=waveform, check_values=False)

    def llr(received, noise_var, prior, *paths):
        return link.receive(received, ot.Paths(*paths), noise_var, prior)

    inputs = [randn(2, grid.num_samples), torch.tensor([0.2, 0.4]).double()]
    inputs += [torch.randn(2, link.num_bits).double()]
    inputs += make_channel("fractional", grid).tensors().values()
    assert gradcheck(llr, [part.requires_grad_() for part in inputs], fast_mode=True)


@pytest.mark.usefixtures("without_band")
def test_the_backward_pass_stores_nothing_for_each_step():
    def saved_bytes(steps):
        link = ot.Link(
            ot.Grid(32, 16, "cp", 6), detector=ot.LMMSEDetector(tolerance=0, cg_steps=steps)
        )
        _, received, paths, noise_var = send(link, PATHS, 2, 20)
        paths.gain.requires_grad_()
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes), id):
            link(received, paths, noise_var)
        return sum(sizes)

    assert saved_bytes(2) == saved_bytes(40) > 0


@pytest.mark.usefixtures("without_band")
@pytest.mark.parametrize("kernels", ["0", "1"])
def test_a_solver_that_does_not_converge_warns_once(monkeypatch, kernels):
    monkeypatch.setenv("OTFS_TORCH_KERNELS", kernels)
    monkeypatch.setattr("otfs_torch.linear.conjugate_gradients.MOST_STEPS", 3)
    link = ot.Link(ot.Grid(32, 16, "cp", 6))
    _, *received = send(link, PATHS, 4, 30)
    with warnings.catch_warnings(record=True, action="always") as caught:
        link(*received)
        link(*received)
        ot.Link(link.grid, detector=ot.EPDetector(cg_steps=3))(*received)
    assert ["did not converge" in str(warning.message) for warning in caught] == [True]
