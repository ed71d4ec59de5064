"""Several users who send to one base station at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from otfs_torch._checks import check_number, check_type
from otfs_torch.channel.correlation import (
    LEVELS,
    CorrelationSetting,
    by_end,
    correlations,
    level_of,
)
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths
from otfs_torch.channel.draws import Draws
from otfs_torch.channel.fading import FadingChannel
from otfs_torch.channel.joining import (
    joined_low_rank,
    joined_paths,
    joined_taps,
    on_shared_tones,
    pulses_of,
)
from otfs_torch.channel.mimo import MIMOChannel, check_antennas
from otfs_torch.channel.models import ChannelModel
from otfs_torch.grid import Grid

# Single precision resolves 140 dB, so a user further than this from the others is a mistake.
_POWER_RANGE_DB = 100


@dataclass(frozen=True)
class User:
    """One sender of an `Uplink`, with one antenna.

    Args:
        channel: the model of this user's channel, and so of its delays and Doppler shifts.
        power_db: its mean power at each receive antenna. At 0 dB it has the stated SNR.
    """

    channel: ChannelModel
    power_db: float = 0.0

    def __post_init__(self) -> None:
        check_type("a user's channel", self.channel, ChannelModel)
        check_number("power_db", self.power_db, minimum=-_POWER_RANGE_DB, maximum=_POWER_RANGE_DB)


@dataclass(frozen=True)
class Uplink(ChannelModel):
    """Users who send on the same cells: `r_a = Σ_u 10^(power_db[u]/20)·channel[a,u](s_u)`.

    User u is stream u of a link with `num_tx=len(users)`, and the users' channels are independent.
    They are drawn as `Paths` if all models draw paths of one pulse, as `Taps` if any draws those,
    and otherwise as `LowRankTaps`.

    Args:
        users: a `User` for each stream.

    Example:
        >>> import otfs_torch as ot
        >>> train, car = ot.FadingChannel("EVA", 500), ot.FadingChannel("EPA", 50)
        >>> uplink = ot.Uplink([ot.User(train), ot.User(car, power_db=-6)])
        >>> uplink.sample_mimo(ot.Grid(16, 8, "cp", 4), 5, num_tx=2, num_rx=4).channel.batch_shape
        torch.Size([5, 4, 2])
    """

    users: tuple[User, ...]

    def __post_init__(self) -> None:
        if not isinstance(self.users, Sequence):
            raise TypeError(f"users must be a list of User, got {type(self.users).__name__}")
        object.__setattr__(self, "users", tuple(self.users))
        check_antennas("the number of users", len(self.users))
        for user in self.users:
            check_type("each of users", user, User)

    @property
    def roll_off(self) -> float:
        """The largest of the users' models."""
        return max(float(getattr(user.channel, "roll_off", 0)) for user in self.users)

    def limits(self, grid: Grid) -> tuple[float, float]:
        delays, dopplers = zip(*(user.channel.limits(grid) for user in self.users), strict=True)
        return max(delays), max(dopplers)

    def for_split(self, split: str) -> "Uplink":
        users = (replace(user, channel=user.channel.for_split(split)) for user in self.users)
        return replace(self, users=tuple(users))

    def sample_mimo(
        self,
        grid: Grid,
        num_frames: int,
        *,
        num_tx: int,
        num_rx: int,
        correlation: CorrelationSetting = "low",
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
        roll_off: float | None = None,
    ) -> MIMOChannel:
        """Draw the channels `[num_frames, num_rx, users]`; see `ChannelModel.sample_mimo`.

        `correlation` is that of the base station's antennas alone: a level, which stands for its ρ
        at the base station, or a ρ, or a matrix `[num_rx, num_rx]`.
        """
        if check_antennas("num_tx", num_tx) != len(self.users):
            raise ValueError(f"{self._needs_streams}, got num_tx={num_tx}")
        correlation = _at_base_station(correlation, check_antennas("num_rx", num_rx))
        senders = []
        for number, user in enumerate(self.users):
            drawn = user.channel.sample_mimo(
                grid,
                num_frames,
                num_tx=1,
                num_rx=num_rx,
                correlation=correlation,
                generator=generator,
                dtype=dtype,
                device=device,
                roll_off=roll_off,
            ).channel
            if drawn.batch_shape != (num_frames, num_rx, 1):
                raise ValueError(
                    f"the channel of users[{number}] must have the batch shape "
                    f"{[num_frames, num_rx, 1]} (frame, rx, tx), got {list(drawn.batch_shape)}"
                )
            name, gains = next(iter(drawn.tensors().items()))
            scaled: Any = gains * 10 ** (user.power_db / 20)
            senders.append(replace(drawn, **{name: scaled}))
        return MIMOChannel(self._joined(senders, grid))

    @property
    def _needs_streams(self) -> str:
        return f"an Uplink has a stream for each user, so this one needs num_tx={len(self.users)}"

    def _draw(self, grid: Grid, draws: Draws) -> Channel:
        raise ValueError(f"{self._needs_streams} and a num_rx, and is drawn by sample_mimo")

    def _joined(self, senders: Sequence[Channel], grid: Grid) -> Channel:
        paths = [sender for sender in senders if isinstance(sender, Paths)]
        if len(paths) == len(senders) and len(pulses_of(paths)) <= 1:
            return joined_paths(paths)
        models = [user.channel for user in self.users]
        taps = [
            on_shared_tones(sender, grid, model.limits(grid), f"users[{number}]")
            if isinstance(sender, Paths)
            else sender
            for number, (sender, model) in enumerate(zip(senders, models, strict=True))
        ]
        low_rank = [sender for sender in taps if isinstance(sender, LowRankTaps)]
        if len(low_rank) < len(taps):
            return joined_taps(taps, grid)
        # Equal fading models have one basis, so it is needed only once.
        keys = [m if type(m) is FadingChannel else number for number, m in enumerate(models)]
        return joined_low_rank(low_rank, [keys.index(key) for key in keys])


def _at_base_station(correlation: CorrelationSetting, num_rx: int) -> CorrelationSetting:
    """An uplink's `correlation`, as the model of each user takes it."""
    if isinstance(correlation, str):
        correlation = LEVELS[level_of(correlation)][0]
    ends = by_end(correlation) if isinstance(correlation, Mapping) else {"rx": correlation}
    if "tx" in ends:
        raise ValueError("the users of an Uplink are independent, so correlation takes only rx")
    return "low" if correlations(ends, 1, num_rx)[1].is_white else ends
