"""Which quantity a column's heading names, and in which unit."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """A column's names and units, as patterns for a heading of only small letters and digits."""

    names: str
    units: Mapping[str, str] | None = None


def identify(heading: str, quantities: Mapping[str, Quantity]) -> tuple[str, str | None] | None:
    """The quantity and its unit, which is None if one is due and there is none that is known."""
    whole = squashed(heading)
    # `delays` is a plural, where `delay_s` and `delayS` are seconds.
    is_plural = re.search(r"([a-zτ]'?s|[A-Z]'?[Ss])[\W_]*$", unicodedata.normalize("NFKC", heading))
    for name, quantity in quantities.items():
        if quantity.units and is_plural and re.fullmatch(f"({quantity.names})s", whole):
            return name, None
        for unit, spelling in (quantity.units or {"": ""}).items():
            if re.fullmatch(f"({quantity.names})(in)?({spelling})", whole):
                return name, unit
    without_unit = squashed(re.sub(r"\s*[(\[/].*|[_ ][^_ ]*$", "", heading))
    for name, quantity in quantities.items():
        if quantity.units and any(re.fullmatch(quantity.names, h) for h in (whole, without_unit)):
            return name, None
    return None


def squashed(heading: str) -> str:
    text = unicodedata.normalize("NFKC", heading).casefold()
    text = text.replace("μ", "u").replace("°", "deg").replace("τ", "tau")
    # Other letters stay, so that a unit in a wrong encoding cannot shrink to another unit.
    return re.sub(r"[\s_()\[\]{}/#%*:.\"'\u200b-]", "", text)
