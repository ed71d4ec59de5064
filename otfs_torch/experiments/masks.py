"""A scenario's spectrum mask."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from otfs_torch.grid import Grid
from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.masks import Band, band_mask, checked_bands, subcarrier_mask
from otfs_torch.precoding.nslp import NSLPPrecoder
from otfs_torch.precoding.subcarriers import SubcarrierPrecoder


@dataclass(frozen=True)
class Mask:
    """A spectrum mask as `(low, high)` bands in Hz around the carrier; see `band_mask`.

    On a grid with a prefix before every symbol it selects subcarriers, and otherwise the M·N bins.

    Args:
        out_of_band: the bands whose share of the power counts as leakage; by default all that are
            not allowed.
    """

    allowed: tuple[tuple[float, float], ...]
    blocked: tuple[tuple[float, float], ...] = ()
    out_of_band: tuple[tuple[float, float], ...] = ()

    def bins(self, grid: Grid) -> Tensor:
        """The bool mask that a precoder on `grid` takes."""
        select = subcarrier_mask if _by_subcarrier(grid) else band_mask
        return select(grid, self.allowed, self.blocked)

    def forbidden_bands(self, width: float) -> tuple[Band, ...]:
        """The bands within ± `width`/2 Hz that are not allowed."""
        gaps, edge = list(self.blocked), -width / 2
        for low, high in [*sorted(self.allowed), (width / 2, width / 2)]:
            if low > edge:
                gaps.append((edge, low))
            edge = max(edge, high)
        return tuple(sorted(gaps))

    def leakage_bands(self, grid: Grid) -> tuple[Band, ...]:
        """`out_of_band`, or its default."""
        checked_bands("out_of_band", self.out_of_band, grid.sample_rate)
        return self.out_of_band or self.forbidden_bands(grid.sample_rate)

    def context(self, grid: Grid) -> dict[str, Any]:
        """The constructor arguments that a precoder takes from the scenario."""
        return {"mask": self.bins(grid), "out_of_band": self.leakage_bands(grid)}

    def plain_precoder(self, grid: Grid) -> Precoder:
        """The precoder of a system that names none."""
        return (SubcarrierPrecoder if _by_subcarrier(grid) else NSLPPrecoder)(grid, self.bins(grid))


def _by_subcarrier(grid: Grid) -> bool:
    return grid.padding == "cp" and grid.pad_length > 0
