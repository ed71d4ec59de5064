"""What a program written for commit 0a6b263 may use is still there."""

import json
from pathlib import Path

import public_names
import pytest

RELEASED = json.loads(Path(__file__).with_name("public_names.json").read_text(encoding="utf-8"))
NEVER_OFFERED = {"otfs_torch.LinkOperator.__init__"}


def takes_the_same_calls(old, new):
    by_position = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    if [argument[:2] for argument in new[: len(by_position)]] != [a[:2] for a in by_position]:
        return False
    defaults = {name: default for name, kind, default in new if not kind.startswith("VAR")}
    for name, kind, default in old:
        if kind.startswith("VAR"):
            if kind not in [argument[1] for argument in new]:
                return False
        elif name not in defaults or default not in (None, defaults.pop(name)):
            return False
    return None not in defaults.values()


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("new", "holds"),
    [
        ([A, B, ["c", "KEYWORD_ONLY", "0"]], True),
        ([A, B, ["c", "KEYWORD_ONLY", None]], False),
        ([A], False),
        ([B, A], False),
        ([A, ["b", "KEYWORD_ONLY", "1"]], False),
        ([A, ["b", "POSITIONAL_OR_KEYWORD", "2"]], False),
    ],
)
def test_the_comparison_notices_a_break(new, holds):
    assert takes_the_same_calls([A, B], new) == holds


def test_every_name_and_argument_is_still_there():
    today = public_names.names()
    broken = [
        name
        for name, old in RELEASED["names"].items()
        if name not in NEVER_OFFERED
        and (name not in today or (old and not takes_the_same_calls(old, today[name] or [])))
    ]
    assert not broken


def test_every_flag_is_still_there():
    today = public_names.flags()
    for flag, (count, default, choices) in RELEASED["flags"].items():
        assert today[flag][:2] == [count, default], flag
        assert not today[flag][2] or set(choices or "?") <= set(today[flag][2]), flag


def test_every_shipped_file_is_still_there():
    assert set(RELEASED["shipped"]) <= set(public_names.shipped())
