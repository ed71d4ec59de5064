"""Detectors on links with several antennas."""

import itertools
import math

import pytest
import torch
from antenna_cases import dense_extrinsic, mimo_channel, send_streams
from explicit_sums import assert_near, exact_llr, perturbed, randn
from link_cases import errors, predicted_errors
from own_blocks import Chirps, Layered

import otfs_torch as ot
from otfs_torch.detectors.bounds import matched_filter_llr
from otfs_torch.kernels.cells import cell_inverses, cell_shares
from otfs_torch.kernels.pairs import Neighbours

CP, RCP, ZP = (ot.Grid(16, 8, padding, 2) for padding in ("cp", "rcp", "zp"))
BINS, SUBCARRIERS = torch.fft.fftfreq(128).abs() < 0.4, torch.fft.fftfreq(16).abs() < 0.4
WHOLE, FLAT = ot.RandomPaths(3, 2, 1), ot.FixedPaths((0,), (0,))
FRACTIONAL = ot.RandomPaths(3, 2, 1, fractional_delay=True)
SHIPPED = ot.Grid(32, 16, "cp", 6), ot.RandomPaths(4, 6, 3)
# Each stream overlaps with one other, which is not next to it.
TWINS = torch.kron(torch.tensor([[1, 0.95], [0.95, 1]]), torch.eye(3))
pytestmark = pytest.mark.filterwarnings("ignore:.*delay is longer")

TRANSMITTERS = {
    **{name: lambda name=name: {"grid": CP, "waveform": name} for name in ("otfs", "ofdm", "otsm")},
    **{name: lambda name=name: {"grid": RCP, "waveform": name} for name in ("afdm", "ocdm")},
    "dft-s-ofdm": lambda: {"grid": CP, "waveform": "dft-s-ofdm"},
    "a user's waveform": lambda: {"grid": RCP, "waveform": Chirps()},
    "shaped pulses": lambda: {"grid": CP, "transmit_pulse": "raised-cosine"},
    **{
        f"{name} under a mask": lambda name=name: {
            "grid": CP, "waveform": name, "precoder": ot.SubcarrierPrecoder(CP, SUBCARRIERS)
        }
        for name in ("otfs", "ofdm", "dft-s-ofdm")
    },
    **{
        f"NSLP {mixing}": lambda mixing=mixing: {
            "grid": RCP, "precoder": ot.NSLPPrecoder(RCP, BINS, mixing)
        }
        for mixing in ("identity", "dft", "learned", "systematic")
    },
    **{
        f"spread over {axes}": lambda axes=axes: {
            "grid": RCP, "precoder": ot.SpreadPrecoder(RCP, BINS, taper_db=3, spreading=axes)
        }
        for axes in ("frequency", "time-frequency")
    },
}  # fmt: skip


def run(link, frames, **options):
    bits, *given = frames
    with torch.no_grad():
        llr = link.receive(*given, **options)
    return errors(llr, bits), predicted_errors(llr)


@pytest.mark.parametrize("name", TRANSMITTERS)
def test_every_waveform_and_mask_is_near_a_dense_solve_and_calibrated(name):
    parts = TRANSMITTERS[name]()
    dense, linear, ep = (
        ot.Link(**parts, detector=detector, num_tx=2, num_rx=2)
        for detector in (ot.LMMSEDetector(solver="dense"), ot.LMMSEDetector(), ot.EPDetector(6))
    )
    frames = send_streams(dense, FRACTIONAL, 16, 6)
    (best, _), (found, expected), (fewer, foreseen) = (run(k, frames) for k in (dense, linear, ep))
    assert 200 < found < 1.05 * best
    assert 0.85 < found / expected < 1.2
    assert fewer < 0.9 * found
    assert 0.6 < fewer / foreseen < 1.6


@pytest.mark.parametrize(("snr_db", "lmmse", "ep"), [(16, 4.2e-2, 2.6e-3), (14, 9.6e-3, 3.4e-3)])
def test_the_error_rates_land_on_those_of_an_independent_script(snr_db, lmmse, ep):
    (grid, model), num_tx = SHIPPED, 2 if snr_db == 16 else 1
    linear, loop = (
        ot.Link(grid, ot.QAM(16), detector, num_tx=num_tx, num_rx=2)
        for detector in (ot.LMMSEDetector(), ot.EPDetector())
    )
    frames = send_streams(linear, model, 256 // num_tx, snr_db)
    (many, expected), (few, foreseen) = run(linear, frames), run(loop, frames)
    assert 0.8 < many / frames[0].numel() / lmmse < 1.2
    assert few / frames[0].numel() < 1.2 * ep
    assert 0.9 < many / expected < 1.1
    assert 0.6 < few / foreseen < 1.6


@pytest.mark.parametrize(("num_rx", "snr_db"), [(1, 10), (2, 5), (4, 0)])
def test_receive_diversity_follows_the_closed_form(num_rx, snr_db):
    link = ot.Link(ot.Grid(4, 2, "cp", 0), detector=ot.LMMSEDetector(), num_rx=num_rx)
    frames = send_streams(link, FLAT, 20_000, snr_db)
    per_bit = 10 ** (snr_db / 10) / 2
    miss = (1 - math.sqrt(per_bit / (1 + per_bit))) / 2
    terms = (math.comb(num_rx - 1 + k, k) * (1 - miss) ** k for k in range(num_rx))
    assert run(link, frames)[0] / frames[0].numel() == pytest.approx(
        miss**num_rx * sum(terms), 0.05
    )


def joint_llrs(link, received, channel, noise_var, prior=None):
    """Of a flat channel, by a sum over every vector of points in each cell."""
    points, count = link.constellation.points(torch.float64), link.num_tx
    width = link.constellation.bits_per_symbol
    labels = torch.tensor(list(itertools.product((0, 1), repeat=count * width))).double()
    sent = points[
        (labels.view(-1, count, width) @ 2.0 ** torch.arange(width).flip(0).double()).long()
    ]
    y = link.layout(received.dtype).single.demodulate(received).flatten(2)
    images = channel.channel.gain[..., 0] @ sent.mT
    logits = -(y.unsqueeze(-1) - images.unsqueeze(2)).abs().square().sum(1) / noise_var
    if prior is not None:
        logits = logits + prior.view(len(y), count, -1, width).transpose(1, 2).flatten(2) @ labels.T
    llrs = [logits[..., b == 1].logsumexp(-1) - logits[..., b == 0].logsumexp(-1) for b in labels.T]
    return torch.stack(llrs, -1).unflatten(-1, (count, width)).transpose(1, 2).flatten(1)


@pytest.mark.parametrize("constellation", [ot.QAM(16), ot.PSK(8)], ids=repr)
@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
@pytest.mark.parametrize("has_prior", [False, True])
def test_two_streams_on_a_flat_channel_get_their_exact_llrs(constellation, waveform, has_prior):
    detector = ot.EPDetector(1, tolerance=1e-9)
    link = ot.Link(CP, constellation, detector, waveform=waveform, num_tx=2, num_rx=2)
    _, *frames = send_streams(link, FLAT, 3, 12, "medium", torch.complex128)
    prior = torch.randn(3, link.num_bits).double() if has_prior else None
    assert_near(link.receive(*frames, prior), joint_llrs(link, *frames, prior), 1e-4)


def test_ml_sums_over_the_symbols_of_all_streams():
    link = ot.Link(ot.Grid(2, 1, "cp", 0), detector=ot.MLDetector(), num_tx=3, num_rx=2)
    _, *frames = send_streams(link, FLAT, 3, 5, dtype=torch.complex128)
    assert_near(link.receive(*frames), joint_llrs(link, *frames), 1e-9)


@pytest.mark.parametrize(
    ("num_tx", "num_rx", "correlation", "snr_db"),
    [(2, 2, "high", 18), (3, 2, "low", 10), (6, 6, {"tx": TWINS, "rx": 0}, 6)],
)
def test_pairing_the_streams_saves_errors_and_overconfidence(num_tx, num_rx, correlation, snr_db):
    paired, plain = (
        ot.Link(CP, detector=ot.EPDetector(pair_streams=pairs), num_tx=num_tx, num_rx=num_rx)
        for pairs in (True, False)
    )
    frames = send_streams(paired, WHOLE, 16 if num_tx > 4 else 48, snr_db, correlation)
    (fewer, expected), (more, foreseen) = run(paired, frames), run(plain, frames)
    assert more > 100
    assert fewer < 0.7 * more
    assert fewer / expected < more / foreseen


def test_ep_is_not_sure_of_a_frame_that_its_symbols_do_not_explain():
    link = ot.Link(CP, num_tx=4, num_rx=4)
    bits, *frames = send_streams(link, WHOLE, 12, 40, "high")
    llr = link.receive(*frames)
    assert errors(llr, bits) > 100
    assert errors(llr, bits) / predicted_errors(llr) < 6
    assert torch.nn.functional.binary_cross_entropy_with_logits(llr, bits) < 0.3


def test_the_pairs_gradient_keeps_no_logit_of_a_neighbour():
    def saved_numbers(pairs):
        link = ot.Link(CP, ot.QAM(64), ot.EPDetector(1, pair_streams=pairs), num_tx=2, num_rx=2)
        _, received, *told = send_streams(link, WHOLE, 1, 20, dtype=torch.complex128)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            link.receive(received.requires_grad_(), *told)
        return sum(sizes) / link.num_symbols

    assert saved_numbers(True) - saved_numbers(False) < 64 * 16
    inputs = [randn(1, 3), randn(1, 1, 3), randn(1, 1, 3), torch.rand(1, 1, 3).double()]

    def llrs(weighted, offset, slope, sure):
        return ot.QAM(16).llr_beside(weighted, sure[0], Neighbours(offset, slope, sure, sure))

    assert torch.autograd.gradcheck(
        llrs, [part.requires_grad_() for part in inputs], fast_mode=True
    )


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "dft-s-ofdm"])
def test_one_tap_is_lmmse_on_a_channel_that_stands_still(waveform):
    link = ot.Link(CP, ot.QAM(16), ot.OneTapDetector(), waveform=waveform, num_tx=2, num_rx=3)
    _, received, channel, noise_var = send_streams(
        link, ot.RandomPaths(3, 2, 0), 2, 10, dtype=torch.complex128
    )
    operator, ones = link.operator(channel), torch.ones(2, link.num_symbols).double()
    y = operator.layout.demodulate(received.flatten(1))
    expected = exact_llr(
        *dense_extrinsic(operator, y, noise_var, 0 * ones, ones), ot.QAM(16).points(y.dtype)
    )
    assert_near(link.receive(received, channel, noise_var), expected, 1e-8)


def test_the_bound_is_the_matched_filter_of_each_column():
    link = ot.Link(CP, num_tx=2, num_rx=3)
    operator, noise = link.operator(mimo_channel("whole", CP, 3, 2)), randn(2, 3, CP.num_samples)
    x, matrix = (
        link.constellation(torch.randint(2, (2, link.num_bits)).double()),
        operator.to_dense(),
    )
    energy = matrix.abs().square().sum(1)
    matched = operator.adjoint(operator.layout.demodulate(noise.flatten(1))) * 0.5**0.5 / energy
    found = matched_filter_llr(operator, link.constellation, x, noise, torch.full((2,), 0.5))
    assert_near(found, exact_llr(x + matched, 0.5 / energy, ot.QAM(4).points(x.dtype)), 5e-3)


def dense_detector(y, operator, constellation, noise_var):
    """As a user wrote it for one antenna."""
    matrix = operator.to_dense()
    solved = torch.linalg.lstsq(matrix, y.flatten(-2).unsqueeze(-1)).solution
    return constellation.demap(solved.squeeze(-1), noise_var.view(-1, 1))


@pytest.mark.parametrize(
    "build",
    [
        ot.MPDetector,
        Layered,
        lambda: dense_detector,
        lambda: ot.NeuralDetector(4, graph_neighbours=2),
    ],
)
def test_other_detectors_and_those_of_users_combine_the_antennas(build):
    link = ot.Link(ZP, detector=build(), num_tx=2, num_rx=4)
    assert run(link, send_streams(link, WHOLE, 4, 18))[0] == 0


def test_ep_cancels_the_distortion_of_each_streams_amplifier():
    amplifier = ot.RappAmplifier(2)
    told, untold = (
        ot.Link(CP, ot.QAM(16), ot.EPDetector(distortion=model), num_tx=2, num_rx=3)
        for model in (ot.KnownDistortion(amplifier), None)
    )
    bits, _, channel, noise_var = send_streams(told, WHOLE, 32, 18)
    received = ot.DDChannel(CP)(amplifier(told.transmit(bits)), channel, noise_var)
    few, many = (run(link, (bits, received, channel, noise_var))[0] for link in (told, untold))
    assert few < many / 3


def test_the_untrained_neural_detector_is_ep_and_every_weight_gets_a_gradient():
    neural = ot.NeuralDetector(4, learn_streams=True)
    link, classical = (
        ot.Link(CP, detector=d, num_tx=3, num_rx=2) for d in (neural, ot.EPDetector(4))
    )
    bits, *frames = send_streams(link, WHOLE, 2, 8, dtype=torch.complex128)
    assert_near(link.double().receive(*frames), classical.receive(*frames), 1e-8)
    llr = perturbed(link, 0.01).receive(*frames)
    torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in link.parameters())


@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_equal_or_silent_antennas_and_no_noise_give_finite_llrs(scale, solver):
    link = ot.Link(CP, detector=ot.EPDetector(4, solver=solver, cg_steps=20), num_tx=3, num_rx=2)
    gain = scale * torch.tensor([1, 1, 0], dtype=torch.complex64).view(3, 1).expand(2, 3, 1)
    channel = ot.MIMOChannel(ot.Paths(gain, torch.tensor([1]), torch.tensor([0.0])))
    received = ot.DDChannel(CP)(link.transmit(torch.randint(2, (2, link.num_bits))), channel)
    assert link.receive(received, channel, 0).isfinite().all()


@pytest.mark.parametrize("kernels", ["1", "0"])
@pytest.mark.parametrize("plane", [(1, 1), (1, 7), (3, 7)])
@pytest.mark.parametrize("streams", [2, 4])
def test_the_cells_inverses_equal_those_of_lapack(kernels, plane, streams, monkeypatch):
    monkeypatch.setenv("OTFS_TORCH_KERNELS", kernels)
    transfer, root = randn(1, 3, 7, 2, streams), torch.rand(2, streams, *plane).double() * 3
    grams = transfer.mH @ transfer
    scale = root.permute(0, 2, 3, 1)
    snr = grams * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    expected = torch.linalg.inv(snr + torch.eye(streams))
    inverse, gain = cell_inverses(grams.permute(0, 3, 4, 1, 2), root)
    assert_near(inverse, expected.permute(0, 3, 4, 1, 2))
    assert_near(gain, (expected @ snr).diagonal(dim1=3, dim2=4).real.permute(0, 3, 1, 2))
    shares = cell_shares(grams.permute(0, 3, 4, 1, 2), root)
    assert_near(torch.stack(shares), torch.stack([gain, 1 - gain]))


@pytest.mark.parametrize("constellation", [ot.QAM(4), ot.QAM(64), ot.APSK(32), ot.BPSK()], ids=repr)
@pytest.mark.parametrize("size", [3, 100, 3000])
def test_the_pairs_kernel_equals_plain_pytorch(constellation, size, monkeypatch):
    sure = 9 * torch.rand(4, 2, 21).double()
    tight = size * (0.5 + sure[1:] / 9)
    neighbours = Neighbours(size * randn(3, 2, 21), 3 * randn(3, 2, 21), tight, sure[1:] / 9)
    evidence = 3 * randn(2, 21), sure[0], neighbours
    fused = *constellation.moments_beside(*evidence), constellation.llr_beside(*evidence)
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")
    plain = *constellation.moments_beside(*evidence), constellation.llr_beside(*evidence)
    for ours, theirs in zip(fused, plain, strict=True):
        assert_near(ours, theirs)
