import csv

import pytest
from run_cases import write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import load_scenario
from otfs_torch.experiments.figures.spectrum_plots import plot_nulls, plot_spectrum

SCENARIO = {
    "grid": {"num_delay": 8, "num_doppler": 8, "padding": "rcp", "pad_length": 2},
    "channel": {"type": "RandomPaths", "num_paths": 3, "max_delay": 2, "max_doppler": 0.2},
    "mask": {"allowed": [[-30e3, 30e3]]},
    "benchmark": {
        "snr_db": [12],
        "systems": {"=plain $x": {}, "spread": {"precoder": {"type": "spread", "reserved": 2}}},
    },
}


@pytest.fixture(autouse=True)
def _scenario_file():
    write("tiny.yaml", SCENARIO)


def run(*words):
    assert main(["spectrum", *words, "--out", "out", "--overwrite"]) == 0
    with open("out/spectrum.csv", newline="") as file:
        return {next(iter(row.values())): row for row in csv.DictReader(file)}


def test_a_scenario_is_drawn_with_one_line_for_each_transmitter(tmp_path):
    rows = run("notch-32x16", "--frames", "200")
    assert "paper's precoder" in rows
    assert not any("MP" in name for name in rows)
    assert all(float(row["nulls dB"]) < -110 for row in rows.values())
    assert (tmp_path / "out/spectrum.png").read_bytes().startswith(b"\x89PNG")


def test_the_plots_show_the_spectrum_in_physical_units():
    scenario = load_scenario("notch-32x16")
    links = {"_$a": ot.Link(scenario.grid, precoder=scenario.mask.plain_precoder(scenario.grid))}
    ax = plot_spectrum(links, scenario)
    assert "kHz" in ax.get_xlabel()
    assert ax.get_legend().get_texts()[0].get_text() == "_$a"
    for line, floor in ((ax.lines[0], -15), (plot_nulls(links, scenario).lines[0], -110)):
        frequency, level = line.get_data()
        assert level[abs(frequency - 84) < 5].max() < floor
        assert level[abs(frequency) < 60].min() > -1


@pytest.mark.usefixtures("no_drawing")
def test_a_model_is_drawn_against_its_own_mask():
    scenario = load_scenario(SCENARIO)
    link = ot.Link(scenario.grid, precoder=scenario.mask.plain_precoder(scenario.grid))
    ot.save_model(link, "mine.safetensors")
    (row,) = run("mine.safetensors", "--frames", "50").values()
    assert float(row["nulls dB"]) < -110
    (row,) = run("--model", "lte-mask", "--frames", "50").values()
    assert float(row["out of band dB"]) < -60


@pytest.mark.usefixtures("no_drawing")
def test_a_dac_an_amplifier_and_no_mask():
    rows = run("amplifier-32x16", "--systems", "LMMSE", "--dac", "hold", "--frames", "50")
    assert list(rows["LMMSE"]) == ["system", "bits", "PAPR99 dB"]


@pytest.mark.usefixtures("no_drawing")
def test_the_trade_off():
    rows = run("tiny.yaml", "--trade-off", "--frames", "200")
    for column in ("BER at 12 dB", "PAPR99 dB", "out of band dB"):
        assert float(rows["spread"][column]) < float(rows["'=plain $x"][column])


@pytest.mark.usefixtures("no_drawing")
def test_options_that_a_mode_ignores_draw_a_warning(capsys):
    run("tiny.yaml", "--reserved", "1", "--frames", "8")
    assert "--reserved has no effect" in capsys.readouterr().err
    main(["spectrum", "reference-8x8", "--tune-taper", "6", "--systems"])
    assert "--systems has no effect" in capsys.readouterr().err


@pytest.mark.usefixtures("no_drawing")
def test_tuned_tapers_all_reach_the_peak_power_asked_for(capsys):
    rows = run("tiny.yaml", "--tune-taper", "5.8", "--reserved", "1", "--frames", "8")
    assert "no effect" not in capsys.readouterr().err
    assert len(rows) >= 4
    assert [float(r["PAPR99 dB"]) for r in rows.values()] == pytest.approx(
        [5.8] * len(rows), abs=0.05
    )


@pytest.mark.usefixtures("no_drawing")
def test_the_paper_is_redrawn(tmp_path):
    rows = run("--paper", "--frames", "200")
    drawn = sorted(int(path.stem[-2:]) for path in (tmp_path / "out").glob("figure-*.png"))
    assert drawn == [2, 3, 6, 7, 8, 9, 10, 11, 12]
    assert rows["Table I, Dirac: NMSE dB"]["paper"] == "-48.99"
    assert -30 < float(rows["Table I, Dirac: NMSE dB"]["ours"]) < -18


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name a scenario"),
        (["lte-msk"], "did you mean 'lte-mask'"),
        (["tiny.yaml", "--dac", "sink"], "did you mean 'sinc'"),
        (["tiny.yaml", "--frames", "0"], "--frames must be at least 1"),
        (["tiny.yaml", "--paper"], "takes no scenario"),
        (["reference-8x8", "--tune-taper", "6"], "has no mask"),
        (["tiny.yaml", "--out", "."], "--overwrite"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_run(words, message, tmp_path, capsys):
    (tmp_path / "spectrum.png").write_text("mine")
    assert main(["spectrum", *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("runs/*"))
    assert (tmp_path / "spectrum.png").read_text() == "mine"
