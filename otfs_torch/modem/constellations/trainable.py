"""A constellation whose points are learned."""

from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_type
from otfs_torch._tensors import from_pairs, power, to_pairs
from otfs_torch.modem.constellations.base import Constellation
from otfs_torch.modem.constellations.listed import usual_constellation


class TrainableConstellation(Constellation):
    """Points that are free parameters.

    Bits `[..., K·log2(order)]` become symbols `[..., K]`. The points are centred and scaled as a
    set on every use, so their mean is 0 and their mean energy 1 at every training step.

    Args:
        order: the number of points.
        start_from: the first points. By default they are `QAM(order)`, or `BPSK()`, `PSK(8)`,
            `APSK(32)` or `APSK(128)` for those orders.
    """

    # In a tuple, so that it is no submodule and adds no weights.
    _start: tuple[Constellation, ...] = ()

    def __init__(self, order: int, start_from: Constellation | None = None) -> None:
        super().__init__(order)
        if start_from is not None:
            check_type("start_from", start_from, Constellation)
            if start_from.order != order:
                raise ValueError(f"start_from has {start_from.order} points, and order is {order}")
            self._start = (start_from,)
        first = usual_constellation(order) if start_from is None else start_from
        self.positions = nn.Parameter(to_pairs(first.points(self.zeros().dtype)))

    def points(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        points = from_pairs(self.positions, dtype or self.positions.dtype)
        points = points - points.mean()
        return points * power(points).mean().rsqrt()

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `start_from` out unless it was given."""
        return {"start_from": self._start[0] if self._start else ...}
