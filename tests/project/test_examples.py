import importlib.util
import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, **options):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**options)


def test_every_example_has_a_test_and_a_line_in_the_list():
    listing = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    for path in EXAMPLES.glob("*.py"):
        assert f"test_{path.stem}" in globals()
        assert path.name in listing


def test_plain_pytorch_model():
    before, after = run("plain_pytorch_model", steps=200)
    assert after < before / 4


def test_custom_detector():
    results = run("custom_detector", steps=50, frames=300)
    assert results.error_ratio("trained", "untrained", 15)[2] < 1


def test_oamp_net():
    results = run("oamp_net", steps=25, frames=600, scenario="reference-8x8")
    assert results.error_ratio("trained", "untrained", 12)[0] < 1
    assert results.error_ratio("trained", "LMMSE", 12)[2] < 1


def test_learned_estimator():
    results = run("learned_estimator", steps=15, frames=100)
    assert results.error_ratio("trained", "untrained", 10)[2] < 1


def test_learned_pilot():
    results = run("learned_pilot", steps=30, frames=200)
    assert results.error_ratio("trained", "untrained", 12)[2] < 1


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_uses_only_public_names(path):
    text = path.read_text(encoding="utf-8")
    assert not re.search(
        r"\._[a-z]|import .*\b_[a-z]|otfs_torch\.(?!experiments |interop )\w", text
    )


def test_own_mask():
    results, depth = run("own_mask", steps=40, frames=150)
    assert results.error_ratio("learned", "identity", 14)[0] < 1
    assert depth < -100


@pytest.mark.skipif(importlib.util.find_spec("sionna") is None, reason="needs the sionna extra")
def test_with_sionna():
    difference, lost = run("with_sionna", frames=8, snr_db=12)
    assert difference < 1e-5
    assert lost <= 1
