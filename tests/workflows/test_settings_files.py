"""Recipes and scenarios as people type them, and the shipped ones."""

import dataclasses
import re
import warnings
from pathlib import Path

import pytest
import torch
from run_cases import recipe, scenario, write

import otfs_torch as ot
from otfs_torch._config import Reader
from otfs_torch._files import shipped_names
from otfs_torch.cli.main import main
from otfs_torch.experiments import load_recipe, load_scenario
from otfs_torch.experiments.sweeps.building import build_systems
from otfs_torch.experiments.systems import build_link

CLEAN = """\
description: Über
grid: {num_delay: 16, num_doppler: 8, padding: cp, pad_length: 4}
channel:
  type: FadingChannel
  profile: TDL-C
  delay_spread: 0.0000003
  speed_kmh: 120
  carrier_frequency: 4000000000.0
  fractional_delay: false
benchmark:
  snr_db: [-0.5, 10]
  systems:
    EP: {detector: ep}
"""
FOUR_PATHS = ot.RandomPaths(4, 6, 3)
TDL = ot.FadingChannel("TDL-C", 500, 4e9, 300e-9, "rayleigh", fractional_delay=True)


def eva(speed_kmh):
    return ot.FadingChannel("EVA", speed_kmh, 4e9, fading="rays", fractional_delay=False)


LEO = ot.FadingChannel("NTN-TDL-D", 250, 2e9, delay_spread=100e-9, common_doppler_hz=(-3e3, 3e3))
NAMED = {
    "reference-8x8": (ot.Grid(8, 8, "rcp", 3), 4, ot.FixedPaths((0, 1, 2, 3), (0, 1, 2, 3)), 128),
    "paths-32x16": (ot.Grid(32, 16, "cp", 6), 16, FOUR_PATHS, 2048),
    "amplifier-32x16": (ot.Grid(32, 16, "cp", 6), 16, FOUR_PATHS, 2048),
    "pilot-32x16": (ot.Grid(32, 16, "cp", 6), 4, FOUR_PATHS, 2 * (32 - 13) * 16),
    "notch-32x16": (ot.Grid(32, 16, "rcp", 6), 4, FOUR_PATHS, 2 * 383),
    "lte-mask": (ot.Grid(16, 128, "rcp", 144, 1.92e6), 4, eva(120), 2 * 1201),
    "eva-64x16": (ot.Grid(64, 16, "zp", 4), 4, eva(500), 2 * 60 * 16),
    "tdl-64x16": (ot.Grid(64, 16, "cp", 8), 4, TDL, 2048),
    "waveforms-64x16": (ot.Grid(64, 16, "cp", 8), 4, TDL, 2048),
    "leo-64x16": (ot.Grid(64, 16, "cp", 8), 4, LEO, 2 * 57 * 16),
    "nr-1200x14": (ot.Grid(1200, 14, "cp", 84), 16, TDL, 4 * 1200 * 14),
}


@pytest.mark.parametrize("name", NAMED)
def test_a_named_scenario_is_the_published_one(name):
    loaded = load_scenario(name.upper())
    bits = build_link(loaded, {}, Reader(name)).num_bits
    assert (loaded.grid, loaded.order, loaded.channel, bits) == NAMED[name]
    assert loaded.pilot == (ot.EmbeddedPilot(6, 3) if name == "pilot-32x16" else None)
    assert (loaded.amplifier is not None) == (name == "amplifier-32x16")


def test_the_named_mask_and_amplifier():
    notch = load_scenario("notch-32x16")
    f = torch.fft.fftfreq(512, dtype=torch.float64)
    expected = (f.abs() <= 0.4) & ~((f > 0.15) & (f < 0.2))
    assert torch.equal(notch.mask.context(notch.grid)["mask"], expected)
    s = torch.randn(200_000, dtype=torch.complex128)
    rapp = s / (1 + (s.abs() / 10 ** (3 / 20)) ** 4) ** 0.25
    sent = load_scenario("amplifier-32x16").amplifier(s)
    assert (sent - rapp * (sent[0] / rapp[0]).real).abs().max() < 1e-9
    assert sent.abs().square().mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("name", shipped_names("datasets", ".yaml"))
def test_a_shipped_scenario_runs_its_systems_and_survives_its_record(name):
    with warnings.catch_warnings(action="error"):
        loaded = load_scenario(name)
    if any("code" in system for system in loaded.benchmark.systems.values()):
        pytest.importorskip("sionna")
    assert build_systems(loaded, loaded.benchmark.systems).keys() == loaded.benchmark.systems.keys()
    assert load_scenario(write("s.yaml", loaded.settings())).settings() == loaded.settings()


@pytest.mark.parametrize("name", shipped_names("models", ".yaml"))
def test_a_shipped_recipe_builds_a_link_to_train(name):
    loaded = load_recipe(name)
    link = build_link(loaded.scenario, loaded.link, Reader(name))
    assert any(parameter.requires_grad for parameter in link.parameters())
    assert load_recipe(write("r.yaml", loaded.settings())).settings() == loaded.settings()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("  ", "\u00a0\u00a0").replace("-0.5", "\u22120.5").encode(),
        f"---\n{CLEAN}---\n".encode(),
        f"```yaml\n{CLEAN}```\n".replace("Fading", "Ｆａｄｉｎｇ").encode(),
        CLEAN.replace("4000000000.0", "4e9").replace("0.0000003", "3E-7").encode(),
        CLEAN.replace("-0.5", "-.5").replace("10]", "010]").replace("16", "16.0").encode(),
        CLEAN.replace("120", "'120'").replace("false", "'False'").encode(),
        CLEAN.replace("speed_kmh", "Speed-KMH").replace("grid", "GRID").encode(),
        CLEAN.replace("FadingChannel", "fading").replace("cp", "CP").encode(),
        CLEAN.replace("detector", "Detector").replace("benchmark", "mask:\nbenchmark").encode(),
    ],
    ids=lambda _: "",
)
def test_a_file_loads_however_it_was_saved_or_typed(content):
    Path("s.yaml").write_text(CLEAN, encoding="utf-8")
    clean = load_scenario("s.yaml")
    Path("s.yaml").write_bytes(content)
    assert load_scenario("s.yaml") == clean


def test_a_profile_is_named_in_any_case():
    gains = [
        load_scenario("tdl-64x16", {"channel.profile": name}).draw(1, 2, 0).channel.weights
        for name in ("TDL-C", "tdl-c")
    ]
    assert torch.equal(*gains)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("speed_kmh", "sped_kmh", "channel.sped_kmh: unknown key; did you mean 'speed_kmh'"),
        ("grid:", "gird:", "gird: unknown key; did you mean 'grid'"),
        ("TDL-C", "TDLC", "channel: profile cannot be 'TDLC'; did you mean 'TDL-C'"),
        ("FadingChannel", "Fadding", "channel: unknown type .*did you mean 'FadingChannel'"),
        ("padding: cp", "padding: cpp", "grid: padding cannot be 'cpp'; did you mean 'cp'"),
        ("ep}", "{type: ep, iteration: 3}}", "EP.detector.iteration: .*mean 'iterations'"),
        ("{detector", "{detecter", "systems.EP.detecter: unknown key; did you mean 'detector'"),
        ("  speed_kmh: 120\n", "", "channel.speed_kmh: this key is missing"),
        ("120", "120 km/h", "channel.speed_kmh: expected a number .*got '120 km/h'"),
        ("120", "1,5", "channel.speed_kmh: expected a number"),
        ("120", "1:20.0", "channel.speed_kmh: expected a number"),
        ("120", ".nan", "channel: speed_kmh must be finite"),
        ("120", "true", "channel.speed_kmh: expected a number"),
        ("0.0000003", "300", "channel: delay_spread is in seconds.*300e-9"),
        ("16", "16.5", "grid.num_delay: expected a whole number"),
        ("16", "1e9", r"grid: .*would need [\d,.]+ GiB"),
        ("description: Über", "order: 6", "order"),
        ("description: Über", "format_version: 2", "format version 2.*upgrade"),
        ("description: Über", "source: x", "source: unknown key"),
        ("  profile", "  speed_kmh: 3\n  profile", "line 8: the key 'speed_kmh' is given twice"),
        ("  profile", "  Speed_kmh: 3\n  profile", "channel.speed_kmh: this key is given twice"),
        ("  profile", "\tprofile", "line 5: .*indent with spaces"),
        ("benchmark", "---\nbenchmark", "a second document"),
        ("Über", "!!python/object/apply:os.mkdir [ran]", "line 1: .*constructor"),
        ("Über", "&a [*a]", "contain themselves"),
        (CLEAN, "", "found nothing"),
        (CLEAN, "\0\1", "not a YAML file"),
    ],
    ids=lambda text: text[:16],
)
def test_a_mistake_gets_one_line_with_file_key_and_nearest_choice(capsys, old, new, message):
    Path("s.yaml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    assert main(["benchmark", "s.yaml", "--out", "r"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"otfs-torch: error: s.yaml: .*{message}", line), line
    assert [path.name for path in Path().iterdir()] == ["s.yaml"]


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ("trian", "did you mean 'train'"),
        ("benchmark", "name a scenario"),
        ("benchmark path-32x16", "did you mean 'paths-32x16'"),
        ("benchmark reference-8x8 --frame 3", "did you mean --frames"),
        ("benchmark reference-8x8 --systems LMSE", "did you mean 'LMMSE'"),
        ("benchmark reference-8x8 --grid.num_delay", "needs a value"),
        ("benchmark reference-8x8 --order.x 3", "order has no keys to set"),
        ("benchmark reference-8x8 --model .", "holds no model.safetensors"),
        ("benchmark --resume .", "holds no scenario.yaml"),
        ("train --resume", "needs the earlier run's folder"),
        ("train --resume a --out b", "name different folders"),
        ("train notch-32x16 --scenario notch", "scenario: .*did you mean 'notch-32x16'"),
        ("train notch-32x16 --scenarios x", "scenarios: unknown key; did you mean 'scenario'"),
    ],
)
def test_a_mistake_on_the_command_line_gets_one_line(capsys, argv, message):
    assert main(argv.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line), line


def test_a_traceback_is_shown_on_request():
    with pytest.raises(FileNotFoundError):
        main(["benchmark", "absent.yaml", "--traceback"])


def test_an_override_of_an_alias_leaves_its_twin():
    text = CLEAN.replace("EP: {", "A: &a {") + "    B: *a\n    C: {<<: *a, bound: yes}\n"
    Path("s.yaml").write_text(text, encoding="utf-8")
    systems = load_scenario("s.yaml", {"Benchmark.systems.B.detector": "mp"}).benchmark.systems
    assert systems == {
        "A": {"detector": "ep"},
        "B": {"detector": "mp"},
        "C": {"detector": "ep", "bound": True},
    }


def test_a_recipe_takes_keys_in_any_case_and_empty_sections():
    text = "Scenario: reference-8x8\nLink: {Detector: neural}\ntraining:\nTrainer: {Max-Steps: 3}\n"
    Path("reference-8x8.yaml").write_text(text)
    loaded = load_recipe("reference-8x8.yaml")
    assert (loaded.link, loaded.training) == ({"detector": "neural"}, {})
    assert load_recipe(loaded, {"seed": 2}) == dataclasses.replace(loaded, seed=2)
    assert loaded.trainer == {"max_steps": 3}


def test_a_changed_copy_still_names_its_file():
    loaded = load_recipe(write("r.yaml", recipe())).scenario.with_sweep(frames=3)
    with pytest.raises(ValueError, match=r"^r.yaml: scenario: benchmark.systems.X.detector: "):
        build_systems(loaded, {"X": {"detector": "none of ours"}})


@pytest.mark.parametrize(
    ("key", "message"), [("max_delay", "pass pad_length=2"), ("max_doppler", "half of num_doppler")]
)
def test_a_channel_past_the_grid_warns_once(key, message):
    with pytest.warns(UserWarning, match=message) as caught:
        load_scenario(scenario({f"channel.{key}": 3})).with_sweep(frames=1)
    assert len(caught) == 1
