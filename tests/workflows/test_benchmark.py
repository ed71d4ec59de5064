import csv
import functools
import json
import math
from pathlib import Path

import own_parts
import pytest
import torch
from explicit_sums import perturbed
from run_cases import OWN_PARTS, counts, own, scenario, write

import otfs_torch as ot
from otfs_torch._checks import TooLargeError
from otfs_torch.cli.main import main
from otfs_torch.experiments import (
    Point,
    Results,
    System,
    benchmark,
    load_results,
    load_scenario,
    plot_error_rates,
)

AWGN = {"type": "FixedPaths", "delays": [0], "dopplers": [0], "fading": "none"}
HALF_THE_BINS = {"allowed": [[-15.5e3, 14e3]]}


class Spy:
    """A detector that keeps what it is given. Its copies share the list."""

    def __init__(self, largest_batch=math.inf):
        self.seen, self.largest_batch = [], largest_batch

    def __deepcopy__(self, _):
        return self

    def __call__(self, y, operator, constellation, noise_var, prior=None):
        if len(y) > self.largest_batch:
            raise TooLargeError("too many frames")
        self.seen.append(y)
        return ot.LMMSEDetector()(y, operator, constellation, noise_var)

    def frames(self):
        """Without the one frame that each system is first tried on."""
        return torch.cat(self.seen[1:])


def test_every_system_meets_the_same_frames_and_no_frame_twice():
    first, second = Spy(), Spy()
    benchmark(scenario(), {"a": first, "b": second}, snr_db=10, frames=600)
    assert torch.equal(first.frames(), second.frames())
    assert len(set(first.frames()[:, 0, 0].tolist())) == 600


def test_counts_match_a_plain_loop():
    loaded = load_scenario(scenario({"order": 16}))
    links = {
        "LMMSE": ot.Link(loaded.grid, ot.QAM(16), ot.LMMSEDetector()),
        "EP": ot.Link(loaded.grid, ot.QAM(16)),
    }
    results = benchmark(loaded, links, snr_db=12, frames=256, seed=3)
    frames, totals = loaded.draw(256, 64, 12, seed=3), []
    for name, link in links.items():
        noise = frames.noise * 10 ** (-12 / 20)
        received = ot.DDChannel(loaded.grid)(link.transmit(frames.bits), frames.channel) + noise
        wrong = (link.receive(received, frames.channel, 10**-1.2) > 0) != frames.bits
        point, per_frame = results.point(name, 12), wrong.sum(-1)
        assert (point.bit_errors, point.largest_burst) == (per_frame.sum(), per_frame.max())
        assert point.frame_errors == per_frame.count_nonzero()
        assert point.symbol_errors == wrong.view(-1, 4).any(-1).sum()
        assert point.squared_errors == per_frame @ per_frame
        totals.append(per_frame)
    a, b = totals
    assert results.point("LMMSE", 12).paired["EP"] == (a.sum(), b.sum(), a @ a, b @ b, a @ b)
    assert results.error_ratio("LMMSE", "EP", 12)[0] == pytest.approx(a.sum() / b.sum())


def test_batch_size_changes_no_count():
    runs = [counts(benchmark(scenario(), frames=300, batch_size=size)) for size in (None, 7, 257)]
    assert runs[0] == runs[1] == runs[2] != counts(benchmark(scenario(), frames=300, seed=1))


def test_the_batch_shrinks_until_it_fits():
    cramped, roomy = Spy(largest_batch=30), Spy()
    benchmark(scenario(), {"cramped": cramped, "roomy": roomy}, snr_db=10, frames=200)
    assert max(map(len, cramped.seen)) == 25
    assert (cramped.frames() - roomy.frames()).abs().max() < 1e-5
    with pytest.raises(ValueError, match="benchmark.systems.none: too many frames"):
        benchmark(scenario(), {"none": Spy(largest_batch=0)})


def test_each_system_stops_at_its_own_error_count():
    systems = {"poor": own_parts.matched_filter, "good": ot.LMMSEDetector()}
    rule = {"snr_db": 16, "frames": None, "min_errors": 1000, "min_frame_errors": 0}
    poor, good = benchmark(scenario(), systems, **rule, max_frames=10**6).points
    assert min(poor.bit_errors, good.bit_errors) >= 1000
    assert poor.frames < good.frames < 10**4
    # The ratio is taken over the frames that both ran.
    assert good.paired["poor"][1] == poor.bit_errors
    assert good.paired["poor"][0] < good.bit_errors
    rule["min_frame_errors"] = good.frame_errors + 1
    assert benchmark(scenario(), systems, **rule, max_frames=10**6).points[1].frames > good.frames
    assert benchmark(scenario(), systems, **rule, max_frames=50).points[1].frames == 50


def test_a_point_without_errors_is_shown_as_an_upper_bound(capsys):
    file = write("awgn.yaml", scenario({"channel": AWGN}))
    assert main(["benchmark", file, "--snr-db", "0", "30", "--frames", "100", "--out", "r"]) == 0
    assert "<1.5e-02" in capsys.readouterr().out
    rows = list(csv.DictReader(Path("r/results.csv").read_text().splitlines()))
    assert [row["is_upper_bound"] for row in rows] == ["False", "True"]
    markers = plot_error_rates(load_results("r")).lines[1]
    assert (markers.get_marker(), list(markers.get_xdata())) == ("v", [30])


@pytest.mark.parametrize("mask", [None, HALF_THE_BINS])
def test_awgn_follows_theory(mask):
    results = benchmark(scenario({"channel": AWGN, "mask": mask}), snr_db=[2, 6], frames=8000)
    for point in results.points:
        assert point.bits_per_frame == (32 if mask is None else 16)
        theory = math.erfc(math.sqrt(10 ** (point.snr_db / 10) / 2)) / 2
        assert point.ber == pytest.approx(theory, rel=0.05)
        assert point.predicted_errors == pytest.approx(point.bit_errors, rel=0.05)


def fading(profile, **options):
    spread = {"delay_spread": 1e-6} if profile.startswith("TDL") else {}
    return {"type": "FadingChannel", "profile": profile, "speed_kmh": 500, **spread, **options}


@pytest.mark.parametrize(
    ("padding", "channel", "mask"),
    [
        ("cp", fading("ETU", fading="rays", fractional_delay=False), None),
        ("zp", fading("EVA", fading="rays", fractional_delay=False), None),
        ("cp", fading("TDL-A", fractional_delay=False), None),
        ("rcp", fading("TDL-D"), None),
        ("rcp", fading("TDL-C"), {"allowed": [[-100e3, 140e3]]}),
        (
            "rcp",
            {"type": "RandomPaths", "num_paths": 3, "max_delay": 4, "max_doppler": 1},
            HALF_THE_BINS,
        ),
    ],
)
def test_the_requested_snr_is_the_measured_one(padding, channel, mask):
    grid = {"num_delay": 32, "num_doppler": 4, "padding": padding, "pad_length": 7}
    loaded = load_scenario(scenario({"grid": grid, "channel": channel, "mask": mask}))
    precoder = None if mask is None else loaded.mask.plain_precoder(loaded.grid)
    link, demodulate = ot.Link(loaded.grid, precoder=precoder), ot.Demodulator(loaded.grid)
    frames = loaded.draw(12_000, link.num_bits, 13)
    sent = link.transmit(frames.bits)
    noise = loaded.propagate(0 * sent, frames)
    signal = demodulate(loaded.propagate(sent, frames) - noise)
    per_symbol = signal.abs().square().sum((1, 2)).mean() / link.num_symbols
    measured = 10 * math.log10(per_symbol / demodulate(noise).abs().square().mean())
    assert measured == pytest.approx(13, abs=0.1)


@pytest.mark.parametrize(
    ("padding", "pilot", "energy", "bits", "samples"),
    [
        ("cp", None, 40, 64, 40),
        ("rcp", None, 34, 64, 34),
        ("zp", None, 24, 48, 32),
        # Three rows of guard, whose energy the pilot carries in a row that no prefix repeats.
        ("cp", {"type": "embedded", "max_delay": 1, "max_doppler": 0}, 40, 40, 40),
    ],
)
def test_ebn0_pays_for_prefix_and_pilot(padding, pilot, energy, bits, samples):
    grid = {"num_delay": 8, "num_doppler": 4, "padding": padding, "pad_length": 2}
    settings = scenario({"grid": grid, "channel": AWGN, "pilot": pilot})
    (point,) = benchmark(settings, snr_db=10, frames=500).points
    assert point.ebn0_db == pytest.approx(10 + 10 * math.log10(energy / bits), abs=0.03)
    assert point.bits_per_sample == bits / samples
    assert (point.nmse_db is None) == (pilot is None)


def test_a_users_detector_runs_from_the_command_line_and_from_python():
    Path("mine.py").write_text(OWN_PARTS.read_text())
    added = [
        "--detector",
        "mine.py:matched_filter",
        "--detector",
        "{type: 'mine.py:Scaled', start: 2}",
    ]
    assert main(["benchmark", write("tiny.yaml", scenario()), *added]) == 0
    typed = load_results("runs/tiny-benchmark")
    detectors = [ot.LMMSEDetector(), own_parts.matched_filter, own_parts.Scaled(2)]
    passed = benchmark(scenario(), dict(zip(typed.systems, detectors, strict=True)))
    assert typed.systems[:2] == ["LMMSE", "matched_filter"]
    assert counts(typed) == counts(passed)
    assert typed.points[1].bit_errors > typed.points[0].bit_errors == typed.points[2].bit_errors


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        (lambda y, *_: y.real, r"systems.mine: the detector must return LLRs of shape \[1, 32\]"),
        (lambda y, *_: torch.full((len(y), 32), torch.nan), "'mine' returned NaN"),
        (own("Scale"), "has no 'Scale'; did you mean 'Scaled'"),
        (own("matched_filter", gain=2), "takes no settings"),
        ("absent.py:Net", "cannot load .*absent.py"),
    ],
)
def test_a_faulty_detector_is_named_before_anything_is_written(detector, message):
    with pytest.raises(ValueError, match=message):
        benchmark(scenario(), {"mine": {"detector": detector}}, out="r")
    assert not Path("r").exists()


def test_any_callable_is_a_detector():
    anonymous = eval("lambda *call: inner(*call)", {"inner": own_parts.matched_filter})
    systems = {
        "no module": anonymous,
        "partial": functools.partial(own_parts.matched_filter, prior=None),
        "method": Spy().__call__,
    }
    first, second, third = benchmark(scenario(), systems, snr_db=10, out="r").points
    assert first.bit_errors == second.bit_errors > third.bit_errors


def test_a_run_with_objects_is_repeated_from_its_record(monkeypatch, tmp_path):
    loaded = load_scenario(scenario())
    trained = ot.Link(loaded.grid, ot.TrainableConstellation(4), own_parts.Scaled(0.5))
    perturbed(trained, 0.2)
    systems = {
        "few steps": ot.EPDetector(2, 0.3),
        "own": own_parts.matched_filter,
        "trained": trained,
        "bound": System(ot.Link(loaded.grid), bound=True),
    }
    first = benchmark(loaded, systems, out="first", seed=5)
    assert trained.training
    monkeypatch.chdir(tmp_path.parent)
    again = benchmark(tmp_path / "first")
    assert counts(again) == counts(first)
    assert again.links == first.links
    assert first.links["few steps"]["detector"]["damping"] == 0.3
    assert first.environment["torch"] == torch.__version__


def test_a_record_admits_what_it_could_not_keep():
    Path("mine.py").write_text("class Net:\n    def __init__(self, width=1): ...\n")
    settings = {"type": "mine.py:Net", "not_recorded": ["width"]}
    with pytest.raises(ValueError, match="replace this key with the values of: width"):
        benchmark(scenario(), {"mine": {"detector": settings}})

    class Forgetful(ot.LMMSEDetector):
        def __init__(self, width):
            super().__init__()

    recorded = benchmark(scenario(), {"mine": Forgetful(3)}).scenario["benchmark"]["systems"]
    assert recorded["mine"]["detector"]["not_recorded"] == ["width"]


def test_the_users_text_stays_text(capsys):
    names = ["=1+1", "_a$\\frac$", 'b,"c"\nd', "[/bold] :smile:", "1e3", "no", "Müller"]
    systems = {name: {"detector": "lmmse"} for name in names}
    settings = scenario({"name": "../$x^$ [/red]", "benchmark.systems": systems})
    Path("s.yaml").write_text(json.dumps(settings))
    assert main(["benchmark", "s.yaml"]) == 0
    (folder,) = Path("runs").iterdir()
    assert folder.name == "x-red--benchmark"
    printed = capsys.readouterr()
    assert "[/bold] :smile:" in printed.out
    assert "../$x^$ [/red] at 4 dB" in printed.err
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        assert [row["system"] for row in csv.DictReader(file)][::2] == ["'=1+1", *names[1:]]
    axes = plot_error_rates(load_results(folder))
    assert [text.get_text() for text in axes.get_legend().get_texts()] == names
    assert list(load_scenario(folder).benchmark.systems) == names


def test_snr_for_a_rate_interpolates_its_logarithm():
    errors = {0: 1000, 10: 10, 20: 0}
    points = [Point("a", snr, 100, 2, 50, frames=100, bit_errors=n) for snr, n in errors.items()]
    results = Results({}, {}, points)
    assert results.snr_for("a", 1e-2) == pytest.approx(5)
    assert results.snr_for("a", 1e-3) == pytest.approx(10)
    assert results.snr_for("a", 1e-4) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frame": 3}, "did you mean 'frames'"),
        ({"split": "train"}, "split cannot be 'train'"),
        ({"snr_db": []}, "at least one point"),
        ({"snr_db": [math.nan]}, "snr_db must be finite"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"workers": "all"}, "workers must be an integer"),
        ({"device": "gpu"}, "device must be like"),
        ({"systems": {}}, "at least one name"),
        ({"systems": {"a": ot.Link(ot.Grid(8, 4))}}, "'a' has Grid"),
        ({"resume": True, "overwrite": True}, "choose one"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        benchmark(scenario(), out="r", **options)
    assert not Path("r").exists()
