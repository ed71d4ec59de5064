"""`make test-lowest` installs exactly the floors that pyproject.toml declares."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def versions(lines, operator):
    found = {}
    for requirement in map(Requirement, lines):
        (bound,) = [each for each in requirement.specifier if each.operator == operator]
        found[canonicalize_name(requirement.name)] = Version(bound.version)
    return found


def pins(name):
    lines = (ROOT / name).read_text(encoding="utf-8").splitlines()
    return versions([line for line in lines if line and not line.startswith("#")], "==")


def test_every_floor_is_pinned():
    extras = dict(PROJECT["optional-dependencies"])
    del extras["dev"], extras["docs"]
    sionna = versions(extras.pop("sionna"), ">=")
    others = [line for lines in extras.values() for line in lines]
    assert pins("constraints-lowest.txt") == versions(PROJECT["dependencies"] + others, ">=")
    assert sionna.items() <= pins("constraints-lowest-sionna.txt").items()
