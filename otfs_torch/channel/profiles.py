"""Power-delay profiles: the 3GPP tables and your own."""

import functools
import json
from dataclasses import dataclass
from typing import Any

from otfs_torch._checks import check_choice, check_number
from otfs_torch._files import shipped_folder
from otfs_torch.channel.units import check_seconds


@dataclass(frozen=True)
class DelayProfile:
    """The delays and mean powers of a channel's taps.

    Args:
        delays: in seconds.
        powers_db: relative; draws are scaled to a total mean power of 1.
        line_of_sight: the first tap is a ray of fixed amplitude.
    """

    delays: tuple[float, ...]
    powers_db: tuple[float, ...]
    line_of_sight: bool = False

    def __post_init__(self) -> None:
        delays = tuple(check_seconds("a delay", delay) for delay in self.delays)
        powers = tuple(check_number("a power", level) for level in self.powers_db)
        if not delays or len(delays) != len(powers):
            raise ValueError(
                "delays and powers_db must have the same length of at least 1, got "
                f"{len(delays)} and {len(powers)}"
            )
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "powers_db", powers)

    @classmethod
    def named(cls, name: str, delay_spread: float | None = None) -> "DelayProfile":
        """A 3GPP profile by its name, in any letter case.

        TDL-A to TDL-E (TR 38.901) and NTN-TDL-A to NTN-TDL-D (TR 38.811) need an RMS `delay_spread`
        in seconds. EPA, EVA and ETU (TS 36.104) and TDLA30, TDLB100 and TDLC300 (TS 38.101-4) have
        their own, and are stretched to it if it is given.

        Example:
            >>> from otfs_torch import DelayProfile
            >>> round(DelayProfile.named("eva").delay_spread * 1e9)
            357
        """
        tables = _tables()
        name = check_choice("profile", name, tables)
        table = tables[name]
        normalised = "delays_ns" not in table
        if delay_spread is not None:
            check_seconds("delay_spread", delay_spread)
        elif normalised:
            raise ValueError(f"{name} needs a delay_spread in seconds, such as 300e-9")
        if normalised:
            delays = [delay * delay_spread for delay in table["normalised_delays"]]
        else:
            delays = [delay * 1e-9 for delay in table["delays_ns"]]
            if delay_spread is not None:
                stretch = delay_spread / cls(tuple(delays), table["powers_db"]).delay_spread
                delays = [delay * stretch for delay in delays]
        return cls(tuple(delays), table["powers_db"], table.get("line_of_sight", False))

    @property
    def powers(self) -> tuple[float, ...]:
        """Linear, adding up to 1."""
        strongest = max(self.powers_db)
        linear = [10 ** ((level - strongest) / 10) for level in self.powers_db]
        total = sum(linear)
        return tuple(level / total for level in linear)

    @property
    def delay_spread(self) -> float:
        """The RMS delay spread in seconds."""
        taps = list(zip(self.delays, self.powers, strict=True))
        mean = sum(delay * share for delay, share in taps)
        return float(sum((delay - mean) ** 2 * share for delay, share in taps) ** 0.5)


@functools.cache
def _tables() -> dict[str, dict[str, Any]]:
    text = (shipped_folder("datasets") / "profiles.json").read_text(encoding="utf-8")
    return dict(json.loads(text))
