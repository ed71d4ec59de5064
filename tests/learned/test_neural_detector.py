import itertools

import pytest
import torch

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, Scenario
from otfs_torch.learned.graph import _messages, exact_edges

SMALL = ot.Grid(8, 8, "rcp", 3)
MEDIUM = ot.Grid(24, 8, "cp", 3)
CHANNEL = ot.RandomPaths(3, 3, 1.5)
PILOT = ot.EmbeddedPilot(3, 1.5)
PARTS = {
    "steps": (MEDIUM, None, lambda: {}),
    "steps, dense": (SMALL, None, lambda: {}),
    "graph, dense": (SMALL, None, lambda: {"graph_neighbours": 4}),
    "graph, couplings": (MEDIUM, None, lambda: {"graph_neighbours": 4}),
    "distortion": (MEDIUM, None, lambda: {"distortion": ot.LearnedDistortion()}),
    "refiner": (MEDIUM, PILOT, lambda: {"refine_channel_at": (0, 2)}),
}


def autoencoder(grid, pilot, detector, order=4, **scenario):
    link = ot.Link(grid, ot.QAM(order), detector, pilot=pilot)
    return Autoencoder(link, Scenario(grid, CHANNEL, order, pilot=pilot, **scenario))


@pytest.mark.parametrize("order", [4, 16])
@pytest.mark.parametrize("part", PARTS)
def test_untrained_equals_ep(part, order):
    grid, pilot, options = PARTS[part]
    neural = ot.NeuralDetector(4, tolerance=1e-7, **options())
    models = [
        autoencoder(grid, pilot, detector, order).double()
        for detector in (neural, ot.EPDetector(4, tolerance=1e-7))
    ]
    frames = models[0].scenario.draw(3, models[0].link.num_bits, 10, dtype=torch.complex128)
    with torch.no_grad():
        llr, expected = (model(frames) for model in models)
    # The refiner's prior carries a ridge of 1e-4 that the classical estimator's does not.
    limit = 1e-3 if part == "refiner" else 1e-6
    assert (llr - expected).abs().max() < limit * expected.abs().max()


@pytest.mark.parametrize("part", [*PARTS, "cnn"])
def test_every_parameter_gets_a_gradient_at_the_first_step(part):
    grid, pilot, options = PARTS.get(part, (MEDIUM, None, None))
    detector = ot.NeuralDetector(4, **options()) if options else ot.CNNDetector()
    model = autoencoder(grid, pilot, detector)
    model.training_step(model.scenario.draw(4, model.link.num_bits, 8)).backward()
    for name, parameter in detector.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.abs().max() > 0, name


@pytest.mark.parametrize(
    ("part", "snr_db", "scenario"),
    [
        ("graph, dense", 10, {}),
        ("distortion", 22, {"order": 16, "amplifier": ot.RappAmplifier(2)}),
        ("refiner", 8, {}),
    ],
)
def test_short_training_lowers_the_loss_on_other_frames(part, snr_db, scenario):
    grid, pilot, options = PARTS[part]
    model = autoencoder(grid, pilot, ot.NeuralDetector(3, **options()), **scenario)
    bits = model.link.num_bits
    held_out = model.scenario.draw(128, bits, snr_db, split="validation")
    with torch.no_grad():
        before = model.training_step(held_out)
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for step in range(25):
        optimizer.zero_grad()
        frames = model.scenario.draw(16, bits, snr_db, split="train", index=(step,))
        model.training_step(frames).backward()
        optimizer.step()
    with torch.no_grad():
        assert model.training_step(held_out) < 0.97 * before


def test_a_pair_message_makes_a_two_symbol_problem_exact():
    generator = torch.Generator().manual_seed(1)
    matrix, y, prior_mean = (
        torch.randn(*shape, dtype=torch.complex128, generator=generator)
        for shape in ((2, 2), (2,), (2,))
    )
    prior_var, qam = torch.tensor([0.4, 0.9], dtype=torch.float64), ot.QAM(4).double()
    covariance = torch.linalg.inv(matrix.mH @ matrix + torch.diag(1 / prior_var))
    mean = covariance @ (matrix.mH @ y + prior_mean / prior_var)
    variance = covariance.diagonal().real
    precision = (1 / variance - 1 / prior_var)[None]
    weighted = (mean / variance - prior_mean / prior_var)[None]
    edges = exact_edges(covariance[None], 1)
    messages = _messages(
        edges,
        edges.correlation,
        edges.correlation.abs().square(),
        (weighted / precision, precision),
        (prior_mean[None], prior_var[None]),
        qam,
    )
    found = (qam.logits_from_evidence(weighted, precision) + messages).softmax(0)[:, 0]

    pairs = torch.tensor(list(itertools.product(qam.points().tolist(), repeat=2)), dtype=y.dtype)
    joint = (-(y - pairs @ matrix.mT).abs().square().sum(-1)).softmax(0).view(4, 4)
    # The messages are softly limited, which bends them by about a part in a thousand.
    assert (found - torch.stack([joint.sum(1), joint.sum(0)], 1)).abs().max() < 2e-3


def test_known_distortion_matches_a_monte_carlo_average():
    amplifier = ot.RappAmplifier(3)
    mean = torch.tensor([[0.1, 0.8j, 1 + 1j, -2.2]], dtype=torch.complex128)
    variance = torch.tensor([[0.05]], dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    samples = mean + variance.sqrt() * torch.randn(
        400_000, 4, dtype=mean.dtype, generator=generator
    )
    distortion = amplifier(samples) - amplifier.bussgang_gain * samples
    expected, rest = ot.KnownDistortion(amplifier)(mean, variance)
    assert (expected - distortion.mean(0)).abs().max() < 1e-3
    assert rest.item() == pytest.approx(distortion.var(0).mean().item(), rel=0.02)


def test_another_constellation_is_named():
    model = autoencoder(SMALL, None, ot.NeuralDetector(2, order=16))
    frames = model.scenario.draw(1, model.link.num_bits, 10)
    with pytest.warns(UserWarning, match="trained for 16 points, not 4"):
        model(frames)
    with pytest.raises(ValueError, match="built for 16 points, got 4"):
        autoencoder(SMALL, None, ot.CNNDetector(16))(frames)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine_channel_at": [2]}, "must include step 0"),
        ({"iterations": 3, "refine_channel_at": [0, 3]}, "at most 2"),
        ({"hidden": 10**6}, "hidden must be at most"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ot.NeuralDetector(**options)
