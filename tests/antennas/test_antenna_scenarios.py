"""Scenarios, frames, recipes, model files, spectra and pictures with several antennas."""

import copy
import dataclasses
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from run_cases import recipe, scenario, write

import otfs_torch as ot
from otfs_torch._config import Reader
from otfs_torch.channel.response import to_taps
from otfs_torch.cli.main import main
from otfs_torch.experiments import (
    Autoencoder,
    benchmark,
    load_results,
    load_scenario,
    measure_transmitter,
    plot_dd_response,
    plot_stages,
    train,
)
from otfs_torch.experiments.frames import concatenate
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.sweeps.batch_sizes import choose_sizes
from otfs_torch.experiments.sweeps.overriding import scenario_at
from otfs_torch.experiments.sweeps.titles import scenario_title
from otfs_torch.experiments.systems import build_link
from otfs_torch.experiments.training import limits
from otfs_torch.experiments.transmitters import draw_input, sent_frames
from otfs_torch.spectrum import exact_psd, papr_db

pytestmark = pytest.mark.usefixtures("no_drawing")
PATHS = {"type": "RandomPaths", "num_paths": 2, "max_delay": 2, "max_doppler": 1}
FADING = {"type": "FadingChannel", "profile": "EVA", "speed_kmh": 900, "fading": "rayleigh"}
ARRAY = {"num_tx": 2, "num_rx": 3}
USERS = [{"channel": PATHS}, {"channel": {**PATHS, "num_paths": 1}, "power_db": -6}]
UPLINK = {"channel": {"type": "Uplink", "users": USERS}, "num_rx": 3}
HARDWARE = {
    "amplifier": {"backoff_db": [0, 9]},
    "max_carrier_offset_hz": 900,
    "phase_noise_hz": [50, 400],
}


def loaded(*changes):
    return load_scenario(scenario({k: v for each in changes for k, v in each.items()}))


def link_for(conditions, **settings):
    return build_link(conditions, settings, Reader("test"))


def test_antennas_stay_out_of_records_and_old_pickles_while_unused():
    plain = loaded()
    assert not {"num_tx", "num_rx", "correlation"} & plain.settings().keys()
    old = copy.copy(plain)
    for name in ("num_tx", "num_rx", "correlation"):
        del vars(old)[name]
    assert pickle.loads(pickle.dumps(old)).draw(2, 1, 10).noise.shape == (2, 18)
    assert (loaded({"num_rx": 2}).num_tx, loaded({"num_tx": 2}).num_rx) == (1, 1)


def test_a_complex_correlation_survives_the_record_and_reaches_the_draws():
    matrix = torch.tensor([[1, 0.8j], [-0.8j, 1]])
    given = dataclasses.replace(loaded({"num_rx": 2}), correlation={"rx": matrix})
    again = load_scenario(write("s.yaml", given.settings()))
    gains = again.draw(4000, 1, 10).channel.channel.gain[:, :, 0]
    measured = torch.einsum("bip,bjp->ij", gains, gains.conj()) / 4000
    assert (measured - matrix).abs().max() < 0.06


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_rx": 0}, "num_rx"),
        ({"num_tx": 10**6}, "num_tx"),
        ({"correlation": "high"}, "correlation needs antennas"),
        ({**ARRAY, "correlation": "hihg"}, "did you mean 'high'"),
        ({**ARRAY, "correlation": {"rx": [[1, 0], [0, 1]]}}, r"\[3, 3\].*\[2, 2\]"),
        ({**UPLINK, "num_tx": 3}, "num_tx is 3, and the uplink has 2 users"),
        ({**UPLINK, "channel.users.2.power_db": 1}, "channel.users has 2 entries"),
        ({**UPLINK, "channel.max-doppler": 1}, r"mean 'channel.users.0.channel.max_doppler'.* 2 "),
        ({**UPLINK, "channel.power_db": 1}, r"did you mean 'channel.users.1.power_db'\?$"),
        ({**UPLINK, "channel.user": USERS}, "did you mean 'users'"),
    ],
)
def test_bad_antennas_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        loaded(changes)


def test_the_streams_follow_the_users_when_those_change():
    uplink = loaded(UPLINK)
    assert uplink.num_tx == 2
    assert load_scenario(uplink, {"channel.users": USERS[:1]}).num_tx == 1
    assert scenario_at(uplink, {"channel.users": USERS * 2}).num_tx == 4
    louder = scenario_at(uplink, {"channel.users.1.power_db": 3})
    assert [user.power_db for user in louder.channel.users] == [0, 3]
    assert loaded(UPLINK, {"channel.users.1.power_db": 3}).channel == louder.channel
    assert USERS[1]["power_db"] == -6
    assert "2 users to 3 antennas" in scenario_title({**uplink.settings(), "name": ""})


@pytest.mark.parametrize("changes", [ARRAY, UPLINK, {**ARRAY, "channel": FADING}])
def test_frames_are_cut_and_joined_by_frame(changes):
    conditions = loaded(changes, HARDWARE)
    frames = conditions.draw(5, 4, (0, 20))
    sent = torch.randn(5, 2, 18, dtype=torch.complex64)
    whole = conditions.propagate(sent, frames)
    mixed = concatenate([frames[3:], frames[:1].to("cpu")])
    assert (conditions.propagate(sent[[3, 4, 0]], mixed) - whole[[3, 4, 0]]).abs().max() < 1e-5
    assert frames.to("meta").channel.num_rx == 3
    with pytest.raises(ValueError, match=r"\[5, 2, 18\].*\[2, 5, 18\]"):
        conditions.propagate(sent.transpose(0, 1), frames)


@pytest.mark.parametrize("changes", [ARRAY, UPLINK])
def test_an_array_shares_its_hardware_and_users_have_their_own(changes):
    conditions, is_uplink = loaded(changes, HARDWARE), changes is UPLINK
    grid, frames = conditions.grid, conditions.draw(3, 1, (0, 20), dtype=torch.complex128)
    sent = torch.randn(3, 2, 18, dtype=torch.complex128)
    drawn = frames.offset_hz, frames.backoff_db, frames.linewidth_hz, frames.phase_steps[..., 0]
    for values in drawn:
        assert values.shape == ((3, 2) if is_uplink else (3,))
        assert len(values.unique()) == values.numel()
    taps = to_taps(frames.channel, grid)
    seconds = (torch.arange(18).double() - 2) / grid.sample_rate
    expected = frames.noise * frames.noise_var.sqrt()[:, None, None]
    for frame, tx in np.ndindex(3, 2):
        own = (frame, tx) if is_uplink else frame
        step = (2 * math.pi * frames.linewidth_hz[own] / grid.sample_rate).sqrt()
        walk = step * frames.phase_steps[own].cumsum(0)
        turn = (1j * (2 * math.pi * frames.offset_hz[own] * seconds + walk)).exp()
        signal = ot.RappAmplifier(float(frames.backoff_db[own]))(sent[frame, tx])
        pair = ot.Taps(taps.taps[frame, :, tx], taps.first_lag)
        before, after = (turn, 1) if is_uplink else (1, turn)
        expected[frame] += ot.DDChannel(grid, False)(signal * before, pair) * after
    assert (conditions.propagate(sent, frames) - expected).abs().max() < 1e-6


@pytest.mark.parametrize("changes", [UPLINK, {**ARRAY, "channel": FADING}])
def test_another_padding_meets_the_same_channels(changes):
    conditions = loaded(changes, {"grid.num_delay": 8, "correlation": "high"})
    grid = dataclasses.replace(conditions.grid, padding="cp")
    carried = on_grid(conditions, grid)
    assert carried.is_uplink == conditions.is_uplink
    ours, theirs = (to_taps(s.draw(2, 1, 10).channel, s.grid).taps for s in (conditions, carried))
    assert (theirs[..., : ours.shape[-2], :] - ours).abs().max() < 1e-4
    shaped = on_grid(loaded(changes, {"channel": PATHS}), loaded().grid, roll_off=0.25)
    assert shaped.draw(1, 1, 10).channel.channel.roll_off == 0.25


def test_a_link_with_other_antennas_is_refused_with_both_shapes():
    conditions = loaded(ARRAY)
    swapped = ot.Link(conditions.grid, num_tx=3, num_rx=2)
    both = r"\[B, 3, T\] to \[B, 2, T\].*\[B, 2, T\] to \[B, 3, T\]"
    for attempt in (
        lambda: benchmark(conditions, {"mine": swapped}),
        lambda: benchmark(conditions, {"mine": {"num_tx": 3, "num_rx": 2}}),
        lambda: Autoencoder(swapped, conditions),
    ):
        with pytest.raises(ValueError, match=both):
            attempt()
    with pytest.raises(ValueError, match=r"\[B, 2, T\]\), and the scenario no antenna axis"):
        benchmark(loaded(), {"mine": swapped})


@pytest.mark.filterwarnings("ignore:this link is unlike")
def test_a_recipe_trains_with_antennas_and_models_move_between_scenarios():
    changes = {f"scenario.{key}": value for key, value in UPLINK.items()}
    changes |= {"trainer.max_steps": 2, "scenario.benchmark.frames": 4}
    folder = train(recipe(changes), "run", workers=1)
    model = ot.load_model(folder)
    assert (model.num_tx, model.num_rx) == (2, 3)
    assert load_results(folder).by_stream().at(stream=1).point("learned", 10).bits == 4 * 32
    single = link_for(loaded(), model=str(folder))
    assert single.num_tx is None
    assert torch.equal(single.constellation.points(), model.constellation.points())
    wide = link_for(load_scenario("mimo-32x16"), model="paths-32x16")
    assert (wide.num_tx, wide.num_rx, type(wide.detector)) == (2, 2, ot.NeuralDetector)


def test_batches_shrink_with_the_antennas():
    def frames(name, device, **antennas):
        return choose_sizes(load_scenario(name, antennas), torch.device(device), None, 1).largest

    assert frames("nr-1200x14", "meta") // 16 == frames("nr-1200x14", "meta", num_tx=4, num_rx=4)
    assert frames("paths-32x16", "cpu", num_tx=8, num_rx=8) == 1
    with pytest.raises(ValueError, match="GiB"):
        load_scenario("nr-1200x14", {"num_rx": 1024}).draw(1000, 1, 10)


def test_each_antennas_frame_counts_as_a_frame_of_the_transmitter():
    mask = {"mask": {"allowed": [[-2e4, 2e4]]}, "amplifier": {}}
    conditions = loaded(ARRAY, mask)
    link, single = link_for(conditions), link_for(loaded(mask))
    assert (exact_psd(link).density - exact_psd(single).density).abs().max() < 1e-15
    sent = link.transmit(*draw_input(link, conditions, 4, 0, "test", (0,))).flatten(0, 1)[:7]
    assert torch.equal(torch.cat(list(sent_frames(link, conditions, 7))), sent)
    report = measure_transmitter(link, conditions, 7)
    assert (report.papr_db - papr_db(sent, link.grid)).abs().max() < 1e-5
    assert main(["spectrum", write("s.yaml", conditions.settings()), "--frames", "8"]) == 0


@pytest.mark.parametrize("kind", ["embedded", "superimposed"])
def test_the_exact_spectrum_is_the_mean_over_the_antennas_and_their_pilots(kind):
    pilot = {"pilot": {"type": kind, "max_delay": 2, "max_doppler": 1}}
    link = link_for(loaded(ARRAY, pilot, {"grid.num_delay": 16, "grid.num_doppler": 8}))
    layout = link.layout(torch.complex128)
    known = layout.send(layout.pilot_body())
    data = layout.send(layout.body(torch.eye(link.num_symbols, dtype=torch.complex128))) - known
    waveforms = torch.cat([known, data]).view(-1, 130)
    expected = torch.fft.fftshift(torch.fft.fft(waveforms, 8 * 130).abs().square().sum(0)) / 2
    density = exact_psd(link).density * 130 * link.grid.sample_rate
    assert (density - expected).abs().max() < 1e-9 * expected.max()


def test_a_users_channel_file_can_be_replaced_and_swept():
    for name, power in (("a", -3), ("b", -9)):
        Path(f"{name}.csv").write_text(f"delay_ns,power_db\n0,0\n100,{power}\n")
    user = {"channel": {"type": "ProfileFile", "file": "a.csv", "speed_kmh": 30}}
    uplink = loaded({"channel": {"type": "Uplink", "users": [user, USERS[0]]}})
    key = "channel.users.0.channel.file"
    assert Path(load_scenario(uplink, {key: "b.csv"}).channel.users[0].channel.file).name == "b.csv"
    results = benchmark(uplink, sweep={key: ["a.csv", "b.csv"]}, frames=2, workers=1)
    assert all(Path(file).is_absolute() for file in results.sweep[key])
    assert len({str(link["channel_sha256"]) for link in results.links.values()}) == 2


def test_limits_in_training_see_the_antennas_frames_as_separate_ones():
    """Bits go stream by stream, so two antennas send what one sends in twice the frames."""
    found = []
    for antennas in ({}, ARRAY):
        conditions = loaded(antennas, {"mask": {"allowed": [[-2e4, 2e4]]}})
        link = link_for(conditions, constellation="trainable")
        bounds = limits.Limits(conditions, {"papr99_db": 3, "out_of_band_db": -40}, 0)
        objective = bounds(link, torch.tensor(1.0), (0,), lambda values: values)
        (gradient,) = torch.autograd.grad(objective, list(link.constellation.parameters()))
        found.append(torch.cat([objective.view(1), gradient.flatten()]))
    assert found[0][1:].abs().max() > 0.01
    assert (found[0] - found[1]).abs().max() < 1e-3


def test_the_response_is_drawn_for_the_chosen_antennas():
    grid, gain = ot.Grid(8, 4, "cp", 2), torch.arange(1.0, 7).view(3, 2, 1)
    channel = ot.MIMOChannel(ot.Paths(gain, torch.tensor([1]), torch.tensor([1])))

    def peak(**antennas):
        return 10 ** (plot_dd_response(channel, grid, **antennas).collections[0].get_clim()[1] / 10)

    assert [peak(rx=2, tx=0), peak(rx=1), peak()] == pytest.approx([25, 12.5, 91 / 6], rel=1e-4)
    with pytest.raises(ValueError, match="tx counts 2 antennas from 0 to 1, got 2"):
        peak(tx=2)
    with pytest.raises(ValueError, match="no antenna axis"):
        plot_dd_response(ot.Paths(gain[0, 0], torch.tensor([1]), torch.tensor([1])), grid, rx=0)


def test_show_draws_the_chosen_user_and_antenna(capsys):
    conditions = loaded(UPLINK)
    figure = plot_stages(conditions, {"waveform": "otsm"}, tx=1, rx=2, response=True, basis=(1, 1))
    link = link_for(conditions, waveform="otsm")
    frames = conditions.draw(1, link.num_bits, 10)
    sent = link.transmit(frames.bits)
    drawn = {ax.get_title(): ax for ax in figure.axes}
    for side, waveform in (
        ("sent", sent[0, 1]),
        ("received", conditions.propagate(sent, frames)[0, 2]),
    ):
        assert np.allclose(drawn[f"{side} waveform"].lines[0].get_ydata(), waveform.real)
    assert "user 1 to antenna 2" in figure.get_suptitle()
    for flag, count in (("--tx", 2), ("--rx", 3)):
        assert main(["show", write("s.yaml", conditions.settings()), flag, "3"]) != 0
        assert f"counts {count} antennas" in capsys.readouterr().err
    assert not list(Path().glob("*.png"))
