import collections
import copy
import csv
import hashlib
import itertools
import math
import re
import warnings
from pathlib import Path

import lightning
import pytest
import second_device
import torch
from run_cases import QUIET, finish, recipe, same_weights, scenario, start, start_ranks, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import (
    Autoencoder,
    Mixture,
    benchmark,
    load_recipe,
    load_scenario,
    train,
)
from otfs_torch.experiments.sweeps.building import build_systems
from otfs_torch.experiments.training import mixed_trials
from otfs_torch.experiments.training.checkpoints import Keeper
from otfs_torch.model_files import trained_mixture

pytestmark = [
    pytest.mark.usefixtures("no_drawing"),
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval)"),
]
CHOICES = {
    "frame": [{"grid": {"num_delay": 6}}, {"grid.padding": "cp", "link.waveform": "ofdm"}],
    "symbols": [{"order": 4, "snr_db": [0, 4]}, {"order": 16, "snr_db": 12, "name": "dense"}],
    "hardware": [{"weight": 3}, {"amplifier": {"backoff_db": [2, 8]}}],
}
# Too large for the dense solver, so that its symbols share variances.
LARGE = {"num_delay": 16, "num_doppler": 12, "padding": "cp", "pad_length": 2}
PILOT = {"type": "embedded", "max_delay": 2, "max_doppler": 1}


def mixed_recipe(changes=None):
    own = {"link.constellation": None, "benchmark": False, "trainer.max_steps": 5}
    return recipe({**own, "mixture": {"choices": CHOICES, "frames_per_draw": 2}, **(changes or {})})


def module(choices, changes=None, parts=None, frames_per_draw=1, **options):
    home = load_scenario(scenario(changes))
    parts = {"detector": ot.NeuralDetector(2, order=4), "pilot": home.pilot, **(parts or {})}
    options = {"batch_size": 4, "validation_frames": 8, **options}
    mixture = Mixture(choices, frames_per_draw)
    return Autoencoder(ot.Link(home.grid, **parts), home, mixture=mixture, **options)


def trials(autoencoder):
    mixed = autoencoder.mixed
    return [mixed[each] for each in itertools.product(*mixed.mixture.axes)]


def first_validation(folder):
    with next(Path(folder).glob("logs/*/metrics.csv")).open() as file:
        return {k: float(v) for k, v in next(csv.DictReader(file)).items() if k.startswith("val_")}


def first_batch(loader):
    return next(iter(loader))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return train(mixed_recipe({"benchmark": True}), tmp_path_factory.mktemp("mixed"))


def test_options_come_by_weight_and_axes_are_independent():
    weights = [{"weight": 0.5}, {"weight": 0}, {"weight": 1.5}]
    mixture = Mixture({"a": weights, "order": [4, 16, 64]})
    drawn = [each for n in range(1000) for each in mixture.draw(3, 0, "train", (n,))]
    counts = collections.Counter((a.key, b.key) for a, b in drawn)
    chances = {
        (a, f"order.{n}"): p / 3 for a, p in [("a.0", 0.25), ("a.2", 0.75)] for n in range(3)
    }
    assert counts.keys() == chances.keys()
    assert all(abs(counts[k] - 3000 * p) < 4 * math.sqrt(3000 * p) for k, p in chances.items())
    one_batch = collections.Counter(a.key for a, _ in mixture.draw(32, 5, "train", (0,)))
    assert one_batch == {"a.0": 8, "a.2": 24}


def test_seed_split_and_index_decide_the_draws():
    mixture = Mixture({"order": [4, 16, 64], "snr_db": [0, 1, 2]})
    places = [(0, "train", (0,)), (1, "train", (0,)), (0, "validation", (0,)), (0, "train", (1,))]
    drawn = [tuple(mixture.draw(16, *place)) for place in places * 2]
    assert drawn[:4] == drawn[4:]
    assert len(set(drawn)) == 4


def test_no_two_draws_share_their_noise():
    autoencoder = module({"snr_db": [3]})
    loaders = autoencoder.train_dataloader(), autoencoder.val_dataloader()
    batches = [batch for loader in loaders for batch in itertools.islice(loader, 2)]
    assert len({complex(draw.noise[0, 0]) for batch in batches for draw in batch}) == 16
    again = first_batch(autoencoder.val_dataloader())
    assert all(torch.equal(a.noise, b.noise) for a, b in zip(again, batches[2], strict=True))


def test_every_two_options_meet_in_a_few_combinations():
    mixture = Mixture({name: [{}] * 5 for name in "abcdef"})
    found = list(mixture.pairwise())
    assert len({pair for each in found for pair in itertools.combinations(each, 2)}) == 15 * 25
    assert len(found) < 100


def test_sections_merge_typed_parts_replace_and_later_axes_win():
    paths = {"type": "RandomPaths", "num_paths": 1, "max_delay": 1, "max_doppler": 0.5}
    choices = {
        "first": [{"Grid": {"num-delay": 8}, "channel.max_doppler": 2, "order": 16}],
        "second": [{"channel": {"num_paths": 3}}, {"channel": paths}],
        "third": [{"channel.max_delay": 2, "order": 64, "link": {"detector": "lmmse"}}],
    }
    merged, replaced = trials(module(choices, parts={"detector": None}))
    assert merged.scenario.channel == ot.RandomPaths(3, 2, 2)
    assert replaced.scenario.channel == ot.RandomPaths(1, 2, 0.5)
    link = replaced.system.link
    assert (link.grid, link.num_bits) == (ot.Grid(8, 4, "rcp", 2), 8 * 4 * 6)
    assert isinstance(link.detector, ot.LMMSEDetector)


def test_an_option_can_change_a_key_of_an_earlier_ones_object():
    choices = {"channel": [ot.RandomPaths(1, 1, 0.5)], "channel.max_delay": [2]}
    assert trials(module(choices))[0].scenario.channel == ot.RandomPaths(1, 2, 0.5)


def test_the_loss_and_its_gradient_are_the_mean_over_frames_of_links_built_by_hand():
    autoencoder = module(CHOICES, frames_per_draw=2, batch_size=16)
    batch, losses = first_batch(autoencoder.train_dataloader()), []
    autoencoder.on_fit_start()
    detector = copy.deepcopy(autoencoder.link.detector)
    for draw in batch:
        is_ofdm, is_dense, is_amplified = (option.key[-1] == "1" for option in draw.combination)
        grid = ot.Grid(4, 4, "cp", 2) if is_ofdm else ot.Grid(6, 4, "rcp", 2)
        waveform = "ofdm" if is_ofdm else "otfs"
        link = ot.Link(grid, ot.QAM(16 if is_dense else 4), detector, waveform=waveform)
        snr_db = (-10 * draw.noise_var.log10()).tolist()
        assert snr_db == pytest.approx([12, 12]) if is_dense else 0 < min(snr_db) < max(snr_db) < 4
        sent = link.transmit(draw.bits)
        if is_amplified:
            assert draw.backoff_db[0] != draw.backoff_db[1]
            sent = ot.RappAmplifier()(sent, backoff_db=draw.backoff_db)
        noise = draw.noise_var.sqrt()[:, None] * draw.noise
        llr = link.receive(
            ot.DDChannel(grid)(sent, draw.channel) + noise, draw.channel, draw.noise_var
        )
        nats = torch.nn.functional.binary_cross_entropy_with_logits(llr, draw.bits.float())
        losses.append(nats / math.log(2))
    expected, found = torch.stack(losses).mean(), autoencoder.training_step(batch)
    assert len(batch) == 16
    assert found.item() == pytest.approx(expected.item(), rel=1e-5)
    (expected + found).backward()
    ours, theirs = (
        torch.cat([w.grad.flatten() for w in each.parameters() if w.grad is not None])
        for each in (autoencoder, detector)
    )
    assert (ours - theirs).abs().max() < 1e-4 * theirs.abs().max()


def test_validation_gives_each_options_figures(finished):
    info = ot.model_info(finished)
    for name in ("val_loss", "val_ber"):
        for axis, shares in [("symbols", {"0": 0.5, "dense": 0.5}), ("frame", {0: 0.5, 1: 0.5})]:
            figures = {label: info[f"{name}/{axis}.{label}"] for label in shares}
            assert len(set(figures.values())) == 2
            assert sum(shares[k] * figures[k] for k in shares) == pytest.approx(info[name])
    assert info["val_score"] == info["val_loss"]


def test_an_options_figure_is_that_of_its_own_frames():
    autoencoder = module({"snr_db": [-20, 60], "order": [4, 16]}, parts={"detector": None})
    found = lightning.Trainer(accelerator="cpu", **QUIET).validate(autoencoder, verbose=False)[0]
    assert found["val_loss/snr_db.0"] == pytest.approx(1, abs=0.05)
    assert found["val_ber/snr_db.0"] == pytest.approx(0.5, abs=0.15)
    assert found["val_ber/snr_db.1"] == 0


def test_the_saved_link_is_the_base_and_the_record_repeats_the_run(finished):
    link = ot.load_model(finished)
    assert (link.grid, link.constellation.order) == (ot.Grid(4, 4, "rcp", 2), 4)
    assert load_recipe(finished).mixture == Mixture(CHOICES, 2)
    assert "mixture" not in load_recipe(recipe()).settings()


def test_a_resumed_run_ends_as_an_unbroken_one(finished, monkeypatch):
    def stop(self, trainer, *_):
        if trainer.global_step == 4:
            raise RuntimeError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(Keeper, "on_train_batch_end", stop)
        with pytest.raises(RuntimeError, match="stopped"):
            train(mixed_recipe(), "r")
    reordered = mixed_recipe({"mixture.choices": dict(reversed(CHOICES.items()))})
    for other in (reordered, mixed_recipe({"mixture.choices.frame.0.weight": 2})):
        with pytest.raises(ValueError, match="other settings: mixture.choices"):
            train(other, "r", resume=True)
    assert main(["train", "--resume", "r"]) == 0
    assert same_weights("r", finished)
    last = [torch.load(f"{run}/last.ckpt") for run in ("r", finished)]
    states = [(each["state_dict"], each["optimizer_states"][0]["state"]) for each in last]
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_two_processes_validate_on_the_frames_of_one_and_train_together(finished):
    argv = ["train", write("r.yaml", mixed_recipe({"trainer.max_steps": 2})), "--out", "r"]
    assert finish(*start_ranks(argv, "log")) == [0, 0], Path("log").read_text()
    together, alone = map(first_validation, ("r", finished))
    assert together == pytest.approx(alone)
    assert "val_loss/symbols.dense" in together


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot add a device from Python",
)
def test_a_mixture_trains_on_another_device():
    short = {"trainer.max_steps": 1, "training.validation_frames": 4}
    argv = ["train", write("r.yaml", mixed_recipe({**second_device.TRAINER, **short}))]
    assert finish(start(argv, "log", prepare=second_device.install)) == 0, Path("log").read_text()


def test_dotted_keys_override_a_mixture():
    typed = mixed_recipe({"mixture.choices": {**CHOICES, "link.waveform": ["otfs"]}})
    overrides = {
        "mixture.frames_per_draw": 4,
        "mixture.choices.frame.1.link.waveform": "dft-s-ofdm",
        "mixture.choices.hardware": None,
        "mixture.choices.link.waveform": ["otsm"],
    }
    for source in (write("mine.yaml", typed), load_recipe(typed)):
        mixture = load_recipe(source, overrides).mixture
        assert mixture.frames_per_draw == 4
        assert list(mixture.choices) == ["frame", "symbols", "link.waveform"]
        assert mixture.axes[0][1].changes["link.waveform"] == "dft-s-ofdm"
        assert mixture.axes[2][0].changes == {"link.waveform": "otsm"}
        assert load_recipe(source, {"mixture": None}).mixture is None


def test_a_channel_file_is_found_beside_the_recipe(tmp_path):
    (tmp_path / "inner").mkdir()
    choices = {"a": [{"channel": {"type": "file", "file": "x.csv"}}], "channel.file": ["y.csv"]}
    path = write(tmp_path / "inner/r.yaml", mixed_recipe({"mixture.choices": choices}))
    (first,), (second,) = load_recipe(path).mixture.axes
    assert first.changes["channel"]["file"] == str(tmp_path / "inner/x.csv")
    assert second.changes["channel.file"] == str(tmp_path / "inner/y.csv")


PROFILE = {"type": "ProfileFile", "file": "x.csv", "speed_kmh": 30}


@pytest.mark.parametrize(
    "choices",
    [
        {"channel.file": ["x.csv"]},
        {"a": [{"Channel": {"File": "x.csv"}}]},
        {"a": [{"channel": {"type": "Uplink", "users": [{"channel": PROFILE}]}}]},
    ],
)
def test_the_record_holds_the_digest_of_an_options_file(choices, tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/x.csv").write_bytes(b"abc")
    path = write(tmp_path / "inner/r.yaml", mixed_recipe({"mixture.choices": choices}))
    digests = {str(tmp_path / "inner/x.csv"): hashlib.sha256(b"abc").hexdigest()}
    assert load_recipe(path).settings()["mixture"]["sha256"] == digests
    assert "sha256" not in load_recipe(path, {"mixture.choices": CHOICES}).settings()["mixture"]


def test_a_run_is_not_resumed_once_an_options_file_was_edited(capsys):
    Path("x.csv").write_text("delay_ns,power_db\n0,0\n100,-3\n")
    changes = {"mixture.choices": {"a": [{"channel": PROFILE}]}, "trainer.max_steps": 1}
    argv = ["train", write("r.yaml", mixed_recipe(changes)), "--out", "r"]
    assert main(argv) == 0
    assert main([*argv, "--resume"]) == 0
    Path("x.csv").write_text("delay_ns,power_db\n0,0\n100,-9\n")
    for again in ([*argv, "--resume"], ["train", "--resume", "r"]):
        assert main(again) == 2
        assert "x.csv has changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({}, "mixture.choices: expected at least one axis"),
        ({"order": 16}, "choices.order: expected a list of options"),
        ({"oder": [4]}, "choices.oder.0: .*plain value.*did you mean 'order'"),
        ({"a": [{}, {"oder": 4}]}, "choices.a.1.oder: unknown key; did you mean 'order'"),
        ({"channel": [{"type": "fading"}]}, "channel.0.type: .*names what it sets"),
        ({"a": [{"benchmark.frames": 4}]}, "a.0.benchmark.frames: unknown key"),
        ({"a": [{"weight": -1}]}, "a.0: weight must"),
        ({"a": [{"weight": 0}]}, "choices.a: every option has weight 0"),
        ({"a": [{"name": "x"}, {"name": "x"}]}, "choices.a: .*same name"),
        ({"snr_db": [[9, 3]]}, "snr_db.0: snr_db must be one value or"),
        ({"a": [{"link": "ofdm"}]}, "a.0.link: expected arguments of Link"),
        ({"order": [4, 16], "a": [{}, {"grid.rows": 2}]}, "yaml: mixture.choices.a.1: grid.rows: "),
        ({"a": [{"link.wavform": "ofdm"}]}, "choices.a.0: link.wavform: .*'waveform'"),
        ({"a": [{"link.detector.iterations": 3}]}, "a.0: .*detector has weights"),
        ({"link.constellation": ["trainable"]}, "new constellation with weights"),
        ({"link.model": ["paths-32x16"]}, "link.model cannot vary"),
        (
            {"grid.padding": ["cp", "zp"], "order": [4, 16], "link.waveform": ["otfs", "ofdm"]},
            "yaml: mixture.choices.grid.padding.1 with mixture.choices.link.waveform.1: .*cp",
        ),
    ],
)
def test_a_mistake_names_its_options_before_anything_is_written(choices, message, tmp_path, capsys):
    path = write("mine.yaml", mixed_recipe({"mixture.choices": choices}))
    assert main(["train", path, "--out", "r"]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "r").exists()


def test_every_link_is_built_even_if_no_pair_of_options_shows_it(monkeypatch):
    monkeypatch.setattr(Mixture, "pairwise", lambda _: [])
    choices = {"grid.num_delay": [12, 8], "pilot.max_delay": [2, 4], "order": [4, 16]}
    with pytest.raises(ValueError, match=r"num_delay\.1 with mixture.choices.pilot.max_delay\.1: "):
        module(choices, {"grid.num_delay": 12, "pilot": PILOT})


def test_a_detector_that_cannot_run_a_draw_is_found_by_the_rehearsal():
    autoencoder = module(
        {"grid.padding": ["zp", "cp"], "num_rx": [None, 2]}, parts={"detector": ot.MRCDetector()}
    )
    with pytest.raises(ValueError, match=r"^mixture.choices.num_rx.1: "):
        autoencoder.mixed.rehearse()


def test_a_scenarios_warning_comes_once_with_its_option():
    with warnings.catch_warnings(record=True, action="always") as caught:
        autoencoder = module({"grid.pad_length": [2, 1], "snr_db": [0, 5, 10]})
        autoencoder.mixed.rehearse()
        autoencoder.training_step(first_batch(autoencoder.train_dataloader()))
    assert [str(each.message).split(": delays")[0] for each in caught] == [
        "mixture.choices.grid.pad_length.1"
    ]


def weighted_parts():
    grid = ot.Grid(4, 4, "rcp", 2)
    return {
        "constellation": {"constellation": ot.TrainableConstellation(4)},
        "precoder": {"precoder": ot.NSLPPrecoder(grid, torch.arange(16) < 12, mixing="learned")},
        "transmit_pulse": {"trainable_pulses": True},
        "pilot": {"pilot": ot.SuperimposedPilot(2, 1, trainable=True)},
    }


@pytest.mark.parametrize("part", ["constellation", "precoder", "transmit_pulse", "pilot"])
def test_a_part_with_weights_is_shared_unless_what_it_is_tied_to_changes(part):
    tied, free = {"grid.num_delay": [4, 8]}, {"order": [4, 16]}
    tied, free = (free, tied) if part == "constellation" else (tied, free)
    autoencoder = module({**free, "link.waveform": ["otfs"]}, parts=weighted_parts()[part])
    for trial in trials(autoencoder):
        assert getattr(trial.system.link, part) is getattr(autoencoder.link, part)
        assert set(trial.system.link.parameters()) == set(autoencoder.link.parameters())
    with pytest.raises(ValueError, match=rf"\.1: this changes .* the link's {part} has weights"):
        module(tied, parts=weighted_parts()[part])


def test_parts_without_weights_follow_the_draw():
    masked = {"mask": {"allowed": [[-20e3, 20e3]]}}
    home = load_scenario(scenario(masked))
    precoder = ot.NSLPPrecoder(home.grid, home.mask.bins(home.grid), mixing="identity")
    choices = {"grid.num_doppler": [8], "order": [16], "mask": [{"mask.blocked": []}, None]}
    parts = {"constellation": ot.PSK(4), "precoder": precoder}
    with_mask, without = (trial.system.link for trial in trials(module(choices, masked, parts)))
    assert (type(with_mask.constellation), with_mask.constellation.order) == (ot.PSK, 16)
    assert with_mask.precoder.mixing == "identity"
    assert torch.equal(with_mask.precoder.mask, home.mask.bins(ot.Grid(4, 8, "rcp", 2)))
    assert without.precoder is None


def test_pilots_estimators_and_antennas_follow_the_draw():
    options = [{}, {"pilot": None}, {"pilot.max_doppler": 1.5}, {"link.pilot.max_doppler": 2}]
    estimator = ot.LMMSEEstimator(rounds=1)
    home = {"grid.num_delay": 12, "pilot": PILOT}
    autoencoder = module({"a": options, "num_rx": [2]}, home, {"estimator": estimator})
    links = [trial.system.link for trial in trials(autoencoder)]
    assert [link.pilot and link.pilot.max_doppler for link in links] == [1, None, 1.5, 2]
    assert [link.estimator for link in links] == [estimator, None, estimator, estimator]
    assert autoencoder.training_step(first_batch(autoencoder.train_dataloader())).isfinite()
    with pytest.raises(ValueError, match=r"a\.1: known_noise is false"):
        module({"a": options}, home, known_noise=False)


def test_the_batch_must_hold_whole_draws():
    with pytest.raises(ValueError, match="multiple of mixture.frames_per_draw=3, got 4"):
        module(CHOICES, frames_per_draw=3)


def test_a_nan_names_its_draw():
    def fails_on_16_points(y, operator, constellation, noise_var):
        llr = ot.LMMSEDetector()(y, operator, constellation, noise_var)
        return llr * math.nan if constellation.order == 16 else llr

    autoencoder = module({"order": [4, 16]}, parts={"detector": fails_on_16_points})
    batch = first_batch(autoencoder.train_dataloader())
    with pytest.raises(FloatingPointError, match=r"in a draw of order\.1"):
        autoencoder.training_step(batch)


def test_links_are_reused_and_few_are_kept(monkeypatch):
    monkeypatch.setattr(mixed_trials, "_KEPT_LINKS", 3)
    autoencoder = module({"grid.num_delay": [4, 5, 6, 7, 8], "phase_noise_hz": [0, 10]})
    assert len({trial.system.link for trial in trials(autoencoder)}) == 5
    assert len(autoencoder.mixed._links) == 3


def test_links_that_validation_built_train_in_double_precision():
    autoencoder = module({"order": [4, 16]}, batches_per_epoch=1)
    options = {"accelerator": "cpu", "precision": "64-true", "max_steps": 1, **QUIET}
    lightning.Trainer(num_sanity_val_steps=2, **options).fit(autoencoder)
    for trial in trials(autoencoder):
        assert trial.system.link.constellation.points().dtype == torch.complex128
        assert not any(map(torch.is_inference, trial.system.link.buffers()))


def test_limits_and_a_code_go_with_a_mixture():
    pytest.importorskip("sionna")
    from otfs_torch.interop import LDPCCode

    options = {"code": LDPCCode(0.5), "max_papr99_db": 20, "validation_frames": 4}
    autoencoder = module({"order": [4, 16], "snr_db": [-10, 40]}, {"grid.num_delay": 8}, **options)
    autoencoder.on_fit_start()
    batch = first_batch(autoencoder.train_dataloader())
    assert {draw.bits.shape[-1] for draw in batch} == {32, 64}
    assert autoencoder.training_step(batch).requires_grad
    found = lightning.Trainer(accelerator="cpu", **QUIET).validate(autoencoder, verbose=False)[0]
    assert (found["val_bler"], found["val_ber/snr_db.1"]) == (0.5, 0)
    assert 3 < found["val_papr99_db"] < 20


@pytest.mark.parametrize(
    ("choices", "needs_shared_variances", "order"),
    [
        ({"order": [16]}, True, 16),
        ({"order": [4, 16], "link.waveform": ["otfs", "ofdm"]}, False, None),
        ({"grid.num_doppler": [4, 12]}, False, 4),
    ],
)
def test_a_saved_detector_knows_what_it_was_trained_on(choices, needs_shared_variances, order):
    autoencoder = module(choices, {"grid": LARGE})
    autoencoder.on_fit_start()
    ot.save_model(autoencoder.link, "first.safetensors")
    ot.save_model(ot.load_model("first.safetensors"), "again.safetensors")
    detector = ot.load_model("again.safetensors").detector
    assert (detector.needs_shared_variances, detector.order) == (needs_shared_variances, order)


@pytest.mark.parametrize(("backoffs", "is_one"), [([5], True), ([5, 6], False)])
def test_a_learned_distortion_names_its_amplifier_only_if_there_was_one(backoffs, is_one):
    detector = ot.NeuralDetector(2, distortion=ot.LearnedDistortion())
    home = {"amplifier": {"backoff_db": 3}}
    autoencoder = module({"amplifier.backoff_db": backoffs}, home, {"detector": detector})
    autoencoder.on_fit_start()
    info = {"recipe": {"scenario": autoencoder.scenario.settings()}}
    ot.save_model(autoencoder.link, "m.safetensors", info)
    for each in (detector, ot.load_model("m.safetensors").detector):
        behind = each.distortion.trained_behind
        assert behind["backoff_db"] == 5 if is_one else behind is None


@pytest.mark.parametrize(("other", "warns"), [(None, False), ({"backoff_db": 6}, True)])
def test_a_distortion_that_was_trained_without_an_amplifier_too_draws_no_warning(other, warns):
    detector = ot.NeuralDetector(2, distortion=ot.LearnedDistortion())
    options = [{"amplifier": {"backoff_db": 3}}, {"amplifier": other}]
    autoencoder = module({"hardware": options}, parts={"detector": detector})
    autoencoder.on_fit_start()
    ot.save_model(autoencoder.link, "m.safetensors")
    anew = {"type": "neural", "iterations": 2, "distortion": "learned"}
    for changes in ({}, {"detector": anew}):
        with warnings.catch_warnings(record=True, action="always") as caught:
            build_systems(autoencoder.scenario, {"m": {"model": "m.safetensors", **changes}})
        assert any("undoes an amplifier" in str(each.message) for each in caught) == warns


def test_a_model_of_several_orders_takes_the_scenarios_order_and_waveform(finished):
    other = load_scenario(scenario({"order": 64, "grid.padding": "cp", "benchmark.frames": 4}))
    link = ot.Link(other.grid, ot.QAM(64), ot.load_model(finished).detector, waveform="ofdm")
    systems = {"by name": {"model": str(finished), "waveform": "ofdm"}, "by hand": link}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(trained for|unlike the detector)")
        points = benchmark(other, systems, workers=1).points
    counts = [[p.bit_errors for p in points if p.system == name] for name in systems]
    assert counts[0] == counts[1]
    assert min(counts[0]) > 0


def test_fine_tuning_on_one_link_ends_the_mixtures_claim(finished):
    for frozen, orders in [(["detector"], [4, 16]), ([], None)]:
        link = ot.load_model(finished)
        Autoencoder(link, scenario(), freeze=frozen).on_fit_start()
        assert trained_mixture(link).get("orders") == orders
