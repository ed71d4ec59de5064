import json
import os
import re
import shutil
from pathlib import Path

import own_parts
import pytest
import safetensors.torch
import torch
from explicit_sums import perturbed
from run_cases import recipe, scenario

import otfs_torch as ot
from otfs_torch.experiments import benchmark, load_results, train
from otfs_torch.model_files import _link_checksum

CP, RCP = ot.Grid(8, 4, "cp", 2), ot.Grid(8, 4, "rcp", 2, 30e3)
MASK = torch.arange(32) % 5 > 0


def given_mixing(dtype):
    sizes = MASK.view(8, 4).sum(0).tolist()
    return [torch.randn(size, size - 1, dtype=dtype) for size in sizes]


LINKS = {
    "plain": lambda: ot.Link(ot.Grid(5, 3, "zp", 2), ot.QAM(64), ot.MRCDetector()),
    "message passing": lambda: ot.Link(RCP, detector=ot.MPDetector(iterations=3, damping=0.4)),
    "solver": lambda: ot.Link(CP, detector=ot.LMMSEDetector(solver="cg", cg_steps=2)),
    "constellation": lambda: ot.Link(CP, ot.TrainableConstellation(16), ot.EPDetector(3, 0.5)),
    "named pulses": lambda: ot.Link(CP, transmit_pulse="raised-cosine", trainable_pulses=True),
    "given pulses": lambda: ot.Link(
        RCP,
        transmit_pulse=1 + 0.2 * torch.randn(8, dtype=torch.complex64).conj(),
        receive_pulse=1 + torch.rand(8, dtype=torch.float64),
    ),
    "embedded pilot": lambda: ot.Link(
        CP, pilot=ot.EmbeddedPilot(2, 1, boost_db=3), estimator=ot.LMMSEEstimator(rounds=1)
    ),
    "threshold": lambda: ot.Link(
        CP, pilot=ot.EmbeddedPilot(2, 1), estimator=ot.ThresholdEstimator()
    ),
    "ofdm": lambda: ot.Link(
        CP,
        detector=ot.OneTapDetector(),
        pilot=ot.ScatteredPilot(1, 0.5, spacing=2),
        waveform="ofdm",
    ),
    "learned mixing": lambda: ot.Link(RCP, precoder=ot.NSLPPrecoder(RCP, MASK, "learned", 20)),
    "systematic": lambda: ot.Link(RCP, precoder=ot.NSLPPrecoder(RCP, MASK, "systematic")),
    "given mixing": lambda: ot.Link(
        RCP, precoder=ot.NSLPPrecoder(RCP, MASK, given_mixing(torch.complex128))
    ),
    "spread": lambda: ot.Link(
        RCP, precoder=ot.SpreadPrecoder(RCP, MASK, taper_db=3, trainable=True)
    ),
    "subcarriers": lambda: ot.Link(CP, precoder=ot.SubcarrierPrecoder(CP, MASK[:8])),
    "water-filling": lambda: ot.Link(RCP, precoder=ot.WaterFillingPrecoder(RCP, MASK, 10)),
    "amplifier": lambda: ot.Link(
        CP, detector=ot.EPDetector(distortion=ot.KnownDistortion(ot.RappAmplifier(4)))
    ),
    "neural": lambda: ot.Link(CP, detector=ot.NeuralDetector(3, distortion=ot.LearnedDistortion())),
    "cnn": lambda: ot.Link(CP, detector=ot.CNNDetector(4, 4, 1)),
}


def trained(name="constellation"):
    return perturbed(LINKS[name](), 0.05).eval()


def waveform_and_llrs(link):
    random = torch.Generator().manual_seed(0)
    paths = ot.Paths(torch.tensor([0.8, 0.6j]), torch.tensor([0, 1]), torch.tensor([0, 0.4]))
    sent = link.transmit(torch.randint(2, (3, link.num_bits), generator=random), paths)
    received = ot.DDChannel(link.grid)(sent, paths, 0.05, generator=random)
    return sent, link.receive(received, None if link.pilot else paths, 0.05)


def rewrite(path, change):
    """Edit a model file's description, as a later release or a stranger might."""
    with safetensors.safe_open(path, "pt") as file:
        description = json.loads(file.metadata()["otfs_torch"])
    change(description)
    tensors = safetensors.torch.load(Path(path).read_bytes())
    safetensors.torch.save_file(tensors, path, {"otfs_torch": json.dumps(description)})


def flip_a_bit(content, position):
    return content[:position] + bytes([content[position] ^ 1]) + content[position:][1:]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", LINKS)
def test_a_loaded_link_computes_exactly_what_the_saved_one_did(name, dtype):
    link = trained(name)
    link = link.double() if dtype == torch.float64 else link
    ot.save_model(link, "new/m.safetensors", {"note": ["ü", 1]})
    loaded = ot.load_model("new/m.safetensors")
    sent, llr = waveform_and_llrs(loaded)
    torch.testing.assert_close((sent, llr), waveform_and_llrs(link), rtol=0, atol=0)
    assert llr.dtype == dtype
    assert not loaded.training
    assert ot.model_info("new/m.safetensors") == {"note": ["ü", 1]}


def test_a_users_detector_gets_its_weights_back_but_is_never_imported():
    link = ot.Link(CP, detector=own_parts.Scaled(0.25))
    ot.save_model(link, ".")
    with pytest.raises(ValueError, match=r"'own_parts:Scaled' .*load_model\(path, detector="):
        ot.load_model(".")
    assert ot.load_model(".", detector=own_parts.Scaled()).detector.gain == 0.25
    with pytest.raises(ValueError, match="the weights do not fit"):
        ot.load_model(".", detector=ot.EPDetector())


@pytest.mark.parametrize("part", ["detector", "constellation", "precoder", "pilot", "grid"])
def test_loading_runs_no_code_that_a_description_names(part):
    Path("marker.py").write_text("open('ran', 'w').close()\nclass Part: ...\n")
    ot.save_model(trained(), "m")

    def name_the_file(description):
        description["link"][part] = {"type": "marker.py:Part"}
        description["link_checksum"] = _link_checksum(description)

    rewrite("m", name_the_file)
    with pytest.raises(ValueError, match="may not run code"):
        ot.load_model("m")
    assert not Path("ran").exists()


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:-9], "truncated"),
        (lambda content: content[:40], "truncated"),
        (lambda content: b"", "truncated"),
        (lambda content: b"version https://git-lfs.github.com/spec/v1\n", "not a model file"),
        (lambda content: safetensors.torch.save({"w": torch.ones(1)}), "not written by otfs_torch"),
        (lambda content: flip_a_bit(content, -3), "damaged"),
        (lambda content: content.replace(b" 0.5,", b" 0.4,"), "damaged"),
        (lambda content: content.replace(b'version\\": 1', b'version\\": 2'), "version 2.*upgrade"),
    ],
)
def test_a_bad_model_file_is_refused_by_name(spoil, message):
    ot.save_model(trained(), "m.bin")
    Path("m.bin").write_bytes(spoil(Path("m.bin").read_bytes()))
    with pytest.raises(ValueError, match=f"^m.bin.*{message}"):
        ot.load_model("m.bin")


def test_a_pickle_is_not_a_model():
    torch.save(MakesAFolder(), "m.pt")
    with pytest.raises(ValueError, match=r"m\.pt .*not a model file"):
        ot.load_model("m.pt")
    assert not Path("ran").exists()


def test_a_file_past_the_limit_is_refused_unread():
    with open("m", "wb") as file:
        file.truncate(5 * 2**30)
    with pytest.raises(ValueError, match=r"m would need 5\.0 GiB"):
        ot.load_model("m")
    os.remove("m")


def test_a_bad_link_or_note_leaves_the_earlier_file():
    link = trained()
    ot.save_model(link, "m")
    before = Path("m").read_bytes()
    with pytest.raises(TypeError, match="info must be a mapping of JSON data"):
        ot.save_model(link, "m", {"loss": torch.ones(1)})
    next(link.parameters()).data.fill_(torch.nan)
    with pytest.raises(ValueError, match="the weight constellation.* must be finite"):
        ot.save_model(link, "m")
    assert Path("m").read_bytes() == before


@pytest.fixture(scope="module")
def results_text(tmp_path_factory):
    results = benchmark(scenario(), out=(folder := tmp_path_factory.mktemp("results")))
    assert load_results(folder) == results
    return (folder / "results.json").read_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: '{"points": []}', "not an otfs_torch results file"),
        (lambda text: text.replace('_version": 2', '_version": 5', 1), "version 5.*upgrade"),
        (lambda text: text.replace('"lost": "', '"lost": "AAAA', 1), "points.0: damaged"),
        (lambda text: re.sub(r'"lost": "....', '"lost": "????', text), "points.0: damaged"),
        (lambda text: re.sub(r'"lost": "....', '"lost": "AAAA', text), "points.0: damaged"),
        (lambda text: text.replace('"bit_errors": ', '"bit_errors": 99', 1), "points.0: damaged"),
        (lambda text: re.sub(r'"frame_errors": \d+', '"frame_errors": []', text), "frame_errors"),
    ],
)
def test_a_bad_results_file_is_refused_by_name(results_text, spoil, message):
    Path("r.json").write_text(spoil(results_text))
    with pytest.raises(ValueError, match=f"^r.json: .*{message}"):
        load_results("r.json")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(recipe({"benchmark": False}), tmp_path_factory.mktemp("run"))


def newer(path):
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["callbacks"]["Keeper"]["format_version"] = 2
    torch.save(checkpoint, path)


def damaged(path):
    weight = next(iter(torch.load(path, weights_only=True)["state_dict"].values()))
    content = path.read_bytes()
    path.write_bytes(flip_a_bit(content, content.index(weight.numpy().tobytes())))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), "damaged"),
        (damaged, "damaged"),
        (lambda path: torch.save({"state_dict": {}}, path), "not an otfs_torch checkpoint"),
        (lambda path: torch.save(MakesAFolder(), path), "not an otfs_torch checkpoint"),
        (newer, "version 2.*upgrade"),
    ],
)
def test_a_bad_checkpoint_is_refused_by_name(run, spoil, message):
    shutil.copytree(run, "r")
    spoil(Path("r/last.ckpt"))
    with pytest.raises(ValueError, match=f"last.ckpt.*{message}"):
        train("r", "r", resume=True)
    assert not Path("ran").exists()
