"""Error rates against independently computed figures, and the shipped models against rivals."""

import functools
import sys

import pytest
import torch

import otfs_torch as ot
from otfs_torch._files import shipped_folder, shipped_names
from otfs_torch.cli import leaderboard
from otfs_torch.cli.main import main
from otfs_torch.experiments import benchmark, load_recipe, load_results, load_scenario
from otfs_torch.experiments.training.run import _completed

MODELS = shipped_names("models", ".safetensors")


@functools.cache
def run(name, snr_db, frames, *systems):
    scenario = load_scenario(name)
    chosen = {system: scenario.benchmark.systems[system] for system in systems}
    return benchmark(scenario, chosen, snr_db=[snr_db], frames=frames, seed=7)


REFERENCE = ("reference-8x8", 12, 1024, "LMMSE", "MP", "EP", "neural", "CNN")
PATHS = ("paths-32x16", 20, 384, "LMMSE", "EP", "neural")


@pytest.mark.parametrize(
    ("arguments", "figures"),
    [
        (
            ("reference-8x8", 10, 1024, "LMMSE", "MP", "EP"),
            {"LMMSE": 2.89e-2, "MP": 2.0e-2, "EP": 1.5e-2},
        ),
        (PATHS, {"LMMSE": 1.6e-2, "EP": 1.7e-3}),
    ],
)
def test_classical_detectors_reach_the_reference_figures(arguments, figures):
    results = run(*arguments)
    for system, figure in figures.items():
        assert results.point(system, arguments[1]).ber_low <= figure, system


def test_message_passing_is_far_ahead_of_lmmse_under_fractional_doppler():
    scenario = load_scenario("paths-32x16", {"order": 4})
    systems = {name: scenario.benchmark.systems[name] for name in ("MP", "LMMSE")}
    results = benchmark(scenario, systems, snr_db=[13], frames=192, seed=7)
    assert results.error_ratio("MP", "LMMSE", 13)[2] < 0.5


def test_message_passing_is_ahead_of_lmmse_with_16_qam():
    results = run("paths-32x16", 21, 48, "MP", "LMMSE")
    assert results.point("MP", 21).ber < 1e-2 < results.point("LMMSE", 21).ber


def test_eva_is_within_a_decibel_of_the_curves_of_thaj_and_viterbo():
    at_10_db = {"one-tap": 4e-2, "LMMSE": 3e-2, "MP": 1.7e-2, "MRC": 3e-2}
    results = run("eva-64x16", 11, 128, *at_10_db)
    for system, figure in at_10_db.items():
        assert results.point(system, 11).ber <= figure, system
    for system in ("MP", "MRC"):
        assert results.error_ratio(system, "LMMSE", 11)[2] < 0.8, system


@pytest.mark.parametrize("system", ["LMMSE", "EP", "neural"])
@pytest.mark.parametrize("arguments", [REFERENCE, PATHS], ids=lambda arguments: arguments[0])
def test_llrs_are_calibrated(arguments, system):
    point = run(*arguments).point(system, arguments[1])
    assert 0.6 < point.bit_errors / point.predicted_errors < 1.6


@pytest.mark.parametrize(
    ("arguments", "model", "rival", "most"),
    [
        (REFERENCE, "neural", "EP", 1),
        (REFERENCE, "CNN", "LMMSE", 1),
        (PATHS, "neural", "LMMSE", 0.25),
        (("amplifier-32x16", 20, 192, "EP, distortion as noise", "neural"), "neural", None, 0.6),
        (("pilot-32x16", 11, 256, "EP, data-aided", "neural"), "neural", None, 1),
        (("notch-32x16", 14, 256, "paper's precoder, LMMSE", "neural"), "neural", None, 0.35),
        (("overloaded-32x16", 9, 128, "EP", "neural"), "neural", None, 1),
        (("notch-32x16", 12, 256, "paper's precoder, MP", "neural"), "neural", None, 0.8),
    ],
)
def test_shipped_models_beat_their_baselines(arguments, model, rival, most):
    _, _, high = run(*arguments).error_ratio(model, rival or arguments[3], arguments[1])
    assert high < most


@pytest.mark.filterwarnings("ignore:the signal fills the whole sampled band")
@pytest.mark.parametrize(
    ("name", "snr_db", "frames", "changes", "most"),
    [
        ("reference-8x8", 12, 512, {}, 1.1),
        ("paths-32x16", 18, 48, {}, 1.1),
        ("tdl-64x16", 29, 8, {"order": 256}, 1.1),
        ("amplifier-32x16", 23, 64, {}, 0.2),
        ("paths-32x16", 23, 32, {"phase_noise_hz": 11}, 0.3),
        ("paths-32x16", 23, 32, {"impulsive_noise": {"probability": 0.01, "power_db": 0}}, 0.7),
        ("paths-32x16", 23, 32, {"iq_imbalance": {"gain_db": 1.5, "phase_deg": 10}}, 0.7),
    ],
)
def test_the_general_model_ties_on_clean_links_and_wins_on_others(
    name, snr_db, frames, changes, most
):
    systems = {"general": {"model": "general"}, "EP": {"detector": "ep"}}
    scenario = load_scenario(name, changes)
    results = benchmark(scenario, systems, snr_db=[snr_db], frames=frames, seed=7)
    assert results.error_ratio("general", "EP", snr_db)[0] < most
    if (point := results.point("general", snr_db)).bit_errors > 300:
        assert 0.6 < point.bit_errors / point.predicted_errors < 1.6


def test_the_short_model_ties_with_converged_ep():
    ratio, _, _ = run(*PATHS).error_ratio("neural", "EP", 20)
    assert ratio < 1.05


@pytest.mark.parametrize("name", MODELS)
def test_shipped_models_come_from_their_recipes(name):
    recipes = load_recipe(ot.model_info(name)["recipe"]), load_recipe(name)
    trained, shipped = (_completed(recipe).settings() for recipe in recipes)
    for settings in (trained, shipped):
        settings["trainer"].pop("enable_progress_bar", None)
        del settings["benchmark"], settings["scenario"]["benchmark"]
    assert trained == shipped
    assert (shipped_folder("models") / f"{name}.safetensors").stat().st_size < 2e6
    assert (shipped_folder("models") / f"{name}.md").is_file()


@pytest.mark.filterwarnings("ignore:.*information_bits has no effect")
@pytest.mark.parametrize("snr_db", [-20, 80])
@pytest.mark.parametrize("name", MODELS)
def test_shipped_models_stay_sane_far_from_their_snr(name, snr_db):
    scenario = ot.model_info(name)["recipe"]["scenario"]["name"]
    results = benchmark(scenario, {name: {"model": name}}, snr_db=[snr_db], frames=8)
    (point,) = results.points
    assert point.ber < (0.5 if snr_db < 0 else 2e-3)
    assert point.mutual_information > (-0.05 if snr_db < 0 else 0.95)


@pytest.mark.parametrize("name", ["paths-32x16", "amplifier-32x16", "blind-32x16"])
def test_shipped_models_have_no_floor_above_their_snr(name):
    (point,) = benchmark(name, {name: {"model": name}}, snr_db=[32], frames=96).points
    assert point.ber < 1e-4


@pytest.mark.parametrize(
    ("name", "num_bits"),
    [
        ("notch-32x16", 766),
        ("blind-32x16", 766),
        ("blind-tdl-64x16", 1842),
        ("blind-amplifier-64x16", 3684),
    ],
)
def test_a_trained_transmitter_keeps_its_nulls_and_its_energy(name, num_bits):
    link = ot.load_model(name)
    bits = torch.randint(2, (64, num_bits), generator=torch.Generator().manual_seed(0))
    body = link.transmit(bits)[:, link.grid.pad_length :].detach().cdouble()
    spectrum, mask = torch.fft.fft(body, norm="ortho").abs().square(), link.precoder.mask
    assert spectrum[:, ~mask].max() < 1e-11 * spectrum[:, mask].mean()
    assert float(spectrum[:, mask].mean()) == pytest.approx(1, abs=0.015)


def test_the_blind_model_is_told_nothing_and_beats_the_papers_link_that_is_told_all():
    results = run("blind-32x16", 14, 512, "paper's precoder, LMMSE", "neural")
    point = results.point("neural", 14)
    assert results.told("neural") == "nothing"
    assert point.ber < 1.8e-3
    # The whole interval falls below this only on the thousands of frames of blind_targets.py.
    assert results.error_ratio("neural", "paper's precoder, LMMSE", 14)[0] < 0.25
    assert 0.5 < point.bit_errors / point.predicted_errors < 2


def test_the_blind_amplifier_model_loses_fewer_blocks_than_one_that_ignores_the_distortion():
    pytest.importorskip("sionna")
    results = run("blind-amplifier-64x16", 20, 32, "distortion as noise", "neural")
    ours, theirs = (results.point(name, 20) for name in ("neural", "distortion as noise"))
    assert ours.frame_errors < 0.6 * theirs.frame_errors
    assert 0.5 < ours.raw_errors / ours.raw_predicted_errors < 2


def test_the_leaderboard_leaves_out_what_needs_a_missing_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    monkeypatch.setattr(leaderboard, "shipped_names", lambda *_: ["coded-64x16", "reference-8x8"])
    assert main(["leaderboard", "--max-frames", "4", "--out", str(tmp_path)]) == 0
    assert "pip install sionna-no-rt" in capsys.readouterr().err
    text = (tmp_path / "leaderboard.md").read_text()
    assert "### reference-8x8" in text
    assert "coded-64x16" not in text
    assert main(["leaderboard", "coded-64x16", "--out", str(tmp_path / "asked")]) == 2


def test_a_quick_leaderboard_never_raises_a_scenarios_frame_limit(tmp_path):
    (tmp_path / "few.yaml").write_text(
        "grid: {num_delay: 8, num_doppler: 4, padding: cp, pad_length: 1}\n"
        "channel: {type: RandomPaths, num_paths: 2, max_delay: 1, max_doppler: 1}\n"
        "benchmark: {snr_db: [30], max_frames: 4, systems: {LMMSE: {detector: lmmse}}}\n"
    )
    arguments = [str(tmp_path / "few.yaml"), "--max-frames", "16", "--out", str(tmp_path)]
    assert main(["leaderboard", *arguments]) == 0
    assert load_results(tmp_path / "few").points[0].frames == 4


def test_the_leaderboard_reports_what_its_runs_counted(tmp_path):
    arguments = ["leaderboard", "reference-8x8", "--max-frames", "16", "--out", str(tmp_path)]
    assert main(arguments) == 0
    point = load_results(tmp_path / "reference-8x8").curve("LMMSE")[0]
    text = (tmp_path / "leaderboard.md").read_text()
    assert f"| LMMSE | {point.ber:.1e} |".replace("e-0", "e-") in text
    assert "| neural | EP |" in text
    assert (tmp_path / "leaderboard.png").stat().st_size > 10_000
    assert main(arguments) == 2
    assert main([*arguments, "--resume"]) == 0
    assert (tmp_path / "leaderboard.md").read_text() == text
