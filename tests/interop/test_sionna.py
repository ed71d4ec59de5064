import importlib.util
import math
import subprocess
import sys

import pytest
import torch

import otfs_torch as ot
from otfs_torch import interop
from otfs_torch.experiments import benchmark, load_scenario
from otfs_torch.interop import CodedLink, LDPCCode
from otfs_torch.interop.sionna.code_blocks import block_encoder, segment, segment_payload

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("sionna") is None, reason="needs the sionna extra"
)
GRID = ot.Grid(32, 8, "cp", 8, subcarrier_spacing=60e3)
T = GRID.num_samples


def test_sionna_is_imported_late_and_leaves_the_random_state():
    script = """
import sys, torch, otfs_torch as ot, otfs_torch.interop as interop
assert not {"sionna", "sigmf", "scipy", "h5py"} & set(sys.modules)
before = torch.get_rng_state()
coded = interop.CodedLink(ot.Link(ot.Grid(8, 8)))
coded.decode(coded.encode(torch.ones(coded.num_bits)))
assert "sionna" in sys.modules and torch.equal(before, torch.get_rng_state())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(ImportError, match="pip install sionna-no-rt"):
        benchmark("reference-8x8", {"coded": {"code": {"rate": 0.41}}})


@pytest.mark.parametrize("grid", [GRID, ot.Grid(15, 3, "cp", 2), ot.Grid(8, 4)])
@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, 3e-6), (torch.complex128, 1e-13)])
def test_sionnas_ofdm_modem_gives_our_waveform(grid, dtype, limit):
    dd = torch.randn(2, 3, *grid.shape, dtype=dtype)
    waveform = torch.randn(2, 3, grid.num_samples, dtype=dtype)
    assert (interop.SionnaModulator(grid)(dd) - ot.Modulator(grid)(dd)).abs().max() < limit
    ours = ot.Demodulator(grid)(waveform)
    assert (interop.SionnaDemodulator(grid)(waveform) - ours).abs().max() < limit


def tdl(phy, steps, rate):
    model = phy.channel.tr38901.TDL("C", 300e-9, 4e9, min_speed=100.0, max_speed=100.0)
    return model(3, steps, rate)


def test_both_conversions_give_sionnas_own_output(phy):
    l_min, l_max = phy.channel.time_lag_discrete_time_channel(GRID.sample_rate)
    a, tau = tdl(phy, T + l_max - l_min, GRID.sample_rate)
    h_time = phy.channel.cir_to_time_channel(GRID.sample_rate, a, tau, l_min, l_max)
    sent = torch.randn(3, T, dtype=torch.complex64)
    theirs = phy.channel.ApplyTimeChannel(T, l_max - l_min + 1)(sent[:, None, None], h_time)
    for channel in (
        interop.from_sionna_taps(h_time, GRID, l_min),
        interop.from_sionna_cir(a, tau, GRID, l_max=l_max),
    ):
        ours = ot.DDChannel(GRID)(sent, channel)
        assert (ours - theirs[:, 0, 0, -l_min : T - l_min]).abs().max() < 1e-5


def test_slow_steps_are_interpolated(phy):
    a, tau = tdl(phy, 16 * 25 + 1, GRID.sample_rate)
    full = interop.from_sionna_cir(a, tau, GRID)
    slow = interop.from_sionna_cir(
        a[..., ::16], tau, GRID, sampling_frequency=GRID.sample_rate / 16
    )
    assert (slow.taps - full.taps).abs().max() < 1e-4
    with pytest.raises(ValueError, match="sampling_frequency"):
        interop.from_sionna_cir(a[..., ::16], tau, GRID)


def test_antenna_axes_are_kept(phy):
    arrays = [
        phy.channel.tr38901.AntennaArray(1, columns, "single", "V", "omni", 4e9)
        for columns in (2, 3)
    ]
    a, tau = phy.channel.tr38901.CDL("A", 100e-9, 4e9, *arrays, "downlink")(2, 1, GRID.sample_rate)
    theirs = phy.channel.cir_to_time_channel(GRID.sample_rate, a, tau, -6, 9)
    taps = interop.from_sionna_cir(a, tau, GRID, l_max=9).taps
    assert taps.shape == (2, 1, 2, 1, 3, T, 16)
    assert (taps - theirs).abs().max() < 1e-5


def test_the_ray_tracers_layout_and_its_unfound_paths():
    a = torch.tensor([1j, 0.5, 9]).view(1, 1, 1, 1, 3, 1).numpy()
    tau = torch.tensor([[[0, 2 / GRID.sample_rate, -1]]]).numpy()
    taps = interop.from_sionna_cir(a, tau, GRID, l_min=0, l_max=3).taps
    assert taps.shape == (1, T, 4)
    assert (taps - torch.tensor([1j, 0, 0.5, 0])).abs().max() < 1e-6
    with pytest.raises(ValueError, match="in seconds"):
        interop.from_sionna_cir(a, tau * 1e9, GRID)


@pytest.mark.parametrize(
    ("grid", "order", "rate"),
    [(GRID, 4, 0.2), (GRID, 16, 1 / 3), (GRID, 64, 0.92), (ot.Grid(401, 8), 64, 0.9)],
)
def test_the_code_corrects_erasures_at_any_size(grid, order, rate):
    coded = CodedLink(ot.Link(grid, ot.QAM(order)), LDPCCode(rate))
    assert coded.num_bits / coded.link.num_bits == pytest.approx(rate, abs=2e-3)
    bits = torch.randint(2, (2, 1, coded.num_bits))
    llr = 16.0 * coded.encode(bits) - 8
    llr[..., : coded.link.num_bits // 100] = 0
    assert torch.equal(coded.decode(llr) > 0, bits.bool())
    assert coded.decode(llr[:0]).shape == (0, 1, coded.num_bits)
    with pytest.raises(ValueError, match="NaN"):
        coded.decode(llr * torch.nan)


@pytest.mark.filterwarnings("ignore:Effective coderate")
@pytest.mark.parametrize(
    ("length", "rate"),
    [(25_600, 0.3), (15_302, 0.25), (24, 0.92), (14, 0.92), (32, 0.92), (66, 0.92)],
)
def test_blocks_at_the_edges_of_the_standard_decode(length, rate):
    coded = CodedLink(ot.Link(ot.Grid(length // 2, 1)), LDPCCode(rate))
    assert coded.num_bits == pytest.approx(length * rate, abs=3)
    bits = torch.randint(2, (3, coded.num_bits))
    assert (coded.decode(16.0 * coded.encode(bits) - 8) * (2 * bits - 1) > 0).all()


@pytest.mark.filterwarnings("ignore:Effective coderate")
def test_the_standards_graph_stays_wherever_it_decodes(phy):
    for k, n in [(46, 50), (59, 64), (66, 71), (127, 137), (128, 138)]:
        theirs = phy.fec.ldpc.LDPC5GEncoder(k, n)
        bits = torch.randint(2, (4, k)).float()
        llr = phy.fec.ldpc.LDPC5GDecoder(theirs, hard_out=False)(40 * theirs(bits) - 20)
        decodes = bool((llr.abs() > 1e-3).all())
        assert torch.equal(block_encoder(k, n)(bits), theirs(bits)) == decodes


class Accepted(Exception):
    pass


@pytest.mark.filterwarnings("ignore:Effective coderate")
@pytest.mark.parametrize("rate", [0.2, 0.25, 0.2501, 0.3, 0.3333, 1 / 3, 0.5, 0.67, 0.91, 0.92])
def test_sionna_accepts_every_segmentation_and_none_moves_needlessly(phy, monkeypatch, rate):
    def stop(*_):
        raise Accepted

    # Building the graph is slow, and comes after all of Sionna's checks.
    monkeypatch.setattr(phy.fec.ldpc.LDPC5GEncoder, "_sel_lifting", stop)

    def accepts(k, n):
        with pytest.raises((Accepted, ValueError)) as outcome:
            phy.fec.ldpc.LDPC5GEncoder(k, n)
        return outcome.type is Accepted

    edges = [round(blocks * k / rate) for blocks in (1, 2, 7) for k in (3824, 3840, 8448)]
    around = [edge + step for edge in edges for step in range(-12, 13)]
    for length in [*range(math.ceil(12 / rate), 100), *around]:
        cut = segment(length, rate)
        assert accepts(cut.k, cut.n)
        assert 0 <= length - cut.blocks * cut.n < cut.blocks
        assert abs(cut.k - rate * cut.n) < 1
        blocks = math.ceil(length * rate / (8448 if rate >= 1 / 3 else 3840))
        first_release = blocks, math.ceil(length // blocks * rate - 1e-9), length // blocks
        assert cut == first_release or not accepts(*first_release[1:])


@pytest.mark.parametrize(("length", "bits"), [(512, 103), (512, 471), (1842, 921), (17_000, 8_501)])
def test_a_frame_carries_exactly_the_information_bits_asked_for(length, bits):
    coded = CodedLink(ot.Link(ot.Grid(length // 2, 1)), LDPCCode(information_bits=bits))
    sent = torch.randint(2, (2, bits))
    llr = 16.0 * coded.encode(sent) - 8
    llr[..., : length // 100] = 0
    assert torch.equal(coded.decode(llr) > 0, sent.bool())


def test_a_payload_gives_the_code_of_its_rate():
    for length, bits, rate in [(1842, 921, 0.5), (25_600, 7_680, 0.3), (40_000, 10_000, 0.25)]:
        assert segment_payload(length, bits) == segment(length, rate)
    assert CodedLink(ot.Link(GRID), LDPCCode(0.5, information_bits=256)).num_bits == 256


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"information_bits": 472}, "is rate 0.922; .*103 to 471 fit"),
        ({"information_bits": 102}, "is rate 0.199; .*103 to 471 fit"),
        ({"information_bits": 0}, "information_bits must"),
        ({"information_bits": 257, "rate": 0.5}, "rate=0.5 and information_bits=257 disagree"),
        ({"rate": None}, "needs a rate or information_bits"),
    ],
)
def test_a_payload_that_cannot_be_is_refused(code, message):
    with pytest.raises(ValueError, match=message):
        CodedLink(ot.Link(GRID), LDPCCode(**code))


def test_the_last_pass_of_detect_is_what_receive_decodes():
    scenario = load_scenario("reference-8x8")
    coded = CodedLink(ot.Link(scenario.grid, ot.QAM(16)), LDPCCode(rounds=2))
    frames = scenario.draw(4, coded.num_bits, 9)
    told = scenario.propagate(coded.transmit(frames.bits), frames), frames.channel, frames.noise_var
    passes = coded.detect(*told)
    assert passes.shape == (3, 4, 256)
    assert torch.equal(passes[0], coded.link.receive(*told))
    assert torch.equal(coded.decode(passes[-1]), coded.receive(*told))


def test_the_codeword_is_sionnas_in_another_order(phy):
    coded = CodedLink(ot.Link(GRID))
    bits = torch.randint(2, (40, 256)).float()
    ours, theirs = coded.encode(bits), phy.fec.ldpc.LDPC5GEncoder(256, 512)(bits)
    assert sorted(ours.mT.tolist()) == sorted(theirs.mT.tolist())
    assert not torch.equal(ours, theirs)


def test_stopping_early_decides_as_sionnas_full_decoder(phy):
    coded = CodedLink(ot.Link(GRID))
    encoder = phy.fec.ldpc.LDPC5GEncoder(256, 512)
    bits = torch.randint(2, (100, 256)).float()
    ours, theirs = coded.encode(bits), encoder(bits)
    order = (ours.mT @ theirs - ours.mT @ (1 - theirs) - (1 - ours.mT) @ theirs).argmax(-1)
    llr = 2 * (2 * theirs - 1 + 0.85 * torch.randn(theirs.shape)) / 0.85**2
    expected = (phy.fec.ldpc.LDPC5GDecoder(encoder)(llr) != bits).any(-1)
    assert 5 < expected.sum() < 60
    assert torch.equal(((coded.decode(llr[:, order]) > 0) != bits).any(-1), expected)


def test_the_benchmark_counts_information_bits_and_gains_from_iterating():
    code = {"rate": 0.5, "iterations": 10}
    systems = {
        "uncoded": {},
        "coded": {"code": code},
        "iterating": {"code": {**code, "rounds": 2}},
        "bound": {"code": code, "bound": True},
        "OFDM": {"code": code, "waveform": "ofdm"},
    }
    scenario = load_scenario("paths-32x16", {"grid.num_doppler": 8})
    results = benchmark(scenario, systems, snr_db=[11], frames=96)
    uncoded, coded, iterating, bound, ofdm = (results.point(name, 11) for name in systems)
    assert (coded.bits_per_frame, coded.code_rate) == (512, 0.5)
    assert coded.throughput == pytest.approx(512 / 304 * (1 - coded.fer))
    assert coded.ebn0_db == pytest.approx(uncoded.ebn0_db + 3.01, abs=0.05)
    assert bound.fer <= iterating.fer < coded.fer < uncoded.fer
    assert ofdm.fer < uncoded.fer
