"""A channel between several antennas."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data import default_collate
from torch.utils.data._utils.collate import default_collate_fn_map

from otfs_torch._checks import check_count, check_number
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, Taps

# Beyond the largest arrays that are built, so that only a mistake passes it.
MOST_ANTENNAS = 1024


@dataclass(frozen=True, eq=False)
class MIMOChannel:
    """Says that the last two batch axes of a channel are `[rx, tx]`: `r_a = Σ_t channel[a,t](s_t)`.

    `DDChannel` then takes waveforms `[..., tx, T]` to `[..., rx, T]`. Antenna axes never broadcast
    against a waveform's or a link's. Gradients reach the channel's tensors.

    Args:
        channel: `Paths`, `Taps` or `LowRankTaps` of the batch shape `[..., rx, tx]`. Paths that
            all pairs share may have delays and Doppler shifts of the shape `[..., 1, 1, P]`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> gain = torch.randn(5, 4, 2, 3, dtype=torch.complex64)  # frame, rx, tx, path
        >>> channel = ot.MIMOChannel(ot.Paths(gain, torch.arange(3), torch.tensor([0, 1.5, -1])))
        >>> sent = torch.randn(5, 2, 144, dtype=torch.complex64)
        >>> ot.DDChannel(ot.Grid(16, 8, "cp", 2))(sent, channel, noise_var=0.1).shape
        torch.Size([5, 4, 144])
    """

    channel: Channel

    def __post_init__(self) -> None:
        check_form(self.channel)
        shape = self.channel.batch_shape
        if len(shape) < 2 or 0 in shape[-2:]:
            raise ValueError(
                f"channel must have the batch shape [..., rx, tx], with at least one antenna at "
                f"each end, got {list(shape)}"
            )
        paths = self.channel.tensors() if isinstance(self.channel, Paths) else {}
        for name, part in paths.items():
            # A frame axis would pass for the transmit antennas whenever their counts agree.
            if part.ndim == 2 and part.shape[0] > 1:
                raise ValueError(
                    f"{name} has shape {list(part.shape)}, and the paths' [..., rx, tx] is "
                    f"{list(shape)}; make it [frames, 1, 1, P], or [1, tx, P] if it is by stream"
                )

    @property
    def num_rx(self) -> int:
        """The receive antennas."""
        return self.channel.batch_shape[-2]

    @property
    def num_tx(self) -> int:
        """The transmit antennas."""
        return self.channel.batch_shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        """The axes before rx and tx."""
        return self.channel.batch_shape[:-2]

    def tensors(self) -> dict[str, Tensor]:
        """The tensors by name."""
        return self.channel.tensors()

    def to(self, device: torch.device | str) -> "MIMOChannel":
        """The same channel on another device."""
        return MIMOChannel(self.channel.to(device))


AnyChannel = Channel | MIMOChannel


def pairs_of(channel: AnyChannel) -> Channel:
    """The channel with any antenna axes as batch axes."""
    return channel.channel if isinstance(channel, MIMOChannel) else channel


def check_form(channel: object) -> None:
    if not isinstance(channel, (Paths, Taps, LowRankTaps)):
        raise TypeError(f"channel must be Paths, Taps or LowRankTaps, got {type(channel).__name__}")


def check_antennas(name: str, count: int) -> int:
    return int(check_number(name, check_count(name, count), maximum=MOST_ANTENNAS))


def antenna_counts(num_tx: int | None, num_rx: int | None) -> tuple[int, int] | tuple[None, None]:
    """Both counts, checked and with 1 for one that is left out, or neither."""
    if num_tx is None and num_rx is None:
        return None, None
    return (
        1 if num_tx is None else check_antennas("num_tx", num_tx),
        1 if num_rx is None else check_antennas("num_rx", num_rx),
    )


def _collate(channels: Sequence[MIMOChannel], **_: Any) -> MIMOChannel:
    return MIMOChannel(default_collate([each.channel for each in channels]))


def _unflatten(children: Iterable[Any], _: None) -> MIMOChannel:
    # Past the constructor's checks, since a leaf may be anything, such as an axis for vmap.
    channel = object.__new__(MIMOChannel)
    object.__setattr__(channel, "channel", next(iter(children)))
    return channel


pytree.register_pytree_node(
    MIMOChannel,
    lambda mimo: ([mimo.channel], None),
    _unflatten,
    serialized_type_name="otfs_torch.MIMOChannel",
    flatten_with_keys_fn=lambda mimo: ([(pytree.GetAttrKey("channel"), mimo.channel)], None),
)
default_collate_fn_map[MIMOChannel] = _collate
torch.serialization.add_safe_globals([MIMOChannel])
