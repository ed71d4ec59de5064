import pytest
import torch
from link_cases import errors, predicted_errors, send

import otfs_torch as ot

GRID = ot.Grid(32, 16, "cp", 6)
NEARLY_FLAT = ot.FadingChannel("TDL-C", 500, delay_spread=300e-9)
BAND = ot.SubcarrierPrecoder(GRID, ot.subcarrier_mask(GRID, [(-180e3, 180e3)]))


def equalizer_for(link, model, method, frames=4, noise_var=0.01):
    generator = torch.Generator().manual_seed(0)
    operator = link.operator(model.sample(link.grid, frames, generator=generator))
    return ot.Equalizer(operator, noise_var, solver=method)


def precision(equalizer, variance):
    operator = equalizer.operator
    body = torch.zeros(len(variance), operator.grid.num_cells, dtype=operator.dtype)
    return equalizer.pooled_step(body, None, variance)[1]


@pytest.mark.parametrize("precoder", [None, BAND], ids=["plain", "subcarrier mask"])
def test_each_rows_precision_follows_the_dense_inverse(precoder):
    link = ot.Link(GRID, precoder=precoder)
    quick, dense = (equalizer_for(link, NEARLY_FLAT, method) for method in ("cg", "dense"))

    def log_errors(low, high):
        variance = torch.full((4, link.num_symbols // 16), low)
        variance[:, 8:16] = high
        exact = precision(dense, quick.spread(variance)).unflatten(-1, (-1, 16)).mean(-1)
        return [(precision(quick, v) / exact).log() for v in (variance, variance.mean(-1, True))]

    by_row, shared = (error.abs().max() for error in log_errors(1e-3, 0.05))
    assert by_row < min(0.2, shared / 2)
    # Beside a step of 40 dB the prediction is rough, and errs on the safe side.
    by_row, _ = log_errors(1e-4, 1.0)
    assert -1 < by_row.min() < by_row.max() < 0.3


def test_equal_rows_give_the_shared_precision():
    equalizer = equalizer_for(ot.Link(ot.Grid(32, 16, "zp", 6)), ot.RandomPaths(4, 6, 3), "cg")
    for level in (1e-4, 0.03, 1, 2):
        shared = precision(equalizer, torch.full((4, 1), level))
        by_row = precision(equalizer, torch.full((4, 26), level))
        assert (by_row / shared - 1).abs().max() < 0.02


def test_a_row_is_disturbed_from_the_distances_between_the_paths():
    paths = ot.FixedPaths((0, 5), (0, 0), (0, -20), fading="none")
    rows = equalizer_for(ot.Link(GRID), paths, "cg", frames=1).solver.rows()
    averaged = rows.average(torch.eye(32)[10:11])[0]
    assert averaged[[5, 15]].min() > 0.48


@pytest.mark.parametrize("precoder", [None, BAND], ids=["plain", "subcarrier mask"])
@pytest.mark.usefixtures("with_and_without_band")
def test_on_a_nearly_flat_channel_ep_matches_the_exact_blocks_and_is_calibrated(precoder):
    quick, exact = (
        ot.Link(GRID, ot.QAM(16), ot.EPDetector(solver=solver), precoder)
        for solver in ("cg", "blocks")
    )
    bits, *received = send(quick, NEARLY_FLAT, 192, 20)
    llr = quick(*received)
    assert 200 < errors(llr, bits) < 1.15 * errors(exact(*received), bits)
    assert 0.6 < errors(llr, bits) / predicted_errors(llr) < 1.6
