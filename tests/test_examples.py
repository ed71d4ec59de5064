import importlib.util
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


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


def test_own_mask():
    results, depth = run("own_mask", steps=40, frames=150)
    assert results.error_ratio("learned", "identity", 14)[0] < 1
    assert depth < -100


@pytest.mark.skipif(importlib.util.find_spec("sionna") is None, reason="needs the sionna extra")
def test_with_sionna():
    difference, lost = run("with_sionna", frames=8, snr_db=12)
    assert difference < 1e-5
    assert lost <= 1
