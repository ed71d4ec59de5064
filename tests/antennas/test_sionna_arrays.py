"""Sionna's channels and its code on links with antennas."""

import importlib.util

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch import interop
from otfs_torch._config.describing import describe
from otfs_torch.interop import CodedLink, LDPCCode

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("sionna") is None, reason="needs the sionna extra"
)
GRID = ot.Grid(16, 4, "cp", 8, subcarrier_spacing=60e3)
T = GRID.num_samples


def through_sionna(phy, sent, h_time, l_min):
    """`ApplyTimeChannel` for `sent` `[B, tx·tx_ant, T]`, as `[B, rx·rx_ant, T]`."""
    layer = phy.channel.ApplyTimeChannel(T, h_time.shape[-1])
    received = layer(sent.unflatten(1, h_time.shape[3:5]), h_time)
    return received[..., -l_min : T - l_min].flatten(1, 2)


def test_the_output_equals_sionnas_on_its_cdl_taps(phy):
    models = phy.channel.tr38901
    arrays = [models.AntennaArray(1, count, "single", "V", "omni", 4e9) for count in (2, 3)]
    cdl = models.CDL("C", 300e-9, 4e9, *arrays, "uplink", min_speed=100.0)
    l_min, l_max = phy.channel.time_lag_discrete_time_channel(GRID.sample_rate)
    a, tau = cdl(2, T + l_max - l_min, GRID.sample_rate)
    h_time = phy.channel.cir_to_time_channel(GRID.sample_rate, a, tau, l_min, l_max)
    dd = torch.randn(2, 2, *GRID.shape, dtype=torch.complex64)
    theirs = through_sionna(phy, interop.SionnaModulator(GRID)(dd), h_time, l_min)
    for channel in (
        interop.from_sionna_taps(h_time, GRID, l_min, mimo=True),
        interop.from_sionna_cir(a, tau, GRID, l_max=l_max, mimo=True),
    ):
        ours = ot.DDChannel(GRID)(ot.Modulator(GRID)(dd), channel)
        assert ours.shape == (2, 3, T)
        assert (ours - theirs).abs().max() < 1e-5
    assert (ot.Demodulator(GRID)(ours) - interop.SionnaDemodulator(GRID)(theirs)).abs().max() < 1e-5


def test_several_devices_with_several_antennas_in_the_ray_tracers_layout(phy):
    a = torch.randn(2, 3, 3, 2, 4, 1, dtype=torch.complex64, requires_grad=True)
    tau = np.random.default_rng(0).uniform(0, 2e-6, (2, 3, 4)).astype("f4")
    channel = interop.from_sionna_cir(a, tau, GRID, l_max=8, mimo=True)
    steps = a.detach()[None].expand(*[-1] * 6, T + 14)
    h_time = phy.channel.cir_to_time_channel(
        GRID.sample_rate, steps, torch.from_numpy(tau)[None], -6, 8
    )
    sent = torch.randn(1, 6, T, dtype=torch.complex64)
    ours = ot.DDChannel(GRID, check_values=False)(sent, channel)
    assert (ours - through_sionna(phy, sent, h_time, -6)).abs().max() < 3e-5
    assert torch.autograd.grad(ours.abs().sum(), a)[0].abs().min() > 0
    single = interop.from_sionna_taps(h_time[:, :1, :1, :1, :1], GRID, -6, mimo=True)
    assert single.channel.batch_shape == (1, 1, 1)


@pytest.mark.parametrize(("total", "each"), [({}, None), ({"information_bits": 150}, 50)])
def test_each_stream_is_coded_as_a_single_antenna_is(total, each):
    coded = CodedLink(ot.Link(GRID, num_tx=3), LDPCCode(per_stream=True, **total))
    single = CodedLink(ot.Link(GRID), LDPCCode(information_bits=each))
    assert coded.num_bits == 3 * single.num_bits
    bits, llr = torch.randint(2, (2, 3, single.num_bits)), torch.randn(2, 3, single.link.num_bits)
    assert torch.equal(coded.transmit(bits.flatten(1)), single.transmit(bits))
    assert torch.equal(coded.decode(llr.flatten(1)), single.decode(llr).flatten(1))
    assert coded.decode(coded.encode(bits.flatten(1)[:0]).float()).shape == (0, coded.num_bits)


@pytest.mark.parametrize("per_stream", [False, True])
def test_rounds_with_the_decoder_help_the_detector(per_stream):
    link = ot.Link(GRID, detector=ot.LMMSEDetector(), num_tx=2, num_rx=2)
    coded = CodedLink(link, LDPCCode(rate=0.6, rounds=2, per_stream=per_stream))
    channel = ot.RandomPaths(4, 4, 1).sample_mimo(GRID, 24, num_tx=2, num_rx=2)
    bits = torch.randint(2, (24, coded.num_bits))
    received = ot.DDChannel(GRID)(coded.transmit(bits), channel, 0.3)
    passes = coded.detect(received, channel, 0.3)
    assert torch.equal(coded.decode(passes[-1]), coded.receive(received, channel, 0.3))
    first, _, last = ((passes > 0) != coded.encode(bits)).sum((1, 2))
    assert last < 0.6 * first
    assert ((coded.decode(passes[-1]) > 0) == bits).all(-1).sum() >= 20


def test_per_stream_in_records_and_errors():
    assert "per_stream" not in describe(LDPCCode())
    assert describe(LDPCCode(per_stream=True))["per_stream"] is True
    link = ot.Link(GRID, num_tx=2)
    with pytest.raises(ValueError, match="information_bits=101 counts all 2 streams"):
        CodedLink(link, LDPCCode(information_bits=101, per_stream=True))
    with pytest.raises(ValueError, match="in each of the 2 streams, information_bits=125"):
        CodedLink(link, LDPCCode(information_bits=250, per_stream=True))
    with pytest.raises(TypeError, match="per_stream must be a bool"):
        LDPCCode(per_stream="yes")
