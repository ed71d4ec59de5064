"""The antennas of scenarios and links, which must be the same."""

from collections.abc import Mapping
from typing import Any, Protocol

from otfs_torch.channel.mimo import antenna_counts
from otfs_torch.channel.models import ChannelModel
from otfs_torch.channel.uplink import User


class HasAntennas(Protocol):
    """A scenario or a link. Both counts are None if it has no antenna axis."""

    @property
    def num_tx(self) -> int | None: ...

    @property
    def num_rx(self) -> int | None: ...


def users_of(model: ChannelModel) -> tuple[User, ...]:
    """The separate senders of an `Uplink`, or of a model that wraps one. Others have none."""
    users = getattr(model, "users", ())
    return users if isinstance(users, tuple) and all(isinstance(u, User) for u in users) else ()


def plain_correlation(value: Any) -> Any:
    """A `correlation` as data that a record can hold, in which a complex number is text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: plain_correlation(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain_correlation(item) for item in value]
    if isinstance(value, complex):
        return repr(value).strip("()") if value.imag else value.real
    return value.strip().lower() if isinstance(value, str) else value


def settled_antennas(
    num_tx: int | None, num_rx: int | None, model: ChannelModel
) -> tuple[int, int] | tuple[None, None]:
    """`num_tx` and `num_rx` with what follows for those that are left out."""
    users = len(users_of(model))
    counts = antenna_counts(users if users and num_tx is None else num_tx, num_rx)
    if users and counts[0] != users:
        raise ValueError(
            f"num_tx is {num_tx}, and the uplink has {users} users of one antenna each; leave "
            "num_tx out"
        )
    return counts


def antennas_of(part: HasAntennas) -> dict[str, Any]:
    """As arguments of `Link` or `Scenario`."""
    return {} if part.num_tx is None else {"num_tx": part.num_tx, "num_rx": part.num_rx}


def num_pairs(part: HasAntennas) -> int:
    """How many channels a frame passes through."""
    return (part.num_tx or 1) * (part.num_rx or 1)


def check_same_antennas(link: HasAntennas, scenario: HasAntennas, name: str = "the link") -> None:
    if antennas_of(link) != antennas_of(scenario):
        raise ValueError(
            f"{name} has {_shapes(link)}, and the scenario {_shapes(scenario)}; give both the same "
            "num_tx and num_rx. A system such as {model: FILE} takes the scenario's"
        )


def _shapes(part: HasAntennas) -> str:
    if part.num_tx is None:
        return "no antenna axis (waveforms [B, T])"
    return (
        f"num_tx={part.num_tx} and num_rx={part.num_rx} (waveforms [B, {part.num_tx}, T] to "
        f"[B, {part.num_rx}, T])"
    )
