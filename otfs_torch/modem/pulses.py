"""Transmit and receive pulses."""

import math

import torch
from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_choice, check_count, check_finite, check_type
from otfs_torch._tensors import from_pairs, power, to_pairs
from otfs_torch.grid import Grid


def raised_cosine_pulse(grid: Grid, edge: int | None = None, side: str = "transmit") -> Tensor:
    """A flat pulse with raised-cosine edges of `edge` samples, as a real `[length]` tensor.

    Where every symbol has a cyclic prefix, the edges overlap and add up to 1, so that any pair of
    these and the rectangular pulse reconstructs perfectly. Each `side`, `"transmit"` or
    `"receive"`, then uses up `edge` samples of the prefix, a quarter of it by default.

    On other grids the edges taper the first and last delay rows, an eighth of them by default, and
    the pulse has mean power 1. `Link` accounts for the taper when it detects.
    """
    side = check_choice("side", side, ("transmit", "receive"))
    overlaps = grid.padding == "cp" and grid.pad_length > 0
    if edge is None:
        edge = max(1, grid.pad_length // 4 if overlaps else grid.num_delay // 8)
    room = grid.pad_length if overlaps else grid.num_delay // 2
    if check_count("edge", edge) > room:
        raise ValueError(f"edge must be at most {room} samples on this grid, got {edge}")
    rise = torch.sin((torch.arange(edge, dtype=torch.float64) + 0.5) * math.pi / (2 * edge)) ** 2
    if not overlaps:
        pulse = torch.cat([rise, rise.new_ones(grid.num_delay - 2 * edge), rise.flip(0)])
        return pulse / pulse.square().mean().sqrt()
    if side == "transmit":
        return torch.cat([rise, rise.new_ones(grid.symbol_period - edge), rise.flip(0)])
    unused = rise.new_zeros(grid.pad_length - edge)
    return torch.cat([unused, rise, rise.new_ones(grid.num_delay - edge), rise.flip(0)])


class Pulse(nn.Module):
    """Holds one side's pulse. A trainable one keeps the energy that it starts with."""

    weights: Tensor | None

    def __init__(self, grid: Grid, pulse: str | Tensor | None, side: str, trainable: bool) -> None:
        super().__init__()
        pulse = "rectangular" if pulse is None else pulse
        samples = _resolve(grid, pulse, side)
        self.start = pulse if isinstance(pulse, str) else pulse.detach().cpu().clone()
        if samples is None and trainable:
            samples = torch.ones(grid.symbol_period)
            if side == "receive":
                samples[: grid.symbol_period - grid.num_delay] = 0
        self._energy: float | None = None
        if samples is None:
            self.weights = None
        elif trainable:
            self._energy = float(power(samples.detach().to(torch.complex128)).sum())
            self.weights = nn.Parameter(to_pairs(samples).to(torch.get_default_dtype()))
        else:
            self.register_buffer("weights", to_pairs(samples), persistent=False)

    def forward(self, dtype: torch.dtype) -> Tensor | None:
        """The complex samples, or None for the rectangular pulse."""
        if self.weights is None:
            return None
        samples = from_pairs(self.weights, dtype)
        if self._energy is None:
            return samples
        return samples * (self._energy / power(samples).sum()).sqrt()


def _resolve(grid: Grid, pulse: str | Tensor, side: str) -> Tensor | None:
    if isinstance(pulse, str):
        shape = check_choice("pulse", pulse, ("rectangular", "raised-cosine"))
        return None if shape == "rectangular" else raised_cosine_pulse(grid, side=side)
    check_type("pulse", pulse, Tensor)
    check_finite("pulse", pulse)
    if not pulse.any():
        raise ValueError("pulse must have a sample that is not zero")
    # An empty batch checks the length now, by the rule that will apply to it.
    apply = functional.add_prefix if side == "transmit" else functional.remove_prefix_adjoint
    apply(pulse.new_zeros(0, grid.num_cells, dtype=torch.complex64), grid, pulse)
    return pulse
