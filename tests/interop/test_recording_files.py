"""The files that `receive` opens, and those that neither command may replace."""

import json
import shutil
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from recording_cases import sent, write_metadata

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.interop import FrameFormat, receive_file

sigmf = pytest.importorskip("sigmf")

ARCHIVES = [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"]


def archived(name, suffix):
    sigmf.fromfile(f"{name}.sigmf-meta").tofile(f"packed{suffix}")
    return f"packed{suffix}"


def refusal(capsys, *arguments):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize("suffix", ARCHIVES)
def test_an_archive_gives_its_samples_type_and_frame(tmp_path, suffix):
    samples = sent(tmp_path, b"short", frame=FrameFormat(64, 8, max_doppler=1), sample_rate=2e6)
    (samples.view("<f4") * 2e4).astype(">i2").tofile("tx.sigmf-data")
    meta = tmp_path / "tx.sigmf-meta"
    meta.write_text(meta.read_text().replace("cf32_le", "ci16_be"))
    assert receive_file(archived("tx", suffix), "out.bin").sample_rate == 2e6
    assert (tmp_path / "out.bin").read_bytes() == b"short"


@pytest.mark.parametrize("suffix", ARCHIVES)
def test_a_truncated_archive_is_explained(tmp_path, capsys, suffix):
    sent(tmp_path, b"short")
    path = Path(archived("tx", suffix))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    assert "truncated" in refusal(capsys, "receive", str(path), "--out", "out.bin")


@pytest.mark.usefixtures("plain_pytorch")
def test_an_uncompressed_archive_is_streamed(tmp_path):
    samples = sent(tmp_path, b"short")
    np.concatenate([np.zeros(1_500_000, "<c8"), samples]).tofile("tx.sigmf-data")
    name = archived("tx", ".sigmf")
    tracemalloc.start()
    receive_file(name, "out.bin", max_carrier_offset=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / name).stat().st_size / 3


@pytest.mark.parametrize(
    ("component", "extensions"),
    [
        ("i1", "cs8 sc8 ci8 complex16s CS8"),
        ("u1", "cu8 complex16u"),
        ("<i2", "cs16 sc16 ci16_le"),
        (">i2", "ci16_be"),
        ("<u2", "cu16"),
        ("<i4", "cs32"),
        ("<f4", "cf32 fc32 cfile complex iq"),
        ("<f8", "cf64 fc64"),
    ],
)
def test_the_extension_sets_the_type(tmp_path, component, extensions):
    values = 120 * sent(tmp_path, b"short").view("<f4").astype(float)
    values += np.iinfo(component).max / 2 if "u" in component else 0
    for number, extension in enumerate(extensions.split()):
        values.round().astype(component).tofile(f"433.92M.{extension}")
        assert receive_file(f"433.92M.{extension}", f"{number}.bin", max_carrier_offset=0).size == 5


def test_a_given_type_wins_over_the_extension(tmp_path):
    sent(tmp_path, b"short").tofile("rx.cs8")
    assert receive_file("rx.cs8", "out.bin", datatype="fc32").size == 5


@pytest.mark.parametrize(
    ("name", "cause"),
    [("rx.cs12", "not supported"), ("rx.cs8.gz", "unpack"), ("rx.sigmf-collection", "several")],
)
def test_what_cannot_be_samples_is_not_searched(tmp_path, capsys, name, cause):
    (tmp_path / name).write_bytes(bytes(8000))
    assert cause in refusal(capsys, "receive", name, "--out", "out.bin")


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data", ".sigmf", ".sigmf.gz"])
@pytest.mark.parametrize(("name", "version"), [("scrambler", "1.0.0"), ("otfs_torch", "2.0.0")])
def test_a_required_unknown_extension_is_an_error(tmp_path, capsys, suffix, name, version):
    sent(tmp_path, b"short").tofile("rx.sigmf-data")
    extension = {"name": name, "version": version, "optional": False}
    write_metadata(tmp_path, datatype="cf32_le", extensions=[extension])
    recording = archived("rx", suffix) if suffix in ARCHIVES else f"rx{suffix}"
    assert f"extension {name} {version}" in refusal(capsys, "receive", recording, "--out", "o")


def test_optional_extensions_and_our_own_are_accepted(tmp_path):
    sent(tmp_path, b"short").tofile("rx.sigmf-data")
    extensions = [
        {"name": "antenna", "version": "1.0.0", "optional": True},
        {"name": "otfs_torch", "version": "1.0.0", "optional": False},
    ]
    write_metadata(tmp_path, datatype="cf32_le", extensions=extensions)
    assert receive_file("rx.sigmf-meta", "out.bin").size == 5


def test_the_metadata_does_not_depend_on_the_packages_version(tmp_path, monkeypatch):
    monkeypatch.delattr(sigmf, "__specification__", raising=False)
    sent(tmp_path, b"short")
    assert json.loads(Path("tx.sigmf-meta").read_text())["global"]["core:version"] == "1.2.6"


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    """A folder with every kind of input, and a recording that has lost a frame."""
    sent(tmp_path)[3000:].tofile("cut.partial")
    archived("tx", ".sigmf.gz")
    write_metadata(tmp_path, datatype="cf32_le", dataset="cut.partial")
    ot.save_model(ot.Link(ot.Grid(8, 8)), "run/model.safetensors")
    for name in ("m.partial", "m.sigmf-data", "m.sigmf-meta"):
        shutil.copy("run/model.safetensors", name)
    Path("weights.txt").write_text("1")
    Path("my_base.py").write_text("from otfs_torch import LMMSEDetector as Base\n")
    Path("mine.py").write_text(
        "from my_base import Base\n"
        "class Mine(Base):\n"
        "    def __init__(self, weights: str = ''):\n"
        "        super().__init__()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    sys.modules.pop("my_base", None)


@pytest.mark.parametrize(
    "command",
    [
        "receive tx.sigmf-data --out tx.sigmf-meta",
        "receive tx.sigmf-meta --out new/../tx.sigmf-data",
        "receive packed.sigmf.gz --out packed.sigmf.gz",
        "receive cut.partial --out cut --keep-partial",
        "receive rx.sigmf-meta --out cut --keep-partial",
        "receive tx --model run --out run/model.safetensors",
        "receive tx --model run --out new/../run/model.safetensors",
        "receive cut.partial --model m.partial --out m --keep-partial",
        "receive tx --detector mine.py:Mine --out mine.py",
        "receive tx --detector mine:Mine --out my_base.py",
        'receive tx --detector {"type":"mine.py:Mine","weights":"weights.txt"} --out weights.txt',
        "transmit tx.sigmf-meta --out tx",
        "transmit tx.sigmf-data --out new/../tx",
        "transmit in.bin --model m.sigmf-data --out m",
        "transmit in.bin --model m.sigmf-meta --out m",
    ],
)
def test_no_input_is_replaced(inputs, capsys, command):
    assert "is the input" in refusal(capsys, *command.split(), "--overwrite")
    assert all(path.read_bytes() == content for path, content in inputs.items())
