"""A scenario's channels as plain tensors whose shapes are the same for every frame."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._checks import check_choice, check_count, check_memory
from otfs_torch.channel.descriptions import Paths, Taps
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, pairs_of
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LATE_TAPS, to_taps
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.grid import Grid

FORMS = ("paths", "fractional-paths", "taps")


@dataclass(frozen=True)
class PathsForm:
    """`gain`, `delay` and `doppler`, each `[B, P]` or `[B, rx, tx, P]`."""

    names: ClassVar = ["gain", "delay", "doppler"]

    num_paths: int
    is_fractional: bool
    max_delay: float
    roll_off: float

    def tensors(self, channel: AnyChannel) -> dict[str, Tensor]:
        gain, delay, doppler = torch.broadcast_tensors(*channel.tensors().values())
        gain = gain.to(torch.promote_types(gain.dtype, torch.complex64))
        delay = delay.to(gain.real.dtype if self.is_fractional else torch.int64)
        parts = {"gain": gain, "delay": delay, "doppler": doppler.to(gain.real.dtype)}
        more = self.num_paths - gain.shape[-1]
        return {name: pad(part, (0, more)).contiguous() for name, part in parts.items()}

    def channel(self, tensors: Mapping[str, Tensor]) -> AnyChannel:
        paths = Paths(tensors["gain"], tensors["delay"], tensors["doppler"], self.roll_off)
        return MIMOChannel(paths) if paths.gain.ndim > 2 else paths

    def facts(self) -> dict[str, Any]:
        if self.is_fractional:
            return {"channel_form": "fractional-paths", "roll_off": self.roll_off}
        return {"channel_form": "paths", "max_delay": math.ceil(self.max_delay)}


@dataclass(frozen=True)
class TapsForm:
    """`taps`, `[B, T, L]` or `[B, rx, tx, T, L]`, on the lags from `first_lag` to `last_lag`."""

    names: ClassVar = ["taps"]

    grid: Grid
    first_lag: int
    last_lag: int

    def tensors(self, channel: AnyChannel) -> dict[str, Tensor]:
        count = pairs_of(channel).batch_shape.numel() * (self.last_lag - self.first_lag + 1)
        check_memory("these taps", 8 * count * self.grid.num_samples, "use fewer lags")
        found = to_taps(channel, self.grid)
        first, last = found.first_lag, found.first_lag + found.taps.shape[-1] - 1
        if first < self.first_lag or last > self.last_lag:
            raise ValueError(
                f"a channel has taps on the lags {first} to {last}, outside {self.first_lag} to "
                f"{self.last_lag}; widen --lags (lags=)"
            )
        return {"taps": pad(found.taps, (first - self.first_lag, self.last_lag - last))}

    def channel(self, tensors: Mapping[str, Tensor]) -> AnyChannel:
        taps = Taps(tensors["taps"], self.first_lag)
        return MIMOChannel(taps) if taps.taps.ndim > 3 else taps

    def facts(self) -> dict[str, Any]:
        return {"channel_form": "taps", "first_lag": self.first_lag}


ChannelForm = PathsForm | TapsForm


def choose_form(
    scenario: Scenario,
    drawn: AnyChannel,
    name: str | None = None,
    num_paths: int | None = None,
    lags: Sequence[int] | None = None,
) -> ChannelForm:
    """The form of that `name` for channels like `drawn`. By default paths stay paths."""
    pairs, (longest, _) = pairs_of(drawn), scenario.channel.limits(scenario.grid)
    if name is None:
        name = "paths" if isinstance(pairs, Paths) and lags is None else "taps"
    name = check_choice("channel_form", name, FORMS)
    if (num_paths if name == "taps" else lags) is not None:
        unused = "num_paths" if name == "taps" else "lags"
        raise ValueError(f"{unused} does not apply to a channel that is given as {name}")
    if name == "taps":
        return TapsForm(scenario.grid, *_lags(drawn, scenario.grid, longest, lags))
    if not isinstance(pairs, Paths):
        raise ValueError(
            f"the channel of {scenario.name} fades, and has no paths; give it as taps, or draw "
            "rays with channel.fading: rays"
        )
    count = torch.broadcast_tensors(*pairs.tensors().values())[0].shape[-1]
    count = count if num_paths is None else check_count("num_paths", num_paths, count)
    is_fractional = name == "fractional-paths" or pairs.delay.is_floating_point()
    return PathsForm(count, is_fractional, longest, pairs.roll_off)


def _lags(
    drawn: AnyChannel, grid: Grid, longest: float, asked: Sequence[int] | None
) -> tuple[int, int]:
    if asked is not None:
        if not isinstance(asked, Sequence) or len(asked) != 2:
            raise ValueError(f"lags must be the first and the last, such as (0, 6), got {asked!r}")
        first = check_count("the first lag", asked[0], -grid.num_samples)
        return first, check_count("the last lag", asked[1], first)
    pairs = pairs_of(drawn)
    if not isinstance(pairs, Paths):
        count = next(iter(pairs.tensors().values())).shape[-1]
        return pairs.first_lag, pairs.first_lag + count - 1
    first = min(0, math.floor(pairs.delay.min()))
    if pairs.delay.is_floating_point():
        return first - SINC_EARLY_TAPS, math.floor(longest) + SINC_LATE_TAPS
    return first, math.ceil(longest)
