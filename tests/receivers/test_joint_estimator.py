import gc
import math
import weakref

import pytest
import torch
from explicit_sums import assert_near, perturbed, randn, through_taps
from link_cases import errors, estimation_error, predicted_errors, send

import otfs_torch as ot
from otfs_torch.estimation.channel_priors import Likelihood
from otfs_torch.experiments import Scenario, benchmark
from otfs_torch.interop import CodedLink, LDPCCode

GRID = ot.Grid(32, 16, "rcp", 6)
MASK = ot.band_mask(GRID, [(-192e3, 192e3)], [(72e3, 96e3)])
PATHS, PILOT = ot.RandomPaths(4, 6, 3), ot.SuperimposedPilot(6, 3)
TDL = ot.FadingChannel("TDL-C", 500, delay_spread=300e-9)
pytestmark = pytest.mark.filterwarnings("ignore:.*simulated in full")


def masked(pilot=PILOT, **parts):
    return ot.Link(GRID, precoder=ot.NSLPPrecoder(GRID, MASK, "dft"), pilot=pilot, **parts)


class Keeping(ot.JointEstimator):
    """Keeps what it is given."""

    def forward(self, reception, data=None):
        self.reception = reception
        self.variances = [*getattr(self, "variances", []), data and float(data[1].detach().mean())]
        return super().forward(reception, data)


def small_reception(padding, early_taps, **parts):
    grid, pilot = ot.Grid(8, 4, padding, 2), ot.SuperimposedPilot(2, 1, early_taps)
    link = ot.Link(grid, None, ot.EPDetector(1), None, pilot, estimator=Keeping(), **parts).double()
    received = randn(1, grid.num_samples)
    link.receive(received, None, 0.25)
    return link, received, link.estimator.reception


@pytest.mark.parametrize("early_taps", [0, 2])
@pytest.mark.parametrize("padding", ["cp", "rcp", "zp"])
def test_the_evidence_is_that_of_explicit_columns(padding, early_taps):
    link, received, reception = small_reception(padding, early_taps)
    bits = torch.randint(2, (1, link.num_bits)).double()
    means = link.constellation(bits)
    gram, matched = reception.evidence((means, torch.zeros_like(means.real)))
    model, sent, columns = reception.model, link.transmit(bits)[0], []
    for unit in torch.eye(gram.shape[-1], dtype=torch.complex128):
        taps = ot.to_taps(model.channel(unit.view(1, len(model.delay_prior), -1)), link.grid)
        columns.append(through_taps(sent, taps.taps[0], taps.first_lag))
    demodulate = ot.Demodulator(link.grid)
    columns = demodulate(torch.stack(columns)).flatten(1)
    # The weakest time functions' products are approximate, and hardly occur.
    roots = model.time_prior.sqrt().repeat(len(model.delay_prior))
    error = (gram[0] - columns.conj() @ columns.mT / 0.25) * roots * roots.unsqueeze(-1)
    assert error.abs().max() < 1e-6 * gram.abs().max()
    assert_near(matched[0], columns.conj() @ demodulate(received).flatten() / 0.25, 1e-5)


def test_each_delay_profile_gives_the_gaussian_posterior_and_likelihood():
    prior = small_reception("rcp", 2)[2].model.profile_prior
    band, count = prior.band(torch.complex128), len(prior.log_prior)
    delays, rank = len(band), len(prior._time_prior)
    likelihood = Likelihood(randn(1, delays, rank), torch.tensor([7.0]), torch.tensor([0.6]))
    gram, matched = 7 * torch.kron(band, torch.eye(rank)), likelihood.matched.flatten()
    modes = torch.view_as_complex(prior._modes).unflatten(0, (count, -1))
    for index, rows in enumerate(modes):
        covariance = 0.6 * torch.kron((rows.mT @ rows.conj()), torch.diag(prior._time_prior))
        assert float(covariance.trace().real) == pytest.approx(0.6, rel=0.05)
        system = torch.eye(len(gram)) + covariance @ gram
        posterior = torch.linalg.solve(system, covariance)
        belief = prior.belief(likelihood, torch.eye(count)[index][None].double())
        assert_near(belief.gain(matched.view(1, -1, 1)).flatten(), posterior @ matched, 1e-6)
        assert_near(belief.error_var[0], (posterior @ gram).trace().real / 7, 1e-6)
        score = (matched.conj() @ posterior @ matched).real - system.slogdet()[1]
        assert_near(prior.scores(likelihood)[0, index], score, 1e-5)


def test_the_sparse_prior_finds_a_ray_and_leaves_the_other_delays_empty():
    ray = ot.FixedPaths((2,), (1.3,), fading="none")
    found = {}
    for sparse in (True, False):
        link = masked(estimator=ot.JointEstimator(sparse))
        _, received, channel, _ = send(link, ray, 8, 10)
        estimate = link.estimate_channel(received)
        found[sparse] = estimation_error(estimate.channel, channel, GRID)[0].mean()
    # One gain and one Doppler shift from 383 symbols leave at least 1.5·σ²/383.
    assert 0.5 < found[True] / (1.5 * 0.1 / 383) < 4
    assert found[False] > 3 * found[True]


@torch.no_grad()
def test_every_default_comes_near_the_genie_and_is_calibrated():
    link, genie = masked(), masked(None)
    bits, received, _, _ = send(link, PATHS, 256, 12)
    llr = link.receive(received)
    _, received, channel, noise_var = send(genie, PATHS, 256, 11)
    assert 500 < errors(llr, bits) < errors(genie.receive(received, channel, noise_var), bits)
    assert 0.7 < errors(llr, bits) / predicted_errors(llr) < 1.4


@torch.no_grad()
@pytest.mark.parametrize("snr_db", [30, 50, math.inf])
def test_there_is_no_floor(snr_db):
    link = masked()
    bits, received, _, _ = send(link, PATHS, 32, snr_db)
    assert errors(link.receive(received), bits) == 0


@torch.no_grad()
def test_64_qam_settles_in_20_steps():
    link = masked(constellation=ot.QAM(64), detector=ot.EPDetector(20))
    bits, received, _, _ = send(link, PATHS, 8, 34)
    assert errors(link.receive(received), bits) < 1e-3 * bits.numel()


@torch.no_grad()
@pytest.mark.parametrize("snr_db", [10, 20, 35])
@pytest.mark.parametrize("model", [PATHS, TDL], ids=["paths", "fractional fading"])
def test_the_noise_is_found(model, snr_db):
    link = masked(PILOT if model is PATHS else ot.SuperimposedPilot(2, 2, early_taps=3))
    _, received, _, noise_var = send(link, model, 16, snr_db)
    ratios = link.estimate_channel(received).noise_var / noise_var
    assert 0.8 < ratios.median() < 1.25
    assert 0.5 < ratios.min() <= ratios.max() < 2


@torch.no_grad()
def test_fractional_delays_and_fading_are_followed():
    link = masked(ot.SuperimposedPilot(2, 2, early_taps=3))
    bits, received, channel, noise_var = send(link, TDL, 48, 12)
    told = errors(link.receive(received, channel, noise_var), bits)
    assert 50 < errors(link.receive(received), bits) < 1.6 * told


@torch.no_grad()
@pytest.mark.parametrize("given_noise", [False, True])
@pytest.mark.parametrize(
    ("pilot", "model"),
    [
        (ot.SuperimposedPilot(6, 3, power=0.02), PATHS),
        (PILOT, ot.FixedPaths((0, 3), (6.0, -7.0))),
        (ot.SuperimposedPilot(1, 3), ot.FixedPaths((4, 6), (1.0, -2.0))),
    ],
    ids=["a weak pilot", "Doppler past the limit", "delays past the limit"],
)
def test_a_frame_that_does_not_lock_gets_weak_llrs(pilot, model, given_noise):
    link = masked(pilot)
    bits, received, _, noise_var = send(link, model, 32, 25)
    llr = link.receive(received, None, noise_var if given_noise else None)
    wrong = (llr > 0) != bits.bool()
    lost = wrong.float().mean(-1) > 0.2
    assert lost.sum() >= 8
    assert wrong[lost].sum() < 1.5 * predicted_errors(llr[lost])
    assert (wrong & (llr.abs() > 5)).sum() < 0.02 * wrong.sum()


@torch.no_grad()
@pytest.mark.parametrize("turn", [1j, -1, 1.03])
def test_a_channel_that_fits_the_data_and_not_the_pilot_gets_weak_llrs(turn):
    class Turned(ot.ChannelEstimator):
        def forward(self, reception, data=None):
            turned = ot.Paths(turn * channel.gain, channel.delay, channel.doppler)
            zero = torch.zeros_like(reception.noise_var)
            return ot.ChannelEstimate(turned, zero, reception.noise_var, leverage=zero)

    link = masked(ot.SuperimposedPilot(6, 3, power=0.04), estimator=Turned())
    bits, received, channel, _ = send(link, ot.FixedPaths((1,), (0.5,), fading="none"), 8, 60)
    llr = link.receive(received, None, 0.01)
    if turn == 1.03:  # A small error of gain is no false lock.
        assert errors(llr, bits) == 0
        assert llr.abs().min() > 50
    else:
        assert errors(llr, bits) > 0.45 * bits.numel()
        assert llr.abs().max() < 0.1


@torch.no_grad()
@pytest.mark.parametrize(
    "detector",
    [ot.LMMSEDetector(), ot.MPDetector(20), ot.OneTapDetector(), ot.NeuralDetector(6)],
    ids=lambda detector: type(detector).__name__,
)
def test_any_detector_runs_on_the_joint_estimate(detector):
    link = ot.Link(GRID, None, detector, ot.NSLPPrecoder(GRID, MASK), PILOT)
    bits, received, channel, noise_var = send(link, PATHS, 24, 11)
    told = errors(link.receive(received, channel, noise_var), bits)
    assert 100 < errors(link.receive(received), bits) < 1.4 * told


def test_the_estimator_runs_before_each_step():
    link = masked(detector=ot.EPDetector(5), estimator=Keeping())
    link.receive(send(link, PATHS, 2, 20)[1])
    pilot_alone, *later = link.estimator.variances
    assert (pilot_alone, len(later)) == (None, 4)
    assert later[-1] < 0.3 * later[0]


@torch.no_grad()
def test_a_prior_reaches_the_first_estimate():
    link = masked(ot.SuperimposedPilot(6, 3, power=0.01), detector=ot.EPDetector(3))
    bits, received, _, _ = send(link, PATHS, 16, 20)
    is_known = torch.arange(link.num_bits) // 2 % 2 == 0
    aided = link.receive(received, prior=12 * (2 * bits - 1) * is_known)
    assert errors(aided[:, ~is_known], bits[:, ~is_known]) < 10
    assert errors(link.receive(received), bits) > 2000


@torch.no_grad()
def test_a_decoders_feedback_reaches_the_estimator():
    pytest.importorskip("sionna")  # Importing `sionna.phy` here would reseed torch at random.
    link = masked(detector=ot.EPDetector(1), estimator=Keeping())
    coded = CodedLink(link, LDPCCode(0.25, rounds=1))
    bits, paths = torch.randint(2, (16, coded.num_bits)), PATHS.sample(GRID, 16)
    passes = coded.detect(ot.DDChannel(GRID)(coded.transmit(bits), paths, 0.1))
    pilot_alone, fed_back = link.estimator.variances
    assert pilot_alone is None
    assert fed_back < 0.5
    first, second = (errors(llr, coded.encode(bits)) for llr in passes)
    assert second < 0.7 * first


@pytest.mark.parametrize("sparse", [True, False])
def test_the_untrained_neural_estimator_is_the_classical_one_and_every_part_trains(sparse):
    classical, neural = (
        masked(detector=ot.EPDetector(3), estimator=kind(sparse))
        for kind in (ot.JointEstimator, ot.NeuralEstimator)
    )
    bits, received, _, _ = send(classical, PATHS, 4, 12)
    assert_near(neural.receive(received), classical.receive(received), 1e-3)
    llr = perturbed(neural, 0.01).receive(received)
    torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
    for name, part in neural.estimator.named_children():
        gradients = torch.cat([weight.grad.flatten() for weight in part.parameters()])
        assert 0 < gradients.abs().max() < math.inf, name


@pytest.mark.parametrize("solver", ["cg", "blocks", "dense"])
def test_a_training_step_frees_its_frames_without_the_garbage_collector(solver):
    grid, pilot = ot.Grid(16, 8, "cp", 2), ot.SuperimposedPilot(2, 1, trainable=True)
    detector = ot.NeuralDetector(3, solver=solver)
    link = ot.Link(grid, None, detector, None, pilot, estimator=Keeping(), waveform="ofdm")
    gc.disable()
    try:
        link.receive(send(link, ot.RandomPaths(2, 2, 1), 2, 10)[1]).sum().backward()
        reception = weakref.ref(link.estimator.reception)
        del link.estimator.reception
        assert reception() is None
    finally:
        gc.enable()


def test_a_benchmark_measures_the_estimate_where_the_mask_lets_the_signal_through():
    link = masked(ot.SuperimposedPilot(2, 2, early_taps=3))
    scenario = Scenario(GRID, TDL)
    (point,) = benchmark(scenario, {"blind": link}, snr_db=[25], frames=8).points
    frames = scenario.numbered_frames(range(8), link.num_bits, 25, seed=0, split="test")
    sent = link.transmit(frames.bits)
    found = link.estimate_channel(scenario.propagate(sent, frames), frames.noise_var).channel
    true, guess = (ot.DDChannel(GRID)(sent, each, 0) for each in (frames.channel, found))
    expected = 10 * math.log10((guess - true).abs().square().sum() / true.abs().square().sum())
    assert point.nmse_db == pytest.approx(expected, abs=0.1)
    assert expected < -28
