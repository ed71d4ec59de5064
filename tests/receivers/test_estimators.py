import math
import warnings

import pytest
import torch
from explicit_sums import assert_near, randn
from link_cases import PADDINGS, errors, estimation_error, send

import otfs_torch as ot

GRID = ot.Grid(32, 16, "cp", 6)
PATHS, PILOT = ot.RandomPaths(4, 6, 3), ot.EmbeddedPilot(6, 3)
WHOLE = ot.RandomPaths(4, 6, 3, fractional_doppler=False)
TDL_GRID = ot.Grid(64, 16, "cp", 8)
TDL = ot.FadingChannel("TDL-C", 500, delay_spread=300e-9)
LAYOUTS = {
    "full": (GRID, PATHS, {"pilot": PILOT}),
    "rcp": (ot.Grid(32, 16, "rcp", 6), PATHS, {"pilot": PILOT}),
    "zp": (ot.Grid(32, 16, "zp", 6), PATHS, {"pilot": PILOT}),
    "pulses": (
        ot.Grid(32, 16, "cp", 12),
        PATHS,
        {"pilot": PILOT, "transmit_pulse": "raised-cosine", "receive_pulse": "raised-cosine"},
    ),
    "reduced": (GRID, ot.RandomPaths(4, 6, 2), {"pilot": ot.EmbeddedPilot(6, 2, guard="reduced")}),
    "early taps": (TDL_GRID, TDL, {"pilot": ot.EmbeddedPilot(3, 2.25, early_taps=3)}),
    "scattered": (TDL_GRID, TDL, {"pilot": ot.ScatteredPilot(3, 2.25, 3), "waveform": "ofdm"}),
}


def measure(link, model, snr_db, frames=40, known_noise=True):
    """NMSE in dB, and the reported error variance and noise variance over the true ones."""
    _, received, channel, noise_var = send(link, model, frames, snr_db)
    estimate = link.estimate_channel(received, noise_var if known_noise else None)
    error, energy = estimation_error(estimate.channel, channel, link.grid)
    return (
        10 * math.log10(error.sum() / energy.sum()),
        float(estimate.error_var.sum() / error.sum()),
        float(estimate.noise_var.median() / noise_var),
    )


@pytest.mark.parametrize(("guard", "cells"), [("full", 5 * 16), ("reduced", 5 * 9)])
@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("estimator", [ot.LMMSEEstimator(), ot.ThresholdEstimator()], ids=str)
def test_pilot_guard_and_data_share_a_noiseless_frame(guard, cells, padding, estimator):
    grid = ot.Grid(16, 16, padding, 2)
    link = ot.Link(grid, pilot=ot.EmbeddedPilot(2, 2, guard=guard), estimator=estimator)
    model = ot.FixedPaths((0, 1, 2), (0, 2, -1))
    bits, received, _, _ = send(link, model, 4, math.inf)
    dd = ot.Demodulator(grid)(link.transmit(bits)).flatten(1)
    assert link.num_symbols == grid.num_data_rows * 16 - cells
    assert link.pilot_overhead == pytest.approx(cells / (grid.num_data_rows * 16))
    assert_near(dd[:, 2 * 16 + 8].abs().square(), [cells] * 4, 1e-3)
    assert_near(dd[(dd.abs() - 1).abs() < 1e-3].view(4, -1), ot.QAM(4)(bits), 1e-5)
    assert errors(link(received, None, 0), bits) == 0
    assert errors(link(received), bits) == 0


def test_three_paths_with_fractional_doppler_at_40_db():
    link = ot.Link(ot.Grid(16, 16, "cp", 3), pilot=ot.EmbeddedPilot(3, 2))
    model = ot.FixedPaths((0, 1, 3), (0, 1.5, -1), fading="none")
    nmse, reported, _ = measure(link, model, 40)
    assert nmse < -40
    assert 0.7 < reported < 1.4


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("known_noise", [True, False])
def test_the_error_variance_is_about_right(layout, known_noise):
    grid, model, parts = LAYOUTS[layout]
    with warnings.catch_warnings(action="error"):
        nmse, reported, noise = measure(ot.Link(grid, **parts), model, 15, known_noise=known_noise)
    assert nmse < -12
    assert 0.6 < reported < 1.6
    # Under a reduced guard the data's leakage hides the noise, and only bounds it from above.
    assert 0.8 < noise < (4 if layout == "reduced" else 1.4)


@pytest.mark.parametrize("layout", ["full", "rcp", "zp"])
@pytest.mark.parametrize("known_noise", [True, False])
def test_there_is_no_floor_up_to_60_db(layout, known_noise):
    grid, model, parts = LAYOUTS[layout]
    link = ot.Link(grid, ot.QAM(16), **parts)
    for snr_db in (40, 60):
        assert measure(link, model, snr_db, 16, known_noise)[0] < 2 - snr_db
        bits, received, _, noise_var = send(link, model, 16, snr_db)
        assert errors(link(received, None, noise_var if known_noise else None), bits) == 0


@pytest.mark.parametrize("layout", ["full", "reduced", "early taps", "scattered"])
@pytest.mark.parametrize("known_noise", [True, False])
def test_data_aided_rounds_sharpen_the_estimate(layout, known_noise):
    grid, model, parts = LAYOUTS[layout]
    plain, aided = (
        measure(ot.Link(grid, estimator=ot.LMMSEEstimator(n), **parts), model, 16, 12, known_noise)
        for n in (0, 2)
    )
    assert aided[0] < plain[0] - 3
    assert 0.5 < aided[1] < 1.6
    assert 0.8 < aided[2] < 1.2


def test_sparse_doppler_helps_on_rays_and_does_no_harm_on_rayleigh_taps():
    def gain_db(layout, snr_db):
        grid, model, parts = LAYOUTS[layout]
        plain, sparse = (
            measure(ot.Link(grid, estimator=estimator, **parts), model, snr_db, 16)
            for estimator in (ot.LMMSEEstimator(), ot.LMMSEEstimator(sparse_doppler=True))
        )
        assert 0.6 < sparse[1] < 1.6
        return plain[0] - sparse[0]

    assert gain_db("full", 14) > 4
    assert gain_db("full", 60) > -0.5
    assert gain_db("early taps", 14) > -0.5


def test_estimation_costs_under_2_db_on_tdl_c():
    link = ot.Link(TDL_GRID, **LAYOUTS["early taps"][2])
    bits, *known = send(link, TDL, 100, 11)
    _, received, _, noise_var = send(link, TDL, 100, 13)
    assert 100 < errors(link(received, None, noise_var), bits) < errors(link(*known), bits)


def test_the_threshold_estimator_suits_whole_doppler_only():
    link = ot.Link(GRID, pilot=PILOT, estimator=ot.ThresholdEstimator())
    nmse, reported, _ = measure(link, WHOLE, 30)
    assert nmse < -43
    assert 0.5 < reported < 2
    assert measure(link, PATHS, 60)[0] > measure(ot.Link(GRID, pilot=PILOT), PATHS, 60)[0] + 20


@pytest.mark.parametrize("snr_db", [16, 35])
@pytest.mark.parametrize("grid", [GRID, ot.Grid(32, 64, "zp", 6)], ids=["16", "64"])
def test_the_threshold_estimator_reports_its_error_floor(grid, snr_db):
    link = ot.Link(grid, pilot=PILOT, estimator=ot.ThresholdEstimator())
    assert 0.5 < measure(link, PATHS, snr_db, frames=100)[1] < 2


def test_the_pilot_scenario_reaches_its_error_rate():
    link = ot.Link(GRID, pilot=PILOT)
    bits, received, _, noise_var = send(link, PATHS, 500, 14)
    assert errors(link(received, None, noise_var), bits) / bits.numel() < 2e-3


def test_a_given_channel_is_used_and_the_pilot_is_cancelled():
    pilot = ot.EmbeddedPilot(1, 1, boost_db=30, guard="reduced")
    link = ot.Link(GRID, ot.QAM(16), pilot=pilot)
    bits, *received = send(link, PATHS, 4, 50)
    assert errors(link(*received), bits) == 0


@pytest.mark.parametrize("noise_var", [1e-3, None])
def test_doppler_past_the_pilots_limit_warns(noise_var):
    link = ot.Link(GRID, pilot=ot.EmbeddedPilot(6, 1))
    _, received, _, _ = send(link, ot.FixedPaths((0, 2), (0, 5.3), fading="none"), 2, 30)
    with pytest.warns(UserWarning, match="max_doppler"):
        link(received, None, noise_var)


def test_delay_past_the_pilots_limit_warns():
    link = ot.Link(GRID, pilot=ot.EmbeddedPilot(2, 1))
    _, received, _, noise_var = send(link, ot.FixedPaths((0, 5), (0, 1), fading="none"), 2, 30)
    with pytest.warns(UserWarning, match="max_delay"):
        link(received, None, noise_var)


@pytest.mark.parametrize("rounds", [0, 1])
@pytest.mark.parametrize("noise_var", [0.5, None])
def test_gradients_pass_through_estimation(rounds, noise_var):
    grid, estimator = ot.Grid(5, 6, "cp", 1), ot.LMMSEEstimator(rounds)
    link = ot.Link(
        grid, None, ot.LMMSEDetector(), None, ot.EmbeddedPilot(1, 1), estimator=estimator
    )
    received = (2 * randn(36)).requires_grad_()
    assert torch.autograd.gradcheck(lambda r: link(r, None, noise_var), received, fast_mode=True)
