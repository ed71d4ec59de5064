"""The pairs of an array from a model that defines only `sample`, and so hides its draws."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import is_readable, warn
from otfs_torch._tensors import complex_dtype
from otfs_torch.channel.descriptions import Channel, Paths
from otfs_torch.channel.draws import ArrayDraws


def as_pairs(channel: Any, draws: ArrayDraws, name: str) -> Channel:
    """The model `name`'s independent draws, one for each pair, mixed to the pairs' correlation."""
    count = draws.num_frames
    if not isinstance(channel, Channel) or channel.batch_shape not in ((), (1,), (count,)):
        got = f" of {list(channel.batch_shape)}" if isinstance(channel, Channel) else ""
        raise ValueError(
            f"{name}.sample must return Paths, Taps or LowRankTaps of batch shape [{count}], got "
            f"{type(channel).__name__}{got}; a model with antennas of its own defines sample_mimo"
        )
    if draws.num_pairs == 1:
        return channel
    field, values = next(iter(channel.tensors().items()))
    inner = values.shape[-2:]
    if isinstance(channel, Paths):
        inner = torch.broadcast_tensors(*channel.tensors().values())[0].shape[-1:]
    values = values.to(complex_dtype(values.dtype)).expand(count, *inner)
    if _differ(values):
        _warn_of_hidden_draws(channel, name)
        mixed: Any = draws.correlated(values)
    else:
        mixed = draws.steady(values.flatten(1)).view(values.shape)
    return replace(channel, **{field: mixed})


def _warn_of_hidden_draws(channel: Channel, name: str) -> None:
    if not isinstance(channel, Paths):
        warn(
            f"{name} draws taps, so each pair of antennas gets a draw of its own, and shares no "
            "delay or Doppler shift that is random; define sample_mimo to share them"
        )
    elif channel.delay.ndim > 1 and _differ(channel.delay):
        warn(
            f"{name} draws its delays, and the pairs of antennas take their gains from other "
            "draws; define sample_mimo if the gains' powers depend on the delays"
        )


def _differ(rows: Tensor) -> bool:
    return not is_readable(rows) or bool((rows != rows[:1]).any())
