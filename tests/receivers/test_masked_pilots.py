"""Pilots with cells of their own, behind a subcarrier mask."""

import pytest
import torch
from explicit_sums import assert_near, wigner
from link_cases import errors, predicted_errors, send

import otfs_torch as ot

GRID = ot.Grid(32, 16, "cp", 4)
ALLOWED = torch.fft.fftfreq(32).abs() < 0.4
RISING = [*range(20, 32), *range(13)]
PILOTS = {"otfs": ot.EmbeddedPilot(2, 2, 1), "ofdm": ot.ScatteredPilot(2, 2, 1, spacing=3)}
PATHS = ot.RandomPaths(3, 2, 2)


def masked(waveform, detector=None, **parts):
    precoder = ot.SubcarrierPrecoder(GRID, ALLOWED)
    return ot.Link(GRID, None, detector, precoder, PILOTS[waveform], waveform=waveform, **parts)


@pytest.mark.parametrize("waveform", PILOTS)
def test_the_allowed_subcarriers_carry_the_frame_of_a_narrow_link(waveform):
    link, grid = masked(waveform), ot.Grid(25, 16, "cp", 4)
    narrow = ot.Link(grid, pilot=PILOTS[waveform], waveform=waveform)
    assert (link.num_bits, link.pilot_overhead) == (narrow.num_bits, narrow.pilot_overhead)
    bits = torch.randint(2, (link.num_bits,)).double()
    if waveform == "ofdm":
        bits.zero_()  # Its symbols fill the subcarriers in FFT order, and the narrow link's rise.
    found = ot.Wigner(GRID)(link.transmit(bits))
    assert_near(found[:, RISING], wigner(narrow.transmit(bits), grid), 1e-6)
    assert found[:, ~ALLOWED].abs().max() < 1e-12


@torch.no_grad()
@pytest.mark.parametrize(
    "detector",
    [ot.LMMSEDetector(), ot.MPDetector(20), ot.EPDetector(4)],
    ids=lambda detector: type(detector).__name__,
)
@pytest.mark.parametrize("waveform", PILOTS)
def test_any_detector_runs_on_the_estimate(waveform, detector):
    link = masked(waveform, detector)
    bits, received, channel, noise_var = send(link, PATHS, 24, 9)
    told = errors(link.receive(received, channel, noise_var), bits)
    assert 100 < told < 0.09 * bits.numel()
    assert errors(link.receive(received), bits) < 1.5 * told


@torch.no_grad()
@pytest.mark.parametrize("waveform", PILOTS)
def test_joint_estimation_improves_on_the_pilot_alone_and_stays_calibrated(waveform):
    alone, joint = masked(waveform), masked(waveform, estimator=ot.JointEstimator())
    bits, received, _, _ = send(alone, PATHS, 32, 9)
    llr = joint.receive(received)
    assert errors(llr, bits) < errors(alone.receive(received), bits)
    assert 0.7 < errors(llr, bits) / predicted_errors(llr) < 1.4


def test_the_couplings_of_narrow_otfs_are_the_dense_matrix_for_a_static_channel():
    operator = masked("otfs").operator(ot.FixedPaths((0, 1), (0, 0)).sample(GRID, 1))
    dense = operator.to_dense()[0]
    edges = operator.couplings(torch.zeros(1, 32, 16, dtype=dense.dtype), 25)
    found = torch.zeros_like(dense).scatter_add(1, edges.symbol[0].T, edges.gain[0].T)
    assert_near(found, dense, 1e-4)


def test_what_cannot_obey_the_mask_is_refused_with_the_way_out():
    grid = ot.Grid(32, 16, "rcp", 4)
    nslp = ot.NSLPPrecoder(grid, ot.band_mask(grid, [(-192e3, 192e3)]))
    with pytest.raises(ValueError, match="use a SuperimposedPilot"):
        ot.Link(grid, precoder=nslp, pilot=PILOTS["otfs"])
    with pytest.raises(ValueError, match="use LMMSEEstimator or JointEstimator"):
        masked("otfs", estimator=ot.ThresholdEstimator())
