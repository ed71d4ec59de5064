"""The taps, the sums over fades and the blocks' inverses, against plain PyTorch and dense sums."""

import pytest
import torch
from explicit_sums import assert_near, randn
from kernel_cases import KernelLog, assert_both_paths_agree, with_gradients
from link_cases import make_channel
from torch.autograd import gradcheck, gradgradcheck

import otfs_torch as ot
from otfs_torch.channel.response import ShiftResponse
from otfs_torch.kernels.blocks import fused_inverses
from otfs_torch.kernels.fading import fading_sums

LAGS = [-40, -3, 0, 1, 17, 50]


@pytest.mark.parametrize(("signals", "frames"), [((3,), 3), ((3,), 1), ((2, 1), 3), ((2, 3), 3)])
@pytest.mark.parametrize("length", [5, 16, 45])
def test_taps_and_their_adjoint_are_the_dense_matrix(signals, frames, length):
    def job():
        leaves = randn(*signals, length), randn(frames, len(LAGS), length)
        signal, gains = (leaf.requires_grad_() for leaf in leaves)
        response, time = ShiftResponse(LAGS, gains), torch.arange(length)
        shifts = torch.stack([time[:, None] - lag == time for lag in LAGS])
        matrix, column = (gains.unsqueeze(-1) * shifts).sum(1), signal.unsqueeze(-1)
        found = response.forward(signal), response.adjoint(signal)
        assert_near(found[0], (matrix @ column)[..., 0], 1e-12)
        assert_near(found[1], (matrix.mH @ column)[..., 0], 1e-12)
        return with_gradients(found, leaves)

    assert_both_paths_agree(job, ["apply_taps", "correlate"], 1e-12)


@pytest.mark.parametrize("adjoint", [False, True])
def test_taps_have_two_derivatives(adjoint):
    def apply(signal, gains):
        return getattr(ShiftResponse([-1, 2], gains), "adjoint" if adjoint else "forward")(signal)

    assert gradgradcheck(apply, [randn(3, 2, 6).requires_grad_(), randn(2, 2, 6).requires_grad_()])


@pytest.mark.parametrize("columns", [1, 21])
@pytest.mark.parametrize("needs_snr", [False, True])
def test_sums_over_fades_agree(columns, needs_snr):
    def job():
        snr = (30 * torch.rand(3, 5, 21).double()).requires_grad_(needs_snr)
        variance = torch.rand(3, columns).double().requires_grad_()
        assert gradcheck(fading_sums, (snr, variance), fast_mode=True)
        return with_gradients(fading_sums(snr, variance), [variance, snr][: 1 + needs_snr])

    assert_both_paths_agree(job, ["fading_sums", "fading_sums_backward"], 1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(torch.complex64, 1e-4), (torch.complex128, 1e-12)])
@pytest.mark.parametrize(("size", "frames"), [(1, 7), (6, 1), (21, 7)])
def test_packed_inverses_are_those_of_lapack(size, frames, dtype, error):
    root, ridge = randn(frames, 3, size, size) / size**0.5, 0.1 + torch.rand(7, 3, size).double()
    gram, vectors, some = root.mH @ root, randn(7, 3, size), torch.tensor([1, 5, 6])
    exact = torch.linalg.inv(gram + torch.diag_embed(ridge))
    packed, gain, variance = fused_inverses(gram.to(dtype), ridge.to(dtype.to_real()), 0.0)
    last = packed.select(some).select(torch.tensor([2]))
    for ours, theirs in [
        (packed.dense(), exact),
        (gain, (exact @ gram).diagonal(0, -2, -1).real),
        (variance, exact.diagonal(0, -2, -1).real),
        (packed @ vectors.to(dtype), (exact @ vectors.unsqueeze(-1))[..., 0]),
        (last @ vectors[6:].to(dtype), (exact @ vectors.unsqueeze(-1))[6:, ..., 0]),
    ]:
        assert (ours - theirs).abs().max() < error


def test_a_matrix_that_is_not_positive_gives_nan_in_its_own_lane():
    gram = torch.eye(3).expand(9, 1, 3, 3) * torch.tensor([1] * 4 + [-1] + [1] * 4).view(9, 1, 1, 1)
    variance = fused_inverses(gram + 0j, torch.zeros(9, 1, 3), 0.0)[2]
    assert variance.isnan().any(-1).flatten().tolist() == [False] * 4 + [True] + [False] * 4


@pytest.mark.parametrize(("solver", "grid"), [("blocks", (64, 16)), ("dense", (6, 5))])
@pytest.mark.parametrize("kind", ["fractional", "one for all"])
def test_exact_solvers_agree_with_and_without_a_graph(solver, grid, kind):
    grid = ot.Grid(*grid, "cp", 2)
    link = ot.Link(
        grid, detector=ot.EPDetector(2, solver=solver), waveform="ofdm", check_values=False
    )

    def job():
        channel = make_channel("fractional", grid, 9 if kind == "fractional" else 1)
        leaves = randn(9, grid.num_samples).requires_grad_(), channel.gain.requires_grad_()
        noise_var = torch.logspace(-2, 0, 9).double()
        with torch.no_grad():
            quick = link.receive(leaves[0], channel, noise_var)
        return [quick, *with_gradients([link.receive(leaves[0], channel, noise_var)], leaves)]

    assert_both_paths_agree(job, ["factorise_blocks", "solve_blocks"], 1e-8)


@pytest.mark.parametrize(
    ("size", "count", "is_fused"), [(192, 8, True), (193, 8, False), (8, 7, False)]
)
def test_lapack_keeps_wide_blocks_and_few_ones(size, count, is_fused):
    grid = ot.Grid(size, count, "cp", 2)
    operator = ot.Link(grid, waveform="ofdm").operator(
        make_channel("whole", grid, 1), torch.complex64
    )
    with KernelLog() as log:
        ot.Equalizer(operator, 0.1, solver="blocks")(torch.ones(1, count, size) + 0j)
    assert ("factorise_blocks" in log.names) == is_fused
