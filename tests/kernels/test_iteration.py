"""Fused conjugate gradients take the steps of the plain ones, and end at the dense solution."""

import pytest
import torch
from antenna_cases import mimo_channel
from explicit_sums import assert_near, randn
from kernel_cases import KernelLog, assert_both_paths_agree, with_gradients
from link_cases import make_channel

import otfs_torch as ot

CP, RCP, ZP = (ot.Grid(12, 10, padding, 2) for padding in ("cp", "rcp", "zp"))
MASK = torch.fft.fftfreq(120).abs() < 0.37


def _shaken(precoder):
    for weight in precoder.parameters():
        weight.data += 0.2 * torch.randn_like(weight)
    return precoder


LINKS = {
    "cp": lambda: ot.Link(CP),
    "rcp": lambda: ot.Link(RCP),
    "zp": lambda: ot.Link(ZP),
    "a prime size": lambda: ot.Link(ot.Grid(31, 4, "cp", 2)),
    "ofdm": lambda: ot.Link(CP, waveform="ofdm"),
    "rows in part": lambda: ot.Link(CP, pilot=ot.EmbeddedPilot(2, 0.5, guard="reduced")),
    **{
        mixing: lambda mixing=mixing: ot.Link(
            RCP, precoder=_shaken(ot.NSLPPrecoder(RCP, MASK, mixing))
        )
        for mixing in ("identity", "dft", "learned", "systematic")
    },
    "water-filling": lambda: ot.Link(RCP, precoder=ot.WaterFillingPrecoder(RCP, MASK, 10)),
    "scrambled": lambda: ot.Link(
        RCP,
        precoder=_shaken(ot.SpreadPrecoder(RCP, MASK, spreading="time-frequency", trainable=True)),
    ),
}


@pytest.mark.parametrize("kind", ["fractional", "shared", "taps"])
@pytest.mark.parametrize("name", LINKS)
def test_llrs_and_gradients_agree_after_a_few_steps(name, kind):
    def job():
        link = LINKS[name]().double()
        link.detector = ot.EPDetector(3, solver="cg", tolerance=0.2, cg_steps=6)
        link.check_values, channel = False, make_channel(kind, link.grid, 11)
        leaves = [randn(11, link.grid.num_samples), next(iter(channel.tensors().values()))]
        leaves = [leaf.requires_grad_() for leaf in leaves]
        llr = link.receive(leaves[0], channel, torch.logspace(-2, 0, 11).double())
        return with_gradients([llr], [*leaves, *link.parameters()])

    assert_both_paths_agree(job, ["conjugate_gradients", "apply_taps", "fading_sums"], 1e-7)


@pytest.mark.parametrize(("dtype", "error"), [(torch.complex64, 1e-3), (torch.complex128, 1e-8)])
@pytest.mark.parametrize("name", LINKS)
def test_it_converges_to_the_dense_solution(name, dtype, error):
    link = LINKS[name]().to(dtype.to_real())
    operator = link.operator(make_channel("fractional", link.grid, 3), dtype)
    y = randn(3, *operator.layout.cell_shape).to(dtype)
    with KernelLog() as log:
        estimate, variance = ot.Equalizer(operator, 0.1, solver="cg", tolerance=error / 100)(y)
    assert "conjugate_gradients" in log.names
    matrix = operator.to_dense().to(torch.complex128)
    matched = matrix.mH @ y.flatten(1).unsqueeze(-1).to(matrix.dtype)
    solved = torch.linalg.solve(
        matrix.mH @ matrix + 0.1 * torch.eye(matrix.shape[-1]).double(), matched
    )
    assert_near((estimate / (1 + variance)).to(matrix.dtype), solved[..., 0], error)


@pytest.mark.parametrize(("num_rx", "num_tx"), [(2, 3), (3, 1)])
@pytest.mark.parametrize("name", ["cp", "zp", "ofdm", "dft", "learned", "scrambled"])
def test_with_antennas_the_llrs_and_gradients_agree_too(name, num_rx, num_tx):
    def job():
        single, detector = LINKS[name](), ot.EPDetector(2, solver="cg", tolerance=0.2, cg_steps=4)
        options = {"waveform": single.waveform, "num_tx": num_tx, "num_rx": num_rx}
        link = ot.Link(single.grid, None, detector, single.precoder, check_values=False, **options)
        channel = mimo_channel("taps", link.grid, num_rx, num_tx, 3)
        leaves = [randn(3, num_rx, link.grid.num_samples), channel.channel.taps]
        leaves = [leaf.requires_grad_() for leaf in leaves]
        return with_gradients([link.double().receive(leaves[0], channel, 0.1)], leaves)

    assert_both_paths_agree(job, ["conjugate_gradients"], 1e-7)


def test_variances_that_differ_within_a_dft_column_are_still_solved_exactly():
    link = LINKS["dft"]()

    def job():
        operator = link.operator(make_channel("whole", RCP))
        equalizer = ot.Equalizer(operator, 0.1, solver="cg", tolerance=1e-10)
        return equalizer.pooled_step(
            randn(2, 120), None, 0.1 + torch.rand(2, link.num_symbols).double()
        )

    assert_both_paths_agree(job, [], 1e-7)


@pytest.mark.parametrize(
    ("grid", "frames", "is_fused"),
    [
        (ot.Grid(37, 4, "cp", 2), 8, False),
        (ot.Grid(64, 32, "cp", 2), 1, True),
        (ot.Grid(64, 36, "cp", 2), 7, False),
        (ot.Grid(64, 36, "cp", 2), 8, True),
        (ot.Grid(448, 16, "cp", 2), 8, True),
        (ot.Grid(512, 16, "cp", 2), 8, False),
    ],
)
def test_it_runs_only_where_it_is_faster_and_its_memory_is_small(grid, frames, is_fused):
    operator = ot.Link(grid).operator(make_channel("taps", grid, frames), torch.complex64)
    with KernelLog() as log:
        ot.Equalizer(operator, 1.0, solver="cg", cg_steps=1)(
            operator(torch.ones(1, grid.num_cells) + 0j)
        )
    assert ("conjugate_gradients" in log.names) == is_fused
