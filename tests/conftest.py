import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from run_cases import write_no_picture

from otfs_torch import interop

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    """Every test starts from the same global draws, whichever tests ran before it."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def phy():
    phy = interop.import_sionna()
    phy.config.seed = 1
    return phy


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", write_no_picture)


@pytest.fixture
def without_band(monkeypatch):
    """`solver="auto"` then treats short, whole delays as it treats any others."""
    monkeypatch.setattr("otfs_torch.linear.banded_solver.LONGEST_DELAY", -1)


@pytest.fixture(params=["banded where it can be", "never banded"])
def with_and_without_band(request):
    if request.param == "never banded":
        request.getfixturevalue("without_band")


@pytest.fixture
def plain_pytorch(monkeypatch):
    """For `tracemalloc`, which would count Numba's compiler and workspaces as the test's arrays."""
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")
