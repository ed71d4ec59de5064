import math

import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, isfft, randn
from link_cases import errors, predicted_errors, send
from precoder_cases import CP_GRID, GRID, MASK, SUBCARRIERS, counted_errors, dft, images

import otfs_torch as ot
from otfs_torch import functional, spectrum
from otfs_torch.experiments import benchmark, load_scenario

RISING = torch.cat([torch.arange(24, 35), torch.arange(12)])


@pytest.mark.parametrize(("shape", "exponent"), [("cosine", 1), ("hann", 2)])
def test_spreading_is_one_dft_and_a_window(shape, exponent):
    window = 0.1 + 0.9 * torch.sin(math.pi * (torch.arange(23).double() + 0.5) / 23) ** exponent
    expected = torch.zeros(23, 35, dtype=torch.complex128)
    expected[:, RISING] = dft(23) * window / window.square().mean().sqrt()
    precoder = ot.SpreadPrecoder(GRID, MASK, taper_db=20, taper_shape=shape)
    assert_near(functional.dd_to_spectrum(images(precoder)), expected)


@pytest.mark.parametrize("taper_db", [0, 6])
def test_the_reserved_symbols_remove_the_largest_eigenvalues_of_the_leakage(taper_db):
    bands = [(-60e3, -40e3), (40e3, 60e3)]
    outside = torch.fft.fftfreq(8 * 38, 1 / GRID.sample_rate).abs() >= 40e3

    def leaks(reserved):
        precoder = ot.SpreadPrecoder(
            GRID, MASK, taper_db=taper_db, reserved=reserved, out_of_band=bands
        )
        waveforms = functional.modulate(images(precoder), GRID)
        return torch.linalg.svdvals(torch.fft.fft(waveforms, 8 * 38)[:, outside])

    # Restoring the trace scales them all alike.
    ratios = leaks(3)[:5] / leaks(0)[3:8]
    assert_near(ratios, ratios[:1].expand(5), 1e-6)
    assert ratios[0] == pytest.approx(1, abs=0.05)


def test_cancelling_keeps_the_symbols_orthonormal_for_any_directions():
    precoder = ot.SpreadPrecoder(GRID, MASK, reserved=4, trainable=True)
    precoder.directions.data += torch.randn_like(precoder.directions)
    vectors = images(precoder).flatten(1)
    assert_near(vectors @ vectors.mH, torch.eye(19))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reserved": 23}, "below the 23"),
        ({"taper_db": -1}, "taper_db"),
        ({"taper_width": 0}, "taper_width"),
        ({"taper_shape": "han"}, "did you mean 'hann'"),
        ({"reserved": 1, "out_of_band": [(1e9, 2e9)]}, "relative to the carrier"),
    ],
)
def test_bad_spreading_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ot.SpreadPrecoder(GRID, MASK, **options)


def two_paths():
    gain = torch.tensor([0.7, 0.6j], dtype=torch.complex128)
    transfer = gain[0] + gain[1] * torch.exp(-2j * math.pi * 2 * RISING.double() / 35)
    return ot.Paths(gain, torch.tensor([0, 2]), torch.zeros(2)), transfer.abs().square()


@pytest.mark.parametrize("goal", ["capacity", "mse"])
def test_water_filling_meets_the_conditions_of_an_optimum(goal):
    paths, snr = two_paths()
    dd = ot.WaterFillingPrecoder(GRID, MASK, 0, goal)(torch.ones(23).cdouble(), paths)
    powers = functional.dd_to_spectrum(dd).abs().square()
    assert powers[~MASK].max() < 1e-25
    powers = powers[RISING]
    assert powers.mean() == pytest.approx(1)
    # More power would gain as much on every used bin, and less on every unused one.
    slope, used = snr / (1 + powers * snr) ** (1 if goal == "capacity" else 2), powers > 1e-20
    assert 0 < used.sum() < 23
    assert slope[used].max() - slope[used].min() < 1e-9
    assert slope[~used].max() < slope[used].min()


def test_water_filling_adapts_to_each_frame_with_gradients():
    precoder = ot.WaterFillingPrecoder(GRID, MASK, 3, "mse", spread=True)
    gain, symbols = randn(3, 2).requires_grad_(), randn(3, 23)

    def paths(gain):
        return ot.Paths(gain, torch.tensor([0, 2]), torch.tensor([0.1, -0.2]))

    assert_near(precoder(symbols, paths(gain))[1], precoder(symbols[1], paths(gain[1])))
    both_ways = (lambda x: precoder(x, paths(gain))), (lambda y: precoder.adjoint(y, paths(gain)))
    assert_adjoint(*both_ways, symbols)
    assert torch.autograd.gradcheck(lambda g: precoder(symbols, paths(g)), gain, fast_mode=True)
    link = ot.Link(GRID, precoder=precoder)
    with pytest.raises(ValueError, match="adapts to the channel"):
        link.transmit(torch.zeros(link.num_bits))


def test_water_filling_lowers_the_error_rate_on_a_slow_channel():
    scenario = load_scenario("lte-mask")
    grid, mask = scenario.grid, scenario.mask.bins(scenario.grid)
    counts = []
    for precoder in (ot.NSLPPrecoder(grid, mask), ot.WaterFillingPrecoder(grid, mask, 14, "mse")):
        link = ot.Link(grid, detector=ot.LMMSEDetector(), precoder=precoder)
        counts.append(counted_errors(link, scenario, 16, 14)[0])
    assert counts[1] < 0.8 * counts[0]


def test_the_subcarrier_precoder_is_a_smaller_isfft():
    symbols = randn(25)
    expected = torch.zeros(5, 7, dtype=torch.complex128)
    expected[:, [4, 5, 6, 0, 1]] = isfft(symbols.view(5, 5))
    assert_near(functional.isfft(ot.SubcarrierPrecoder(CP_GRID, SUBCARRIERS)(symbols)), expected)


def test_otfs_and_ofdm_share_a_5g_carrier():
    grid = ot.Grid(2048, 14, "cp", 144)
    carrier = ot.subcarrier_mask(grid, [(-9e6, 8.985e6)])
    lower = ot.subcarrier_mask(grid, [(-9e6, -15e3)])
    assert (carrier.sum(), lower.sum()) == (1200, 600)
    links = [
        ot.Link(grid, ot.QAM(16), ot.LMMSEDetector(), ot.SubcarrierPrecoder(grid, mask), waveform=w)
        for mask, w in ((lower, "otfs"), (carrier & ~lower, "ofdm"))
    ]
    bits = torch.randint(2, (2, 1, 600 * 14 * 4))
    together = links[0].transmit(bits[0]) + links[1].transmit(bits[1])
    assert spectrum.null_depth_db(together, grid, carrier) < -110
    paths = ot.Paths(torch.tensor([1, 0.4j]), torch.tensor([0, 37]), torch.tensor([0.0, 0.1]))
    received = ot.DDChannel(grid)(together, paths, 1e-3)
    assert [
        errors(k.receive(received, paths, 1e-3), b) for k, b in zip(links, bits, strict=True)
    ] == [0, 0]


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
@pytest.mark.parametrize("detector", [ot.LMMSEDetector, ot.EPDetector])
@pytest.mark.parametrize("solver", ["cg", "blocks"])
def test_llrs_behind_a_subcarrier_mask_are_calibrated(waveform, detector, solver):
    grid = ot.Grid(32, 16, "cp", 6)
    precoder = ot.SubcarrierPrecoder(grid, ot.subcarrier_mask(grid, [(-150e3, 135e3)]))
    link = ot.Link(grid, None, detector(solver=solver), precoder, waveform=waveform)
    bits, *observed = send(link, ot.RandomPaths(4, 6, 3), 40, 8)
    llr = link.receive(*observed)
    assert 0.6 < errors(llr, bits) / predicted_errors(llr) < 1.6


def test_a_scenario_with_a_prefix_on_every_symbol_masks_subcarriers():
    scenario = load_scenario("paths-32x16", {"mask": {"allowed": [[-150e3, 135e3]]}})
    systems = {"OTFS": {}, "OFDM": {"waveform": "ofdm", "detector": "one-tap"}}
    results = benchmark(scenario, systems, snr_db=[25], frames=8)
    assert [point.bits_per_frame for point in results.points] == [20 * 16 * 4] * 2
    assert results.point("OTFS", 25).ber < results.point("OFDM", 25).ber < 0.2


def test_time_frequency_spreading_leaves_no_symbol_in_one_part_of_the_frame_or_band():
    grid = ot.Grid(32, 16, "rcp", 0)
    mask = torch.fft.fftfreq(512).abs() < 0.4

    def largest_shares(spreading):
        precoder = ot.SpreadPrecoder(grid, mask, spreading=spreading)
        bodies = ot.Modulator(grid)(precoder(torch.eye(409, dtype=torch.complex128)))
        views = bodies, torch.fft.fft(bodies, norm="ortho")
        return [float(view.abs().square().view(409, 4, -1).sum(-1).max()) for view in views]

    assert largest_shares("frequency")[0] > 0.99
    assert max(largest_shares("time-frequency")) < 0.4
