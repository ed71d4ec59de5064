"""Plots of a run's results, checked against its CSV file."""

import csv
import math
import shutil
from pathlib import Path

import pytest
from run_cases import scenario, write
from scipy import stats

from otfs_torch.cli.main import main
from otfs_torch.experiments import (
    Point,
    Results,
    benchmark,
    load_results,
    plot_error_rates,
    plot_results,
    plot_stages,
)
from otfs_torch.experiments.figures.result_plots import default_figures

FOLDER = Path(__file__).parent
SWEPT = FOLDER / "format_3"
DOPPLER, ITERATIONS = "channel.max_doppler", "systems.EP.detector.iterations"
BOUND = "no errors: 95% upper bound"


def made_up(sweep, systems, snr_db=(10,), errors=lambda value: 5, name="made up"):
    """Results over one key. Systems whose names start with `c` are coded."""
    ((key, values),) = sweep.items()
    points = [
        Point(system, snr, 100, 2, 50, 0, 20, n, n, n, n, 1, energy=1000, swept={key: value})
        for value in values
        for snr in snr_db
        for system in systems
        for n in [errors(value)]
    ]
    for point in points:
        point.code_rate = 0.5 if point.system.startswith("c") else None
    return Results({"name": name, "benchmark": {"sweep": sweep}}, {}, points)


def curves(ax):
    """Each curve is drawn as its line, and then its upper bounds."""
    return [line.get_xydata().tolist() for line in ax.lines[::2]]


def legends(figure):
    return [[text.get_text() for text in part.legends[0].get_texts()] for part in figure.subfigs]


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    load_results(SWEPT).save(folder)
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


@pytest.mark.parametrize("y", ["ber", "fer", "nmse_db", "throughput", "mutual_information"])
def test_a_column_is_drawn_against_a_swept_value_with_a_panel_for_each_snr(rows, y):
    figure = plot_results(SWEPT, y=y)
    assert [ax.get_title() for ax in figure.axes] == ["Es/N0 = 4 dB", "Es/N0 = 10 dB"]
    names = ["LMMSE", "EP, detector.iterations = 1", "EP, detector.iterations = 3"]
    assert legends(figure) == [names]
    for ax, snr in zip(figure.axes, ("4.0", "10.0"), strict=True):
        own = [row for row in rows if row["snr_db"] == snr]
        assert curves(ax) == [
            [[float(row[DOPPLER]), float(row[y])] for row in own if row[ITERATIONS] == steps]
            for steps in ("", "1", "3")
        ]
        assert ax.get_yscale() == ("log" if y in ("ber", "fer") else "linear")


def test_against_ebn0_the_swept_values_get_panels_of_one_height(rows):
    still, moving = plot_results(SWEPT, "Eb/N0").axes
    assert (moving.get_title(), moving.get_xlabel()) == ("max_doppler = 1", "Eb/N0 (dB)")
    own = [row for row in rows if (row["system"], row[DOPPLER]) == ("LMMSE", "1")]
    assert curves(moving)[0] == [[float(row["ebn0_db"]), float(row["ber"])] for row in own]
    assert still.get_ylim() == moving.get_ylim()


def test_a_system_that_the_key_leaves_alone_is_a_level_line():
    figure = plot_results(SWEPT, "iterations", at={"max_doppler": 1}, snr_db=10)
    (ax,) = figure.axes
    ber = load_results(SWEPT).at(max_doppler=1).point("LMMSE", 10).ber
    assert curves(ax)[0] == [[1, ber], [3, ber]]
    assert ax.get_xlabel() == "detector.iterations of EP"
    assert figure.get_suptitle() == "tiny, max_doppler = 1"


def test_one_system_has_all_its_curves_in_one_panel():
    figure = plot_results(SWEPT, "snr_db", systems="lmmse")
    assert legends(figure) == [["LMMSE, max_doppler = 0", "LMMSE, max_doppler = 1"]]
    assert len(figure.axes) == 1


def test_papr_is_drawn_once_for_each_system(rows):
    (ax,) = plot_results(SWEPT, "system", "papr").axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["LMMSE", "EP"]
    assert curves(ax) == [[[n, float(rows[0]["papr99_db"])]] for n in (0, 1)]


def test_coded_systems_are_drawn_apart_and_no_legend_covers_a_panel():
    systems = [f"{kind} waveform {n}, with a long name" for kind in "uc" for n in range(7)]
    results = made_up({"channel.speed_kmh": [0, 120, 250, 500, 1000]}, systems, (5, 14))
    pictures = dict(default_figures(results))
    figure = pictures["fer.png"]
    assert (list(pictures), legends(figure)) == (["ber.png", "fer.png"], [systems[:7], systems[7:]])
    titles = [f"{kind}, Es/N0 = {snr} dB" for kind in ("uncoded", "coded") for snr in (5, 14)]
    assert [ax.get_title() for ax in figure.axes] == titles
    assert figure.axes[0].get_xlabel() == "speed (km/h)"
    figure.draw_without_rendering()
    for part in figure.subfigs:
        legend = part.legends[0].get_window_extent()
        assert figure.bbox.contains(*legend.max)
        for ax in part.axes:
            assert not legend.overlaps(ax.bbox)
            assert min(ax.bbox.size) > 2.7 * figure.dpi
            assert len({line.get_color() for line in ax.lines}) == 7


def test_an_upper_bound_has_a_legend_entry_and_breaks_its_line():
    results = made_up({"k": [1, 2, 3]}, ["a"], errors=lambda value: 0 if value == 2 else 5)
    figure = plot_results(results, y="lost blocks")
    line, bounds = figure.axes[0].lines
    assert legends(figure) == [["a", BOUND]]
    assert [math.isnan(y) for y in line.get_ydata()] == [False, True, False]
    assert stats.binom.pmf(0, 20, bounds.get_ydata()[0]) == pytest.approx(0.05)
    limits = figure.axes[0].collections[0].get_segments()[0][:, 1]
    assert limits == pytest.approx(tuple(stats.binomtest(5, 20).proportion_ci()))
    assert legends(plot_results(results, y="throughput")) == [["a"]]
    for value, expected in [(1, ["a"]), (2, ["a", BOUND])]:
        legend = plot_error_rates(results.at(k=value)).get_legend()
        assert [text.get_text() for text in legend.get_texts()] == expected


@pytest.mark.parametrize(
    ("values", "scale"), [([1, 49], "linear"), ([1, 50], "log"), ([0, 1000], "linear")]
)
def test_values_over_decades_get_a_logarithmic_axis(values, scale):
    assert plot_results(made_up({"k": values}, ["a"])).axes[0].get_xscale() == scale


def test_text_lists_and_null_are_categories_and_stay_text():
    text = "_$\\frac$"
    sweep = {f"systems.{text}.k": [text, [0, 500], None]}
    results = made_up(sweep, [text, "b"], name=text)
    figure = plot_results(results)
    ticks = [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert (ticks, legends(figure)) == ([text, "[0, 500]", "null"], [[text, "b"]])
    # Read as mathematics, the text would raise here.
    figure.draw_without_rendering()
    plot_results(made_up({"k": [text, 1]}, ["a", "b"]), "snr").draw_without_rendering()


def test_a_run_with_too_many_panels_keeps_its_results_and_says_how_to_draw_them():
    results = made_up({"k": [1, 2]}, ["a", "b"], range(49))
    with pytest.warns(UserWarning, match="49 panels, and 48 fit; keep fewer"):
        assert not list(default_figures(results))


@pytest.mark.usefixtures("no_drawing")
def test_a_title_never_reads_scenario(capsys):
    settings = {key: value for key, value in scenario().items() if key != "name"}
    results, title = benchmark(settings), "4 × 4 frame, RandomPaths"
    assert plot_error_rates(results).get_title() == plot_results(results).get_suptitle() == title
    assert plot_stages(settings).get_suptitle().startswith(title)
    assert main(["benchmark", write("scenario.yaml", settings), "--out", "r"]) == 0
    assert "scenario" not in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("run", "words", "file", "start"),
    [
        ("format_1/benchmark", "--x ebn0_db", "r/ber-vs-ebn0_db.png", b"\x89PNG"),
        ("format_2", "--y fer --format PDF", "r/fer-vs-snr_db.pdf", b"%PDF"),
        ("format_3", "--y nmse --at iterations 3 --snr-db 4 --out a/b.svg", "a/b.svg", b"<?xml"),
    ],
)
def test_the_command_redraws_every_format_and_replaces_nothing_unasked(run, words, file, start):
    shutil.copytree(FOLDER / run, "r")
    assert main(["plot", "r", *words.split()]) == 0
    assert Path(file).read_bytes().startswith(start)
    Path(file).write_text("mine")
    assert (main(["plot", "r", *words.split()]), Path(file).read_text()) == (2, "mine")


@pytest.mark.usefixtures("no_drawing")
def test_a_swept_key_cannot_lead_the_picture_out_of_the_folder():
    made_up({"a/../../b": [1, 2]}, ["a"]).save("r")
    assert main(["plot", "r/results.json"]) == main(["plot", "r", "--overwrite"]) == 0
    assert [str(path.parent) for path in Path().rglob("*.png")] == ["r"]


@pytest.mark.parametrize(
    ("run", "words", "message"),
    [
        ("format_3", "--y thruput", "did you mean 'throughput'"),
        ("format_3", "--x doppler", "did you mean 'channel.max_doppler'"),
        ("format_3", "--at max_doppler 5", "was not 5"),
        ("format_3", "--at max_doppler 0 1", "takes one value"),
        ("format_3", "--snr-db 5", "must be among [4.0, 10.0]"),
        ("format_3", "--systems EQ", "did you mean 'EP'"),
        ("format_3", "--out a.doc", "choices: png, pdf, svg"),
        ("format_3", "--out a.pdf --format svg", "different formats"),
        ("format_2", "--y papr99_db", "with --papr"),
        ("format_1", "", "holds no results.json"),
    ],
)
def test_a_mistake_is_named(run, words, message, capsys):
    assert main(["plot", str(FOLDER / run), "--out", "a.png", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())
