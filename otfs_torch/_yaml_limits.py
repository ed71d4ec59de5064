"""Refusing YAML that would take minutes to build, from its stream of events alone."""

from collections.abc import Iterable
from dataclasses import dataclass

import yaml

# Lists of numbers, such as a mask, are the only settings that grow. Aliases count in full.
_MOST_VALUES = 2**20
_MOST_CHARACTERS = 2**24
_MOST_KEYS = 2**16
# The search for a name's nearest choice takes a second at this length. Descriptions have none.
_LONGEST_VALUE = 2**20
# The scanner's time grows with the square of the depth, and libyaml's stack is unguarded.
_DEEPEST = 100


@dataclass
class _Open:
    """A list or mapping that has not ended, with the totals at its start."""

    anchor: str | None
    is_mapping: bool
    values: int
    characters: int
    items: int = 0


def check_size(events: Iterable[yaml.Event]) -> None:
    """Raise a `ValueError` at the first event that passes a limit."""
    values = characters = keys = 0
    previous = ""
    nested = [_Open(None, False, 0, 0)]
    anchored: dict[str | None, tuple[int, int]] = {}
    for event in events:
        if isinstance(event, yaml.CollectionEndEvent):
            ended = nested.pop()
            anchored[ended.anchor] = values - ended.values, characters - ended.characters
        if not isinstance(event, yaml.NodeEvent):
            continue
        parent = nested[-1]
        is_key = parent.is_mapping and parent.items % 2 == 0
        parent.items += 1
        size = 1, 0
        if isinstance(event, yaml.ScalarEvent):
            size = anchored[event.anchor] = 1, len(event.value)
            if size[1] > _LONGEST_VALUE and previous != "description":
                raise ValueError(f"a value has more than {_LONGEST_VALUE:,} characters")
            previous = event.value if is_key else ""
        elif isinstance(event, yaml.AliasEvent):
            if any(outer.anchor == event.anchor for outer in nested):
                raise ValueError("the settings contain themselves")
            size = anchored.get(event.anchor, size)
        else:
            is_mapping = isinstance(event, yaml.MappingStartEvent)
            nested.append(_Open(event.anchor, is_mapping, values, characters))
            if len(nested) > _DEEPEST:
                raise ValueError(f"the settings nest more than {_DEEPEST} deep")
        values, characters, keys = values + size[0] - is_key, characters + size[1], keys + is_key
        if values > _MOST_VALUES:
            raise ValueError(f"the settings have more than {_MOST_VALUES:,} values")
        if keys > _MOST_KEYS:
            raise ValueError(f"the settings have more than {_MOST_KEYS:,} keys")
        if characters > _MOST_CHARACTERS:
            raise ValueError(f"the aliases stand for more than {_MOST_CHARACTERS:,} characters")
