import math
import warnings

import explicit_sums as sums
import numpy as np
import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, randn
from link_cases import CHANNEL_KINDS, PADDINGS, make_channel
from torch.autograd import gradcheck

import otfs_torch as ot
from otfs_torch.channel.response import FilterBankResponse, build_response

GRID = ot.Grid(8, 8, "cp", 2)


def one_path(delay, doppler):
    return ot.Paths(torch.ones(1), torch.tensor([delay]), torch.tensor([doppler]))


def by_sum(waveform, channel, grid, frame):
    if isinstance(channel, ot.Paths):
        parts = torch.broadcast_tensors(channel.gain, channel.delay, channel.doppler)
        return sums.through_paths(waveform, grid, *(part[frame] for part in parts))
    if isinstance(channel, ot.Taps):
        return sums.through_taps(waveform, channel.taps[frame], channel.first_lag)
    taps = torch.einsum("qi,qj->ij", channel.basis, channel.weights[frame])
    return sums.through_taps(waveform, taps, channel.first_lag)


@pytest.mark.parametrize("shape", [(9, 5), (4, 3)])
@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("kind", CHANNEL_KINDS)
def test_the_channel_matches_its_sum_and_its_adjoint(shape, padding, kind):
    grid = ot.Grid(*shape, padding, 2)
    channel, waveform = make_channel(kind, grid), randn(2, grid.num_samples)
    layer = ot.DDChannel(grid, check_values=False)
    expected = torch.stack([by_sum(waveform[i], channel, grid, i) for i in range(2)])
    assert_near(layer(waveform, channel), expected)
    assert_near(layer(waveform, ot.to_taps(channel, grid)), expected)
    response = build_response(channel, grid, (2,), torch.complex128)
    assert_adjoint(response.forward, response.adjoint, waveform)
    if shape == (9, 5):
        assert isinstance(response, FilterBankResponse) == kind.startswith("long")


@pytest.mark.parametrize("padding", ["cp", "rcp"])
def test_whole_paths_give_the_delay_doppler_relation(padding):
    grid, x = ot.Grid(5, 7, padding, 3), randn(5, 7)
    gains, delays, dopplers = randn(3), [0, 2, 3], [-2, 1, 3]
    expected = torch.zeros_like(x)
    for row, k in np.ndindex(5, 7):
        for h, delay, shift in zip(gains, delays, dopplers, strict=True):
            phase = sums.turn(shift * (row - delay) / (7 * grid.symbol_period))
            wrap = sums.turn((k - shift) * ((row - delay) // 5) / 7) if padding == "rcp" else 1
            expected[row, k] += h * phase * wrap * x[(row - delay) % 5, (k - shift) % 7]
    paths = ot.Paths(gains, torch.tensor(delays), torch.tensor(dopplers))
    assert_near(ot.Demodulator(grid)(ot.DDChannel(grid)(ot.Modulator(grid)(x), paths)), expected)


def test_the_reference_frames_of_raviteja_hong_and_viterbo():
    with np.load(sums.shared_file("reference/raviteja-8x8.npz")) as file:
        data = {name: torch.from_numpy(file[name]) for name in file}
    grid = ot.Grid(8, 8, "rcp", 3)
    paths = ot.Paths(data["gain"], data["delay"].long(), data["doppler"])
    waveform = ot.Modulator(grid)(data["x"])
    assert_near(waveform[:, 3:], data["waveform"])
    assert_near(ot.Demodulator(grid)(ot.DDChannel(grid)(waveform, paths)), data["y_clean"])
    link = ot.Link(grid, ot.QAM(4), ot.MPDetector(iterations=200, damping=0.6))
    # The file's symbols need not have unit energy.
    size = data["x"].abs().square().mean().sqrt()
    llr = link.receive(ot.Modulator(grid)(data["y"] / size), paths, data["noise_var"] / size**2)
    agree = (ot.QAM(4)(llr > 0) - data["x_mp"].flatten(1) / size).abs() < 1e-3
    assert agree.double().mean() >= 0.99


@pytest.mark.parametrize("kind", ["fractional", "long", "taps", "low-rank", "long low-rank"])
def test_gradients_reach_the_signal_and_the_whole_channel(kind):
    grid = ot.Grid(9, 4, "rcp", 2)
    channel, layer = make_channel(kind, grid), ot.DDChannel(grid, check_values=False)
    extra = () if isinstance(channel, ot.Paths) else (channel.first_lag,)
    noise = randn(2, 38)

    def received(waveform, noise_var, *parts):
        return layer(waveform, type(channel)(*parts, *extra), noise_var, noise=noise)

    inputs = [randn(2, 38), torch.ones(2).double(), *channel.tensors().values()]
    assert gradcheck(received, [part.requires_grad_() for part in inputs], fast_mode=True)


def test_a_whole_delay_of_floating_dtype_is_the_same_path():
    waveform, layer = randn(80), ot.DDChannel(GRID)
    assert_near(layer(waveform, one_path(2.0, 1.5)), layer(waveform, one_path(2, 1.5)))


def test_fractional_doppler_spreads_an_impulse_and_keeps_its_energy():
    impulse = torch.zeros(8, 8, dtype=torch.complex128)
    impulse[3, 1] = 1
    for doppler, cells in [(2, 1), (2.5, 8)]:
        received = ot.DDChannel(GRID)(ot.Modulator(GRID)(impulse), one_path(1, doppler))
        energy = ot.Demodulator(GRID)(received).abs().square()
        assert (energy > 1e-12).sum() == cells
        assert_near(energy[4].sum(), 1.0)


def test_noise_has_the_variance_of_each_frame_and_follows_its_generator():
    grid, variance = ot.Grid(256, 128), torch.tensor([0.01, 4.0])
    layer, silence = ot.DDChannel(grid), torch.zeros(2, grid.num_samples, dtype=torch.complex64)
    state = torch.get_rng_state()
    first, again = (
        layer(silence, one_path(0, 0), variance, generator=torch.Generator().manual_seed(3))
        for _ in range(2)
    )
    assert torch.equal(first, again)
    assert torch.equal(torch.get_rng_state(), state)
    for noise in (first, layer(silence, one_path(0, 0), variance)):
        assert_near(noise.real.var(-1) / variance, [0.5, 0.5], 0.015)
        assert_near(noise.imag.var(-1) / variance, [0.5, 0.5], 0.015)


def test_batch_axes_broadcast_one_way_or_the_other():
    layer, waveform = ot.DDChannel(GRID), randn(4, 2, 80)
    paths = make_channel("whole", GRID)
    assert_near(layer(waveform, paths)[3], layer(waveform[3], paths))
    assert_near(layer(waveform[0, 0], paths), layer(waveform[0, 0].expand(2, -1), paths))
    assert layer(waveform[:0], paths, 0.1).shape == (0, 2, 80)


@pytest.mark.parametrize(
    ("delay", "doppler", "words"),
    [(5, 0, "longer than the padding"), (-1, 0, "before lag 0"), (1, -4.5, "Doppler.*±4")],
)
def test_paths_past_the_grid_are_simulated_with_a_warning(delay, doppler, words):
    waveform, paths = randn(80), one_path(delay, doppler)
    with pytest.warns(UserWarning, match=words) as caught:
        received = ot.DDChannel(GRID)(waveform, paths)
    assert caught[0].filename == __file__
    assert_near(received, sums.through_paths(waveform, GRID, *paths.tensors().values()))


def test_taps_warn_of_late_power_and_fast_fading_but_not_of_sinc_tails():
    with pytest.warns(UserWarning, match="longer than the padding"):
        ot.DDChannel(GRID)(randn(80), ot.to_taps(one_path(4, 0), GRID))
    with pytest.warns(UserWarning, match="Doppler"):
        ot.DDChannel(GRID)(randn(80), ot.to_taps(one_path(0, 6), GRID))
    with warnings.catch_warnings(action="error"):
        ot.DDChannel(GRID)(randn(80), ot.to_taps(one_path(0.2, 3.9), GRID))
        ot.DDChannel(GRID)(randn(80), one_path(2, 4))


def test_sionnas_taps_give_sionnas_output():
    sionna = pytest.importorskip("sionna.phy.channel")
    grid, low, high = ot.Grid(16, 4, "cp", 8), -6, 9
    length = grid.num_samples
    model = sionna.tr38901.TDL("C", 1e-6, 4e9, min_speed=100, max_speed=100)
    taps = sionna.cir_to_time_channel(
        grid.sample_rate, *model(3, length + high - low, grid.sample_rate), low, high
    )
    waveform = randn(3, length, dtype=torch.complex64)
    theirs = sionna.ApplyTimeChannel(length, high - low + 1)(waveform[:, None, None], taps)
    rows = slice(-low, length - low)
    ours = ot.DDChannel(grid)(waveform, ot.Taps(taps[:, 0, 0, 0, 0, rows], low))
    assert_near(ours, theirs[:, 0, 0, rows], 1e-5)


def apply(*args, **kwargs):
    return ot.DDChannel(GRID)(*args, **kwargs)


PATH, ONES = one_path(1, 1), torch.ones(3)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: apply(randn(81), PATH), ValueError, r"80\].*\[81\]"),
        (lambda: apply(randn(3, 80), make_channel("whole", GRID)), ValueError, r"\[2\].*\[3\]"),
        (lambda: apply(randn(2, 1, 80), make_channel("whole", GRID)), ValueError, r"\[2, 1\]"),
        (lambda: apply(randn(80) / 0, PATH), ValueError, "waveform must be finite"),
        (lambda: apply(randn(80), PATH, -0.1), ValueError, "noise_var.*-0.1"),
        (lambda: apply(randn(80), PATH, math.nan), ValueError, "noise_var.*nan"),
        (lambda: apply(randn(3, 80), PATH, -ONES), ValueError, "noise_var.*-1"),
        (lambda: apply(randn(3, 80), PATH, ONES[:, None]), ValueError, r"\[3\].*\[3, 1\]"),
        (lambda: apply(randn(3, 80), PATH, 1, noise=randn(80)), ValueError, r"\[3, 80\].*\[80\]"),
        (lambda: apply(randn(80), one_path(math.nan, 0)), ValueError, "delay must be finite"),
        (lambda: apply(randn(80), ot.Taps(randn(79, 2))), ValueError, r"80.*\[79, 2\]"),
        (lambda: apply(randn(80), (ONES, ONES, ONES)), TypeError, "Paths.*tuple"),
        (lambda: apply(randn(80), PATH.to("meta")), ValueError, r"channel.to\(device\)"),
        (lambda: ot.Paths(ONES, ONES[:2], ONES), ValueError, r"\[3\], \[2\]"),
        (lambda: ot.Paths(ONES[:0], ONES[:0], ONES[:0]), ValueError, "paths, got 0"),
        (lambda: ot.Paths([1], ONES, ONES), TypeError, "gain must be a Tensor"),
        (lambda: ot.Paths(ONES, 1j * ONES, ONES), TypeError, "delay"),
        (lambda: ot.Taps(randn(80, 0)), ValueError, "at least one lag"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
