"""What each system of a benchmark was told, and whether its LLRs foresaw its errors.

Both follow from recorded settings, so they hold for results of any release.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from otfs_torch._config.registry import family_of
from otfs_torch.detectors.base import Detector

if TYPE_CHECKING:
    from otfs_torch.experiments.sweeps.points import Point

# Sound receivers stay within a factor of 2 on the shipped scenarios.
_FAR = 3
# Errors come in bursts, so fewer than this say nothing either way.
FEWEST_ERRORS = 50


class CalibrationWarning(UserWarning):
    """A system's bit errors are far from those that its LLRs predict."""


def told(point: "Point", links: Mapping[str, Any], scenario: Mapping[str, Any]) -> str:
    """What the point's system knew without estimating it, such as `channel, noise`."""
    link = links.get(point.label)
    if not link:
        return ""
    distortion = _type_of((link.get("detector") or {}).get("distortion"))
    error = {**scenario, **(point.swept or {})}.get("noise_var_error_db")
    is_off = any(error) if isinstance(error, (list, tuple)) else bool(error)
    noise = "wrong noise" if is_off and not link.get("bound") else "noise"
    knows = {
        "channel": knows_channel(link),
        noise: link.get("known_noise") or link.get("bound"),
        "amplifier": distortion == "KnownDistortion",
        "distortion power": distortion == "BussgangDistortion",
        "other symbols": link.get("bound"),
        "channel at the sender": _type_of(link.get("precoder")) == "WaterFillingPrecoder",
    }
    return ", ".join(fact for fact, is_known in knows.items() if is_known) or "nothing"


def knows_channel(link: Mapping[str, Any]) -> bool:
    """Whether the system with these settings is told the channel."""
    return bool(link.get("known_channel") or link.get("bound") or link.get("pilot") is None)


def is_overconfident(link: Mapping[str, Any]) -> bool:
    """Whether the system's LLRs are known to be too sure, as a loopy decoder's are."""
    detector = family_of(Detector).get(_type_of(link.get("detector")))
    is_marked = getattr(detector, "overconfident", False) and not link.get("bound")
    return bool(is_marked or link.get("code"))


def is_far(errors: int, limits: tuple[float, float], predicted: float) -> bool:
    """Whether `predicted` lies far outside the 95% `limits` on the expected `errors`."""
    if errors > predicted:
        return errors >= FEWEST_ERRORS and limits[0] > _FAR * predicted
    return predicted > _FAR * max(limits[1], FEWEST_ERRORS)


def _type_of(part: Any) -> str:
    return str(part.get("type")) if isinstance(part, Mapping) else ""
