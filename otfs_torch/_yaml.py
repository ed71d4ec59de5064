"""Reading and overriding the YAML files that people type."""

import math
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import charset_normalizer
import yaml

from otfs_torch._collector import without_garbage_collection
from otfs_torch._yaml_limits import check_size

_LARGEST_FILE = 16 * 2**20
# PyYAML's own parser is the more forgiving of typed files, and reads this much in about a second.
_LONGEST_TYPED = 2**16
# libyaml compares each %TAG line with all the earlier ones.
_MOST_DIRECTIVES = 1000
# What a word processor or a web page leaves in pasted text.
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None})
# YAML refuses these even in a comment, where the bytes of a foreign code page may turn into them.
_TYPOGRAPHY |= dict.fromkeys({*range(0x80, 0xA0)} - {0x85}, "\ufffd")
_CODE_FENCE = re.compile(r"^```\w*", re.MULTILINE)


class _Constructor(yaml.constructor.SafeConstructor):
    """Reads `4e9` as a number, `010` as ten and keys as text, and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.tag == "tag:yaml.org,2002:merge":
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark
                )
            seen.add(key.value)
            key.tag = "tag:yaml.org,2002:str"
        return dict(super().construct_mapping(node, deep))


class _Loader(_Constructor, yaml.SafeLoader):
    """For files of the size that people type."""


class _FastLoader(_Constructor, yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader):  # type: ignore[misc]
    """For long records."""


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `_Loader` would take for a number."""


def _integer(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> int | str:
    text = node.value.replace("_", "")
    # YAML 1.1 would read 010 as octal and 10:20 in base 60.
    return int(text) if re.fullmatch(r"[-+]?\d+", text) else str(node.value)


def _real(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> float | str:
    return str(node.value) if ":" in node.value else loader.construct_yaml_float(node)


for _loader in (_Loader, _FastLoader):
    _loader.add_constructor("tag:yaml.org,2002:int", _integer)
    _loader.add_constructor("tag:yaml.org,2002:float", _real)
    _loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
for _side in (_Loader, _FastLoader, _Dumper):
    _side.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"^[-+]?\d+$"), list("-+0"))
    _side.add_implicit_resolver(
        "tag:yaml.org,2002:float",
        re.compile(r"^[-+]?((\d+(\.\d*)?|\.\d+)[eE][-+]?\d+|\.\d+)$"),
        list("-+.0123456789"),
    )


def decode_text(content: bytes) -> str:
    """Text as editors and spreadsheets save it: UTF-8 or UTF-16 with any BOM, or Windows-1252."""
    # The first encoding that fits is taken. Judging a sample by its looks would reject a short
    # file for one ° or a row of marks. Latin-1 takes the five bytes that Windows-1252 lacks.
    encodings = ["utf_8", "utf_16", "cp1252", "latin_1"]
    options: dict[str, Any] = {"steps": 1, "chunk_size": 1, "threshold": math.inf}
    matches = charset_normalizer.from_bytes(
        content, cp_isolation=encodings, preemptive_behaviour=False, **options
    )
    return str(matches.best())


def read_yaml(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST_FILE:
        size = path.stat().st_size / 2**20
        raise ValueError(f"{path}: a settings file may have 16 MiB, and this has {size:,.0f} MiB")
    settings = parse_yaml(decode_text(path.read_bytes()), str(path))
    if not isinstance(settings, dict):
        found = {type(None): "nothing", list: "a list"}.get(type(settings), "plain text")
        raise ValueError(f"{path}: expected lines of 'key: value', found {found}")
    return settings


def parse_yaml(text: str, source: str) -> Any:
    text = _CODE_FENCE.sub("", text.translate(_TYPOGRAPHY))
    try:
        if text.count("%TAG") > _MOST_DIRECTIVES:
            raise ValueError(f"there are more than {_MOST_DIRECTIVES:,} %TAG lines")
        loader = _Loader if len(text) <= _LONGEST_TYPED else _FastLoader
        check_size(yaml.parse(text, loader))
        with without_garbage_collection():
            documents = list(yaml.load_all(text, loader))
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            raise ValueError("a line of --- starts a second document, and one is expected")
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        raise ValueError(f"{source}: {line}{error.problem!s:.200}{hint}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{source}: not a YAML file ({str(error).splitlines()[0]})") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return documents[0] if documents else None


def dump_yaml(settings: Mapping[str, Any]) -> str:
    options: dict[str, Any] = {"sort_keys": False, "default_flow_style": None, "width": 100}
    return str(yaml.dump(dict(settings), Dumper=_Dumper, allow_unicode=True, **options))


def plain_key(key: object) -> str:
    """A key as the library spells it: `Max-Steps` is `max_steps`."""
    return re.sub(r"[-\s]", "_", unicodedata.normalize("NFKC", str(key)).strip().lower())


def plain_dotted(key: str) -> str:
    return ".".join(map(plain_key, key.split(".")))


def overridden(settings: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of `settings` with values replaced by dotted key, such as `"channel.speed_kmh"`.

    A number on the way picks from a list of sections, as in `"channel.users.0.power_db"`.
    """
    result = dict(settings)
    for dotted, value in (overrides or {}).items():
        *parents, last = dotted.split(".")
        section: Any = result
        for depth, typed in enumerate(parents):
            key: Any = int(typed) if isinstance(section, list) else _key_in(section, typed)
            inner = section[key] if isinstance(section, list) else section.get(key)
            following = parents[depth + 1] if depth + 1 < len(parents) else ""
            if isinstance(inner, (list, tuple)) and following.isdecimal():
                if int(following) >= len(inner):
                    name = ".".join(parents[: depth + 1])
                    raise ValueError(f"{dotted}: {name} has {len(inner)} entries, counted from 0")
                section[key] = list(inner)
                section = section[key]
                continue
            if isinstance(inner, str):
                inner = {"type": inner}
            elif inner is None or isinstance(inner, bool):
                inner = {}
            if not isinstance(inner, Mapping):
                raise ValueError(f"{dotted}: {'.'.join(parents[: depth + 1])} has no keys to set")
            # A copy, since a YAML alias may share this mapping with another key.
            section[key] = dict(inner)
            section = section[key]
        section[_key_in(section, last)] = value
    return result


def _key_in(section: Mapping[str, Any], typed: str) -> str:
    alike = (key for key in section if plain_key(key) == plain_key(typed))
    return typed if typed in section else next(alike, typed)
