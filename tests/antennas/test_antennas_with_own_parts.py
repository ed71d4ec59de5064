"""Parts and settings that were written for one antenna, on links with several."""

import pytest
import torch
from antenna_cases import send_streams
from explicit_sums import assert_near

import otfs_torch as ot
from otfs_torch.experiments import Scenario, benchmark
from otfs_torch.experiments.paddings import on_grid


class EvenPrior(ot.ChannelEstimator):
    def __init__(self, delays):
        super().__init__()
        self.delays = delays

    def forward(self, reception, data=None):
        model, power = reception.model, reception.channel_power.view(-1, 1, 1)
        variance = power * model.time_prior.to(power).expand(self.delays, -1) / self.delays
        mean, error_var = reception.posterior(*reception.evidence(data), variance.sqrt())
        return ot.ChannelEstimate(model.channel(mean), error_var, reception.noise_var)


def test_a_prior_on_one_streams_delays_serves_every_stream():
    parts = {"pilot": ot.EmbeddedPilot(2, 1), "num_tx": 2, "num_rx": 2}
    links = [ot.Link(ot.Grid(16, 8, "cp", 2), estimator=EvenPrior(n), **parts) for n in (3, 6)]
    received = send_streams(links[0], ot.RandomPaths(2, 2, 1), 2, 10, dtype=torch.complex128)[1]
    assert_near(*(link.estimate_channel(received, 0.1).channel.channel.weights for link in links))


def test_an_uplink_of_paths_and_fading_is_the_same_behind_another_padding():
    users = [ot.User(ot.RandomPaths(2, 2, 1), -3), ot.User(ot.FadingChannel("EPA", 100))]
    scenario = Scenario(ot.Grid(16, 4, "rcp", 2), ot.Uplink(users), num_rx=2)
    both = scenario, on_grid(scenario, ot.Grid(16, 4, "cp", 2))
    short, long = (ot.to_taps(each.draw(3, 1, 10).channel, each.grid).taps for each in both)
    assert_near(long[..., : short.shape[-2], :], short, 1e-4)


def test_one_lost_user_leaves_the_others_their_throughput():
    fading = ot.RandomPaths(2, 1, 1)
    uplink = ot.Uplink([ot.User(fading), ot.User(fading, power_db=-60)])
    scenario = Scenario(ot.Grid(8, 4, "cp", 1), uplink, num_rx=4)
    (point,) = benchmark(scenario, {"LMMSE": ot.LMMSEDetector()}, snr_db=[30], frames=4).points
    assert (point.fer, point.throughput) == (1, pytest.approx(point.bits_per_sample / 2))
