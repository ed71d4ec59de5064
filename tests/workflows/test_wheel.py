import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    pytest.importorskip("setuptools", "77", reason="the offline build needs it installed")
    source = tmp_path_factory.mktemp("source")
    for name in ("otfs_torch", "models", "datasets"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    (file,) = source.glob("dist/*.whl")
    with zipfile.ZipFile(file) as archive:
        yield archive


def test_the_wheel_owns_one_import_name(wheel):
    tops = {name.split("/")[0] for name in wheel.namelist()}
    assert {top for top in tops if not top.endswith(".dist-info")} == {"otfs_torch"}


def test_the_wheel_carries_every_module_model_and_scenario(wheel):
    expected = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("otfs_torch/**/*.py")}
    for kind in ("models", "datasets"):
        expected |= {
            f"otfs_torch/_assets/{kind}/{path.name}" for path in ROOT.glob(f"{kind}/[!.]*")
        }
    assert expected | {"otfs_torch/py.typed"} <= set(wheel.namelist())


def test_the_wheel_finds_its_files_outside_the_checkout(wheel, tmp_path):
    wheel.extractall("site")
    code = (
        "import otfs_torch as ot; from otfs_torch._files import shipped_folder;"
        "ot.DelayProfile.named('EVA');"
        "print(ot.load_model('notch-32x16').num_bits, shipped_folder('datasets'))"
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == f"766 {tmp_path.resolve() / 'site/otfs_torch/_assets/datasets'}"
