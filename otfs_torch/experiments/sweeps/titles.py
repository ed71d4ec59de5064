"""What tables and figures call a scenario, and a system at some swept values."""

from collections.abc import Mapping
from typing import Any

from otfs_torch.experiments.sweeps.swept import SYSTEMS, short_texts

# The default name, and that of any file `scenario.yaml`.
_UNNAMED = "scenario"


def scenario_title(settings: Mapping[str, Any], swept: Mapping[str, Any] | None = None) -> str:
    """The scenario's name. Without one, its frame, antennas and channel, unless `swept`."""
    name = str(settings.get("name") or "")
    if name.strip().lower() not in ("", _UNNAMED):
        return name
    grid, channel = (settings.get(part) or {} for part in ("grid", "channel"))
    varied, parts = set(swept or ()), []
    if grid and not varied & {"grid", "grid.num_delay", "grid.num_doppler"}:
        parts.append(f"{grid.get('num_delay')} × {grid.get('num_doppler')} frame")
    if settings.get("num_rx") and not varied & {"num_tx", "num_rx", "channel", "channel.users"}:
        users = channel.get("users")
        senders = f"{len(users)} users" if users else settings.get("num_tx")
        parts.append(f"{senders} to {settings['num_rx']} antennas")
    if channel and not varied & {"channel", "channel.type", "channel.profile"}:
        profile, kind = channel.get("profile"), str(channel.get("type")).rpartition(":")[2]
        parts.append(profile if isinstance(profile, str) else kind)
    return ", ".join(parts)


def short_key(key: str, sweep: Mapping[str, Any]) -> str:
    """The shortest end of a swept key that no other one has. A system's key keeps its part."""
    parts = key.split(".")
    for count in range(2 if key.startswith(SYSTEMS) and len(parts) > 3 else 1, len(parts)):
        end = ".".join(parts[-count:])
        if not any(f".{other}".endswith(f".{end}") for other in sweep if other != key):
            return end
    return key


def short_value(key: str, value: Any, sweep: Mapping[str, list[Any]]) -> str:
    return short_texts(sweep[key])[sweep[key].index(value)]


def short_values(values: Mapping[str, Any], sweep: Mapping[str, list[Any]]) -> str:
    """Such as `speed_kmh = 120, order = 16`."""
    return ", ".join(
        f"{short_key(key, sweep)} = {short_value(key, value, sweep)}"
        for key, value in values.items()
    )
