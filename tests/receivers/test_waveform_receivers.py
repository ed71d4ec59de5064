"""The receivers on AFDM, OCDM, OTSM and DFT-s-OFDM."""

import pytest
import torch
from explicit_sums import assert_near, randn
from link_cases import errors, estimation_error, make_channel, predicted_errors, send

import otfs_torch as ot
from otfs_torch.linear.banded_solver import BandedSolver
from otfs_torch.linear.dense_solver import DenseSolver
from otfs_torch.linear.fused_iteration import FusedSystem

CP, RCP = (ot.Grid(32, 8, padding, 4) for padding in ("cp", "rcp"))
GRIDS = {"afdm": RCP, "ocdm": RCP, "otsm": CP, "dft-s-ofdm": CP}
PATHS = ot.RandomPaths(4, 4, 2)
TDL = ot.FadingChannel("TDL-C", 500, delay_spread=300e-9)
NARROW = ot.SubcarrierPrecoder(CP, torch.fft.fftfreq(32).abs() < 0.43)
LINKS = {
    **{name: (grid, name, {}) for name, grid in GRIDS.items()},
    "afdm, turned prefix": (RCP, ot.AFDM(c1=0.0131), {}),
    "afdm, pilot": (RCP, "afdm", {"pilot": ot.EmbeddedPilot(2, 2)}),
    "otsm, rcp": (RCP, "otsm", {}),
    "otsm, mask": (CP, "otsm", {"precoder": NARROW}),
    "dft-s-ofdm, mask": (CP, "dft-s-ofdm", {"precoder": NARROW}),
}


def build(name, detector=None):
    grid, waveform, parts = LINKS[name]
    return ot.Link(grid, None, detector, waveform=waveform, **parts)


def calibration(link, model, frames, snr_db):
    bits, *received = send(link, model, frames, snr_db)
    llr = link.receive(*received)
    assert errors(llr, bits) > 50
    return errors(llr, bits) / predicted_errors(llr)


@pytest.mark.parametrize("name", LINKS)
def test_the_linear_step_is_that_of_a_dense_solve(name, monkeypatch):
    link, fused, step = build(name), [], FusedSystem.step
    monkeypatch.setattr(FusedSystem, "step", lambda *given: fused.append(1) or step(*given))
    operator = link.operator(make_channel("fractional", link.grid))
    equalizer = ot.Equalizer(operator, 0.1, solver="cg", tolerance=1e-11)
    mean, y = randn(2, link.num_symbols), randn(2, *operator.layout.cell_shape)
    pooled = equalizer.pooled_prior(0.1 + torch.rand(2, link.num_symbols).double())
    found, precision = equalizer.pooled_step(operator.layout.from_cells(y), mean, pooled)
    a, variance = operator.to_dense(), equalizer.spread(pooled)
    matched = a.mH @ (y.flatten(1).unsqueeze(-1) - a @ mean.unsqueeze(-1))
    expected = torch.linalg.solve(a.mH @ a + torch.diag_embed(0.1 / variance), matched)[..., 0]
    ratio = variance * equalizer.spread(precision)
    assert_near((found - mean) * ratio / (1 + ratio), expected, 1e-8)
    assert bool(fused) == ("mask" not in name)


@pytest.mark.parametrize("name", ["afdm", "ocdm", "dft-s-ofdm", "dft-s-ofdm, mask"])
def test_each_row_is_predicted_the_variance_that_it_has(name):
    """A delay and a shift that cancel on OCDM's chirps, under a slow fade."""
    link = build(name)
    gain = torch.tensor([1, 0.6j, 0.5], dtype=torch.complex128)
    paths = ot.Paths(gain, torch.tensor([0, 1, 0]), torch.tensor([0, 1, 0.6]))
    operator = link.operator(paths)
    y = torch.zeros(1, *operator.layout.cell_shape, dtype=torch.complex128)
    predicted, exact = (
        operator.symbols.pool(ot.Equalizer(operator, 0.1, solver=solver)(y)[1])
        for solver in ("cg", "dense")
    )
    assert (predicted / exact).log().abs().max() < 0.15
    assert (exact.max() > 2 * exact.min()) == (name != "afdm")


@pytest.mark.parametrize("detector", [ot.LMMSEDetector, ot.EPDetector, ot.NeuralDetector])
@pytest.mark.parametrize("name", GRIDS)
def test_llrs_are_calibrated(name, detector):
    with torch.no_grad():
        assert 0.8 < calibration(build(name, detector()), TDL, 128, 10) < 1.3


def test_ep_is_calibrated_where_walsh_functions_fade_together():
    link = ot.Link(ot.Grid(64, 16, "cp", 8), ot.QAM(16), waveform="otsm")
    assert 0.6 < calibration(link, TDL, 256, 21) < 1.6


@pytest.mark.parametrize("size", [512, 2 * 251])
def test_ep_is_calibrated_on_ocdm_whatever_the_factors_of_its_size(size):
    link = ot.Link(ot.Grid(size, 1, "rcp", 4, 15e3 * 32 / size), waveform="ocdm")
    assert 0.7 < calibration(link, TDL, 128, 13) < 1.5


@pytest.mark.parametrize("name", ["afdm", "afdm, turned prefix", "ocdm"])
def test_at_high_snr_chirps_get_the_exact_step_from_the_band(name, monkeypatch):
    link = build(name)
    operator = link.operator(PATHS.sample(RCP, 3, dtype=torch.complex128))
    y, mean = randn(3, *RCP.shape), randn(3, 256)

    def posterior(solver):
        estimate, error_var = ot.Equalizer(operator, 1e-5, solver=solver)(y, mean, 0.5)
        return (estimate - mean) * 0.5 / (0.5 + error_var), error_var.mean(-1)

    step, error_var = posterior("dense")
    monkeypatch.setattr(DenseSolver, "solve", None)
    found = posterior("auto")
    assert_near(found[0] / step.abs().max(), step / step.abs().max(), 1e-8)
    assert_near(found[1] / error_var, torch.ones(3), 0.05)


def test_a_single_carrier_gets_each_rows_exact_variance_from_the_band():
    operator = build("dft-s-ofdm").operator(PATHS.sample(CP, 2, dtype=torch.complex128))
    y, mean = randn(2, 8, 32), randn(2, 256)
    variance = (0.1 + torch.rand(2, 16).double()).repeat_interleave(16, -1)
    equalizer = ot.Equalizer(operator, 0.1)
    assert isinstance(equalizer.solver, BandedSolver)
    expected = ot.Equalizer(operator, 0.1, solver="blocks", tolerance=1e-12)(y, mean, variance)
    for found, wanted in zip(equalizer(y, mean, variance), expected, strict=True):
        assert_near(found, wanted, 1e-9)


def test_a_long_block_of_chirps_needs_few_samples_of_its_channel():
    link = ot.Link(ot.Grid(8192, 1, "rcp", 4), waveform="afdm")
    assert link.operator(make_channel("whole", link.grid)).power_map()[0].numel() <= 8192


def test_afdm_equals_otfs_in_the_set_up_of_bemani():
    grid, model, counts = ot.Grid(16, 16, "rcp", 2), ot.RandomPaths(3, 2, 2), []
    for waveform in ("otfs", ot.AFDM(max_doppler=2)):
        link = ot.Link(grid, None, ot.LMMSEDetector(), waveform=waveform)
        bits, *received = send(link, model, 1024, 12)
        counts.append(errors(link.receive(*received), bits))
    assert counts[1] == pytest.approx(counts[0], rel=0.05)


@pytest.mark.parametrize("name", ["afdm", "ocdm", "otsm"])
def test_a_superimposed_pilot_finds_the_channel(name):
    link = ot.Link(GRIDS[name], pilot=ot.SuperimposedPilot(2, 1, power=0.2), waveform=name)
    bits, received, channel, noise_var = send(link, ot.RandomPaths(3, 2, 1), 32, 14)
    told = errors(link.receive(received, channel, noise_var), bits)
    assert errors(link.receive(received), bits) < 2 * told + 20 < 0.05 * bits.numel()


@pytest.mark.parametrize("name", GRIDS)
def test_finding_the_channel_and_the_noise_costs_about_two_decibels(name):
    """The single carrier pays about 2.2 dB, and the others less than 2."""
    link = ot.Link(GRIDS[name], pilot=ot.SuperimposedPilot(2, 1, power=0.2), waveform=name)
    model, cost_db = ot.RandomPaths(3, 2, 1), 2.5 if name == "dft-s-ofdm" else 2
    bits, *with_channel = send(link, model, 128, 14 - cost_db)
    told = errors(link.receive(*with_channel), bits)
    assert errors(link.receive(send(link, model, 128, 14)[1]), bits) < told < 0.05 * bits.numel()


@pytest.mark.parametrize("rounds", [0, 1])
@pytest.mark.parametrize("name", ["afdm", "otsm"])
def test_an_embedded_pilot_finds_the_channel_and_knows_its_error(name, rounds):
    pilot, estimator = ot.EmbeddedPilot(4, 2), ot.LMMSEEstimator(rounds)
    link = ot.Link(GRIDS[name], pilot=pilot, estimator=estimator, waveform=name)
    _, received, channel, noise_var = send(link, PATHS, 32, 15)
    estimate = link.estimate_channel(received, noise_var)
    error, power = estimation_error(estimate.channel, channel, link.grid)
    assert error.sum() < 0.02 * power.sum()
    assert 0.6 < error.sum() / estimate.error_var.sum() < 1.6


@pytest.mark.parametrize("sign", [1, -1])
def test_no_data_reaches_the_echoes_of_a_chirp_pilot_at_whole_shifts(sign):
    pilot, c1 = ot.EmbeddedPilot(3, 2), sign * 5 / 512
    values, reserved, window = pilot.chirp_pattern(RCP, c1)
    assert int(reserved.sum()) == 2 * 4 * 5 - 1 == round(float(values.abs().square().sum()))
    delay, doppler = torch.cartesian_prod(torch.arange(4), torch.arange(-2, 3)).mT
    link = ot.Link(RCP, pilot=pilot, waveform=ot.AFDM(c1=c1))
    operator = link.operator(ot.Paths(randn(20), delay, doppler.double()))
    assert operator(randn(1, link.num_symbols))[0, window].abs().max() < 1e-10
    echoes = operator.without_pilot(torch.zeros(1, *RCP.shape, dtype=torch.complex128))[0]
    assert ((echoes.abs() > 1e-10) == window).all()


@pytest.mark.parametrize(
    ("grid", "waveform", "detector"),
    [
        (RCP, "afdm", ot.MPDetector),
        (RCP, "ocdm", ot.MPDetector),
        (CP, "otsm", ot.MPDetector),
        (ot.Grid(32, 8, "zp", 4), "otsm", ot.MRCDetector),
    ],
)
def test_the_detectors_of_the_literature_beat_lmmse(grid, waveform, detector):
    links = [
        ot.Link(grid, None, kind(), waveform=waveform) for kind in (detector, ot.LMMSEDetector)
    ]
    bits, *received = send(links[0], PATHS, 32, 12)
    theirs, linear = (errors(link.receive(*received), bits) for link in links)
    assert theirs < 0.8 * linear


@pytest.mark.parametrize("name", ["dft-s-ofdm", "dft-s-ofdm, mask"])
def test_one_tap_is_lmmse_on_a_single_carrier_whose_channel_holds_for_a_symbol(name):
    taps = ot.Taps(randn(2, 8, 3).repeat_interleave(CP.symbol_period, 1), 0)
    received = randn(2, CP.num_samples)
    found, expected = (
        build(name, detector).receive(received, taps, 0.1)
        for detector in (ot.OneTapDetector(), ot.LMMSEDetector(solver="dense"))
    )
    assert_near(found, expected, 1e-8)


@pytest.mark.parametrize("name", GRIDS)
def test_a_code_removes_the_errors(name):
    pytest.importorskip("sionna")
    from otfs_torch.interop import CodedLink, LDPCCode

    coded = CodedLink(build(name), LDPCCode(0.5, rounds=1))
    channel, bits = PATHS.sample(GRIDS[name], 8), torch.randint(2, (8, coded.num_bits)).float()
    channel = ot.Paths(channel.gain.sgn() / 2, channel.delay, channel.doppler)
    received = ot.DDChannel(GRIDS[name])(coded.transmit(bits), channel, 0.25)
    assert errors(coded.link.receive(received, channel, 0.25), coded.encode(bits)) > 100
    assert errors(coded.receive(received, channel, 0.25), bits) == 0
