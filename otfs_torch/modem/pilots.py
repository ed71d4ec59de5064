"""Pilot patterns: which cells are reserved, and what they carry."""

import math
from abc import ABC
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_choice, check_count, check_number
from otfs_torch._tensors import phasor
from otfs_torch.channel.descriptions import check_roll_off
from otfs_torch.channel.models import left_out_at_zero
from otfs_torch.grid import Grid


@dataclass(frozen=True, eq=False)
class _Pattern:
    max_delay: int
    max_doppler: float
    early_taps: int = 0
    boost_db: float = 0.0
    roll_off: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        check_count("max_delay", self.max_delay, 0)
        check_number("max_doppler", self.max_doppler, minimum=0)
        check_count("early_taps", self.early_taps, 0)
        check_number("boost_db", self.boost_db, minimum=-60, maximum=60)
        check_roll_off(self.roll_off)

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `roll_off` out while it is 0."""
        return left_out_at_zero(self, "roll_off")

    def pattern(self, grid: Grid, waveform: str = "otfs") -> tuple[Tensor, Tensor]:
        """The complex pilot values, and the bool mask of the cells that carry no data.

        Both have the shape of the named waveform's cells: `[N, M]` for `"ofdm"` and
        `"dft-s-ofdm"`, and `[M, N]` for our others. A value outside the mask is added to the data.
        """
        raise NotImplementedError(f"{type(self).__name__} must define pattern")

    def stream_patterns(self, grid: Grid, waveform: str, num_streams: int) -> tuple[Tensor, Tensor]:
        """`pattern` for a link that sends several streams, one from each antenna.

        Returns:
            Each stream's values, `[num_streams, rows, columns]`, and one bool mask
                `[rows, columns]` of the cells that carry no data in any stream.
        """
        raise one_pattern_error(self, num_streams)

    def window(self, grid: Grid, reserved: Tensor) -> Tensor:
        """The received cells that the channel is first estimated from, as a bool mask.

        By default they are the `reserved` ones of `pattern`, or all if there are none.
        """
        return reserved if reserved.any() else ~reserved


@dataclass(frozen=True, eq=False, repr=False)
class Pilot(_Pattern, nn.Module, ABC):
    """Known symbols in each frame, from which the receiver estimates the channel.

    A pilot of your own subclasses this and defines `pattern`. The link asks for it on every call,
    so the values may come from parameters, which then train. The mask must stay the same. Data has
    energy 1 in each cell, so scale the values to the energy of the cells that they displace.
    For a link with `num_tx` above 1, define `stream_patterns`.

    Args:
        max_delay: the latest path that it is meant to measure, in samples.
        max_doppler: the largest Doppler shift, in bins.
        early_taps: above 0, the estimators expect fractional delays.
        boost_db: for `pattern` to apply, if it offers a boost.
        roll_off: of the raised cosine that the estimators expect of fractional delays.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class Corner(ot.Pilot):
        ...     def __init__(self):
        ...         super().__init__(max_delay=1, max_doppler=1)
        ...         self.row = torch.nn.Parameter(torch.eye(8)[0])
        ...     def pattern(self, grid, waveform="otfs"):
        ...         reserved = torch.arange(grid.num_delay)[:, None].expand(grid.shape) < 3
        ...         row = self.row / self.row.norm() * 24**0.5
        ...         return torch.nn.functional.pad(row[None], (0, 0, 1, 14)), reserved
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 1), pilot=Corner())
        >>> [name for name, _ in link.named_parameters()]
        ['pilot.row']
    """

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        super().__post_init__()

    def __repr__(self) -> str:
        return nn.Module.__repr__(self)

    def extra_repr(self) -> str:
        return f"max_delay={self.max_delay}, max_doppler={self.max_doppler:g}"


# Only the dataclasses among its subclasses are frozen.
Pilot.__setattr__ = nn.Module.__setattr__  # type: ignore[method-assign]

# The fixed pilots are plain values, which count as `Pilot`s without being modules: a frozen module
# would fail in any model that holds it, at the first `train()`.
if TYPE_CHECKING:
    _Fixed = Pilot
else:
    _Fixed = Pilot.register(type("_Fixed", (_Pattern,), {}))


@dataclass(frozen=True)
class EmbeddedPilot(_Fixed):
    """One OTFS pilot in a guard of zeros, carrying the energy of the cells that it displaces.

    With `span = max_delay + early_taps` the guard is the first `2·span + 1` delay rows, and the
    pilot sits at delay `span` and Doppler `N // 2`. With G cells in the guard, its own included,
    its amplitude is `√G·10^(boost_db/20)`. See Raviteja, Phan and Hong, "Embedded Pilot-Aided
    Channel Estimation for OTFS in Delay-Doppler Channels".

    It needs room for the guard, and `max_doppler ≤ N/2`. Its one precoder is OTFS's
    `SubcarrierPrecoder`, on whose narrow grid it then lies. Data leaks into the guard there, since
    delays fall between the narrow rows, and counts as noise.
    `pattern(grid)` gives the values and the bool mask of the guard, both `[M, N]`.

    OTSM has the same pattern. On AFDM the pilot is one chirp, with `(span + 1)·2·M·N·c1 − 1` empty
    ones on each side, and the rates must be fixed. Other waveforms refuse it.

    S streams share one guard of `(S + 1)·span + S` rows, in which their pilots lie `span + 1` rows
    apart. On AFDM they likewise share the empty chirps between them.

    Args:
        max_delay: the latest path, in samples.
        max_doppler: the largest Doppler shift, in bins.
        early_taps: room for the taps that a fractional delay puts before lag 0. Above 0, the
            estimators expect fractional delays.
        boost_db: pilot energy over the energy of the data that its cells could have carried.
        guard: `"full"` clears whole rows. `"reduced"` clears `2·⌈max_doppler⌉` bins on each side
            of the pilot; with fractional Doppler, data then leaks into it and counts as noise.
        roll_off: of the raised cosine that the estimators expect of fractional delays.

    Example:
        >>> import torch, otfs_torch as ot
        >>> pilot = ot.EmbeddedPilot(max_delay=2, max_doppler=1)
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), pilot=pilot)
        >>> values, reserved = pilot.pattern(link.grid)
        >>> values.nonzero().tolist(), int(reserved.sum()), link.num_symbols
        ([[2, 4]], 40, 88)
    """

    guard: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "guard", check_choice("guard", self.guard, ("full", "reduced")))

    def position(self, grid: Grid) -> tuple[int, int]:
        """The pilot's (delay, Doppler) cell, or that of the first stream's."""
        return self.max_delay + self.early_taps, grid.num_doppler // 2

    def pattern(self, grid: Grid, waveform: str = "otfs") -> tuple[Tensor, Tensor]:
        values, reserved = EmbeddedPilot.stream_patterns(self, grid, waveform, 1)
        return values[0], reserved

    def stream_patterns(self, grid: Grid, waveform: str, num_streams: int) -> tuple[Tensor, Tensor]:
        if waveform == "afdm":
            raise ValueError("on AFDM the guard depends on c1, so ask chirp_pattern for it")
        if waveform not in ("otfs", "otsm"):
            raise ValueError(
                "an EmbeddedPilot needs waveform='otfs', 'otsm' or 'afdm'; use ScatteredPilot for "
                "OFDM, and SuperimposedPilot for any waveform"
            )
        if waveform == "otsm" and self.guard != "full":
            raise ValueError("Doppler spreads over all sequencies, so OTSM needs guard='full'")
        row, column = self.position(grid)
        rows = num_streams * (row + 1) + row
        if rows > grid.num_data_rows:
            raise ValueError(
                f"max_delay={self.max_delay} with early_taps={self.early_taps} needs a guard of "
                f"{rows} delay rows{for_streams(num_streams)}, and the grid has "
                f"{grid.num_data_rows}"
            )
        if 2 * self.max_doppler > grid.num_doppler:
            raise ValueError(
                f"max_doppler must be at most {grid.num_doppler / 2:g}, half the grid's Doppler "
                f"bins, got {self.max_doppler:g}"
            )
        reach = grid.num_doppler if self.guard == "full" else 2 * math.ceil(self.max_doppler)
        reserved = torch.zeros(grid.shape, dtype=torch.bool)
        reserved[:rows, max(0, column - reach) : column + reach + 1] = True
        values = torch.zeros(num_streams, *grid.shape, dtype=torch.complex128)
        amplitude = math.sqrt(int(reserved.sum())) * 10 ** (self.boost_db / 20)
        for stream in range(num_streams):
            values[stream, row + stream * (row + 1), column] = amplitude
        return values, reserved

    def window(self, grid: Grid, reserved: Tensor) -> Tensor:
        # The data's echoes fill the first rows, and the edges of a reduced guard.
        window = reserved.clone()
        window[: self.max_delay] = False
        if self.guard == "reduced":
            offset = torch.arange(grid.num_doppler) - self.position(grid)[1]
            window[:, offset.abs() > math.ceil(self.max_doppler)] = False
        return window

    def chirp_pattern(
        self, grid: Grid, c1: float, num_streams: int = 1
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The values, the guard and the window, each `[M, N]`, on AFDM with the chirp rate `c1`.

        The values of several streams are `[num_streams, M, N]`.
        """
        step = round(2 * grid.num_cells * c1, 9)
        if self.guard != "full":
            raise ValueError("on AFDM c1 sets the guard's width, so leave guard='full'")
        if abs(step) < 2 * math.ceil(self.max_doppler) + 1:
            raise ValueError(
                f"with max_doppler={self.max_doppler:g} the echoes of two delays overlap, since "
                f"they are {abs(step):g} chirps apart; use AFDM(max_doppler={self.max_doppler:g})"
            )
        width = math.ceil((self.max_delay + self.early_taps + 1) * abs(step)) - 1
        chirps = num_streams * (width + 1) + width
        if chirps >= grid.num_cells:
            raise ValueError(
                f"max_delay={self.max_delay} with early_taps={self.early_taps} needs a guard of "
                f"{chirps} chirps{for_streams(num_streams)}, and the frame has {grid.num_cells}; "
                "lower c1"
            )
        index = torch.arange(grid.num_cells).view(grid.shape)
        offset = index - width - (width + 1) * torch.arange(num_streams).view(-1, 1, 1)
        reserved, delay = index < chirps, -offset.double() / step
        is_echo = (delay > -self.early_taps - 0.5) & (delay < self.max_delay + 0.5)
        amplitude = math.sqrt(chirps) * 10 ** (self.boost_db / 20)
        values = (offset == 0).to(torch.complex128) * amplitude
        return values.squeeze(0), reserved, reserved & is_echo.any(0)


@dataclass(frozen=True)
class ScatteredPilot(_Fixed):
    """OFDM pilots on every `spacing`-th subcarrier of every symbol, shifted by one each symbol.

    Subcarrier m of symbol n has a pilot where `spacing` divides `m − n`. Its value is the chirp
    `10^(boost_db/20)·exp(jπ·m² / (M·spacing))`, which keeps the peak power low.

    It needs an OFDM link, and `(max_delay + early_taps + 1)·spacing ≤ M`. Behind a
    `SubcarrierPrecoder`, m and M count the allowed subcarriers, by rising frequency.
    `pattern(grid)` gives the values and the bool mask of their cells, both `[N, M]`.

    Of S streams, stream t has the same comb t subcarriers higher, and leaves the others' combs
    empty. Its values are √S times as large, which keeps its energy. `spacing` must pass S.

    Args:
        max_delay: the latest path, in samples.
        max_doppler: the largest Doppler shift, in bins.
        early_taps: the taps that a fractional delay puts before lag 0. Above 0, the estimators
            expect fractional delays.
        boost_db: a pilot's energy over that of a data symbol.
        spacing: the subcarriers from one pilot to the next, at least 2.
        roll_off: of the raised cosine that the estimators expect of fractional delays.

    Example:
        >>> import torch, otfs_torch as ot
        >>> pilot = ot.ScatteredPilot(max_delay=2, max_doppler=1, spacing=4)
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), pilot=pilot, waveform="ofdm")
        >>> values, reserved = pilot.pattern(link.grid)
        >>> reserved[1].nonzero().flatten().tolist(), link.pilot_overhead
        ([1, 5, 9, 13], 0.25)
    """

    spacing: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("spacing", self.spacing, 2)

    def pattern(self, grid: Grid, waveform: str = "ofdm") -> tuple[Tensor, Tensor]:
        values, reserved = ScatteredPilot.stream_patterns(self, grid, waveform, 1)
        return values[0], reserved

    def stream_patterns(self, grid: Grid, waveform: str, num_streams: int) -> tuple[Tensor, Tensor]:
        if waveform != "ofdm":
            raise ValueError(
                "a ScatteredPilot needs waveform='ofdm'; use EmbeddedPilot for OTFS, OTSM and "
                "AFDM, and SuperimposedPilot for any waveform"
            )
        taps = self.max_delay + self.early_taps + 1
        if taps * self.spacing > grid.num_delay:
            raise ValueError(
                f"spacing must be at most {grid.num_delay // taps} to resolve {taps} taps on "
                f"{grid.num_delay} subcarriers, got {self.spacing}"
            )
        if self.spacing <= num_streams:
            raise ValueError(
                f"the combs of {num_streams} streams leave no subcarrier for data at "
                f"spacing={self.spacing}; {taps} taps on {grid.num_delay} subcarriers allow a "
                f"spacing of up to {grid.num_delay // taps}"
            )
        symbol = torch.arange(grid.num_doppler).unsqueeze(-1)
        subcarrier = torch.arange(grid.num_delay)
        combs = (subcarrier - symbol) % self.spacing == torch.arange(num_streams).view(-1, 1, 1)
        chirp = subcarrier.double() ** 2 / (2 * grid.num_delay * self.spacing)
        amplitude = math.sqrt(num_streams) * 10 ** (self.boost_db / 20)
        return phasor(chirp, torch.complex128) * amplitude * combs, combs.any(0)


def for_streams(num_streams: int) -> str:
    return f" for {num_streams} streams" if num_streams > 1 else ""


def one_pattern_error(pilot: object, num_streams: int) -> ValueError:
    return ValueError(
        f"{type(pilot).__name__} gives one pattern, and the link sends {num_streams} streams that "
        "each need their own; define stream_patterns(grid, waveform, num_streams)"
    )


def patterns_of(pilot: Pilot, grid: Grid, waveform: str, num_streams: int) -> tuple[Tensor, Tensor]:
    """The `pattern` of one stream, or the `stream_patterns` of several."""
    if num_streams == 1:
        return pilot.pattern(grid, waveform)
    # A subclass that changes only `pattern` would otherwise send its parent's pilots.
    names = {"pattern", "stream_patterns"}
    if "stream_patterns" not in next(vars(k) for k in type(pilot).__mro__ if names & {*vars(k)}):
        raise one_pattern_error(pilot, num_streams)
    return pilot.stream_patterns(grid, waveform, num_streams)


def is_plain_value(pilot: Pilot) -> bool:
    """Whether a link must hold `pilot` as a value and not as a module, so that it cannot learn."""
    if isinstance(pilot, nn.Module) and "__dataclass_params__" not in vars(type(pilot)):
        return False
    held = [*vars(pilot).values(), *(pilot.parameters() if isinstance(pilot, nn.Module) else ())]
    if any(isinstance(value, (nn.Parameter, nn.Module)) for value in held):
        raise TypeError(
            f"{type(pilot).__name__} is a frozen dataclass, so its weights would neither train nor "
            "be saved; write a plain subclass of Pilot, which may call another pilot's pattern"
        )
    return True
