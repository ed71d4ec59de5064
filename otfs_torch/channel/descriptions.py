"""The three ways to write down a channel: paths, taps, and taps on a basis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from otfs_torch._checks import check_count, check_number, check_signal, check_type
from otfs_torch._tensors import complex_dtype, matmul

_MAX_PATHS = 2**16
_LAG_RANGE = 2**31


def check_roll_off(roll_off: float) -> float:
    return check_number("roll_off", roll_off, minimum=0, maximum=1)


@dataclass(frozen=True, eq=False)
class Paths:
    """Discrete paths: `r[t] = Σ_i h_i·exp(j2π·k_i(t − l_i)/(N·Ms))·s[t − l_i]`.

    t = 0 is the first sample after the first prefix, and s is zero outside the frame. The three
    tensors are `[..., P]` and broadcast against each other.

    Args:
        gain: h, complex or real.
        delay: l, in samples. An integer dtype takes the fast whole-sample route. A floating one
            is a sinc interpolation over the lags ⌊l⌋−6 to ⌊l⌋+7, and has a gradient.
        doppler: k, in bins of `grid.doppler_resolution` Hz, whole or fractional, of either sign.
        roll_off: β, from 0 to 1. Above 0, the samples are sent and received with root-raised-cosine
            pulses, so the sinc becomes `sinc(x)·cos(πβx)/(1 − (2βx)²)`, with x the lag less l.
            With OTFS this is ODDM in its sampled form. The signal takes 1 + β times the bandwidth.
    """

    gain: Tensor
    delay: Tensor
    doppler: Tensor
    roll_off: float = 0.0

    def __post_init__(self) -> None:
        # A tracer may hold the number as a symbol, which was checked before it was traced.
        if not torch.compiler.is_compiling():
            object.__setattr__(self, "roll_off", check_roll_off(self.roll_off))
        for name in ("gain", "delay", "doppler"):
            value = getattr(self, name)
            check_type(name, value, Tensor)
            if value.dtype == torch.bool or (name != "gain" and value.is_complex()):
                raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
        shapes = [list(value.shape) for value in self.tensors().values()]
        try:
            shape = torch.broadcast_shapes(*shapes)
        except RuntimeError:
            shape = torch.Size()
        if not shape:
            raise ValueError(
                f"gain, delay and doppler must broadcast to one shape [..., P], got {shapes}"
            )
        if not 1 <= shape[-1] <= _MAX_PATHS:
            raise ValueError(
                f"a channel must have 1 to {_MAX_PATHS:,} paths, got {shape[-1]:,}"
                + (f" ({shape[-1] * 8 / 2**20:,.1f} MiB for every sample)" if shape[-1] else "")
            )

    @property
    def batch_shape(self) -> torch.Size:
        """The axes before P."""
        return torch.broadcast_shapes(self.gain.shape, self.delay.shape, self.doppler.shape)[:-1]

    def tensors(self) -> dict[str, Tensor]:
        """The tensors by name."""
        return {"gain": self.gain, "delay": self.delay, "doppler": self.doppler}

    def to(self, device: torch.device | str) -> "Paths":
        """The same channel on another device."""
        gain, delay, doppler = (part.to(device) for part in self.tensors().values())
        return Paths(gain, delay, doppler, self.roll_off)

    def rounded(self, delay: bool = True, doppler: bool = True) -> "Paths":
        """The same draws with whole delays, whole Doppler shifts, or both."""
        return Paths(
            self.gain,
            self.delay.round().long() if delay else self.delay,
            self.doppler.round() if doppler else self.doppler,
            self.roll_off,
        )


@dataclass(frozen=True, eq=False)
class Taps:
    """Time-varying taps: `r[i] = Σ_j taps[i,j]·s[i − first_lag − j]`.

    Args:
        taps: complex `[..., T, L]`. i counts the samples of the output, prefixes included.
        first_lag: the lag of the first tap in samples, negative for a sinc's early taps.
    """

    taps: Tensor
    first_lag: int = 0

    def __post_init__(self) -> None:
        check_signal("taps", self.taps, (None, None), "sample, lag")
        check_count("first_lag", self.first_lag, -_LAG_RANGE)
        if self.taps.shape[-1] == 0:
            raise ValueError(f"taps must have at least one lag, got shape {list(self.taps.shape)}")

    @property
    def batch_shape(self) -> torch.Size:
        """The axes before T and L."""
        return self.taps.shape[:-2]

    def tensors(self) -> dict[str, Tensor]:
        """The tensors by name."""
        return {"taps": self.taps}

    def to(self, device: torch.device | str) -> "Taps":
        """The same channel on another device."""
        return Taps(self.taps.to(device), self.first_lag)


@dataclass(frozen=True, eq=False)
class LowRankTaps:
    """`Taps` on a short basis of time functions: `taps[i,j] = Σ_q basis[q,i]·weights[q,j]`.

    Rayleigh fading and channel estimates take this form, which is Q·(L+T) numbers instead of L·T.

    Args:
        weights: complex `[..., Q, L]`.
        basis: complex `[Q, T]`, shared by all frames.
        first_lag: as for `Taps`.
    """

    weights: Tensor
    basis: Tensor
    first_lag: int = 0

    def __post_init__(self) -> None:
        check_signal("basis", self.basis, (None, None), "function, sample")
        if self.basis.ndim != 2:
            raise ValueError(f"basis must have shape [Q, T], got {list(self.basis.shape)}")
        check_signal("weights", self.weights, (len(self.basis), None), "function, lag")
        check_count("first_lag", self.first_lag, -_LAG_RANGE)
        if 0 in self.weights.shape[-2:]:
            raise ValueError(f"weights must not be empty, got shape {list(self.weights.shape)}")

    @property
    def batch_shape(self) -> torch.Size:
        """The axes before Q and L."""
        return self.weights.shape[:-2]

    def tensors(self) -> dict[str, Tensor]:
        """The tensors by name."""
        return {"weights": self.weights, "basis": self.basis}

    def to(self, device: torch.device | str) -> "LowRankTaps":
        """The same channel on another device."""
        return LowRankTaps(self.weights.to(device), self.basis.to(device), self.first_lag)

    def to_taps(self) -> Taps:
        """The same channel with every tap written out."""
        basis = self.basis.to(complex_dtype(self.weights.dtype))
        return Taps(matmul(basis.mT, self.weights), self.first_lag)


Channel = Paths | Taps | LowRankTaps


def _collate(channels: Sequence[Any], **_: Any) -> Channel:
    """Channels of one form and shape as one, with a new first batch axis."""
    first = channels[0]
    if isinstance(first, Paths):
        if any(paths.roll_off != first.roll_off for paths in channels):
            raise ValueError("the channels of one batch must have the same roll_off")
        whole = [torch.broadcast_tensors(*paths.tensors().values()) for paths in channels]
        gain, delay, doppler = map(torch.stack, zip(*whole, strict=True))
        return Paths(gain, delay, doppler, first.roll_off)
    if any(channel.first_lag != first.first_lag for channel in channels):
        raise ValueError("the channels of one batch must have the same first_lag")
    if isinstance(first, Taps):
        return Taps(torch.stack([channel.taps for channel in channels]), first.first_lag)
    if not all(torch.equal(channel.basis, first.basis) for channel in channels):
        raise ValueError("the channels of one batch must have the same basis; use to_taps()")
    weights = torch.stack([channel.weights for channel in channels])
    return LowRankTaps(weights, first.basis, first.first_lag)


def _register(kind: type, constant: str, *names: str) -> None:
    """Make `kind` a pytree with the leaves `names`, which a `DataLoader` can batch."""

    def flatten(channel: Any) -> tuple[list[Any], float | None]:
        value = getattr(channel, constant)
        # Programs that were exported before paths had a roll_off hold None in its place.
        context = None if kind is Paths and not value else value
        return [getattr(channel, name) for name in names], context

    def flatten_with_keys(channel: Any) -> tuple[list[Any], float | None]:
        leaves, context = flatten(channel)
        return list(zip(map(pytree.GetAttrKey, names), leaves, strict=True)), context

    def unflatten(leaves: Iterable[Any], context: float | None) -> Any:
        # Past the constructor's checks, since a leaf may be anything, such as an axis for vmap.
        channel: Any = object.__new__(kind)
        for name, leaf in zip(names, leaves, strict=True):
            object.__setattr__(channel, name, leaf)
        if context is not None:
            object.__setattr__(channel, constant, context)
        return channel

    pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"otfs_torch.{kind.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )
    default_collate_fn_map[kind] = _collate
    # A saved torch.export program holds its example inputs, which load with weights_only.
    torch.serialization.add_safe_globals([kind])


_register(Paths, "roll_off", "gain", "delay", "doppler")
_register(Taps, "first_lag", "taps")
_register(LowRankTaps, "first_lag", "weights", "basis")
