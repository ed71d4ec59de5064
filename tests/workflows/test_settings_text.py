"""The encodings and the sizes of settings files."""

import time
from pathlib import Path

import pytest

from otfs_torch._yaml import decode_text, dump_yaml, parse_yaml, read_yaml
from otfs_torch.experiments import load_scenario

SIZE = 15_000_000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("word", ["", "µ", "°", "é", "±3° à Orléans", "“€–”", "coding: latin-1 …"])
def test_short_text_is_decoded_exactly(word, encoding):
    for text in word, f"a: {word}\n", f"Delay ({word});;;|||###\n0;0\x1a\0\0\0":
        assert decode_text(text.encode(encoding)) == text


@pytest.mark.parametrize(("comment", "encoding"), [("遅延、測定", "cp932"), ("Ťuk", "cp1250")])
def test_a_comment_in_another_code_page_does_no_harm(comment, encoding):
    Path("s.yaml").write_bytes(f"# {comment}\na: 1\n".encode(encoding))
    assert read_yaml(Path("s.yaml")) == {"a": 1}


def doubling(first, template):
    lines = (f"a{n + 1}: &a{n + 1} {template.replace('X', f'*a{n}')}" for n in range(60))
    return "\n".join([f"a0: &a0 {first}", *lines])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: "a: [" + "1," * (SIZE // 2) + "]", "1,048,576 values"),
        (lambda: "".join(f"key_{n:012}: 1\n" for n in range(SIZE // 20)), "65,536 keys"),
        (lambda: "- " * (SIZE // 2), "nest"),
        (lambda: "[" * SIZE, "nest"),
        (lambda: "channel: " + "1" * SIZE + "x", "1,048,576 characters"),
        (lambda: "a: !" + "x" * SIZE + " 1", "constructor"),
        (lambda: "".join(f"%TAG !a{n}! b\n" for n in range(SIZE // 17)), "%TAG"),
        (lambda: doubling("{x: 1}", "{<<: [X, X]}"), "values"),
        (lambda: doubling("x" * 8000, "[X, X]"), "aliases stand for"),
        (lambda: "grid: [" + "1," * 9999 + "]", "expected a name"),
    ],
)
def test_a_huge_file_gets_one_short_line_within_seconds(build, message):
    Path("s.yaml").write_text(build())
    start = time.process_time()
    with pytest.raises(ValueError, match=message) as caught:
        load_scenario("s.yaml")
    assert time.process_time() - start < 15
    assert len(str(caught.value)) < 3000


def test_a_long_record_reads_as_a_short_one_does():
    awkward = {"1e3": "4e9", "on": ["010", "1:20", "mine.py:Net", "é🙂", None, 1e-7, -3, True]}
    settings = {
        "description": "x" * 2**21,
        "name": "long " * 9999,
        **awkward,
        "mask": [n / 7 for n in range(9999)],
    }
    assert parse_yaml(dump_yaml(settings), "record") == settings
    typed = "a: 4e9\nb: 010\nc: 1:20\n1: 2020-01-01\n"
    assert parse_yaml(typed + "#\n" * 2**16, "long") == parse_yaml(typed, "short")
    assert parse_yaml("{mask:, a: 1}", "typed") == {"mask": None, "a": 1}
