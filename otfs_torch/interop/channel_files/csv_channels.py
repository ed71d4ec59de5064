"""Channel models from CSV files: lists of paths, and power-delay profiles."""

import math
import re
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from otfs_torch._checks import check_choice, check_memory, warn
from otfs_torch._tensors import complex_dtype, power
from otfs_torch.channel.descriptions import Channel, Paths, check_roll_off
from otfs_torch.channel.draws import ArrayDraws
from otfs_torch.channel.fading import FadingChannel
from otfs_torch.channel.mean_power import coherent_power, kept_share
from otfs_torch.channel.models import ChannelModel, Draws, left_out_at_zero
from otfs_torch.channel.profiles import DelayProfile
from otfs_torch.channel.ranges import Range, shown
from otfs_torch.channel.units import LONGEST_DELAY, check_delay
from otfs_torch.grid import Grid
from otfs_torch.interop.channel_files.headings import Quantity, squashed
from otfs_torch.interop.channel_files.measured import DEFAULT_SPLIT, MeasuredChannel, checked_digest
from otfs_torch.interop.channel_files.tables import Table

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_OF = "(path|tap|excess|relative|rel|average|avg|mean)*"
_DELAY = Quantity(
    f"{_OF}(delays?|tau)",
    {
        "ns": "ns|nsec|nanoseconds?",
        "us": "us|usec|microseconds?",
        "ms": "ms|msec|milliseconds?",
        "ps": "ps|psec|picoseconds?",
        "s": "s|sec|seconds?",
        "samples": "samples?",
    },
)
_PROFILE_COLUMNS = {
    "delay": _DELAY,
    "power": Quantity(f"{_OF}powers?", {"db": "db[mw]?", "linear": "lin|linear|m?w"}),
    "gain": Quantity(
        f"{_OF}(gains?|amplitudes?|magnitudes?)", {"db": "db", "linear": "lin|linear"}
    ),
}
_PATH_COLUMNS = {
    "real part": Quantity("(gains?|h)?(re|real)|(re|real)(gains?|h)"),
    "imaginary part": Quantity("(gains?|h)?(im|imag|imaginary)|(im|imag)(gains?|h)"),
    **_PROFILE_COLUMNS,
    "doppler": Quantity(
        "doppler(s|shifts?|frequency)?", {"hz": "hz|hertz", "khz": "khz", "bins": "bins?"}
    ),
    "phase": Quantity("phases?", {"deg": "deg|degrees?", "rad": "rad|radians?"}),
    "channel": Quantity("(channel|frame|snapshot|reali[sz]ation|drop)(id|index|no|number)?"),
}
# With a column like these left unread, a file without Doppler shifts is more likely misspelt.
_LIKE_DOPPLER = re.compile(r"dop|shift|veloc|speed|^(fd|nu|ν)(k?hz|bins?)?$|(hz|hertz|bins)$")
# A path takes about 1 KiB while its channel's power is found.
_PATHS_AT_ONCE = 2**16


class PathsFile(MeasuredChannel):
    """Channels from a CSV file with one path a row. It draws `Paths` `[num_frames, P]`.

    The header names the columns and their units: a delay (`delay_ns`, `_us`, `_s`, `_samples`), a
    Doppler shift (`doppler_hz`, `_bins`) unless all are 0, and `gain_re` with `gain_im`, or
    `power_db` with or without `phase_deg`. Rows with the same entry under `channel` form one
    channel, and each frame draws one of the channels.

    The power that is scaled to 1 is that of the taps on the grid, `mean_i Σ_j |taps[i,j]|²`, in
    which paths that keep their phases add coherently.

    Args:
        file: the CSV file.
        fading: `"none"` keeps the gains, `"phase"` turns each by a random angle, and `"rayleigh"`
            draws them with the listed mean powers. `"auto"` is `"none"` if the file gives phases,
            and `"rayleigh"` otherwise.
        fractional_delay: interpolate the delays, instead of rounding them to samples.
        split: the shares of the channels for training, validation and testing, in file order.
        normalize: to a mean power of 1 over each part (`"ensemble"`) or in `"each"` channel.
        roll_off: of the raised cosine that interpolates fractional delays; see `Paths`.
        sha256: refuse a file whose SHA-256 is not this. The attribute always holds the file's.
    """

    roll_off = 0.0  # A pickle of release 0.1 has none.

    def __init__(
        self,
        file: Path,
        fading: str = "auto",
        fractional_delay: bool = True,
        split: tuple[float, float, float] = DEFAULT_SPLIT,
        normalize: str = "ensemble",
        *,
        roll_off: float = 0.0,
        sha256: str | None = None,
    ) -> None:
        super().__init__(file, split, normalize)
        self.roll_off = check_roll_off(roll_off)
        self.fading = check_choice("fading", fading, ("auto", "none", "phase", "rayleigh"))
        self.fractional_delay = fractional_delay
        table = Table(self.file, _PATH_COLUMNS)
        self.sha256 = checked_digest(self.file, sha256)
        gain, has_phase = _complex_gains(table)
        self._fading = self.fading if self.fading != "auto" else ("rayleigh", "none")[has_phase]
        delay, doppler = _delays(table), _dopplers(table)
        self._in_samples = table.units["delay"] == "samples"
        self._in_bins = table.units.get("doppler") == "bins"
        rows: dict[str, list[int]] = {}
        names = table.texts("channel") if "channel" in table else [""] * len(gain)
        for row, name in enumerate(names):
            rows.setdefault(name.casefold(), []).append(row)
        self._most_paths = max(map(len, rows.values()))
        check_memory(
            f"{self.file}: {len(rows):,} channels of up to {self._most_paths:,} paths",
            len(rows) * self._most_paths * (gain.itemsize + delay.itemsize + doppler.itemsize),
            "keep only the strongest paths of each",
        )
        self._gain, self._delay, self._doppler = (
            pad_sequence([values[group] for group in rows.values()], batch_first=True)
            for values in (gain, delay, doppler)
        )
        if not gain.any():
            raise table.error("every gain is 0")
        # Shared by the copies that `for_split` makes.
        self._prepared: dict[tuple[str | None, Grid], Paths] = {}

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `roll_off` out while it is 0."""
        return left_out_at_zero(self, "roll_off")

    def for_split(self, split: str) -> Self:
        count = len(self._gain)
        if split == "train" and count < self._num_parts and (count > 1 or self._fading == "none"):
            warn(
                f"{self.file} has too few channels to split ({count}), so training and testing "
                "meet the same ones"
            )
        return super().for_split(split)

    def limits(self, grid: Grid) -> tuple[float, float]:
        delay, doppler = self._on_grid(grid)
        return float(delay.max()), float(doppler.abs().max())

    def _on_grid(self, grid: Grid) -> tuple[Tensor, Tensor]:
        delay = self._delay * (1 if self._in_samples else grid.sample_rate)
        check_delay(str(self.file), float(delay.max()), grid, in_seconds=not self._in_samples)
        if not self.fractional_delay or (delay - delay.round()).abs().max() < 1e-9:
            delay = delay.round().long()
        return delay, self._doppler / (1 if self._in_bins else grid.doppler_resolution)

    def _prepare(self, grid: Grid) -> Paths:
        """This part's channels `[R, P]` on `grid`, scaled."""
        count = len(self._gain)
        part = self._share_of(count) if count >= self._num_parts else slice(None)
        gain, delay, doppler = (values[part] for values in (self._gain, *self._on_grid(grid)))
        size = max(1, _PATHS_AT_ONCE // self._most_paths)
        pieces = zip(gain.split(size), delay.split(size), doppler.split(size), strict=True)
        powers = torch.cat([self._power(Paths(*piece, self.roll_off), grid) for piece in pieces])
        return Paths(gain * self._gains(powers, power(gain).sum(-1)).unsqueeze(-1), delay, doppler)

    def _power(self, paths: Paths, grid: Grid) -> Tensor:
        if self._fading == "none":
            return coherent_power(paths, grid)
        return power(paths.gain).sum(-1) * kept_share(
            power(paths.gain), paths.delay, paths.roll_off
        )

    def _draw(self, grid: Grid, draws: Draws) -> Paths:
        if self._fading == "none" and isinstance(draws, ArrayDraws) and draws.num_pairs > 1:
            raise ValueError(
                f"{self.file} holds the gains of one pair of antennas, not of {draws.num_rx} × "
                f"{draws.num_tx}; set fading to phase or rayleigh to draw them for an array"
            )
        if (self.part, grid) not in self._prepared:
            self._prepared[self.part, grid] = self._prepare(grid)
        paths = self._prepared[self.part, grid]
        draws.check_memory(f"{self._most_paths:,} paths", self._most_paths)
        chosen = self._pick(draws, len(paths.gain))
        gain = paths.gain[chosen].to(draws.device, complex_dtype(draws.dtype))
        if self._fading != "none":
            fade = draws.gaussian(gain.shape[-1])
            gain = gain * (fade if self._fading == "rayleigh" else draws.rays(fade))
        return Paths(gain, paths.delay[chosen], paths.doppler[chosen], self.roll_off).to(
            draws.device
        )


class ProfileFile(ChannelModel):
    """A `FadingChannel` whose power-delay profile is a CSV file with one tap a row.

    The header names a delay (`delay_ns`, `_us`, `_s`, `_samples`) and a mean power (`power_db`,
    `power_linear`). Training and testing share the profile, and draw different fading from it.

    Args:
        file: the CSV file.
        line_of_sight: the first row is a ray of fixed amplitude.
        sha256: refuse a file whose SHA-256 is not this. The attribute always holds the file's.

    The other arguments, and the shapes that it draws, are those of `FadingChannel`.
    """

    _shapes_taps = True
    # A pickle of release 0.1 has neither.
    common_doppler_hz: Range = 0.0
    roll_off = 0.0

    def __init__(
        self,
        file: Path,
        speed_kmh: Range,
        carrier_frequency: Range = 4e9,
        line_of_sight: bool = False,
        fading: str = "rayleigh",
        fractional_delay: bool = True,
        fractional_doppler: bool = True,
        *,
        wave_speed: float | None = None,
        common_doppler_hz: Range = 0.0,
        roll_off: float = 0.0,
        sha256: str | None = None,
    ) -> None:
        self.file = Path(file).expanduser().absolute()
        self.speed_kmh, self.carrier_frequency = speed_kmh, carrier_frequency
        self.wave_speed = wave_speed
        self.common_doppler_hz, self.roll_off = common_doppler_hz, roll_off
        self.line_of_sight, self.fading = line_of_sight, fading
        self.fractional_delay, self.fractional_doppler = fractional_delay, fractional_doppler
        table = Table(self.file, _PROFILE_COLUMNS)
        self.sha256 = checked_digest(self.file, sha256)
        amplitude = _amplitudes(table)
        if not amplitude.any():
            raise table.error("every power is 0")
        self._delays = _delays(table)[amplitude > 0]
        self._powers_db = tuple((20 * amplitude[amplitude > 0].log10()).tolist())
        self._in_samples = table.units["delay"] == "samples"
        # This checks the other arguments, before any grid is known.
        checked = self._with_profile(DelayProfile((0,), (0,)))
        self.speed_kmh, self.carrier_frequency = checked.speed_kmh, checked.carrier_frequency
        self.common_doppler_hz = checked.common_doppler_hz

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `common_doppler_hz` and `roll_off` out while they are 0."""
        return left_out_at_zero(self, "common_doppler_hz", "roll_off")

    def limits(self, grid: Grid) -> tuple[float, float]:
        delay, doppler = self._model(grid).limits(grid)
        return round(delay, 9), doppler

    def _draw(self, grid: Grid, draws: Draws) -> Channel:
        return self._model(grid).from_draws(grid, draws)

    def _model(self, grid: Grid) -> FadingChannel:
        seconds = self._delays / (grid.sample_rate if self._in_samples else 1)
        latest = float(seconds.max()) * grid.sample_rate
        check_delay(str(self.file), latest, grid, in_seconds=not self._in_samples)
        profile = DelayProfile(tuple(seconds.tolist()), self._powers_db, self.line_of_sight)
        return self._with_profile(profile)

    def _with_profile(self, profile: DelayProfile) -> FadingChannel:
        is_whole = self._in_samples and bool((self._delays == self._delays.round()).all())
        return FadingChannel(
            profile,
            self.speed_kmh,
            self.carrier_frequency,
            fading=self.fading,
            fractional_delay=self.fractional_delay and not is_whole,
            fractional_doppler=self.fractional_doppler,
            wave_speed=self.wave_speed,
            common_doppler_hz=self.common_doppler_hz,
            roll_off=self.roll_off,
        )

    def __repr__(self) -> str:
        return f"ProfileFile({str(self.file)!r}, speed_kmh={shown(self.speed_kmh)})"


def _column(table: Table, name: str, minimum: float = -math.inf) -> Tensor:
    return torch.tensor(table.numbers(name, minimum), dtype=torch.float64)


def _delays(table: Table) -> Tensor:
    """In seconds, or in samples if the file has them so."""
    delays, unit = _column(table, "delay", minimum=0), table.units["delay"]
    if unit != "samples" and delays.max() * _SECONDS[unit] > LONGEST_DELAY:
        raise table.error(
            f"a delay of {delays.max():g} {unit} is past the limit of {LONGEST_DELAY:g} s; if it "
            "is in nanoseconds, name the column delay_ns"
        )
    return delays * _SECONDS.get(unit, 1)


def _dopplers(table: Table) -> Tensor:
    """In Hz, or in bins if the file has them so. Without the column, nothing moves."""
    if "doppler" in table or any(_LIKE_DOPPLER.search(squashed(name)) for name in table.unused):
        table.require("doppler", "doppler_hz")
        return _column(table, "doppler") * (1e3 if table.units["doppler"] == "khz" else 1)
    return torch.zeros(len(table), dtype=torch.float64)


def _amplitudes(table: Table) -> Tensor:
    if "power" in table and "gain" in table:
        raise table.error("there is a column of powers and one of gains; keep one")
    name = "gain" if "gain" in table else "power"
    table.require(name, "power_db")
    if table.units[name] == "db":
        levels = _column(table, name)
        return 10 ** ((levels - levels.max()) / 20)
    return _column(table, name, minimum=0) ** (0.5 if name == "power" else 1)


def _complex_gains(table: Table) -> tuple[Tensor, bool]:
    """The gains, and whether the file gives their phases."""
    if "real part" in table or "imaginary part" in table:
        table.require("real part", "gain_re")
        table.require("imaginary part", "gain_im")
        return torch.complex(_column(table, "real part"), _column(table, "imaginary part")), True
    amplitude = _amplitudes(table)
    if "phase" not in table:
        return amplitude.to(torch.complex128), False
    phase = _column(table, "phase")
    return torch.polar(amplitude, phase.deg2rad() if table.units["phase"] == "deg" else phase), True
