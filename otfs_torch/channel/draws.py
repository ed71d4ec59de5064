"""The random numbers of a channel model, for single antennas and for the pairs of an array."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from otfs_torch._checks import check_memory
from otfs_torch._tensors import complex_dtype, constants, phasor
from otfs_torch.channel.correlation import Correlation, Matrix
from otfs_torch.channel.descriptions import Channel, Paths, Taps
from otfs_torch.channel.mimo import MIMOChannel
from otfs_torch.channel.ranges import Range, WholeRange, between, ends, varies

# A draw, its sorted copy and their order are held at once, each of 8 bytes a number.
_BYTES_PER_DRAW = 24


@dataclass(frozen=True)
class Draws:
    """Random numbers `[num_frames, ...]`. They are the same in either precision."""

    num_frames: int
    generator: torch.Generator | None
    dtype: torch.dtype
    device: torch.device
    roll_off: float | None = None

    def check_memory(self, what: str, per_frame: int) -> None:
        """Refuse `per_frame` numbers for each frame if they would pass the memory limit."""
        needed = self.num_frames * per_frame * _BYTES_PER_DRAW
        check_memory(f"{what} on {self.num_frames:,} frames", needed, "use a smaller batch")

    def gaussian(self, *shape: int) -> Tensor:
        size = (self.num_frames, *shape)
        values = torch.randn(
            size, dtype=torch.complex64, device=self.device, generator=self.generator
        )
        return values.to(complex_dtype(self.dtype))

    def uniform(self, *shape: int) -> Tensor:
        size = (self.num_frames, *shape)
        return torch.rand(size, dtype=torch.float64, device=self.device, generator=self.generator)

    def rays(self, gaussian: Tensor) -> Tensor:
        """Gains of magnitude 1 and random phase, in place of some that `gaussian` drew."""
        return gaussian.sgn()

    def steady(self, gain: Tensor) -> Tensor:
        """Gains `[num_frames, P]` that do not fade."""
        return gain

    def within(self, setting: Range) -> float | Tensor:
        """Each frame's value `[num_frames, 1]` of a range. One number takes no draw."""
        return between(setting, self.uniform(1)) if varies(setting) else ends(setting)[0]

    def whole_within(self, setting: WholeRange) -> Tensor:
        """Each frame's whole number `[num_frames, 1]` from a range, ends included, as float64."""
        low, high = ends(setting)
        return low + ((high - low + 1) * self.uniform(1)).floor()

    def jakes(self, count: int) -> Tensor:
        return (2 * math.pi * self.uniform(count)).cos()

    def constant(self, values: tuple[float, ...] | list[float]) -> Tensor:
        return constants(values, torch.float64, self.device)


@dataclass(frozen=True, kw_only=True)
class ArrayDraws(Draws):
    """Draws for a model that takes each pair of antennas for a frame, in the order `[B, tx, rx]`.

    A model places its paths with `uniform`, which the pairs share, and fades them with `gaussian`,
    which has the pairs' correlation. So the code for one antenna also serves an array.
    """

    num_tx: int
    num_rx: int
    factors: tuple[Correlation, ...] = field(repr=False)

    @property
    def num_pairs(self) -> int:
        return self.num_tx * self.num_rx

    @property
    def of_arrays(self) -> Draws:
        """Draws with one row for each array."""
        return Draws(self.num_frames // self.num_pairs, self.generator, self.dtype, self.device)

    def check_memory(self, what: str, per_frame: int) -> None:
        pairs = f"{what} for {self.num_rx} × {self.num_tx} antennas"
        self.of_arrays.check_memory(pairs, per_frame * self.num_pairs)

    def gaussian(self, *shape: int) -> Tensor:
        return self.correlated(super().gaussian(*shape))

    def uniform(self, *shape: int) -> Tensor:
        return self._for_all_pairs(self.of_arrays.uniform(*shape))

    def rays(self, gaussian: Tensor) -> Tensor:
        first = self._for_all_pairs(gaussian[:: self.num_pairs].sgn())
        return first * self._wavefronts(*gaussian.shape[1:])

    def steady(self, gain: Tensor) -> Tensor:
        # Paths that keep their phases add coherently, so they must all turn alike.
        return gain * self._wavefronts(1)

    def correlated(self, values: Tensor) -> Tensor:
        """Independent `values` `[num_frames, ...]` of mean 0, mixed to the pairs' correlation."""
        sizes = [factor.size for factor in self.factors]
        mixed = values.unflatten(0, (self.of_arrays.num_frames, *sizes))
        for axis, factor in enumerate(self.factors, 1):
            if not factor.is_white:
                mixed = self._times(factor.root(), mixed, axis)
        return mixed.reshape(values.shape).to(values.dtype)

    def on_antennas(self, channel: Channel) -> MIMOChannel:
        """A channel of batch shape `[num_frames]`, with the first pair's delays and shifts."""

        def split(values: Tensor, axes: int = 2) -> Tensor:
            rows = values.expand(self.num_frames, *values.shape[-axes:])
            sizes = self.of_arrays.num_frames, self.num_tx, self.num_rx
            return rows.unflatten(0, sizes).transpose(1, 2).contiguous()

        def shared(values: Tensor) -> Tensor:
            return values if values.ndim < 2 else values[:: self.num_pairs, None, None].contiguous()

        if isinstance(channel, Paths):
            delay, doppler = shared(channel.delay), shared(channel.doppler)
            return MIMOChannel(Paths(split(channel.gain, 1), delay, doppler, channel.roll_off))
        if isinstance(channel, Taps):
            return MIMOChannel(replace(channel, taps=split(channel.taps)))
        return MIMOChannel(replace(channel, weights=split(channel.weights)))

    def _for_all_pairs(self, values: Tensor) -> Tensor:
        return values.unsqueeze(1).expand(-1, self.num_pairs, *values.shape[1:]).flatten(0, 1)

    def _wavefronts(self, *shape: int) -> Tensor:
        """Phases `[num_frames, *shape]` with the pairs' correlation, which are 1 at the first."""
        count = math.prod(shape)
        size = self.of_arrays.num_frames, 1, count
        phases = torch.ones(size, dtype=torch.complex128, device=self.device)
        for factor in self.factors:
            if factor.size > 1:
                phases = (phases.unsqueeze(2) * self._wavefront(factor, count)).flatten(1, 2)
        return phases.reshape(self.num_frames, *shape).to(complex_dtype(self.dtype))

    def _wavefront(self, factor: Correlation, count: int) -> Tensor:
        """The phases `[B, 1, antennas, count]` of rays at one end."""
        draws = replace(self.of_arrays, dtype=torch.complex128)
        if factor.rho is None:
            gaussian = draws.gaussian(1, factor.size, count)
            phases = self._times(factor.root_for_phases(), gaussian, 2).sgn()
            return phases * phases[:, :, :1].conj()
        # A plane wave whose phase across the array is N(0, −2·ln ρ) has just the correlation of ρ.
        if factor.rho:
            spread = math.sqrt(-math.log(factor.rho)) / math.pi / (factor.size - 1)
            cycles = spread * draws.gaussian(1, 1, count).real
        else:
            cycles = draws.uniform(1, 1, count)
        antennas = torch.arange(factor.size, device=self.device).unsqueeze(-1)
        return phasor(cycles * antennas, torch.complex128)

    def _times(self, matrix: Matrix, values: Tensor, axis: int) -> Tensor:
        """`matrix` applied along `axis`, in double precision so that both precisions agree."""
        parts = constants(matrix.ravel().view(float).tolist(), torch.float64, self.device)
        root = torch.view_as_complex(parts.view(*matrix.shape, 2))
        return (values.movedim(axis, -1).to(torch.complex128) @ root.mT).movedim(-1, axis)
