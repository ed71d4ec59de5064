"""A benchmark's error rates for each stream or user, and results of format 4."""

import csv
import json
import math
import shutil
from pathlib import Path

import pytest
import torch
from run_cases import scenario, write

import otfs_torch as ot
from otfs_torch.channel.response import to_taps
from otfs_torch.cli.main import main
from otfs_torch.experiments import Autoencoder, System, benchmark, load_results, load_scenario
from otfs_torch.experiments.figures.leaderboard import leaderboard_markdown
from otfs_torch.experiments.sweeps.building import build_systems
from otfs_torch.experiments.sweeps.intervals import burst_interval
from otfs_torch.interop import LDPCCode

pytestmark = pytest.mark.usefixtures("no_drawing")
FORMAT_4 = Path(__file__).parents[1] / "workflows/format_4"
PATHS = {"type": "RandomPaths", "num_paths": 2, "max_delay": 2, "max_doppler": 1}
USERS = [{"channel": PATHS, "power_db": power} for power in (3, -6, 0)]
UPLINK = {"channel": {"type": "Uplink", "users": USERS}, "num_rx": 2, "benchmark.snr_db": [8]}


@pytest.fixture(autouse=True)
def _without_the_streams_picture(request, monkeypatch):
    """Laying out its panels takes longer than these sweeps."""
    if "picture" not in request.node.name:
        monkeypatch.setattr(
            "otfs_torch.experiments.sweeps.benchmarking.default_figures", lambda _: []
        )


def test_each_users_errors_are_those_of_its_own_bits():
    conditions = load_scenario(scenario(UPLINK))
    detectors = {"LMMSE": ot.LMMSEDetector(), "EP": ot.EPDetector()}
    results = benchmark(conditions, detectors, batch_size=16, workers=1)
    frames, wrong = conditions.numbered_frames(range(40), 96, 8), {}
    for name, detector in detectors.items():
        link = ot.Link(conditions.grid, detector=detector, num_tx=3, num_rx=2)
        received = conditions.propagate(link.transmit(frames.bits), frames)
        llr = link.receive(received, frames.channel, frames.noise_var)
        wrong[name] = ((llr > 0) != frames.bits).view(40, 3, 32).sum(-1)
    for user, errors in enumerate(wrong["EP"].T):
        own = results.by_stream().at(stream=user)
        point = own.point("EP", 8)
        sums = [int(value) for value in (errors.sum(), errors.square().sum(), errors.max())]
        assert (point.bits, point.bit_errors) == (40 * 32, sums[0])
        assert point.lost_frames().tolist() == (errors > 0).tolist()
        assert point.ber_high == pytest.approx(burst_interval(40, *sums)[1] / point.bits)
        ratio = errors.sum() / wrong["LMMSE"][:, user].sum()
        assert own.error_ratio("EP", "LMMSE", 8)[0] == pytest.approx(float(ratio))
        assert own.told("EP") == "channel, noise"
    whole = results.point("EP", 8)
    assert whole.streams[0].ber < whole.streams[2].ber < whole.streams[1].ber
    assert whole.frame_errors == (wrong["EP"].sum(-1) > 0).sum()
    # Three streams of Es = 1 carry three times the bits, behind a prefix of 2 on 16 samples.
    for point in (whole, whole.streams[1]):
        assert point.ebn0_db == pytest.approx(8 + 10 * math.log10(18 / 32), abs=0.1)
    assert "| At 8 dB | User 0 | User 1 | User 2 |" in leaderboard_markdown([results])


@pytest.mark.parametrize("mask", [None, {"allowed": [[-9e4, 9e4]]}])
def test_each_user_has_the_error_of_its_own_channels_estimate(mask):
    changes = {"grid.num_delay": 16, "grid.num_doppler": 8, "mask": mask, "benchmark.frames": 3}
    changes["pilot"] = {"type": "superimposed" if mask else "embedded"}
    changes["pilot"] |= {"max_delay": 2, "max_doppler": 1}
    conditions = load_scenario(scenario(UPLINK | changes))
    link = build_systems(conditions, {"EP": {}})["EP"].link
    point = benchmark(conditions, {"EP": link}, workers=1).point("EP", 8)
    frames, grid = conditions.numbered_frames(range(3), link.num_bits, 8), link.grid
    sent = link.transmit(frames.bits)
    found = link.estimate_channel(conditions.propagate(sent, frames), frames.noise_var).channel

    def seen(channel):
        """`[B, rx, tx, ...]`: the taps, or behind a mask what they make of each user's frame."""
        taps = to_taps(channel, grid)
        if mask:
            return ot.DDChannel(grid, False)(sent[:, None], taps)
        after = 20 - taps.first_lag - taps.taps.shape[-1]
        return torch.nn.functional.pad(taps.taps, (10 + taps.first_lag, after)).flatten(-2)

    true = seen(frames.channel)
    error, energy = (each.abs().square().sum((0, 1, 3)) for each in (seen(found) - true, true))
    expected = 10 * torch.cat([error.sum()[None] / energy.sum(), error / energy]).log10()
    measured = [each.nmse_db for each in (point, *point.streams)]
    assert measured == pytest.approx(expected.tolist(), abs=0.01)


def test_the_command_prints_stores_and_draws_a_picture_of_each_stream(capsys):
    source = write("s.yaml", scenario({"benchmark.snr_db": [4], "num_rx": 2}))
    run = ["benchmark", source, "--sweep", "num_tx", "1", "2", "--workers", "1", "--out", "r"]
    assert main(run) == 0
    apart = load_results("r").by_stream()
    last = apart.at(num_tx=2, stream=1).point("LMMSE", 4)
    assert f"{last.ber_low:.1e} to {last.ber_high:.1e}" in capsys.readouterr().out
    with open("r/results.csv") as file:
        rows = list(csv.DictReader(file))
    keys = [(row["num_tx"], row["stream"]) for row in rows]
    assert keys == [("1", ""), ("2", ""), ("1", "0"), ("2", "0"), ("2", "1")]
    assert (int(rows[-1]["bit_errors"]), float(rows[-1]["ber_low"])) == (
        last.bit_errors,
        last.ber_low,
    )
    assert json.loads(Path("r/results.json").read_text())["format_version"] == 4
    assert Path("r/ber-by-stream.png").exists()
    assert main(["plot", "r", "--by-stream", "--at", "stream", "1", "--y", "fer"]) == 0
    assert Path("r/fer-vs-num_tx-by-stream.png").exists()
    benchmark(scenario(), out="r", overwrite=True, workers=1)
    assert not Path("r/ber-by-stream.png").exists()


def test_one_stream_is_written_in_the_earlier_format():
    results = benchmark(scenario({"num_rx": 2}), out="r", workers=1)
    stored = json.loads(Path("r/results.json").read_text())
    assert stored["format_version"] == 2
    assert "streams" not in stored["points"][0]
    assert "stream" not in stored["table"][0]
    with pytest.raises(ValueError, match="no errors by stream"):
        results.by_stream()


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_results_of_format_4_open_and_resume():
    """Never regenerate `format_4`."""
    stored, results = json.loads((FORMAT_4 / "results.json").read_text()), load_results(FORMAT_4)
    assert stored["format_version"] == 4
    assert sum("stream" in row for row in stored["table"]) == 8
    for row in stored["table"]:
        view = results.by_stream().at(stream=row["stream"]) if "stream" in row else results
        point = view.at(num_rx=row["num_rx"]).point(row["system"], row["snr_db"])
        assert (point.ber, point.fer) == (row["ber"], row["fer"])
    record = Path(shutil.copytree(FORMAT_4, "r"), "scenario.yaml")
    record.write_text(record.read_text().replace("frames: 40", "frames: 50"))
    resumed = benchmark("r", out="r", resume=True, device="cpu", workers=1).by_stream()
    assert [(p.label, p.frames) for p in resumed.points] == [
        (p.label, 50) for p in results.by_stream().points
    ]
    stored["points"][0]["streams"].pop()
    Path("r/results.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match="points.0: damaged"):
        load_results("r")


def test_a_resumed_sweep_counts_each_stream_as_an_unbroken_one_does():
    benchmark(scenario(UPLINK), out="r", frames=24, workers=1)
    record = Path("r/scenario.yaml")
    record.write_text(record.read_text().replace("frames: 24", "frames: 40"))
    runs = benchmark("r", out="r", resume=True, workers=1), benchmark(scenario(UPLINK), workers=1)
    resumed, whole = ([(p.lost, p.paired) for p in run.by_stream().points] for run in runs)
    assert resumed == whole


@pytest.mark.filterwarnings("ignore:at rate 0.5 the systems")
def test_a_code_never_spans_users_and_may_span_an_arrays_streams():
    pytest.importorskip("sionna")
    changes = {"grid.num_delay": 8, "benchmark.frames": 8, "benchmark.snr_db": [8]}
    systems = {"coded": {"detector": "lmmse", "code": {"rate": 0.5}}, "plain": {"bound": True}}
    conditions = load_scenario(scenario(UPLINK | changes))
    uplink = benchmark(conditions, systems, workers=1)
    assert uplink.links["coded"]["code"]["per_stream"]
    users = uplink.point("coded", 8).streams
    assert [(user.bits_per_frame, user.raw_bits) for user in users] == [(32, 8 * 64)] * 3
    assert users[0].raw_errors < users[1].raw_errors
    assert [row["stream"] for row in uplink.by_stream().targets()] == [0, 1, 2]
    array = benchmark(scenario(changes | {"num_tx": 2, "num_rx": 2}), systems, workers=1)
    assert array.by_stream().systems == ["plain"]
    assert array.by_stream().at(stream=1).point("plain", 8).frames == 8
    link = ot.Link(conditions.grid, ot.TrainableConstellation(4), num_tx=3, num_rx=2)
    learner = Autoencoder(link, conditions, code=LDPCCode())
    assert learner.system == System(link, code=LDPCCode(per_stream=True))
    learner.validation_step(conditions.draw(2, 96, 8))
    assert learner.blocks.frames == 6
