"""What every source of random channels offers."""

import inspect
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch

from otfs_torch._checks import check_count, check_type
from otfs_torch.channel.correlation import CorrelationSetting, correlations
from otfs_torch.channel.descriptions import Channel, Paths, check_roll_off
from otfs_torch.channel.draws import ArrayDraws
from otfs_torch.channel.draws import Draws as Draws
from otfs_torch.channel.mimo import MIMOChannel, check_antennas
from otfs_torch.channel.own_draws import as_pairs
from otfs_torch.grid import Grid

SPLITS = ("train", "validation", "test")


class ChannelModel(ABC):
    """A source of random channels whose taps on the grid have a mean power of 1 over the ensemble.

    A model of your own defines `limits` and `sample`, and draws only from the given `generator`.
    Benchmarks join its draws, so they must agree in shape, `first_lag` and `basis`. It may also
    define `sample_mimo`, which otherwise draws an array's gains from `sample`.
    """

    # Whether `_draw` gives its taps the pulse that `Draws.roll_off` asks for.
    _shapes_taps = False

    def sample(
        self,
        grid: Grid,
        num_frames: int,
        *,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
        roll_off: float | None = None,
    ) -> Channel:
        """Draw a channel with batch shape `[num_frames]`, on the generator's device by default.

        With a `roll_off`, these are the same paths, gains included, as a link with that pulse meets
        them. Their taps are not scaled again, so their mean power may differ from 1.
        """
        draws = checked_draws(grid, num_frames, generator, dtype, device, roll_off)
        return self._draw_with_pulse(grid, draws)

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
        """Draw the channels `[num_frames, num_rx, num_tx]` between two arrays.

        The pairs share delays, Doppler shifts and whatever is drawn from a range. Each has a mean
        power of 1, and each path's gains have `E[h[a,t]·conj(h[b,u])] = R_tx[t,u]·R_rx[a,b]`. A ray
        of fixed amplitude keeps it, and crosses each array as a wave with that correlation.

        Args:
            correlation: `"low"`, `"medium"`, `"medium-a"` or `"high"`, the levels of TS 38.101-4
                with the base station sending. Or `{"tx": ..., "rx": ...}` with a matrix or a ρ for
                each end, where `R[i,j] = ρ^(((i−j)/(n−1))²)`; or one ρ for both. Or the matrix of
                all pairs, in which pair (a, t) has the index `t·num_rx + a`, as in `R_tx ⊗ R_rx`.

        The other arguments are those of `sample`.

        Example:
            >>> import otfs_torch as ot
            >>> model, grid = ot.RandomPaths(3, 4, 2), ot.Grid(16, 8, "cp", 4)
            >>> paths = model.sample_mimo(grid, 5, num_tx=2, num_rx=4, correlation="high").channel
            >>> paths.gain.shape, paths.delay.shape
            (torch.Size([5, 4, 2, 3]), torch.Size([5, 1, 1, 3]))
        """
        single = checked_draws(grid, num_frames, generator, dtype, device, roll_off)
        num_tx, num_rx = check_antennas("num_tx", num_tx), check_antennas("num_rx", num_rx)
        draws = ArrayDraws(
            num_frames * num_tx * num_rx,
            generator,
            dtype,
            single.device,
            single.roll_off,
            num_tx=num_tx,
            num_rx=num_rx,
            factors=correlations(correlation, num_tx, num_rx),
        )
        if type(self).sample is ChannelModel.sample:
            return draws.on_antennas(self._draw_with_pulse(grid, draws))
        options = {"generator": generator, "dtype": dtype, "device": draws.device}
        drawn = sample_with_pulse(self, grid, draws.num_frames, draws.roll_off, **options)
        return draws.on_antennas(as_pairs(drawn, draws, type(self).__name__))

    def for_split(self, split: str) -> "ChannelModel":
        """The source for `"train"`, `"validation"` or `"test"`. Measured data has a part each."""
        return self

    @abstractmethod
    def limits(self, grid: Grid) -> tuple[float, float]:
        """The largest delay in samples and the largest Doppler shift in bins."""

    def _draw(self, grid: Grid, draws: Draws) -> Channel:
        raise NotImplementedError(f"{type(self).__name__} must define sample")

    def _draw_with_pulse(self, grid: Grid, draws: Draws) -> Channel:
        channel = self._draw(grid, draws)
        if draws.roll_off is None or (self._shapes_taps and not isinstance(channel, Paths)):
            return channel
        return with_roll_off(channel, draws.roll_off, self)


def checked_draws(
    grid: Grid,
    num_frames: int,
    generator: torch.Generator | None,
    dtype: torch.dtype,
    device: torch.device | str | None,
    roll_off: float | None,
) -> Draws:
    """The arguments of `sample`, checked and with their defaults."""
    check_type("grid", grid, Grid)
    check_count("num_frames", num_frames, 0)
    if device is None:
        device = "cpu" if generator is None else generator.device
    roll_off = None if roll_off is None else check_roll_off(roll_off)
    return Draws(num_frames, generator, dtype, torch.device(device), roll_off)


def left_out_at_zero(part: object, *names: str) -> dict[str, Any]:
    """`constructor_arguments` that keep these settings out of records while they are 0."""
    return {name: ... for name in names if getattr(part, name) == 0}


def check_switches(model: ChannelModel) -> None:
    for name in ("fractional_delay", "fractional_doppler"):
        check_type(name, getattr(model, name), bool)


def with_roll_off(channel: Channel, roll_off: float, source: ChannelModel) -> Paths:
    """The paths that `source` drew, for another pulse."""
    if not isinstance(channel, Paths):
        raise ValueError(
            f"a roll_off needs the delays of paths, and this {type(source).__name__} draws taps, "
            "which already hold their pulse"
        )
    return replace(channel, roll_off=roll_off)


def sample_with_pulse(
    model: ChannelModel, grid: Grid, num_frames: int, roll_off: float | None, **options: Any
) -> Channel:
    """`model.sample`, which need not take a `roll_off` if it is a user's own."""
    if roll_off is None:
        return model.sample(grid, num_frames, **options)
    if "roll_off" in inspect.signature(model.sample).parameters:
        return model.sample(grid, num_frames, roll_off=roll_off, **options)
    return with_roll_off(model.sample(grid, num_frames, **options), roll_off, model)
