"""Coded systems at equal payload, what is reported of them, and the marks on references."""

import importlib.util
import json
import shutil
import warnings
from pathlib import Path

import pytest
import torch
from run_cases import counts, own, recipe, scenario, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import benchmark, load_results, load_scenario, plot_error_rates, train
from otfs_torch.experiments.figures.leaderboard import leaderboard_markdown
from otfs_torch.interop import CodedLink, LDPCCode

pytestmark = pytest.mark.usefixtures("no_drawing")
needs_sionna = pytest.mark.skipif(
    importlib.util.find_spec("sionna") is None, reason="needs the sionna extra"
)
FOLDER = Path(__file__).parent
CODE = {"rate": 0.5, "iterations": 8}
SYSTEMS = {
    "pilot": {"detector": "lmmse", "code": CODE},
    "told": {"detector": "lmmse", "code": CODE, "pilot": None},
    "uncoded": {"detector": "lmmse"},
}
PILOTED = {
    "grid.num_delay": 16,
    "pilot": {"type": "embedded", "max_delay": 2, "max_doppler": 1},
    "benchmark": {"snr_db": [0, 6], "frames": 60, "systems": SYSTEMS},
}
EQUAL = {**PILOTED, "benchmark.information_bits": 44, "benchmark.target_fer": 0.4}


@needs_sionna
def test_the_command_reports_coded_systems_at_equal_payload(capsys):
    with warnings.catch_warnings(action="error"):
        assert main(["benchmark", write("s.yaml", scenario(EQUAL)), "--out", "r"]) == 0
    printed, results = capsys.readouterr().out, load_results("r")
    sizes = [(point.bits_per_frame, point.code_rate) for point in results.points[:3]]
    assert sizes == [(44, 44 / 88), (44, 44 / 128), (88, None)]
    targets = json.loads(Path("r/results.json").read_text())["targets"]
    assert [(row["system"], row["is_reference"]) for row in targets] == [
        ("pilot", False),
        ("told", True),
    ]
    second = printed.partition("At 40% lost blocks")[2]
    for row in targets:
        value, low, high = results.ebn0_for(row["system"], 0.4)
        assert (row["ebn0_db"], row["ebn0_db_low"], row["ebn0_db_high"]) == (value, low, high)
        assert f"{value:.2f} ({low:.2f} to {high:.2f})" in second
        assert f"{value:.2f} ({low:.2f} to {high:.2f})" in leaderboard_markdown([results])
    # 66 samples of energy 1 carry 44 bits.
    assert targets[1]["ebn0_db"] - targets[1]["esn0_db"] == pytest.approx(1.76, abs=0.05)
    assert "uncoded" not in second
    assert counts(benchmark("r")) == counts(results)


@needs_sionna
def test_unequal_payloads_warn_only_at_one_rate():
    with pytest.warns(UserWarning, match=r"rate 0.5 .* unequal .*\('pilot' 44, 'told' 64\)"):
        benchmark(scenario(PILOTED), frames=1)
    with warnings.catch_warnings(action="error"):
        benchmark(scenario({**PILOTED, "benchmark.systems.told.code.rate": 0.6}), frames=1)
    with pytest.warns(UserWarning, match="no effect, since no system has a code"):
        benchmark(scenario(), information_bits=20, frames=1)


@needs_sionna
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"benchmark.information_bits": 90}, "systems.pilot: information_bits=90 .* 18 to 80 fit"),
        ({"benchmark.systems.told.code": {"information_bits": 50}}, "systems.told: .* at 44"),
        ({"benchmark.target_fer": 10}, "target_fer must lie between 0 and 1"),
    ],
)
def test_a_payload_or_target_that_cannot_be_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        benchmark(scenario({**EQUAL, **changes}))


@needs_sionna
def test_the_benchmark_after_training_holds_the_payload_too():
    changes = {"scenario": scenario({**EQUAL, "benchmark.frames": 2}), "trainer.max_steps": 1}
    folder = train(recipe({**changes, "training.code": {"rate": 0.6}}), "r")
    assert load_results(folder).point("learned", 0).bits_per_frame == 44
    assert ot.model_info(folder)["code"] == {"rate": 0.6, "iterations": 20, "rounds": 0}


@needs_sionna
def test_the_detectors_own_errors_and_the_lost_frames_are_kept():
    conditions = load_scenario(scenario({"grid.num_delay": 16}))
    code = {**CODE, "rounds": 1}
    systems = {"sound": {"code": code}, "sure": {"code": code, "detector": own("Scaled", start=4)}}
    results = benchmark(conditions, systems, snr_db=[3], frames=70, batch_size=32)
    coded = CodedLink(ot.Link(conditions.grid), LDPCCode(**code))
    frames = conditions.numbered_frames(range(70), 64, 3)
    told = conditions.propagate(coded.transmit(frames.bits), frames), frames.channel
    raw = coded.link.receive(*told, frames.noise_var)
    point = results.point("sound", 3)
    assert (point.raw_bits, point.raw_errors) == (
        70 * 128,
        ((raw > 0) != coded.encode(frames.bits)).sum(),
    )
    assert point.raw_predicted_errors == pytest.approx(float(torch.sigmoid(-raw.abs()).sum()), 1e-3)
    assert 0.9 < point.raw_calibration < 1.1 < 2 < results.point("sure", 3).raw_calibration
    lost = ((coded.receive(*told, frames.noise_var) > 0) != frames.bits).any(-1)
    assert point.lost_frames().tolist() == lost.tolist()


def test_systems_that_are_told_the_channel_are_marked_only_among_ones_that_are_not(capsys):
    systems = {"pilot": {}, "genie": {"known_channel": True}, "bare": {"pilot": None}}
    file = write("s.yaml", scenario({**PILOTED, "benchmark.systems": systems}))
    for out, kept, marked in [("mixed", systems, True), ("alike", ["genie", "bare"], False)]:
        assert main(["benchmark", file, "--systems", *kept, "--frames", "4", "--out", out]) == 0
        printed = capsys.readouterr().out
        assert ("genie *" in printed) == ("bare *" in printed) == ("reference" in printed) == marked
        assert "pilot *" not in printed
        assert "lost blocks" not in printed
        legend = plot_error_rates(load_results(out)).get_legend()
        drawn = zip(legend.get_texts(), legend.get_lines(), strict=True)
        styles = {text.get_text(): line.get_linestyle() for text, line in drawn}
        mixed = {
            "pilot": "-",
            "genie *": "--",
            "bare *": "--",
            "* reference: told the channel": "--",
        }
        assert styles == (mixed if marked else {"genie": "-", "bare": "-"})


def test_results_of_format_2_open():
    """Never regenerate `format_2`."""
    stored = json.loads((FOLDER / "format_2/results.json").read_text())
    results = load_results(FOLDER / "format_2")
    for now, then in zip(results.targets(), stored["targets"], strict=True):
        assert now == pytest.approx(then)
    for row in stored["table"]:
        point = results.point(row["system"], row["snr_db"])
        assert point.lost_frames().sum() == row["frame_errors"]
        assert point.raw_errors == (row["raw_errors"] or 0)


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_a_sweep_of_format_1_resumes_without_inventing_its_lost_frames():
    shutil.copytree(FOLDER / "format_1/benchmark", "r")
    record = Path("r/scenario.yaml")
    record.write_text(record.read_text().replace("frames: 40", "frames: 50"))
    point = benchmark("r", out="r", resume=True, device="cpu").points[0]
    assert (point.frames, point.lost_frames()) == (50, None)
    assert load_results("r").points[0] == point
