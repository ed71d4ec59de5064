"""A link for other conditions, which shares the weights of the link that is trained."""

from collections.abc import Mapping
from typing import Any

from otfs_torch._config import Reader, describe
from otfs_torch._yaml import overridden
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.systems import build_link
from otfs_torch.link import Link
from otfs_torch.link_parts import default_estimator, has_weights

# The keys of an option that can change its link. The channel can too, by its pulse and its users.
LINK_SECTIONS = ("grid", "order", "constellation", "mask", "pilot", "num_tx", "num_rx", "link")
# For each part, the keys that must stay as they are once it has weights.
_TIES = {
    "constellation": ("order", "constellation"),
    "precoder": ("grid", "mask", "link.waveform"),
    "pilot": ("grid", "mask", "pilot", "num_tx", "link.waveform"),
    "waveform": ("grid",),
    "transmit_pulse": ("grid",),
    "receive_pulse": ("grid",),
    "detector": (),
    "estimator": (),
}
_PULSES = ("transmit_pulse", "receive_pulse")
_FROM_SCENARIO = ("grid", "order", "mask", "out_of_band")


def relinked(link: Link, home: Scenario, scenario: Scenario, changes: Mapping[str, Any]) -> Link:
    """`link`, which was made for `home`, in `scenario` and with `changes` to its arguments.

    Parts with weights are the same objects in both. It is on `link`'s device, in its precision.
    """
    if "model" in changes:
        raise ValueError("link.model cannot vary, since every draw trains the same weights")
    moved = {key for key in LINK_SECTIONS[:-1] if not _is_same(home, scenario, key)}
    changes = {k: v for k, v in changes.items() if (k, v) != ("waveform", link.waveform)}
    moved |= {f"link.{key.partition('.')[0]}" for key in changes}
    for name, ties in _TIES.items():
        clash = [key for key in (*ties, f"link.{name}") if key in moved]
        if clash and has_weights(getattr(link, name)):
            raise ValueError(
                f"this changes {clash[0]}, and the link's {name} has weights that fit only its "
                f"own; keep {clash[0]} out of the mixture, or use a {name} without weights"
            )
    settings = _inherited(link, home, scenario, moved)
    for name in {key.partition(".")[0] for key in changes if "." in key} - changes.keys():
        part = settings.get(name, getattr(scenario, name, None))
        settings[name] = describe(part, skip="grid")
    settings = overridden(settings, changes)
    if settings.get("pilot", scenario.pilot) is None and "estimator" not in changes:
        settings.pop("estimator", None)
    found = build_link(scenario, settings, Reader("", "link", allow_imports=True))
    if link.trainable_pulses:
        found.transmit_pulse, found.receive_pulse = link.transmit_pulse, link.receive_pulse
    _check_is_shared(found, link)
    shared, like = set(link.modules()), link.constellation.zeros()
    for part in set(found.children()) - shared:
        part.to(like.device, like.dtype)
    return found


def _inherited(link: Link, home: Scenario, scenario: Scenario, moved: set[str]) -> dict[str, Any]:
    """The arguments that come from `link`. Those left out are the scenario's plain ones."""
    starts = link.constructor_arguments()
    settings: dict[str, Any] = {"detector": link.detector, "waveform": link.waveform}
    settings |= {name: starts[name] for name in _PULSES if not link.trainable_pulses}
    if "pilot" not in moved:
        settings["pilot"] = link.pilot
    if not _is_like(link.estimator, default_estimator(link.pilot)):
        settings["estimator"] = link.estimator
    if not moved & {"order", "constellation"}:
        settings["constellation"] = link.constellation
    elif "constellation" not in moved and not _is_like(
        link.constellation, home.plain_constellation()
    ):
        settings["constellation"] = _loosened(link.constellation)
    if not moved & {"grid", "mask"}:
        settings["precoder"] = link.precoder
    elif link.precoder is not None and (home.mask is None or scenario.mask is not None):
        plain = home.mask and _loosened(home.mask.plain_precoder(home.grid))
        if _loosened(link.precoder) != plain:
            settings["precoder"] = _loosened(link.precoder)
    return settings


def _check_is_shared(found: Link, link: Link) -> None:
    trained = set(link.parameters())
    for name, weight in found.named_parameters():
        if weight not in trained:
            raise ValueError(
                f"this gives the link a new {name.partition('.')[0]} with weights, which would be "
                "neither trained nor saved; give such a part to the link that is trained"
            )


def _loosened(part: Any) -> dict[str, Any]:
    """A part's settings, less those that a scenario supplies."""
    return {key: value for key, value in describe(part).items() if key not in _FROM_SCENARIO}


def _is_same(home: Scenario, scenario: Scenario, key: str) -> bool:
    before, after = getattr(home, key), getattr(scenario, key)
    return before is after or describe(before) == describe(after)


def _is_like(part: Any, plain: Any) -> bool:
    return type(part) is type(plain) and describe(part) == describe(plain)
