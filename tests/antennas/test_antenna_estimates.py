"""Channel estimates between several antennas, and the receivers that use them."""

import pytest
import torch
from explicit_sums import assert_near, randn, through_taps

import otfs_torch as ot

GRID = ot.Grid(16, 8, "cp", 2)
EMBEDDED, OVERLAID = ot.EmbeddedPilot(2, 1), ot.SuperimposedPilot(2, 1, power=0.25)
PATHS = ot.RandomPaths(3, 2, 1)
UNEQUAL = ot.Uplink((ot.User(PATHS), ot.User(ot.RandomPaths(2, 2, 1), power_db=-15)))


def sent_through(link, noise_var, frames=8, model=PATHS):
    channel = model.sample_mimo(link.grid, frames, num_tx=link.num_tx, num_rx=link.num_rx)
    bits = torch.randint(2, (frames, link.num_bits))
    return bits, channel, ot.DDChannel(link.grid)(link.transmit(bits), channel, noise_var)


def squared_errors(found, channel, grid=GRID):
    """`[B, rx, tx]`, on the lags from 0 to 2."""
    found, true = (ot.to_taps(each.channel, grid) for each in (found, channel))
    taps = [
        torch.nn.functional.pad(
            each.taps, (each.first_lag, 3 - each.first_lag - each.taps.shape[-1])
        )
        for each in (found, true)
    ]
    return (taps[0] - taps[1]).abs().square().sum(-1).mean(-1)


class EvenPrior(ot.ChannelEstimator):
    """The example of `ChannelEstimator`, which was written for one antenna."""

    def forward(self, reception, data=None):
        self.reception = reception
        model, power = reception.model, reception.channel_power.view(-1, 1, 1)
        prior = power * torch.outer(model.delay_prior, model.time_prior).to(power)
        mean, error_var = reception.posterior(*reception.evidence(data), prior.sqrt())
        return ot.ChannelEstimate(model.channel(mean), error_var, reception.noise_var)


@pytest.mark.parametrize("pilot", [EMBEDDED, OVERLAID])
def test_known_data_gives_the_dense_bayesian_estimate(pilot):
    link = ot.Link(GRID, pilot=pilot, estimator=EvenPrior(), num_tx=2, num_rx=3).double()
    received, noise_var = randn(2, 3, GRID.num_samples), torch.tensor([0.25, 0.5]).double()
    link.estimate_channel(received, noise_var)
    reception, bits = link.estimator.reception, torch.randint(2, (2, link.num_bits)).double()
    means, model = link.constellation(bits), reception.model
    found = link.estimator(reception, (means, torch.zeros_like(means.real)))

    basis, demodulate = model.time_basis(torch.complex128), ot.Demodulator(GRID)
    shifted = [
        through_taps(sent, torch.ones(GRID.num_samples, 1), lag)
        for sent in link.transmit(bits).flatten(0, 1)
        for lag in range(3)
    ]
    columns = demodulate(torch.stack(shifted).unsqueeze(1) * basis).reshape(2, 1, -1, 128).mT
    prior = reception.channel_power.view(2, 3, 1, 1) * model.time_prior.repeat(6) / 6
    covariance = (columns * prior) @ columns.mH + noise_var.view(2, 1, 1, 1) * torch.eye(128)
    gain = prior.mT * torch.linalg.solve(covariance, columns.expand(2, 3, -1, -1)).mH
    mean = gain @ demodulate(received).reshape(2, 3, 128, 1)
    error_var = (prior[:, :, 0] * (1 - (gain @ columns).diagonal(dim1=-2, dim2=-1).real)).sum(-1)
    assert_near(found.channel.weights, mean.view(6, 2, 3, -1).mT, 1e-6)
    assert_near(found.error_var, error_var.flatten(), 1e-7)


@pytest.mark.parametrize(
    ("parts", "most"),
    [
        ({"pilot": EMBEDDED}, 0.012),
        ({"pilot": EMBEDDED, "estimator": ot.LMMSEEstimator(1, sparse_doppler=True)}, 0.005),
        ({"pilot": EMBEDDED, "estimator": EvenPrior(), "waveform": "otsm"}, 0.012),
        ({"pilot": ot.ScatteredPilot(2, 1), "waveform": "ofdm"}, 0.02),
        ({"pilot": OVERLAID}, 0.005),
        ({"pilot": OVERLAID, "estimator": ot.JointEstimator(sparse=False)}, 0.008),
    ],
)
def test_the_estimate_is_near_the_taps_and_knows_its_error_and_the_noise(parts, most):
    link = ot.Link(GRID, num_tx=2, num_rx=3, **parts)
    _, channel, received = sent_through(link, 0.02)
    estimate = link.estimate_channel(received)
    errors = squared_errors(estimate.channel, channel)
    assert errors.max() < most
    assert 0.7 < errors.sum(-1).mean() / estimate.error_var.mean() < 1.4
    assert estimate.noise_var.mean() == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize("early_taps", [0, 1])
def test_the_threshold_estimator_reads_each_streams_whole_paths(early_taps):
    pilot, estimator = ot.EmbeddedPilot(2, 1, early_taps), ot.ThresholdEstimator()
    link = ot.Link(GRID, pilot=pilot, estimator=estimator, num_tx=3, num_rx=2)
    paths = ot.Paths(randn(2, 2, 3, 3), torch.tensor([0, 1, 2]), torch.tensor([1, -1, 0]))
    channel, bits = ot.MIMOChannel(paths), torch.randint(2, (2, link.num_bits)).double()
    received = ot.DDChannel(GRID)(link.transmit(bits), channel, 0.0)
    assert squared_errors(link.estimate_channel(received, 1e-9).channel, channel).max() < 1e-20


@pytest.mark.parametrize("pilot", [EMBEDDED, OVERLAID])
def test_a_known_channel_removes_every_streams_pilot(pilot):
    detector = ot.LMMSEDetector()
    link = ot.Link(GRID, ot.QAM(64), detector, pilot=pilot, num_tx=2, num_rx=3)
    bits, channel, received = sent_through(link, 1e-5, 2)
    assert torch.equal(link.receive(received, channel, 1e-5) > 0, bits.bool())


@pytest.mark.parametrize("pilot", [EMBEDDED, OVERLAID])
def test_one_antenna_at_each_end_is_the_plain_link(pilot):
    detector = ot.EPDetector(3, solver="dense")
    plain, link = (ot.Link(GRID, None, detector, pilot=pilot, num_tx=n) for n in (None, 1))
    received = sent_through(link, 0.1, 2)[2].cdouble()
    assert_near(link.receive(received), plain.receive(received[:, 0]), 1e-6)


def test_frames_keep_their_batch_axes_and_levels():
    link = ot.Link(GRID, pilot=EMBEDDED, num_tx=2, num_rx=3)
    received = sent_through(link, 0.02, 2)[2].cdouble()
    level = torch.tensor([1e-9, 1e7]).double().view(2, 1, 1, 1)
    found = link.estimate_channel(level * received.unsqueeze(1))
    alone = link.estimate_channel(received[1])
    assert found.channel.channel.batch_shape == (2, 1, 3, 2)
    assert found.error_var.shape == found.noise_var.shape == (2, 1)
    assert_near(found.channel.channel.weights[1, 0] / 1e7, alone.channel.channel.weights, 1e-8)
    assert_near(found.noise_var[1, 0] / 1e14, alone.noise_var)


def test_the_noise_is_found_while_many_symbols_are_still_unsure():
    link = ot.Link(GRID, pilot=OVERLAID, num_tx=2, num_rx=2, waveform="ofdm")
    ratios = link.estimate_channel(sent_through(link, 0.1, 16)[2]).noise_var / 0.1
    assert ratios.min() > 0.5
    assert ratios.median() < 1.5


def test_the_joint_receiver_nears_the_known_channel_and_predicts_its_errors():
    grid, pilot = ot.Grid(32, 16, "cp", 2), ot.SuperimposedPilot(2, 1)
    link = ot.Link(grid, pilot=pilot, num_tx=2, num_rx=2)
    bits, channel, received = sent_through(link, 0.16, 12)
    llr = link.receive(received)
    errors, told = (((each > 0) != bits).sum() for each in (llr, link(received, channel, 0.16)))
    assert errors < 1.4 * told
    assert 0.75 < errors / torch.sigmoid(-llr.abs()).sum() < 1.6


def test_the_estimator_is_told_the_true_error_of_the_symbols():
    class Keeping(ot.JointEstimator):
        def forward(self, reception, data=None):
            seen.append(data)
            return super().forward(reception, data)

    seen, detector = [], ot.EPDetector(4)
    link = ot.Link(GRID, None, detector, None, OVERLAID, estimator=Keeping(), num_tx=2, num_rx=3)
    bits, _, received = sent_through(link, 0.1)
    link.receive(received, None, 0.1)
    mean, variance = seen[-1]
    assert 0.7 < variance.mean() / (mean - link.constellation(bits)).abs().square().mean() < 1.4


def test_a_weak_user_gets_a_prior_of_its_own_power():
    link = ot.Link(GRID, pilot=OVERLAID, estimator=ot.JointEstimator(False), num_tx=2, num_rx=3)
    _, channel, received = sent_through(link, 0.03, 16, UNEQUAL)
    errors = squared_errors(link.estimate_channel(received, 0.03).channel, channel)
    assert errors[..., 1].mean() < 0.33 * 10**-1.5


@pytest.mark.parametrize(
    "estimator", [ot.LMMSEEstimator(), ot.LMMSEEstimator(0, True), ot.JointEstimator()]
)
def test_the_antennas_of_an_array_find_its_paths_together(estimator):
    array, alone = (ot.Link(GRID, pilot=EMBEDDED, estimator=estimator, num_rx=n) for n in (8, 1))
    _, channel, received = sent_through(array, 3.0, 8, ot.RandomPaths(1, 2, 1))
    apart = alone.estimate_channel(received.unsqueeze(2), 3.0).channel.channel
    apart = ot.LowRankTaps(apart.weights[:, :, 0], apart.basis)
    errors = [
        squared_errors(each, channel).mean()
        for each in (array.estimate_channel(received, 3.0).channel, ot.MIMOChannel(apart))
    ]
    assert errors[0] < 0.9 * errors[1]


# A quarter turn gives other valid symbols, and an eighth gives none.
@pytest.mark.parametrize(("pilot", "turn"), [(OVERLAID, 1j), (EMBEDDED, 1j**0.5)])
def test_a_lost_stream_gets_weak_llrs_and_the_other_keeps_its_own(pilot, turn):
    class Turned(ot.JointEstimator):
        def forward(self, reception, data=None):
            gain = paths.gain.flatten(0, 1) * torch.tensor([[1], [turn]])
            zero = torch.zeros_like(reception.noise_var)
            channel = ot.Paths(gain, paths.delay, paths.doppler)
            return ot.ChannelEstimate(channel, zero, reception.noise_var, leverage=zero)

    gain = torch.eye(2, dtype=torch.complex64).expand(2, 2, 2).unsqueeze(-1)
    paths = ot.Paths(gain, torch.tensor([1]), torch.tensor([0.5]))
    link = ot.Link(GRID, pilot=pilot, estimator=Turned(), num_tx=2, num_rx=2)
    sent = link.transmit(torch.randint(2, (2, link.num_bits)))
    llr = link.receive(ot.DDChannel(GRID)(sent, ot.MIMOChannel(paths), 0.01), None, 0.01)
    sound, lost = llr.abs().view(2, 2, -1).mean((0, 2))
    assert sound > 5 * lost
    assert lost < 3


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"pilot": EMBEDDED, "detector": ot.NeuralDetector(3, refine_channel_at=[0, 1])},
        lambda: {
            "pilot": ot.SuperimposedPilot(2, 1, power=0.25, trainable=True),
            "detector": ot.EPDetector(4),
            "estimator": ot.NeuralEstimator(),
        },
    ],
)
def test_learned_receivers_detect_and_get_gradients(parts):
    link = ot.Link(GRID, num_tx=2, num_rx=3, **parts())
    bits, _, received = sent_through(link, 0.1, 2)
    llr = link.receive(received)
    assert ((llr > 0) != bits).float().mean() < 0.01
    torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.float()).backward()
    assert all(weight.grad.isfinite().all() for weight in link.parameters())
    for part in [link.detector.refiner] if link.pilot is EMBEDDED else [link.pilot, link.estimator]:
        assert any(weight.grad.any() for weight in part.parameters())


def test_an_estimate_without_the_streams_is_refused():
    class OneStream(ot.ChannelEstimator):
        def forward(self, reception, data=None):
            paths = ot.Paths(reception.y[:, 2, 4:5], torch.tensor([0]), torch.tensor([0]))
            return ot.ChannelEstimate(paths, reception.noise_var / 40, reception.noise_var)

    one, two = (
        ot.Link(GRID, pilot=EMBEDDED, estimator=OneStream(), num_tx=n, num_rx=2) for n in (1, 2)
    )
    received = randn(1, 2, GRID.num_samples)
    assert one.estimate_channel(received, 1).channel.channel.batch_shape == (1, 2, 1)
    with pytest.raises(ValueError, match=r"batch shape \[2, 2\], .* got Paths of \[2\]"):
        two.receive(received, None, 1)
